"""The bins of a constant-Q transform, by librosa's or nnAudio's conventions."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arguments import within
from .fir_design import MOST_IN_ALL, MOST_TAPS

Window = str | tuple[Any, ...]
C1 = 440 * 2 ** (-45 / 12)
"""The lowest C of a piano, in Hz."""
MOST_SHIFT, MOST_STRETCH = 2**0.25, 2.0
"""The factors by which a learned centre and Q may move either way."""
_OUR_NAMES = {
    "sr": "sample_rate",
    "fmin": "f_min",
    "n_bins": "n_bands",
    "fmax": "n_bands, which sets the highest frequency",
    "f_max": "n_bands, which sets the highest frequency",
    "output_format": "power: None for complex values, 1 for magnitudes",
    "trainable": "learnable",
    "tuning": "f_min * 2 ** (tuning / bins_per_octave) as f_min",
}


def _window(name: Window, size: int, convention: str = "librosa") -> np.ndarray:
    from scipy.signal import get_window

    if in_decibels(name, convention):
        deviations = math.sqrt(name[1] * math.log(10) / 10)  # type: ignore[operator]
        name = "gaussian", math.ceil(size / 2 / deviations)
    return get_window(name, size)


def in_decibels(window: Window, convention: str) -> bool:
    """Whether a window's parameter is how far down its ends are, as nnAudio's Gaussian's is."""
    return convention != "librosa" and window[0] == "gaussian"


def refuse_others(owner: str, others: Mapping[str, Any], **own_names: str | None) -> None:
    """Refuse arguments that a class does not take, and translate librosa's and nnAudio's."""
    if others:
        names = _OUR_NAMES | own_names
        ways = [f"for {name} use {names[name]}" for name in others if names.get(name)]
        given = ", ".join(f"{name} = {value!r:.40}" for name, value in others.items())
        otherwise = "leave that out, and expect what librosa and nnAudio give at their default"
        raise TypeError(f"{owner} does not take {given}; {'; '.join(ways) or otherwise}")


class Bins(NamedTuple):
    """Windowed waves.

    Attributes:
        frequencies: Their centres in Hz.
        levels: Factors on their power.
        lengths: Their lengths in samples, which for librosa are fractional.
        sizes: The samples of each window.
    """

    frequencies: np.ndarray
    levels: np.ndarray
    lengths: np.ndarray
    sizes: np.ndarray
    sample_rate: float
    window: Window
    convention: str

    @property
    def direction(self) -> int:
        """Which way a window runs in time: librosa convolves with it, and nnAudio correlates."""
        return 1 if self.convention == "librosa" else -1

    @property
    def reach(self) -> int:
        """The furthest that any of the filters can reach from time zero, once they learn."""
        return math.ceil(self.sizes.max() * MOST_SHIFT * MOST_STRETCH / 2) + 1

    def part(self, which: slice) -> "Bins":
        return Bins._make([v[which] if isinstance(v, np.ndarray) else v for v in self])

    def taps(self, shift: float = 1.0, stretch: float = 1.0) -> list[np.ndarray]:
        """The filters, odd in length and centred, with their centres and lengths times these."""
        filters = []
        sizes = np.maximum(np.round(self.sizes * stretch).astype(int), 2)
        powers = self.lengths * self.levels
        for frequency, power, size in zip(self.frequencies, powers, sizes, strict=True):
            half = (size + 1) // 2
            window = np.pad(_window(self.window, size, self.convention), (0, 2 * half + 1 - size))
            window *= math.sqrt(power) / np.abs(window).sum()
            turns = np.arange(-half, half + 1) * (shift * frequency / self.sample_rate)
            filters.append(window[:: self.direction] * np.exp(2j * np.pi * turns))
        return filters

    def extreme_taps(self) -> list[np.ndarray]:
        """The filters at their widest, moved as far down and as far up as they can learn to go."""
        shifts = 1 / MOST_SHIFT, MOST_SHIFT
        return [taps for shift in shifts for taps in self.taps(shift, 1 / (shift * MOST_STRETCH))]

    def cosines(self) -> list[float]:
        """The window as a sum of cosines from its middle, which lets its length vary smoothly."""
        terms = np.fft.rfft(np.fft.fftshift(_window(self.window, 16)), norm="forward").real
        terms[1:] *= 2
        wave = np.cos(2 * np.pi * np.outer(np.arange(101) / 101 - 0.5, np.arange(len(terms))))
        if not np.allclose(wave @ terms, _window(self.window, 101), atol=1e-9):
            raise ValueError(
                f"window = {self.window!r} is not a sum of cosines, which learnable=True needs; "
                "use 'hann', 'hamming', 'blackman', 'blackmanharris' or 'nuttall'"
            )
        return terms[: np.flatnonzero(np.abs(terms) > 1e-12)[-1] + 1].tolist()


