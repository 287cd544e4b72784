"""Bands for a caller that wants only their magnitudes, and keeps none of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import fft
from .analysis import band_signals, slots_of
from .plan import Table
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


def _cut(part: Table | Runs, rows: int) -> list[Table | Runs]:
    """A few neighbours at a time: pieces that fit the cache reuse the same memory."""
    places, weight = part
    bands = weight.shape[0]
    count = min(-(-rows * weight.numel() // (2 * _PIECE)), bands)
    if count == 1 or not weight.is_cpu:
        return [part]
    sizes = [(bands + piece) // count for piece in range(count)]
    each = places.shape[0] // bands
    cuts = places.split_with_sizes([n * each for n in sizes]), weight.split_with_sizes(sizes)
    return [type(part)(*pair) for pair in zip(*cuts, strict=True)]


def in_pieces(spectra: Tensor, parts: Sequence[Table | Runs], scratch: Scratch) -> Iterator[Tensor]:
    """Every step of the bands, `(rows, bands, blocks, size)`, from `(rows, blocks, bins)`."""
    spectra, (rows, blocks, bins) = spectra.contiguous(), spectra.shape
    count, total = rows * blocks, rows * blocks * bins
    starts = torch.arange(0, total, bins, device=spectra.device)
    for piece in [piece for part in parts for piece in _cut(part, count)]:
        weight = piece.weight
        if isinstance(piece, Table):
            yield band_signals(slots_of(spectra, piece), weight, weight.shape[1]).transpose(1, 2)
            continue
        bands, size = weight.shape[0], weight.shape[2] // 2
        numbers = scratch.take(weight, 2 * bands * count * size)
        numbers = numbers.as_strided((bands, count, 2 * size), (2 * count * size, 2 * size, 1))
        slots = numbers.view(spectra.dtype).view(-1, size)
        windows = spectra.as_strided((total - size + 1, size), (1, 1))
        torch.index_select(windows, 0, (piece.first + starts).view(-1), out=slots)
        numbers.mul_(weight)
        yield fft.ifft(slots, norm="forward").view(bands, rows, blocks, size).transpose(0, 1)
