"""A pseudo-QMF, as multi-band vocoders use it: the baseline for OrthogonalBank."""

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.signal import firwin
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad


def prototype(n_bands: int, taps: int, beta: float) -> np.ndarray:
    """A Kaiser lowpass, with the cutoff at which neighbouring bands' powers sum most evenly."""

    def design(cutoff: float) -> np.ndarray:
        lowpass = firwin(taps, cutoff, window=("kaiser", beta))
        return lowpass / np.linalg.norm(lowpass)

    def distortion(cutoff: float) -> float:
        lowpass = design(cutoff)
        correlation = np.correlate(lowpass, lowpass, "full")[taps - 1 :: 2 * n_bands]
        return float(np.square(correlation[1:]).sum())

    bounds = (0.5 / n_bands, 0.7 / n_bands)
    return design(minimize_scalar(distortion, bounds=bounds, options={"xatol": 1e-10}).x)


class PseudoQMF(nn.Module):
    """`n_bands` cosine-modulated copies of one lowpass of `n_bands * blocks + 1` taps.

    `blocks` is even, and signals are `(batch, time)` in whole blocks of `n_bands` samples.
    Synthesis is in polyphase form. Analysis is a strided convolution unless `polyphase`; which is
    quicker depends on the sizes.
    """

    filters: Tensor

    def __init__(
        self, n_bands: int, blocks: int = 16, *, beta: float = 9.0, polyphase: bool = False
    ) -> None:
        super().__init__()
        self.n_bands, self.half, self.polyphase = n_bands, blocks // 2, polyphase
        taps = n_bands * blocks + 1
        k, n = np.arange(n_bands)[:, None], np.arange(taps) - taps // 2
        carriers = np.cos(np.pi / n_bands * (k + 0.5) * n + (-1) ** k * np.pi / 4)
        filters = np.sqrt(2) * prototype(n_bands, taps, beta) * carriers
        self.register_buffer("filters", torch.from_numpy(filters).float())
        phases = pad(self.filters, (0, n_bands - 1)).unflatten(-1, (-1, n_bands))
        self.register_buffer("analysis", phases.transpose(1, 2).contiguous())
        self.register_buffer("synthesis", phases.permute(2, 0, 1).flip(-1).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        """`(batch, n_bands, time // n_bands)`."""
        if self.polyphase:
            phases = x.unflatten(-1, (-1, self.n_bands)).mT
            return conv1d(pad(phases, (self.half, self.half)), self.analysis)
        margin = self.half * self.n_bands
        return conv1d(pad(x, (margin, margin))[:, None], self.filters[:, None], stride=self.n_bands)

    def inverse(self, bands: Tensor) -> Tensor:
        """`(batch, time)`: the transpose of analysis, which is nearly its inverse."""
        return conv1d(pad(bands, (self.half, self.half)), self.synthesis).mT.flatten(-2)
