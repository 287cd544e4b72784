"""Frequency scales: from Hz to a scale on which bands are equally wide, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Zwicker's critical bands: the edge at each whole Bark. Past the table the last ratio repeats.
_ZWICKER = [0, 100, 200, 300, 400, 510, 630, 770, 920, 1080, 1270, 1480, 1720, 2000, 2320, 2700]
_ZWICKER += [3150, 3700, 4400, 5300, 6400, 7700, 9500, 12000, 15500]
BARK_HZ = np.concatenate([_ZWICKER, 15500 * (15500 / 12000) ** np.arange(1, 80)])

# Slaney's mel scale is linear up to 1 kHz, which is 15 mel, and logarithmic above.
_SLANEY_STEP = float(np.log(6.4)) / 27


class Scale(NamedTuple):
    """Two functions of `xp`, which is NumPy or torch, and an array of its kind."""

    from_hz: Callable[[Any, Any], Any]
    to_hz: Callable[[Any, Any], Any]


def _bark(knots: Any) -> Scale:
    """Straight lines between the frequencies of whole Barks."""

    def from_hz(xp: Any, f: Any) -> Any:
        k = (xp.searchsorted(knots, f, side="right") - 1).clip(0, len(knots) - 2)
        return k + (f - knots[k]) / (knots[k + 1] - knots[k])

    def to_hz(xp: Any, u: Any) -> Any:
        k = (u.astype(int) if xp is np else u.long()).clip(0, len(knots) - 2)
        return knots[k] + (u - k) * (knots[k + 1] - knots[k])

    return Scale(from_hz, to_hz)


_LOG = Scale(lambda xp, f: xp.log(f), lambda xp, u: xp.exp(u))
SCALES = {
    "linear": Scale(lambda _, f: f, lambda _, u: u),
    "log": _LOG,
    "octave": _LOG,
    "htk": Scale(
        lambda xp, f: 2595 * xp.log10(1 + f / 700), lambda _, u: 700 * (10 ** (u / 2595) - 1)
    ),
    "slaney": Scale(
        lambda xp, f: xp.where(f < 1e3, 0.015 * f, 15 + xp.log(f.clip(min=1) / 1e3) / _SLANEY_STEP),
        lambda xp, u: xp.where(u < 15, u / 0.015, 1e3 * xp.exp(_SLANEY_STEP * (u - 15))),
    ),
    "erb": Scale(
        lambda xp, f: 21.4 * xp.log10(1 + 0.00437 * f),
        lambda _, u: (10 ** (u / 21.4) - 1) / 0.00437,
    ),
    "bark": _bark(BARK_HZ),
}


def spaced(scale: str, f_min: float, f_max: float, count: int) -> np.ndarray:
    """`count` frequencies in Hz from `f_min` to `f_max`, equally spaced on a scale."""
    from_hz, to_hz = SCALES[scale]
    low, high = from_hz(np, np.array([f_min, f_max]))
    points = to_hz(np, np.linspace(low, high, count))
    points[[0, -1]] = f_min, f_max
    return points


def midpoints(scale: str, edges: Any, xp: Any = np, bark_hz: Any = BARK_HZ) -> Any:
    """The middle of each band on a scale; in Hz for a band where the scale is not defined.

    With torch as `xp` it is differentiable, and needs `BARK_HZ` on the device of `edges`.
    """
    from_hz, to_hz = _bark(bark_hz) if scale == "bark" else SCALES[scale]
    low, high = edges[:-1], edges[1:]
    defined = low > 0 if SCALES[scale] is _LOG else low >= 0
    lower, upper = [from_hz(xp, xp.where(defined, hz, 1.0)) for hz in (low, high)]
    return xp.where(defined, to_hz(xp, (lower + upper) / 2), (low + high) / 2)
