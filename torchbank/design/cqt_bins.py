"""The bins of a constant-Q transform, by librosa's or nnAudio's conventions."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments import number, one_of, whole
from .fir_spectra import MOST_FILTERS, MOST_HOP, MOST_IN_ALL, MOST_TAPS
from .scales import nyquist

Window = str | tuple[Any, ...]
C1 = 440 * 2 ** (-45 / 12)
"""The lowest C of a piano, in Hz."""
_MOST_COSINES = 8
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


def _window(name: Window, size: int) -> np.ndarray:
    from scipy.signal import get_window

    return get_window(name, size)


def refuse_others(owner: str, others: Mapping[str, Any], **own_names: str | None) -> None:
    """Refuse arguments that a class does not take, and translate librosa's and nnAudio's."""
    if others:
        names = _OUR_NAMES | own_names
        ways = [f"for {name} use {names[name]}" for name in others if names.get(name)]
        given = ", ".join(f"{name} = {value!r:.40}" for name, value in others.items())
        otherwise = "leave that out, and expect what librosa and nnAudio give at their default"
        raise TypeError(f"{owner} does not take {given}; {'; '.join(ways) or otherwise}")


@dataclasses.dataclass(frozen=True)
class Bins:
    """Windowed complex waves. The fields are `CQT`'s arguments, with all frequencies in Hz."""

    sample_rate: float
    frequencies: np.ndarray
    bins_per_octave: int
    gamma: float
    filter_scale: float
    window: Window
    convention: str

    @property
    def lengths(self) -> np.ndarray:
        """Each filter's length in samples, which for librosa is fractional."""
        alpha = relative_bandwidth(self.bins_per_octave, self.convention)
        q = self.filter_scale / alpha
        lengths = q * self.sample_rate / (self.frequencies + self.gamma / alpha)
        return lengths if self.convention == "librosa" else np.ceil(lengths)

    @property
    def sizes(self) -> np.ndarray:
        """The samples of each window."""
        lengths = self.lengths
        if self.convention == "librosa":
            lengths = np.ceil(lengths / 2) + np.floor(lengths / 2)
        return lengths.astype(int)

    @property
    def direction(self) -> int:
        """Which way a window runs in time: librosa convolves with it, and nnAudio correlates."""
        return 1 if self.convention == "librosa" else -1

    def part(self, which: slice) -> "Bins":
        return dataclasses.replace(self, frequencies=self.frequencies[which])

    def taps(self, shift: float = 1.0, stretch: float = 1.0) -> list[np.ndarray]:
        """The filters, odd in length and centred, with their centres and lengths times these."""
        filters = []
        sizes = np.maximum(np.round(self.sizes * stretch).astype(int), 2)
        for frequency, length, size in zip(self.frequencies, self.lengths, sizes, strict=True):
            half = (size + 1) // 2
            window = np.pad(_window(self.window, size), (0, 2 * half + 1 - size))
            window *= math.sqrt(length) / np.abs(window).sum()
            turns = np.arange(-half, half + 1) * (shift * frequency / self.sample_rate)
            filters.append(window[:: self.direction] * np.exp(2j * np.pi * turns))
        return filters

    def cosines(self) -> list[float]:
        """The window as a sum of cosines from its middle, which lets its length vary smoothly."""
        size = 2 * _MOST_COSINES
        terms = np.fft.rfft(np.fft.fftshift(_window(self.window, size))).real / size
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


