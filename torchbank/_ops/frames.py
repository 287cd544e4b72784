"""Bands at a frame rate: the masks that span frames, and the mean power under each window.

That power is one sum, taken in one of three orders. The window and a band's rate alone decide
which, and never the signal's length, the batch, the device or the recording of gradients.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from .._arguments import argument, flag
from .analysis import analyse, analyse_frame
from .fft import fast_size, round_up, sparse_size
from .modes import SHARED, designing, matmul, placed, precise, symbolic, tracing
from .plan import Filters, Frame, block_batch, block_size, count_blocks, in_blocks, least_block
from .segments import Job, Stride, blockwise, read_segment
from .signals import as_parts, real_numbers, squared


@dataclasses.dataclass(frozen=True)
class Clock:
    """Sample `m` of a group lies at sample `first + m * samples / steps` of the signal."""

    first: float
    samples: int
    steps: int = 1

    @property
    def hop(self) -> float:
        return self.samples / self.steps


def take_samples(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`. On a CPU this is about four times as fast as `index_select`."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def spread_mask(mask: Tensor, clock: Clock, hop_length: int, length: int) -> Tensor:
    """Interpolate `(..., frames)` linearly to `(..., length)`, holding the end frames."""
    if mask.is_complex():
        parts = spread_mask(as_parts(mask).movedim(-1, 0), clock, hop_length, length)
        return torch.view_as_complex(torch.stack(parts.unbind(), -1))
    last = mask.shape[-1] - 1
    places = torch.arange(length, device=designing(mask.device)).double()
    position = ((places * clock.hop + clock.first) / hop_length).clamp(min=0)
    below = position.floor()
    index = placed(below.long().clamp(max=last), mask.device)
    before, after = take_samples(mask, index), take_samples(mask, (index + 1).clamp(max=last))
    fraction = placed(position - below, mask.device).to(mask.dtype)
    return torch.addcmul(before, after - before, fraction)


_ENOUGH_SAMPLES = 12
"""Over so many samples a Hann window has too little aliasing to matter."""
_SHORTENING = 2.75
"""In a band's samples, squared. 2.27 would keep a window's second moment; with this, the log
features of speech come closest to those of a mean at the full rate."""
_MOST_KEPT_WEIGHTS = 1 << 22
_MOST_PERIODS = 64
"""Over more periods than this, a Hann window gives a periodic band's mean to 110 dB."""


class Framing(NamedTuple):
    """How far apart frames are, and the window that is asked for, in samples."""

    hop_length: int
    win_length: int
    antialias: bool = False

    @staticmethod
    def checked(hop_length: int, win_length: int | None, antialias: bool) -> "Framing":
        """From a user's arguments. The window is three hops by default."""
        hop_length = argument("BandSpectrogram", "hop_length", hop_length)
        win_length = 3 * hop_length if win_length is None else win_length
        win_length = argument("BandSpectrogram", "win_length", win_length)
        return Framing(hop_length, win_length, flag("antialias", antialias))

    def window(self, hop: float) -> tuple[float, float]:
        """For a band with this hop: a Hann window's span, and how far apart it is read.

        Over fewer than six samples the mean depends on where they fall: with three, a delay of
        one frame changes the log features of speech nearly twice as much.

        Most of what remains is the window's own spectrum near the band's rate and twice that, which
        decimation folds onto 0 Hz. The mean of three readings a third of a hop apart has none.
        It blurs the window, which is shortened to make up for that.
        """
        span = max(self.win_length, 6 * hop)
        if not self.antialias or self.hop_length % hop == 0 or span >= _ENOUGH_SAMPLES * hop:
            return span, 0
        return math.sqrt(span**2 - _SHORTENING * hop**2), hop / 3

    def span(self, hop: float) -> float:
        """The signal's samples within which those of such a band have weight."""
        span, apart = self.window(hop)
        return span + 2 * apart

    def half(self, hop: float) -> int:
        """Half of that span, rounded up."""
        return math.ceil(self.span(hop) / 2)

    def for_period(self, period: int) -> "Framing":
        """The same frames of bands that repeat every `period` samples, from a bounded window."""
        if symbolic(period) or self.win_length <= _MOST_PERIODS * period:
            return self
        # Whole periods give just the mean, and six of them hold at least six samples of any band.
        return Framing(self.hop_length, 6 * period)


def _hann(offset: Tensor, span: float) -> Tensor:
    position = (offset / span).clamp(-0.5, 0.5).float()
    return torch.cos(math.pi * position).double() ** 2 * (position.abs() < 0.5)


