"""Causal FIR banks on short chunks, where a few matrix products cost less than any FFT.

Time is cut into blocks. A block of the result is the last few blocks of the input, side by side,
times one matrix. In onnxruntime that takes half as long as the same in polyphase convolutions.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..dsp.products import matmul, rounds_products
from ..runtime.carry import Tape

# A stage's own operators take onnxruntime as long as reading this many weights.
_STAGE_COST = 40_000


class Taps(NamedTuple):
    """The complex filters of one group, `(bands, taps)`; the first tap has a lag of `delay`."""

    hop: int
    delay: int
    values: np.ndarray


# Not a NamedTuple, whose properties Dynamo cannot read in torch 2.8.
@dataclasses.dataclass(frozen=True, order=True)
class Stage:
    """Neighbouring groups that share one product.

    Attributes:
        groups: The hop and the number of bands of each.
        block: In samples; a multiple of those hops.
        newest: The lag, in blocks, of the last block that the product reads.
        oldest: That of the first.
    """

    groups: tuple[tuple[int, int], ...]
    block: int
    newest: int
    oldest: int

    @property
    def widths(self) -> list[int]:
        """The real numbers that each group has in a block."""
        return [2 * bands * (self.block // hop) for hop, bands in self.groups]

    @property
    def size(self) -> int:
        """The weights of its matrix, for a real signal."""
        return (self.oldest - self.newest + 1) * self.block * sum(self.widths)


def _stage(groups: Sequence[Taps], chunk: int, synthesis: bool) -> Stage:
    # Four rows cost a product no more time than one, and shorter blocks need fewer weights.
    unit, least = math.lcm(*[taps.hop for taps in groups]), min(max(chunk // 4, 1), 64)
    block = next((n for n in range(unit, 4 * least, unit) if n >= least and chunk % n == 0), unit)
    newest, oldest = [], []
    for hop, delay, values in groups:
        ahead, behind = (block - 1, block - hop) if synthesis else (block - hop, block - 1)
        newest.append(-((ahead - delay) // block))
        oldest.append((delay + values.shape[1] - 1 + behind) // block)
    shapes = tuple((taps.hop, len(taps.values)) for taps in groups)
    return Stage(shapes, block, min(newest), max(*oldest, *newest))


def plan(groups: Sequence[Taps], chunk: int, *, synthesis: bool) -> tuple[Stage, ...]:
    """The stages that take the least time. Joined groups all run as long as the longest."""
    best: list[tuple[int, tuple[Stage, ...]]] = [(0, ())]
    for stop in range(1, len(groups) + 1):
        firsts = range(max(stop - 8, 0), stop)
        stages = [(best[first], _stage(groups[first:stop], chunk, synthesis)) for first in firsts]
        best.append(min((c + s.size + _STAGE_COST, (*before, s)) for (c, before), s in stages))
    return best[-1][1]


def matrices(
    groups: Sequence[Taps], stages: Sequence[Stage], *, synthesis: bool, real: bool
) -> list[np.ndarray]:
    """Each stage's weights. A block of bands goes by group, then step, then band, then part."""
    results, remaining = [], iter(groups)
    for stage in stages:
        lags = np.arange(stage.oldest, stage.newest - 1, -1)[:, None, None] * stage.block
        parts = []
        for hop, delay, values in itertools.islice(remaining, len(stage.groups)):
            apart = np.arange(stage.block)[:, None] - np.arange(0, stage.block, hop)
            index = lags + (apart if synthesis else -apart) - delay
            taps = np.pad(values.T, ((1, 1), (0, 0)))[index.clip(-1, values.shape[1]) + 1]
            taps = taps.conj() if synthesis else taps
            taps = np.stack([taps] if real else [taps, 1j * taps], 2)
            # (blocks, samples and their parts, steps and bands and their parts)
            numbers = np.stack([taps.real, taps.imag], -1)
            parts.append(numbers.reshape(len(lags), -1, numbers[0, 0, 0].size))
        whole = np.concatenate(parts, -1)
        whole = whole.transpose(0, 2, 1) if synthesis else whole
        results.append(whole.reshape(-1, whole.shape[-1]))
    return results


def _product(blocks: Tensor, stage: Stage, weights: Tensor, count: int) -> Tensor:
    """The last `count` blocks of the result, from `(..., blocks, numbers)`."""
    first, held = blocks.shape[-2] - count - stage.oldest, stage.oldest - stage.newest + 1
    if count == 1:
        rows = blocks.narrow(-2, first, held)
    else:
        starts = torch.arange(first, first + count, device=blocks.device)
        index = starts[:, None] + torch.arange(held, device=blocks.device)
        rows = blocks.index_select(-2, index.flatten())
    rows = rows.reshape(*rows.shape[:-2], count, weights.shape[0])
    return matmul(rows, weights) if rounds_products(rows) else rows @ weights


def analyse(
    x: Tensor, stages: Sequence[Stage], weights: Sequence[Tensor], tape: Tape
) -> list[Tensor]:
    """The complex groups, `(..., bands, time // hop)`, of the next chunk, `(..., time)`."""
    time, parts = x.shape[-1], 2 if x.is_complex() else 1
    x = torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x
    history = max([stage.oldest * stage.block for stage in stages])
    x, groups = tape.extended("the bank's analysis", x, history * parts), []
    for stage, matrix in zip(stages, weights, strict=True):
        spare, count = history % stage.block, (history + time) // stage.block
        blocks = x.narrow(-1, spare * parts, x.shape[-1] - spare * parts) if spare else x
        blocks = blocks.unflatten(-1, (count, stage.block * parts))
        steps = _product(blocks, stage, matrix, time // stage.block)
        columns = steps.split(stage.widths, -1) if len(stage.groups) > 1 else [steps]
        for (hop, bands), values in zip(stage.groups, columns, strict=True):
            values = values.reshape(*x.shape[:-1], time // hop, bands, 2)
            groups.append(torch.view_as_complex(values.transpose(-3, -2).contiguous()))
    return groups


def synthesise(
    groups: Sequence[Tensor], stages: Sequence[Stage], weights: Sequence[Tensor], tape: Tape
) -> Tensor:
    """The real numbers of the next chunk of the signal: a complex one's parts lie side by side."""
    results, first = [], 0
    for stage, matrix in zip(stages, weights, strict=True):
        count, columns = groups[first].shape[-1] * stage.groups[0][0] // stage.block, []
        for width in stage.widths:
            values = torch.view_as_real(groups[first].resolve_conj()).transpose(-3, -2)
            columns.append(values.reshape(*values.shape[:-3], count, width))
            first += 1
        blocks = torch.cat(columns, -1) if len(columns) > 1 else columns[0]
        blocks = tape.extended("the bank's synthesis", blocks, stage.oldest, -2)
        results.append(_product(blocks, stage, matrix, count).flatten(-2))
    return sum(results[1:], results[0])
