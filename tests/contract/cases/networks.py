import torch

import torchbank as tb
from tests.contract.cases import Case


class Network(torch.nn.Module):
    """All four layers in a row, from a waveform to a waveform."""

    def __init__(self, *, real, **options):
        super().__init__()
        self.real = real
        self.bank = bank = tb.FilterBank([0, 400, 800, 4000], 8000, **options)
        self.norm = tb.BandNorm(bank, real=real, eps=1e-4)
        self.conv = tb.BandConv(bank, 1, 2, 3, real=real)
        self.encoder = tb.BandEncoder(bank, 6, 3, real=real)
        self.decoder = tb.BandDecoder(bank, 6, 3, win_length=12, real=real)

    def forward(self, x):
        sub = self.bank(x.unsqueeze(-2))
        values = sub.map(lambda y: torch.view_as_real(y).square().sum(-1)) if self.real else sub
        result = self.decoder(self.encoder(self.conv(self.norm(values))), sub)
        return self.bank.inverse(result * sub if self.real else result)


LAYERS = [
    Case("network-complex", lambda: Network(real=False)),
    Case("network-real-circular", lambda: Network(real=True, boundary="circular", learnable=True)),
]
