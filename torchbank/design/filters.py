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
from scipy.special import softmax

from .specification import Design, group_taps

Array = Any
"""A NumPy array or a tensor, as `xp` decides."""
Arrays = Mapping[str, Array]
SINES = ("rates", "phases", "amplitudes")
"""The constants that only moving edges need: `(weights + 1, 2 sides, 2 parts, taps)`."""
ROUNDED = (*SINES, "basis", "members", "floor", "unit_gain")
# Added to a harmonic's power, so that its magnitude has a slope at zero.
_FLOOR = 1e-6
# Time zero is taken as this instant, at which sin(t) / t is 1 in any precision.
_INSTANT = 1e-9


def _fused(a: Array, b: Array, c: Array, scale: float = 1) -> Array:
    """`a + scale * b * c`, which is one launch for tensors."""
    return a + scale * b * c if isinstance(a, np.ndarray) else a.addcmul(b, c, value=scale)


def _added(a: Array, b: Array, scale: float) -> Array:
    """`a + scale * b`, likewise."""
    return a + scale * b if isinstance(a, np.ndarray) else a.add(b, alpha=scale)


def _rounded(values: Array, like: Array) -> Array:
    return values if isinstance(values, np.ndarray) else values.to(like.dtype)


def edge_constants(edges: np.ndarray, pinned: Sequence[int] = ()) -> dict[str, np.ndarray]:
    """What `current_edges` needs. The outer edges never move, nor do those that are `pinned`."""
    every, span = np.arange(len(edges)), edges[-1:] - edges[0]
    fixed, shares = np.unique([0, *pinned, every[-1]]), np.diff(edges) / span
    arrays = {"edges": edges, "shares": shares, "log_shares": np.log(shares), "zero": np.zeros(1)}
    if pinned:
        below, above = (fixed[np.searchsorted(fixed, every[1:]) - side] for side in (1, 0))
        arrays |= {"below": below, "above": above, "ranges": (edges[above] - edges[below]) / span}
    return arrays | {"spans": span * ~np.isin(every, fixed)}


def constants(design: Design) -> dict[str, np.ndarray]:
    """The arrays from which the functions below make the filters, whatever the parameters."""
    shapes, hops = group_taps(design), np.array(design.hops)
    counts = np.repeat([taps for _, taps in shapes], [bands for bands, _ in shapes])
    band = np.repeat(np.arange(len(counts)), counts)
    step = np.arange(len(band)) - (np.cumsum(counts) - counts)[band]
    # A band's weights are a gain, cosines and sines: each the power of one harmonic.
    harmonic = np.r_[0 : design.order + 1, 1 : design.order + 1]
    members = harmonic == np.arange(design.order + 1)[:, None]
    edges, skews = np.array(design.edges), np.diff(design.transitions)
    rate, span = design.sample_rate, 1 / design.gain
    arrays = {
        **edge_constants(edges / rate, design.pinned_edges),
        **_sines(design, band, step, counts[band], harmonic),
        "origins": (edges[0] + skews / 2) / rate,
        "periods": 1 / (hops * span),
        "band": band,
        "step": step,
        "members": members.astype(float),
        # The floor under each harmonic's root stands in a place that is not the harmonic's.
        "floor": ((~members).cumsum(1) == 1) * ~members * _FLOOR**0.5,
        "unit_gain": np.outer(hops**0, harmonic == 0).astype(float),
    }
    if (np.abs(skews) > np.diff(edges) / design.request.max_stretch).any():
        arrays["skews"] = skews / rate / span
    if design.frozen_bands:
        arrays["unfrozen"] = ~np.isin(np.arange(len(hops)), design.frozen_bands)[:, None]
    return arrays


def _sines(
    design: Design, band: np.ndarray, step: np.ndarray, counts: np.ndarray, harmonic: np.ndarray
) -> dict[str, np.ndarray]:
    """The taps of a band around 0 Hz are sums of `amplitudes * sin(phases + rates * share)`.

    One more row of sines, of the band's middle, is the rotation that carries it there.
    """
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
    side, harmonic = np.array([1, -1])[:, None, None], harmonic[:, None, None, None]
    sine = (np.arange(len(harmonic)) > design.order)[:, None, None, None]
    gaps = np.array(design.spacings)[band] // hops[band] if design.order else 0 * band
    source, part = step - gaps * side * harmonic, np.arange(2)[:, None] ^ sine
    signs = np.where(sine, side * (1 - 2 * part), 1) * np.where(part, np.sign(source), 1)
    present = np.abs(source) < counts
    source = np.arange(len(band)) - step + np.abs(source) * present
    lowest = 2 * (time * design.edges[0] / design.sample_rate).round(1) % 2
    rotation = math.pi * (np.array([[[0.5, 1], [0, 0.5]]])[..., None] + lowest)
    rates = np.concatenate([turn[source] / 2, np.tile(2 * math.pi * time, (1, 2, 1, 1))])
    return {
        "rates": rates / design.gain,
        "phases": np.concatenate([np.angle(phasors)[source, part], rotation]),
        "amplitudes": np.abs(phasors)[source, part] * signs * present / 2,
    }


