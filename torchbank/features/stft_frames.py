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
from .._ops.stft import Reader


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
        return {"taps": bands[:, None] * self.size + lags, "sums": sums}

    def reader(self, bank: Any, hop: int, like: Tensor) -> Reader:
        """From padded samples to the power of the bank's present filters."""
        taps = bank.filters() if bank.filters else torch.from_numpy(np.stack(bank._design.taps))
        pairs = torch.view_as_real(taps).to(like).flatten(0, 1)
        rows = pairs[self._constant("taps", like.device)].movedim(-1, 0)
        sums = self._constant("sums", like.device, like.dtype)
        return lambda x: matmul(
            sums, matmul(rows, x.unfold(-1, self.size, hop).mT.unsqueeze(-3)).square().sum(-3)
        )
