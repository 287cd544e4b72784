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


class Stereo(torch.nn.Module):
    """Joint channels, sources, a stride, ordinary modules and the leading dimensions."""

    def __init__(self):
        super().__init__()
        self.bank = bank = tb.FilterBank([0, 400, 800, 4000], 8000)
        self.front = torch.nn.Sequential(
            tb.BandNorm(bank, channels=2, eps=1e-4),
            tb.BandMap(torch.nn.Tanh()),
            tb.BandMap(torch.nn.Tanh(), complex_as="magnitude"),
        )
        self.critic = tb.BandConv(bank, 2, 1, 3, stride=2)
        self.encoder = tb.BandEncoder(bank, 6, 3, channels=2)
        self.decoder = tb.BandDecoder(bank, 6, 3, sources=2, channels=2)

    def forward(self, x):
        sub = tb.Subbands.stack([self.bank(x), self.bank(x.flip(-1)).conj()], -1)
        bands = self.front(sub)
        sources = sub.unsqueeze(-2) * self.decoder(self.encoder(bands), sub)
        level = self.critic(bands).power(20).mean((-3, -2, -1))
        return self.bank.inverse(sources.sum(-2).at[..., 0]) * level[..., None]


LAYERS = [
    Case("network-stereo", Stereo),
    Case("network-complex", lambda: Network(real=False)),
    Case("network-real-circular", lambda: Network(real=True, boundary="circular", learnable=True)),
]
