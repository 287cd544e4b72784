"""The power of one short clip, where each operator costs more to call than to run.

A data loader makes this call millions of times, so all that depends on sizes alone is worked out
once: every group shares one gather and one product before its FFT, and one gather after it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .bands import Frame
from .frames import Clock
from .modes import full_precision
from .pooling import tiles_for
from .stages import Staged, row_spectrum

# Past these sizes blocks are as quick, and the plans for all lengths would not fit in the cache.
MOST_SAMPLES = 3 << 17
MOST_SLOTS = 1 << 18
_MOST_SHARES = 1 << 19

View = tuple[tuple[int, int], tuple[int, int], int]
"""The shape, strides and offset of a view."""


class _Group(NamedTuple):
    slots: View
    """Its part of all groups' slots."""
    numbers: View
    """The real numbers of its bands that lie under a window."""
    columns: View
    """Their squares, with a tile in each column."""
    matrix: Tensor


class ClipPlan(NamedTuple):
    """How to make the frames of one FFT."""

    twiddles: Tensor | None
    index: Tensor  # type: ignore[assignment]
    weight: Tensor
    groups: list[_Group]
    shares: Tensor
    """Where each frame's shares are among all groups', which follow one `zero`; flat."""
    zero: Tensor
    shape: tuple[int, int, int]
    """That of `shares`: shifts, bands, and the most frames that the FFT holds."""


def plan_clip(
    staged: Staged, n_fft: int, centre: int, hop_length: int, win_length: int, n_frames: int
) -> ClipPlan | None:
    """The plan for up to `n_frames` from `centre` on, or `None` if they come in no small tiles."""
    tables, twiddles = staged
    like = torch.view_as_complex(tables[0].weight)
    shaped = []
    for table in tables:
        bands, size, _ = table.weight.shape
        tiles = tiles_for(like, Clock(-centre, n_fft // size), hop_length, win_length)
        if tiles is None or tiles.first < 0:
            return None
        needed = -(-n_frames // tiles.frames) + tiles.shifts - 1
        shaped.append((bands, size, tiles, min(needed, (2 * size - tiles.first) // tiles.size)))
    most = min(n_frames, *[(n - tiles.shifts + 1) * tiles.frames for _, _, tiles, n in shaped])
    shifts = max(tiles.shifts for _, _, tiles, _ in shaped)
    shape = shifts, sum(bands for bands, *_ in shaped), most
    if not 0 < math.prod(shape) <= _MOST_SHARES:
        return None

    def places(count: int) -> Tensor:
        return torch.arange(count, dtype=torch.int32, device=like.device)

    frame, shift = places(most), places(shifts)[:, None, None]
    groups, shares, slots, held = [], [], 0, 1
    for bands, size, tiles, count in shaped:
        groups.append(
            _Group(
                ((bands, size), (size, 1), slots),
                ((bands, count * tiles.size), (2 * size, 1), tiles.first),
                ((tiles.size, bands * count), (1, tiles.size), 0),
                tiles.matrix,
            )
        )
        row = frame % tiles.frames * tiles.shifts + shift
        column = places(bands)[:, None] * count + frame // tiles.frames + shift
        shares.append((held + row * (bands * count) + column) * (shift < tiles.shifts))
        slots, held = slots + bands * size, held + len(tiles.matrix) * bands * count
    index, weight = (torch.cat([t.flatten() for t in part]) for part in zip(*tables, strict=True))
    found = torch.cat(shares, 1).flatten()
    return ClipPlan(twiddles, index, weight, groups, found, weight.new_zeros(1), shape)


def clip_power(x: Tensor, plan: ClipPlan, frame: Frame, n_frames: int) -> Tensor:
    """`(..., bands, n_frames)` from an ordinary signal of one row, without gradients."""
    real = plan.weight.dtype
    slots = row_spectrum(x.reshape(-1), frame, plan.twiddles).gather(0, plan.index)
    slots.view(real).mul_(plan.weight)
    shares = [plan.zero]
    with full_precision(x):
        for part, numbers, columns, matrix in plan.groups:
            y = torch.fft.ifft(slots.as_strided(*part), norm="forward")
            y = y.view(real).as_strided(*numbers)
            shares.append(torch.mm(matrix, (y * y).as_strided(*columns)).view(-1))
    found = torch.cat(shares).index_select(0, plan.shares)
    shifts, bands, most = plan.shape
    ones = (1,) * (x.dim() - 1)
    shape, strides = (shifts, *ones, bands, n_frames), (bands * most, *ones, most, 1)
    return found.as_strided(shape, strides).sum(0)
