"""Causal FIR banks on short chunks, where a few matrix products cost less than any FFT.

Time is cut into blocks. A block of the result is the last few blocks of the input, side by side,
times one matrix. In onnxruntime that takes half as long as the same in polyphase convolutions.

Bands that fill a small part of the spectrum span few of a block's dimensions. The matrix then works
on the block's coordinates in a basis of those, at a fraction of the weights.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, linalg
from torch import Tensor

from .._ops.causal import Tape
from .._ops.fft import round_up
from .._ops.modes import matmul, rounds_products

# About what onnxruntime spends, in ns. It multiplies 16 columns at a time.
_ON_A_WEIGHT, _ON_A_TERM, _ON_A_COPY, _ON_A_BASIS = 0.12, 0.03, 24, 1500
_ON_AN_ANALYSIS, _ON_A_SYNTHESIS = 3000, 5500
_COLUMNS = 16
# These bound the time and the memory of planning.
_MOST_JOINED, _MOST_JOINED_IN_A_BASIS = 8, 3
_LONGEST_CHOSEN_BLOCK, _LONGEST_BASIS = 128, 512
_MOST_CHOSEN_WEIGHTS = 1 << 22


class Taps(NamedTuple):
    """The complex filters of one group, `(bands, taps)`; the first tap has a lag of `delay`.

    A basis may leave out the share `slack` of their energy.
    """

    hop: int
    delay: int
    values: np.ndarray
    slack: float


# Not a NamedTuple, whose properties Dynamo cannot read in torch 2.8.
@dataclasses.dataclass(frozen=True, order=True)
class Stage:
    """Neighbouring groups that share one product.

    Attributes:
        groups: The hop and the number of bands of each.
        block: In samples; a multiple of those hops.
        lag: The samples by which the last block that the product reads is older than its result.
        held: The blocks that it reads.
        rank: The size of its basis, or `block` if it has none.
    """

    groups: tuple[tuple[int, int], ...]
    block: int
    lag: int
    held: int
    rank: int

    @property
    def widths(self) -> list[int]:
        """The real numbers that each group has in a block."""
        return [2 * bands * (self.block // hop) for hop, bands in self.groups]

    @property
    def history(self) -> int:
        """How many samples before a chunk it reaches."""
        return self.lag + (self.held - 1) * self.block

    @property
    def size(self) -> int:
        """The weights of its matrix without a basis, for a real signal."""
        return self.held * self.block * sum(self.widths)


def _stage(groups: Sequence[Taps], block: int, synthesis: bool) -> Stage:
    if synthesis:
        lag = min(taps.delay for taps in groups) // block * block
        reach = max(taps.delay + taps.values.shape[1] - taps.hop for taps in groups)
    else:
        lag = min(taps.delay + taps.hop - 1 for taps in groups)
        reach = max(taps.delay + taps.values.shape[1] - 1 for taps in groups)
    shapes = tuple((taps.hop, len(taps.values)) for taps in groups)
    return Stage(shapes, block, lag, max(-((lag - reach) // block), 0) + 1, block)


def _cost(stage: Stage, chunk: int, synthesis: bool) -> float:
    count, sides = chunk // stage.block, [stage.rank, sum(stage.widths)]
    read, written = sides[::-1] if synthesis else sides
    cost = stage.held * read * round_up(written, _COLUMNS) * (_ON_A_WEIGHT + _ON_A_TERM * count)
    if count > 1:
        cost += count * stage.held * (_ON_A_COPY + read / 10)
    if stage.rank < stage.block:
        terms = (count if synthesis else stage.held + count) * _ON_A_TERM + _ON_A_WEIGHT
        cost += _ON_A_BASIS + terms * stage.block * round_up(stage.rank, _COLUMNS)
    return cost + (_ON_A_SYNTHESIS if synthesis else _ON_AN_ANALYSIS)


def _correlation(taps: Taps) -> np.ndarray:
    """The mean autocorrelation of the filters' real and imaginary parts, from 1 at lag 0."""
    size = fft.next_fast_len(taps.values.shape[1] + _LONGEST_BASIS)
    power = np.abs(fft.fft(taps.values, size)) ** 2
    power = (power / power.mean(1, keepdims=True).clip(min=1e-300)).mean(0)
    return fft.ifft(power).real[:_LONGEST_BASIS]


