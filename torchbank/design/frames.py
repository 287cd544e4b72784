"""A FrameBank's numbers (Smith, "Audio FFT Filter Banks"), and the factor that it can learn.

The factor is `1 + p`, where `p` is a few cosines across the band. It comes before the window, so
the filters keep their length and their transitions.

A range of bins is half-open, and may start below 0 or end past `n_fft`: the spectrum is a circle.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._arguments import finite_array, one_of, whole, within
from .prototypes import main_lobe, window_for
from .scales import is_sequence

Range = tuple[int, int]

RIPPLES = 9
RADIUS = 0.5
"""`|p|` stays under this."""
_MOST_NUMBERS = 1 << 24


def ripple_cosines(position: np.ndarray) -> np.ndarray:
    """`(RIPPLES, *position.shape)`: the terms of `p`, where a band runs from position 0 to 1."""
    return np.cos(np.pi * np.multiply.outer(np.arange(RIPPLES), position))


def bounded_ripples(shape: Any) -> Any:
    """The weights of the terms, `(bands, RIPPLES)`, whose magnitudes sum to less than `RADIUS`."""
    total = ((shape * shape + 1e-6) ** 0.5).sum(-1)[:, None]
    return shape * (RADIUS / (1 + total * total) ** 0.5)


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
    spans: tuple[Range, ...]
    stopband: str
    synthesis: str
    onesided: bool
    learnable: bool
    half_bin: bool = False
    transition: int = 0
    window: tuple[float, ...] = ()
    given: tuple[Any, ...] = ()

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
        return self._smoothed(ripple_cosines(position) * self._unsmoothed())

    def _both_sides(self, values: np.ndarray) -> np.ndarray:
        return (values + values[self.mirror].conj()) / 2 if self.onesided else values

    def leakage(self) -> float:
        """Refuse a bank that cannot be inverted, whatever it learns.

        Returns:
            A bound on the relative error that aliasing leaves after one pass of the dual.
        """
        responses = self.responses()
        swing = RADIUS * np.abs(self.changes()).max(0) if self.learnable else 0 * responses.real
        if self.synthesis == "sum":
            total = np.abs(self._both_sides(responses.sum(0)))
            self._refuse_holes(total - self._both_sides(swing.sum(0)), total.max())
            return 0.0
        spans, most = self.inside(self.spans), np.abs(responses) + swing
        least = np.maximum(np.abs(responses) - swing, 0) * spans
        power = self._both_sides((least**2).sum(0))
        self._refuse_holes(np.sqrt(power), math.sqrt(power.max()))
        errors = np.zeros(self.n_fft)
        for gain, (first, stop), kept in zip(most, self.spans, self.kept, strict=True):
            own, aliased = np.arange(first, stop), np.r_[kept[0] : first, stop : kept[1]]
            folded = np.bincount((aliased - first) % len(own), gain[aliased % self.n_fft], len(own))
            errors[own % self.n_fft] += gain[own % self.n_fft] * folded
        leakage = float(self._both_sides(errors / power).max())
        if leakage > 0.2:
            raise ValueError(
                f"sizes = {self.sizes} let too much alias ({20 * math.log10(leakage):.0f} dB) for "
                "synthesis='dual'; use sizes='auto' and stopband='zero', or synthesis='sum'"
            )
        return leakage

    def _refuse_holes(self, least: np.ndarray, most: float) -> None:
        # Synthesis would amplify rounding by more than 60 dB at such a bin.
        if least.min() <= 1e-3 * most:
            other = ", or use synthesis='dual'" if self.synthesis == "sum" else ""
            side = "" if self.onesided else ", or pass onesided=True for real signals"
            raise ValueError(
                f"the responses {'can learn' if self.learnable else 'leave'} a hole at bin "
                f"{least.argmin()}, which synthesis cannot restore; add a band there{side}{other}"
            )

    def describe(self) -> dict[str, Any]:
        """The design in JSON types. A user's responses are bulky, so checksums stand for them."""
        described = vars(self) | {"window": np.round(self.window, 12).tolist()}
        if self.given:
            probe = np.exp(1j * np.sqrt(np.arange(self.n_fft)))
            described["given"] = np.abs(self._unsmoothed() + probe).sum(-1).tolist()
        return described


