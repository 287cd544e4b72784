"""From decimated taps to the kernel's tables for one FFT size, and to their canonical dual."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .bands import Table, double_ends
from .modes import eager


class Slots(NamedTuple):
    """Where a group's slots lie in the spectrum: a `Table` whose responses are all 1."""

    index: Tensor  # type: ignore[assignment]
    sign: Tensor
    """`(bands, size)`: 1, or -1 where the slot reads a mirror image, or 0 at DC and Nyquist."""


def slots_from(first_bin: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands that cover `size` bins from each `first_bin`, bin `b` in `b % size`."""
    slots = torch.arange(size, device=first_bin.device)
    first = first_bin[:, None]
    shift = first % size
    bins = torch.where(slots < shift, size, 0) + (slots + (first % n_fft - shift))
    bins = torch.where(bins < n_fft, bins, bins - n_fft)
    if not real:
        return Slots(bins.flatten(), torch.ones_like(bins, dtype=torch.float32))
    mirror = n_fft - bins
    # The zero keeps DC and Nyquist real in synthesis: devices disagree on their imaginary parts.
    sign = (mirror - bins).clamp(-1, 1) * bins.clamp(max=1)
    return Slots(torch.minimum(bins, mirror).flatten(), sign.float())


def slots_around(middles: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands centred on `middles`, in cycles per sample."""
    # The nudge keeps regular designs off a tie, where any change of an edge would move a slot.
    first_bin = torch.ceil(middles.detach() * n_fft - (size / 2 + 0.0013)).long()
    return slots_from(first_bin, size, n_fft, real=real)


def responses(taps: Tensor, size: int) -> Tensor:
    """The real `size`-point FFT of filters given from time zero on, as `(..., taps, 2)`."""
    count = taps.shape[-2]
    # Taps that outlast a short periodic signal wrap around: a finer grid, thinned, does that.
    finer = 1 if size >= 2 * count else (2 * count + size - 1) // size
    real, imag = taps.unbind(-1)
    half = pad(torch.stack([real, -imag], -1), (0, 0, 0, finer * size // 2 + 1 - count))
    response = torch.fft.irfft(torch.view_as_complex(half), finer * size, norm="forward")
    return response if finer == 1 else response[..., ::finer]


def table(slots: Slots, gains: Tensor) -> Table:
    """The table that applies real `gains`, `(bands, size)`, at `slots`."""
    if eager(gains):
        return Table(slots.index, torch.view_as_real(torch.complex(gains, gains * slots.sign)))
    return Table(slots.index, torch.stack([gains, gains * slots.sign], -1))


def power_sum(slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool) -> Tensor:
    """`sum |H(w)|^2` over the bands at each bin; for a real frame, plus `sum |H(-w)|^2`."""
    index = torch.cat([group.index for group in slots])
    squares = torch.cat([(gain * gain).flatten() for gain in gains])
    total = squares.new_zeros(n_fft // 2 + 1 if real else n_fft).scatter_add(0, index, squares)
    return double_ends(total[:, None], n_fft)[:, 0] if real else total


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
