"""Denoisers on a filter bank. Each takes and gives `(batch, time)`."""

from torch import Tensor, nn

import torchbank as tb

from .data import SAMPLE_RATE
from .network import BAND_FEATURES, HOP_LENGTH, KERNEL_SIZE, WIN_LENGTH, Network, level, power


def mel_bank(n_bands: int, *, learnable: bool = False) -> tb.FilterBank:
    """A bank without margins, since the clips are crops of one length."""
    return tb.FilterBank.mel(
        SAMPLE_RATE, n_bands, overlap=1, boundary="circular", learnable=learnable, max_condition=10
    )


class BankModel(nn.Module):
    def __init__(self, bank: tb.FilterBank) -> None:
        super().__init__()
        self.bank = bank

    def condition(self) -> float:
        """The transform's condition number, `B / A`."""
        lower, upper = self.bank.frame_bounds()
        return (upper / lower).item()


class BankMask(BankModel):
    """A real mask for each band and frame, from the bands' power."""

    def __init__(self, n_bands: int, *, learnable: bool = False) -> None:
        super().__init__(mel_bank(n_bands, learnable=learnable))
        self.network = Network(n_bands, n_bands)

    def forward(self, mixture: Tensor) -> Tensor:
        sub = self.bank(mixture)
        mask = self.network(level(sub.power(HOP_LENGTH, win_length=WIN_LENGTH))).sigmoid()
        return self.bank.inverse(sub.apply_mask(mask, HOP_LENGTH))


class BankConv(BankModel):
    """`BankMask`, plus a learned complex filter on each band, mixed in by a second mask."""

    def __init__(self, n_bands: int) -> None:
        super().__init__(mel_bank(n_bands))
        self.network = Network(n_bands, 2 * n_bands)
        self.conv = tb.BandConv(self.bank, 1, 1, KERNEL_SIZE)
        self.conv.weight.detach().mul_(0.3)

    def forward(self, mixture: Tensor) -> Tensor:
        sub = self.bank(mixture[:, None])
        levels = level(sub.power(HOP_LENGTH, win_length=WIN_LENGTH))
        direct, filtered = self.network(levels[:, 0])[:, None].chunk(2, -2)
        result = sub.apply_mask(direct.sigmoid(), HOP_LENGTH)
        result = result + self.conv(sub).apply_mask(filtered.tanh(), HOP_LENGTH)
        return self.bank.inverse(result)[:, 0]


class BankEncoder(BankModel):
    """A real mask for each coefficient, from the level of each coefficient."""

    def __init__(self, n_bands: int) -> None:
        super().__init__(mel_bank(n_bands))
        self.encoder = tb.BandEncoder(self.bank, HOP_LENGTH, BAND_FEATURES, real=True, bias=False)
        self.network = Network(n_bands * BAND_FEATURES, n_bands * BAND_FEATURES)
        self.decoder = tb.BandDecoder(self.bank, HOP_LENGTH, BAND_FEATURES, real=True)

    def forward(self, mixture: Tensor) -> Tensor:
        sub = self.bank(mixture)
        features = self.encoder(sub.map(power).map(level))
        features = self.network(features.mT.flatten(1, 2)).unflatten(1, (-1, BAND_FEATURES)).mT
        return self.bank.inverse(sub * self.decoder(features, sub).map(Tensor.sigmoid))
