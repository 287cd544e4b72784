"""From FIR filters as people give them to a bank's design: hops, groups, bins and filler bands.

Frequencies are in cycles per sample. Past `analytic`, filters are complex and odd in length.
"""

import base64
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from .._arguments import argument, finite_array, one_of, sized, within

MOST_FILTERS = 4096
MOST_TAPS = 1 << 20
MOST_IN_ALL = 1 << 25


def require_size(n_filters: int, longest: int, total: int) -> None:
    """Refuse more filters or taps than a bank takes."""
    if n_filters == 0:
        raise ValueError("filters is empty; pass at least one filter")
    within("filters has {} filters", n_filters, MOST_FILTERS, "use fewer, with time last")
    within("filters has one of {} taps", longest, MOST_TAPS, "shorten it")
    within("filters has {} taps in all", total, MOST_IN_ALL, "use fewer or shorter ones")


def checked_taps(rows: Any) -> list[np.ndarray]:
    """Copies of the filters in float64 or complex128, if each is a usable row of numbers."""
    if getattr(rows, "ndim", 2) != 2:
        raise ValueError(
            f"filters has shape {tuple(rows.shape)}; pass (bands, taps): taps[None] for one "
            "filter, weight[:, 0] for a Conv1d's"
        )
    sizes = [math.prod(np.shape(row)) for row in rows[: MOST_FILTERS + 1]]
    require_size(len(rows), max(sizes, default=0), sum(sizes))
    filters = [finite_array(f"filters[{k}]", row, wanted="taps") for k, row in enumerate(rows)]
    for k, taps in enumerate(filters):
        if taps.ndim != 1:
            raise ValueError(f"filters[{k}] has shape {taps.shape}; pass [taps] for one filter")
        if not taps.any():
            fault = "all zeros" if taps.size else "empty"
            raise ValueError(f"filters[{k}] is {fault}, so it has no band; leave it out")
        if not 1e-15 < (peak := np.abs(taps).max()) < 1e15:
            raise ValueError(f"filters[{k}] peaks at {peak:g}; scale it to between 1e-15 and 1e15")
    return filters


def centered(taps: np.ndarray, half: int) -> np.ndarray:
    """The taps from time `-half` to `half`, where time zero is tap `len(taps) // 2`."""
    middle = len(taps) // 2
    return np.pad(taps, (half, half + 1))[middle : middle + 2 * half + 1]


def hilbert_taps(half: int) -> np.ndarray:
    """A Hilbert transformer, 80 dB exact except near DC and Nyquist, for filters this long."""
    half = max(half, 64)
    time = np.arange(-half, half + 1)
    ideal = np.divide(2, np.pi * time, out=np.zeros(time.shape), where=time % 2 == 1)
    return ideal * np.kaiser(len(time), 8.0)


