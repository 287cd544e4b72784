"""The mean power of each band of a recording, over consecutive intervals.

Filters reach past a recording's ends. There it is continued by its DC offset, since a step to zero
would be measured as sound. What the filters spread past an end is mirrored back in: no energy is
lost, and steady noise gains near the end just what it lacks there.
"""

import math
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve

from .. import FilterBank, StreamingAnalysis, Subbands
from .._ops.signals import squared
from ..functional import frequency_weighting
from .reading import Recording

_MOST_LEVELS = 10_000_000
_BLOCK = 1 << 17


class Levels(NamedTuple):
    """`power` is `(intervals, channels, bands)`, 1 for a full-scale sine; `borders` are seconds.

    With a weighting, the whole signal is one more band, the last.
    """

    borders: np.ndarray
    power: np.ndarray

    def pooled(self, most: int) -> "Levels":
        """With neighbouring intervals joined, so that at most `most` are left."""
        starts = np.arange(0, len(self.power), math.ceil(len(self.power) / most))
        borders = np.append(self.borders[starts], self.borders[-1])
        energy = np.add.reduceat(self.power * np.diff(self.borders)[:, None, None], starts)
        return Levels(borders, energy / np.diff(borders)[:, None, None])


class _Strip(NamedTuple):
    """The `power`, `(channels, bands, samples)`, of `bands` that are decimated by `hop`.

    Its first sample lasts from `start` to `start + hop`, as the input's sample `n` does from `n`
    to `n + 1`.
    """

    bands: slice
    start: float
    hop: int
    power: np.ndarray

    def energy(self, borders: np.ndarray) -> np.ndarray:
        """`(intervals, channels, bands)` between ascending borders, which may divide a sample."""
        place = ((borders - self.start) / self.hop).clip(0, self.power.shape[-1])
        index = place.astype(int)
        power = np.pad(self.power, ((0, 0), (0, 0), (0, 1))).astype(float, copy=False)
        whole = np.add.reduceat(power, index, axis=-1)[..., :-1] * (np.diff(index) > 0)
        energy = self.hop * (whole + np.diff(power[..., index] * (place - index))).clip(min=0)
        return np.moveaxis(energy, -1, 0)


def _weighting_taps(curve: str, sample_rate: int) -> np.ndarray:
    """A zero-phase filter with the curve's gain up to Nyquist, which no bilinear design has."""
    if curve == "Z":
        return np.ones(1)
    if sample_rate > 1e7:
        raise ValueError(f"--weighting {curve} takes sample rates up to 10 MHz; resample the file")
    # In 0.2 s the slowest pole, at 20.6 Hz, decays by 190 dB.
    size = 2 * max(round(0.2 * sample_rate), 256) + 1
    hz = torch.fft.rfftfreq(size, 1 / sample_rate, dtype=torch.float64)
    return np.fft.fftshift(np.fft.irfft(frequency_weighting(hz, curve).numpy(), size))


def _convolved(blocks: Iterable[np.ndarray], taps: np.ndarray) -> Iterator[np.ndarray]:
    """The whole convolution, by overlap-add."""
    rest = np.zeros((1, len(taps) - 1))
    for block in blocks:
        full = fftconvolve(block, taps[None], axes=1)
        full[:, : rest.shape[1]] += rest
        ready, rest = np.hsplit(full, [block.shape[1]])
        yield ready
    yield rest


def _band_strips(piece: Subbands, start: int) -> Iterator[_Strip]:
    for bands, group in zip(piece.group_slices, piece.groups, strict=True):
        hop = piece.hops[bands.start]
        yield _Strip(bands, start + piece.start + (1 - hop) / 2, hop, squared(group).numpy())


