"""The LEAF front end."""

import itertools
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn
from torch.nn.functional import conv1d

from .._arguments import argument, checked
from .._ops.analysis import analyse
from .._ops.modes import full_precision, matmul
from .._ops.segments import read_segment
from .._ops.signals import Lengths, squared, zero_past
from ..banks.filtering import lengths_for, signal_for
from ..banks.fir import FIRBank, taps_of
from ..design.fir_design import largest_divisor, largest_hop
from ..design.scales import nyquist
from ..filters import Gabor
from ..filters.bandpass import parameter
from .front_end import Framed
from .pcen import PCEN

# How many samples of a band its power is interpolated from, on each side.
_SIDE = 6
_INITIAL_WIDTH = 0.4


class Leaf(Framed):
    """The learnable front end of Zeghidour et al. (2021): Gabor filters, Gaussian pooling, PCEN.

    Each filter's Gaussian and each pooling window has an area of 1. Frame `m` is centred on sample
    `m * hop_length`, and the filters' ringing past the signal's ends counts.

    Args:
        sample_rate: In Hz.
        n_bands: The filters, which start on the mel scale.
        hop_length: The samples between frames, up to 4096; by default 10 ms. Each band's rate
            divides it, so one with many small factors is quickest.
        win_length: The taps of the filters and of the pooling windows, odd and under 4096; by
            default 25 ms.
        f_min: The lower end of the mel scale in Hz.
        f_max: Its upper end; by default 97.5% of Nyquist.
        warmup: As for `PCEN`. The paper has 0.

    Attributes:
        bank: The `FIRBank`, whose `filters` are a `tb.filters.Gabor`.
        pooling: The parameter `(n_bands,)`: the logarithm of each window's width over its first.
        compression: The `PCEN`. Set it to `nn.Identity()` for the pooled power.

    Examples:
        >>> Leaf(16_000)(torch.randn(2, 16_000)).shape
        torch.Size([2, 40, 101])
    """

    _trained = ("pooling",)
    _settings = "hop_length", "win_length"

    @checked("Leaf", "PCEN")
    def __init__(
        self,
        sample_rate: float,
        n_bands: int = 40,
        *,
        hop_length: int | None = None,
        win_length: int | None = None,
        f_min: float = 60.0,
        f_max: float | None = None,
        warmup: int = 3,
    ) -> None:
        super().__init__()
        rate = 2 * nyquist(sample_rate)
        hop_length = round(rate / 100) if hop_length is None else hop_length
        win_length = 2 * round(rate / 80) + 1 if win_length is None else win_length
        self.hop_length = argument("Leaf", "hop_length", hop_length)
        self.win_length = argument("Leaf", "win_length", win_length)
        if self.win_length % 2 == 0:
            raise ValueError(f"win_length = {win_length} has no middle tap; use {win_length - 1}")
        f_max = 0.4875 * rate if f_max is None else f_max
        filters = Gabor.mel(rate, n_bands, f_min=f_min, f_max=f_max, n_taps=self.win_length)
        # Power is twice as wide as its band. Each hop divides the one before it.
        limits = [max(largest_hop(taps, 40) // 2, 1) for taps in taps_of(filters)[0]]
        hops = list(itertools.accumulate(limits, largest_divisor, initial=self.hop_length))[1:]
        self.bank = FIRBank(filters, rate, hops=hops)
        self.pooling = parameter(np.zeros(n_bands))
        self.compression: nn.Module = PCEN(
            n_bands, smoothing=0.04, alpha=0.96, floor=1e-12, warmup=warmup
        )
        self._build(self.pooling.detach().new_empty(0))

    def _derive(self) -> dict[str, np.ndarray]:
        """For each hop, the matrix that interpolates a band to the full rate under a window."""
        half, matrices = self.win_length // 2, {}
        for hop in set(self.bank.hops[self.bank.inner]):
            reach = half // hop + _SIDE
            apart = np.arange(-half, half + 1)[:, None] / hop - np.arange(-reach, reach + 1)
            inside = np.maximum(1 - (apart / _SIDE) ** 2, 0)
            matrix = np.sinc(apart) * special.i0(7 * np.sqrt(inside)) * (inside > 0)
            matrices[f"sinc_{hop}"] = matrix / matrix.sum(1, keepdims=True)
        return matrices

    @property
    def widths(self) -> Tensor:
        """The pooling windows' standard deviations in samples, `(n_bands,)`; differentiable."""
        like = self._like()
        logarithm = self._value("pooling", like.device, like.dtype)
        return (_INITIAL_WIDTH * (self.win_length // 2) * logarithm.exp()).clamp(min=1)

    def forward(self, x: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Features `(..., n_bands, 1 + time // hop_length)` of a signal `(..., time)`.

        With `lengths`, one for each item of a padded batch, the padding is ignored: an item's first
        `frames(lengths)` frames are those it gives alone, and the rest are zero.
        """
        x = signal_for(self.bank, x)
        if lengths is None:
            return self.compression(self._power(x))
        counts = lengths_for([self.bank], lengths, x)
        power = self._power(zero_past(x, counts))
        return self.compression(zero_past(power, self._count(counts).unsqueeze(-1)))

    def _power(self, x: Tensor) -> Tensor:
        filters = self.bank._filters(x.device, inner=True)
        half, count = self.win_length // 2, self._count(x.shape[-1])
        widths = self.widths.to(x)[:, None]
        time = torch.arange(-half, half + 1, dtype=x.dtype, device=x.device)
        # The bank's Gaussians have an area of 2, and so four times the power.
        windows = torch.exp(-((time / widths) ** 2).clamp(max=120) / 2)
        windows = windows / (4 * math.sqrt(2 * math.pi) * widths)
        sizes, frames = filters.spec.outputs, []
        parts = windows.split([bands for _, bands in sizes])
        for (hop, _), group, window in zip(sizes, analyse(x, filters), parts, strict=True):
            kernel = matmul(window, self._constant(f"sinc_{hop}", x.device, x.dtype))
            stride, size = self.hop_length // hop, kernel.shape[-1]
            first = filters.geometry.lead // hop - size // 2
            power = read_segment(squared(group), first, (count - 1) * stride + size)
            rows = power.reshape(math.prod(x.shape[:-1]), *power.shape[-2:])
            with full_precision(x):
                frames.append(conv1d(rows, kernel[:, None], stride=stride, groups=len(kernel)))
        pooled = torch.cat(frames, 1).clamp(min=0)
        return pooled.reshape(*x.shape[:-1], *pooled.shape[1:])
