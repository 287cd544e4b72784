"""Frames of power, and masks, that depend on no later step.

Frame `t` lies `t * hop_length` after the bands begin. With a tape the bands are one chunk of a
stream, and the same formulas run on the chunk and what came before it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..dsp.frames import Clock
from ..runtime.cache import TableCache
from ..runtime.carry import Tape
from .pooling import pooled
from .windows import Framing, first_windows

_WINDOWS = TableCache(8 << 20)
_MOST_WEIGHTS = 1 << 24


def causal_power(
    groups: Sequence[Tensor],
    clocks: Sequence[Clock],
    framing: Framing,
    n_frames: int,
    tape: Tape | None,
) -> Tensor:
    """`pooled`, with windows that end on their frames. The clocks count from frame 0."""
    moved = []
    for clock in clocks:
        first = clock.first + framing.span(clock.hop) / 2
        if clock.first == 0 and clock.steps == 1:
            # The window's last zero may lie on the soonest step that can follow a frame.
            first -= math.gcd(clock.samples, framing.hop_length)
        moved.append(Clock(first, clock.samples, clock.steps))
    if tape is None:
        return pooled(groups, moved, framing, n_frames)
    pairs = zip(groups, moved, strict=True)
    return torch.cat([_chunk_power(y, clock, framing, n_frames, tape) for y, clock in pairs], -2)


def _chunk_power(y: Tensor, clock: Clock, framing: Framing, n_frames: int, tape: Tape) -> Tensor:
    """In the fewest operators, which is all that counts for so few numbers."""
    count = math.ceil(framing.span(clock.hop) / clock.hop)
    if n_frames * count > _MOST_WEIGHTS:
        raise ValueError(
            f"win_length = {framing.win_length} needs {n_frames * count:,} weights for a chunk's "
            f"frames, above the limit of {_MOST_WEIGHTS:,}; use a shorter window or chunk"
        )
    squares = (_parts(y) * _parts(y)).sum(-1) if y.is_complex() else y * y
    squares = tape.extended("power", squares, count)

    def windows() -> tuple[Tensor, Tensor]:
        index, weight = first_windows(squares, clock, framing, n_frames)
        return (index.clamp(max=y.shape[-1] - 1) + count).flatten(), weight

    index, weight = _WINDOWS.get((clock, framing, n_frames), squares, windows)
    return (squares.index_select(-1, index).unflatten(-1, weight.shape) * weight).sum(-1)


def after_previous(mask: Tensor, tape: Tape | None) -> Tensor:
    """`(..., 1 + frames)`: the mask after the frame before it, which at the start is its first."""
    if mask.is_complex():
        parts = [after_previous(part, tape) for part in _parts(mask).unbind(-1)]
        return torch.view_as_complex(torch.stack(parts, -1))
    previous = mask.narrow(-1, 0, 1)
    if tape is not None:
        previous = tape.previous("apply_mask", previous)
        tape.remember(mask[..., -1:])
    return torch.cat([previous, mask], -1)


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())
