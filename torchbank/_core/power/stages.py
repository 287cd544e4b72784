"""The spectrum of one real row from two stages of short FFTs, for a caller that gathers its bins.

torch has MKL plan every transform anew, and for one long row the plan is most of the cost. Cooley
and Tukey's split needs only two short plans. It leaves the bins out of order, which a gather does
not mind; putting them back in order would cost most of the gain.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..dsp import fft
from ..kernel.bands import Frame, Table, framed, spectrum_of

_LEAST_SIZE = 1 << 14
_LEAST_RADIX = 64
_MOST_RADIX = 512


class Staged(NamedTuple):
    """Tables that read `row_spectrum`, and the factors between its stages if it has two."""

    tables: Sequence[Table]
    twiddles: Tensor | None


def staged(tables: Sequence[Table], n_fft: int, like: Tensor) -> Staged:
    """The same bands for one row like `like`, in two stages if that pays."""
    radix = math.gcd(n_fft, _MOST_RADIX)
    if not like.is_cpu or like.is_complex() or n_fft < _LEAST_SIZE or radix < _LEAST_RADIX:
        return Staged(tables, None)
    rest = n_fft // radix
    places = torch.arange(max(radix, rest), dtype=torch.float64, device="cpu")
    angle = torch.outer(places[:rest], places[: radix // 2 + 1] * (-2 * math.pi / n_fft))
    twiddles = torch.complex(angle.cos().to(like.dtype), angle.sin().to(like.dtype))
    return Staged([_reordered(table, radix, rest) for table in tables], twiddles)


def _reordered(table: Table, radix: int, rest: int) -> Table:
    """The stages give bin `b` in row `b % radix`, but no row past `radix / 2`.

    A bin of those rows is the conjugate of its mirror image, which lies in one of the others.
    """
    mirrored = table.index % radix > radix // 2
    bins = torch.where(mirrored, radix * rest - table.index, table.index)
    weight = table.weight.clone()
    weight[..., 1].mul_(1 - 2 * mirrored.view(weight.shape[:2]))
    return Table(bins % radix * rest + bins // radix, weight)


def row_spectrum(row: Tensor, frame: Frame, twiddles: Tensor | None) -> Tensor:
    """The flat spectrum of an ordinary `(time,)` without gradients."""
    if twiddles is None:
        return spectrum_of(row, frame)
    columns = fft.rfft(framed(row, frame).view(-1, len(twiddles)).t())
    return fft.fft(columns.mul_(twiddles).t()).reshape(-1)
