"""Between a band's own rate and a common frame rate: averaging power, spreading masks."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .cache import TableCache
from .magnitude import squared
from .modes import eager, full_precision, recorded, tracing

_MATRICES = TableCache(8 << 20)
_MOST_TILE_FRAMES = 32
_MOST_TILE_STEPS = 8192


@dataclasses.dataclass(frozen=True)
class Clock:
    """When a group's steps fall: step `m` is at sample `first + m * samples / steps`."""

    first: float
    samples: int
    steps: int = 1

    @property
    def hop(self) -> float:
        return self.samples / self.steps


def window_span(hop: float, win_length: int) -> float:
    """The span in samples of the Hann window that averages a band.

    Over fewer than six steps the mean depends on where the steps fall: with three, a delay of one
    frame changes the log features of speech nearly twice as much.
    """
    return max(win_length, 6 * hop)


def _window(clock: Clock, hop_length: int, span: float, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The steps under each frame's window and their weights, both `(frames, taps)`."""
    centre = frames.double()[:, None] * hop_length - clock.first
    taps = torch.arange(math.ceil(span / clock.hop), device=frames.device)
    steps = torch.floor((centre - span / 2) / clock.hop) + 1 + taps
    position = ((steps * clock.hop - centre) / span).clamp(-0.5, 0.5).float()
    weight = torch.cos(math.pi * position).double() ** 2 * (position.abs() < 0.5)
    return steps.long(), weight / weight.sum(-1, keepdim=True)


def tile_shape(clock: Clock, hop_length: int) -> tuple[int, int]:
    """The steps and frames after which the windows fall on the steps in the same way again."""
    common = math.gcd(clock.samples, hop_length * clock.steps)
    return hop_length * clock.steps // common, clock.samples // common


def frame_power(
    y: Tensor,
    clock: Clock,
    hop_length: int,
    win_length: int,
    n_frames: int,
    *,
    scratch: bool = False,
) -> Tensor:
    """The mean of `|y|^2` under a Hann window of unit sum, centred on each `t * hop_length`.

    `y` is `(..., steps)`, zero outside, and the result is `(..., n_frames)`. With `scratch`, `y`
    may be overwritten.
    """
    span = window_span(clock.hop, win_length)
    steps, frames = tile_shape(clock, hop_length)
    if frames <= _MOST_TILE_FRAMES and steps <= _MOST_TILE_STEPS:
        return _tiled_power(y, clock, hop_length, span, n_frames, scratch)
    index, weight = _window(clock, hop_length, span, torch.arange(n_frames, device=y.device))
    last = y.shape[-1] - 1
    power = squared(y)
    weight = (weight * ((index >= 0) & (index <= last))).to(power.dtype)
    index = index.clamp(min=0).clamp(max=last).flatten()
    return (_take(power, index).unflatten(-1, weight.shape) * weight).sum(-1)


def _tiled_power(
    y: Tensor, clock: Clock, hop_length: int, span: float, n_frames: int, scratch: bool
) -> Tensor:
    """One matrix takes each tile of steps to the frames it touches; then those overlap and add."""
    steps, frames = tile_shape(clock, hop_length)
    lowest = math.floor((clock.first - span / 2) / hop_length) + 1
    highest = math.ceil((clock.first + (steps - 1) * clock.hop + span / 2) / hop_length) - 1
    shifts = max(1, (highest - lowest) // frames + 1)
    width = 2 if y.is_complex() else 1
    values = torch.view_as_real(y.resolve_conj()).flatten(-2) if y.is_complex() else y

    def build() -> Tensor:
        touched = torch.arange(lowest, lowest + shifts * frames, device=y.device)
        index, weight = _window(clock, hop_length, span, touched)
        weight = (weight * ((index >= 0) & (index < steps))).to(values.dtype)
        matrix = weight.new_zeros(shifts * frames, steps)
        matrix = matrix.scatter_add(1, index.clamp(0, steps - 1), weight)
        matrix = matrix.unflatten(0, (shifts, frames)).transpose(0, 1)
        return matrix[..., None].expand(-1, -1, -1, width).reshape(frames * shifts, -1)

    matrix = _MATRICES.get((clock, hop_length, span, width), values, build)
    # Under tracing a spare tile keeps the count away from 1, on which graphs specialise.
    tiles = (y.shape[-1] + steps - 1) // steps + int(tracing())
    missing = tiles * steps - y.shape[-1]
    if tracing() or missing:
        values, scratch = pad(values, (0, missing * width)), True
    in_place = scratch and eager(values) and not recorded(values)
    values = values.mul_(values) if in_place else values * values
    # With the tiles along the columns, MKL is four times as fast as with them along the rows.
    with full_precision(values):
        shares = matrix @ values.unflatten(-1, (tiles, steps * width)).transpose(-1, -2)
    inside = -lowest - (shifts - 1) * frames
    if in_place and inside >= 0 and n_frames - lowest <= tiles * frames:
        # Every frame has all its shares, so a strided view can line them up without padding.
        shape = (*shares.shape[:-2], frames, shifts, tiles - shifts + 1)
        strides = (*shares.stride()[:-2], shifts * tiles, tiles - 1, 1)
        total = shares.as_strided(shape, strides, shifts - 1).sum(-2)
        return total.transpose(-1, -2).flatten(-2).narrow(-1, inside, n_frames)
    # Read with rows one entry shorter, row s of the padded shares is s tiles later.
    late = tiles + shifts - 1
    shares = pad(shares, (0, shifts)).unflatten(-2, (frames, shifts)).flatten(-2)
    total = shares.narrow(-1, 0, shifts * late).unflatten(-1, (shifts, late)).sum(-2)
    # Entry 0 of the total is frame `lowest`.
    total = total.transpose(-1, -2).flatten(-2)
    if tracing() or lowest > 0 or total.shape[-1] + lowest < n_frames:
        total = pad(total, (max(lowest, 0), n_frames))
    return total.narrow(-1, max(-lowest, 0), n_frames)


def _take(values: Tensor, index: Tensor) -> Tensor:
    if not eager(values):
        return values.index_select(-1, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def spread_mask(mask: Tensor, clock: Clock, hop_length: int, n_steps: int) -> Tensor:
    """Interpolate `(..., frames)` linearly to `(..., n_steps)`, holding the end frames."""
    if mask.is_complex():
        parts = torch.view_as_real(mask.resolve_conj()).unbind(-1)
        spread = [spread_mask(part, clock, hop_length, n_steps) for part in parts]
        return torch.view_as_complex(torch.stack(spread, -1))
    last = mask.shape[-1] - 1
    steps = torch.arange(n_steps, device=mask.device).double()
    position = ((steps * clock.hop + clock.first) / hop_length).clamp(min=0)
    below = position.floor()
    index = below.long().clamp(max=last)
    before, after = _take(mask, index), _take(mask, (index + 1).clamp(max=last))
    return torch.addcmul(before, after - before, (position - below).to(mask.dtype))
