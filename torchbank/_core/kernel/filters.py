"""A bank's filters, in the one form that the kernel and the layers take from any bank."""

import dataclasses
import functools
import json
from collections.abc import Sequence

import torch
from torch import Tensor

from ..runtime.cache import TableCache
from ..runtime.devices import launching
from . import flat
from .bands import Table
from .geometry import Geometry
from .tables import (
    Slots,
    dual_gains,
    fir_responses,
    folding_table,
    joined_table,
    slots_around,
    table,
    zero_phase_responses,
)


@dataclasses.dataclass(frozen=True)
class FilterSpec:
    """Static metadata for a range of bands.

    Attributes:
        key: Names the bank's initial taps.
        groups: For each group: its hop, its number of bands, and the taps of each.
        folds: For each group, how many bins fold onto one; its taps lie `hop / folds` samples
            apart. Empty for zero-phase filters, which fit their rate and have one tap a hop.
        first_band: Where these bands begin among the bank's.
        first_tap: Where their taps do.
        stopband_db: How far down a band is where its bins end.
        learning: What changes between calls: `"response"`, `"edges"`, both or neither. Only
            `"edges"` moves the bins that a band reads.
        joined: Whether groups that fold, all of one hop, run as one. Each is filled up to the
            size of the first with bands of zeros.
        text: The fields above as one string, which an operator can take and `parsed` reads.
    """

    key: str
    groups: tuple[tuple[int, int, int], ...]
    folds: tuple[int, ...] = ()
    first_band: int = 0
    first_tap: int = 0
    stopband_db: float = 0.0
    learning: tuple[str, ...] = ()
    joined: bool = False
    text: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", json.dumps(list(vars(self).values())))

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def parsed(text: str) -> "FilterSpec":
        key, groups, folds, band, tap, stopband_db, learning, joined = json.loads(text)
        groups, folds, learning = tuple(map(tuple, groups)), tuple(folds), tuple(learning)
        return FilterSpec(key, groups, folds, band, tap, stopband_db, learning, joined)

    @property
    def n_bands(self) -> int:
        return sum([bands for _, bands, _ in self.groups])

    @property
    def hops(self) -> list[int]:
        """Each group's hop."""
        return [hop for hop, _, _ in self.groups]

    @property
    def outputs(self) -> list[tuple[int, int]]:
        """The hop and the number of bands of each tensor that analysis gives."""
        pairs = [(hop, bands) for hop, bands, _ in self.groups]
        return [(pairs[0][0], len(pairs) * pairs[0][1])] if self.joined else pairs

    @property
    def zero_phase(self) -> bool:
        return not self.folds

    def part(self, first: int, stop: int) -> "FilterSpec":
        """The bands of just these groups."""
        before = self.groups[:first]
        return dataclasses.replace(
            self,
            groups=self.groups[first:stop],
            folds=self.folds[first:stop],
            first_band=self.first_band + sum(bands for _, bands, _ in before),
            first_tap=self.first_tap + sum(bands * taps for _, bands, taps in before),
        )

    def divided(self, group: int, count: int) -> "FilterSpec":
        """The same zero-phase bands, with the first `count` of this group as a group apart."""
        (hop, bands, taps), groups = self.groups[group], list(self.groups)
        groups[group : group + 1] = (hop, count, taps), (hop, bands - count, taps)
        return dataclasses.replace(self, groups=tuple(groups))