def analytic(taps: np.ndarray) -> np.ndarray:
    """A complex filter as it is; a real one as the real part of its positive frequencies."""
    half = len(taps) // 2
    taps = centered(taps, half)
    if np.iscomplexobj(taps):
        return taps
    from scipy.signal import fftconvolve

    turned = fftconvolve(taps, hilbert_taps(half))
    return centered(taps, len(turned) // 2) + 1j * turned


def needed_half(taps: np.ndarray, least: int) -> int:
    """The half length, at least `least`, outside which a filter has a billionth of its energy."""
    energy, half = np.abs(taps) ** 2, len(taps) // 2
    outside = np.cumsum(energy[:half] + energy[:half:-1])
    return max(least, half - int(np.searchsorted(outside, 1e-9 * energy.sum())))


def encoded(taps: np.ndarray) -> list[str]:
    """A filter in JSON types, without loss."""
    kind = "<c16" if np.iscomplexobj(taps) else "<f8"
    return [kind, base64.b64encode(taps.astype(kind).tobytes()).decode()]


def decoded(record: Sequence[str]) -> np.ndarray:
    """The reverse of `encoded`."""
    return np.frombuffer(base64.b64decode(record[1]), record[0])


MOST_HOP = 1 << 18
# A mask's edge and its spread in time are both Gaussian, and both cut at this many deviations.
_DEVIATIONS = 4.5
# Power, relative to the filters' peaks, under which a gap needs a filler, and up to which it goes.
_GAP, _COVERED = 0.01, 0.25

Filler = tuple[float, float, int, float]
"""A band's lower and upper edge, its half length and its gain."""


def grid_size(n_taps: int) -> int:
    """An FFT size that shows every ripple of a filter this long."""
    return 1 << max(4 * n_taps, 1024).bit_length()


def energy(taps: np.ndarray, size: int | None = None) -> np.ndarray:
    """`|H|^2` on the bins of an FFT."""
    spectrum = fft.fft(taps, size or grid_size(len(taps)))
    return spectrum.real**2 + spectrum.imag**2


def largest_hop(taps: np.ndarray, alias_db: float) -> int:
    """The largest power of two at which what folds onto a band is `alias_db` under the band.

    Of the frequencies that a hop makes equal, the strongest is the band's and the rest fold.
    """
    strongest, hop = energy(taps), 1
    least = strongest.sum() * (1 - 10 ** (-alias_db / 10))
    while len(strongest) > 8 and hop < MOST_HOP:
        strongest = strongest.reshape(2, -1).max(0)
        if strongest.sum() < least:
            break
        hop *= 2
    return hop


def largest_divisor(multiple: int, most: int) -> int:
    """The largest divisor of `multiple` that is at most `most`."""
    return next(hop for hop in range(min(most, multiple), 0, -1) if multiple % hop == 0)


def _mask_deviation(spread: int) -> float:
    return _DEVIATIONS / (2 * math.pi * spread)


def mask(offsets: np.ndarray, width: float, spread: int) -> np.ndarray:
    """A gain that falls to zero `width / 2` from offset zero, and adds `spread` to half a filter.

    Cutting the bins off sharply would make the filter depend on the FFT's size.
    """
    inside = (width / 2 - np.abs(offsets)) / _mask_deviation(spread) - _DEVIATIONS
    return special.ndtr(inside)


def _or_every_bin(folds: int, center: float, hop: int) -> tuple[int, float]:
    return (folds, center) if folds < 0.75 * hop else (hop, 0.0)


def folds_within(
    filters: Sequence[np.ndarray], hop: int, spread: int, accuracy_db: float | None
) -> tuple[int, float]:
    """The fewest folds, and their centre, that keep each filter to `accuracy_db`, or whole."""
    if accuracy_db is None:
        return hop, 0.0
    size = grid_size(max(map(len, filters))) // 2
    powers = np.stack([energy(taps, size).astype(np.float32) for taps in filters])
    powers /= powers.sum(1, keepdims=True)
    # Recordings have most of their energy in the bass, where a high band's bins are left out.
    allowed = 10 ** (-(accuracy_db + 3) / 10)
    total = powers.sum(0, dtype=np.float64)
    frequencies = np.arange(size) / size
    middle = np.angle(total @ np.exp(2j * np.pi * frequencies)) / (2 * np.pi)
    first = round((middle - 0.5) * size)
    powers, frequencies = np.roll(powers, -first, 1), frequencies + first / size
    below, above = (np.cumsum(part, 1).max(0) for part in (powers, powers[:, ::-1]))
    low = frequencies[np.searchsorted(below, allowed / 2)]
    high = frequencies[-1 - np.searchsorted(above, allowed / 2)]
    center, folds = float(low + high) / 2, math.ceil((high - low) * hop) or 1
    while folds < 0.75 * hop:
        lost = (1 - mask(frequencies - center, folds / hop, spread)) ** 2
        if (powers @ lost.astype(np.float32)).max() <= allowed:
            break
        folds += 1 + folds // 32
    return _or_every_bin(folds, center, hop)


def _fillers(filters: Sequence[np.ndarray], slack: float = 1.0) -> list[Filler]:
    """Bands for the gaps that the filters leave from 0 to Nyquist, in ascending order.

    Each has the gain of its neighbours, and edges about as steep as theirs. It reaches further
    into them by the factor `slack`, for filters that will move.
    """
    longest = max(map(len, filters))
    size = grid_size(longest) // 2
    frequencies = np.arange(size // 2 + 1) / size
    cover, gain, width = np.zeros((3, len(frequencies)))
    for taps in filters:
        power = energy(taps)
        own = fft.rfftfreq(len(power))
        both = (power + np.roll(power[::-1], 1))[: len(own)]
        share = np.interp(frequencies, own, both) / both.max()
        cover += share
        gain += share * math.sqrt(power.max())
        width += share * (both.sum() / both.max() / len(power))
    found = []
    for first, stop in np.flatnonzero(np.diff(np.r_[0, cover < _COVERED, 0])).reshape(-1, 2):
        if cover[first:stop].min() >= _GAP:
            continue
        sides = [side for side in (first - 1, stop) if 0 <= side < len(cover)]
        half = math.ceil(2 / (width[sides] / cover[sides]).min())
        low, high = frequencies[first] / slack, min(frequencies[stop - 1] * slack, 0.5)
        level = float((gain[sides] / cover[sides]).mean())
        found.append((float(low), float(high), max(min(half, longest // 2), 16), level))
    return found


def filler_taps(low: float, high: float, half: int, gain: float) -> np.ndarray:
    """An ideal band under a Kaiser window, with a peak of `gain`."""
    time = np.arange(-half, half + 1)
    envelope = np.sinc((high - low) * time) * np.kaiser(len(time), 7.0)
    return gain * envelope / envelope.sum() * np.exp(1j * np.pi * (low + high) * time)


# How much further a filler reaches into filters that can move, as a ratio of frequencies.
_SLACK = 1.15


class Group(NamedTuple):
    """Bands that share a hop, a half length, and `folds / hop` of the spectrum around `center`."""

    hop: int
    bands: int
    half: int
    folds: int
    center: float

    def reach(self, spread: int) -> int:
        """Half the length of the filters as they are applied: leaving bins out adds `spread`."""
        return self.half + (0 if self.folds == self.hop else spread)

    def n_taps(self, spread: int) -> int:
        """The taps of each filter at the rate of its bins."""
        return 2 * math.ceil(self.reach(spread) * self.folds / self.hop) + 1

    def short_size(self, spread: int) -> int:
        """The size in hops of the FFT that leaves bins out, or 0 if all are kept."""
        size = 1 << (2 * self.reach(spread) // self.hop + 3).bit_length()
        return 0 if self.folds == self.hop else size

    def gains(self, size: int, spread: int) -> np.ndarray:
        """The mask with which it leaves bins out, at every bin of an FFT."""
        offsets = (np.arange(size) / size - self.center + 0.5) % 1 - 0.5
        limited = self.folds < self.hop
        return mask(offsets, self.folds / self.hop, spread) if limited else np.ones(size)


@dataclasses.dataclass(frozen=True)
class FIRDesign:
    """The resolved design of an FIRBank.

    Attributes:
        arguments: What the constructor was given, with the lengths of the filters and whether
            each is real in place of their values.
        groups: All groups: the filler below, the user's bands, the other fillers.
        fillers: The fillers in ascending order, each a group of its own.
        n_below: How many of them come before the user's bands, 0 or 1.
        spread: How much longer half a filter is in a group that leaves bins out.
        taps: The user's filters, or `None` if a module makes them.
    """

    arguments: dict[str, Any]
    groups: tuple[Group, ...]
    fillers: tuple[Filler, ...]
    n_below: int
    spread: int
    taps: tuple[np.ndarray, ...] | None

    def to_dict(self) -> dict[str, Any]:
        lists = {name: [list(row) for row in getattr(self, name)] for name in ("groups", "fillers")}
        return vars(self) | lists | {"taps": self.taps and [encoded(taps) for taps in self.taps]}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "FIRDesign":
        groups = tuple(Group(*group) for group in data["groups"])
        taps = None if data["taps"] is None else tuple(map(decoded, data["taps"]))
        fillers = tuple(map(tuple, data["fillers"]))
        return cls(data["arguments"], groups, fillers, data["n_below"], data["spread"], taps)


def _checked_hops(hops: Any, n_filters: int) -> int | str | list[int] | None:
    """The argument `hops` in JSON types, if it fits this many filters."""
    if hops is None or isinstance(hops, str):
        return None if hops is None else one_of("hops", hops, ("octave",))
    hops = hops.tolist() if hasattr(hops, "tolist") else hops
    if not isinstance(hops, Sequence):
        return argument("FIRBank", "hops", hops)
    way = f"pass one a filter ({n_filters}), such as bank.hops[bank.inner], or one number for all"
    sized("hops", hops, [n_filters], way)
    hops = [argument("FIRBank", "hops", hop, f"hops[{k}]") for k, hop in enumerate(hops)]
    for k, hop in enumerate(hops):
        if max(hops) % hop:
            raise ValueError(
                f"hops[{k}] = {hop} does not divide the largest hop, {max(hops)}; use "
                f"{largest_divisor(max(hops), hop)}, or powers of two"
            )
    return hops


def _octaves(filters: Sequence[np.ndarray]) -> list[int]:
    """Each filter's octave, counted from the lowest centre: the centroid of an upper 3 dB."""
    centers = []
    for taps in filters:
        power = energy(taps)
        weights = np.maximum(power - power.max() / 2, 0)
        centroid = np.abs(fft.fftfreq(len(power))) @ weights / weights.sum()
        centers.append(max(centroid, 0.25 / len(taps)))
    places = np.log2(centers) - np.log2(min(centers))
    # A measured centre that is meant to begin an octave may lie just under it.
    leeway = min(np.median(np.abs(np.diff(places))) / 2, 0.05) if len(places) > 1 else 0
    return np.floor(places + leeway).astype(int).tolist()


def make_design(
    taps: Sequence[np.ndarray],
    sample_rate: float,
    hops: Any,
    alias_db: float,
    accuracy_db: float | None,
    learning: bool = False,
    ranges: np.ndarray | None = None,
    counts: Sequence[int] | None = None,
) -> FIRDesign:
    """The design for checked filters.

    Args:
        taps: The filters; of a module, the initial ones.
        sample_rate: In Hz.
        hops: As for `FIRBank`.
        alias_db: As for `FIRBank`.
        accuracy_db: As for `FIRBank`.
        learning: Whether a module makes the filters. They then read every bin, unless bounded.
        ranges: `(bands, 2)`: the lowest and highest frequency that each can ever reach.
        counts: The bands in each group, in place of runs of equal hop. A group takes its least hop.
    """
    hops, filters = _checked_hops(hops, len(taps)), [analytic(row) for row in taps]
    halves = [len(row) // 2 for row in filters]
    if not learning:
        halves = [needed_half(f, len(row) // 2) for f, row in zip(filters, taps, strict=True)]
    if hops is None or isinstance(hops, str):
        each = [largest_hop(row, alias_db) for row in filters]
    else:
        each = [hops] * len(taps) if isinstance(hops, int) else hops
    labels = [] if counts else _octaves(filters) if hops == "octave" else each
    counts = counts or [len(list(run)) for _, run in itertools.groupby(labels)]
    kept_db = None if learning and ranges is None else accuracy_db
    spread = 0 if kept_db is None else max(64, max(halves) // 4)
    stops, own = list(itertools.accumulate(counts)), []
    for part in map(slice, [0, *stops], stops):
        hop = min(each[part])
        if kept_db is None or ranges is None:
            bins = folds_within(filters[part], hop, spread, kept_db)
        else:
            low, high = float(ranges[part].min()), float(ranges[part].max())
            width = high - low + 4 * _DEVIATIONS * _mask_deviation(spread)
            bins = _or_every_bin(math.ceil(width * hop), (low + high) / 2, hop)
        own.append(Group(hop, len(each[part]), max(halves[part]), *bins))
    fillers = _fillers(filters, _SLACK if learning else 1.0)
    max_hop, added = max(g.hop for g in own), []
    for filler in fillers:
        row = filler_taps(*filler)
        hop = largest_divisor(max_hop, largest_hop(row, max(alias_db, 40)))
        added.append(Group(hop, 1, len(row) // 2, *folds_within([row], hop, spread, kept_db)))
    n_below = int(bool(fillers) and fillers[0][0] == 0)
    arguments = {
        "sample_rate": sample_rate,
        "lengths": [len(row) for row in taps],
        "real": [not np.iscomplexobj(row) for row in taps],
        "hops": hops,
        "alias_db": alias_db,
        "accuracy_db": accuracy_db,
    }
    groups = (*added[:n_below], *own, *added[n_below:])
    held = None if learning else tuple(taps)
    return FIRDesign(arguments, groups, tuple(fillers), n_below, spread, held)


def band_limits(groups: Sequence[Group], spread: int) -> dict[str, np.ndarray]:
    """The `"bins"` that group after group keeps, and the `"mask"` on them."""
    kept, masks = [np.zeros(0, int)], [np.zeros(0)]
    for group in [group for group in groups if group.short_size(spread)]:
        size, width = group.short_size(spread) * group.hop, group.short_size(spread) * group.folds
        first = round(group.center * size - width / 2)
        kept.append((first + (np.arange(width) - first) % width) % size)
        masks.append(group.gains(size, spread)[kept[-1]])
    return {"bins": np.concatenate(kept), "mask": np.concatenate(masks)}


def centers_of(groups: Sequence[Group]) -> np.ndarray:
    """The middle of the bins that each band reads."""
    return np.repeat([g.center for g in groups], [g.bands for g in groups])
