"""From decimated taps to the kernel's tables for one FFT size, and to their canonical dual."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp.folding import fold
from ..runtime.modes import compiling, eager, operator, symbolic
from .bands import Table, double_ends


class Slots(NamedTuple):
    """Where a group's slots lie in the spectrum: a `Table` whose responses are all 1."""

    index: Tensor  # type: ignore[assignment]
    sign: Tensor
    """`(bands, size)`: 1, or -1 where the slot reads a mirror image, or 0 at DC and Nyquist."""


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


def slots_around(middles: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands centred on `middles`, in cycles per sample."""
    if compiling() and symbolic(n_fft):
        return Slots(*_opaque_slots(middles.detach(), size, n_fft, real))
    return slots_from(_first_bins(middles.detach(), size, n_fft), size, n_fft, real=real)


def _first_bins(middles: Tensor, size: int, n_fft: int) -> Tensor:
    # The nudge keeps regular designs off a tie, where any change of an edge would move a slot.
    return torch.ceil(middles * n_fft - (size / 2 + 0.0013)).long()


# Inductor spends minutes on this integer arithmetic when the sizes are symbols, so it is hidden.
@operator("slots")
def _opaque_slots(middles: Tensor, size: int, n_fft: int, real: bool) -> tuple[Tensor, Tensor]:
    index, sign = slots_from(_first_bins(middles, size, n_fft), size, n_fft, real=real)
    return index, sign


@_opaque_slots.register_fake
def _(middles: Tensor, size: int, n_fft: int, real: bool) -> tuple[Tensor, Tensor]:
    sign = middles.new_empty(middles.shape[0], size, dtype=torch.float32)
    return middles.new_empty(middles.shape[0] * size, dtype=torch.int64), sign


def responses(taps: Tensor, size: int) -> Tensor:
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


def table(slots: Slots, gains: Tensor) -> Table:
    """The table that applies real `gains`, `(bands, size)`, at `slots`."""
    if eager(gains):
        return Table(slots.index, torch.view_as_real(torch.complex(gains, gains * slots.sign)))
    return Table(slots.index, torch.stack([gains, gains * slots.sign], -1))


def over_bands(index: Tensor, values: Tensor, n_fft: int, *, real: bool) -> Tensor:
    """What the slots' `values` add up to at each bin; for a real frame, with its mirror image."""
    total = values.new_zeros(n_fft // 2 + 1 if real else n_fft).scatter_add(0, index, values)
    return double_ends(total[:, None], n_fft)[:, 0] if real else total


def power_sum(slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool) -> Tensor:
    """`sum |H(w)|^2` over the bands at each bin; for a real frame, plus `sum |H(-w)|^2`."""
    index = torch.cat([group.index for group in slots])
    squares = torch.cat([(gain * gain).flatten() for gain in gains])
    return over_bands(index, squares, n_fft, real=real)


def analysis_tables(slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int) -> list[Table]:
    """The tables with which `analyse` filters by `gains` and decimates."""
    return [table(group, gain / n_fft) for group, gain in zip(slots, gains, strict=True)]


def dual_tables(
    slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool
) -> list[Table]:
    """The tables with which `synthesise` inverts that analysis."""
    inverse = (2 if real else 1) / power_sum(slots, gains, n_fft, real=real)
    return [
        table(group, gain * inverse.gather(0, group.index).view_as(gain) / gain.shape[-1])
        for group, gain in zip(slots, gains, strict=True)
    ]
