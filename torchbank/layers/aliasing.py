"""`functional.alias` and `functional.unalias` as modules."""

from torch import Tensor, nn

from .._arguments import whole
from ..functional import alias, unalias


class Alias(nn.Module):
    """Folds a spectrum's last axis to `size` bins; see `functional.alias`.

    Examples:
        >>> import torch
        >>> Alias(2)(torch.arange(4.0))
        tensor([2., 4.])
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = whole("size", size)

    def forward(self, spectrum: Tensor) -> Tensor:
        """`(..., size)` from `(..., bins)`."""
        return alias(spectrum, self.size)

    def extra_repr(self) -> str:
        return f"size={self.size}"


class Unalias(nn.Module):
    """Puts folded bins back among `n_fft`, from `first_bin`; see `functional.unalias`."""

    def __init__(self, n_fft: int, first_bin: int) -> None:
        super().__init__()
        self.n_fft = whole("n_fft", n_fft)
        self.first_bin = whole("first_bin", first_bin, least=None)

    def forward(self, folded: Tensor) -> Tensor:
        """`(..., n_fft)` from `(..., size)`."""
        return unalias(folded, self.n_fft, self.first_bin)

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, first_bin={self.first_bin}"
