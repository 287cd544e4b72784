"""From a design and its parameters to the taps of its filters.

The formulas take `xp`, which is NumPy when a bank is designed and torch while it learns. They use
real arithmetic, so that they also export. Frequencies here are in cycles per sample.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .specification import Design, group_taps

Array = Any
"""A NumPy array or a tensor, as `xp` decides."""
FLOOR = 1e-6
"""Added to a harmonic's power, so that its magnitude has a slope at zero."""


class DecimatedTaps(NamedTuple):
    """Every band's filter at its own rate, from time zero on; the other half is the conjugate."""

    taps: Array
    """Real and imaginary parts, `(taps, 2)`: group after group, shaped as `group_taps` says."""
    center_freqs: Array
    """The middle of each band's support."""


def constants(design: Design) -> dict[str, np.ndarray]:
    """The arrays from which the functions below make the filters, whatever the parameters."""
    shapes = group_taps(design)
    taps = np.repeat([taps for _, taps in shapes], [count for count, _ in shapes])
    band = np.repeat(np.arange(len(taps)), taps)
    origin = (np.cumsum(taps) - taps)[band]
    step = np.arange(len(band)) - origin
    hops, half_lengths = np.array(design.hops), np.array(design.half_lengths)
    time = (step * hops[band]).astype(float)
    arrays = {
        "edges": np.array(design.edges) / design.sample_rate,
        "transitions": np.array(design.transitions) / design.sample_rate,
        "widening": np.array(design.widening) / design.sample_rate,
        "band": band,
        "time": time,
        "lower_window": design.taper.values(time, half_lengths[band]),
        "upper_window": design.taper.values(time, half_lengths[band + 1]),
        **pins(design),
    }
    if design.frozen_bands:
        arrays["unfrozen"] = ~np.isin(np.arange(len(hops)), design.frozen_bands)[:, None]
    arrays["center_freqs"] = _center_freqs(np, arrays, arrays["edges"])
    if design.order:
        spacings = np.array(design.spacings)
        lags = np.arange(-design.order, design.order + 1)
        source = step[:, None] - lags * (spacings // hops)[band, None]
        present = np.abs(source) < taps[band, None]
        arrays |= {
            "delays": (spacings[:, None] * lags).astype(float),
            "source": origin[:, None] + np.abs(source) * present,
            "real_sign": present.astype(float),
            "imag_sign": np.sign(source) * present.astype(float),
            **_factor_maps(design.order),
        }
        if "edges" not in design.learnable:
            arrays["basis"] = _basis(np, arrays, arrays["edges"])
    return arrays


def pins(design: Design) -> dict[str, np.ndarray]:
    """If edges are pinned: the nearest such edge below and above each band, and the free edges."""
    if not design.pinned_edges:
        return {}
    bands = np.arange(len(design.edges) - 1)
    fixed = np.unique([0, *design.pinned_edges, len(bands)])
    above = np.searchsorted(fixed, bands, "right")
    return {
        "pin_below": fixed[above - 1],
        "pin_above": fixed[above],
        "unpinned": ~np.isin(bands + 1, fixed),
    }


def _factor_maps(order: int) -> dict[str, np.ndarray]:
    """Matrices from a band's numbers (gain, cosines, sines) to the taps and harmonics they make."""
    size, lags = 2 * order + 1, np.arange(1, order + 1)
    real, imag, harmonic = (
        np.zeros((size, size)),
        np.zeros((size, size)),
        np.zeros((size, order + 1)),
    )
    real[0, order] = harmonic[0, 0] = 1
    real[lags, order + lags] = real[lags, order - lags] = 0.5
    imag[order + lags, order + lags], imag[order + lags, order - lags] = 0.5, -0.5
    harmonic[lags, lags] = harmonic[order + lags, lags] = 1
    return {"to_real": real, "to_imag": imag, "to_harmonic": harmonic, "unit_gain": np.eye(size)[0]}


def moved_edges(xp: Any, arrays: Mapping[str, Array], stretch: Array, max_stretch: float) -> Array:
    """`arrays["edges"]`, with bands widened or narrowed by a factor of at most `max_stretch`.

    The bands between two pinned edges share that range, whatever the others do.
    """
    edges = arrays["edges"]
    widths = edges[1:] - edges[:-1]
    scaled = widths * xp.exp(0.5 * math.log(max_stretch) * xp.tanh(stretch))
    if "unpinned" in arrays:
        below, above = arrays["pin_below"], arrays["pin_above"]
        before, after = [xp.concatenate([0 * w[:1], w.cumsum(0)]) for w in (widths, scaled)]
        fill = (before[above] - before[below]) / (after[above] - after[below])
        shift = (after[1:] - after[below]) * fill - (before[1:] - before[below])
        return xp.concatenate([edges[:1], edges[1:] + xp.where(arrays["unpinned"], shift, 0)])
    change = scaled * (widths.sum() / scaled.sum()) - widths
    return xp.concatenate([edges[:1], edges[1:-1] + change.cumsum(0)[:-1], edges[-1:]])


def _factor_weights(xp: Any, arrays: Mapping[str, Array], response: Array, radius: float) -> Array:
    """The gain, cosines and sines of `1 + p`, where the taps of `p` sum to less than `radius`."""
    if "unfrozen" in arrays:
        response = xp.where(arrays["unfrozen"], response, 0)
    total = xp.sqrt((response * response) @ arrays["to_harmonic"] + FLOOR).sum(-1)[:, None]
    return response * (radius / xp.sqrt(1 + total * total)) + arrays["unit_gain"]


def _travel(xp: Any, arrays: Mapping[str, Array], edges: Array) -> tuple[Array, Array]:
    """The cosines and sines that move each band's factor to the band's middle."""
    angle = (math.pi * (edges[1:] + edges[:-1]))[:, None] * arrays["delays"]
    return xp.cos(angle), xp.sin(angle)


def factor_taps(
    xp: Any, arrays: Mapping[str, Array], response: Array, edges: Array, radius: float
) -> tuple[Array, Array]:
    """The taps of `1 + p`, real and imaginary `(bands, 2 * order + 1)`, at `arrays["delays"]`.

    `p` is real, its taps' magnitudes sum to less than `radius`, and it travels with the band.
    """
    weights = _factor_weights(xp, arrays, response, radius)
    real, imag = weights @ arrays["to_real"], weights @ arrays["to_imag"]
    cos, sin = _travel(xp, arrays, edges)
    return real * cos - imag * sin, real * sin + imag * cos


def band_taps(
    xp: Any, time: Array, lower: Array, upper: Array, lower_window: Array, upper_window: Array
) -> tuple[Array, Array]:
    """An ideal band of gain 1 with a window on each edge: real and imaginary taps at `time`."""
    turn = 2 * math.pi * time
    low, high, origin = lower * turn, upper * turn, time == 0
    divisor = turn + origin
    real = (upper_window * xp.sin(high) - lower_window * xp.sin(low)) / divisor
    imag = (lower_window * xp.cos(low) - upper_window * xp.cos(high)) / divisor
    return real + (upper - lower) * origin, imag


def current_edges(
    xp: Any, arrays: Mapping[str, Array], values: Mapping[str, Array], max_stretch: float
) -> Array:
    """The edges for parameters `values`."""
    if "edges" not in values:
        return arrays["edges"]
    return moved_edges(xp, arrays, values["edges"], max_stretch)


def _center_freqs(xp: Any, arrays: Mapping[str, Array], edges: Array) -> Array:
    below, above = edges - arrays["transitions"], edges + arrays["transitions"]
    return (xp.minimum(below[:-1], below[1:]) + xp.maximum(above[:-1], above[1:])) / 2


def _plain_taps(xp: Any, arrays: Mapping[str, Array], edges: Array) -> tuple[Array, Array]:
    band, widening = arrays["band"], arrays["widening"]
    return band_taps(
        xp,
        arrays["time"],
        (edges - widening)[band],
        (edges + widening)[1:][band],
        arrays["lower_window"],
        arrays["upper_window"],
    )


def _basis(xp: Any, arrays: Mapping[str, Array], edges: Array) -> Array:
    """`(taps, 2, 2 * order + 1)`: the filters that each weight of a factor makes on its own."""
    real, imag = _plain_taps(xp, arrays, edges)
    real = real[arrays["source"]] * arrays["real_sign"]
    imag = imag[arrays["source"]] * arrays["imag_sign"]
    cos, sin = _travel(xp, arrays, edges)
    cos, sin = cos[arrays["band"]], sin[arrays["band"]]
    real, imag = real * cos - imag * sin, real * sin + imag * cos
    to_real, to_imag = arrays["to_real"].T, arrays["to_imag"].T
    later = (arrays["time"] != 0)[:, None]
    return xp.stack([real @ to_real - imag @ to_imag, (imag @ to_real + real @ to_imag) * later], 1)


def filters(
    xp: Any,
    arrays: Mapping[str, Array],
    values: Mapping[str, Array],
    max_stretch: float,
    radius: float,
) -> DecimatedTaps:
    """The filters, with gain 1, for parameters `values`."""
    edges = current_edges(xp, arrays, values, max_stretch)
    if "response" in values:
        basis = _basis(xp, arrays, edges) if "edges" in values else arrays["basis"]
        weights = _factor_weights(xp, arrays, values["response"], radius)
        taps = (basis * weights[arrays["band"]][:, None]).sum(-1)
    else:
        taps = xp.stack(_plain_taps(xp, arrays, edges), -1)
    return DecimatedTaps(
        taps, _center_freqs(xp, arrays, edges) if "edges" in values else arrays["center_freqs"]
    )


def stored_values(design: Design) -> dict[str, np.ndarray]:
    """A frozen design's parameters; none for any other, whose filters are the initial ones."""
    return {name: np.array(value, dtype=float) for name, value in (design.learned or {}).items()}


def stored_filters(design: Design, arrays: Mapping[str, np.ndarray]) -> DecimatedTaps:
    """The filters of a fixed or frozen design, or the initial ones of a learnable design."""
    return filters(np, arrays, stored_values(design), design.request.max_stretch, design.radius)
