"""A bank's two directions, and aliasing, as modules for `nn.Sequential`."""

from torch import Tensor

from .._arguments import checked
from .._module import DesignedModule, Layer
from ..banks.base import Bank, require_bank
from ..functional import alias, unalias
from ..subbands import Subbands


class _Direction(Layer):
    def __init__(self, bank: Bank) -> None:
        super().__init__()
        self.bank: Bank = require_bank(bank)


class Analysis(_Direction):
    """`bank(x)` as a module. It shares the bank's parameters.

    Examples:
        >>> import torch, torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 20)
        >>> model = torch.nn.Sequential(Analysis(bank), torch.nn.Identity(), Synthesis(bank))
        >>> model(torch.zeros(4, 1000)).shape
        torch.Size([4, 1000])
    """

    def forward(self, x: Tensor) -> Subbands:
        """The bands of `x`, `(..., time)`."""
        return self.bank(x)


class Synthesis(_Direction):
    """`bank.inverse(sub)` as a module. It shares the bank's parameters."""

    def forward(self, sub: Subbands) -> Tensor:
        """The signal, `(..., time)`."""
        return self.bank.inverse(sub)


class Alias(DesignedModule):
    """Folds a spectrum's last axis to `size` bins; see `functional.alias`.

    Args:
        size: The number of bins to fold to (not the fold factor).

    Examples:
        >>> import torch
        >>> Alias(2)(torch.arange(4.0))
        tensor([2., 4.])
    """

    _settings = _unrecorded = ("size",)

    @checked("Alias")
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, spectrum: Tensor) -> Tensor:
        """`(..., size)` from `(..., bins)`."""
        return alias(spectrum, self.size)


class Unalias(DesignedModule):
    """Puts folded bins back among `n_fft`, from `first_bin`; see `functional.unalias`.

    Args:
        n_fft: The number of bins of the result, at least that of the input.
        first_bin: Where the band starts. It may be negative, and the band may wrap around.

    Examples:
        >>> import torch
        >>> Unalias(6, 2)(torch.tensor([1.0, 2.0, 3.0]))
        tensor([0., 0., 3., 1., 2., 0.])
    """

    _settings = _unrecorded = "n_fft", "first_bin"

    @checked("Alias")
    def __init__(self, n_fft: int, first_bin: int) -> None:
        super().__init__()
        self.n_fft, self.first_bin = n_fft, first_bin

    def forward(self, folded: Tensor) -> Tensor:
        """`(..., n_fft)` from `(..., size)`."""
        return unalias(folded, self.n_fft, self.first_bin)
