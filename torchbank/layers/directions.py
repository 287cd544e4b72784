"""A bank's two directions as modules, for `nn.Sequential`."""

from torch import Tensor, nn

from ..banks.base import Bank, require_bank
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
