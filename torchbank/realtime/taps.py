"""The filters that the FFT kernel applies, cut to what a stream can wait for."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, linalg

from .._core.dsp.fft import fast_size
from .._core.kernel.direct import Taps
from .._core.kernel.filters import Filters
from .._core.kernel.tables import power_sum, slots_around

# The share of a group's energy that is cut off on each side.
_ANALYSIS_TAIL = 10**-10.7
_SYNTHESIS_TAIL = 10**-11
# Steps that the latency withholds are predicted from this many, as if the band had a white floor
# of this level: it stands for what a model spreads outside the band.
_PREDICTORS = 16
_FLOOR = 1e-3


class StreamTaps(NamedTuple):
    """Causal filters, and how close they come to the kernel's.

    Attributes:
        analysis: Each group's filters, delayed by the lookahead that was asked for.
        synthesis: Their duals, delayed by `delay`; empty if they were not asked for.
        accuracy_db: For white noise: of the bands, or of their synthesis with any gain on each.
    """

    analysis: list[Taps]
    synthesis: list[Taps]
    delay: int
    accuracy_db: float


def stream_taps(filters: Filters, ahead: int, dual: tuple[int, int] | None) -> StreamTaps:
    """Filters that look `ahead`, and duals that reach at most `dual` ahead and behind."""
    n_fft = fast_size(4 * max(ahead, *(dual or ()), 256), 2 * filters.geometry.max_hop)
    analysis, synthesis, signal, error = [], [], 0.0, 0.0
    for hop, responses, duals in _spectra(filters, n_fft, dual is not None):
        taps = fft.ifft(responses)
        kept = _cut(taps, hop, (ahead, ahead), _ANALYSIS_TAIL)
        analysis.append(kept._replace(delay=kept.delay + ahead))
        if dual is None or duals is None:
            signal += _energy(taps) / hop
            error += _energy(_dropped(taps, kept)) / hop
            continue
        dual_taps, power = fft.ifft(duals), _folded(responses, hop)
        dual_kept = _cut(dual_taps, hop, dual, _SYNTHESIS_TAIL)
        if dual_kept.delay == -dual[0]:
            dual_kept = _predicting(dual_kept, dual_taps, power)
        synthesis.append(dual_kept._replace(values=hop * dual_kept.values))
        signal += _energy(responses * duals)
        error += (_folded(fft.fft(_dropped(taps, kept)), hop) * _folded(duals, hop)).sum()
        error += (_folded(fft.fft(_dropped(dual_taps, dual_kept)), hop) * power).sum()
    delay = max([0, *(-taps.delay for taps in synthesis)])
    synthesis = [taps._replace(delay=taps.delay + delay) for taps in synthesis]
    accuracy_db = 10 * math.log10(signal / error) if error else math.inf
    return StreamTaps(analysis, synthesis, delay, accuracy_db)


def _spectra(
    filters: Filters, n_fft: int, dual: bool
) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
    """Each group's hop, its responses `(bands, n_fft)`, and those of its duals over the hop."""
    real = filters.geometry.real
    slots, gains = filters.responses(n_fft, torch.empty(0, dtype=torch.float64))
    inverse = None
    if dual:
        power = power_sum(slots, gains, n_fft, real=real).numpy()
        inverse = 2 / np.r_[power, power[-2:0:-1]] if real else 1 / power
    groups = zip(filters.spec.hops, filters.center_freqs_by_group(), gains, strict=True)
    for hop, centers, gain in groups:
        if not filters.spec.zero_phase:
            centers, gain = centers[:1], torch.view_as_complex(gain.contiguous())
        bins = slots_around(centers, gain.shape[1], n_fft, real=False).index.view(len(centers), -1)
        responses = gain.new_zeros(len(gain), n_fft).scatter(1, bins.expand_as(gain), gain).numpy()
        yield hop, responses, None if inverse is None else responses * inverse


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def _folded(spectra: np.ndarray, hop: int) -> np.ndarray:
    """The power spectra at the band's rate."""
    return (np.abs(spectra) ** 2).reshape(len(spectra), hop, -1).sum(1)


def _cut(rings: np.ndarray, hop: int, most: tuple[int, int], tail: float) -> Taps:
    """The taps around time zero that matter, from at most `most` before it and after it."""
    half, energy = rings.shape[1] // 2, np.abs(rings) ** 2
    energy = (energy / energy.sum(1, keepdims=True).clip(min=1e-300)).mean(0)
    sides = energy[half:], energy[half - 1 : 0 : -1]
    ahead, behind = (
        min(int((np.cumsum(side) > tail).sum()), limit)
        for side, limit in zip(sides, most, strict=True)
    )
    return Taps(hop, -ahead, rings[:, np.arange(-ahead, behind + 1)])


def _dropped(rings: np.ndarray, kept: Taps) -> np.ndarray:
    """What `kept` lacks of the filters, from its first tap on and around the ring."""
    rest = np.roll(rings, -kept.delay, 1)
    rest[:, : kept.values.shape[1]] -= kept.values
    return rest


def _predicting(kept: Taps, rings: np.ndarray, power: np.ndarray) -> Taps:
    """Duals whose first taps stand in for those cut off, by least squares on each band's spectrum.

    A band does not fill its rate, so its next steps follow largely from its last.
    """
    count = min(_PREDICTORS, kept.values.shape[1] // kept.hop)
    values = kept.values.copy()
    for band, rest in enumerate(_dropped(rings, kept) if count else ()):
        weight = power[band] / power[band].max() + _FLOOR
        wanted = fft.ifft(fft.fft(rest.reshape(-1, kept.hop), axis=0) * weight[:, None], axis=0)
        gram = linalg.toeplitz(fft.ifft(weight)[:count])
        values[band, : count * kept.hop] += np.linalg.solve(gram, wanted[:count]).ravel()
    return kept._replace(values=values)