def from_passbands(
    n_fft: int, passbands: Any, window: Any, frame_length: int | None, sizes: Any, **options: Any
) -> FrameDesign:
    """The design of `FrameBank(...)`, whose other arguments are `options`."""
    room = None
    if frame_length is not None:
        room = n_fft - whole("frame_length", frame_length, most=n_fft) + 1
    taps = () if window is None else tuple(window_for(window, n_fft, room).tolist())
    length = int(frame_length or n_fft - max(len(taps), 1) + 1)
    n_bins = (n_fft - options["half_bin"]) // 2 + 1 if options["onesided"] else n_fft
    asked, free = _partition(passbands, n_bins, wrap=not options["onesided"])
    if options["onesided"]:
        # What is left at 0 Hz and at Nyquist lies too far apart for one small inverse FFT.
        residual = np.flatnonzero(np.diff(np.r_[False, free, False])).reshape(-1, 2).tolist()
    else:
        residual = [list(arc(free))] if free.any() else []
    bands, lead = (*asked, *[(low, high) for low, high in residual]), (n_fft - length) // 2
    way = f"use fewer, lower n_fft = {n_fft}, or use a FilterBank, which stores far fewer"
    within("passbands need {} numbers of responses", len(bands) * n_fft, _MOST_NUMBERS, way)
    transition = math.ceil(main_lobe(taps, n_fft) - 1e-9) if taps else 0
    options |= {"transition": transition, "window": taps}
    spans = _spans(bands, transition, sizes, n_fft)
    return FrameDesign(n_fft, length, lead, bands, len(asked), spans, **options)


