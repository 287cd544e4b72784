"""The counterparts on an STFT of the models in `bank_models`."""

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from .bank_models import mel_bank
from .data import SAMPLE_RATE
from .network import BAND_FEATURES, HOP_LENGTH, KERNEL_SIZE, WIN_LENGTH, Network, level, power

N_BINS = WIN_LENGTH // 2 + 1


def _uniform(*shape: int) -> Tensor:
    return 2 * torch.rand(shape) - 1


class StftModel(nn.Module):
    """Analysis, `process` and synthesis. As in the bank, a sine of amplitude 1 reads 1."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("window", torch.hann_window(WIN_LENGTH) * 4 / WIN_LENGTH)

    def process(self, spectrum: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, mixture: Tensor) -> Tensor:
        options = {"n_fft": WIN_LENGTH, "hop_length": HOP_LENGTH, "window": self.window}
        spectrum = torch.stft(mixture, return_complex=True, **options)
        return torch.istft(self.process(spectrum), length=mixture.shape[-1], **options)

    def condition(self) -> float:
        """The transform's condition number, `B / A`."""
        total = self.window.square().view(-1, HOP_LENGTH).sum(0)
        return (total.max() / total.min()).item()


class StftMask(StftModel):
    """A real mask for each bin and frame."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network(N_BINS, N_BINS)

    def process(self, spectrum: Tensor) -> Tensor:
        return spectrum * self.network(level(power(spectrum))).sigmoid()


class StftMel(StftModel):
    """Power pooled, and a mask spread again, by the responses of the bank's bands."""

    def __init__(self, n_bands: int, n_masks: int = 1) -> None:
        super().__init__()
        responses = mel_bank(n_bands).frequency_response(WIN_LENGTH).clamp(min=0)
        self.register_buffer("pool", responses / responses.sum(1, keepdim=True))
        self.register_buffer("spread", (responses / responses.sum(0)).T.contiguous())
        self.network = Network(n_bands, n_masks * n_bands)

    def logits(self, spectrum: Tensor) -> Tensor:
        return self.network(level(self.pool @ power(spectrum)))

    def process(self, spectrum: Tensor) -> Tensor:
        return spectrum * (self.spread @ self.logits(spectrum).sigmoid())


class StftConv(StftMel):
    """`StftMel`, plus a learned complex filter along each bin, mixed in by a second mask."""

    def __init__(self, n_bands: int) -> None:
        super().__init__(n_bands, n_masks=2)
        self.taps = nn.Parameter(
            0.3 * _uniform(KERNEL_SIZE, N_BINS, 1, 2) / (2 * KERNEL_SIZE) ** 0.5
        )

    def process(self, spectrum: Tensor) -> Tensor:
        direct, filtered = self.logits(spectrum).chunk(2, -2)
        padded, frames = pad(spectrum, [KERNEL_SIZE // 2] * 2), spectrum.shape[-1]
        taps = torch.view_as_complex(self.taps)
        convolved = sum(tap * padded[..., j : j + frames] for j, tap in enumerate(taps))
        result = spectrum * (self.spread @ direct.sigmoid())
        return result + convolved * (self.spread @ filtered.tanh())


class StftSlices(StftModel):
    """A band split: the bins of each mel band have their own projections to features and back."""

    def __init__(self, n_bands: int) -> None:
        super().__init__()
        hz = torch.fft.rfftfreq(WIN_LENGTH, 1 / SAMPLE_RATE, dtype=torch.float64)
        band = torch.bucketize(hz, mel_bank(n_bands).edges[1:-1], right=True)
        self.register_buffer("member", one_hot(band, n_bands).float())
        widths = self.member.sum(0)[band, None]
        self.encoder = nn.Parameter(_uniform(N_BINS, BAND_FEATURES) / widths.sqrt())
        self.network = Network(n_bands * BAND_FEATURES, n_bands * BAND_FEATURES)
        self.decoder = nn.Parameter(_uniform(N_BINS, BAND_FEATURES) / BAND_FEATURES**0.5)
        self.bias = nn.Parameter(torch.zeros(N_BINS, 1))

    def _block_diagonal(self, weight: Tensor) -> Tensor:
        return (self.member[:, :, None] * weight[:, None]).flatten(1)

    def process(self, spectrum: Tensor) -> Tensor:
        features = self.network(self._block_diagonal(self.encoder).T @ level(power(spectrum)))
        return spectrum * (self._block_diagonal(self.decoder) @ features + self.bias).sigmoid()
