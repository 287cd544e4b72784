"""Filters and weights in time whose band power follows `weights.T @ |stft(x)|^2`.

Such a band weighs the signal's spectrum by its column of weights convolved with the window's power
spectrum, so that is the filter's `|H|^2`. The filter's ringing supplies a part of the window's
spread in time, and a weighted mean over a few of the band's samples supplies the rest.

Frequencies are in cycles per sample.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from .fir_spectra import MOST_FILTERS

LEAST_WINDOW = 16
MOST_FFT = 1 << 14
MOST_WEIGHTS = 1 << 21
_MOST_TABLE = 1 << 26
FINE = 8
"""A response is tabulated at so many points for each bin of a frame."""
MOST_STRETCH = 2.0
_LEFT_OUT = 6e-5
"""The share of a band's power that may lie where its response is faded out."""
_SPACING = 2.2
"""Between the samples that a frame reads, in standard deviations of the filter's energy in time."""
_MOST_ERROR_DB = 1.5


class Band(NamedTuple):
    """A zero-phase filter, and how a frame reads it.

    Attributes:
        center: The frequency in the middle of `response`.
        response: Coefficients of a cubic B-spline, `FINE` to a bin, odd in number.
        least_stretch: How much narrower the filter can get and still fit a frame.
        delays: The samples that a frame reads, from its centre.
        weights: Theirs, which sum to 1, or to 0 for an empty band.
    """

    center: float
    response: np.ndarray
    least_stretch: float
    delays: np.ndarray
    weights: np.ndarray

    def bins(self, size: int) -> tuple[int, int]:
        """The range of a real FFT's bins outside which the response is zero."""
        half = (len(self.response) // 2 + 2) / FINE
        low, high = math.ceil(self.center * size - half), math.floor(self.center * size + half)
        return max(low, 0), min(high, size // 2) + 1


def frame_size(win_length: int) -> int:
    """The samples that a frame sees: an even, quick FFT size with room for the filters to grow."""
    return 2 * fft.next_fast_len(8 * math.ceil(1.25 * win_length / 16), real=True)


def fft_size(weights: np.ndarray, window: np.ndarray) -> int:
    """The STFT's `n_fft`, if these are its weights and its window."""
    for name, values, ndim, wanted in [
        ("weights", weights, 2, "(n_fft // 2 + 1, bands)"),
        ("window", window, 1, "(win_length,), such as torch.hann_window(400)"),
    ]:
        if values.ndim != ndim or not values.size or np.iscomplexobj(values):
            kind = "complex " * np.iscomplexobj(values)
            raise ValueError(f"{name} is {kind}of shape {values.shape}; pass real {wanted}")
        if not 1e-12 < (peak := np.abs(values).max()) < 1e12:
            raise ValueError(f"{name} has a peak of {peak:g}; scale it to between 1e-12 and 1e12")
    n_bins, n_bands = weights.shape
    n_fft = max(2 * n_bins - 2, len(window))
    if n_fft // 2 + 1 != n_bins:
        raise ValueError(
            f"weights has shape {weights.shape}, too few bins for a window of {len(window)}; pass "
            "(n_fft // 2 + 1, bands), which is librosa's mel matrix transposed"
        )
    if n_fft > MOST_FFT or n_bands > MOST_FILTERS or weights.size > MOST_WEIGHTS:
        raise ValueError(
            f"weights has shape {weights.shape}; use an n_fft of at most {MOST_FFT}, at most "
            f"{MOST_FILTERS} bands and {MOST_WEIGHTS} weights in all"
        )
    if len(window) < LEAST_WINDOW:
        raise ValueError(f"window has {len(window)} samples; use {LEAST_WINDOW} or more")
    if weights.min() < 0:
        row, band = np.unravel_index(weights.argmin(), weights.shape)
        raise ValueError(
            f"weights[{row}, {band}] = {weights[row, band]:g} is negative, which no filter's power "
            "can be; pass weights.clamp(min=0)"
        )
    return n_fft


def _filled(weights: np.ndarray) -> np.ndarray:
    """The weights with one bin in each empty band, between its neighbours', so it has a filter."""
    sums, bands = weights.sum(0), np.arange(weights.shape[1])
    used = sums > 1e-24
    centers = np.arange(len(weights)) @ weights[:, used] / sums[used]
    places = np.interp(bands[~used], bands[used], centers).round().astype(int)
    filled = weights * used
    filled[places, bands[~used]] = np.interp(bands[~used], bands[used], sums[used])
    return filled


def _variance(energy: np.ndarray, time: np.ndarray) -> float:
    return float(energy @ time**2 / energy.sum())


def _fade(inside: np.ndarray) -> np.ndarray:
    """From 0 to 1 as `inside` goes from 0 to 1."""
    return special.ndtr(7 * (inside - 0.5))


class _Window:
    """What the bands have in common: the window, on a ring of `FINE` frames."""

    def __init__(self, window: np.ndarray, n_fft: int) -> None:
        self.n_fft, self.size, self.half = n_fft, frame_size(len(window)), len(window) / 2
        self.time = np.rint(fft.fftfreq(FINE * self.size) * FINE * self.size).astype(int)
        self.own_time = np.arange(len(window)) + (n_fft - len(window)) // 2 - n_fft // 2
        self.values, self.ring = window, np.zeros(len(self.time))
        self.ring[self.own_time] = window
        self.offset = float(window**2 @ self.own_time / (window**2).sum())
        self.variance = _variance(window**2, self.own_time - self.offset)
        self.correlation = fft.ifft(np.abs(fft.fft(self.ring)) ** 2).real

    def ideal(self, column: np.ndarray, center: float) -> np.ndarray:
        """The taps of a band that is moved to 0 Hz, around the ring."""
        comb = fft.ifft(column, self.n_fft, norm="forward")[self.time % self.n_fft]
        comb = comb * np.exp(-2j * np.pi * center * self.time)
        root = np.sqrt(fft.fft(self.correlation * comb).real.clip(0))
        # A band of a bin or two is nearly the window itself, whose side lobes alternate in sign.
        centred = np.exp(2j * np.pi * self.offset * self.time / len(self.time))
        signs = np.sign((fft.fft(self.ring * comb) * centred).real)
        far = np.abs(self.time) > self.half
        return min(fft.ifft([root * signs, root]), key=lambda taps: np.linalg.norm(taps[far]))

    def readings(self, rest: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`count` delays and their weights with a variance of `rest`, shaped like the window."""
        if count == 1:
            return np.zeros(1), np.ones(1)
        places = np.linspace(-1, 1, count + 2)[1:-1]
        shape = np.abs(np.interp(places * self.half, self.own_time - self.offset, self.values))
        # A short filter leaves the whole of the squared window to the weights.
        weights = (shape + shape[::-1] + 1e-9 * np.abs(self.values).max()) ** (
            1 + rest / self.variance
        )
        delays = places * math.sqrt(rest / _variance(weights, places))
        return np.rint(delays.clip(-self.half, self.half)), weights / weights.sum()

    def band(self, column: np.ndarray) -> Band:
        center = float(np.arange(len(column)) @ column / column.sum() / self.n_fft)
        taps, time = self.ideal(column, center), self.time
        energy, near = np.abs(taps) ** 2, np.abs(time) <= self.half
        own = max(_variance(energy[near], time[near]), 0.1)
        rest = max(self.variance - own, 0)
        span = 2 * self.half * math.sqrt(rest / self.variance)
        count = max(round(0.9 * span / (_SPACING * math.sqrt(own))), 1 + (rest > 0.02 * own))
        delays, weights = self.readings(rest, min(count, len(self.values)))
        room = self.size / 2 - delays.max()
        taps = taps * _fade((room - np.abs(time)) / (self.size / 2 - self.half))
        beyond = np.bincount(np.abs(time), np.abs(taps) ** 2)[::-1].cumsum()[::-1]
        reach = max(int((beyond > 1e-3 * beyond[0]).sum()), 1)

        response = fft.fft(taps / np.sinc(time / len(time)) ** 4).real
        beyond = np.bincount(np.abs(time), np.abs(fft.fft(taps)) ** 2)[::-1].cumsum()
        fade = 3 * FINE
        half = min(int((beyond > _LEFT_OUT * beyond[-1]).sum()) + fade // 2, len(time) // 2 - 3)
        points = np.arange(-half, half + 1)
        response = response[points] * _fade((half - np.abs(points)) / fade)
        response *= math.sqrt(energy.sum() / (np.abs(taps) ** 2).sum())
        return Band(center, response, np.clip(reach / room, 1 / MOST_STRETCH, 0.9), delays, weights)


def _noise_powers(band: Band, spectra: np.ndarray) -> np.ndarray:
    """The band's frames from their two-sided `spectra`, `(frames, size)`."""
    size, half = spectra.shape[1], len(band.response) // 2
    middle = band.center * size
    bins = np.arange(math.ceil(middle - half / FINE), math.floor(middle + half / FINE) + 1)
    gains = np.interp((bins - middle) * FINE, np.arange(-half, half + 1), band.response) / size
    turns = np.exp(2j * np.pi * np.outer(bins, band.delays + size // 2) / size)
    return np.abs(spectra[:, bins % size] * gains @ turns) ** 2 @ band.weights


def make_bands(weights: np.ndarray, window: np.ndarray, power: float) -> list[Band]:
    """A band for each column of `weights`, if it follows the STFT's on white noise.

    With `power=1`, the root of a band's power follows `weights.T @ |stft(x)|` instead.
    """
    shared = _Window(window, fft_size(weights, window))
    size, n_fft = shared.size, shared.n_fft
    if abs(shared.offset) > 1 + 0.02 * math.sqrt(shared.variance):
        raise ValueError(
            f"window has its energy {shared.offset:+.1f} samples from its middle; pass a symmetric "
            "one, such as torch.hann_window"
        )
    noise = np.random.default_rng(0).standard_normal((48, size))
    spectra = fft.fft(noise)
    theirs = np.abs(fft.rfft(noise[:, shared.own_time + size // 2] * window, n_fft)) ** 2
    bands, entries = [], 0
    for k, column in enumerate(_filled(weights).T):
        band = shared.band(column)
        entries += 2 * len(band.delays) * size
        if entries > _MOST_TABLE:
            raise ValueError(
                f"weights has bands too wide for a window of {len(window)} samples: they need "
                f"more than {_MOST_TABLE} numbers; use a shorter window"
            )
        error = np.abs(10 * np.log10(_noise_powers(band, spectra) / (theirs @ column))).mean()
        if not error < _MOST_ERROR_DB:
            raise ValueError(
                f"weights[:, {k}] under this window is not one filter's band: on noise it would "
                f"be {error:.1f} dB off; pass a tapered window or window_fn, such as Hann's, and "
                "bands with one smooth peak each, such as mel triangles"
            )
        if power == 1:
            band = band._replace(response=band.response * _magnitude_gain(column, shared))
        bands.append(band._replace(weights=band.weights * (weights[:, k].sum() > 1e-24)))
    return bands


def _magnitude_gain(column: np.ndarray, shared: _Window) -> float:
    """The mean of `column @ |X|` over that of `sqrt(column @ |X|^2)`, on Gaussian noise."""
    overlap = np.abs(fft.fft(shared.values**2, shared.n_fft)) ** 2
    squares = overlap @ fft.ifft(np.abs(fft.fft(column, shared.n_fft)) ** 2).real / overlap[0]
    freedom = column.sum() ** 2 / squares
    root = math.exp(math.lgamma(freedom + 0.5) - math.lgamma(freedom)) / math.sqrt(freedom)
    return math.sqrt(math.pi / 4 * column.sum()) / root


def group_sizes(bands: list[Band], size: int) -> list[int]:
    """How many neighbours at a time share their bins and their number of readings.

    A group grows while that costs less than the product that it saves.
    """
    sizes: list[int] = []
    low = high = count = 0
    for band in bands:
        (first, stop), own = band.bins(size), len(band.delays)
        joined = min(low, first), max(high, stop), max(count, own)
        # Each row is also written and read, which costs as much as some 24 bins.
        apart = (sizes[-1] * (high - low + 24) * count if sizes else 0) + (stop - first + 24) * own
        if sizes and (sizes[-1] + 1) * (joined[1] - joined[0] + 24) * joined[2] < apart + 400:
            sizes[-1] += 1
            low, high, count = joined
        else:
            sizes.append(1)
            low, high, count = first, stop, own
    return sizes


def signature(centers: Sequence[float], responses: Sequence[np.ndarray]) -> dict[str, list[float]]:
    """Numbers that tell one set of bands from another in a checkpoint.

    Mel weights are computed in float32, and their last digits differ between machines. The scales
    here keep that within the tolerance of the comparison.
    """
    peaks = [float(np.log(np.abs(response).max())) / 1e5 for response in responses]
    return {"centers": [float(center) / 100 for center in centers], "peaks": peaks}
