"""Analysis and synthesis of a signal of any length: in one FFT, or in overlapping blocks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..dsp.fft import fast_size, is_smooth, power_of_two, round_up
from ..dsp.segments import Job, Stride, blockwise
from ..runtime.modes import compiling, exporting, symbolic, tracing
from .bands import Frame, Table, analyse, synthesise

Tables = Callable[[int], Sequence[Table]]
"""Gives the tables for an FFT size."""

LONG = 1 << 19
"""Signals of more samples than this are processed in blocks."""
_BATCH_SAMPLES = 1 << 20
_FEW_ROWS = 4


class Geometry(NamedTuple):
    """The sizes that a bank's transforms depend on, in samples; all are multiples of `unit`."""

    hops: tuple[int, ...]
    """Each group's hop."""
    unit: int
    """The largest hop."""
    margin: int
    """How far the bands reach past the signal: as a rule, half the longest filter."""
    spare: int
    """Silence that analysis needs besides, if the margin is less than that."""
    context: int
    """What a block of analysis loses on each side."""
    guard: int
    """Silence that keeps the dual filters from carrying one end of a signal to the other."""
    reach: int
    """Covers half the longest dual filter, down to the rounding of float32."""
    periodic: bool
    real: bool

    @property
    def lead(self) -> int:
        """How many samples before the signal its bands begin."""
        return 0 if self.periodic else self.margin

    def adjoint(self) -> "Geometry":
        """The sizes with which each direction is the adjoint of the other with these."""
        hops, unit, margin, spare, context, guard, reach, periodic, real = self
        return Geometry(hops, unit, margin, guard, reach, spare, context, periodic, real)

    def span(self, length: int) -> int:
        """The samples that the bands of a signal cover."""
        return round_up(length, self.unit) + 2 * self.lead

    def steps(self, length: int) -> list[int]:
        """The steps of each group."""
        units = (length + self.unit - 1) // self.unit + 2 * self.lead // self.unit
        return [units * (self.unit // hop) for hop in self.hops]


def fft_size(count: int, geometry: Geometry, rows: int) -> int:
    """An FFT size of at least `count` that is a multiple of the largest hop.

    Few rows cannot pay for a new table, so they share sizes.
    """
    if symbolic(count):
        return round_up(count + 1, power_of_two(2 * geometry.margin))
    return fast_size(count, max(geometry.unit, 2), coarse=not symbolic(rows) and rows < _FEW_ROWS)


def block_size(context: int) -> int:
    """The FFT size for blocks that lose `context` samples on each side."""
    if exporting():
        return power_of_two(max(3 * context, 4096))
    return power_of_two(max(min(12 * context, 1 << 20), 4 * context, 1 << 15))


def longest_whole(context: int) -> int:
    """The most samples to process at once, where a piece would lose `context` on each side."""
    return max(LONG, 2 * block_size(context))


def _is_long(count: int, context: int) -> bool:
    return count > longest_whole(context)


def in_blocks(count: int, context: int) -> bool:
    """Whether to process `count` samples in blocks. An exported graph always does, and no other."""
    return exporting() or (not tracing() and _is_long(count, context))


def refinements(geometry: Geometry, length: int) -> int:
    """The steps of iterative refinement that make a round trip exact in float64.

    Cutting the bands to their span, or the signal to blocks, loses about the square of the
    stopband. Each step gains that much again.
    """
    if not geometry.periodic:
        return 1
    blocks = (_is_long if compiling() else in_blocks)(geometry.span(length), geometry.context)
    return 2 if blocks else 0


def blocking(geometry: Geometry, span: int, context: int, like: Tensor) -> int | None:
    """The size of the blocks in which to process a span of samples, or `None` for one FFT."""
    if in_blocks(span, context):
        return block_size(context)
    single = like.dtype in (torch.float32, torch.complex64)
    if geometry.periodic and single and not tracing() and not is_smooth(span, 100):
        # An FFT of just this period would be three times as slow and 8 dB less accurate.
        return fast_size(span + 2 * context, max(geometry.unit, 2))
    return None


def block_batch(size: int, rows: int) -> int:
    """How many blocks to transform at once."""
    return 1 if tracing() else max(1, _BATCH_SAMPLES // (size * max(rows, 1)))


def count_blocks(total: int, step: int) -> int:
    """The blocks that cover `total`, and a spare one if a graph might specialise on just one."""
    return (total + step - 1) // step + int(symbolic(total))


def with_weights(tables: Sequence[Table], weights: Sequence[Tensor]) -> list[Table]:
    """The same tables with the weights that a job's `run` was given."""
    return [Table(old.index, weight) for old, weight in zip(tables, weights, strict=True)]


def _swap(group: Tensor, first: int, count: int) -> Tensor:
    """Exchange the axes of blocks and bands, and keep `count` steps from `first`."""
    pairs = torch.view_as_real(group.resolve_conj())
    return torch.view_as_complex(pairs.narrow(-2, first, count).transpose(-3, -4))


def count_rows(shape: Sequence[int]) -> int:
    """The product of sizes, which may be symbols."""
    rows = 1
    for size in shape:
        rows = rows * size
    return rows


def whole_frame(geometry: Geometry, length: int, rows: int) -> Frame:
    """The frame in which one FFT analyses a signal."""
    span = geometry.span(length)
    n_fft = span if geometry.periodic else fft_size(span + geometry.spare, geometry, rows)
    return Frame(n_fft, geometry.lead, length, geometry.real)


def analyse_signal(x: Tensor, geometry: Geometry, tables: Tables) -> tuple[Tensor, ...]:
    """The groups of bands of `x`, `(..., time)`."""
    length, rows = x.shape[-1], count_rows(x.shape[:-1])
    span, context, steps = geometry.span(length), geometry.context, geometry.steps(length)
    size = blocking(geometry, span, context, x)
    if size is None:
        frame = whole_frame(geometry, length, rows)
        return analyse(x, tables(frame.n_fft), frame, steps)

    step, made = size - 2 * context, tables(size)
    frame = Frame(size, 0, size, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        groups = analyse(
            blocks[0], with_weights(made, weights), frame, [size // h for h in geometry.hops]
        )
        return [
            _swap(group, context // hop, step // hop)
            for group, hop in zip(groups, geometry.hops, strict=True)
        ]

    stride = Stride(-geometry.lead - context, step, size, span if geometry.periodic else None)
    job = Job(run, [stride], steps, count_blocks(span, step), block_batch(size, rows))
    return blockwise(job, [x], [table.weight for table in made])


def synthesise_signal(
    groups: Sequence[Tensor], length: int, geometry: Geometry, tables: Tables
) -> Tensor:
    """The signal of `length` samples that the dual `tables` make of the groups."""
    span, reach, rows = geometry.span(length), geometry.reach, count_rows(groups[0].shape[:-2])
    size = blocking(geometry, span, reach, groups[0])
    if size is None:
        frame = whole_frame(geometry.adjoint(), length, rows)
        return synthesise(groups, tables(frame.n_fft), frame)

    step, made = size - 2 * reach, tables(size)
    frame = Frame(size, reach, step, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        moved = [_swap(group, 0, group.shape[-1]) for group in blocks]
        return [synthesise(moved, with_weights(made, weights), frame)]

    strides = [
        Stride(
            (geometry.lead - reach) // hop,
            step // hop,
            size // hop,
            group.shape[-1] if geometry.periodic else None,
        )
        for hop, group in zip(geometry.hops, groups, strict=True)
    ]
    job = Job(run, strides, [length], count_blocks(length, step), block_batch(size, rows))
    return blockwise(job, groups, [table.weight for table in made])[0]
