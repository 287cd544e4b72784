"""From a signal to its bands' power at a frame rate, without keeping the bands."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .bands import Frame, Table, in_pieces
from .fft import fast_size, is_smooth, round_up
from .frames import Clock, frame_power, window_span
from .modes import eager, exporting, recorded, symbolic
from .opaque import analyse
from .segments import Job, Stride, blockwise
from .transform import (
    Geometry,
    Tables,
    analyse_signal,
    block_batch,
    block_size,
    count_blocks,
    count_rows,
    fft_size,
    in_blocks,
    with_weights,
)


def band_power(
    x: Tensor,
    geometry: Geometry,
    groups: Sequence[int],
    tables: Tables,
    hop_length: int,
    win_length: int,
) -> Tensor:
    """`(..., bands, 1 + time // hop_length)`: what `Subbands.power` gives for zeros outside `x`.

    `tables` cover just the `groups` that are wanted.
    """
    geometry = geometry.of_groups(groups)
    length, rows, unit = x.shape[-1], count_rows(x.shape[:-1]), geometry.unit
    n_frames = 1 + length // hop_length
    half = math.ceil(window_span(max(geometry.hops), win_length) / 2)

    def pooled(x: Tensor, made: Sequence[Table], frame: Frame, centre: int, count: int) -> Tensor:
        """The power in `count` frames, of which the first is centred at `centre` in the FFT."""
        steps = [frame.n_fft // hop for hop in geometry.hops]
        weights = [table.weight for table in made]
        scratch = eager(x, *weights) and not recorded(x, *weights)
        bands = in_pieces(x, made, frame) if scratch else analyse(x, made, frame, steps)
        parts = []
        for y in bands:
            hop = frame.n_fft // y.shape[-1] if scratch else geometry.hops[len(parts)]
            clock = Clock(-centre, hop)
            parts.append(frame_power(y, clock, hop_length, win_length, count, scratch=scratch))
            del y
        return torch.cat(parts, -2)

    if exporting():
        pairs = zip(analyse_signal(x, geometry, tables), geometry.hops, strict=True)
        parts = [
            frame_power(group, Clock(-geometry.lead, hop), hop_length, win_length, n_frames)
            for group, hop in pairs
        ]
        return torch.cat(parts, -2)

    # The frames and every group's steps fall in the same way again after this many samples.
    period = math.lcm(hop_length, unit)
    context = round_up(geometry.margin + half, unit)
    if not in_blocks(length, context):
        # The margins are not kept, so the two may overlap as the FFT wraps around.
        lead = max(round_up(half, unit), geometry.margin)
        needed = lead + length + half + 1
        # Whole periods let the averaging run in place.
        whole = not symbolic(needed) and 16 * period <= needed and is_smooth(period)
        n_fft = fft_size(needed, geometry, rows, unit=period if whole else None)
        return pooled(x, tables(n_fft), Frame(n_fft, lead, length, geometry.real), lead, n_frames)

    size = fast_size(block_size(context + hop_length), unit)
    regular = 4 * period <= size
    # If no block holds a few periods, each one lies on the steps' grid in its own way.
    step = size - 2 * context - (0 if regular else unit)
    step -= step % (period if regular else hop_length)
    made = tables(size)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], block: int) -> list[Tensor]:
        shift = block * step % unit
        frame = Frame(size, shift, blocks[0].shape[-1], geometry.real)
        count = step // hop_length
        power = pooled(blocks[0], with_weights(made, weights), frame, context + shift, count)
        return [power.transpose(-2, -3)]

    stride = Stride(-context, step, size if regular else size - unit)
    blocks = count_blocks(n_frames, step // hop_length)
    job = Job(run, [stride], [n_frames], blocks, block_batch(size, rows) if regular else 1)
    return blockwise(job, [x], [table.weight for table in made])[0]
