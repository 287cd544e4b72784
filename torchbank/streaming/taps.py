"""Causal FIR banks on short chunks, where a few matrix products cost less than any FFT.

The filters are those that the FFT kernel applies, cut to what a stream can wait for. Time is cut
into blocks. A block of the result is the last few blocks of the input, side by side, times one
matrix. In onnxruntime that takes half as long as the same in polyphase convolutions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, linalg
from torch import Tensor

from .._arguments import within
from .._ops.causal import Tape
from .._ops.fft import fast_size
from .._ops.modes import matmul
from .._ops.plan import Filters, power_sum
from .._ops.signals import as_parts, real_numbers

_SPARE_WEIGHTS = 1 << 15
"""To multiply by so many zeros takes about as long as to start another product."""
_MOST_GATHERED = 1 << 22
"""A product copies each block once for each result that reads it: at most so many numbers a row."""
# The filters are worked out a group at a time, at four times their reach, in complex128.
_MOST_TAPS = 1 << 23
# The share of a group's energy that is cut off on each side. What analysis loses lies mostly
# outside the band, so synthesis takes it out again. Without synthesis it stays, and in music the
# loud bass then reaches the quiet bands.
_TAIL_OF_BANDS = 1e-13
_TAIL_BEFORE_SYNTHESIS = 10**-10.5
_TAIL_OF_DUALS = 10**-11.2
# Samples that the latency withholds are predicted from this many, as if the band had a white floor
# of this level: it stands for what a model spreads outside the band.
_PREDICTORS = 16
_FLOOR = 1e-4


class Taps(NamedTuple):
    """The complex filters of one group, `(bands, taps)`; the first tap has a lag of `delay`."""

    hop: int
    delay: int
    values: np.ndarray


class Stage(NamedTuple):
    """Neighbouring groups that share one product.

    Attributes:
        groups: The hop and the number of bands of each.
        widths: The real numbers that each has in a block.
        block: In samples; a multiple of those hops.
        held: The blocks that it reads.
        history: How many samples before a chunk it reaches.
        size: The weights of its matrix, for a real signal.
    """

    groups: tuple[tuple[int, int], ...]
    widths: tuple[int, ...]
    block: int
    held: int
    history: int
    size: int


def stream_stages(
    filters: Filters, chunk: int, ahead: int, dual: tuple[int, int] | None
) -> tuple[list[list[Stage]], dict[str, np.ndarray], int]:
    """The stages of analysis and of synthesis, their matrices, and the delay of both together.

    Args:
        filters: The bank's.
        chunk: The samples of a call.
        ahead: The delay of analysis, and the furthest that it reaches on each side.
        dual: The furthest that synthesis may reach ahead and behind, or `None` for no synthesis.
    """
    spec, reach = filters.spec, max(ahead, *(dual or ()), 256)
    _require_room(reach * max(bands for _, bands, _ in spec.groups), _MOST_TAPS)
    _require_room(reach * spec.n_bands, 8 * _MOST_TAPS)
    n_fft = fast_size(4 * reach, 2 * filters.geometry.max_hop)
    groups = filters.responses(n_fft, torch.empty(0, dtype=torch.float64))
    real, tail = filters.geometry.real, _TAIL_BEFORE_SYNTHESIS if dual else _TAIL_OF_BANDS
    inverse = (1 + real) / power_sum(groups, n_fft, real=real).numpy() if dual else 0
    analysis, synthesis = [], []
    for hop, (bins, _, gain) in zip(spec.hops, groups, strict=True):
        gain = gain if spec.zero_phase else torch.view_as_complex(gain.contiguous())
        responses = gain.new_zeros(len(gain), n_fft).scatter(1, bins, gain).numpy()
        kept = _cut(fft.ifft(responses), hop, (ahead, ahead), tail)
        analysis.append(kept._replace(delay=kept.delay + ahead))
        if dual:
            rings = fft.ifft(hop * responses * inverse)
            kept = _cut(rings, hop, dual, _TAIL_OF_DUALS)
            withheld = kept.delay == -dual[0]
            synthesis.append(_predicting(kept, rings, responses) if withheld else kept)
    delay = max([0, *(-taps.delay for taps in synthesis)])
    synthesis = [taps._replace(delay=taps.delay + delay) for taps in synthesis]
    sides = _runs(analysis, chunk, False), _runs(synthesis, chunk, True)
    _require_room(sum(stage.size for runs in sides for stage, _ in runs), 1 << 26)
    matrices = {
        f"{side}.{s}": _matrix(*run, side == 1, real)
        for side, runs in enumerate(sides)
        for s, run in enumerate(runs)
    }
    return [[stage for stage, _ in runs] for runs in sides], matrices, ahead + delay


def _require_room(count: int, most: int) -> None:
    way = "use fewer or wider bands, or the streams of any chunk size"
    within("bank needs {} weights in a step", count, most, way)


def _cut(rings: np.ndarray, hop: int, most: tuple[int, int], tail: float) -> Taps:
    """The taps around time zero that matter, from at most `most` before it and after it."""
    half, energy = rings.shape[1] // 2, np.abs(rings) ** 2
    energy = (energy / energy.sum(1, keepdims=True).clip(min=1e-300)).mean(0)
    sides = energy[half:], energy[half - 1 : 0 : -1]
    ahead, behind = np.minimum([(side.cumsum() > tail).sum() for side in sides], most).tolist()
    return Taps(hop, -ahead, rings[:, np.arange(-ahead, behind + 1)])


def _predicting(kept: Taps, rings: np.ndarray, responses: np.ndarray) -> Taps:
    """Duals whose first taps stand in for those cut off, by least squares on each band's spectrum.

    A band does not fill its rate, so its next samples follow largely from its last.
    """
    count = min(_PREDICTORS, kept.values.shape[1] // kept.hop)
    values = kept.values.copy()
    dropped = np.roll(rings, -kept.delay, 1)
    dropped[:, : values.shape[1]] -= values
    for band, rest in enumerate(dropped if count else ()):
        power = (np.abs(responses[band]) ** 2).reshape(kept.hop, -1).sum(0)
        weight = power / power.max() + _FLOOR
        wanted = fft.ifft(fft.fft(rest.reshape(-1, kept.hop), axis=0) * weight[:, None], axis=0)
        gram = linalg.toeplitz(fft.ifft(weight)[:count])
        values[band, : count * kept.hop] += np.linalg.solve(gram, wanted[:count]).ravel()
    return kept._replace(values=values)


def _stage(groups: Sequence[Taps], chunk: int, synthesis: bool) -> Stage:
    # Shorter blocks spend their time on copies, and lose 10 dB in torch's float32 products.
    unit, least = math.lcm(*[taps.hop for taps in groups]), min(max(chunk // 4, 16), 64, chunk)
    block = next((n for n in range(unit, 4 * least, unit) if n >= least and chunk % n == 0), unit)
    if synthesis:
        lag = min(taps.delay for taps in groups) // block * block
        reach = max(taps.delay + taps.values.shape[1] - taps.hop for taps in groups)
    else:
        lag = min(taps.delay + taps.hop - 1 for taps in groups)
        reach = max(taps.delay + taps.values.shape[1] - 1 for taps in groups)
    shapes = tuple((taps.hop, len(taps.values)) for taps in groups)
    widths = tuple(2 * bands * (block // hop) for hop, bands in shapes)
    held = max(-((lag - reach) // block), 0) + 1
    return Stage(shapes, widths, block, held, lag + (held - 1) * block, held * block * sum(widths))


def _runs(groups: list[Taps], chunk: int, synthesis: bool) -> list[tuple[Stage, list[Taps]]]:
    """Runs of groups. All of a run are as long as its longest, so it ends where that is costly."""
    runs: list[tuple[Stage, list[Taps]]] = []
    for taps in groups:
        alone = _stage([taps], chunk, synthesis)
        if runs:
            joined = _stage(run := [*runs[-1][1], taps], chunk, synthesis)
            if joined.size <= runs[-1][0].size + alone.size + _SPARE_WEIGHTS:
                runs[-1] = joined, run
                continue
        runs.append((alone, [taps]))
    return runs


def _matrix(stage: Stage, groups: Sequence[Taps], synthesis: bool, real: bool) -> np.ndarray:
    """A block of bands goes by group, then sample, then band, then part."""
    lags, parts = stage.history - np.arange(stage.held)[:, None, None] * stage.block, []
    for hop, delay, values in groups:
        apart = np.arange(stage.block)[:, None] - np.arange(0, stage.block, hop)
        index = lags + (apart if synthesis else -apart) - delay
        taps = np.pad(values.T, ((1, 1), (0, 0)))[index.clip(-1, values.shape[1]) + 1]
        taps = taps.conj() if synthesis else taps
        taps = np.stack([taps] if real else [taps, 1j * taps], 2)
        # (blocks, the signal's numbers, the bands' numbers)
        numbers = np.stack([taps.real, taps.imag], -1)
        parts.append(numbers.reshape(len(lags), -1, numbers[0, 0, 0].size))
    whole = np.concatenate(parts, -1)
    whole = whole.transpose(0, 2, 1) if synthesis else whole
    return np.ascontiguousarray(whole.reshape(-1, whole.shape[-1]))


def _product(blocks: Tensor, held: int, count: int, matrix: Tensor) -> Tensor:
    """`count` blocks of the result, from the start of `(..., blocks, numbers)` on."""
    each = max(_MOST_GATHERED // matrix.shape[0], 1)
    if count > each:
        starts = range(0, count, each)
        parts = [_product(blocks[..., n:, :], held, min(each, count - n), matrix) for n in starts]
        return torch.cat(parts, -2)
    if count > 1:
        firsts = torch.arange(count, device=blocks.device)
        index = firsts[:, None] + torch.arange(held, device=blocks.device)
        blocks = blocks.index_select(-2, index.flatten())
    elif blocks.shape[-2] > held:
        blocks = blocks.narrow(-2, 0, held)
    return matmul(blocks.reshape(*blocks.shape[:-2], count, matrix.shape[0]), matrix)


def analyse_chunk(x: Tensor, stages: Sequence[tuple[Stage, Tensor]], tape: Tape) -> list[Tensor]:
    """The complex groups, `(..., bands, time // hop)`, of the next chunk, `(..., time)`."""
    time, parts = x.shape[-1], 2 if x.is_complex() else 1
    history = max([stage.history for stage, _ in stages])
    x, groups = tape.extended("the bank's analysis", real_numbers(x), history * parts), []
    for stage, matrix in stages:
        count, size = time // stage.block, stage.block * parts
        blocks = x.narrow(-1, (history - stage.history) * parts, (stage.held + count - 1) * size)
        blocks = blocks.unflatten(-1, (stage.held + count - 1, size))
        columns = _product(blocks, stage.held, count, matrix).split(list(stage.widths), -1)
        for (hop, bands), values in zip(stage.groups, columns, strict=True):
            values = values.reshape(*x.shape[:-1], time // hop, bands, 2)
            groups.append(torch.view_as_complex(values.transpose(-3, -2).contiguous()))
    return groups


def synthesise_chunk(
    groups: Sequence[Tensor], stages: Sequence[tuple[Stage, Tensor]], tape: Tape
) -> Tensor:
    """The real numbers of the next chunk of the signal: a complex one's parts lie side by side."""
    results, first = [], 0
    for stage, matrix in stages:
        count, columns = groups[first].shape[-1] * stage.groups[0][0] // stage.block, []
        for width in stage.widths:
            values = as_parts(groups[first]).transpose(-3, -2)
            columns.append(values.reshape(*values.shape[:-3], count, width))
            first += 1
        blocks = torch.cat(columns, -1)
        blocks = tape.extended("the bank's synthesis", blocks, stage.history // stage.block, -2)
        results.append(_product(blocks, stage.held, count, matrix).flatten(-2))
    return sum(results[1:], results[0])
