"""The family of windows that shapes a FilterBank's edges, at any length and any few samples."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import finite_array, one_of, sized

NAMES = ("chebyshev", "kaiser", "blackmanharris")

# A band adds the ripples of two edges, its table those of dropped taps, and a learned factor may
# lift the stopband against the peak. So an edge alone must ripple this far under the stopband.
_HEADROOM_DB = 20.0
# An edge ripples some 14 dB under the side lobes of its Chebyshev window.
_CHEBYSHEV_HEADROOM_DB = 8.0
_REFERENCE_HALF = 512
_WIDEST_LOBE = 32.0
# Only a window scaled down to a sample or two needs so many, and its series would never end.
_MOST_TERMS = 1000


@dataclasses.dataclass(frozen=True)
class Taper:
    """A symmetric window that is 1 in the middle.

    Attributes:
        name: One of `NAMES`, or `"custom"`.
        parameter: The side lobes in dB for Chebyshev; beta for Kaiser.
        samples: The second half of a custom window, which is interpolated to other lengths.
    """

    name: str
    parameter: float = 0.0
    samples: tuple[float, ...] = ()

    def values(self, n: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The window of length `2 * half + 1` at `n` samples from its middle; zero outside."""
        n, half = np.broadcast_arrays(np.abs(n).astype(float), np.asarray(half, dtype=float))
        inside = n <= half
        result = np.zeros(n.shape)
        n, half = n[inside], half[inside]
        if self.name == "chebyshev":
            half_lengths, which = np.unique(half, return_inverse=True)
            peaks = _chebyshev(np.zeros_like(half_lengths), half_lengths, self.parameter)
            result[inside] = _chebyshev(n, half, self.parameter) / peaks[which]
        elif self.name == "kaiser":
            shape = np.sqrt(1 - (n / half) ** 2)
            result[inside] = np.i0(self.parameter * shape) / np.i0(self.parameter)
        elif self.name == "blackmanharris":
            terms = enumerate((0.35875, 0.48829, 0.14128, 0.01168))
            result[inside] = sum(a * np.cos(np.pi * k * n / half) for k, a in terms)
        else:
            from scipy.interpolate import CubicSpline

            grid = np.linspace(0, 1, len(self.samples))
            curve = CubicSpline(grid, self.samples, bc_type=((1, 0.0), "not-a-knot"))
            result[inside] = curve(n / half)
        return result

    def half_lengths(self, transition: np.ndarray, stopband_db: float) -> np.ndarray:
        """The least `half` (not rounded) with the stopband `transition` cycles from the edge."""
        transition = np.minimum(transition, 0.25)
        if self.name != "chebyshev":
            return _measure(self, stopband_db)[0] / transition
        # acosh(1 / cos(a)), in a form that survives small angles.
        return _beta(self.parameter) / (2 * np.arcsinh(np.tan(np.pi * transition)))

    def half_power_shift(self, stopband_db: float) -> float:
        """`half` times the cycles per sample between an edge's -6 dB and -3 dB points."""
        return _measure(self, stopband_db)[1]


def _beta(side_lobes_db: float) -> float:
    return math.acosh(10 ** (side_lobes_db / 20))


def _chebyshev(n: np.ndarray, half: np.ndarray, side_lobes_db: float) -> np.ndarray:
    """Samples of the Dolph-Chebyshev window, scaled so that its ends are 1.

    Sample `i` of `N + 1` is `N a 2F1(1 - i, 1 - (N - i); 2; a)` with `a = tanh(beta / N)^2`. The
    series has only positive terms and needs a few dozen, so a band's few decimated taps cost
    nothing like the FFT of a whole window.
    """
    a = np.tanh(_beta(side_lobes_db) / (2 * half)) ** 2
    near, far = half - n, half + n
    term = 2 * half * a * (near > 0)
    total = term + (near == 0)
    for j in range(1, _MOST_TERMS):
        if not (term > 1e-17 * total).any():
            break
        term = term * (a * (near - j) * (far - j) / (j * (j + 1)))
        total += term
    return total


@functools.lru_cache(maxsize=32)
def _measure(taper: Taper, stopband_db: float) -> tuple[float, float]:
    """Where an edge settles under the stopband, and where it is 3 dB down; both times `half`."""
    size = 128 * _REFERENCE_HALF
    n = np.arange(1, _REFERENCE_HALF + 1)
    series = np.append(0, taper.values(n, np.array(_REFERENCE_HALF)) / (np.pi * n))
    cycles = np.arange(size // 2 + 1) / size
    shortfall = 0.5 - cycles + np.fft.rfft(series, size).imag
    place = cycles * _REFERENCE_HALF
    worst = np.maximum.accumulate(np.abs(shortfall)[::-1])[::-1]
    settled = place[worst <= 10 ** (-(stopband_db + _HEADROOM_DB) / 20)]
    lobe = float(settled[0]) if len(settled) else math.inf
    if taper.name != "chebyshev" and lobe > _WIDEST_LOBE:
        reached = -20 * math.log10(np.interp(_WIDEST_LOBE, place, worst)) - _HEADROOM_DB
        raise ValueError(
            f"the {taper.name} window gives a stopband of {math.floor(reached)} dB, short of "
            f"stopband_db = {stopband_db:g}; lower stopband_db or use window='chebyshev'"
        )
    first = int(np.argmax(shortfall < 1 - 0.5**0.5))
    pair = [first, first - 1]
    return lobe, float(np.interp(1 - 0.5**0.5, shortfall[pair], place[pair]))


def choose_taper(window: str | Callable[[int], Any], stopband_db: float) -> Taper:
    """The taper for a `window=` argument."""
    if callable(window):
        length = 2 * _REFERENCE_HALF + 1
        values = symmetric_window(name := f"window({length})", window(length))
        sized(name, values, [length], f"it must give {length}")
        return Taper("custom", samples=tuple(values[_REFERENCE_HALF:].tolist()))
    if one_of("window", window, NAMES) == "chebyshev":
        return Taper(window, stopband_db + _CHEBYSHEV_HEADROOM_DB)
    if window == "kaiser":
        # Kaiser's formula, with 2 dB for its error.
        return Taper(window, 0.1102 * (stopband_db + _HEADROOM_DB + 2 - 8.7))
    return Taper(window)


def symmetric_window(name: str, window: Any) -> np.ndarray:
    """Check a user's window, and return it exactly symmetric and 1 in the middle."""
    wanted = "one real row of odd length, as torchbank.design.chebyshev gives"
    values = finite_array(name, window, 1 << 20, wanted, ndim=1)
    if np.iscomplexobj(values):
        raise TypeError(f"{name} is complex; pass {wanted}")
    if len(values) % 2 == 0:
        raise ValueError(f"{name} has {len(values)} samples, and so no middle; pass {wanted}")
    middle = values[len(values) // 2]
    if middle <= 0:
        raise ValueError(f"{name} is {middle:g} in the middle; make it positive there")
    if np.abs(values - values[::-1]).max() > 1e-5 * middle:
        raise ValueError(
            f"{name} is not symmetric; pass periodic=False (torch) or sym=True (SciPy)"
        )
    return (values + values[::-1]) / (2 * middle)