def first_windows(
    y: Tensor, clock: Clock, framing: Framing, n_frames: int
) -> tuple[Tensor, Tensor]:
    """For a band like `y`: the samples under each frame and their weights, `(n_frames, taps)`."""
    span, (hann_span, apart) = framing.span(clock.hop), framing.window(clock.hop)
    taps, where = math.ceil(span / clock.hop), designing(y.device)

    def build(count: int) -> tuple[Tensor, Tensor]:
        centre = torch.arange(count, device=where).double()[:, None] * framing.hop_length
        centre = centre - clock.first
        index = torch.floor((centre - span / 2) / clock.hop) + 1 + torch.arange(taps, device=where)
        offset = index * clock.hop - centre
        weight = _hann(offset, hann_span)
        if apart:
            weight = weight + _hann(offset - apart, hann_span) + _hann(offset + apart, hann_span)
        weight = placed(weight / weight.sum(-1, keepdim=True), y.device)
        return placed(index.long(), y.device), weight.to(real_numbers(y).dtype)

    if tracing() or n_frames * taps > _MOST_KEPT_WEIGHTS:
        return build(n_frames)
    count = sparse_size(n_frames)
    index, weight = SHARED.get((clock, framing, count), y, lambda: build(count))
    return index[:n_frames], weight[:n_frames]


def pooled(
    groups: Sequence[Tensor], clocks: Sequence[Clock], framing: Framing, n_frames: int
) -> Tensor:
    """The mean of `|y|^2` under a Hann window of unit sum, centred on each `t * hop_length`.

    Each group is `(..., bands, samples)` and zero outside. The result is `(..., bands, n_frames)`.
    """
    pairs = zip(groups, clocks, strict=True)
    return torch.cat([_group_power(y, clock, framing, n_frames) for y, clock in pairs], -2)


