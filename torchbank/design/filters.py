"""From a design and its parameters to the taps of its filters.

The formulas take `xp`, which is NumPy when a bank is designed and torch while it learns. They use
real arithmetic, so that they also export. Frequencies here are in cycles per sample.

A band is made around 0 Hz, where its taps depend on its width alone, and is then carried to its
middle. So only the edges need float64: taps come in the precision of the `ROUNDED` constants.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .specification import Design, group_taps

Array = Any
"""A NumPy array or a tensor, as `xp` decides."""
Arrays = Mapping[str, Array]
SINES = ("rates", "phases", "amplitudes")
"""The constants that only moving edges need: `(taps, 2 parts, 2 sides, weights)`."""
ROUNDED = (*SINES, "turns", "rotation", "basis", "members", "floor", "unit_gain")
# Added to a harmonic's power, so that its magnitude has a slope at zero.
_FLOOR = 1e-6
# Time zero is taken as this instant, at which sin(t) / t is 1 in any precision.
_INSTANT = 1e-9


def _fused(a: Array, b: Array, c: Array, scale: float = 1) -> Array:
    """`a + scale * b * c`, which is one launch for tensors."""
    return a + scale * b * c if isinstance(a, np.ndarray) else a.addcmul(b, c, value=scale)


def _rounded(values: Array, like: Array) -> Array:
    return values if isinstance(values, np.ndarray) else values.to(like.dtype)


def edge_constants(edges: np.ndarray, pinned: Sequence[int] = ()) -> dict[str, np.ndarray]:
    """What `current_edges` needs. The outer edges never move, nor do those that are `pinned`."""
    every = np.arange(len(edges))
    fixed = np.unique([0, *pinned, every[-1]])
    above = np.searchsorted(fixed, every, "right").clip(max=len(fixed) - 1)
    arrays = {"edges": edges, "widths": np.diff(edges), "zero": np.zeros(1)}
    if pinned:
        arrays |= {"pin_below": fixed[above - 1], "pin_above": fixed[above]}
    ranges = (edges[fixed[above]] - edges[fixed[above - 1]]) * ~np.isin(every, fixed)
    return arrays | {"ranges": ranges, "places": _places(np, arrays, arrays["widths"])}


def constants(design: Design) -> dict[str, np.ndarray]:
    """The arrays from which the functions below make the filters, whatever the parameters."""
    shapes, hops = group_taps(design), np.array(design.hops)
    counts = np.repeat([taps for _, taps in shapes], [bands for bands, _ in shapes])
    band = np.repeat(np.arange(len(counts)), counts)
    step = np.arange(len(band)) - (np.cumsum(counts) - counts)[band]
    # A band's weights are a gain, cosines and sines: each the power of one harmonic.
    harmonic = np.r_[0 : design.order + 1, 1 : design.order + 1]
    members = harmonic == np.arange(design.order + 1)[:, None]
    arrays = {
        **edge_constants(np.array(design.edges) / design.sample_rate, design.pinned_edges),
        **_sines(design, band, step, counts[band], harmonic),
        "skews": np.diff(design.transitions) / design.sample_rate,
        "half_hops": hops / 2,
        "band": band,
        "turns": 2 * math.pi * step[:, None, None],
        "rotation": math.pi * np.array([[0.5, 1], [0, 0.5]]),
        "members": members.astype(float),
        # The floor under each harmonic's root stands in a place that is not the harmonic's.
        "floor": ((~members).cumsum(1) == 1) * ~members * _FLOOR**0.5,
        "unit_gain": (harmonic == 0).astype(float),
    }
    if design.frozen_bands:
        arrays["unfrozen"] = ~np.isin(np.arange(len(hops)), design.frozen_bands)[:, None]
    return arrays


def _sines(
    design: Design, band: np.ndarray, step: np.ndarray, counts: np.ndarray, harmonic: np.ndarray
) -> dict[str, np.ndarray]:
    """The taps of a band around 0 Hz are sums of `amplitudes * sin(phases + rates * width)`."""
    hops, halves = np.array(design.hops), np.array(design.half_lengths)
    time = step * hops[band]
    turn = 2 * math.pi * np.maximum(time, _INSTANT)
    widening = np.array(design.widening) / design.sample_rate
    lower, upper = (
        design.taper.values(time, halves[k]) * np.exp(1j * turn * widening[k]) / turn
        for k in (band, band + 1)
    )
    phasors = np.stack([upper + lower, 1j * (lower - upper) * (time > 0)], -1)
    # Each weight adds the filter to itself, delayed and advanced; a sine also turns it by i or -i.
    side, sine = np.array([[1], [-1]]), np.arange(len(harmonic)) > design.order
    gaps = np.array(design.spacings)[band] // hops[band] if design.order else 0 * band
    source = step[:, None, None, None] - gaps[:, None, None, None] * side * harmonic
    part = np.arange(2)[:, None, None] ^ sine
    signs = np.where(sine, side * (1 - 2 * part), 1) * np.where(part, np.sign(source), 1)
    present = np.abs(source) < counts[:, None, None, None]
    source = (np.arange(len(band)) - step)[:, None, None, None] + np.abs(source) * present
    amplitudes = np.abs(phasors)[source, part] * signs * present / 2
    return {
        "rates": turn[source] / 2,
        "phases": np.angle(phasors)[source, part],
        "amplitudes": amplitudes,
    }


def _places(xp: Any, arrays: Arrays, widths: Array) -> Array:
    """How far each edge lies from the fixed edge below it to that above, from 0 to 1."""
    sums = xp.concatenate([arrays["zero"], widths]).cumsum(0)
    if "pin_below" not in arrays:
        return sums / sums[-1:]
    below = sums[arrays["pin_below"]]
    return (sums - below) / (sums[arrays["pin_above"]] - below)


def current_edges(xp: Any, arrays: Arrays, values: Arrays, max_stretch: float) -> Array:
    """The edges for parameters `values`, which widen or narrow a band by at most `max_stretch`.

    The bands between two pinned edges share that range, whatever the others do.
    """
    if "edges" not in values:
        return arrays["edges"]
    widths = arrays["widths"] * math.sqrt(max_stretch) ** xp.tanh(values["edges"])
    return _fused(arrays["edges"], arrays["ranges"], _places(xp, arrays, widths) - arrays["places"])


def factor_weights(xp: Any, arrays: Arrays, response: Array, radius: float) -> Array:
    """The gain, cosines and sines of `1 + p`, where the taps of `p` sum to less than `radius`.

    That factor is real, multiplies a band's response, and travels with the band's middle.
    """
    if "unfrozen" in arrays:
        response = xp.where(arrays["unfrozen"], response, 0)
    harmonics = _fused(arrays["floor"], response[:, None], arrays["members"])
    total, unit = xp.linalg.norm(harmonics, None, -1).sum(-1)[:, None], arrays["unit_gain"]
    return _fused(unit, response, _fused(unit[:1], total, total) ** -0.5, radius)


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


def _terms(xp: Any, arrays: Arrays, widths: Array, sums: Array) -> tuple[Array, Array]:
    """The `SINES` of bands, and `(taps, 2, 2)` to carry them to half the `sums` of their edges."""
    band, like = arrays["band"], arrays["amplitudes"]
    widths = _rounded(widths, like)[band][:, None, None, None]
    # A band's samples cannot tell its middle from that plus any multiple of their rate.
    middles = _rounded(sums * arrays["half_hops"] % 1, like)[band][:, None, None]
    terms = like * xp.sin(_fused(arrays["phases"], arrays["rates"], widths))
    return terms, xp.sin(_fused(arrays["rotation"], arrays["turns"], middles))


def basis(arrays: Arrays) -> np.ndarray:
    """`(weights, taps, 2)`: the filters that each weight of a factor makes on its own."""
    sums = arrays["edges"][:-1] + arrays["edges"][1:]
    terms, rotations = _terms(np, arrays, arrays["widths"], sums)
    return (rotations @ terms.sum(2)).transpose(2, 0, 1).copy()


def filters(
    xp: Any, arrays: Arrays, values: Arrays, max_stretch: float, radius: float
) -> tuple[Array, Array]:
    """The filters for parameters `values`, and the middle of each band's support.

    The taps, `(taps, 2)`, are each band's at its own rate from time zero on, group after group as
    `group_taps` says. The other half is their conjugate.
    """
    edges = current_edges(xp, arrays, values, max_stretch)
    lower, upper = edges[:-1], edges[1:]
    sums = lower + upper
    terms, rotations = _terms(xp, arrays, upper - lower, sums)
    if "response" in values:
        weights = factor_weights(xp, arrays, values["response"], radius)
        terms = terms * weights[arrays["band"]][:, None, None]
    elif terms.shape[-1] > 1:
        terms = terms[..., :1]
    taps = (rotations * terms.sum((2, 3))[:, None]).sum(-1)
    return taps, xp.clip((sums + arrays["skews"]) / 2, lower, upper)


def stored_values(design: Design) -> dict[str, np.ndarray]:
    """A frozen design's parameters; none for any other, whose filters are the initial ones."""
    return {name: np.array(value, dtype=float) for name, value in (design.learned or {}).items()}


def stored_filters(design: Design, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The filters of a fixed or frozen design, or the initial ones of a learnable design."""
    return filters(np, arrays, stored_values(design), design.request.max_stretch, design.radius)
