"""Everything that is settled when an FIRBank is built: hops, groups, bins and filler bands."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments import argument, one_of
from . import fir_spectra as spectra
from .fir_spectra import analytic, decoded, encoded, needed_half

Hops = int | str | list[int] | None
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

    def n_slots(self, spread: int) -> int:
        """The size in hops of the FFT that leaves bins out, or 0 if all are kept."""
        size = 1 << (2 * self.reach(spread) // self.hop + 3).bit_length()
        return 0 if self.folds == self.hop else size

    def gains(self, size: int, spread: int) -> np.ndarray:
        """The mask with which it leaves bins out, at every bin of an FFT."""
        offsets = (np.arange(size) / size - self.center + 0.5) % 1 - 0.5
        limited = self.folds < self.hop
        return spectra.mask(offsets, self.folds / self.hop, spread) if limited else np.ones(size)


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
    fillers: tuple[spectra.Filler, ...]
    n_below: int
    spread: int
    taps: tuple[np.ndarray, ...] | None

    @property
    def inner_groups(self) -> range:
        return range(self.n_below, len(self.groups) - len(self.fillers) + self.n_below)

    def fixed(self) -> tuple[list[np.ndarray], list[Group], int]:
        """The complex filters that do not learn, their groups, and the spread."""
        rows = [spectra.filler_taps(*filler) for filler in self.fillers]
        rows[self.n_below : self.n_below] = map(analytic, self.taps or ())
        groups = [x for g, x in enumerate(self.groups) if self.taps or g not in self.inner_groups]
        return rows, groups, self.spread

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "groups": [list(group) for group in self.groups],
            "fillers": [list(filler) for filler in self.fillers],
            "taps": None if self.taps is None else [encoded(taps) for taps in self.taps],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "FIRDesign":
        groups = tuple(Group(*group) for group in data["groups"])
        taps = None if data["taps"] is None else tuple(map(decoded, data["taps"]))
        fillers = tuple(map(tuple, data["fillers"]))
        return cls(data["arguments"], groups, fillers, data["n_below"], data["spread"], taps)


def _checked_hops(hops: Any, n_filters: int) -> Hops:
    """The argument `hops` in JSON types, if it fits this many filters."""
    if hops is None or isinstance(hops, str):
        return None if hops is None else one_of("hops", hops, ("octave",))
    hops = hops.tolist() if hasattr(hops, "tolist") else hops
    if not isinstance(hops, Sequence):
        return argument("FIRBank", "hops", hops)
    if len(hops) != n_filters:
        raise ValueError(
            f"hops has {len(hops)} entries for {n_filters} filters; pass one a filter, such as "
            "bank.hops[bank.inner], or one number for all"
        )
    hops = [argument("FIRBank", "hops", hop, f"hops[{k}]") for k, hop in enumerate(hops)]
    for k, hop in enumerate(hops):
        if max(hops) % hop:
            raise ValueError(
                f"hops[{k}] = {hop} does not divide the largest hop, {max(hops)}; use "
                f"{spectra.largest_divisor(max(hops), hop)}, or powers of two"
            )
    return hops


def _octaves(filters: Sequence[np.ndarray]) -> list[int]:
    """Each filter's octave, counted from the lowest centre."""
    centers = [max(spectra.peak_frequency(taps), 0.25 / len(taps)) for taps in filters]
    places = np.log2(centers) - np.log2(min(centers))
    # A measured centre that is meant to begin an octave may lie just under it.
    leeway = min(np.median(np.abs(np.diff(places))) / 2, 0.05) if len(places) > 1 else 0
    return np.floor(places + leeway).astype(int).tolist()


def _runs(labels: Sequence[Any]) -> list[int]:
    return [len(list(run)) for _, run in itertools.groupby(labels)]


def make_design(
    taps: Sequence[np.ndarray],
    sample_rate: float,
    hops: Any,
    alias_db: float,
    accuracy_db: float | None,
    *,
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
        ranges: `(bands, 2)`: the lowest and highest frequency in Hz that each can ever reach.
        counts: The bands in each group, in place of runs of equal hop. A group takes its least hop.
    """
    hops, filters = _checked_hops(hops, len(taps)), [analytic(row) for row in taps]
    halves = [len(row) // 2 for row in filters]
    if not learning:
        halves = [needed_half(f, len(row) // 2) for f, row in zip(filters, taps, strict=True)]
    if hops is None or isinstance(hops, str):
        each = [spectra.largest_hop(row, alias_db) for row in filters]
    else:
        each = [hops] * len(taps) if isinstance(hops, int) else hops
    counts = counts or _runs(_octaves(filters) if hops == "octave" else each)
    every_bin = accuracy_db is None or (learning and ranges is None)
    spread = 0 if every_bin else max(64, max(halves) // 4)

    def group(rows: list[np.ndarray], hop: int, half: int, bounds: np.ndarray | None) -> Group:
        if every_bin or bounds is None:
            bins = spectra.folds_within(rows, hop, spread, None if every_bin else accuracy_db)
        else:
            low, high = float(bounds.min()) / sample_rate, float(bounds.max()) / sample_rate
            bins = spectra.folds_over(low, high, hop, spread)
        return Group(hop, len(rows), half, *bins)

    stops = list(itertools.accumulate(counts))
    own = [
        group(filters[p], min(each[p]), max(halves[p]), None if ranges is None else ranges[p])
        for p in map(slice, [0, *stops], stops)
    ]
    fillers = spectra.fillers(filters, _SLACK if learning else 1.0)
    max_hop, added = max(g.hop for g in own), []
    for filler in fillers:
        row = spectra.filler_taps(*filler)
        hop = spectra.largest_divisor(max_hop, spectra.largest_hop(row, max(alias_db, 40)))
        added.append(group([row], hop, len(row) // 2, None))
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
    """The `"bins"` that group after group keeps, the `"mask"` on them, and each band's centre."""
    kept, masks = [], []
    for group in groups:
        size, width = group.n_slots(spread) * group.hop, group.n_slots(spread) * group.folds
        if size:
            first = round(group.center * size - width / 2)
            bins = first + (np.arange(width) - first) % width
            kept.append(bins % size)
            masks.append(spectra.mask(bins / size - group.center, group.folds / group.hop, spread))
    return {
        "bins": np.concatenate([np.zeros(0, int), *kept]),
        "mask": np.concatenate([np.zeros(0), *masks]),
        "center_freqs": np.repeat([g.center for g in groups], [g.bands for g in groups]),
    }
