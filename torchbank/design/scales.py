"""Frequency scales: from Hz to a scale on which bands are equally wide, and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Zwicker's critical bands: the edge at each whole Bark. Past the table the last ratio repeats.
_ZWICKER = [0, 100, 200, 300, 400, 510, 630, 770, 920, 1080, 1270, 1480, 1720, 2000, 2320, 2700]
_ZWICKER += [3150, 3700, 4400, 5300, 6400, 7700, 9500, 12000, 15500]
_BARK_HZ = np.concatenate([_ZWICKER, 15500 * (15500 / 12000) ** np.arange(1, 80)])
_BARKS = np.arange(len(_BARK_HZ), dtype=float)

# Slaney's mel scale is linear up to 1 kHz, which is 15 mel, and logarithmic above.
_SLANEY_STEP = np.log(6.4) / 27


class Scale(NamedTuple):
    from_hz: Callable[[np.ndarray], np.ndarray]
    to_hz: Callable[[np.ndarray], np.ndarray]


SCALES = {
    "linear": Scale(lambda f: f, lambda u: u),
    "log": Scale(np.log, np.exp),
    "octave": Scale(np.log, np.exp),
    "htk": Scale(lambda f: 2595 * np.log10(1 + f / 700), lambda u: 700 * (10 ** (u / 2595) - 1)),
    "slaney": Scale(
        lambda f: np.where(f < 1e3, 0.015 * f, 15 + np.log(np.maximum(f, 1) / 1e3) / _SLANEY_STEP),
        lambda u: np.where(u < 15, u / 0.015, 1e3 * np.exp(_SLANEY_STEP * (u - 15))),
    ),
    "erb": Scale(
        lambda f: 21.4 * np.log10(1 + 0.00437 * f), lambda u: (10 ** (u / 21.4) - 1) / 0.00437
    ),
    "bark": Scale(
        lambda f: np.interp(f, _BARK_HZ, _BARKS), lambda u: np.interp(u, _BARKS, _BARK_HZ)
    ),
}


def spaced(scale: str, f_min: float, f_max: float, count: int) -> np.ndarray:
    """`count` frequencies in Hz from `f_min` to `f_max`, equally spaced on a scale."""
    from_hz, to_hz = SCALES[scale]
    low, high = from_hz(np.array([f_min, f_max]))
    points = to_hz(np.linspace(low, high, count))
    points[[0, -1]] = f_min, f_max
    return points


def midpoints(scale: str, edges: np.ndarray) -> np.ndarray:
    """The middle of each band on a scale; in Hz for a band where the scale is not defined."""
    from_hz, to_hz = SCALES[scale]
    low, high = edges[:-1], edges[1:]
    centers = (low + high) / 2
    defined = low > 0 if from_hz is np.log else low >= 0
    centers[defined] = to_hz((from_hz(low[defined]) + from_hz(high[defined])) / 2)
    return centers
