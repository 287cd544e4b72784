"""A recording's bands at the full rate, block by block.

These are the filters of `bank.split` and `Equalizer`, applied to one band at a time, so that
memory does not grow with the number of bands.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.fft import irfft, rfft
from torch import Tensor

from ..._ops.fft import fast_size
from ..._ops.shares import gain_curve, power_shares
from ...banks.filterbank import FilterBank
from ...banks.filtering import filters_of, geometry_of
from .reading import Recording


class BlockFilter:
    """Overlap-save with the share of each frequency that synthesis takes from each band."""

    def __init__(self, bank: FilterBank) -> None:
        geometry = geometry_of(bank, dual=True)
        self._reach = geometry.overlap
        # Longer blocks waste less on context, but long filters cannot afford their memory.
        size = max(3 * self._reach, min(8 * self._reach, 1 << 18), 1 << 16)
        self._n_fft = fast_size(size, max(geometry.max_hop, 2))
        self._n_bins = self._n_fft // 2 + 1
        like = torch.empty(0, dtype=torch.float64)
        self._shares = power_shares(filters_of(bank, like.device), self._n_fft, like)
        self._bands: list[tuple[Tensor, Tensor]] = []
        for bins, values in self._shares:
            self._bands += zip(bins, values, strict=True)

    def share(self, band: int) -> Tensor:
        """The frequency response of one band's analysis and synthesis. All of them sum to 1."""
        bins, values = self._bands[band]
        return values.new_zeros(self._n_bins).scatter_add_(0, bins, values)

    def mix(self, gains: Sequence[float]) -> Tensor:
        """The frequency response with a linear gain on each band."""
        return gain_curve(torch.tensor(gains, dtype=torch.float64), self._shares, self._n_bins)

    def spectra(self, recording: Recording) -> Iterator[tuple[list[np.ndarray], int]]:
        """Each block's spectra, one a channel, and the count of samples that they stand for."""
        reach, step = self._reach, self._n_fft - 2 * self._reach
        held = np.zeros((recording.channels, reach))
        for block in recording.blocks(step):
            held = np.concatenate([held, block], 1)
            if held.shape[1] >= self._n_fft:
                yield self._spectra(held), step
                held = held[:, step:]
        while held.shape[1] > reach:
            yield self._spectra(held), min(step, held.shape[1] - reach)
            held = held[:, step:]

    def _spectra(self, samples: np.ndarray) -> list[np.ndarray]:
        # SciPy keeps an FFT's plan; PyTorch makes it anew, which for one row doubles the time.
        return [rfft(channel, self._n_fft) for channel in samples]

    def apply(self, response: Tensor, spectra: Sequence[np.ndarray], count: int) -> np.ndarray:
        """`(channels, count)`: a block from `spectra` through a response from `share` or `mix`."""
        block = np.empty((len(spectra), count))
        for channel, spectrum in zip(block, spectra, strict=True):
            channel[:] = irfft(spectrum * response.numpy(), self._n_fft)[self._reach :][:count]
        return block