def _gram(correlations: Sequence[np.ndarray], block: int) -> np.ndarray:
    """Its eigenvectors are the directions in a block, and its eigenvalues the filters' energy."""
    return linalg.toeplitz(np.sum(correlations, 0)[:block])


def _needed_block(unit: int, chunk: int) -> int:
    """A block that is worth its weights however many: shorter ones spend their time on copies."""
    least = min(max(chunk // 4, 1), 64)
    return next((n for n in range(unit, 4 * least, unit) if n >= least and chunk % n == 0), unit)


def _choices(
    groups: Sequence[Taps], correlations: Sequence[np.ndarray], chunk: int, synthesis: bool
) -> Iterator[Stage]:
    """The ways to run these groups as one stage. Without their `correlations` it has no basis."""
    unit = math.lcm(*[taps.hop for taps in groups])
    needed = _needed_block(unit, chunk)
    blocks = {needed, *[unit << n for n in range(8) if chunk % (unit << n) == 0]}
    # In float32, torch gives a long product of fewer columns about 10 dB less accuracy.
    for block in sorted(n for n in blocks if n >= min(needed, _COLUMNS)):
        stage = _stage(groups, block, synthesis)
        large = block > _LONGEST_CHOSEN_BLOCK or stage.size > _MOST_CHOSEN_WEIGHTS
        if large and block > needed:
            return
        yield stage
        # A basis mixes a block's samples, so none of them may be one that a result must not see.
        causal = all(taps.delay + taps.hop >= block for taps in groups)
        if causal and 0 < len(correlations) <= _MOST_JOINED_IN_A_BASIS and block <= _LONGEST_BASIS:
            energies = linalg.eigvalsh(_gram(correlations, block))
            slack = block * sum(taps.slack for taps in groups)
            rank = max(int((energies.cumsum() > slack).sum()), 1)
            if synthesis:
                rank = round_up(rank, _COLUMNS)
            yield dataclasses.replace(stage, rank=min(rank, block))


def plan_stages(
    groups: Sequence[Taps], chunk: int, *, synthesis: bool, real: bool
) -> tuple[Stage, ...]:
    """The stages that take the least time. Joined groups all run as long as the longest."""
    correlations = [_correlation(taps) for taps in groups if real]
    best: list[tuple[float, tuple[Stage, ...]]] = [(0, ())]
    for stop in range(1, len(groups) + 1):
        plans = [
            (best[first][0] + _cost(stage, chunk, synthesis), (*best[first][1], stage))
            for first in range(max(stop - _MOST_JOINED, 0), stop)
            for stage in _choices(groups[first:stop], correlations[first:stop], chunk, synthesis)
        ]
        best.append(min(plans))
    return best[-1][1]


def stage_weights(
    groups: Sequence[Taps], stages: Sequence[Stage], *, synthesis: bool, real: bool
) -> Iterator[list[np.ndarray]]:
    """Each stage's matrix, and its basis if it has one.

    A block of bands goes by group, then step, then band, then part.
    """
    remaining = iter(groups)
    for stage in stages:
        lags = stage.history - np.arange(stage.held)[:, None, None] * stage.block
        own, parts, bases = list(itertools.islice(remaining, len(stage.groups))), [], []
        for hop, delay, values, _ in own:
            apart = np.arange(stage.block)[:, None] - np.arange(0, stage.block, hop)
            index = lags + (apart if synthesis else -apart) - delay
            taps = np.pad(values.T, ((1, 1), (0, 0)))[index.clip(-1, values.shape[1]) + 1]
            taps = taps.conj() if synthesis else taps
            taps = np.stack([taps] if real else [taps, 1j * taps], 2)
            # (blocks, samples and their parts, steps and bands and their parts)
            numbers = np.stack([taps.real, taps.imag], -1)
            parts.append(numbers.reshape(len(lags), -1, numbers[0, 0, 0].size))
        whole = np.concatenate(parts, -1)
        if stage.rank < stage.block:
            gram = _gram([_correlation(taps) for taps in own], stage.block)
            basis = linalg.eigh(gram)[1][:, -stage.rank :]
            whole, bases = basis.T @ whole, [basis.T if synthesis else basis]
        whole = whole.transpose(0, 2, 1) if synthesis else whole
        yield [whole.reshape(-1, whole.shape[-1]), *bases]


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
