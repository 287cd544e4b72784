"""From full-rate FIR filters to the decimated taps that the kernel takes, and back."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from ..design.fir_design import Group, band_limits, centered
from . import fft
from .plan import Filters, FilterSpec, Geometry, first_bins
from .segments import fold

# A fade is Gaussian in time and in frequency, and cut at this many deviations in both.
_DEVIATIONS = 5


def with_hilbert(taps: Tensor, hilbert: Tensor) -> Tensor:
    """`(bands, taps, 2)`: real filters, padded, and their convolutions with a transformer."""
    size = fft.fast_size(count := taps.shape[-1] + len(hilbert) - 1)
    turned = fft.irfft(fft.rfft(taps, size) * fft.rfft(hilbert, size), size)
    return torch.stack([pad(taps, (len(hilbert) // 2,) * 2), turned.narrow(-1, 0, count)], -1)


def decimated(
    parts: Sequence[Tensor], groups: Sequence[Group], spread: int, bins: Tensor, mask: Tensor
) -> list[Tensor]:
    """Each group's filters, `(bands, 2 * half + 1, 2)`, as `(taps, 2)` at the rate of its bins.

    `bins` and `mask` are the groups' `band_limits`.
    """
    widths, slow = [group.short_size(spread) * group.folds for group in groups], []
    limits = bins.split(widths), mask.split(widths)
    for taps, group, kept, gains in zip(parts, groups, *limits, strict=True):
        if size := group.short_size(spread):
            # A delay of whole hops is one of whole taps at the lower rate too.
            before, count = size // 2 * group.hop - group.half, group.n_taps(spread)
            spectrum = fft.fft(view_as_complex(pad(taps, (0, 0, before, before - 1))))
            spectrum = view_as_real(spectrum).index_select(1, kept) * gains[:, None]
            taps = view_as_real(fft.ifft(view_as_complex(spectrum)))
            taps = taps.narrow(1, size // 2 * group.folds - count // 2, count)
        slow.append(taps.flatten(0, 1))
    return slow


def fixed_taps(filters: Sequence[np.ndarray], groups: Sequence[Group], spread: int) -> np.ndarray:
    """`decimated`, joined, for complex filters that do not learn, band after band."""
    each, limits = iter(filters), map(torch.from_numpy, band_limits(groups, spread).values())
    parts = [np.stack([centered(row, g.half) for row in islice(each, g.bands)]) for g in groups]
    slow = decimated([view_as_real(torch.from_numpy(p)) for p in parts], groups, spread, *limits)
    return np.concatenate([np.zeros((0, 2)), *[part.numpy() for part in slow]])


def filter_spec(groups: Sequence[Group], spread: int, arrays: dict, learns: bool) -> FilterSpec:
    """The spec of filters with a dict of these constants."""
    return FilterSpec(
        key=hashlib.sha256(b"".join(value.tobytes() for value in arrays.values())).hexdigest()[:32],
        groups=tuple((group.hop, group.bands, group.n_taps(spread)) for group in groups),
        folds=tuple(group.folds for group in groups),
        learning=("response",) * learns,
    )


def group_spectra(filters: Filters, group: int, size: int, wider: int) -> Tensor:
    """`(bands, wider * size)`: a group's responses on an FFT of `size` hops, folded to that width.

    Where `wider` is the hop, those are the responses at every bin, negative frequencies too.
    """
    hop, folds = filters.spec.hops[group], filters.spec.folds[group]
    taps, width = filters.taps_by_group()[group], folds * size
    ring = fold(taps, width, 1).roll(-(taps.shape[1] // 2), 1)
    gains = view_as_real(fft.fft(view_as_complex(ring)))
    first = first_bins(filters.center_freqs_by_group()[group][:1], width, hop * size)
    bins = (first + (torch.arange(width, device=gains.device) - first) % width) % (wider * size)
    return view_as_complex(gains.new_zeros(len(gains), wider * size, 2).index_add(1, bins, gains))


def resampled(filters: Filters, group: int, wider: int, count: int) -> Tensor:
    """`(bands, count)`: the middle taps of a group's filters, at `wider` taps a hop."""
    size = fft.fast_size(filters.spec.groups[group][2] // filters.spec.folds[group] + 2)
    taps = fft.ifft(group_spectra(filters, group, size, wider))
    return taps.roll(count // 2, -1).narrow(-1, 0, count)


def shortened(filters: Filters, length: int) -> Filters:
    """Filters of one hop that equal these up to `length` from time zero, and then fade out.

    Within a signal of that length they give the same bands, from a shorter FFT.
    """
    spec, hop, fade = filters.spec, filters.geometry.max_hop, length // 4
    reach, deviation = length + fade, fade / (2 * _DEVIATIONS)
    extra = math.ceil(hop * _DEVIATIONS / (math.pi * deviation))
    folds, groups = list(spec.folds), list(spec.groups)
    cut = [g for g, (_, _, count) in enumerate(groups) if count // 2 * hop > reach * folds[g]]
    for g in cut:
        folds[g] = min(folds[g] + extra, hop)
        groups[g] = hop, groups[g][1], 2 * (reach * folds[g] // hop) + 1

    def build() -> Tensor:
        parts = filters.taps_by_group()
        for g in cut:
            taps, count = view_as_real(resampled(filters, g, folds[g], groups[g][2])), groups[g][2]
            time = torch.arange(count, dtype=taps.dtype, device=taps.device) - count // 2
            inside = (length + fade / 2 - time.abs() * (hop / folds[g])) / deviation
            parts[g] = taps * torch.special.ndtr(inside)[:, None]
        return torch.cat([part.flatten(0, 1) for part in parts])

    key = f"{spec.key}:{length}"
    short = dataclasses.replace(spec, key=key, groups=tuple(groups), folds=tuple(folds))
    taps = build() if spec.learning else filters.cache.get(key, filters.taps, build)
    geometry = Geometry(hop, filters.geometry.margin, reach, fft.round_up(reach, hop))
    return Filters(taps, filters.center_freqs, short, geometry, filters.cache)
