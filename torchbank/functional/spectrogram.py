"""From a signal to its bands' power at a frame rate, without keeping the bands."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .bands import Frame, Table, in_pieces, paired
from .fft import fast_size, is_smooth, round_up
from .frames import Clock, frame_power, window_span
from .modes import compiling, eager, exporting, recorded, symbolic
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


def _power_in_pieces(
    x: Tensor,
    indices: list[Tensor],
    weights: list[Tensor],
    n_fft: int,
    lead: int,
    centre: int,
    hop_length: int,
    win_length: int,
    count: int,
) -> Tensor:
    """One FFT's frames of power without gradients, so that no band need outlive its average."""
    frame, parts = Frame(n_fft, lead, x.shape[-1], not x.is_complex()), []
    with torch.no_grad():
        for y in in_pieces(x, paired(indices, weights), frame):
            clock = Clock(-centre, n_fft // y.shape[-1])
            parts.append(frame_power(y, clock, hop_length, win_length, count, scratch=True))
            del y
    return torch.cat(parts, -2).contiguous()


_opaque_power = torch.library.custom_op("torchbank::power", _power_in_pieces, mutates_args=())


@_opaque_power.register_fake
def _(x: Tensor, indices: list[Tensor], weights: list[Tensor], *sizes: int) -> Tensor:
    bands = sum(weight.shape[0] for weight in weights)
    return weights[0].new_empty(*x.shape[:-1], bands, sizes[-1])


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
        indices, weights = [table.index for table in made], [table.weight for table in made]
        framing = centre, hop_length, win_length, count
        if not recorded(x, *weights) and (compiling() or eager(x, *weights)):
            power = _opaque_power if compiling() else _power_in_pieces
            return power(x, indices, weights, frame.n_fft, frame.lead, *framing)
        bands = analyse(x, made, frame, [frame.n_fft // hop for hop in geometry.hops])
        parts = [
            frame_power(y, Clock(-centre, hop), hop_length, win_length, count)
            for y, hop in zip(bands, geometry.hops, strict=True)
        ]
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
