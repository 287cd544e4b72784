"""Causal FIR banks on short chunks, where a few matrix products cost less than any FFT.

Time is cut into blocks. A block of the result is the last few blocks of the input, side by side,
times one matrix. In onnxruntime that takes half as long as the same in polyphase convolutions.

Bands that fill a small part of the spectrum span few of a block's dimensions. The matrix then works
on the block's coordinates in a basis of those, at a fraction of the weights.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..dsp.products import matmul, rounds_products
from ..runtime.carry import Tape
from .stages import Stage

Weights = tuple[Tensor, Tensor | None]
"""A stage's matrix, and its basis if it has one."""

_MOST_GATHERED = 1 << 22
"""A product copies each block once for each result that reads it: at most so many numbers a row."""


def _times(rows: Tensor, matrix: Tensor | None) -> Tensor:
    if matrix is None:
        return rows
    return matmul(rows, matrix) if rounds_products(rows) else rows @ matrix


def _product(blocks: Tensor, held: int, count: int, matrix: Tensor) -> Tensor:
    """`count` blocks of the result, from the start of `(..., blocks, numbers)` on."""
    each = max(_MOST_GATHERED // matrix.shape[0], 1)
    if count > each:
        pieces = [(first, min(each, count - first)) for first in range(0, count, each)]
        return torch.cat(
            [_product(blocks.narrow(-2, at, held + n - 1), held, n, matrix) for at, n in pieces], -2
        )
    if count > 1:
        starts = torch.arange(count, device=blocks.device)
        index = starts[:, None] + torch.arange(held, device=blocks.device)
        blocks = blocks.index_select(-2, index.flatten())
    elif blocks.shape[-2] > held:
        blocks = blocks.narrow(-2, 0, held)
    return _times(blocks.reshape(*blocks.shape[:-2], count, matrix.shape[0]), matrix)


def analyse(
    x: Tensor, stages: Sequence[Stage], weights: Sequence[Weights], tape: Tape
) -> list[Tensor]:
    """The complex groups, `(..., bands, time // hop)`, of the next chunk, `(..., time)`."""
    time, parts = x.shape[-1], 2 if x.is_complex() else 1
    x = torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x
    history = max([stage.history for stage in stages])
    x, groups = tape.extended("the bank's analysis", x, history * parts), []
    for stage, (matrix, basis) in zip(stages, weights, strict=True):
        count, size = time // stage.block, stage.block * parts
        blocks = x.narrow(-1, (history - stage.history) * parts, (stage.held + count - 1) * size)
        blocks = _times(blocks.unflatten(-1, (stage.held + count - 1, size)), basis)
        steps = _product(blocks, stage.held, count, matrix)
        columns = steps.split(stage.widths, -1) if len(stage.groups) > 1 else [steps]
        for (hop, bands), values in zip(stage.groups, columns, strict=True):
            values = values.reshape(*x.shape[:-1], time // hop, bands, 2)
            groups.append(torch.view_as_complex(values.transpose(-3, -2).contiguous()))
    return groups


def synthesise(
    groups: Sequence[Tensor], stages: Sequence[Stage], weights: Sequence[Weights], tape: Tape
) -> Tensor:
    """The real numbers of the next chunk of the signal: a complex one's parts lie side by side."""
    results, first = [], 0
    for stage, (matrix, basis) in zip(stages, weights, strict=True):
        count, columns = groups[first].shape[-1] * stage.groups[0][0] // stage.block, []
        for width in stage.widths:
            values = torch.view_as_real(groups[first].resolve_conj()).transpose(-3, -2)
            columns.append(values.reshape(*values.shape[:-3], count, width))
            first += 1
        blocks = torch.cat(columns, -1) if len(columns) > 1 else columns[0]
        blocks = tape.extended("the bank's synthesis", blocks, stage.history // stage.block, -2)
        results.append(_times(_product(blocks, stage.held, count, matrix), basis).flatten(-2))
    return sum(results[1:], results[0])
