"""Reads the pickles that `BandSpectrogram.from_stft` left in format 1.

They hold filters, but neither the weights nor the window from which those were made. So they cannot
become exact, and keep their numbers instead.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._module import DesignedModule
from .._ops.modes import matmul
from .._ops.stft import Cut


class STFTFrames(DesignedModule):
    """A frame of band `k` is `sum_j weight[k, j] |(h_k * frame)[delay[k, j]]|^2`, circularly."""

    size: int
    n_fft: int
    _signature: dict[str, list[float]]
    _groups: list[dict[str, Any]]

    def _describe(self) -> dict[str, Any]:
        return {"size": self.size, "n_fft": self.n_fft, **self._signature}

    def _derive(self) -> dict[str, np.ndarray]:
        delays, weights = ([r for g in self._groups for r in g[n]] for n in ("delays", "weights"))
        bands = np.repeat(np.arange(len(delays)), list(map(len, delays)))
        lags = (np.concatenate(delays).astype(int)[:, None] - np.arange(self.size)) % self.size
        sums = (bands == np.arange(len(delays))[:, None]) * np.concatenate(weights)
        return {"taps": bands[:, None] * self.size + lags, "sums": sums.T.repeat(2, 0)}

    def tables(self, bank: Any, like: Tensor) -> tuple[Tensor, Tensor]:
        """The bank's present filters at their delays, and the sums of their power."""
        taps = bank.filters() if bank.filters else torch.from_numpy(np.stack(bank._design.taps))
        pairs = torch.view_as_real(taps).to(like).flatten(0, 1)
        rows = pairs[self._constant("taps", like.device)].transpose(0, 1).flatten(1)
        return rows, self._constant("sums", like.device, like.dtype)


def stored_power(tables: tuple[Tensor, Tensor], samples: Tensor, cut: Cut) -> Tensor:
    """`(..., frames, bands)` from padded samples."""
    return matmul(matmul(samples.unfold(-1, cut.size, cut.hop), tables[0]).square(), tables[1])
