"""From blocks of samples to the power of each band, and of the whole, after a weighting."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import irfft
from scipy.signal import fftconvolve

from ...banks.filterbank import FilterBank
from ...functional import frequency_weighting
from ...streaming.chunks import StreamingAnalysis
from ...subbands import Subbands

_RING_SECONDS = 0.2
"""By then the slowest pole of a weighting, at 20.6 Hz, has decayed by 190 dB."""
_MOST_RATE = 10_000_000


class Strip(NamedTuple):
    """The `power`, `(channels, bands, steps)`, of some `bands` over consecutive steps.

    The steps are `hop` samples long, and the first begins at `start`. Sample `n` lasts from `n` to
    `n + 1`.
    """

    bands: slice
    start: float
    hop: int
    power: np.ndarray

    @property
    def end(self) -> float:
        return self.start + self.hop * self.power.shape[-1]

    def energy(self, borders: np.ndarray) -> np.ndarray:
        """`(intervals, channels, bands)` between ascending borders, which may divide a step."""
        place = ((borders - self.start) / self.hop).clip(0, self.power.shape[-1])
        step = place.astype(int)
        power = np.pad(self.power, ((0, 0), (0, 0), (0, 1))).astype(float, copy=False)
        whole = np.add.reduceat(power, step, axis=-1)[..., :-1] * (np.diff(step) > 0)
        energy = self.hop * (whole + np.diff(power[..., step] * (place - step))).clip(min=0)
        return np.moveaxis(energy, -1, 0)


class Meter:
    """A bank behind a weighting. With a weighting, the whole signal is one more band, the last.

    Attributes:
        n_bands: The number of bands, with that one.
        max_hop: Signals that start a multiple of this apart are sampled at the same times.
        reach: A multiple of it: the samples on each side of a time that its power depends on.
    """

    def __init__(self, bank: FilterBank, weighting: str | None) -> None:
        self._analysis, self._total = StreamingAnalysis(bank), weighting is not None
        self._taps = _weighting_taps(weighting or "Z", bank.sample_rate)
        self.n_bands, self.max_hop = len(bank) + self._total, max(bank.hops)
        reach = self._analysis.latency + len(self._taps) // 2 + self.max_hop // 2
        self.reach = reach + -reach % self.max_hop

    def strips(self, blocks: Iterable[np.ndarray], start: int) -> Iterator[Strip]:
        """The power of blocks `(channels, time)` that begin at sample `start`, amid silence."""
        start -= len(self._taps) // 2
        state, done = None, start
        for block in self._weighted(blocks):
            if self._total:
                yield Strip(slice(self.n_bands - 1, None), done, 1, 2 * block[:, None] ** 2)
                done += block.shape[1]
            piece, state = self._analysis(torch.from_numpy(block).float(), state)
            yield from _band_strips(piece, start)
        yield from _band_strips(self._analysis.flush(state), start)

    def _weighted(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The whole convolution with the weighting, by overlap-add."""
        if len(self._taps) == 1:
            yield from blocks
            return
        rest = np.zeros((1, len(self._taps) - 1))
        for block in blocks:
            full = fftconvolve(block, self._taps[None], axes=1)
            full[:, : rest.shape[1]] += rest
            ready, rest = np.hsplit(full, [block.shape[1]])
            yield ready
        yield rest


def _band_strips(piece: Subbands, start: int) -> Iterator[Strip]:
    for bands, group in zip(piece.group_slices, piece.groups, strict=True):
        if group.shape[-1]:
            hop, power = piece.hops[bands.start], group.real.square() + group.imag.square()
            yield Strip(bands, start + piece.start + (1 - hop) / 2, hop, power.numpy())


def _weighting_taps(curve: str, sample_rate: float) -> np.ndarray:
    """A zero-phase filter with the curve's gain up to Nyquist, which no bilinear design has."""
    if curve == "Z":
        return np.ones(1)
    if sample_rate > _MOST_RATE:
        raise ValueError(
            f"--weighting {curve} takes sample rates up to {_MOST_RATE:,} Hz, not "
            f"{sample_rate:,} Hz; resample the file"
        )
    half = max(round(_RING_SECONDS * sample_rate), 256)
    hz = torch.fft.rfftfreq(2 * half + 1, 1 / sample_rate, dtype=torch.float64)
    return np.roll(irfft(frequency_weighting(hz, curve).numpy(), 2 * half + 1), half)
