"""What a design means for synthesis: its conditioning, and how far its dual filters reach."""

import math
from typing import Any

import numpy as np
from scipy.fft import hfft, ifft

from .filters import band_taps, constants, stored_filters
from .specification import Design, group_taps


def ringing_length(design: Design) -> int:
    """The samples over which the sharpest edge rings: the time scale of the dual filters."""
    sharpest = min(design.transitions) / design.sample_rate
    return max(2 * int(design.band_half_lengths.max()) + 1, int(3 / sharpest))


def _responses(design: Design, multiple: int) -> tuple[list[tuple[Any, Any]], np.ndarray]:
    """Bins and responses by group, for an FFT of `multiple` ringing lengths; their power sum."""
    max_hop = max(design.hops)
    n_fft = max_hop << (multiple * ringing_length(design) // max_hop).bit_length()
    parts, center_freqs = stored_filters(design, constants(design))
    taps, power = parts[:, 0] + 1j * parts[:, 1], np.zeros(n_fft)
    groups, band, offset = [], 0, 0
    for count, width in group_taps(design):
        hop = design.hops[band]
        size = n_fft // hop
        response = hop * hfft(taps[offset : offset + count * width].reshape(count, width), size)
        first = np.ceil(center_freqs[band : band + count, None] * n_fft - size / 2).astype(int)
        bins = (first + ((np.arange(size) - first) & (size - 1))) & (n_fft - 1)
        power += np.bincount(bins.ravel(), response.ravel() ** 2, n_fft)
        groups.append((bins, response))
        band, offset = band + count, offset + count * width
    return groups, power + np.roll(power[::-1], 1) if design.onesided else power


def condition_bound(design: Design) -> float:
    """A bound on `B / A` without the learned factor, wherever learnable edges may go."""
    if "edges" not in design.learnable:
        _, power = _responses(design, 4)
        return 1.05 * float(power.max() / power.min())  # 5% for extremes between the grid's points
    widths = np.diff(design.edges) / design.request.max_stretch
    edges, reach = np.append(0, np.cumsum(widths)), np.array(design.transitions)
    if design.onesided:
        edges, reach = np.r_[-edges[:0:-1], edges], np.r_[reach[:0:-1], reach]
    else:
        edges, reach = np.r_[edges[:-1] - edges[-1], edges], np.r_[reach[:-1], reach]
    edges, reach = np.r_[edges, edges[1:] + edges[-1] - edges[0]], np.r_[reach, reach[1:]]
    # Two transitions can meet only if they do with the bands between them at their narrowest.
    # Where t of them meet, at most t + 1 bands share a sum of at least 1, so A >= 1 / (t + 1).
    starts, ends = np.sort(edges - reach), np.sort(edges + reach)
    touching = np.searchsorted(starts, starts, "right") - np.searchsorted(ends, starts + 1e-9)
    meeting = int(touching.max())
    # B <= the sum of the magnitudes times their maximum. Widening and negative lobes add to it.
    dip = _deepest_dip(design, widths)
    widened = 2**0.5 - 1 if design.request.crossover == "power" else 0
    total = 1 + meeting * widened + 2 * (meeting + 1) * dip
    return 1.02 * (meeting + 1) * total * (1 + dip)


def _deepest_dip(design: Design, widths: np.ndarray) -> float:
    """How far under zero a band at its narrowest goes, where one edge's skirt passes the other."""
    half_lengths = np.array(design.half_lengths)
    longer = np.maximum(half_lengths[:-1], half_lengths[1:])
    # Scaled in time to 512 taps, all bands fit one array. Wider bands dip less than they do here.
    time = np.arange(513.0)
    windows = [
        design.taper.values(time, h[:, None] * 512 / longer[:, None])
        for h in (half_lengths[:-1], half_lengths[1:])
    ]
    upper = np.minimum(widths / design.sample_rate * longer / 512, 0.25)[:, None]
    real, imag = band_taps(np, time, 0 * upper, upper, *windows)
    return max(0.0, -float(hfft(real + 1j * imag, 4096).min()))


def dual_reach(design: Design, level_db: float) -> int:
    """The samples on each side of time zero beyond which every dual filter is `level_db` down."""
    groups, power = _responses(design, 12 if design.learned else 6)
    reach = 0
    for bins, response in groups:
        size = bins.shape[1]
        energy = np.abs(ifft(response / power[bins])[:, : size // 2]) ** 2
        beyond = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1]
        loud = (beyond > beyond[:, :1] * 10 ** (-level_db / 10)).any(0)
        reach = max(reach, (int(loud.sum()) - 1) * (len(power) // size))
    return reach


def latency_budget(max_latency: float, sample_rate: float) -> int:
    """`max_latency` in whole samples."""
    return math.floor(max_latency * sample_rate + 1e-6)


def stream_reach(design: Design) -> int:
    """How far streamed synthesis looks ahead: well under the stopband if `max_latency` allows."""
    reach = dual_reach(design, design.stopband_db + 25)
    if design.request.max_latency is None:
        return reach
    budget = latency_budget(design.request.max_latency, design.sample_rate)
    return min(reach, budget - lookahead(design))


def lookahead(design: Design) -> int:
    """The input past the start of a largest hop that analysis needs for all samples in it."""
    hops = np.array(design.hops)
    return int((hops.max() - hops + design.band_half_lengths).max())
