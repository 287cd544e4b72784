"""Band power where each frame reads a few samples of each band, at delays of the band's own.

This is overlap-save with one block a frame. The samples lie on no common grid, so no inverse FFT
gives them: each is one row of a real matrix on the few bins that its filter passes.

A group of bands has matrices `(parts, bands, rows, columns)`. In general there is one part, on the
real and imaginary numbers side by side. Zero-phase filters keep the two apart, at half the work.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import fft
from .modes import bmm, eager, full_precision, last_backward, launching, recorded, rounds_products
from .plan import DEVICE_SAMPLES
from .segments import Job, Stride, blockwise, cut_blocks, overlap_add, padded_to, read_segment
from .signals import count_rows

_FAINT = 3e-6
"""Relative to its peak, a response this small is the rounding of float32."""
_MOST_OVERLAP = 8
_CACHED_SAMPLES = 1 << 18
"""FFTs of so many samples at a time need no fresh memory, and so no page faults."""
_MOST_SAMPLES = 1 << 25
_BLOCK_SAMPLES = 1 << 22
"""Frames of more samples than the first in all are taken in blocks of the second."""


def tap_spectra(taps: Tensor) -> Tensor:
    """`(bands, 2, bins, 2)`: the conjugate FFTs of the two parts of complex `(bands, size)`."""
    parts = torch.view_as_real(taps.resolve_conj()).transpose(1, 2)
    return torch.view_as_real(fft.rfft(parts.flip(-1).roll(1, -1).contiguous()))


def passed_bins(response: Tensor, counts: Sequence[int]) -> list[tuple[int, int]]:
    """For each group, the range of bins that its filters pass, from their real FFTs. Reads them."""
    level, half = np.abs(response.numpy(force=True)), response.shape[1] // 2
    passed = ~(level < _FAINT * level.max(1, keepdims=True))
    passed[:, 1:half] |= passed[:, :half:-1]
    starts, passed = np.cumsum([0, *counts[:-1]]), passed[:, : half + 1]
    firsts = np.minimum.reduceat(passed.argmax(1), starts)
    stops = half + 1 - np.minimum.reduceat(passed[:, ::-1].argmax(1), starts)
    return list(zip(firsts.tolist(), stops.tolist(), strict=True))


def delay_table(delays: Tensor, roots: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """`(bands, readings, bins, 2)`: the factors that delay and weigh the filters' spectra.

    Args:
        delays: `(bands, readings)`, integers: where the samples lie from the frame's centre.
        roots: `(bands, readings)`: the square roots of their weights.
        size: The samples of a frame and the taps of a filter.
        dtype: The result's.
    """
    bins = torch.arange(size // 2 + 1, device=delays.device)
    angle = ((delays[..., None] + size) * bins % size).to(dtype) * (-2 * math.pi / size)
    mirrored = ((bins > 0) & (2 * bins < size)).to(dtype)
    scale = roots.to(dtype)[..., None] * ((1 + mirrored) / size)
    return torch.stack([angle.cos() * scale, angle.sin() * scale], -1)


def reading_matrix(spectra: Tensor, table: Tensor) -> Tensor:
    """From a frame's bins to numbers whose squares add up to each band's power.

    Args:
        spectra: The group's `tap_spectra`.
        table: Its `delay_table`.
    """
    spectra, table = spectra[:, :, None], table[:, None]
    if eager(spectra, table):
        product = torch.view_as_real(torch.view_as_complex(spectra) * torch.view_as_complex(table))
    else:
        (a, b), (c, d) = spectra.unbind(-1), table.unbind(-1)
        product = torch.stack([a * c - b * d, a * d + b * c], -1)
    return product.reshape(1, len(table), -1, 2 * table.shape[-2])


def zero_phase_table(table: Tensor, first_band: int) -> tuple[Tensor, Tensor]:
    """A `delay_table` as factors on each bin and on its mirror image, and where those lie.

    Both are `(2, bands, readings, bins)`. The places are in all bands' FFTs, laid end to end.
    """
    cos, sin = table.unbind(-1)
    # The readings at d and -d weigh the same, so cos + sin gives the power of cos + i sin.
    factors = torch.stack([cos + sin, cos - sin]) / 2
    bins, size = torch.arange(cos.shape[2], device=cos.device), 2 * cos.shape[2] - 2
    starts = size * torch.arange(first_band, first_band + len(cos), device=cos.device)
    places = torch.stack([bins, (size - bins) % size])[:, None, None] + starts[:, None, None]
    return factors, places.expand_as(factors)


def zero_phase_matrices(
    response: Tensor, tables: Sequence[tuple[Tensor, Tensor]], bins: Sequence[tuple[int, int]]
) -> list[Tensor]:
    """Each group's matrix on its range of `bins`, from the real FFTs `(bands, size)` of all taps.

    The groups are small, so they share one gather and one product.
    """
    cut = [[t[..., a:b] for t in pair] for pair, (a, b) in zip(tables, bins, strict=True)]
    factors, places = (torch.cat([pair[i].flatten(1) for pair in cut], 1) for i in (0, 1))
    read = response.flatten().index_select(0, places.flatten()).view_as(factors)
    own, mirrored = (read * factors).unbind()
    parts = torch.stack([own + mirrored, own - mirrored]).split([t.numel() // 2 for t, _ in cut], 1)
    return [part.view(t.shape) for part, (t, _) in zip(parts, cut, strict=True)]


def _columns(numbers: Tensor, first: int, matrix: Tensor) -> Tensor:
    """Those of `(parts, frames, columns)` that a matrix reads, from bin `first` on."""
    return numbers.narrow(2, 2 * first // len(matrix), matrix.shape[3])


def _readings(numbers: Tensor, first: int, matrix: Tensor) -> Tensor:
    """`(parts, bands, rows, frames)`."""
    product = bmm(matrix.flatten(1, 2), _columns(numbers, first, matrix).mT)
    return product.unflatten(1, matrix.shape[1:3])


def _squares(readings: Tensor) -> Tensor:
    """Their sum over the parts."""
    first, *others = readings.unbind()
    squares = first * first
    for other in others:
        squares = (squares.addcmul_ if eager(other) else squares.addcmul)(other, other)
    return squares


class _Power(torch.autograd.Function):
    """`(rows, bands, count)` from `(parts, rows, count, columns)`.

    Autograd would make three passes for each square, and a whole spectrum for each group.
    """

    @staticmethod
    def forward(ctx: Any, firsts: Sequence[int], numbers: Tensor, *matrices: Tensor) -> Tensor:
        (_, rows, count, _), bands = numbers.shape, [matrix.shape[1] for matrix in matrices]
        power, flat, groups = numbers.new_empty(rows, sum(bands), count), numbers.flatten(1, 2), []
        rooms = power.transpose(0, 1).split(bands)
        for first, matrix, room in zip(firsts, matrices, rooms, strict=True):
            groups.append(_readings(flat, first, matrix).view(*matrix.shape[:3], rows, count))
            torch.sum(_squares(groups[-1]), 1, out=room)
        ctx.firsts = firsts
        ctx.save_for_backward(numbers, *matrices, *groups)
        return power

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        numbers, *saved = ctx.saved_tensors
        matrices, groups = saved[: len(ctx.firsts)], saved[len(ctx.firsts) :]
        grads = (2 * grad).transpose(0, 1)[:, None].split([m.shape[1] for m in matrices])
        flat, in_place = numbers.flatten(1, 2), eager(grad) and last_backward()
        total = grad.new_zeros(flat.shape) if ctx.needs_input_grad[1] else None
        found: list[Tensor | None] = []
        with full_precision(grad):
            for first, matrix, y, part in zip(ctx.firsts, matrices, groups, grads, strict=True):
                if torch.is_grad_enabled():  # A second derivative needs their history.
                    y = _readings(flat, first, matrix).view_as(y)
                y = (y.mul_(part) if in_place else y * part).flatten(3).flatten(1, 2)
                learns = ctx.needs_input_grad[2 + len(found)]
                found.append(
                    bmm(y, _columns(flat, first, matrix)).view_as(matrix) if learns else None
                )
                if total is not None and rounds_products(y):
                    _columns(total, first, matrix).add_(bmm(y.mT, matrix.flatten(1, 2)))
                elif total is not None:
                    _columns(total, first, matrix).baddbmm_(y.mT, matrix.flatten(1, 2))
        return None, None if total is None else total.view_as(numbers), *found


def _spectra(x: Tensor, size: int, hop: int, count: int, parts: int) -> Tensor:
    """`(parts, rows, count, columns)`: the numbers in the FFTs of the frames of `(rows, time)`."""
    columns, apart = (size + 2) // parts, -(-x.shape[1] // hop)
    plain = not (eager(x) and x.is_cpu) or recorded(x) or len(x) * count * size <= _CACHED_SAMPLES
    if plain or hop > size or apart > 2 * count:
        spectra = torch.view_as_real(fft.rfft(cut_blocks(x, size, hop, count).narrow(1, 0, count)))
        return spectra.reshape(x.shape[0], count, columns, parts).permute(3, 0, 1, 2).contiguous()
    # With the rows end to end, all frames are one hop apart, and the FFT reads them where they lie.
    frames = padded_to(x, apart * hop).flatten().unfold(0, size, hop)
    result, each = x.new_empty(parts, len(x), count, columns), _CACHED_SAMPLES // size
    together = max(each // count, 1)
    for row, first in itertools.product(range(0, len(x), together), range(0, count, each)):
        room = result[:, row : row + together, first : first + each]
        _, rows, some, _ = room.shape
        spectra = fft.rfft(frames.narrow(0, row * apart + first, (rows - 1) * apart + some))
        numbers = torch.view_as_real(spectra).view(-1, columns, parts).unfold(0, some, apart)
        for place, values in zip(room, numbers.permute(2, 0, 3, 1), strict=True):
            place.copy_(values)
    return result


class _Spectra(torch.autograd.Function):
    """Autograd would take an FFT of twice the bins, and undo the framing sample by sample."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, size: int, hop: int, count: int, parts: int) -> Tensor:
        ctx.sizes = size, hop, x.shape[-1]
        return _spectra(x, size, hop, count, parts)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        size, hop, length = ctx.sizes
        pairs = grad if len(grad) == 2 else grad[0].unflatten(-1, (-1, 2)).movedim(-1, 0)
        bins = torch.arange(size // 2 + 1, device=grad.device)
        halves = (bins % (size // 2) > 0).to(grad.dtype) / 2
        frames = fft.irfft(
            torch.complex(pairs[0] * (1 - halves), pairs[1] * halves), size, norm="forward"
        )
        return read_segment(overlap_add(frames, hop), 0, length), None, None, None, None


def _frames(
    x: Tensor, firsts: Sequence[int], matrices: Sequence[Tensor], size: int, hop: int, count: int
) -> Tensor:
    by_hand = eager(x) and recorded(x) and hop <= size <= _MOST_OVERLAP * hop
    rows, parts = x.reshape(count_rows(x.shape[:-1]), x.shape[-1]), len(matrices[0])
    numbers = (_Spectra.apply if by_hand else _spectra)(rows, size, hop, count, parts)
    with full_precision(x):
        if eager(numbers, *matrices) and recorded(numbers, *matrices):
            power = _Power.apply(firsts, numbers, *matrices)
            return power.view(*x.shape[:-1], *power.shape[1:])
        flat, pairs = numbers.flatten(1, 2), zip(firsts, matrices, strict=True)
        power = torch.cat([_squares(_readings(flat, *pair)).sum(1) for pair in pairs])
    return power.reshape(len(power), *x.shape[:-1], count).movedim(0, -2).contiguous()


def framewise_power(
    x: Tensor, firsts: Sequence[int], matrices: Sequence[Tensor], size: int, hop: int, count: int
) -> Tensor:
    """`(..., bands, count)` from frames of `size` samples, `hop` apart from the start of `x`.

    Each group of bands has a matrix and its first bin.
    """
    rows = count_rows(x.shape[:-1])
    most, block = (_MOST_SAMPLES, _BLOCK_SAMPLES) if x.is_cpu else [4 * DEVICE_SAMPLES] * 2
    if launching(x, *matrices) and rows * count * size <= most:
        # An FFT plan is for one number of frames, so lengths share a few such numbers.
        more = fft.sparse_size(count)
        x = read_segment(x, 0, (more - 1) * hop + size)
        return _frames(x, firsts, matrices, size, hop, more).narrow(-1, 0, count).contiguous()
    if not eager(x, *matrices) or rows * count * size <= most:
        return _frames(x, firsts, matrices, size, hop, count)
    each = min(max(block // (rows * size), 8), count)

    def run(blocks: Sequence[Tensor], shared: Sequence[Tensor], _: int) -> list[Tensor]:
        return [_frames(blocks[0], firsts, shared, size, hop, each).transpose(-2, -3)]

    stride = Stride(0, each * hop, (each - 1) * hop + size)
    return blockwise(Job(run, [stride], [count], -(-count // each), 1), [x], matrices)[0]
