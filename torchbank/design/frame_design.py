"""A FrameBank's design: which bins each band has, and its response on them.

A range of bins is half-open, and may start below 0 or end past `n_fft`: the spectrum is a circle.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from . import ripples

Range = tuple[int, int]

# Synthesis would amplify rounding by more than 60 dB at a bin this far under the strongest.
_HOLE = 1e-3
_MOST_LEAKAGE = 0.2


def arc(chosen: np.ndarray) -> Range:
    """The shortest range around the circle that holds every chosen bin."""
    n_fft, bins = len(chosen), np.flatnonzero(chosen)
    widest = int(np.diff(bins, prepend=bins[-1] - n_fft).argmax())
    return int(bins[widest]) - (n_fft if widest else 0), int(bins[widest - 1]) + 1


@dataclasses.dataclass(frozen=True)
class FrameDesign:
    """Plain numbers, with every rule already applied.

    Attributes:
        passbands: Of all bands. A residual band's may enclose other bands.
        asked: How many of them the user gave.
        transition: The bins by which a band reaches past each end of its passband.
        spans: The bins of each band's inverse FFT.
        lead: How many samples at the end of an FFT's buffer come before the frame.
        window: The prototype, or nothing.
        given: The real and, if any, the imaginary parts of a user's responses, or nothing.
    """

    n_fft: int
    frame_length: int
    lead: int
    passbands: tuple[Range, ...]
    asked: int
    transition: int
    spans: tuple[Range, ...]
    window: tuple[float, ...]
    given: tuple[Any, ...]
    stopband: str
    synthesis: str
    onesided: bool
    half_bin: bool
    learnable: bool

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(stop - first for first, stop in self.spans)

    @property
    def mirror(self) -> np.ndarray:
        """For each bin, the bin at minus its frequency."""
        return (-np.arange(self.n_fft) - self.half_bin) % self.n_fft

    @property
    def kept(self) -> list[Range]:
        """The bins that each band reads. Those outside its span alias onto it."""
        ranges = []
        for (low, high), (first, stop) in zip(self.passbands, self.spans, strict=True):
            reach = high - low + 2 * self.transition
            width = self.n_fft if self.stopband == "alias" else min(reach, self.n_fft)
            start = (low + high - width) // 2
            start = min(max(start, stop - width), first)
            ranges.append((first, stop) if width <= stop - first else (start, start + width))
        return ranges

    def inside(self, ranges: Any) -> np.ndarray:
        """`(bands, n_fft)`: whether each bin is in the band's range."""
        first, stop = np.array(ranges).T[..., None]
        return (np.arange(self.n_fft) - first) % self.n_fft < stop - first

    def _unsmoothed(self) -> np.ndarray:
        if self.given:
            parts = np.array(self.given)
            return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        ideal = self.inside(self.passbands)
        ideal[self.asked :] &= ~ideal[: self.asked].any(0)
        # A real signal's band stands for its mirror image too, unless a bin is its own image.
        return ideal * (1.0 + (self.onesided & (self.mirror != np.arange(self.n_fft))))

    def _smoothed(self, responses: np.ndarray) -> np.ndarray:
        """Convolve with the window's transform, by multiplying the taps by the window."""
        if not self.window:
            return responses
        length = len(self.window)
        window = np.roll(np.pad(self.window, (0, self.n_fft - length)), -(length // 2))
        return np.fft.irfft(np.fft.rfft(responses) * window[: self.n_fft // 2 + 1], self.n_fft)

    def responses(self) -> np.ndarray:
        """`(bands, n_fft)`, before any learning."""
        return self._smoothed(self._unsmoothed())

    def changes(self) -> np.ndarray:
        """`(terms, bands, n_fft)`: what each learned term adds to the responses."""
        low, high = np.array(self.passbands).T[..., None]
        position = ((np.arange(self.n_fft) - low) % self.n_fft + 0.5) / (high - low)
        return self._smoothed(ripples.cosines(position) * self._unsmoothed())

    def _both_sides(self, values: np.ndarray) -> np.ndarray:
        return (values + values[self.mirror].conj()) / 2 if self.onesided else values

    def leakage(self) -> float:
        """Refuse a bank that cannot be inverted, whatever it learns.

        Returns:
            A bound on the relative error that aliasing leaves after one pass of the dual.
        """
        responses = self.responses()
        learned_range = (
            ripples.RADIUS * np.abs(self.changes()).max(0) if self.learnable else 0 * responses.real
        )
        if self.synthesis == "sum":
            total = np.abs(self._both_sides(responses.sum(0)))
            self._refuse_holes(total - self._both_sides(learned_range.sum(0)), total.max())
            return 0.0
        spans, most = self.inside(self.spans), np.abs(responses) + learned_range
        least = np.maximum(np.abs(responses) - learned_range, 0) * spans
        power = self._both_sides((least**2).sum(0))
        self._refuse_holes(np.sqrt(power), math.sqrt(power.max()))
        errors = np.zeros(self.n_fft)
        for gain, (first, stop), kept in zip(most, self.spans, self.kept, strict=True):
            own, aliased = np.arange(first, stop), np.r_[kept[0] : first, stop : kept[1]]
            folded = np.bincount((aliased - first) % len(own), gain[aliased % self.n_fft], len(own))
            errors[own % self.n_fft] += gain[own % self.n_fft] * folded
        leakage = float(self._both_sides(errors / power).max())
        if leakage > _MOST_LEAKAGE:
            raise ValueError(
                f"sizes = {self.sizes} let too much alias ({20 * math.log10(leakage):.0f} dB) for "
                "synthesis='dual'; use sizes='auto' and stopband='zero', or synthesis='sum'"
            )
        return leakage

    def _refuse_holes(self, least: np.ndarray, most: float) -> None:
        if least.min() <= _HOLE * most:
            other = ", or use synthesis='dual'" if self.synthesis == "sum" else ""
            side = "" if self.onesided else ", or pass onesided=True for real signals"
            raise ValueError(
                f"the responses {'can learn' if self.learnable else 'leave'} a hole at bin "
                f"{least.argmin()}, which synthesis cannot restore; add a band there{side}{other}"
            )

    def describe(self) -> dict[str, Any]:
        """The design in JSON types. A user's responses are bulky, so checksums stand for them."""
        described = dict(vars(self))
        described["window"] = np.round(self.window, 12).tolist()
        if self.given:
            probe = np.exp(1j * np.sqrt(np.arange(self.n_fft)))
            described["given"] = np.abs(self._unsmoothed() + probe).sum(-1).tolist()
        return described
