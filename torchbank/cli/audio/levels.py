"""The mean power of each band of a recording, over consecutive intervals."""

from typing import NamedTuple

import numpy as np
import torch

from ..._core.dsp.fft import power_of_two
from ..._core.dsp.magnitude import squared
from ...banks.filterbank import FilterBank
from ...layers.streaming import StreamingAnalysis
from ...subbands import Subbands
from .reading import Recording

_MOST_LEVELS = 10_000_000


class Levels(NamedTuple):
    """`power` is `(intervals, channels, bands)`, 1 for a full-scale sine; `borders` are seconds."""

    borders: np.ndarray
    power: np.ndarray

    def overall(self) -> "Levels":
        """The whole recording as one interval."""
        weights = np.diff(self.borders) / self.borders[-1]
        return Levels(self.borders[[0, -1]], np.tensordot(weights, self.power, 1)[None])


def measure(recording: Recording, bank: FilterBank, interval: float) -> Levels:
    """Read the recording through, and measure intervals of `interval` samples; the last is shorter.

    What the filters spread past the recording's ends counts for its first and last interval, so
    that no energy is lost.
    """
    most = _MOST_LEVELS // (recording.channels * len(bank))

    def require_few(length: int) -> None:
        if length / interval > most:
            raise ValueError(
                f"the intervals would give more than {_MOST_LEVELS:,} levels; use --interval "
                f"{1.05 * length / most / recording.sample_rate:.2g} or more, or fewer bands"
            )

    require_few(recording.expected or 0)
    analysis, state = StreamingAnalysis(bank), None
    # One array: many small ones that outlive the blocks would fragment the heap without bound.
    energy = np.zeros(
        (int((recording.expected or 0) / interval) + 2, recording.channels, len(bank))
    )

    def add(piece: Subbands, last: float = np.inf) -> None:
        nonlocal energy
        if not piece.groups[0].shape[-1]:
            return
        first, shares = _interval_energy(piece, interval, last)
        stop = first + len(shares)
        if stop > len(energy):
            energy = np.pad(energy, ((0, stop), (0, 0), (0, 0)))
        energy[first:stop] += shares

    context = 3 * bank._geometry.margin
    for block in recording.blocks(power_of_two(max(2 * context, 1 << 17)) - context):
        require_few(recording.length)
        piece, state = analysis(torch.from_numpy(block).float(), state)
        add(piece)
    count = max(1, int(np.ceil((recording.length - 0.5) / interval)))
    add(analysis.flush(state), count - 1)
    borders = np.append(np.arange(count) * interval, recording.length)
    energy[count - 1] += energy[count:].sum(0)
    energy[:count] /= np.diff(borders)[:, None, None]
    return Levels(borders / recording.sample_rate, energy[:count])


def _interval_energy(piece: Subbands, interval: float, last: float) -> tuple[int, np.ndarray]:
    """The first interval that a piece touches, and its energy in that and the following ones."""
    end = piece.start + piece.groups[0].shape[-1] * piece.hops[0]
    first, final = np.clip([(piece.start - max(piece.hops)) // interval, end // interval], 0, last)
    borders = np.concatenate([[-np.inf], np.arange(first + 1, final + 1) * interval, [np.inf]])
    parts = []
    for bands, group in zip(piece.group_slices, piece.groups, strict=True):
        hop, power = piece.hops[bands.start], squared(group).double().numpy()
        # A step stands for the hop around it, which a border may divide between two intervals.
        place = ((borders - piece.start) / hop + 0.5).clip(0, power.shape[-1])
        step = place.astype(int)
        power = np.pad(power, ((0, 0), (0, 0), (0, 1)))
        whole = np.add.reduceat(power, step, axis=-1)[..., :-1] * (np.diff(step) > 0)
        parts.append(hop * (whole + np.diff(power[..., step] * (place - step))).clip(min=0))
    return int(first), np.moveaxis(np.concatenate(parts, 1), -1, 0)
