"""The designs of the banks that work frame by frame (Smith, "Audio FFT Filter Banks").

The factor comes before the window, so the filters keep their length and their transitions.

A range of bins is half-open, and may start below 0 or end past `n_fft`: the spectrum is a circle.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from .._arguments import few, flag, number, one_of, whole
from .prototypes import chebyshev, main_lobe, window_for
from .rules import learnable_names
from .scales import complete_edges, is_sequence, nyquist

RIPPLES = 9
RADIUS = 0.5
"""`|p|` stays under this."""


def ripple_cosines(position: np.ndarray) -> np.ndarray:
    """`(TERMS, *position.shape)`: the terms of `p`, where a band runs from position 0 to 1."""
    return np.cos(np.pi * np.multiply.outer(np.arange(RIPPLES), position))


def bounded_ripples(shape: Any) -> Any:
    """The weights of the terms, `(bands, TERMS)`, whose magnitudes sum to less than `RADIUS`."""
    total = ((shape * shape + 1e-6) ** 0.5).sum(-1)[:, None]
    return shape * (RADIUS / (1 + total * total) ** 0.5)


Range = tuple[int, int]

# Synthesis would amplify rounding by more than 60 dB at a bin this far under the strongest.
_HOLE = 1e-3
_MOST_LEAKAGE = 0.2


def arc(chosen: np.ndarray) -> Range:
    """The shortest range around the circle that holds every chosen bin."""
    n_fft, bins = len(chosen), np.flatnonzero(chosen)
    widest = int(np.diff(bins, prepend=bins[-1] - n_fft).argmax())
    return int(bins[widest]) - (n_fft if widest else 0), int(bins[widest - 1]) + 1


class _Plain:
    """A design whose fields are plain types, and are stored as they are."""

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Any:
        return cls(**data)


@dataclasses.dataclass(frozen=True)
class FrameDesign(_Plain):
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
        return self._smoothed(ripple_cosines(position) * self._unsmoothed())

    def _both_sides(self, values: np.ndarray) -> np.ndarray:
        return (values + values[self.mirror].conj()) / 2 if self.onesided else values

    def leakage(self) -> float:
        """Refuse a bank that cannot be inverted, whatever it learns.

        Returns:
            A bound on the relative error that aliasing leaves after one pass of the dual.
        """
        responses = self.responses()
        learned_range = (
            RADIUS * np.abs(self.changes()).max(0) if self.learnable else 0 * responses.real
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


LARGEST_FFT = 1 << 20
_MOST_NUMBERS = 1 << 24


def from_passbands(
    n_fft: Any,
    passbands: Any,
    window: Any,
    frame_length: Any,
    sizes: Any,
    *,
    onesided: Any,
    half_bin: Any,
    **options: Any,
) -> FrameDesign:
    """The design of `FrameBank(...)`."""
    n_fft = whole("n_fft", n_fft, most=LARGEST_FFT)
    onesided, half_bin = flag("onesided", onesided), flag("half_bin", half_bin)
    room = None
    if frame_length is not None:
        frame_length = whole("frame_length", frame_length, most=n_fft)
        room = n_fft - frame_length + 1
    taps = () if window is None else tuple(window_for(window, n_fft, room).tolist())
    frame_length = frame_length or n_fft - max(len(taps), 1) + 1
    n_bins = (n_fft - half_bin) // 2 + 1 if onesided else n_fft
    if isinstance(passbands, Sized):
        _check_size("passbands", len(passbands), n_fft)
    asked, free = _partition(passbands, n_bins, wrap=not onesided)
    if onesided:
        # What is left at 0 Hz and at Nyquist lies too far apart for one small inverse FFT.
        residual = np.flatnonzero(np.diff(np.r_[False, free, False])).reshape(-1, 2).tolist()
    else:
        residual = [list(arc(free))] if free.any() else []
    bands = (*asked, *((low, high) for low, high in residual))
    _check_size("passbands", len(bands), n_fft)
    transition = math.ceil(main_lobe(taps, n_fft) - 1e-9) if taps else 0
    return FrameDesign(
        n_fft=n_fft,
        frame_length=frame_length,
        lead=(n_fft - frame_length) // 2,
        passbands=bands,
        asked=len(asked),
        transition=transition,
        spans=_spans(bands, transition, sizes, n_fft),
        window=taps,
        given=(),
        onesided=onesided,
        half_bin=half_bin,
        **_options(**options),
    )


def from_responses(
    responses: Any, stopband_db: Any, frame_length: Any, sizes: Any, onesided: Any, **options: Any
) -> FrameDesign:
    """The design of `FrameBank.from_responses(...)`."""
    if len(getattr(responses, "shape", ())) == 2:
        _check_size("responses", *responses.shape)
    few("responses", responses, _MOST_NUMBERS)
    try:
        listed = responses.tolist() if hasattr(responses, "tolist") else responses
        values = np.array(listed, dtype=complex)
    except (TypeError, ValueError):
        raise TypeError(
            f"responses = {responses!r:.60} is not an array of numbers; pass (bands, n_fft)"
        ) from None
    if values.ndim != 2 or not values.size:
        raise ValueError(f"responses has shape {values.shape}; pass (bands, n_fft)")
    _check_size("responses", *values.shape)
    n_fft, gains = values.shape[1], np.abs(values)
    for k, peak in enumerate(gains.max(-1)):
        if not 0 < peak < math.inf:
            raise ValueError(f"responses[{k}] peaks at {peak}; make it finite and not all zero")
    floor = 10 ** (-number("stopband_db", stopband_db, above=0, least=1e-3, most=300) / 20)
    bands = tuple(_around_peak(gain, floor) for gain in gains)
    frame_length = max(n_fft // 2, 1) if frame_length is None else frame_length
    frame_length = whole("frame_length", frame_length, most=n_fft)
    room = n_fft - frame_length
    parts = [values.real, values.imag] if values.imag.any() else [values.real]
    return FrameDesign(
        n_fft=n_fft,
        frame_length=frame_length,
        lead=_lead(values, room) if len(parts) == 2 else room // 2,
        passbands=bands,
        asked=len(bands),
        transition=0,
        spans=_spans(bands, 0, sizes, n_fft),
        window=(),
        given=tuple(part.tolist() for part in parts),
        onesided=flag("onesided", onesided),
        half_bin=False,
        **_options(**options),
    )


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


def _options(stopband: Any, synthesis: Any, learnable: Any) -> dict[str, Any]:
    if learnable is not None and not isinstance(learnable, bool):
        names = learnable if isinstance(learnable, list | tuple | set) else [learnable]
        if any(not isinstance(name, str) or name != "response" for name in names):
            raise ValueError(
                f"learnable = {learnable!r} is not offered; use 'response' or True, or a "
                "VaryingBank or FilterBank to learn edges"
            )
    return {
        "stopband": one_of("stopband", stopband, ("zero", "alias")),
        "synthesis": one_of("synthesis", synthesis, ("sum", "dual")),
        "learnable": bool(learnable),
    }


def _check_size(name: str, n_bands: int, n_fft: int) -> None:
    if n_bands * n_fft > _MOST_NUMBERS:
        raise ValueError(
            f"{name} gives {n_bands} bands, which with n_fft = {n_fft} need more than "
            f"{_MOST_NUMBERS} numbers of responses; lower either, or use a FilterBank, which "
            "stores only each band's own bins"
        )


def _listed(name: str, value: Any, wanted: str) -> list[Any]:
    value = few(name, value, LARGEST_FFT)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | bytes) or not hasattr(value, "__iter__"):
        raise TypeError(f"{name} = {value!r} is not a list; pass {wanted}")
    return few(name, list(itertools.islice(value, LARGEST_FFT + 1)), LARGEST_FFT)


def _partition(passbands: Any, n_bins: int, *, wrap: bool) -> tuple[list[Range], np.ndarray]:
    """The checked passbands, and which bins they leave free."""
    bands: list[Range] = []
    owner = np.full(n_bins, -1)
    for k, band in enumerate(_listed("passbands", passbands, "pairs such as [(0, 4), (4, 8)]")):
        name = f"passbands[{k}]"
        pair = _listed(name, band, "a pair (first, stop) of bins")
        if len(pair) != 2:
            raise ValueError(f"{name} = {band!r} is not a pair; pass (first, stop)")
        low = whole(f"{name}[0]", pair[0], least=-n_bins if wrap else 0, most=n_bins - 1)
        high = whole(f"{name}[1]", pair[1], least=low + 1, most=n_bins + min(low, 0))
        bins = np.arange(low, high)
        if (other := owner[bins].max()) >= 0:
            raise ValueError(
                f"{name} = {(low, high)} overlaps passbands[{other}] = {bands[other]}; ranges are "
                "half-open, and bands that overlap go to FrameBank.from_responses"
            )
        owner[bins] = k
        bands.append((low, high))
    if not bands:
        raise ValueError("passbands is empty; pass at least one (first, stop) pair of bins")
    return bands, owner < 0


def _size(needed: int, n_fft: int) -> int:
    return min(1 << (needed - 1).bit_length(), n_fft)


def _spans(bands: Sequence[Range], transition: int, sizes: Any, n_fft: int) -> tuple[Range, ...]:
    widths = [high - low for low, high in bands]
    if isinstance(sizes, str):
        auto = one_of("sizes", sizes, ("auto", "critical")) == "auto"
        sizes = [_size(width + 2 * transition, n_fft) for width in widths] if auto else widths
    sizes = _listed("sizes", sizes, "'auto', 'critical' or one size a band")
    if len(sizes) != len(bands):
        raise ValueError(
            f"sizes has {len(sizes)} entries; pass {len(bands)}, one for each of {tuple(bands)}, "
            "which include any residual band"
        )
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


MAX_STRETCH = 2.0
_MOST_STEPS = 1 << 26


@dataclasses.dataclass(frozen=True)
class VaryingDesign(_Plain):
    """Plain numbers, with every rule already applied.

    Attributes:
        edges: The default partition in Hz, from 0 to Nyquist.
        inner: The first band that was asked for, and the one after the last.
    """

    sample_rate: float
    edges: tuple[float, ...]
    inner: tuple[int, int]
    max_widths: tuple[float, ...]
    n_fft: int
    hop_length: int
    sizes: tuple[int, ...]
    window: tuple[float, ...]
    crossfade: str
    learnable: tuple[str, ...]

    def fade(self) -> np.ndarray:
        """The window of a frame, two hops long, whose shifts by one hop sum to 1."""
        ramp = 1 - np.abs(np.arange(2 * self.hop_length) / self.hop_length - 1)
        return np.sin(np.pi / 2 * ramp) ** 2 if self.crossfade == "hann" else ramp


def make_varying_design(
    edges: Any,
    sample_rate: Any,
    *,
    n_fft: Any,
    window: Any,
    hop_length: Any,
    crossfade: Any,
    max_width: Any,
    learnable: Any,
) -> VaryingDesign:
    """The design of `VaryingBank(...)`."""
    top = nyquist(sample_rate)
    complete, inner = complete_edges(edges, 2 * top)
    n_fft = whole("n_fft", n_fft, least=8, most=LARGEST_FFT)
    if n_fft % 2:
        raise ValueError(f"n_fft = {n_fft} is odd; use an even size, best a power of two")
    room = None
    if hop_length is not None:
        hop_length = whole("hop_length", hop_length, most=n_fft // 2 - 1)
        room = n_fft - 2 * hop_length + 1
    taps = window_for(chebyshev if window is None else window, n_fft, room)
    longest = (n_fft - len(taps) + 1) // 2
    hop_length = hop_length or 1 << (longest.bit_length() - 1)
    if hop_length > longest:
        raise ValueError(
            f"hop_length = {hop_length} is too long: two hops and the window's ringing must fit in "
            f"n_fft = {n_fft}; use {longest} or less, or a shorter window"
        )
    widths = _max_widths(max_width, np.diff(complete), top)
    needed = widths * n_fft / (2 * top) + 2 * main_lobe(taps, n_fft) + 1
    # Hops that divide this put the steps of every frame on one grid through sample 0.
    max_hop = math.gcd(n_fft // 2, hop_length)
    hops = [hop for hop in range(1, max_hop + 1) if max_hop % hop == 0]
    sizes = [
        min([n_fft // h for h in hops if n_fft // h >= bins], default=n_fft) for bins in needed
    ]
    if sum(sizes) > _MOST_STEPS:
        raise ValueError(
            f"{len(sizes):,} bands with n_fft = {n_fft:,} have {sum(sizes):,} steps a frame, above "
            f"the limit of {_MOST_STEPS:,}; lower n_fft or max_width, or use fewer edges"
        )
    return VaryingDesign(
        sample_rate=2 * top,
        edges=tuple(np.asarray(complete, dtype=float).tolist()),
        inner=inner,
        max_widths=tuple(widths.tolist()),
        n_fft=n_fft,
        hop_length=hop_length,
        sizes=tuple(sizes),
        window=tuple(taps.tolist()),
        crossfade=one_of("crossfade", crossfade, ("hann", "bartlett")),
        learnable=learnable_names(learnable),
    )


def _max_widths(max_width: Any, widths: np.ndarray, top: float) -> np.ndarray:
    if max_width is None:
        return np.minimum(MAX_STRETCH * widths, top)
    listed = max_width if is_sequence(max_width) else [max_width] * len(widths)
    if len(listed) != len(widths):
        raise ValueError(
            f"max_width has {len(listed)} entries; pass {len(widths)}, one a band, counting those "
            "that complete the spectrum below and above the edges"
        )
    limits = np.array([number(f"max_width[{k}]", hz, above=0) for k, hz in enumerate(listed)])
    for k in np.flatnonzero(limits < widths * (1 - 1e-6)):
        raise ValueError(
            f"max_width = {limits[k]:g} Hz for band {k}, which starts {widths[k]:g} Hz wide; raise "
            "it, or pass a list with one width a band"
        )
    return np.clip(limits, widths, top)
