"""From a FrameBank's arguments to its design (Smith, "Audio FFT Filter Banks", section 3.4)."""

import dataclasses
import itertools
import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from .._arguments import few, flag, number, one_of, whole
from .frame_design import FrameDesign, Range, arc
from .prototypes import main_lobe, window_for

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
