import math

import torch

import torchbank as tb
from tests.contract.cases import Case
from tests.contract.cases.filterbank import small
from torchbank._ops.signals import widened

GAINS_DB = [1.3, -7.1, 4.9, -math.inf, 0.2]


# The contract compares calls, so these always draw the same. Real draws under the compiler, vmap
# and other devices are in tests/layers/test_augment.py.
class SteadyEQ(tb.RandomEQ):
    def draw(self, *shape, device=None):
        return torch.linspace(-6, 6, 5, device=device).expand(*shape, 5)


class SteadyDropout(tb.BandDropout):
    def draw(self, *shape, device=None):
        return (torch.arange(5, device=device) != 2).float().log().expand(*shape, 5)


class AgainstReversal(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        banks = [
            tb.FilterBank.linear(8000, 4),
            tb.FilterBank([0, 1000, 4000], 8000, learnable=True),
        ]
        self.loss = tb.SubbandLoss(banks, reduction="none", **options)

    def forward(self, x):
        return self.loss(x, 0.5 * x.flip(-1))


class FromMagnitudes(torch.nn.Module):
    def __init__(self):
        super().__init__()
        # One group and one iteration, since the compiler unrolls both.
        self.griffin_lim = tb.GriffinLim(tb.FilterBank.linear(8000, 4), n_iter=1)

    def forward(self, x):
        x = widened(x)
        return self.griffin_lim(abs(self.griffin_lim.bank(x)), initial=x + 0.1 * x.flip(-1))


def pinned_equalizer():
    filters = tb.filters.Gabor([1000, 2000, 3000], 8000, bandwidths=1000)
    bank = tb.FIRBank(tb.filters.Pinned(filters, frozen_bands=1, lower_edges=0), 8000)
    return tb.Equalizer(bank, GAINS_DB)


LAYERS = [
    Case("equalizer-fir-pinned", pinned_equalizer, float32_db=115, deviation=0.05),
    Case("equalizer", lambda: tb.Equalizer(small(), GAINS_DB)),
    Case(
        "equalizer-learnable",
        lambda: tb.Equalizer(small(learnable=True), GAINS_DB, learnable=True),
    ),
    Case("random-eq", lambda: SteadyEQ(small())),
    Case("band-dropout", lambda: SteadyDropout(small())),
    Case("subband-loss", AgainstReversal),
    Case("subband-loss-weighted", lambda: AgainstReversal(band_weights=lambda hz: 1 / hz)),
    Case("griffin-lim", FromMagnitudes),
]