def relative_bandwidth(bins_per_octave: int, convention: str) -> float:
    """The distance between bins as a share of their frequency."""
    ratio = 2 ** (1 / bins_per_octave)
    return (ratio**2 - 1) / (ratio**2 + 1) if convention == "librosa" else ratio - 1


def checked_window(window: Any, convention: str) -> Window:
    """The window in plain types, if it makes finite filters."""
    if isinstance(window, list | tuple):
        window = tuple(part.item() if hasattr(part, "item") else part for part in window)
    try:
        usable = isinstance(window, str | tuple) and np.isfinite(_window(window, 9, convention))
    except (TypeError, ValueError, IndexError, ArithmeticError):
        usable = False
    if not np.all(usable):
        raise ValueError(
            f"window = {window!r:.60} is unknown; use what scipy.signal.get_window takes, such as "
            "'hann' or ('kaiser', 8.0)"
        )
    return window


def _harmonic_frequencies(arguments: Mapping[str, Any]) -> np.ndarray:
    """`(harmonics, bands)`: the centres in Hz, if all lie under Nyquist."""
    f_min, n_bands, per_octave = (arguments[k] for k in ("f_min", "n_bands", "bins_per_octave"))
    harmonics, top = arguments.get("harmonics", [1.0]), arguments["sample_rate"] / 2
    room = math.ceil(per_octave * math.log2(top / (f_min * max(harmonics))) - 1e-9)
    if n_bands > room:
        most = top / max(harmonics) * 2 ** ((1 - n_bands) / per_octave)
        fewer = f"n_bands={room} or fewer, " if room > 0 else ""
        raise ValueError(
            f"f_min = {f_min:g} Hz with n_bands = {n_bands} puts bins above Nyquist, {top:g} Hz; "
            f"use {fewer}a higher sample_rate, or an f_min under {most:g}"
        )
    return np.outer(harmonics, f_min * 2.0 ** (np.arange(n_bands) / per_octave))


def _early_halvings(arguments: Mapping[str, Any], highest: np.ndarray) -> np.ndarray:
    """How often nnAudio's `CQT2010v2` halves the rate first, for bins up to each frequency."""
    per_octave = arguments["bins_per_octave"]
    q = arguments["filter_scale"] / relative_bandwidth(per_octave, "nnaudio")
    room = 0.85 * max(arguments["sample_rate"] // 2, 1) / (highest * (1 + 0.75 / q))
    by_hop = (arguments["hop_length"] - 1).bit_length() + 1
    by_hop -= math.ceil(arguments["n_bands"] / per_octave)
    return np.maximum(np.minimum(np.ceil(np.log2(room)) - 2, by_hop), 0)


def make_bins(arguments: Mapping[str, Any]) -> tuple[Bins, np.ndarray]:
    """The distinct bins in ascending order, and which of them each harmonic of each band is."""
    wanted = _harmonic_frequencies(arguments)
    levels, convention = np.ones(wanted.size), arguments["convention"]
    if convention == "nnaudio2010":
        levels = np.repeat(2 ** _early_halvings(arguments, wanted[:, -1]), arguments["n_bands"])
    octaves = np.round(np.log2(wanted / arguments["f_min"]), 9).ravel()
    _, first, places = np.unique(octaves + 1j * levels, return_index=True, return_inverse=True)
    rate, scale, gamma = (arguments[name] for name in ("sample_rate", "filter_scale", "gamma"))
    hz, alpha = wanted.ravel()[first], relative_bandwidth(arguments["bins_per_octave"], convention)
    lengths = scale / alpha * rate / (hz + gamma / alpha)
    if convention == "librosa":
        sizes = np.ceil(lengths / 2) + np.floor(lengths / 2)
    else:
        sizes = lengths = np.ceil(lengths)
    needs = f"f_min = {arguments['f_min']:g} Hz needs filters of"
    way = "raise f_min or gamma, or lower bins_per_octave or filter_scale"
    within(needs + " up to {} taps", lengths.max(), MOST_TAPS, way)
    within(needs + " {} taps in all", lengths.sum(), MOST_IN_ALL, way)
    if lengths.min() < 2:
        raise ValueError(
            f"filter_scale = {scale:g} with gamma = {gamma:g} leaves the highest filter under 2 "
            f"samples; use filter_scale={2.01 * scale / lengths.min():.3g} or more"
        )
    kind = rate, arguments["window"], convention
    return Bins(hz, levels[first], lengths, sizes.astype(int), *kind), places