def from_responses(
    responses: Any, stopband_db: float, frame_length: int | None, sizes: Any, **options: Any
) -> FrameDesign:
    """The design of `FrameBank.from_responses(...)`, whose other arguments are `options`."""
    values = finite_array("responses", responses, _MOST_NUMBERS, "(bands, n_fft)", ndim=2)
    n_fft = values.shape[1]
    for k in np.flatnonzero(~values.any(-1)):
        raise ValueError(f"responses[{k}] is all zero; leave that band out")
    bands = tuple(_around_peak(gain, 10 ** (-stopband_db / 20)) for gain in np.abs(values))
    length = max(n_fft // 2, 1) if frame_length is None else frame_length
    length = whole("frame_length", length, most=n_fft)
    parts = [values.real, values.imag] if values.imag.any() else [values.real]
    lead = _lead(values, n_fft - length) if len(parts) == 2 else (n_fft - length) // 2
    spans, given = _spans(bands, 0, sizes, n_fft), tuple(part.tolist() for part in parts)
    return FrameDesign(n_fft, length, lead, bands, len(bands), spans, given=given, **options)


def _around_peak(gain: np.ndarray, floor: float) -> Range:
    """The bins above the floor, numbered so that the peak keeps its own number."""
    low, high = arc(gain > floor * gain.max())
    turn = len(gain) if gain.argmax() >= high else 0
    return low + turn, high + turn


def _lead(responses: np.ndarray, room: int) -> int:
    """How much of a frame's padding should go before it, to catch the most of the ringing."""
    energy = (np.abs(np.fft.ifft(responses)) ** 2).sum(0)
    running = np.cumsum(np.r_[0, energy, energy])
    first = len(energy) - np.arange(room + 1)
    caught = (running[first + room + 1] - running[first]) / energy.sum()
    # Short filters fit in many ways, among which rounding must not choose.
    best = np.flatnonzero(caught >= caught.max() - 1e-13)
    return int(best[len(best) // 2])


def _partition(passbands: Any, n_bins: int, *, wrap: bool) -> tuple[list[Range], np.ndarray]:
    """The checked passbands, and which bins they leave free."""
    wanted = "pairs (first, stop) of whole bins, such as [(0, 4), (4, 8)]"
    if isinstance(passbands, Iterator):
        passbands = list(itertools.islice(passbands, 8192))
    pairs = finite_array("passbands", passbands, 2 * 8192, wanted)
    if pairs.shape[1:] != (2,) or not pairs.size or (pairs != pairs.real.round()).any():
        raise ValueError(f"passbands = {passbands!r:.60} makes no list of bands; pass {wanted}")
    bands, owner = [(int(low), int(high)) for low, high in pairs], np.full(n_bins, -1)
    for k, (low, high) in enumerate(bands):
        whole(f"passbands[{k}][0]", low, least=-n_bins if wrap else 0, most=n_bins - 1)
        whole(f"passbands[{k}][1]", high, least=low + 1, most=n_bins + min(low, 0))
        if (other := owner[np.arange(low, high)].max()) >= 0:
            raise ValueError(
                f"passbands[{k}] = {bands[k]} overlaps passbands[{other}] = {bands[other]}; ranges "
                "are half-open, and bands that overlap go to FrameBank.from_responses"
            )
        owner[np.arange(low, high)] = k
    return bands, owner < 0


def _size(needed: int, n_fft: int) -> int:
    return min(1 << (needed - 1).bit_length(), n_fft)


def _spans(bands: Sequence[Range], transition: int, sizes: Any, n_fft: int) -> tuple[Range, ...]:
    widths = [high - low for low, high in bands]
    if isinstance(sizes, str):
        auto = one_of("sizes", sizes, ("auto", "critical")) == "auto"
        sizes = [_size(width + 2 * transition, n_fft) for width in widths] if auto else widths
    if not is_sequence(sizes) or len(sizes) != len(bands):
        raise ValueError(
            f"sizes = {sizes!r:.60}; pass 'auto', 'critical' or {len(bands)} sizes, one for each "
            f"of {tuple(bands)}, which include any residual band"
        )
    sizes = sizes.tolist() if hasattr(sizes, "tolist") else sizes
    spans = []
    for k, ((low, _), width) in enumerate(zip(bands, widths, strict=True)):
        size = whole(f"sizes[{k}]", sizes[k], least=width, most=n_fft)
        first = 0 if size == n_fft else low - min(transition, (size - width) // 2)
        spans.append((first, first + size))
    return tuple(spans)


def tighten(design: FrameDesign) -> FrameDesign:
    """Narrow the bands until they fill their inverse FFTs (section 3.4.1).

    From the top down, each band takes half its size if the bands under it can still cover what
    is left, and is then made as wide as its size allows.
    """
    asked, n_fft, sides = design.passbands[: design.asked], design.n_fft, 2 * design.transition
    order = sorted(range(len(asked)), key=lambda k: asked[k])
    if design.given or any(asked[a][1] != asked[b][0] for a, b in itertools.pairwise(order)):
        raise ValueError(
            f"passbands = {asked!r:.80} are not one run of adjacent bands, so their edges cannot "
            "move together; build the bank from passbands that leave no gap"
        )
    widths = [asked[k][1] - asked[k][0] for k in order]
    sizes = [_size(width + sides, n_fft) for width in widths]
    room = [size if size == n_fft else size - sides for size in sizes]
    moved, top, left = list(design.passbands), asked[order[-1]][1], sum(widths)
    for place in reversed(range(len(order))):
        width = _size(sizes[place], 2 * n_fft) // 2 - sides
        if 2 * width < widths[place] or left - width > sum(room[:place]):
            width = room[place]
        # No band gives up more than half its width.
        width = min(width, left - sum((below + 1) // 2 for below in widths[:place]))
        moved[order[place]] = top - width, top
        top, left = top - width, left - width
    before, after = (_spans(b, design.transition, "auto", n_fft) for b in (design.passbands, moved))
    tight = dataclasses.replace(design, passbands=tuple(moved), spans=after)
    loose = dataclasses.replace(design, spans=before)
    return tight if sum(tight.sizes) < sum(loose.sizes) else loose
