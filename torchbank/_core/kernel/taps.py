"""From full-rate FIR filters to the decimated taps that the kernel takes, and back."""

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from ..dsp import fft
from .filters import Filters
from .tables import fir_responses, slots_around


def with_hilbert(taps: Tensor, turn: Tensor, extra: int) -> Tensor:
    """`(bands, taps + 2 * extra, 2)`: real filters, with their Hilbert transforms as imaginary parts.

    `turn` is `(bins, 2)`: `s` and `-s`, where the transformer's response is `-1j * s`.
    """
    size, taps = 2 * (turn.shape[0] - 1), pad(taps, (extra, extra))
    spectrum = view_as_real(fft.rfft(pad(taps, (0, size - taps.shape[-1]))))
    turned = fft.irfft(view_as_complex(spectrum.flip(-1) * turn), size)
    return torch.stack([taps, turned.narrow(-1, 0, taps.shape[-1])], -1)


def decimated(taps: Tensor, size: int, bins: Tensor, mask: Tensor, count: int) -> Tensor:
    """`(bands, count, 2)`: filters `(bands, taps, 2)` limited to `bins` of an FFT, at their rate."""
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