@dataclasses.dataclass(frozen=True)
class Filters:
    """FIR filters as decimated taps, from which the tables for any FFT size follow.

    Attributes:
        taps: `(taps, 2)`, the complex taps of band after band. Zero-phase filters have only those
            from time zero on, the later ones doubled; other filters have time zero in the middle.
        center_freqs: The middle of the bins that each band reads, in cycles per sample. Bands
            that fold share their group's.
        cache: Where tables are kept. It is emptied when a fixed bank gets other filters.
        dual: Whether the tables are those of the canonical dual of zero-phase filters.
    """

    taps: Tensor
    center_freqs: Tensor
    spec: FilterSpec
    geometry: Geometry
    cache: TableCache
    dual: bool = False

    def of(self, spec: FilterSpec) -> "Filters":
        """The filters of other bands of the same bank."""
        return Filters(self.taps, self.center_freqs, spec, self.geometry, self.cache, self.dual)

    def on(self, geometry: Geometry, *, dual: bool = False) -> "Filters":
        """The same filters, or their dual, in a transform of other sizes."""
        return Filters(self.taps, self.center_freqs, self.spec, geometry, self.cache, dual)

    def with_taps(self, taps: Tensor) -> "Filters":
        """Filters of the same shapes with other values, whose tables are never kept."""
        spec = self.spec
        if not spec.learning:
            spec = dataclasses.replace(spec, learning=("response",))
        return Filters(taps, self.center_freqs, spec, self.geometry, self.cache, self.dual)

    def taps_by_group(self) -> list[Tensor]:
        """Each group's `(bands, taps, 2)`."""
        groups = self.spec.groups
        counts = [bands * taps for _, bands, taps in groups]
        parts = self.taps.narrow(0, self.spec.first_tap, sum(counts)).split(counts)
        return [part.unflatten(0, group[1:]) for part, group in zip(parts, groups, strict=True)]

    def center_freqs_by_group(self) -> Sequence[Tensor]:
        counts = [bands for _, bands, _ in self.spec.groups]
        return self.center_freqs.narrow(0, self.spec.first_band, sum(counts)).split(counts)

    def slots(self, n_fft: int) -> list[Slots]:
        """The bins that each group reads."""
        centers = self.center_freqs_by_group()
        if not self.spec.zero_phase:
            centers = [part[:1] for part in centers]
        pairs = zip(centers, self._widths(n_fft), strict=True)
        return [slots_around(part, width, n_fft, real=self.geometry.real) for part, width in pairs]

    def responses(self, n_fft: int, like: Tensor) -> tuple[list[Slots], list[Tensor]]:
        """Each group's bins, and its responses there in `like`'s precision.

        They are `(bands, width)` for zero-phase filters, and otherwise `(bands, width, 2)`.
        """
        spec = self.spec
        # Bins are worth keeping when they stay put and the tables around them do not.
        if spec.learning == ("response",):
            slots = self.cache.get(("slots", spec.text, n_fft), like, lambda: self.slots(n_fft))
        else:
            slots = self.slots(n_fft)
        dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
        transform = zero_phase_responses if spec.zero_phase else fir_responses
        pairs = zip(self.taps_by_group(), self._widths(n_fft), strict=True)
        return slots, [transform(taps.to(dtype), width) for taps, width in pairs]

    def tables(self, n_fft: int, like: Tensor) -> Sequence[Table]:
        """The kernel's tables for a signal or band like `like`; kept, unless the filters learn."""
        if self.spec.learning:
            return self.new_tables(n_fft, like)
        key = self.spec.text, n_fft, self.dual
        return self.cache.get(key, like, lambda: self.new_tables(n_fft, like))

    def new_tables(self, n_fft: int, like: Tensor) -> Sequence[Table]:
        """The same tables, made anew."""
        if launching(like, self.taps):
            if self.spec.zero_phase:
                return self._zero_phase_at_once(n_fft, like)
            if self.spec.learning == ("response",):
                return self._folding_at_once(n_fft, like)
        slots, gains = self.responses(n_fft, like)
        if self.dual:
            gains = dual_gains(slots, gains, n_fft, real=self.geometry.real)
        else:
            gains = [gain / n_fft for gain in gains]
        groups = zip(slots, gains, self.spec.hops, strict=True)
        if self.spec.zero_phase:
            return [table(bins, gain) for bins, gain, _ in groups]
        tables = [folding_table(bins, gain, n_fft // hop) for bins, gain, hop in groups]
        return [joined_table(tables)] if self.spec.joined else tables

    def _zero_phase_at_once(self, n_fft: int, like: Tensor) -> list[Table]:
        spec, cache, dual, dtype = self.spec, self.cache, self.dual, like.dtype.to_real()
        groups, real = spec.groups, self.geometry.real

        def row() -> flat.Row:
            numbers = cache.get(
                ("numbers", groups), like, lambda: flat.numbering(groups, like.device)
            )
            return flat.row_of(groups, numbers, n_fft)

        def located(row: flat.Row) -> tuple[Tensor, flat.Reads]:
            centers = self.center_freqs.narrow(0, spec.first_band, spec.n_bands)
            return row.places, flat.reads_around(centers, row, n_fft, dtype, real=real, dual=dual)

        if "edges" in spec.learning:
            places, reads = located(cache.get(("row", groups, n_fft), like, row))
        elif spec.learning:
            key = "reads", spec.text, n_fft, dual
            places, reads = cache.get(key, like, lambda: located(row()))
        else:
            places, reads = located(row())
        return flat.zero_phase_tables(
            self._own_taps(dtype), groups, places, reads, n_fft, dual=dual
        )

    def _folding_at_once(self, n_fft: int, like: Tensor) -> list[Table]:
        spec, dtype = self.spec, like.dtype.to_real()

        def build() -> tuple[Tensor, list[Table]]:
            pairs = zip(self.slots(n_fft), spec.hops, strict=True)
            frames = [flat.folding_frame(bins, n_fft // hop, n_fft, dtype) for bins, hop in pairs]
            return flat.centred_places(spec.groups, self._widths(n_fft), like.device), frames

        places, frames = self.cache.get(("frames", spec.text, n_fft), like, build)
        tables = flat.folding_tables(self._own_taps(dtype), spec.groups, places, frames)
        return [joined_table(tables)] if spec.joined else tables

    def _own_taps(self, dtype: torch.dtype) -> Tensor:
        count = sum(bands * taps for _, bands, taps in self.spec.groups)
        whole = count == len(self.taps)  # A slice would cost a launch in the backward pass.
        return (self.taps if whole else self.taps.narrow(0, self.spec.first_tap, count)).to(dtype)

    def _widths(self, n_fft: int) -> list[int]:
        hops = self.spec.hops
        folds = self.spec.folds or [1] * len(hops)
        return [count * (n_fft // hop) for count, hop in zip(folds, hops, strict=True)]
