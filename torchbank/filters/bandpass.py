"""What filters with a centre and a bandwidth have in common."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import whole
from .._core.dsp.signals import widened
from ..design import fir_taps, partitions
from ..design.scales import spaced
from ..designed import DesignedModule

Frequencies = Sequence[float] | np.ndarray | Tensor


def parameter(values: np.ndarray) -> nn.Parameter:
    """A parameter on the default device, but never on `meta`: a bank's hops need its values."""
    device = torch.get_default_device()
    device = torch.device("cpu") if device.type == "meta" else device
    return nn.Parameter(torch.tensor(values, dtype=torch.get_default_dtype(), device=device))


class Bandpass(DesignedModule):
    """The base of filters with a learnable centre and bandwidth.

    A subclass gives `shape(time, center, bandwidth)`, and may set `periods`.

    Args:
        centers: In Hz, above 0 and up to Nyquist, in any order.
        sample_rate: In Hz.
        bandwidths: In Hz: one for all, or one a filter. By default they follow from the distances
            between the centres.
        n_taps: By default enough for the narrowest filter at the start.

    Attributes:
        shift: The parameter `(bands,)`: the logarithm of each centre over its initial value.
        stretch: The same for the bandwidths.
        periods: The default length, in periods of the narrowest bandwidth.

    Examples:
        >>> class Hann(Bandpass):
        ...     periods = 2.0
        ...     def shape(self, time, center, bandwidth):
        ...         window = torch.cos(torch.pi / 2 * (time * bandwidth).clamp(-1, 1)) ** 2
        ...         return 2 * bandwidth * window * torch.cos(2 * torch.pi * center * time)
        >>> Hann([500, 1000], 16_000, bandwidths=200)().shape
        torch.Size([2, 161])
    """

    periods = 4.0

    def __init__(
        self,
        centers: Frequencies,
        sample_rate: float,
        *,
        bandwidths: float | Frequencies | None = None,
        n_taps: int | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = 2 * partitions.nyquist(sample_rate)
        middles = _frequencies("centers", centers, self.sample_rate / 2)
        if bandwidths is None:
            widths = self._default_bandwidths(middles)
        else:
            widths = _frequencies("bandwidths", bandwidths, self.sample_rate)
        if len(widths) not in (1, len(middles)):
            raise ValueError(
                f"bandwidths has {len(widths)} entries; pass one, or one a centre: {len(middles)}"
            )
        if n_taps is None:
            samples = self.periods * self.sample_rate / float(widths.min())
            n_taps = 2 * math.ceil(min(samples, 1e9) / 2) + 1
        self.n_taps = whole("n_taps", n_taps, most=fir_taps.MOST_TAPS)
        fir_taps.require_size(len(middles), self.n_taps, len(middles) * self.n_taps)
        self._initial = middles.tolist(), np.broadcast_to(widths, middles.shape).tolist()
        self.shift, self.stretch = (parameter(np.zeros(len(middles))) for _ in range(2))
        self._build(self.shift.detach().new_empty(0))

    @classmethod
    def _on_scale(
        cls, scale: str, rate: float, n_bands: int, f_min: float, f_max: float | None, options: Any
    ) -> Self:
        n_bands = whole("n_bands", n_bands, most=fir_taps.MOST_FILTERS)
        points = spaced(scale, *partitions.frequency_range(rate, f_min, f_max), n_bands + 2)
        if n_bands == 1:
            options = {"bandwidths": (points[2] - points[0]) / 2, **options}
        return cls(points[1:-1], rate, **options)

    @classmethod
    def mel(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """Filters on the centres of HTK mel triangles that span `f_min` to `f_max`."""
        return cls._on_scale("htk", sample_rate, n_bands, f_min, f_max, options)

    @classmethod
    def erb(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """Filters evenly spaced on the ERB-number scale, between `f_min` and `f_max`."""
        return cls._on_scale("erb", sample_rate, n_bands, f_min, f_max, options)

    def _default_bandwidths(self, centers: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(centers, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("centers has one frequency, which sets no width; pass bandwidths")
        return 1.5 * np.gradient(distinct)[places]

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"initial": np.array(self._initial)}

    def _describe(self) -> dict[str, Any]:
        centers, bandwidths = self._initial
        sizes = {"sample_rate": self.sample_rate, "n_taps": self.n_taps}
        # A user's subclass may be renamed, so only the stock families are told apart.
        stock = next(c for c in type(self).__mro__ if c.__module__.startswith("torchbank."))
        return {"family": stock.__name__, **sizes, "centers": centers, "bandwidths": bandwidths}

    def _moved(self, row: int, logarithm: Tensor) -> Tensor:
        factor = widened(logarithm).exp()
        return self._constant("initial", factor.device, factor.dtype)[row] * factor

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable. They stop at Nyquist."""
        return self._moved(0, self.shift).clamp(max=self.sample_rate / 2)

    @property
    def bandwidths(self) -> Tensor:
        """The present bandwidths in Hz, `(bands,)`; differentiable."""
        return self._moved(1, self.stretch)

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        """`(bands, taps)` from times `(taps,)` in samples, and `(bands, 1)` in cycles a sample."""
        raise NotImplementedError

    def forward(self) -> Tensor:
        """The taps, `(bands, n_taps)`, with time zero at tap `n_taps // 2`."""
        center, bandwidth = (
            hz[:, None] / self.sample_rate for hz in (self.centers, self.bandwidths)
        )
        first = -(self.n_taps // 2)
        time = torch.arange(first, first + self.n_taps, dtype=center.dtype, device=center.device)
        return self.shape(time, center, bandwidth)

    def extra_repr(self) -> str:
        centers = self._initial[0]
        return (
            f"{len(centers)} filters of {self.n_taps} taps, starting from {min(centers):.0f} to "
            f"{max(centers):.0f} Hz"
        )


def _frequencies(name: str, given: Any, most: float) -> np.ndarray:
    values = np.atleast_1d(given.tolist() if isinstance(given, Tensor) else given)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise ValueError(f"{name} = {given!r:.60} is not a list of numbers; pass frequencies in Hz")
    wrong = np.flatnonzero(~((values > 0) & (values <= most)))
    if wrong.size:
        raise ValueError(
            f"{name}[{wrong[0]}] = {values[wrong[0]]:g} Hz is out of range; use more than 0 and "
            f"at most {most:g}"
        )
    return values.astype(np.float64)
