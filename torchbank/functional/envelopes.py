"""Bands for a caller that wants only their magnitudes, and keeps none of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import fft
from .bands import Table, band_signals, slots_of
from .scratch import Scratch

_PIECE = 1 << 18


class Runs(NamedTuple):
    """Bands that each read one run of bins, in order.

    That shifts a band in frequency, which leaves its magnitude alone, and makes the gather a copy.
    """

    first: Tensor
    """`(bands, 1)`: the first bin of each."""
    weight: Tensor
    """`(bands, 1, 2 * size)`."""


def as_runs(tables: Sequence[Table]) -> list[Table | Runs]:
    """The same bands in the same order, as runs wherever they stay clear of DC and Nyquist.

    This reads the tables' values, so it is for a CPU.
    """
    parts: list[Table | Runs] = []
    for table in tables:
        size = table.weight.shape[1]
        index = table.index.view(-1, size)
        first, last = torch.aminmax(index, dim=1, keepdim=True)
        unbroken = (last - first == size - 1).flatten()
        kinds, counts = torch.unique_consecutive(unbroken, return_counts=True)
        cuts = [part.split(counts.tolist()) for part in (index, first, table.weight)]
        for whole, bins, start, weight in zip(kinds.tolist(), *cuts, strict=True):
            if whole:
                pairs = torch.view_as_complex(weight)
                ordered = torch.empty_like(pairs).scatter_(1, bins - start, pairs)
                parts.append(Runs(start, ordered.view(weight.dtype)[:, None]))
            else:
                parts.append(Table(bins.flatten().clone(), weight.clone()))
    return parts


def in_pieces(spectra: Tensor, part: Table | Runs, scratch: Scratch) -> Iterator[Tensor]:
    """`(rows, bands, blocks, size)` from `(rows, blocks, bins)`, a few neighbours at a time.

    On a CPU, pieces that fit the cache reuse the same memory, where whole groups meet page faults.
    """
    (rows, blocks, bins), bands = spectra.shape, len(part.weight)
    size = part.weight.numel() // (2 * bands)
    count = -(-rows * blocks * bands * size // _PIECE) if spectra.is_cpu else 1
    most = -(-bands // count)
    if isinstance(part, Table):
        for index, weight in zip(
            part.index.split(most * size), part.weight.split(most), strict=True
        ):
            yield band_signals(slots_of(spectra, Table(index, weight)), weight, size).transpose(
                1, 2
            )
        return
    spectra, total = spectra.contiguous(), rows * blocks * bins
    windows = spectra.as_strided((total - size + 1, size), (1, 1))
    starts = part.first + torch.arange(0, total, bins, device=spectra.device)
    for band in range(0, bands, most):
        weight = part.weight[band : band + most]
        (slots,) = scratch.take(spectra, (weight.shape[0] * rows * blocks, size))
        torch.index_select(windows, 0, starts[band : band + most].view(-1), out=slots)
        slots.view(weight.dtype).view(-1, rows * blocks, 2 * size).mul_(weight)
        yield fft.ifft(slots, norm="forward").view(-1, rows, blocks, size).transpose(0, 1)