def _shares(xp: Any, arrays: Arrays, stretch: Array, max_stretch: float) -> Array:
    """Each band's share of the spectrum. Those between two pinned edges share that range."""
    logs = _added(arrays["log_shares"], xp.tanh(stretch), math.log(max_stretch) / 2)
    if "ranges" not in arrays:
        return softmax(logs) if xp is np else logs.softmax(0)
    shares = xp.exp(logs)
    sums = xp.concatenate([arrays["zero"], shares]).cumsum(0)
    return shares * arrays["ranges"] / (sums[arrays["above"]] - sums[arrays["below"]])


def current_edges(xp: Any, arrays: Arrays, values: Arrays, max_stretch: float) -> Array:
    """The edges for parameters `values`, which widen or narrow a band by at most `max_stretch`."""
    if "edges" not in values:
        return arrays["edges"]
    both = values["edges"], xp.zeros_like(values["edges"])
    now, first = [_shares(xp, arrays, stretch, max_stretch) for stretch in both]
    moves = xp.concatenate([arrays["zero"], now - first]).cumsum(0)
    return arrays["edges"] + arrays["spans"] * moves


def factor_weights(xp: Any, arrays: Arrays, response: Array, radius: float) -> Array:
    """The gain, cosines and sines of `1 + p`, where the taps of `p` sum to less than `radius`.

    That factor is real, multiplies a band's response, and travels with the band's middle.
    """
    if "unfrozen" in arrays:
        response = xp.where(arrays["unfrozen"], response, 0)
    harmonics = _fused(arrays["floor"], response[:, None], arrays["members"])
    total, unit = xp.linalg.norm(harmonics, None, -1).sum(-1)[:, None], arrays["unit_gain"]
    return _fused(unit, response, _fused(unit[:, :1], total, total) ** -0.5, radius)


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


def _terms(xp: Any, arrays: Arrays, shares: Array, middles: Array, weights: Array) -> Sequence[Any]:
    """The weighted `SINES` of bands with these widths and middles, and their rotation."""
    like, count = arrays["amplitudes"], weights.shape[1]
    # A band's samples cannot tell its middle from that plus any multiple of their rate.
    shares, middles = [_rounded(v, like)[None] for v in (shares, middles % arrays["periods"])]
    rows = xp.concatenate([xp.broadcast_to(shares, weights.T.shape), middles, weights.T])
    values, weights = _halves(rows[:, arrays["band"]][:, None, None], count + 1)
    terms, rotation = _halves(xp.sin(_fused(arrays["phases"], arrays["rates"], values)), count)
    return like * terms * weights, rotation.squeeze(0)


def _halves(rows: Array, count: int) -> Sequence[Array]:
    """The first `count` rows and the rest. The backward pass of two slices takes three launches."""
    return np.split(rows, [count]) if isinstance(rows, np.ndarray) else rows.split(count)


def basis(arrays: Arrays) -> np.ndarray:
    """`(weights, taps, 2)`: the filters that each weight of a factor makes on its own."""
    shares, ones = arrays["shares"], np.ones_like(arrays["unit_gain"])
    terms, rotation = _terms(np, arrays, shares, shares.cumsum() - shares / 2, ones)
    return np.einsum("wspt,opt->wto", terms, rotation, order="C")


def filters(xp: Any, arrays: Arrays, values: Arrays, design: Design) -> tuple[Array, Array]:
    """The filters for parameters `values`, and the middle of each band's support.

    The taps, `(taps, 2)`, are each band's at its own rate from time zero on, group after group as
    `group_taps` says. The other half is their conjugate.
    """
    shares, weights = arrays["shares"], arrays["unit_gain"]
    if "edges" in values:
        shares = _shares(xp, arrays, values["edges"], design.request.max_stretch)
    if "response" in values:
        weights = factor_weights(xp, arrays, values["response"], design.radius)
    centers = middles = _added(shares.cumsum(0), shares, -0.5)
    if "skews" in arrays:  # Beside a far wider transition, the support is that transition's.
        centers = middles + (xp.clip(arrays["skews"], -shares, shares) - arrays["skews"]) / 2
    terms, rotation = _terms(xp, arrays, shares, middles, weights)
    taps = (rotation * terms.sum((0, 1))).sum(1).T
    return taps, _added(arrays["origins"], centers, 1 / design.gain)


def stored_values(design: Design) -> dict[str, np.ndarray]:
    """A frozen design's parameters; none for any other, whose filters are the initial ones."""
    return {name: np.array(value, dtype=float) for name, value in (design.learned or {}).items()}


def stored_filters(design: Design, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The filters of a fixed or frozen design, or the initial ones of a learnable design."""
    taps, centers = filters(np, arrays, stored_values(design), design)
    return np.ascontiguousarray(taps), centers
