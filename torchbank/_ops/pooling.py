"""The mean power of bands at a frame rate.

A Hann window is a constant plus a cosine, so three running sums give every frame. They start afresh
in blocks as long as the window, which then covers the end of one block and the start of the next
(van Herk, 1992). Nothing outside a window is ever added, so nothing has to be subtracted.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .frames import Clock, Framing, Tiles, first_windows, real_numbers, take_steps, tiles_for
from .magnitude import squared
from .modes import (
    compiling,
    differentiable,
    eager,
    matmul,
    operator,
    recorded,
    symbolic,
)
from .segments import read_segment


def long_window_power(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
    """`(..., n_frames)` from `(..., steps)`, which is zero outside."""
    power, n_steps = squared(y), y.shape[-1]
    dtype = power.dtype
    # Near a window's ends its two terms cancel, so take more digits where they are cheap.
    power = power.double() if y.is_cpu else power
    # Times are whole numbers in this unit, even for steps that lie between samples.
    per_sample = 2 * clock.steps
    step, half = 2 * clock.samples, framing.win_length * clock.steps
    centres = torch.arange(n_frames, device=y.device) * (framing.hop_length * per_sample)
    centres = centres - round(clock.first * per_sample)
    low = ((centres - half) // step + 1).clamp(min=0).clamp(max=n_steps)
    stop = ((centres + half - 1) // step + 1).clamp(min=0).clamp(max=n_steps)

    size = -(-2 * half // step)
    size = size if symbolic(n_steps) else max(min(size, n_steps), 1)
    count = n_steps // size + 2
    blocks = pad(power, (0, count * size - n_steps)).unflatten(-1, (count, size))
    block = (low + size - 1) // size
    border = block * size

    def terms(first: int) -> Tensor:
        places = torch.arange(first, first + size, device=y.device).to(power.dtype)
        angle = places * (math.pi * step / half)
        return torch.stack([torch.ones_like(angle), angle.cos(), angle.sin()])[:, None]

    def sums(parts: Tensor, block: Tensor, steps: Tensor) -> Tensor:
        """Of the first `steps` in each `block`."""
        running = pad(parts.cumsum(-1), (1, 0)).flatten(-2)
        return take_steps(running, block * (size + 1) + steps)

    blocks = blocks.unsqueeze(-3)
    after = sums(blocks * terms(0), block, (stop - border).clamp(min=0))
    before = sums((blocks * terms(-size)).flip(-1), (block - 1).clamp(min=0), border - low)
    plain, cosine, sine = (before + after).unbind(-2)
    angle = (border * step - centres).to(power.dtype) * (math.pi / half)
    total = plain + cosine * angle.cos() - sine * angle.sin()
    return (total * (step / (2 * half))).clamp(min=0).to(dtype)


def _windows(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> tuple[Tensor, Tensor]:
    """Without tiles: the steps of `y` under all windows in a row, and `(frames, taps)` weights."""
    last = y.shape[-1] - 1
    index, weight = first_windows(y, clock, framing, n_frames)
    weight = weight * ((index >= 0) & (index <= last))
    return index.clamp(min=0).clamp(max=last).flatten(), weight


def _tiled_power(numbers: Tensor, tiles: Tiles, n_frames: int) -> Tensor:
    matrix, first, size, frames, shifts = tiles
    # A spare run keeps the count away from 1, on which graphs specialise.
    runs = (n_frames + frames - 1) // frames + 1
    count = runs + shifts - 1
    numbers = read_segment(numbers, first, count * size)
    shares = matmul(matrix, (numbers * numbers).unflatten(-1, (count, size)).transpose(-1, -2))
    # Read with rows one entry longer, row s of the shares is s tiles earlier.
    shares = pad(shares.unflatten(-2, (frames, shifts)).flatten(-2), (0, shifts))
    power = shares.unflatten(-1, (shifts, count + 1)).narrow(-1, 0, runs).sum(-2)
    return power.transpose(-1, -2).flatten(-2).narrow(-1, 0, n_frames)


def _power(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
    if framing.is_long(clock.hop, y.shape[-1]):
        return long_window_power(y, clock, framing, n_frames)
    tiles = tiles_for(y, clock, framing)
    if tiles is None:
        index, weight = _windows(y, clock, framing, n_frames)
        return (take_steps(squared(y), index).unflatten(-1, weight.shape) * weight).sum(-1)
    return _tiled_power(real_numbers(y), tiles, n_frames)


def _gradient(grad: Tensor, y: Tensor, clock: Clock, framing: Framing) -> Tensor:
    """The gradient for `y` from that of its power."""
    n_frames = grad.shape[-1]
    if framing.is_long(clock.hop, y.shape[-1]):  # Only the compiled operator comes here.
        with differentiable():
            y = y.detach().requires_grad_()
            return torch.autograd.grad(long_window_power(y, clock, framing, n_frames), y, grad)[0]
    tiles = tiles_for(y, clock, framing)
    if tiles is None:
        index, weight = _windows(y, clock, framing, n_frames)
        shares = (2 * grad[..., None] * weight).flatten(-2)
        return y * grad.new_zeros(y.shape).scatter_add(-1, index.expand_as(shares), shares)
    matrix, first, size, frames, shifts = tiles
    numbers = real_numbers(y)
    # Every tile that meets the band, with the runs of frames that took a share from it.
    low = -first // size
    count = (numbers.shape[-1] - first + size - 1) // size - low
    grad = read_segment(2 * grad, (low - shifts + 1) * frames, (count + shifts - 1) * frames)
    matrix = matrix.view(frames, shifts, size).flip(1).transpose(0, 1).flatten(0, 1)
    spread = matmul(grad.unfold(-1, shifts * frames, frames).contiguous(), matrix)
    spread = spread.flatten(-2).narrow(-1, -first - low * size, numbers.shape[-1])
    product = spread * numbers if recorded(spread, numbers) else spread.mul_(numbers)
    return torch.view_as_complex(product.unflatten(-1, (-1, 2))) if y.is_complex() else product


class _Power(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
        ctx.save_for_backward(y)
        ctx.rest = clock, framing
        return _power(y, clock, framing, n_frames).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _gradient(grad, *ctx.saved_tensors, *ctx.rest), None, None, None


def frame_power(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
    """The mean of `|y|^2` under a Hann window of unit sum, centred on each `t * hop_length`.

    `y` is `(..., steps)`, zero outside, and the result is `(..., n_frames)`.
    """
    if eager(y) and recorded(y) and not framing.is_long(clock.hop, y.shape[-1]):
        return _Power.apply(y, clock, framing, n_frames)
    return _power(y, clock, framing, n_frames)


@operator("pool", capturable=True)
def _pool(
    groups: list[Tensor], firsts: list[float], rates: list[int], framing: list[int], n_frames: int
) -> Tensor:
    clocks = list(map(Clock, firsts, rates[::2], rates[1::2]))
    return pooled(groups, clocks, Framing.of(framing), n_frames).contiguous()


@operator("unpool")
def _unpool(
    grad: Tensor, groups: list[Tensor], firsts: list[float], rates: list[int], framing: list[int]
) -> list[Tensor]:
    parts = grad.split([y.shape[-2] for y in groups], -2)
    each = zip(parts, groups, map(Clock, firsts, rates[::2], rates[1::2]), strict=True)
    return [_gradient(*group, Framing.of(framing)).contiguous() for group in each]


@_pool.register_fake
def _(
    groups: list[Tensor], firsts: list[float], rates: list[int], framing: list[int], n_frames: int
) -> Tensor:
    return torch.cat([real_numbers(y).new_empty(*y.shape[:-1], n_frames) for y in groups], -2)


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    groups, *ctx.rest, _ = inputs
    ctx.save_for_backward(*groups)


def _backward(ctx: Any, grad: Tensor) -> Any:
    return _unpool(grad, list(ctx.saved_tensors), *ctx.rest), None, None, None, None


_unpool.register_fake(lambda grad, groups, *rest: [y.new_empty(y.shape) for y in groups])
_pool.register_autograd(_backward, setup_context=_save)


def pooled(
    groups: Sequence[Tensor], clocks: Sequence[Clock], framing: Framing, n_frames: int
) -> Tensor:
    """`(..., bands, n_frames)`: every group's `frame_power`; one operator under torch.compile."""
    if compiling():
        rates = [size for clock in clocks for size in (clock.samples, clock.steps)]
        firsts = [float(clock.first) for clock in clocks]
        return _pool(list(groups), firsts, rates, framing.as_ints(), n_frames)
    pairs = zip(groups, clocks, strict=True)
    return torch.cat([frame_power(y, clock, framing, n_frames) for y, clock in pairs], -2)
