"""From full-rate FIR filters to the decimated taps that the kernel takes, and back."""

import dataclasses
import math

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from . import fft
from .plan import Filters, Geometry, fir_responses, first_bins, slots_around

# A fade is Gaussian in time and in frequency, and cut at this many deviations in both.
_DEVIATIONS = 5


def with_hilbert(taps: Tensor, turn: Tensor, extra: int) -> Tensor:
    """`(bands, taps + 2 * extra, 2)`: real filters and their Hilbert transforms.

    `turn` is `(bins, 2)`: `s` and `-s`, where the transformer's response is `-1j * s`.
    """
    size, taps = 2 * (turn.shape[0] - 1), pad(taps, (extra, extra))
    spectrum = view_as_real(fft.rfft(pad(taps, (0, size - taps.shape[-1]))))
    turned = fft.irfft(view_as_complex(spectrum.flip(-1) * turn), size)
    return torch.stack([taps, turned.narrow(-1, 0, taps.shape[-1])], -1)


def decimated(taps: Tensor, size: int, bins: Tensor, mask: Tensor, count: int) -> Tensor:
    """`(bands, count, 2)`: filters `(bands, taps, 2)` cut to `bins` of an FFT, at their rate."""
    kept = fir_responses(taps, size).index_select(-2, bins) * mask[:, None]
    slow = view_as_real(fft.ifft(view_as_complex(kept)))
    return slow.roll(count // 2, -2).narrow(-2, 0, count)


def whole_spectra(filters: Filters, group: int, n_fft: int) -> Tensor:
    """`(bands, n_fft)`: a group's complex responses at every bin, negative frequencies too."""
    hop, folds = filters.spec.hops[group], filters.spec.folds[group]
    width = folds * (n_fft // hop)
    gains = view_as_complex(fir_responses(filters.taps_by_group()[group], width))
    if folds == hop:
        return gains
    slots = slots_around(filters.center_freqs_by_group()[group][:1], width, n_fft, real=False)
    return gains.new_zeros(gains.shape[0], n_fft).index_add(1, slots.index, gains)


def full_rate(filters: Filters, group: int, reach: int) -> Tensor:
    """`(bands, 2 * reach + 1)`: a group's complex filters as the kernel applies them."""
    hop = filters.spec.hops[group]
    if filters.spec.folds[group] == hop:
        return view_as_complex(filters.taps_by_group()[group].clone())
    spectra = whole_spectra(filters, group, fft.fast_size(2 * reach + 1, hop))
    return fft.ifft(spectra).roll(reach, -1).narrow(-1, 0, 2 * reach + 1)


def _faster(taps: Tensor, center: Tensor, hop: int, folds: int, wider: int, count: int) -> Tensor:
    """The middle `count` taps of the same filters at the higher rate of `wider` folds."""
    slots = fft.fast_size(taps.shape[-2] // folds + 2)
    width = folds * slots
    bins = first_bins(center, width, hop * slots) + torch.arange(width, device=taps.device)
    gains = fir_responses(taps, width).index_select(1, bins % width)
    gains = gains.new_zeros(len(gains), wider * slots, 2).index_add(
        1, bins % (wider * slots), gains
    )
    return view_as_real(fft.ifft(view_as_complex(gains))).roll(count // 2, 1).narrow(1, 0, count)


def shortened(filters: Filters, length: int, like: Tensor) -> Filters:
    """Filters of one hop that equal these up to `length` from time zero, and then fade out.

    Within a signal of that length they give the same bands, from a shorter FFT.
    """
    spec, hop, fade = filters.spec, filters.geometry.max_hop, length // 4
    reach, deviation = length + fade, fade / (2 * _DEVIATIONS)
    extra = math.ceil(hop * _DEVIATIONS / (math.pi * deviation))
    cut, all_folds, groups = [], [], []
    for (_, bands, count), folds in zip(spec.groups, spec.folds, strict=True):
        cut.append(count // 2 * hop > reach * folds)
        all_folds.append(min(folds + extra, hop) if cut[-1] else folds)
        groups.append((hop, bands, 2 * (reach * all_folds[-1] // hop) + 1 if cut[-1] else count))

    def build() -> Tensor:
        parts, centers = filters.taps_by_group(), filters.center_freqs_by_group()
        for g in [g for g, needed in enumerate(cut) if needed]:
            wider, count = all_folds[g], groups[g][2]
            taps = _faster(
                parts[g].to(like.dtype), centers[g][:1], hop, spec.folds[g], wider, count
            )
            time = torch.arange(count, dtype=like.dtype, device=like.device) - count // 2
            inside = (length + fade / 2 - time.abs() * (hop / wider)) / deviation
            parts[g] = taps * torch.special.ndtr(inside)[:, None]
        return torch.cat([part.flatten(0, 1).to(like.dtype) for part in parts])

    key = f"{spec.key}:{length}"
    short = dataclasses.replace(spec, key=key, groups=tuple(groups), folds=tuple(all_folds))
    taps = build() if spec.learning else filters.cache.get(key, like, build)
    geometry = Geometry(hop, filters.geometry.margin, reach, fft.round_up(reach, hop))
    return Filters(taps, filters.center_freqs, short, geometry, filters.cache)
