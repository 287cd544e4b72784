"""Banks that freeze by keeping their parameters' values as constants."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._core.runtime.devices import precise
from .base import B, Bank


class FreezingBank(Bank):
    """A subclass reads its parameters through `_value`, and keeps tables unless `_learns`.

    It adds `_learned_arrays()` to its arrays and `_learned_entry()` to its description. The values
    do not name its bands, so a bank and its frozen copies invert each other's.
    """

    _learned: dict[str, Any] | None = None

    @property
    def _learns(self) -> bool:
        return len(self._parameters) > 0

    def _value(self, name: str, device: torch.device) -> Tensor:
        """A parameter, or the value at which it was frozen, in float64."""
        if self._learned is None:
            return precise(getattr(self, name))
        return self._constant(f"learned_{name}", device)

    def _learned_arrays(self) -> dict[str, np.ndarray]:
        return {f"learned_{name}": np.array(v) for name, v in (self._learned or {}).items()}

    def _learned_entry(self) -> dict[str, Any]:
        return {} if self._learned is None else {"learned": self._learned}

    def _adopt(self, design: dict[str, Any]) -> None:
        """A frozen bank's values load as parameters do."""
        learned = design.get("learned")
        if learned is not None and self._learned is None:
            raise ValueError("it is a frozen bank's; load it into bank.frozen()")
        if learned is None and self._learned is not None:
            raise ValueError("it is not a frozen bank's; load it first, and then call frozen()")
        super()._adopt(design | self._learned_entry())
        if learned != self._learned:
            self._learned = learned
            self._build(self._anchor)

    def frozen(self) -> Self:
        """A fixed bank with the present filters: no parameters, and it keeps its tables.

        Examples:
            >>> from torchbank import OrthogonalBank
            >>> list(OrthogonalBank.mel(16_000, 20, learnable=True).frozen().parameters())
            []
        """
        parameters = dict(self.named_parameters(recurse=False))
        # On the meta device there are no values yet: a checkpoint will bring them.
        values = {
            name: (np.zeros(value.shape) if value.is_meta else value).tolist()
            for name, value in parameters.items()
        }
        return fixed_copy(self, _learned=values or self._learned)


def fixed_copy(bank: B, **changes: Any) -> B:
    """The bank's design with these attributes changed, without its parameters and hooks."""
    like = next(bank.parameters(recurse=False), bank._anchor).detach().new_empty(0)
    copy = type(bank).__new__(type(bank))
    copy.__setstate__(bank.__getstate__() | vars(nn.Module()) | {"_anchor": like} | changes)
    return copy
