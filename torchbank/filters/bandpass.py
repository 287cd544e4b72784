"""Band-pass filters with a centre and a bandwidth, in their usual families."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import argument, checked, sized
from .._module import DesignedModule
from ..design.constructors import OnScales
from ..design.fir_design import require_size
from ..design.scales import checked_frequencies, frequency_range, spaced

Frequencies = Sequence[float] | np.ndarray | Tensor


def parameter(values: np.ndarray, device: torch.device | None = None) -> nn.Parameter:
    """A parameter, by default on the default device. Never on `meta`: hops need its values."""
    device = device or torch.get_default_device()
    device = torch.device("cpu") if device.type == "meta" else device
    return nn.Parameter(torch.tensor(values, dtype=torch.get_default_dtype(), device=device))


class Bandpass(DesignedModule, OnScales):
    """The base of filters with a learnable centre and bandwidth.

    A subclass gives `shape(time, center, bandwidth)`, and may set `periods`. `.mel`, `.erb` and
    `.bark` put `n_bands` centres evenly on their scale, between `f_min` and `f_max` and at neither.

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
    _trained = ("shift", "stretch")

    @checked()
    def __init__(
        self,
        centers: Frequencies,
        sample_rate: float,
        *,
        bandwidths: float | Frequencies | None = None,
        n_taps: int | None = None,
    ) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        middles = _frequencies("centers", centers, self.sample_rate / 2)
        if bandwidths is None:
            widths = self._default_bandwidths(middles)
        else:
            widths = _frequencies("bandwidths", bandwidths, self.sample_rate)
        sized("bandwidths", widths, (1, len(middles)), f"pass one, or one a centre: {len(middles)}")
        if n_taps is None:
            samples = self.periods * self.sample_rate / float(widths.min())
            n_taps = 2 * math.ceil(min(samples, 1e9) / 2) + 1
        self.n_taps = argument("Bandpass", "n_taps", n_taps)
        require_size(len(middles), self.n_taps, len(middles) * self.n_taps)
        self._initial = middles.tolist(), np.broadcast_to(widths, middles.shape).tolist()
        self.shift, self.stretch = (parameter(np.zeros(len(middles))) for _ in range(2))
        self._build(self.shift.detach().new_empty(0))

    @classmethod
    def _on_scale(cls, scale: str, sample_rate: float, *span: Any, **options: Any) -> Self:
        n_bands = argument("Bandpass", "n_bands", span[0])
        points = spaced(scale, *frequency_range(sample_rate, *span[1:]), n_bands + 2)
        if n_bands == 1:
            options = {"bandwidths": (points[2] - points[0]) / 2, **options}
        return cls(points[1:-1], sample_rate, **options)

    def _default_bandwidths(self, centers: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(centers, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("centers has one frequency, which sets no width; pass bandwidths")
        return 1.5 * np.gradient(distinct)[places]

    def _derive(self) -> dict[str, np.ndarray]:
        return {"initial": np.array(self._initial)}

    def _describe(self) -> dict[str, Any]:
        centers, bandwidths = self._initial
        sizes = {"sample_rate": self.sample_rate, "n_taps": self.n_taps}
        # A user's subclass may be renamed, so only the stock families are told apart.
        stock = next(c for c in type(self).__mro__ if c.__module__.startswith("torchbank."))
        return {"family": stock.__name__, **sizes, "centers": centers, "bandwidths": bandwidths}

    def _moved(self, row: int, *names: str) -> Tensor:
        """The initial centres or bandwidths, moved by the sum of these parameters."""
        like = self._like()
        first, *rest = [self._value(name, like.device, like.dtype) for name in names]
        return self._constant("initial", like.device, like.dtype)[row] * sum(rest, first).exp()

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable. They stop at Nyquist."""
        return self._moved(0, "shift").clamp(max=self.sample_rate / 2)

    @property
    def bandwidths(self) -> Tensor:
        """The present bandwidths in Hz, `(bands,)`; differentiable."""
        return self._moved(1, "stretch")

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        """`(bands, taps)` from times `(taps,)` in samples, and `(bands, 1)` in cycles a sample."""
        raise NotImplementedError

    def forward(self, centers: Tensor | None = None, bandwidths: Tensor | None = None) -> Tensor:
        """The taps, `(bands, n_taps)`, with time zero at tap `n_taps // 2`.

        Centres or bandwidths in Hz that are given take the place of the module's own.
        """
        center = (self.centers if centers is None else centers)[:, None] / self.sample_rate
        bandwidth = (self.bandwidths if bandwidths is None else bandwidths)[:, None]
        first = -(self.n_taps // 2)
        time = torch.arange(first, first + self.n_taps, dtype=center.dtype, device=center.device)
        return self.shape(time, center, bandwidth / self.sample_rate)

    def extra_repr(self) -> str:
        centers = self._initial[0]
        return (
            f"{len(centers)} filters of {self.n_taps} taps, starting from {min(centers):.0f} to "
            f"{max(centers):.0f} Hz"
        )


def _frequencies(name: str, given: Any, most: float) -> np.ndarray:
    values = checked_frequencies(name, given if np.ndim(given) else [given])
    if not values.size:
        raise ValueError(f"{name} is empty; pass frequencies in Hz")
    for k in np.flatnonzero((values <= 0) | (values > most))[:1]:
        raise ValueError(f"{name}[{k}] = {values[k]:g} Hz; use more than 0 and at most {most:g}")
    return values


# The equivalent rectangular bandwidth of a fourth-order gammatone, over its rate of decay.
_GAMMATONE_ERB = 5 * math.pi / 16


def wave(envelope: Tensor, center: Tensor, time: Tensor) -> Tensor:
    """A complex wave of `center` cycles a sample under an envelope."""
    angle = center * (2 * math.pi * time)
    return torch.view_as_complex(torch.stack([angle.cos(), angle.sin()], -1) * envelope[..., None])


def _gaussian(time: Tensor, bandwidth: Tensor) -> Tensor:
    """A Gaussian of area 2, whose spectrum is `bandwidth` wide at half its height."""
    exponent = (bandwidth * bandwidth) * (time * time * (-(math.pi**2) / (4 * math.log(2))))
    # Further out, the values would be denormal numbers, which slow every later step down.
    return bandwidth * math.sqrt(math.pi / math.log(2)) * exponent.clamp(min=-60).exp()


class Gabor(Bandpass):
    """Complex waves under Gaussians, as in LEAF. A bandwidth is the width at -6 dB.

    The arguments are those of `Bandpass`.

    Examples:
        >>> Gabor.mel(16_000, 40, n_taps=401)().shape
        torch.Size([40, 401])
    """

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        return wave(_gaussian(time, bandwidth), center, time)


class Morlet(Bandpass):
    """Morlet wavelets: Gabor filters that pass no DC, and keep their Q when a centre moves.

    The arguments are those of `Bandpass`; `stretch` changes `1 / Q`.

    Examples:
        >>> wavelets = Morlet(110 * 2 ** (torch.arange(24) / 4), 16_000)
        >>> bool(wavelets().sum(-1).abs().max() < 1e-5)
        True
    """

    @property
    def bandwidths(self) -> Tensor:
        """The present widths at -6 dB in Hz, `(bands,)`; differentiable."""
        return self._moved(1, "stretch", "shift")

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        envelope = _gaussian(time, bandwidth)[..., None]
        taps = torch.view_as_real(wave(envelope[..., 0], center, time))
        mean = taps.sum(1, keepdim=True) / envelope.sum(1, keepdim=True)
        return torch.view_as_complex(taps - mean * envelope)


class Sinc(Bandpass):
    """Real ideal bands under a Hamming window, as in SincNet. Their edges are at -6 dB.

    The arguments are those of `Bandpass`. A band narrower than the window's own main lobe, about
    `4 * sample_rate / n_taps`, has less gain.

    Examples:
        >>> Sinc.mel(16_000, 80, n_taps=251)().dtype
        torch.float32
    """

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        low, high = (center - bandwidth / 2).clamp(min=0), (center + bandwidth / 2).clamp(max=0.5)
        ideal = 2 * high * torch.sinc(2 * high * time) - 2 * low * torch.sinc(2 * low * time)
        return ideal * (0.54 + 0.46 * torch.cos(math.pi * time / max(self.n_taps // 2, 1)))


class Gammatone(Bandpass):
    """Complex fourth-order gammatones, each with the peak of its envelope at time zero.

    The arguments are those of `Bandpass`. A bandwidth is an equivalent rectangular one, by default
    the ear's after Glasberg and Moore (1990): `24.7 + 0.108 * center`.

    Examples:
        >>> Gammatone([1000], 16_000).bandwidths.round().tolist()
        [133.0]
    """

    periods = 5.0

    def _default_bandwidths(self, centers: np.ndarray) -> np.ndarray:
        return 24.7 * (1 + 0.00437 * centers)

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        decay = bandwidth * (2 * math.pi / _GAMMATONE_ERB)
        age = (decay * time + 3).clamp(0, 70)
        return wave(decay / 3 * age**3 * torch.exp(-age), center, time)
