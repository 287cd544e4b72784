"""Bands for a caller that wants only their magnitudes, and keeps none of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .bands import Frame, Table, band_signals, slots_of, spectrum_of

_PIECE = 1 << 18


class Runs(NamedTuple):
    """Bands that each read one run of bins, in order.

    That shifts a band in frequency, which leaves its magnitude alone, and makes the gather a copy.
    """

    first: Tensor
    """`(bands,)`: the first bin of each."""
    weight: Tensor


def as_runs(tables: Sequence[Table]) -> list[Table | Runs]:
    """The same bands in the same order, as runs wherever they stay clear of DC and Nyquist.

    This reads the tables' values, so it is for a CPU.
    """
    parts: list[Table | Runs] = []
    for table in tables:
        size = table.weight.shape[1]
        index = table.index.view(-1, size)
        first, last = torch.aminmax(index, dim=1)
        kinds, counts = torch.unique_consecutive(last - first == size - 1, return_counts=True)
        cuts = [part.split(counts.tolist()) for part in (index, first, table.weight)]
        for whole, bins, start, weight in zip(kinds.tolist(), *cuts, strict=True):
            if whole:
                pairs = torch.view_as_complex(weight)
                ordered = torch.empty_like(pairs).scatter_(1, bins - start[:, None], pairs)
                parts.append(Runs(start, torch.view_as_real(ordered)))
            else:
                parts.append(Table(bins.flatten().clone(), weight.clone()))
    return parts


def _read(spectrum: Tensor, part: Table | Runs) -> Tensor:
    if isinstance(part, Table):
        return slots_of(spectrum, part)
    starts = torch.arange(0, spectrum.numel(), spectrum.shape[-1], device=spectrum.device)
    windows = spectrum.view(-1).unfold(0, part.weight.shape[1], 1)
    copies = windows.index_select(0, (starts[:, None] + part.first).view(-1))
    return torch.view_as_real(copies).view(*spectrum.shape[:-1], *part.weight.shape)


def in_pieces(x: Tensor, parts: Sequence[Table | Runs], frame: Frame) -> Iterator[Tensor]:
    """Every step of the bands, a few neighbours at a time.

    On a CPU, pieces that fit the cache reuse the same memory, where whole groups meet page faults.
    """
    spectrum = spectrum_of(x, frame).contiguous()
    rows = max(x.shape[:-1].numel(), 1)
    for part in parts:
        places, weight = part
        bands, size, _ = weight.shape
        count = min(-(-rows * bands * size // _PIECE), bands) if x.is_cpu else 1
        pieces = [part]
        if count > 1:
            cuts = places.view(bands, -1).tensor_split(count), weight.tensor_split(count)
            pieces = [type(part)(p.view(-1), w) for p, w in zip(*cuts, strict=True)]
        for piece in pieces:
            yield band_signals(_read(spectrum, piece), piece.weight, size)
