"""Aliasing: decimation done on a spectrum, and its reverse."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arguments import whole
from .._core.dsp.folding import fold

MOST_BINS = 1 << 30


def _check(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}, not a tensor; use torch.as_tensor")
    if value.dim() == 0 or value.shape[-1] == 0:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; put the bins on the last axis")


def alias(spectrum: Tensor, size: int) -> Tensor:
    """Fold the last axis to `size` bins: bin `b` is added to bin `b % size`.

    When `size` divides the number of bins by `D`, this is `D` times the spectrum of every `D`-th
    sample. Otherwise the last partition is short, and counts as padded with zeros.

    Args:
        spectrum: `(..., bins)`, real or complex.
        size: The number of bins to fold to (not the fold factor).

    Returns:
        `(..., size)`.

    Examples:
        >>> alias(torch.arange(6.0), 3)
        tensor([3., 5., 7.])
    """
    _check("spectrum", spectrum)
    if not isinstance(size, torch.SymInt):
        size = whole("size", size, most=MOST_BINS)
    return fold(spectrum, size)


def unalias(folded: Tensor, n_fft: int, first_bin: int) -> Tensor:
    """Put folded bins back: `out[b % n_fft] = folded[b % size]` for `size` bins from `first_bin`.

    Args:
        folded: `(..., size)`, real or complex.
        n_fft: The number of bins of the result, at least `size`.
        first_bin: Where the band starts. It may be negative, and the band may wrap around.

    Returns:
        `(..., n_fft)`, zero outside the band.

    Examples:
        >>> unalias(torch.tensor([1.0, 2.0, 3.0]), 6, 2)
        tensor([0., 0., 3., 1., 2., 0.])
    """
    _check("folded", folded)
    n_fft = whole("n_fft", n_fft, least=folded.shape[-1], most=MOST_BINS)
    first_bin = whole("first_bin", first_bin, least=None)
    size = folded.shape[-1]
    ordered = folded.roll(-(first_bin % size), -1)
    return pad(ordered, (0, n_fft - size)).roll(first_bin % n_fft, -1)
