"""Analysis of a signal of any length, and its adjoint: in one FFT, or in overlapping blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..dsp.segments import Job, Stride, blockwise
from ..dsp.signals import count_rows
from .bands import Frame, Table, analyse, synthesise
from .filters import Filters
from .geometry import batched_blocks, blocking, whole_frame


def with_weights(tables: Sequence[Table], weights: Sequence[Tensor]) -> list[Table]:
    """The same tables with the weights that a job's `run` was given."""
    return [Table(old.index, weight) for old, weight in zip(tables, weights, strict=True)]


def _swap(group: Tensor, first: int, count: int) -> Tensor:
    """Exchange the axes of blocks and bands, and keep `count` steps from `first`."""
    pairs = torch.view_as_real(group.resolve_conj())
    return torch.view_as_complex(pairs.narrow(-2, first, count).transpose(-3, -4))


def analyse_signal(x: Tensor, filters: Filters) -> tuple[Tensor, ...]:
    """The groups of bands of `x`, `(..., time)`."""
    geometry, hops = filters.geometry, [hop for hop, _ in filters.spec.outputs]
    length, rows = x.shape[-1], count_rows(x.shape[:-1])
    span, overlap = geometry.span(length), geometry.overlap
    steps = [geometry.steps(length, hop) for hop in hops]
    size = blocking(geometry, span, x, rows)
    if size is None:
        frame = whole_frame(geometry, length, rows, x)
        return analyse(x, filters.tables(frame.n_fft, x), frame, steps)

    step, tables = size - 2 * overlap, filters.tables(size, x)
    frame = Frame(size, 0, size, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        groups = analyse(blocks[0], with_weights(tables, weights), frame, [size // h for h in hops])
        return [
            _swap(group, overlap // hop, step // hop)
            for group, hop in zip(groups, hops, strict=True)
        ]

    stride = Stride(-geometry.lead - overlap, step, size, span if geometry.periodic else None)
    job = Job(run, [stride], steps, *batched_blocks(span, step, size, rows, x))
    return blockwise(job, [x], [table.weight for table in tables])


def synthesise_signal(groups: Sequence[Tensor], length: int, filters: Filters) -> Tensor:
    """The adjoint of `analyse_signal`: `(..., length)`."""
    geometry, like = filters.geometry, groups[0]
    overlap, rows = geometry.overlap, count_rows(like.shape[:-2])
    size = blocking(geometry, geometry.span(length), like, rows)
    if size is None:
        frame = whole_frame(geometry, length, rows, like)
        return synthesise(groups, filters.tables(frame.n_fft, like), frame)

    step, tables = size - 2 * overlap, filters.tables(size, like)
    frame = Frame(size, overlap, step, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        moved = [_swap(group, 0, group.shape[-1]) for group in blocks]
        return [synthesise(moved, with_weights(tables, weights), frame)]

    strides = [
        Stride(
            (geometry.lead - overlap) // hop,
            step // hop,
            size // hop,
            group.shape[-1] if geometry.periodic else None,
        )
        for (hop, _), group in zip(filters.spec.outputs, groups, strict=True)
    ]
    job = Job(run, strides, [length], *batched_blocks(length, step, size, rows, like))
    return blockwise(job, groups, [table.weight for table in tables])[0]
