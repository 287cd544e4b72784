"""Steps and streams as format 1 stored them, in `tests/fixtures/steps.pt`.

That file holds, for each name here, the module, its checkpoint and its `result`.
"""

import torch

import torchbank as tb


class Layers(torch.nn.Module):
    def __init__(self, bank):
        super().__init__()
        self.norm = tb.BandNorm(bank, causal=True)
        self.conv = tb.BandConv(bank, 1, 1, 3, causal=True)

    def forward(self, sub, state):
        return self.conv(self.norm(sub).unsqueeze(-1)).squeeze(-1), state


def small(**options):
    return tb.FilterBank([0, 1500, 4000], 8000, **options)


def constant_q(kind, **options):
    return kind(8000, 32, f_min=1500, learnable=True, **options)


# Each takes a function that changes a learnable module's parameters.
STORED = {
    "layers": lambda f: tb.StreamingStep(f(small(learnable=True)), 64, f(Layers(small()))),
    "bands": lambda f: tb.StreamingStep(small(), 64, synthesis=False),
    "taps": lambda f: tb.StreamingStep(
        f(tb.FIRBank(tb.filters.Gabor([900, 2000], 8000), 8000)), 64
    ),
    "cqt": lambda f: tb.StreamingStep(f(constant_q(tb.CQT, n_bands=4, power=1)), 64),
    "harmonic": lambda f: tb.StreamingStep(
        f(constant_q(tb.HarmonicCQT, n_bands=3, harmonics=(1, 2))), 64
    ),
    "pcen": lambda f: f(
        tb.StreamingSpectrogram(tb.BandSpectrogram(small(), 9, compression="pcen"))
    ),
}


@torch.no_grad()
def result(module):
    x = torch.sin(torch.arange(640.0) ** 2 / 500)[None]
    if not isinstance(module, tb.StreamingStep):
        return module(x)[0]
    state = module.initial_state(1)
    for chunk in x.split(64, -1):
        y, state = module(chunk, state)
    return y.pack() if isinstance(y, tb.Subbands) else y
