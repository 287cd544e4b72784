"""The mean power of each band of a recording, over consecutive intervals.

Filters reach past a recording's ends. There it is continued by its DC offset, since a step to zero
would be measured as sound. What the filters spread past an end is mirrored back in: no energy is
lost, and steady noise gains near the end just what it lacks there.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._ops.fft import power_of_two
from ...banks.filterbank import FilterBank
from .power import Meter, Strip
from .reading import Recording

_MOST_LEVELS = 10_000_000
_BLOCK = 1 << 17
_OFFSET_SECONDS = 2
_LEAST_FOR_OFFSET = 64


class Levels(NamedTuple):
    """`power` is `(intervals, channels, bands)`, 1 for a full-scale sine; `borders` are seconds.

    With a weighting, `total` is the power of the whole signal, `(intervals, channels)`.
    """

    borders: np.ndarray
    power: np.ndarray
    total: np.ndarray | None = None

    def overall(self) -> "Levels":
        """All the intervals as one."""
        weights = np.diff(self.borders)[None] / (self.borders[-1] - self.borders[0])
        total = None if self.total is None else weights @ self.total
        return Levels(self.borders[[0, -1]], np.tensordot(weights, self.power, 1), total)


def measure(
    recording: Recording,
    bank: FilterBank,
    interval: float,
    *,
    weighting: str | None = None,
    steady: bool = False,
) -> Levels:
    """Read the recording through, and measure intervals of `interval` samples; the last is shorter.

    With `steady`, the times at which a filter reaches past an end are left out.
    """
    meter = Meter(bank, weighting)
    source, trim = _Continued(recording, meter), meter.reach if steady else 0
    most = _MOST_LEVELS // (recording.channels * len(bank))

    def require_few(length: int) -> None:
        if length / interval > most:
            raise ValueError(
                f"the intervals would give more than {_MOST_LEVELS:,} levels; use --interval "
                f"{1.05 * length / most / recording.sample_rate:.2g} or more, or fewer bands"
            )

    require_few(recording.expected or 0)
    # One array: many small ones that outlive the blocks would fragment the heap without bound.
    energy = np.zeros(
        (int((recording.expected or 0) / interval) + 2, recording.channels, meter.n_bands)
    )

    def add(strip: Strip) -> None:
        nonlocal energy
        start, end = max(strip.start, trim), min(strip.end, recording.length - trim)
        if start < end:
            first, stop = int(start // interval), int(end // interval) + 1
            if stop > len(energy):
                energy = np.pad(energy, ((0, stop), (0, 0), (0, 0)))
            borders = (np.arange(first, stop + 1) * interval).clip(start, end)
            energy[first:stop, :, strip.bands] += strip.energy(borders)

    # A strip waits until it is known to lie before the end, or the end is known.
    waiting: deque[Strip] = deque()
    for strip in meter.strips(source.blocks(), -meter.reach):
        require_few(recording.length)
        waiting.append(strip)
        while waiting and waiting[0].end <= recording.length - trim:
            add(waiting.popleft())
    for strip in waiting:
        add(strip)

    end = recording.length - trim
    if steady and end <= trim + 1:
        raise ValueError(
            f"--steady leaves out {trim / recording.sample_rate:.3g} s at each end with these "
            f"bands, and {recording.path} lasts {recording.length / recording.sample_rate:.3g} s; "
            "use wider bands or a higher --f-min, whose filters are shorter"
        )
    # Less than half a sample is no interval of its own.
    first, stop = int((trim + 0.5) // interval), math.ceil((end - 0.5) / interval)
    energy[first] += energy[:first].sum(0)
    energy[stop - 1] += energy[stop:].sum(0)
    energy = energy[first:stop]
    borders = np.concatenate([[trim], np.arange(first + 1, stop) * interval, [end]])
    if not steady:
        _mirror(source.head_strips(), -borders[::-1], energy[::-1], beyond=(-np.inf, -end))
        _mirror(
            source.tail_strips(), 2 * end - borders[::-1], energy[::-1], beyond=(2 * end, np.inf)
        )
    energy /= np.diff(borders)[:, None, None]
    total = energy[..., -1] if weighting else None
    return Levels(borders / recording.sample_rate, energy[..., : len(bank)], total)


def _mirror(
    strips: Iterator[Strip], borders: np.ndarray, energy: np.ndarray, *, beyond: tuple[float, float]
) -> None:
    """Add what lies between the borders' mirror images. What lies `beyond` is shared evenly."""
    shares = (np.diff(borders) / (borders[-1] - borders[0]))[:, None, None]
    for strip in strips:
        energy[..., strip.bands] += strip.energy(borders) + shares * strip.energy(np.array(beyond))


class _Continued:
    """A recording that goes on at each end with the DC offset that it has there."""

    def __init__(self, recording: Recording, meter: Meter) -> None:
        self._recording, self._meter = recording, meter
        self._span = min(_OFFSET_SECONDS * recording.sample_rate, _BLOCK)
        self._head = self._tail = np.zeros((recording.channels, 0))

    def _offsets(self) -> tuple[np.ndarray, np.ndarray]:
        return _offset(self._head[:, : self._span]), _offset(self._tail[:, -self._span :])

    def blocks(self) -> Iterator[np.ndarray]:
        """The samples, with the meter's reach of offset before and after them."""
        reach = self._meter.reach
        kept, context = max(self._span, reach + self._meter.max_hop), 3 * reach
        size = power_of_two(max(2 * context, kept + context, _BLOCK)) - context
        for i, block in enumerate(self._recording.blocks(size)):
            self._tail = np.concatenate([self._tail, block[:, -kept:]], 1)[:, -kept:]
            if i == 0:
                self._head = block[:, :kept].copy()
                yield self._offsets()[0].repeat(reach, 1)
            yield block
        yield self._offsets()[1].repeat(reach, 1)

    def head_strips(self) -> Iterator[Strip]:
        """Once all is read: the power that the sound, without its offset, has before its start."""
        return self._meter.strips([self._head[:, : self._meter.reach] - self._offsets()[0]], 0)

    def tail_strips(self) -> Iterator[Strip]:
        """The same after its end."""
        length, meter = self._recording.length, self._meter
        start = max(length - meter.reach, 0) // meter.max_hop * meter.max_hop
        return meter.strips([self._tail[:, start - length :] - self._offsets()[1]], start)


def _offset(samples: np.ndarray) -> np.ndarray:
    """`(channels, 1)`: the mean of each channel's quietest quarter, under a Hann window.

    The mean of the whole would take part of an impulse response for an offset, and the median part
    of any lopsided waveform.
    """
    length = samples.shape[1]
    if length < _LEAST_FOR_OFFSET:
        return np.zeros((len(samples), 1))
    window = np.hanning(length // 4)
    starts = np.linspace(0, length - len(window), 7).astype(int)
    quarters = [samples[:, start : start + len(window)] for start in starts]
    means = np.stack([quarter @ window for quarter in quarters], 1) / window.sum()
    quietest = np.argmin([quarter.var(1) for quarter in quarters], 0)
    return np.take_along_axis(means, quietest[:, None], 1)
