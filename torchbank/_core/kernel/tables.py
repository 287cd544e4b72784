"""From taps to responses on the bins of one FFT size, and from those to the kernel's tables."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp import fft
from ..dsp.folding import fold
from ..runtime.modes import compiling, eager, operator, symbolic
from .bands import Table, double_ends


class Slots(NamedTuple):
    """The bins at which a group's responses are given: a row a band, or one row for them all."""

    index: Tensor  # type: ignore[assignment]
    """The rows' bins, flat."""
    sign: Tensor
    """`(rows, width)`: 1, or -1 where a bin is a mirror image, or 0 at DC and Nyquist."""


def slots_from(first_bin: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands that cover `size` bins from each `first_bin`, bin `b` in `b % size`."""
    # On a CPU, clamps of 32-bit integers are several times as fast as comparisons of 64-bit ones.
    dtype = torch.int32 if eager(first_bin) and n_fft < 1 << 29 else torch.int64
    slots = torch.arange(size, dtype=dtype, device=first_bin.device)
    first, shift = (first_bin % n_fft).to(dtype)[:, None], (first_bin % size).to(dtype)[:, None]
    bins = (slots + (first - shift)).sub((slots - shift).clamp(-1, 0), alpha=size)
    bins = bins.sub((bins - (n_fft - 1)).clamp(0, 1), alpha=n_fft)
    if not real:
        return Slots(bins.flatten().long(), torch.ones_like(bins, dtype=torch.float32))
    mirror = n_fft - bins
    # The zero keeps DC and Nyquist real in synthesis: devices disagree on their imaginary parts.
    sign = (mirror - bins).clamp(-1, 1) * bins.clamp(max=1)
    return Slots(torch.minimum(bins, mirror).flatten().long(), sign.float())


def slots_around(center_freqs: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands centred on `center_freqs`, in cycles per sample."""
    if compiling() and symbolic(n_fft):
        return Slots(*_opaque_slots(center_freqs.detach(), size, n_fft, real))
    return slots_from(first_bins(center_freqs.detach(), size, n_fft), size, n_fft, real=real)


def first_bins(center_freqs: Tensor, size: int | Tensor, n_fft: int) -> Tensor:
    """The lowest of `size` bins around each centre. It may be negative."""
    # The nudge keeps regular designs off a tie, where any change of an edge would move a slot.
    return torch.ceil(center_freqs * n_fft - (size / 2 + 0.0013)).long()


# Inductor spends minutes on this integer arithmetic when the sizes are symbols, so it is hidden.
@operator("slots")
def _opaque_slots(center_freqs: Tensor, size: int, n_fft: int, real: bool) -> tuple[Tensor, Tensor]:
    index, sign = slots_from(first_bins(center_freqs, size, n_fft), size, n_fft, real=real)
    return index, sign


@_opaque_slots.register_fake
def _(center_freqs: Tensor, size: int, n_fft: int, real: bool) -> tuple[Tensor, Tensor]:
    sign = center_freqs.new_empty(center_freqs.shape[0], size, dtype=torch.float32)
    return center_freqs.new_empty(center_freqs.shape[0] * size, dtype=torch.int64), sign


def zero_phase_responses(taps: Tensor, size: int) -> Tensor:
    """The `size`-point FFT of zero-phase filters, which is real.

    `taps` is `(..., taps, 2)`: twice the taps after time zero, and once the tap at it. MKL plans
    this complex FFT in a quarter of the time of the real one that would do.
    """
    count = taps.shape[-2]
    if count > size:  # The taps outlast a short periodic signal, and wrap around.
        taps = torch.stack([fold(part, size) for part in taps.unbind(-1)], -1)
    else:
        taps = pad(taps, (0, 0, 0, size - count))
    return torch.view_as_real(torch.fft.fft(torch.view_as_complex(taps)))[..., 0].contiguous()


def fir_responses(taps: Tensor, size: int) -> Tensor:
    """`(bands, size, 2)`: the FFT of complex filters `(bands, taps, 2)` centred on time zero."""
    count = taps.shape[-2]
    if count > size:
        taps = torch.stack([fold(part, size) for part in taps.unbind(-1)], -1)
    else:
        taps = pad(taps, (0, 0, 0, size - count))
    return torch.view_as_real(fft.fft(torch.view_as_complex(taps.roll(-(count // 2), -2))))


def table(slots: Slots, gains: Tensor) -> Table:
    """The table that applies real `gains`, `(bands, size)`, at `slots`."""
    if eager(gains):
        return Table(slots.index, torch.view_as_real(torch.complex(gains, gains * slots.sign)))
    return Table(slots.index, torch.stack([gains, gains * slots.sign], -1))


def folding_table(slots: Slots, gains: Tensor, size: int) -> Table:
    """The table that applies complex `gains`, `(bands, folds * size, 2)`, and folds to `size`."""
    pairs = gains.unflatten(1, (-1, size)).permute(2, 1, 0, 3)
    sign = slots.sign.view(-1, size).t()[..., None, None]
    turned = pairs.flip(-1) * torch.cat([-sign, sign], -1)
    index = slots.index.view(-1, size).t().flatten()
    return Table(index, torch.stack([pairs, turned], 2).flatten(-2)[None])


def joined_table(tables: Sequence[Table]) -> Table:
    """One table for folding tables of one size, with zeros where one has fewer folds or bands."""
    folds, columns = (max(one.weight.shape[axis] for one in tables) for axis in (2, 4))
    indices, weights = [], []
    for index, weight in tables:
        _, size, own, _, width = weight.shape
        index = index.view(size, own)
        indices.append(torch.cat([index, index[:, :1].expand(size, folds - own)], 1))
        weights.append(pad(weight, (0, columns - width, 0, 0, 0, folds - own)))
    return Table(torch.cat(indices).flatten(), torch.cat(weights))


def band_powers(slots: Slots, gains: Tensor) -> tuple[Tensor, Tensor]:
    """The bins of each band and `|H|^2` there, both `(bands, width)`."""
    power = gains * gains if gains.dim() == 2 else (gains * gains).sum(-1)
    return slots.index.view_as(slots.sign).expand_as(power), power


def power_sum(slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool) -> Tensor:
    """`sum |H(w)|^2` over the bands at each bin; for a real frame, plus `sum |H(-w)|^2`."""
    groups = [band_powers(*group) for group in zip(slots, gains, strict=True)]
    index, power = [torch.cat([group[i].flatten() for group in groups]) for i in (0, 1)]
    total = power.new_zeros(n_fft // 2 + 1 if real else n_fft).scatter_add(0, index, power)
    return double_ends(total[:, None], n_fft)[:, 0] if real else total


def dual_gains(
    slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool
) -> list[Tensor]:
    """The real responses with which synthesis inverts an analysis in which no bins fold."""
    inverse = (2 if real else 1) / power_sum(slots, gains, n_fft, real=real)
    return [
        gain * inverse.gather(0, group.index).view_as(gain) / gain.shape[-1]
        for group, gain in zip(slots, gains, strict=True)
    ]
