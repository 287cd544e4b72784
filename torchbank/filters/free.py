"""Filters whose every tap learns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._module import DesignedModule, Layer
from .._ops.signals import widened
from ..banks.fir import Taps, taps_of
from ..design.fir_design import centered
from .bandpass import parameter


class Free(DesignedModule):
    """Free taps, started from any other filters.

    A bank's hops suit the initial filters. If training widens a band past its rate, its bins fold:
    the band is still the exact convolution, but the bank may no longer invert.

    Args:
        filters: A tensor `(bands, taps)`, a list of 1-D tensors, which are padded to the longest
            around their time zero, or a module that returns `(bands, taps)`. They are copied.

    Attributes:
        taps: The parameter: `(bands, taps)`, or `(bands, taps, 2)` for complex filters.

    Examples:
        >>> from torchbank.filters import Gabor
        >>> Free(Gabor.mel(16_000, 40, n_taps=401)).taps.shape
        torch.Size([40, 401, 2])
    """

    _trained = ("taps",)
    _baked = Layer._baked

    def __init__(self, filters: Taps | nn.Module) -> None:
        super().__init__()
        rows, device = taps_of(filters)
        length = max(map(len, rows))
        taps = np.stack([centered(row, length // 2)[:length] for row in rows])
        self._initial = np.stack([taps.real, taps.imag], -1) if np.iscomplexobj(taps) else taps
        self.taps = parameter(self._initial, device)
        self._build(self.taps.detach().new_empty(0))

    def _describe(self) -> dict[str, Any]:
        return {"shape": list(self._initial.shape)}

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the initial taps."""
        for taps in self.parameters(recurse=False):
            taps.copy_(torch.from_numpy(self._initial))

    def forward(self) -> Tensor:
        """The taps, `(bands, taps)`."""
        taps = widened(self._values()["taps"])
        return torch.view_as_complex(taps.contiguous()) if taps.dim() == 3 else taps

    def extra_repr(self) -> str:
        bands, taps, *parts = self._initial.shape
        return f"{bands} {'complex' if parts else 'real'} filters of {taps} taps"
