"""What a bank's present filters measure: centres, bandwidths and frame bounds."""

import dataclasses

import torch
from torch import Tensor

from .fft import fast_size, power_of_two
from .modes import matmul, precise, widest
from .plan import Filters, mirrored
from .signals import magnitude
from .taps import group_spectra

# Bins for each tap. The grid then misses a response's peak by a few parts in 10,000.
_FINENESS = 16


def centers_and_bandwidths(filters: Filters, slices: tuple[slice, ...]) -> tuple[Tensor, Tensor]:
    """The centroids and equivalent rectangular bandwidths of `|H|^2`, in cycles per sample.

    `slices` are the groups' bands. Each group has a grid of its own, so the work is in proportion
    to the decimated taps.
    """
    like, centers, widths = filters.taps.new_empty(0, dtype=widest(filters.taps.device)), [], []
    for (hop, _, taps), bands in zip(filters.spec.groups, slices, strict=True):
        group = dataclasses.replace(filters, spec=filters.spec.part(bands))
        folds, count = (1, 2 * taps) if group.spec.zero_phase else (group.spec.folds[0], taps)
        n_fft = 2 * hop * power_of_two(max(_FINENESS * count, 1024) // (2 * folds) + 1)
        ((bins, power, _),) = group.responses(n_fft, like)
        bins, sign = mirrored(bins, n_fft, real=filters.geometry.real)
        cycles = precise(bins) / n_fft
        if filters.geometry.real:
            # A real signal's spectrum is mirrored, so a band is measured on its stronger side.
            stronger = (power * sign).sum(-1, keepdim=True) >= 0
            share = (1 + torch.where(stronger, sign, -sign)) / 2
            peak, power = (power * (share > 0)).amax(-1), power * share
        else:
            center_freqs = group.center_freqs_by_group()[0].detach()[:, None]
            peak, cycles = power.amax(-1), cycles - (cycles - center_freqs).round()
        # A band that has learned to be silent reads 0 Hz, with finite gradients.
        area = power.sum(-1)
        centers.append((power * cycles).sum(-1) / area.masked_fill(area == 0, 1))
        widths.append(area / (n_fft * peak.masked_fill(peak == 0, 1)))
    return torch.cat(centers), torch.cat(widths)


def frame_bounds(filters: Filters) -> tuple[Tensor, Tensor]:
    """The extreme eigenvalues of the frame operator on real signals; differentiable.

    Hops that divide a period couple only frequencies `1 / period` apart, so the operator is one
    small matrix at each frequency. The period is at most 128; what folds in bands of longer hops is
    counted at its worst.
    """
    margin, max_hop, hops = filters.geometry.margin, filters.geometry.max_hop, filters.spec.hops
    period = next(n for n in range(128, 0, -1) if max_hop % n == 0)
    n_fft = fast_size(max(min(16 * margin, 1 << 17), 4 * margin, 4096), 2 * max_hop)
    # The matrices of the negative frequencies have the same eigenvalues.
    points = torch.arange(n_fft // period // 2 + 1, device=filters.taps.device)
    diagonals = filters.taps.new_zeros(2, n_fft)
    exact = []
    for g, hop in enumerate(hops):
        spectra = group_spectra(filters, g, n_fft // hop, hop)
        spectra = torch.cat([spectra, spectra.flip(-1).roll(1, -1).conj()])
        if period % hop == 0:
            exact.append((hop, spectra.unflatten(-1, (period, -1))))
            continue
        size = magnitude(spectra).unflatten(-1, (hop, -1))
        power, worst = (size * size).sum(0), (size * size.sum(1, keepdim=True)).sum(0)
        diagonals = diagonals + torch.stack([2 * power - worst, worst]).flatten(1)

    def eigenvalues(diagonal: Tensor, at: Tensor) -> Tensor:
        total = torch.diag_embed(diagonal.view(period, -1).index_select(1, at).t())
        rows = torch.arange(period, device=at.device)
        for hop, spectra in exact:
            gains = spectra.index_select(-1, at).permute(2, 0, 1)
            coupled = (rows[:, None] - rows) % (period // hop) == 0
            total = total + matmul(gains.mH, gains) * coupled
        return torch.linalg.eigvalsh(total) / 2

    with torch.no_grad():
        below = torch.cat([eigenvalues(diagonals[0], at) for at in points.split(64)])
        above = below
        if len(exact) < len(hops):
            above = torch.cat([eigenvalues(diagonals[1], at) for at in points.split(64)])
    lower = eigenvalues(diagonals[0], below[:, 0].argmin(0, keepdim=True))[0, 0]
    upper = eigenvalues(diagonals[1], above[:, -1].argmax(0, keepdim=True))[0, -1]
    return lower.clamp(min=0), upper
