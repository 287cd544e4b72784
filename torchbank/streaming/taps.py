"""The filters that the FFT kernel applies, cut to what a stream can wait for."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft, linalg

from .._ops.fft import fast_size
from .._ops.plan import Filters, power_sum, slots_around
from .direct import Taps

# The share of a group's energy that is cut off on each side. What analysis loses lies mostly
# outside the band, so synthesis takes it out again. Without synthesis it stays, and in music the
# loud bass then reaches the quiet bands.
_TAIL_OF_BANDS = 1e-13
_TAIL_BEFORE_SYNTHESIS = 10**-10.5
_TAIL_OF_DUALS = 10**-11.2
# Steps that the latency withholds are predicted from this many, as if the band had a white floor
# of this level: it stands for what a model spreads outside the band.
_PREDICTORS = 16
_FLOOR = 1e-4


def stream_taps(
    filters: Filters, ahead: int, dual: tuple[int, int] | None
) -> tuple[list[Taps], list[Taps], int]:
    """Causal filters for analysis and synthesis, and the delay of both together.

    Args:
        filters: The bank's.
        ahead: The delay of analysis, and the furthest that it reaches on each side.
        dual: The furthest that synthesis may reach ahead and behind, or `None` for no synthesis.
    """
    n_fft = fast_size(4 * max(ahead, *(dual or ()), 256), 2 * filters.geometry.max_hop)
    tail = _TAIL_BEFORE_SYNTHESIS if dual else _TAIL_OF_BANDS
    analysis, synthesis = [], []
    for hop, responses, duals in _spectra(filters, n_fft, dual is not None):
        kept = _cut(fft.ifft(responses), hop, (ahead, ahead), tail)
        analysis.append(kept._replace(delay=kept.delay + ahead))
        if dual is not None and duals is not None:
            rings = fft.ifft(hop * duals)
            kept = _cut(rings, hop, dual, _TAIL_OF_DUALS)
            synthesis.append(
                _predicting(kept, rings, responses) if kept.delay == -dual[0] else kept
            )
    delay = max([0, *(-taps.delay for taps in synthesis)])
    return analysis, [taps._replace(delay=taps.delay + delay) for taps in synthesis], ahead + delay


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


def _cut(rings: np.ndarray, hop: int, most: tuple[int, int], tail: float) -> Taps:
    """The taps around time zero that matter, from at most `most` before it and after it."""
    half, energy = rings.shape[1] // 2, np.abs(rings) ** 2
    energy = (energy / energy.sum(1, keepdims=True).clip(min=1e-300)).mean(0)
    sides = energy[half:], energy[half - 1 : 0 : -1]
    ahead, behind = (
        min(int((np.cumsum(side) > tail).sum()), limit)
        for side, limit in zip(sides, most, strict=True)
    )
    return Taps(hop, -ahead, rings[:, np.arange(-ahead, behind + 1)], tail / 4)


def _predicting(kept: Taps, rings: np.ndarray, responses: np.ndarray) -> Taps:
    """Duals whose first taps stand in for those cut off, by least squares on each band's spectrum.

    A band does not fill its rate, so its next steps follow largely from its last.
    """
    count = min(_PREDICTORS, kept.values.shape[1] // kept.hop)
    values = kept.values.copy()
    dropped = np.roll(rings, -kept.delay, 1)
    dropped[:, : values.shape[1]] -= values
    for band, rest in enumerate(dropped if count else ()):
        power = (np.abs(responses[band]) ** 2).reshape(kept.hop, -1).sum(0)
        weight = power / power.max() + _FLOOR
        wanted = fft.ifft(fft.fft(rest.reshape(-1, kept.hop), axis=0) * weight[:, None], axis=0)
        gram = linalg.toeplitz(fft.ifft(weight)[:count])
        values[band, : count * kept.hop] += np.linalg.solve(gram, wanted[:count]).ravel()
    return kept._replace(values=values)