def _group_power(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
    hop_length, win_length, _ = framing
    # Weighing each sample for each frame would cost far more than reading the band.
    if win_length > min(max(256 * clock.hop, 16 * hop_length), 16_384 * clock.hop):
        return _by_running_sums(y, clock, framing, n_frames)
    # After so many samples and frames, the windows fall on the samples in the same way again.
    common = math.gcd(clock.samples, hop_length * clock.steps)
    stride, frames = hop_length * clock.steps // common, clock.samples // common
    # A run of frames is long enough to lie within two strides.
    run = math.ceil((framing.span(clock.hop) / clock.hop + 1) / stride - 1 / frames) or 1
    if frames <= 32 and run * frames * run * stride <= 1 << 17:
        return _by_product(y, clock, framing, n_frames, run * stride, run * frames)
    index, weight = first_windows(y, clock, framing, n_frames)
    # Whatever lies outside the band reads a zero at either end.
    index = (index + 1).clamp(min=0).clamp(max=y.shape[-1] + 1).flatten()
    power = take_samples(pad(squared(y), (1, 1)), index)
    return (power.unflatten(-1, weight.shape) * weight).sum(-1)


def _by_product(
    y: Tensor, clock: Clock, framing: Framing, n_frames: int, stride: int, frames: int
) -> Tensor:
    """For windows that repeat: each run of `frames` takes a share from two tiles of `stride`."""
    first = math.floor((-clock.first - framing.span(clock.hop) / 2) / clock.hop) + 1
    moved = Clock(clock.first + first * clock.hop, clock.samples, clock.steps)
    parts = 2 if y.is_complex() else 1

    def build() -> tuple[Tensor, Tensor]:
        index, weight = first_windows(y, moved, framing, frames)
        windows = weight.new_zeros(frames, 2 * stride)
        windows = windows.scatter_add(1, index.clamp(0, 2 * stride - 1), weight)
        matrix = torch.cat([windows[:, stride:], windows[:, :stride]]).T
        return torch.stack([matrix] * parts, 1).flatten(0, 1), weight.new_zeros(())

    matrix, zero = SHARED.get(("tiles", moved, framing, parts), y, build)
    # A spare run keeps the count away from 1, on which graphs specialise.
    runs = (n_frames + frames - 1) // frames + 1
    numbers = read_segment(real_numbers(y), first * parts, (runs + 1) * stride * parts)
    # This is the square whose backward pass is one operator, and not three.
    squares = mse_loss(numbers, zero.expand_as(numbers), reduction="none")
    shares = matmul(squares.unflatten(-1, (runs + 1, stride * parts)), matrix).flatten(-2)
    # A tile's share of the run before it comes first, so a run's two shares lie side by side.
    pairs = shares.narrow(-1, frames, 2 * runs * frames).unflatten(-1, (runs, 2, frames))
    return pairs.sum(-2).flatten(-2).narrow(-1, 0, n_frames)


def _by_running_sums(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
    """For long windows, at a cost that does not grow with them.

    A Hann window is a constant plus a cosine, so three running sums give every frame. They start
    afresh in blocks as long as the window, which then covers the end of one block and the start of
    the next (van Herk, 1992). Nothing outside a window is added, so nothing has to be subtracted.
    """
    # Near a window's ends its two terms cancel, so the sums need more digits.
    power, length = precise(squared(y)), y.shape[-1]
    # Times are whole numbers in this unit, even where a band's samples lie between the signal's.
    per_sample = 2 * clock.steps
    step, half = 2 * clock.samples, framing.win_length * clock.steps
    centres = torch.arange(n_frames, device=y.device) * (framing.hop_length * per_sample)
    centres = centres - round(clock.first * per_sample)
    low = ((centres - half) // step + 1).clamp(min=0).clamp(max=length)
    stop = ((centres + half - 1) // step + 1).clamp(min=0).clamp(max=length)

    size = -(-2 * half // step)
    size = size if symbolic(length) else max(min(size, length), 1)
    count = length // size + 2
    blocks = pad(power, (0, count * size - length)).unflatten(-1, (count, size))
    block = (low + size - 1) // size
    border = block * size

    def terms(first: int) -> Tensor:
        places = torch.arange(first, first + size, device=y.device).to(power.dtype)
        angle = places * (math.pi * step / half)
        return torch.stack([torch.ones_like(angle), angle.cos(), angle.sin()])[:, None]

    def sums(parts: Tensor, block: Tensor, held: Tensor) -> Tensor:
        """Of the first `held` samples in each `block`."""
        running = pad(parts.cumsum(-1), (1, 0)).flatten(-2)
        return take_samples(running, block * (size + 1) + held)

    blocks = blocks.unsqueeze(-3)
    after = sums(blocks * terms(0), block, (stop - border).clamp(min=0))
    before = sums((blocks * terms(-size)).flip(-1), (block - 1).clamp(min=0), border - low)
    plain, cosine, sine = (before + after).unbind(-2)
    angle = (border * step - centres).to(power.dtype) * (math.pi / half)
    total = plain + cosine * angle.cos() - sine * angle.sin()
    return (total * (step / (2 * half))).clamp(min=0).to(real_numbers(y).dtype)


def _blockwise_power(x: Tensor, filters: Filters, overlap: int, framing: Framing) -> Tensor:
    max_hop, hop_length, hops = filters.geometry.max_hop, framing.hop_length, filters.spec.hops
    rows = math.prod(x.shape[:-1])
    size = fast_size(max(block_size(overlap + hop_length), least_block(rows, x)), max_hop)
    # The frames and every group's samples fall in the same way again after this many samples.
    period = math.lcm(hop_length, max_hop)
    regular = 4 * period <= size
    # If no block holds a few periods, each one lies on the bands' grid in its own way.
    step = size - 2 * overlap - (0 if regular else max_hop)
    step -= step % (period if regular else hop_length)
    tables, n_frames = filters.tables(size, x), 1 + x.shape[-1] // hop_length
    each, steps = step // hop_length, [size // hop for hop in hops]

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], block: int) -> list[Tensor]:
        shift = block * step % max_hop
        frame = Frame(size, shift, blocks[0].shape[-1], filters.geometry.real)
        groups = analyse_frame(blocks[0], tables.with_weights(weights), frame, steps)
        clocks = [Clock(-overlap - shift, hop) for hop in hops]
        return [pooled(groups, clocks, framing, each).transpose(-2, -3)]

    stride = Stride(-overlap, step, size if regular else size - max_hop)
    batch = block_batch(size, rows, x) if regular else 1
    job = Job(run, [stride], [n_frames], count_blocks(n_frames, each), batch)
    return blockwise(job, [x], tables.weights)[0]


def band_power(x: Tensor, filters: Filters, framing: Framing) -> Tensor:
    """`(..., bands, 1 + time // hop_length)`: what `Subbands.power` gives for zeros outside `x`."""
    geometry, hops, length = filters.geometry, filters.spec.hops, x.shape[-1]
    half = framing.half(max(hops))
    overlap = round_up(geometry.margin + half, geometry.max_hop)
    rows = math.prod(x.shape[:-1])
    if not tracing() and in_blocks(length, overlap + framing.hop_length, x, rows):
        return _blockwise_power(x, filters, overlap, framing)
    # Only what lies under a window is kept, so the rest of the margins may overlap in the FFT.
    kept = min(round_up(half, geometry.max_hop), geometry.margin)
    groups = analyse(x, filters.on(geometry.with_margin(kept)))
    clocks = [Clock(-kept, hop) for hop in hops]
    return pooled(groups, clocks, framing, 1 + length // framing.hop_length)