def checked_arguments(
    sample_rate: Any,
    hop_length: Any,
    *,
    f_min: Any,
    n_bands: Any,
    bins_per_octave: Any,
    gamma: Any = 0.0,
    filter_scale: Any = 1.0,
    window: Any = "hann",
    convention: Any = "librosa",
    pad_mode: Any = None,
) -> dict[str, Any]:
    """The arguments that decide a transform's numbers, with their defaults filled in."""
    if sample_rate is None:
        raise TypeError("sample_rate is missing; pass the signals' rate in Hz, such as 22_050")
    convention = one_of("convention", convention, ("librosa", "nnaudio"))
    bins_per_octave = whole("bins_per_octave", bins_per_octave, most=MOST_FILTERS)
    if gamma is None:
        gamma = 24.7 * relative_bandwidth(bins_per_octave, convention) / 0.108
    if number("gamma", gamma) < 0:
        raise ValueError(f"gamma = {gamma} is negative; use 0 for a constant Q, or more")
    if pad_mode is None:
        pad_mode = "constant" if convention == "librosa" else "reflect"
    return {
        "sample_rate": 2 * nyquist(sample_rate),
        "hop_length": whole("hop_length", hop_length, most=MOST_HOP),
        "f_min": number("f_min", f_min, above=1e-30),
        "n_bands": whole("n_bands", n_bands, most=MOST_FILTERS),
        "bins_per_octave": bins_per_octave,
        "gamma": float(gamma),
        "filter_scale": number("filter_scale", filter_scale, above=0, most=1e30),
        "window": _checked_window(window),
        "convention": convention,
        "pad_mode": one_of("pad_mode", pad_mode, ("constant", "reflect")),
    }


def _checked_window(window: Any) -> Window:
    if isinstance(window, list | tuple):
        window = tuple(part.item() if hasattr(part, "item") else part for part in window)
    try:
        usable = isinstance(window, str | tuple) and np.isfinite(_window(window, 9)).all()
    except (TypeError, ValueError, IndexError):
        usable = False
    if not usable:
        raise ValueError(
            f"window = {window!r:.60} is unknown; use what scipy.signal.get_window takes, such as "
            "'hann' or ('kaiser', 8.0)"
        )
    return window


def harmonic_frequencies(arguments: Mapping[str, Any]) -> np.ndarray:
    """`(harmonics, bands)`: the centres in Hz, if all lie under Nyquist."""
    f_min, n_bands, per_octave = (arguments[k] for k in ("f_min", "n_bands", "bins_per_octave"))
    harmonics, top = arguments.get("harmonics", [1.0]), arguments["sample_rate"] / 2
    room = math.ceil(per_octave * math.log2(top / (f_min * max(harmonics))) - 1e-9)
    if room < 1:
        raise ValueError(
            f"f_min = {f_min:g} Hz puts a bin above Nyquist, {top:g} Hz; use less than "
            f"{top / max(harmonics):g}"
        )
    if n_bands > room:
        raise ValueError(
            f"n_bands = {n_bands} puts bins above Nyquist, {top:g} Hz; use n_bands={room} or "
            "fewer, a lower f_min or a higher sample_rate"
        )
    return np.outer(harmonics, f_min * 2.0 ** (np.arange(n_bands) / per_octave))


def make_bins(arguments: Mapping[str, Any]) -> tuple[Bins, np.ndarray]:
    """The distinct bins in ascending order, and which of them each harmonic of each band is."""
    wanted = harmonic_frequencies(arguments)
    octaves = np.round(np.log2(wanted / arguments["f_min"]), 9).ravel()
    _, first, places = np.unique(octaves, return_index=True, return_inverse=True)
    shared = [field.name for field in dataclasses.fields(Bins) if field.name != "frequencies"]
    bins = Bins(frequencies=wanted.ravel()[first], **{name: arguments[name] for name in shared})
    lengths = bins.lengths
    if lengths.max() > MOST_TAPS or lengths.sum() > MOST_IN_ALL:
        raise ValueError(
            f"f_min = {arguments['f_min']:g} Hz needs filters of up to {lengths.max():.7g} taps, "
            f"{lengths.sum():.8g} in all, and the limits are {MOST_TAPS} and "
            f"{MOST_IN_ALL}; raise f_min or gamma, or lower bins_per_octave or "
            "filter_scale"
        )
    if lengths.min() < 2:
        scale = 2.01 * bins.filter_scale / lengths.min()
        raise ValueError(
            f"filter_scale = {bins.filter_scale:g} with gamma = {bins.gamma:g} leaves the highest "
            f"filter under 2 samples; use filter_scale={scale:.3g} or more"
        )
    return bins, places.reshape(wanted.shape)
