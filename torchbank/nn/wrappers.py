"""A bank's two directions, and aliasing, as modules for `nn.Sequential`."""

import math

from torch import Tensor, nn

from .._arguments import whole
from ..banks.base import Bank, require_bank
from ..functional import MOST_BINS, alias, unalias
from ..subbands import Subbands


class Analysis(nn.Module):
    """`bank(x)` as a module. It shares the bank's parameters.

    Examples:
        >>> import torch, torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 20)
        >>> model = nn.Sequential(Analysis(bank), nn.Identity(), Synthesis(bank))
        >>> model(torch.zeros(4, 1000)).shape
        torch.Size([4, 1000])
    """

    def __init__(self, bank: Bank) -> None:
        super().__init__()
        self.bank: Bank = require_bank(bank)

    def forward(self, x: Tensor) -> Subbands:
        """The bands of `x`, `(..., time)`."""
        return self.bank(x)


class Synthesis(nn.Module):
    """`bank.inverse(sub)` as a module. It shares the bank's parameters."""

    def __init__(self, bank: Bank) -> None:
        super().__init__()
        self.bank: Bank = require_bank(bank)

    def forward(self, sub: Subbands) -> Tensor:
        """The signal, `(..., time)`."""
        return self.bank.inverse(sub)


class Alias(nn.Module):
    """Folds a spectrum's last axis to `size` bins; see `functional.alias`.

    Args:
        size: The number of bins to fold to (not the fold factor).

    Examples:
        >>> import torch
        >>> Alias(2)(torch.arange(4.0))
        tensor([2., 4.])
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = whole("size", size, most=MOST_BINS)

    def forward(self, spectrum: Tensor) -> Tensor:
        """`(..., size)` from `(..., bins)`."""
        return alias(spectrum, self.size)

    def extra_repr(self) -> str:
        return f"size={self.size}"


class Unalias(nn.Module):
    """Puts folded bins back among `n_fft`, from `first_bin`; see `functional.unalias`.

    Args:
        n_fft: The number of bins of the result, at least that of the input.
        first_bin: Where the band starts. It may be negative, and the band may wrap around.

    Examples:
        >>> import torch
        >>> Unalias(6, 2)(torch.tensor([1.0, 2.0, 3.0]))
        tensor([0., 0., 3., 1., 2., 0.])
    """

    def __init__(self, n_fft: int, first_bin: int) -> None:
        super().__init__()
        self.n_fft = whole("n_fft", n_fft, most=MOST_BINS)
        self.first_bin = whole("first_bin", first_bin, least=-math.inf)

    def forward(self, folded: Tensor) -> Tensor:
        """`(..., n_fft)` from `(..., size)`."""
        return unalias(folded, self.n_fft, self.first_bin)

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, first_bin={self.first_bin}"
