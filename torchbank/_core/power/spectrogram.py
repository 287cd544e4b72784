"""From a signal to its bands' power at a frame rate, without keeping the bands."""

import math
from collections.abc import Sequence

from torch import Tensor

from ..dsp.fft import fast_size, round_up
from ..dsp.frames import Clock
from ..dsp.segments import Job, Stride, blockwise
from ..kernel import opaque
from ..kernel.bands import Frame, Table, analyse
from ..kernel.taps import Outline, Taps
from ..kernel.transform import (
    Geometry,
    block_batch,
    block_size,
    count_blocks,
    count_rows,
    fft_size,
    in_blocks,
    with_weights,
)
from ..runtime.modes import compiling, eager, exporting, faking, operator, recorded
from .features import signal_power
from .one_clip import clip_power
from .pooling import pooled
from .windows import Framing


def _in_one_frame(
    x: Tensor, tables: Sequence[Table], frame: Frame, centre: int, framing: Framing, n_frames: int
) -> Tensor:
    """The frames of power that one FFT holds, of which the first is centred at `centre` in it."""
    steps = [table.weight.shape[1] for table in tables]
    clocks = [Clock(-centre, frame.n_fft // count) for count in steps]
    return pooled(analyse(x, tables, frame, steps), clocks, framing, n_frames)


def _blockwise_power(
    x: Tensor, taps: Taps, geometry: Geometry, context: int, framing: Framing
) -> Tensor:
    unit, hop_length = geometry.unit, framing.hop_length
    size = fast_size(block_size(context + hop_length), unit)
    # The frames and every group's steps fall in the same way again after this many samples.
    period = math.lcm(hop_length, unit)
    regular = 4 * period <= size
    # If no block holds a few periods, each one lies on the steps' grid in its own way.
    step = size - 2 * context - (0 if regular else unit)
    step -= step % (period if regular else hop_length)
    made, each, n_frames = taps.tables(size, x), step // hop_length, 1 + x.shape[-1] // hop_length

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], block: int) -> list[Tensor]:
        shift = block * step % unit
        frame = Frame(size, shift, blocks[0].shape[-1], geometry.real)
        power = _in_one_frame(
            blocks[0], with_weights(made, weights), frame, context + shift, framing, each
        )
        return [power.transpose(-2, -3)]

    stride = Stride(-context, step, size if regular else size - unit)
    batch = block_batch(size, count_rows(x.shape[:-1])) if regular else 1
    job = Job(run, [stride], [n_frames], count_blocks(n_frames, each), batch)
    return blockwise(job, [x], [table.weight for table in made])[0]


@operator("power")
def _opaque_power(
    x: Tensor, values: Tensor, middles: Tensor, text: str, sizes: list[int], framing: list[int]
) -> Tensor:
    bank = opaque.unpacked(values, middles, text, sizes)
    return band_power(x, *bank, Framing.of(framing)).contiguous()


@_opaque_power.register_fake
def _(
    x: Tensor, values: Tensor, middles: Tensor, text: str, sizes: list[int], framing: list[int]
) -> Tensor:
    shape = (*x.shape[:-1], Outline.parsed(text).n_bands, 1 + x.shape[-1] // framing[0])
    return x.new_empty(shape, dtype=x.dtype.to_real())


def band_power(x: Tensor, taps: Taps, geometry: Geometry, framing: Framing) -> Tensor:
    """`(..., bands, 1 + time // hop_length)`: what `Subbands.power` gives for zeros outside `x`.

    `taps` may be those of just some of the bands that `geometry` is for.
    """
    if eager(x, taps.values) and not recorded(x, taps.values) and x.numel() and not faking():
        power = clip_power(x, taps, geometry, framing)
        return signal_power(x, taps, geometry, framing) if power is None else power
    if compiling() and not recorded(x, taps.values):
        return _opaque_power(x, *opaque.packed(taps, geometry), framing.as_ints())
    hops = tuple([group[0] for group in taps.outline.groups])
    _, unit, margin, _, context, guard, reach, _, real = geometry
    length = x.shape[-1]
    n_frames = 1 + length // framing.hop_length
    half = framing.half(max(hops))
    # Only what lies under a window is kept, so the rest of the margins may overlap in the FFT.
    kept = round_up(half, unit)
    if compiling() or exporting():
        cut = Geometry(hops, unit, kept, max(margin - kept, 0), context, guard, reach, False, real)
        clocks = [Clock(-kept, hop) for hop in hops]
        return pooled(opaque.analyse(x, taps, cut), clocks, framing, n_frames)
    context = round_up(margin + half, unit)
    if in_blocks(length, context):
        return _blockwise_power(x, taps, geometry, context, framing)
    n_fft = fft_size(length + max(margin, kept) + half + 1, geometry, count_rows(x.shape[:-1]))
    frame = Frame(n_fft, kept, length, real)
    return _in_one_frame(x, taps.tables(n_fft, x), frame, kept, framing, n_frames)
