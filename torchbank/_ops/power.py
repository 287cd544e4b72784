"""From a signal to its bands' power at a frame rate, without keeping the bands.

It is analysis and then pooling, for a long signal block by block.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .analysis import analyse, analyse_frame, packed, unpacked, with_weights
from .fft import fast_size, round_up
from .frames import Clock, Framing
from .modes import compiling, operator, recorded, tracing
from .plan import (
    Filters,
    FilterSpec,
    Frame,
    block_batch,
    block_size,
    count_blocks,
    in_blocks,
    least_block,
)
from .pooling import pooled
from .segments import Job, Stride, blockwise
from .signals import count_rows


def _blockwise_power(x: Tensor, filters: Filters, overlap: int, framing: Framing) -> Tensor:
    max_hop, hop_length, hops = filters.geometry.max_hop, framing.hop_length, filters.spec.hops
    rows = count_rows(x.shape[:-1])
    size = fast_size(max(block_size(overlap + hop_length), least_block(rows, x)), max_hop)
    # The frames and every group's steps fall in the same way again after this many samples.
    period = math.lcm(hop_length, max_hop)
    regular = 4 * period <= size
    # If no block holds a few periods, each one lies on the steps' grid in its own way.
    step = size - 2 * overlap - (0 if regular else max_hop)
    step -= step % (period if regular else hop_length)
    tables, n_frames = filters.tables(size, x), 1 + x.shape[-1] // hop_length
    each, steps = step // hop_length, [size // hop for hop in hops]

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], block: int) -> list[Tensor]:
        shift = block * step % max_hop
        frame = Frame(size, shift, blocks[0].shape[-1], filters.geometry.real)
        groups = analyse_frame(blocks[0], with_weights(tables, weights), frame, steps)
        clocks = [Clock(-overlap - shift, hop) for hop in hops]
        return [pooled(groups, clocks, framing, each).transpose(-2, -3)]

    stride = Stride(-overlap, step, size if regular else size - max_hop)
    batch = block_batch(size, rows, x) if regular else 1
    job = Job(run, [stride], [n_frames], count_blocks(n_frames, each), batch)
    return blockwise(job, [x], [table.weight for table in tables])[0]


@operator("power", capturable=True)
def _opaque_power(
    x: Tensor, framing: list[int], taps: Tensor, centers: Tensor, text: str, sizes: list[int]
) -> Tensor:
    filters = unpacked(taps, centers, text, sizes)
    return band_power(x, filters, Framing.of(framing)).contiguous()


@_opaque_power.register_fake
def _(x: Tensor, framing: list[int], taps: Tensor, centers: Tensor, text: str, *_: Any) -> Tensor:
    shape = (*x.shape[:-1], FilterSpec.parsed(text).n_bands, 1 + x.shape[-1] // framing[0])
    return x.new_empty(shape, dtype=x.dtype.to_real())


def band_power(x: Tensor, filters: Filters, framing: Framing) -> Tensor:
    """`(..., bands, 1 + time // hop_length)`: what `Subbands.power` gives for zeros outside `x`."""
    geometry, hops, length = filters.geometry, filters.spec.hops, x.shape[-1]
    if compiling() and not recorded(x, filters.taps):
        return _opaque_power(x, framing.as_ints(), *packed(filters))
    half = framing.half(max(hops))
    overlap = round_up(geometry.margin + half, geometry.max_hop)
    rows = count_rows(x.shape[:-1])
    if not tracing() and in_blocks(length, overlap + framing.hop_length, x, rows):
        return _blockwise_power(x, filters, overlap, framing)
    # Only what lies under a window is kept, so the rest of the margins may overlap in the FFT.
    kept = min(round_up(half, geometry.max_hop), geometry.margin)
    groups = analyse(x, filters.on(geometry.with_margin(kept)))
    clocks = [Clock(-kept, hop) for hop in hops]
    return pooled(groups, clocks, framing, 1 + length // framing.hop_length)
