"""A bank's filters as the few numbers from which its tables for any FFT size follow."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ..runtime.cache import TableCache
from ..runtime.modes import eager
from .bands import Table
from .learning import Plan, in_a_row, learned_tables, waves_for
from .tables import Slots, analysis_tables, dual_tables, responses, slots_around

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Outline:
    """Which of a bank's bands are meant, and what about them never changes.

    Attributes:
        key: Names the bank's initial taps.
        groups: For each group: its hop, its bands, and the taps of each from time zero on.
        first_band: Where these bands begin among the bank's.
        first_tap: Where their taps do.
        real: Whether signals are real.
        stopband_db: How far down a band is where its slots end.
        learning: What changes between calls: `"response"`, `"edges"`, both or neither.
        text: The fields above as one string, which an operator can take and `parsed` reads.
    """

    key: str
    groups: tuple[tuple[int, int, int], ...]
    first_band: int
    first_tap: int
    real: bool
    stopband_db: float
    learning: tuple[str, ...]
    text: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", json.dumps(list(vars(self).values())))

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def parsed(text: str) -> "Outline":
        key, groups, band, tap, real, stopband_db, learning = json.loads(text)
        groups = tuple(map(tuple, groups))
        return Outline(key, groups, band, tap, real, stopband_db, tuple(learning))

    @property
    def n_bands(self) -> int:
        return sum([bands for _, bands, _ in self.groups])

    def part(self, first: int, stop: int) -> "Outline":
        """The bands of just these groups."""
        before = self.groups[:first]
        first_band = self.first_band + sum(bands for _, bands, _ in before)
        first_tap = self.first_tap + sum(bands * taps for _, bands, taps in before)
        groups = self.groups[first:stop]
        return dataclasses.replace(self, groups=groups, first_band=first_band, first_tap=first_tap)

    def divided(self, group: int, count: int) -> "Outline":
        """The same bands, with the first `count` of this group as a group of their own."""
        (hop, bands, taps), groups = self.groups[group], list(self.groups)
        groups[group : group + 1] = (hop, count, taps), (hop, bands - count, taps)
        return dataclasses.replace(self, groups=tuple(groups))


@dataclasses.dataclass(frozen=True)
class Taps:
    """Zero-phase filters at their bands' rates, and a store for what is made of them.

    Attributes:
        values: `(taps, 2)`, band after band, as `tables.responses` takes them.
        middles: The middle of each band's support, in cycles per sample.
    """

    values: Tensor
    middles: Tensor
    outline: Outline
    cache: TableCache

    def of(self, outline: Outline) -> "Taps":
        """The filters of other bands of the same bank."""
        return Taps(self.values, self.middles, outline, self.cache)

    def middles_by_group(self) -> Sequence[Tensor]:
        counts = [bands for _, bands, _ in self.outline.groups]
        return self.middles.narrow(0, self.outline.first_band, sum(counts)).split(counts)

    def halves(self) -> list[int]:
        """For each band, the samples from time zero within which its taps end. Reads the values."""
        return [
            hop * (int(band.nonzero()[:, 0].max()) + 1) if band.any() else hop
            for hop, part in self._by_group(self._own())
            for band in part
        ]

    def slots(self, n_fft: int) -> list[Slots]:
        """Where each group's bands lie in the spectrum."""
        outline, parts = self.outline, self.middles_by_group()
        return [
            slots_around(part, n_fft // group[0], n_fft, real=outline.real)
            for part, group in zip(parts, outline.groups, strict=True)
        ]

    def responses(self, n_fft: int, like: Tensor) -> list[Tensor]:
        """Each group's responses at its slots, `(bands, size)`, in `like`'s precision."""
        return self._responses(self._own(), n_fft, like)

    def tables(self, n_fft: int, like: Tensor, dual: bool = False) -> Sequence[Table]:
        """The kernel's tables for a signal or band like `like`; kept, unless the filters learn."""
        if self.outline.learning:
            return self.made(n_fft, like, dual)
        key = self.outline.text, n_fft, dual
        return self.cache.get(key, like, lambda: self.made(n_fft, like, dual))

    def made(self, n_fft: int, like: Tensor, dual: bool = False) -> Sequence[Table]:
        """The same tables, made anew."""
        outline = self.outline

        def plain(values: Tensor) -> list[Table]:
            slots = self._kept("slots", n_fft, like, lambda: self.slots(n_fft))
            gains = self._responses(values, n_fft, like)
            if dual:
                return dual_tables(slots, gains, n_fft, real=outline.real)
            return analysis_tables(slots, gains, n_fft)

        if outline.learning and like.is_cpu and eager(like, self.values):
            shapes = [(bands, taps, n_fft // hop) for hop, bands, taps in outline.groups]
            if waves := self.cache.get((outline.text, n_fft), like, lambda: waves_for(shapes)):
                slots = self._kept("row", n_fft, like, lambda: in_a_row(self.slots(n_fft)))
                dtype = like.dtype.to_real()
                plan = Plan(shapes, slots, waves, n_fft, outline.real, dual, dtype, plain)
                return learned_tables(self._own(), plan)
        return plain(self._own())

    def _own(self) -> Tensor:
        count = sum([bands * taps for _, bands, taps in self.outline.groups])
        return self.values.narrow(0, self.outline.first_tap, count)

    def _by_group(self, values: Tensor) -> list[tuple[int, Tensor]]:
        """Each group's hop, and its `(bands, taps, 2)` of these bands' values."""
        groups = self.outline.groups
        parts = values.split([bands * taps for _, bands, taps in groups])
        return [
            (hop, part.unflatten(0, (bands, taps)))
            for part, (hop, bands, taps) in zip(parts, groups, strict=True)
        ]

    def _responses(self, values: Tensor, n_fft: int, like: Tensor) -> list[Tensor]:
        dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
        return [responses(part, n_fft // hop) for hop, part in self._by_group(values.to(dtype))]

    def _kept(self, name: str, n_fft: int, like: Tensor, build: Callable[[], T]) -> T:
        """Slots are worth keeping when they stay put and the tables around them do not."""
        if self.outline.learning != ("response",):
            return build()
        return self.cache.get((name, self.outline.text, n_fft), like, build)
