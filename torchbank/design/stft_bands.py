"""Filters that match the bands of `weights.T @ |stft(x)|^2`.

Such a band weighs the signal's spectrum by its column of weights convolved with the window's power
spectrum, so that is the filter's `|H|^2`. The window's far side lobes are left out.

Frequencies are in cycles per sample.
"""

import math

import numpy as np
from scipy import fft, special

FINE = 8
"""A response is tabulated at so many points for each bin of a filter's FFT."""
MOST_STRETCH = 2.0
_LEAST_WINDOW, _MOST_FFT, _MOST_WEIGHTS = 16, 1 << 14, 1 << 21
_LEFT_OUT = 6e-5
"""The share of a band's power that may lie where its response is faded out."""
_SPACING = 2.2
"""Between a band's samples under a window, in standard deviations of the filter's energy."""


def filter_size(win_length: int) -> int:
    """The taps of a filter: an even, quick FFT size with room for the filters to grow."""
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
    n_fft = max(2 * len(weights) - 2, len(window))
    if n_fft // 2 + 1 != len(weights):
        raise ValueError(
            f"weights has shape {weights.shape}, too few bins for a window of {len(window)}; pass "
            "(n_fft // 2 + 1, bands), which is librosa's mel matrix transposed"
        )
    return n_fft


def filled(weights: np.ndarray) -> np.ndarray:
    """The weights with one bin in each empty band, between its neighbours', so it has a filter."""
    sums, bands = weights.sum(0), np.arange(weights.shape[1])
    if not (used := sums > 1e-24).any():
        return np.ones_like(weights)
    centers = np.arange(len(weights)) @ weights[:, used] / sums[used]
    places = np.interp(bands[~used], bands[used], centers).round().astype(int)
    result = weights * used
    result[places, bands[~used]] = np.interp(bands[~used], bands[used], sums[used])
    return result


def _variance(energy: np.ndarray, time: np.ndarray) -> float:
    return float(energy @ time**2 / energy.sum())


def _fade(inside: np.ndarray) -> np.ndarray:
    """From 0 to 1 as `inside` goes from 0 to 1."""
    return special.ndtr(7 * (inside - 0.5))


class _Window:
    """What the bands have in common: the window, on a ring of `FINE` filters."""

    def __init__(self, window: np.ndarray, n_fft: int) -> None:
        self.n_fft, self.size, self.half = n_fft, filter_size(len(window)), len(window) / 2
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

    def farthest(self, own: float) -> float:
        """How far from a frame's centre lie the samples of a band that stand for the window.

        The filter's ringing, of variance `own`, supplies a part of the window's spread in time.
        """
        rest = max(self.variance - own, 0)
        span = 2 * self.half * math.sqrt(rest / self.variance)
        count = max(round(0.9 * span / (_SPACING * math.sqrt(own))), 1 + (rest > 0.02 * own))
        if count == 1:
            return 0
        places = np.linspace(-1, 1, min(count, len(self.values)) + 2)[1:-1]
        shape = np.abs(np.interp(places * self.half, self.own_time - self.offset, self.values))
        shape = shape + shape[::-1] + 1e-9 * np.abs(self.values).max()
        spread = _variance(shape ** (1 + rest / self.variance), places)
        return round(min(places[-1] * math.sqrt(rest / spread), self.half))

    def band(self, column: np.ndarray, power: float) -> tuple[np.ndarray, float]:
        """A response, and how much narrower it can get before the filter outgrows its taps."""
        center = float(np.arange(len(column)) @ column / column.sum() / self.n_fft)
        taps, time = self.ideal(column, center), self.time
        energy, near = np.abs(taps) ** 2, np.abs(time) <= self.half
        room = self.size / 2 - self.farthest(max(_variance(energy[near], time[near]), 0.1))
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
        response *= self.magnitude_gain(column) if power == 1 else 1
        return response, float(np.clip(reach / room, 1 / MOST_STRETCH, 0.9))

    def magnitude_gain(self, column: np.ndarray) -> float:
        """The mean of `column @ |X|` over that of `sqrt(column @ |X|^2)`, on Gaussian noise."""
        overlap = np.abs(fft.fft(self.values**2, self.n_fft)) ** 2
        squares = overlap @ fft.ifft(np.abs(fft.fft(column, self.n_fft)) ** 2).real / overlap[0]
        freedom = column.sum() ** 2 / squares
        root = math.exp(math.lgamma(freedom + 0.5) - math.lgamma(freedom)) / math.sqrt(freedom)
        return math.sqrt(math.pi / 4 * column.sum()) / root


def matching_bands(
    weights: np.ndarray, window: np.ndarray, n_fft: int, power: float
) -> list[tuple[np.ndarray, float]]:
    """For each column of `weights`, a zero-phase response and its least stretch.

    A response is an odd number of coefficients of a cubic B-spline, around the band's centre. With
    `power=1`, the root of a band's power follows `weights.T @ |stft(x)|` on noise.
    """
    shared = _Window(window, n_fft)
    for fault, way_out in [
        (n_fft > _MOST_FFT, f"an n_fft of at most {_MOST_FFT}, not {n_fft}"),
        (weights.size > _MOST_WEIGHTS, f"at most {_MOST_WEIGHTS} weights, not {weights.size}"),
        (len(window) < _LEAST_WINDOW, f"a window from {_LEAST_WINDOW} samples, not {len(window)}"),
        (weights.min() < 0, f"no negative weight, such as {weights.min():g}"),
        (abs(shared.offset) > 1 + 0.02 * math.sqrt(shared.variance), "a symmetric window"),
    ]:
        if fault:
            raise ValueError(f"the filters of layer.bank and of learnable='taps' need {way_out}")
    return [shared.band(column, power) for column in filled(weights).T]
