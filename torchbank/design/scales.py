"""Frequency scales, and band edges: the stock partitions and the checks on a user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import argument, checked, finite_array, number

MOST_BANDS = 8192
LEAST_HZ = 1e-30
"""Positive frequencies start here, so that their ratios to any sample rate stay finite."""

# Zwicker's critical bands: the edge at each whole Bark. Past the table the last ratio repeats.
_ZWICKER = [0, 100, 200, 300, 400, 510, 630, 770, 920, 1080, 1270, 1480, 1720, 2000, 2320, 2700]
_ZWICKER += [3150, 3700, 4400, 5300, 6400, 7700, 9500, 12000, 15500]
BARK_HZ = np.concatenate([_ZWICKER, 15500 * (15500 / 12000) ** np.arange(1, 80)])

# Slaney's mel scale is linear up to 1 kHz, which is 15 mel, and logarithmic above.
_SLANEY_STEP = float(np.log(6.4)) / 27


Scale = tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]
"""From Hz and to Hz: functions of `xp`, which is NumPy or torch, and an array of its kind."""


def _bark(knots: Any) -> Scale:
    """Straight lines between the frequencies of whole Barks."""

    def from_hz(xp: Any, f: Any) -> Any:
        k = (xp.searchsorted(knots, f, side="right") - 1).clip(0, len(knots) - 2)
        return k + (f - knots[k]) / (knots[k + 1] - knots[k])

    def to_hz(xp: Any, u: Any) -> Any:
        k = (u.astype(int) if xp is np else u.long()).clip(0, len(knots) - 2)
        return knots[k] + (u - k) * (knots[k + 1] - knots[k])

    return from_hz, to_hz


_LOG: Scale = (lambda xp, f: xp.log(f), lambda xp, u: xp.exp(u))
SCALES: dict[str, Scale] = {
    "linear": (lambda _, f: f, lambda _, u: u),
    "log": _LOG,
    "octave": _LOG,
    "htk": (lambda xp, f: 2595 * xp.log10(1 + f / 700), lambda _, u: 700 * (10 ** (u / 2595) - 1)),
    "slaney": (
        lambda xp, f: xp.where(f < 1e3, 0.015 * f, 15 + xp.log(f.clip(min=1) / 1e3) / _SLANEY_STEP),
        lambda xp, u: xp.where(u < 15, u / 0.015, 1e3 * xp.exp(_SLANEY_STEP * (u - 15))),
    ),
    "erb": (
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


def nyquist(sample_rate: Any) -> float:
    """Half of a checked sample rate."""
    return argument("All", "sample_rate", sample_rate) / 2


def _require_under_nyquist(name: str, hz: float, top: float) -> None:
    if hz > top:
        raise ValueError(
            f"{name} = {hz:g} Hz is above the Nyquist frequency ({top:g} Hz); "
            "lower it or raise sample_rate"
        )


def is_sequence(value: Any) -> bool:
    """Whether a value has entries, unlike a number or an array of no dimensions."""
    return hasattr(value, "__len__") and getattr(value, "ndim", None) != 0


def checked_frequencies(name: str, values: Any) -> np.ndarray:
    """A sequence, array or tensor of finite numbers as a 1-D float64 array."""
    array = finite_array(name, values, MOST_BANDS + 1, "a list in Hz")
    if array.ndim != 1 or np.iscomplexobj(array):
        raise ValueError(f"{name} = {values!r:.80} is not a flat list; pass real numbers in Hz")
    return array


def complete_edges(
    edges: Any, sample_rate: float, *, onesided: bool = True
) -> tuple[np.ndarray, tuple[int, int]]:
    """Check edges and extend them over the whole spectrum; also return the bands asked for."""
    top = nyquist(sample_rate)
    bottom = 0.0 if onesided else -top
    given = checked_frequencies("edges", edges)
    if len(given) < 2:
        raise ValueError(f"edges = {given.tolist()} makes no band; give at least two edges")
    # An end that misses only by float32 rounding is meant to be the end.
    given[np.abs(given - top) <= 2e-7 * top] = top
    given[np.abs(given - bottom) <= 2e-7 * abs(bottom) + 1e-12 * top] = bottom
    for i in np.flatnonzero(given > top)[:1]:
        _require_under_nyquist(f"edges[{i}]", given[i], top)
    for i in np.flatnonzero(given < bottom)[:1]:
        way_out = "raise it, or use onesided=False for complex input" if onesided else "raise it"
        raise ValueError(f"edges[{i}] = {given[i]:g} Hz is below {bottom:g} Hz; {way_out}")
    for i in np.flatnonzero(np.diff(given) <= 0)[:1] + 1:
        fault = "repeats" if given[i] == given[i - 1] else "is below"
        raise ValueError(
            f"edges[{i}] = {given[i]:g} Hz {fault} edges[{i - 1}] = {given[i - 1]:g} Hz; "
            "sort the edges and remove repeats"
        )
    below, above = int(given[0] > bottom), int(given[-1] < top)
    return np.concatenate([[bottom] * below, given, [top] * above]), (below, below + len(given) - 1)


def frequency_range(
    sample_rate: float, f_min: float, f_max: float | None, lowest: float = 0.0
) -> tuple[float, float]:
    """Check `f_min` and `f_max`, which by default is Nyquist."""
    top = nyquist(sample_rate)
    low, high = number("f_min", f_min), top if f_max is None else number("f_max", f_max)
    if low < lowest:
        raise ValueError(f"f_min = {low:g} Hz is below {lowest:g} Hz; raise it")
    _require_under_nyquist("f_max", high, top)
    if low >= high:
        raise ValueError(f"f_min = {low:g} Hz is not below f_max = {high:g} Hz; lower f_min")
    return low, high


@checked("FilterBank")
def scale_edges(scale: str, sample_rate: float, n_bands: int, *ends: Any) -> np.ndarray:
    """The edges of `n_bands` bands that are equally wide on a scale, over a `frequency_range`."""
    return spaced(scale, *frequency_range(sample_rate, *ends), n_bands + 1)


def widened_edges(scale: str, edges: np.ndarray, least: float) -> np.ndarray | None:
    """As many bands over the same range, none under `least` Hz wide, if they fit.

    The lowest have just that width, as few as it takes, and the rest are equally wide on the scale.
    """
    for k in range(len(edges) - 1) if least * (len(edges) - 1) <= edges[-1] - edges[0] else ():
        rest = spaced(scale, edges[0] + k * least, edges[-1], len(edges) - k)
        if np.diff(rest).min() >= least:
            return np.append(edges[0] + least * np.arange(k), rest)
    return None
