"""Where a bank's present filters lie in frequency, and how wide they are."""

import torch
from torch import Tensor

from .._core.dsp.fft import power_of_two
from .._core.kernel.filters import Filters
from .._core.kernel.tables import band_powers
from .._core.runtime.devices import precise, widest

# Bins for each tap. The grid then misses a response's peak by a few parts in 10,000.
_FINENESS = 16


def centers_and_bandwidths(filters: Filters) -> tuple[Tensor, Tensor]:
    """The centroids and equivalent rectangular bandwidths of `|H|^2`, in cycles per sample.

    Each group has a grid of its own, so the work is in proportion to the decimated taps.
    """
    like, centers, widths = filters.taps.new_empty(0, dtype=widest(filters.taps.device)), [], []
    for g, (hop, _, taps) in enumerate(filters.spec.groups):
        group = filters.of(filters.spec.part(g, g + 1))
        folds, count = (1, 2 * taps) if group.spec.zero_phase else (group.spec.folds[0], taps)
        n_fft = 2 * hop * power_of_two(max(_FINENESS * count, 1024) // (2 * folds) + 1)
        (slots,), (gains,) = group.responses(n_fft, like)
        bins, power = band_powers(slots, gains)
        cycles = precise(bins) / n_fft
        if filters.geometry.real:
            # A real signal's spectrum is mirrored, so a band is measured on its stronger side.
            stronger = (power * slots.sign).sum(-1, keepdim=True) >= 0
            share = (1 + torch.where(stronger, slots.sign, -slots.sign)) / 2
            peak, power = (power * (share > 0)).amax(-1), power * share
        else:
            center_freqs = group.center_freqs_by_group()[0].detach()[:, None]
            peak, cycles = power.amax(-1), cycles - (cycles - center_freqs).round()
        # A band that has learned to be silent reads 0 Hz, with finite gradients.
        area = power.sum(-1)
        centers.append((power * cycles).sum(-1) / area.masked_fill(area == 0, 1))
        widths.append(area / (n_fft * peak.masked_fill(peak == 0, 1)))
    return torch.cat(centers), torch.cat(widths)
