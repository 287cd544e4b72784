"""The tables of all groups at once, from one row of slots.

Off the CPU this takes one FFT a group and few operators besides, where `tables.py` takes a dozen a
group. A bank that learns makes its tables on every call.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real

from .bands import Table
from .tables import Slots, first_bins

Groups = Sequence[tuple[int, int, int]]
"""Each group's hop, its number of bands, and the taps of each."""


class Row(NamedTuple):
    """Where the slots of band after band lie. It does not depend on the filters' values."""

    places: Tensor
    """The slot in which each tap starts. Taps that outlast a short period wrap around."""
    sizes: Tensor
    """Each band's number of slots."""
    band: Tensor
    """Each slot's band."""
    slot: Tensor
    """Each slot's number within its band."""
    size: Tensor
    """`sizes[band]`."""


class Reads(NamedTuple):
    """The bins that a row's slots read."""

    index: Tensor  # type: ignore[assignment]
    factors: Tensor
    """`(slots, 2)`: the scale of the FFTs, and for imaginary parts the sign that conjugates."""
    repeats: Tensor
    """2 at DC and Nyquist of a real frame, which are their own mirror images; otherwise 1."""


def numbering(groups: Groups, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each band's hop, each tap's band, and each tap's number within its band."""
    hops, counts = (
        torch.cat([torch.full((group[1],), group[i], device=device) for group in groups])
        for i in (0, 2)
    )
    return hops, *_counted(counts, sum(bands * taps for _, bands, taps in groups))


def _counted(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """For runs of these lengths: each entry's run, and its number within it."""
    ends, entries = counts.cumsum(0), torch.arange(total, device=counts.device)
    run = torch.searchsorted(ends, entries, right=True)
    return run, entries - (ends - counts).index_select(0, run)


def row_of(groups: Groups, numbers: tuple[Tensor, Tensor, Tensor], n_fft: int) -> Row:
    """The row for an FFT of this size, from the groups' `numbering`."""
    hops, tap_band, tap = numbers
    sizes = n_fft // hops
    band, slot = _counted(sizes, sum(bands * (n_fft // hop) for hop, bands, _ in groups))
    starts = (sizes.cumsum(0) - sizes).index_select(0, tap_band)
    places = starts + tap % sizes.index_select(0, tap_band)
    return Row(places, sizes, band, slot, sizes.index_select(0, band))


def reads_around(
    center_freqs: Tensor, row: Row, n_fft: int, dtype: torch.dtype, *, real: bool, dual: bool
) -> Reads:
    """What `tables.slots_around` gives, for a whole row."""
    first = first_bins(center_freqs.detach(), row.sizes.to(center_freqs.dtype), n_fft)
    first = first.index_select(0, row.band)
    bins = (first + (row.slot - first) % row.size) % n_fft
    ones = torch.ones_like(bins, dtype=dtype)
    scale = ones * (2 if real else 1) / row.size if dual else ones / n_fft
    if not real:
        return Reads(bins, torch.stack([scale, scale], -1), ones)
    mirror = n_fft - bins
    sign = ((mirror - bins) * bins).sign()
    repeats = 2 * ones - sign.abs() if dual else ones
    return Reads(torch.minimum(bins, mirror), torch.stack([scale, scale * sign], -1), repeats)


def _spectra(taps: Tensor, places: Tensor, shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    """Each group's `(bands, size, 2)`: the FFT of its taps, laid out at `places`."""
    counts = [bands * size for bands, size in shapes]
    spread = view_as_complex(taps.new_zeros(sum(counts), 2).index_add_(0, places, taps))
    parts = zip(spread.split(counts), shapes, strict=True)
    return [view_as_real(torch.fft.fft(part.view(shape))) for part, shape in parts]


def zero_phase_tables(
    taps: Tensor, groups: Groups, places: Tensor, reads: Reads, n_fft: int, *, dual: bool
) -> list[Table]:
    """The groups' tables, or their dual's, from the `(taps, 2)` of band after band."""
    shapes = [(bands, n_fft // hop) for hop, bands, _ in groups]
    counts = [bands * size for bands, size in shapes]
    gains = torch.cat([part.flatten(0, 1) for part in _spectra(taps, places, shapes)])[:, 0]
    if dual:
        power = taps.new_zeros(n_fft).index_add_(0, reads.index, gains * gains * reads.repeats)
        gains = gains / power.index_select(0, reads.index)
    weights = (gains[:, None] * reads.factors).split(counts)
    each = zip(reads.index.split(counts), weights, shapes, strict=True)
    return [Table(index, weight.view(*shape, 2)) for index, weight, shape in each]


def centred_places(groups: Groups, widths: Sequence[int], device: torch.device) -> Tensor:
    """Where in a row of `width` slots a band the taps go, if time zero is the middle one."""
    places, start = [], 0
    for (_, bands, count), width in zip(groups, widths, strict=True):
        starts = torch.arange(start, start + bands * width, width, device=device)
        times = torch.arange(-(count // 2), count - count // 2, device=device)
        places.append((starts[:, None] + times % width).flatten())
        start += bands * width
    return torch.cat(places)


def folding_frame(slots: Slots, size: int, n_fft: int, dtype: torch.dtype) -> Table:
    """A group's bins, and `(size, folds, 2, 1, 2, 2)` to make a matrix of each complex gain."""
    sign = slots.sign.view(-1, size).t().to(dtype)
    one, zero = torch.ones_like(sign), torch.zeros_like(sign)
    maps = torch.stack([one, zero, zero, one, zero, -sign, sign, zero], -1) / n_fft
    return Table(slots.index.view(-1, size).t().flatten(), maps.view(*sign.shape, 2, 1, 2, 2))


def folding_tables(
    taps: Tensor, groups: Groups, places: Tensor, frames: Sequence[Table]
) -> list[Table]:
    """What `tables.folding_table` gives for each group, from its `folding_frame`."""
    pairs = zip(groups, frames, strict=True)
    shapes = [(bands, len(frame.index)) for (_, bands, _), frame in pairs]
    tables = []
    for gains, (index, maps) in zip(_spectra(taps, places, shapes), frames, strict=True):
        gains = gains.unflatten(1, (-1, len(maps))).permute(2, 1, 0, 3)[:, :, None, :, None]
        tables.append(Table(index, (maps * gains).sum(-1).flatten(-2)[None]))
    return tables
