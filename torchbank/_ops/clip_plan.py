"""All that one clip's power needs and that depends on sizes alone.

The plan saves calls: the groups that read one spectrum share one gather and one product before
their FFTs, and all groups share one gather after them.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .fft import fast_size, round_up
from .frames import Clock, Framing, Tiles, tiles_for
from .multirate import ClipSplit, plan_split
from .plan import Filters, FilterSpec, Table

_MOST_SHARES = 1 << 19
_MOST_FINE_SIZE = 1 << 16
_fast_size = functools.lru_cache(maxsize=4096)(fast_size)


class Group(NamedTuple):
    """`(bands, size)` of the gathered slots, and how their power is averaged."""

    slots: slice
    shape: tuple[int, int]
    numbers: slice
    """The real numbers of each band that lie under a window: a whole number of tiles."""
    matrix: Tensor
    """Turns a column of one tile's squares into shares of frames."""


class Gather(NamedTuple):
    """The groups that read one spectrum."""

    index: Tensor  # type: ignore[assignment]
    weight: Tensor
    groups: list[Group]


class LowRateGather(NamedTuple):
    """The groups whose signal is the band in the last `steps` slots of the first gather."""

    gather: Gather
    steps: int
    ends: tuple[int, int]
    """The zeros before and after that band in its FFT."""


class ClipPlan(NamedTuple):
    """How to make the frames of clips up to some length."""

    upper: Gather
    lower: LowRateGather | None
    shares: Tensor
    """`(shifts, bands, frames)`: where each frame's shares are.

    They are counted from one zero on, through the upper groups and then the lower ones.
    """


class Room(NamedTuple):
    """What some bands need of an FFT: `silence` in all, of which `lead` comes before the clip."""

    bands: FilterSpec
    max_hop: int
    lead: int
    silence: int
    fine: int = 0
    """The FFT size up to which plans are small enough to have one for every quick size."""

    def n_fft(self, length: int) -> int:
        count, max_hop = length + self.silence, max(self.max_hop, 2)
        return _fast_size(round_up(count, max_hop), max_hop, coarse=count > self.fine)


def _room(bands: FilterSpec, max_hop: int, margin: int, framing: Framing, spread: int = 0) -> Room:
    """The FFT holds all that lies under a window, and `spread` samples past each end of a clip."""
    half = framing.half(max(bands.hops))
    kept = max(half, spread)
    lead = round_up(kept, max_hop)
    return Room(bands, max_hop, lead, max(margin + half, lead + kept) + 1)


def upper_room(filters: Filters, framing: Framing, like: Tensor) -> tuple[Room, ClipSplit | None]:
    """The room in the clip's own FFT, and which bands have another at a lower rate."""
    split = plan_split(filters, like)
    if split is None:
        return _room(filters.spec, filters.geometry.max_hop, filters.geometry.margin, framing), None
    room = _room(split.high, split.max_hop, split.margin, framing, split.spread)
    return room._replace(fine=_MOST_FINE_SIZE), split


class _Pooling(NamedTuple):
    """A group with the first `count` tiles of each band."""

    table: Table
    tiles: Tiles
    count: int  # type: ignore[assignment]

    @property
    def n_frames(self) -> int:
        return (self.count - self.tiles.shifts + 1) * self.tiles.frames


def _poolings(
    tables: Sequence[Table], n_fft: int, centre: int, framing: Framing, n_frames: int
) -> list[_Pooling] | None:
    """For up to so many frames from `centre` on, or `None` if they come in no small tiles."""
    found = []
    for table in tables:
        like, size = torch.view_as_complex(table.weight), table.weight.shape[1]
        tiles = tiles_for(like, Clock(-centre, n_fft // size), framing)
        if tiles is None or tiles.first < 0:
            return None
        needed = -(-n_frames // tiles.frames) + tiles.shifts - 1
        found.append(_Pooling(table, tiles, min(needed, (2 * size - tiles.first) // tiles.size)))
    return found


def _gather(groups: Sequence[_Pooling], *further: Table) -> Gather:
    """The gather for these groups, with the slots of `further` bands after theirs."""
    planned, start = [], 0
    for table, tiles, count in groups:
        bands, size, _ = table.weight.shape
        numbers = slice(tiles.first, tiles.first + count * tiles.size)
        slots = slice(start, start := start + bands * size)
        planned.append(Group(slots, (bands, size), numbers, tiles.matrix))
    tables = [*[group.table for group in groups], *further]
    index, weight = (torch.cat([t.flatten() for t in part]) for part in zip(*tables, strict=True))
    return Gather(index, weight, planned)


def _shares(upper: Sequence[_Pooling], lower: Sequence[_Pooling], n_frames: int) -> Tensor | None:
    """`ClipPlan.shares` for as many of the frames as all tiles hold, unless it is too large."""
    groups = [*upper, *lower]
    n_frames = min(n_frames, *[group.n_frames for group in groups])
    shifts = max(group.tiles.shifts for group in groups)
    n_bands = sum(len(group.table.weight) for group in groups)
    if not 0 < math.prod((shifts, n_bands, n_frames)) <= _MOST_SHARES:
        return None

    def places(count: int) -> Tensor:
        return torch.arange(count, dtype=torch.int32, device=upper[0].table.index.device)

    frame, shift = places(n_frames), places(shifts)[:, None, None]
    found, held = [], 1
    for table, tiles, count in groups:
        bands = len(table.weight)
        row = frame % tiles.frames * tiles.shifts + shift
        column = places(bands)[:, None] * count + frame // tiles.frames + shift
        found.append((held + row * (bands * count) + column) * (shift < tiles.shifts))
        held += len(tiles.matrix) * bands * count
    return torch.cat([*found[len(upper) :], *found[: len(upper)]], 1)


def plan_clip(like: Tensor, filters: Filters, n_fft: int, framing: Framing) -> ClipPlan | None:
    """The plan for the clips whose own FFT has this size, or `None` if it would be large."""
    room, split = upper_room(filters, framing, like)
    longest = n_fft - room.silence
    n_frames = 1 + longest // framing.hop_length
    made = filters.of(room.bands).new_tables(n_fft, like)
    if split is None:
        groups = _poolings(made, n_fft, room.lead, framing, n_frames)
        if not groups or (shares := _shares(groups, [], n_frames)) is None:
            return None
        return ClipPlan(_gather(groups), None, shares)

    below = _room(split.low, filters.geometry.max_hop, filters.geometry.margin, framing, room.lead)
    before = below.lead - room.lead
    size = below.n_fft(max(longest, before + n_fft - below.silence))
    high = _poolings(made, n_fft, room.lead, framing, n_frames)
    low = _poolings(
        filters.of(split.low).new_tables(size, like), size, below.lead, framing, n_frames
    )
    if not high or not low or (shares := _shares(high, low, n_frames)) is None:
        return None
    ends = before // split.hop, (size - before - n_fft) // split.hop
    lower = LowRateGather(_gather(low), n_fft // split.hop, ends)
    return ClipPlan(_gather(high, split.lowpass(n_fft, like)), lower, shares)
