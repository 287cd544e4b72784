"""The usual families of band-pass filters. Each passes a cosine at its centre with `|y| = 1`."""

import math

import numpy as np
import torch
from torch import Tensor

from .bandpass import Bandpass

# The equivalent rectangular bandwidth of a fourth-order gammatone, over its rate of decay.
_GAMMATONE_ERB = 5 * math.pi / 16


def _wave(envelope: Tensor, center: Tensor, time: Tensor) -> Tensor:
    angle = 2 * math.pi * center * time
    return torch.view_as_complex(torch.stack([envelope * angle.cos(), envelope * angle.sin()], -1))


def _gaussian(time: Tensor, bandwidth: Tensor) -> Tensor:
    """A Gaussian of area 2, whose spectrum is `bandwidth` wide at half its height."""
    rate = bandwidth * (math.pi / math.sqrt(2 * math.log(2)))
    # Further out, the values would be denormal numbers, which slow every later step down.
    return rate * math.sqrt(2 / math.pi) * torch.exp(-((rate * time) ** 2).clamp(max=120) / 2)


class Gabor(Bandpass):
    """Complex waves under Gaussians, as in LEAF. A bandwidth is the width at -6 dB.

    The arguments are those of `Bandpass`.

    Examples:
        >>> Gabor.mel(16_000, 40, n_taps=401)().shape
        torch.Size([40, 401])
    """

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        return _wave(_gaussian(time, bandwidth), center, time)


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
        return self._moved(1, self.stretch + self.shift)

    def shape(self, time: Tensor, center: Tensor, bandwidth: Tensor) -> Tensor:
        envelope = _gaussian(time, bandwidth)[..., None]
        wave = torch.view_as_real(_wave(envelope[..., 0], center, time))
        mean = wave.sum(1, keepdim=True) / envelope.sum(1, keepdim=True)
        return torch.view_as_complex(wave - mean * envelope)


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
        return _wave(decay / 3 * age**3 * torch.exp(-age), center, time)