def _offset(samples: np.ndarray) -> np.ndarray:
    """`(channels, 1)`: the mean of each channel's quietest quarter, under a Hann window.

    The mean of the whole would take part of an impulse response for an offset, and the median part
    of any lopsided waveform.
    """
    if (length := samples.shape[1]) < 64:
        return np.zeros((len(samples), 1))
    window = np.hanning(length // 4)
    starts = np.linspace(0, length - len(window), 7).astype(int)
    quarters = [samples[:, start : start + len(window)] for start in starts]
    means = np.stack([quarter @ window for quarter in quarters], 1) / window.sum()
    quietest = np.argmin([quarter.var(1) for quarter in quarters], 0)
    return np.take_along_axis(means, quietest[:, None], 1)


def measure(recording: Recording, bank: FilterBank, interval: float, args: Namespace) -> Levels:
    """Read the recording through, and measure intervals of `interval` samples; the last is shorter.

    With `--steady`, the times at which a filter reaches past an end are left out.
    """
    rate, max_hop, analysis = recording.sample_rate, max(bank.hops), StreamingAnalysis(bank)
    taps = _weighting_taps(args.weighting or "Z", rate)
    # The samples on each side of a time that its power depends on, in whole hops.
    reach = math.ceil((analysis.latency + len(taps) // 2 + max_hop // 2) / max_hop) * max_hop
    trim, span = reach * args.steady, min(2 * rate, _BLOCK)
    head = tail = np.zeros((recording.channels, 0))

    def strips(blocks: Iterable[np.ndarray], start: int) -> Iterator[_Strip]:
        """The power of blocks that begin at sample `start`, amid silence."""
        state, done = None, (start := start - len(taps) // 2)
        for block in _convolved(blocks, taps):
            if args.weighting:
                yield _Strip(slice(len(bank), None), done, 1, 2 * block[:, None] ** 2)
            piece, state = analysis(torch.from_numpy(block).float(), state)
            yield from _band_strips(piece, start)
            done += block.shape[1]
        yield from _band_strips(analysis.flush(state), start)

    def continued() -> Iterator[np.ndarray]:
        """The samples between their offsets. Reading keeps `reach` ahead, to see the end coming."""
        nonlocal head, tail
        kept = max(span, reach + max_hop)
        size = (1 << (max(6 * reach, kept + 3 * reach, _BLOCK) - 1).bit_length()) - 3 * reach
        for block in (wide[:, reach:-reach] for wide in recording.blocks(size, reach)):
            tail = np.hstack([tail, block[:, -kept:]])[:, -kept:]
            if not head.size:
                head = block[:, :kept].copy()
                yield _offset(head[:, :span]).repeat(reach, 1)
            yield block
        yield _offset(tail[:, -span:]).repeat(reach, 1)

    # One array: many small ones that outlive the blocks would fragment the heap without bound.
    energy = np.zeros((0, recording.channels, len(bank) + bool(args.weighting)))
    most = _MOST_LEVELS // (recording.channels * len(bank))
    for strip in strips(continued(), -reach):
        if (length := max(recording.expected or 0, recording.length)) / interval > most:
            raise ValueError(
                f"the intervals would give more than {_MOST_LEVELS:,} levels; use --interval "
                f"{1.05 * length / most / rate:.2g} or more, or fewer bands"
            )
        if length // interval >= len(energy):
            energy = np.pad(energy, ((0, int(length // interval) + 1), (0, 0), (0, 0)))
        start = max(strip.start, trim)
        end = min(strip.start + strip.hop * strip.power.shape[-1], recording.length - trim)
        if start < end:
            first, stop = int(start // interval), int(end // interval) + 1
            borders = (np.arange(first, stop + 1) * interval).clip(start, end)
            energy[first:stop, :, strip.bands] += strip.energy(borders)

    end = recording.length - trim
    if args.steady and end <= trim + 1:
        raise ValueError(
            f"--steady leaves out {trim / rate:.3g} s at each end with these bands, and "
            f"{recording.path} lasts {recording.length / rate:.3g} s; use wider bands or a higher "
            "--f-min, whose filters are shorter"
        )
    # Less than half a sample is no interval of its own.
    first, stop = int((trim + 0.5) // interval), math.ceil((end - 0.5) / interval)
    energy = np.add.reduceat(energy, np.r_[0, first + 1 : stop])
    borders = np.r_[trim, np.arange(first + 1, stop) * interval, end]
    widths, start = np.diff(borders)[:, None, None], max(end - reach, 0) // max_hop * max_hop
    before = strips([head[:, :reach] - _offset(head[:, :span])], 0)
    after = strips([tail[:, start - end :] - _offset(tail[:, -span:])], start)
    ends = (before, 0, (-np.inf, -end)), (after, end, (2 * end, np.inf))
    for outside, mirror, beyond in () if args.steady else ends:
        for strip in outside:
            # What lies beyond the whole recording's mirror image is shared evenly.
            energy[..., strip.bands] += strip.energy(2 * mirror - borders[::-1])[::-1]
            energy[..., strip.bands] += widths / end * strip.energy(np.array(beyond))
    return Levels(borders / rate, energy / widths)
