"""The filters of `BandSpectrogram.from_stft`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._module import DesignedModule
from .._ops import fft
from .._ops.modes import precise
from .._ops.signals import widened
from ..design.stft_bands import FINE, MOST_STRETCH, Band, signature
from .bandpass import parameter

_PARAMETERS = ("shift", "stretch", "gain")


class STFTFilters(DesignedModule):
    """Zero-phase filters that start as the bands of an STFT, and may move, widen and scale.

    Attributes:
        shift: If learnable, the parameter `(bands,)`: the logarithm of each centre over its
            initial value.
        stretch: The same for the widths, which keep a band's power on white noise. It levels off
            at twice the initial width, and at half of it or where the filter fills a frame.
        gain: The same for the amplitudes.
    """

    shift: Tensor
    stretch: Tensor
    gain: Tensor

    def __init__(
        self, bands: Sequence[Band], n_taps: int, sample_rate: float, *, learnable: bool
    ) -> None:
        super().__init__()
        self.n_taps, self.sample_rate, self.learnable = n_taps, sample_rate, learnable
        self._centers = [band.center for band in bands]
        self._least = [float(band.least_stretch) for band in bands]
        self._responses = [band.response.astype("<f8").tobytes() for band in bands]
        for name in _PARAMETERS if learnable else ():
            self.register_parameter(name, parameter(np.zeros(len(bands))))
        self._build(parameter(np.zeros(0)).detach())

    def _derive(self) -> dict[str, np.ndarray]:
        rows = [np.frombuffer(row, "<f8") for row in self._responses]
        half = max(map(len, rows)) // 2 + 4
        table = np.stack([np.pad(row, half - len(row) // 2) for row in rows])
        return {
            "centers": np.array(self._centers),
            "narrowing": -np.log(self._least),
            "responses": _cubics(table),
        }

    def _describe(self) -> dict[str, Any]:
        listed = signature(self._centers, [np.frombuffer(row, "<f8") for row in self._responses])
        return {"sample_rate": self.sample_rate, "n_taps": self.n_taps, **listed}

    def _moved_spectrum(self, name: str) -> Tensor:
        if self.learnable:
            return widened(getattr(self, name))
        return widened(self._anchor).new_zeros(len(self._centers))

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable. They stop at Nyquist."""
        shift = self._moved_spectrum("shift")
        return (self._moved(shift) * self.sample_rate).to(shift.dtype)

    def _moved(self, shift: Tensor) -> Tensor:
        return (self._constant("centers", shift.device) * precise(shift).exp()).clamp(max=0.5)

    def forward(self) -> Tensor:
        """The complex taps, `(bands, n_taps)`, with time zero at tap `n_taps // 2`."""
        spectrum = self.spectrum()
        return fft.ifft(torch.view_as_complex(torch.stack([spectrum, 0 * spectrum], -1)))

    def spectrum(self) -> Tensor:
        """The FFT of the taps, `(bands, n_taps)`, which is real."""
        shift, stretch, gain = map(self._moved_spectrum, _PARAMETERS)
        device, dtype, size = shift.device, shift.dtype, self.n_taps
        table = self._constant("responses", device, dtype)
        narrowing = self._constant("narrowing", device, dtype)
        limit = torch.where(stretch < 0, narrowing, math.log(MOST_STRETCH))
        stretch = limit * torch.tanh(stretch / limit)

        half = table.shape[2] // 2
        count = min(2 * math.ceil(half * MOST_STRETCH / FINE) + 2, size)
        middle = self._moved(shift)[:, None] * size
        offsets = torch.arange(1 - count // 2, count + 1 - count // 2, device=device)
        bins = middle.detach().long() + offsets
        places = (bins - middle).to(dtype) * (FINE * (-stretch).exp())[:, None] + half
        response = _spline(table, places) * (gain - stretch / 2).exp()[:, None]
        # Alternating signs move time zero to the middle.
        response = response * (1 - 2 * (bins & 1))
        return response.new_zeros(len(bins), size).scatter_add(1, bins % size, response)

    def extra_repr(self) -> str:
        return f"{len(self._centers)} filters of {self.n_taps} taps, learnable={self.learnable}"


def _cubics(table: np.ndarray) -> np.ndarray:
    """`(4, rows, points)`: each row's cubic B-spline after each point, highest power first."""
    a, b, c, d = (np.roll(table, step, 1) for step in (1, 0, -1, -2))
    cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    return np.stack([cubic, square, (c - a) / 2, (a + 4 * b + c) / 6])


def _spline(cubics: Tensor, places: Tensor) -> Tensor:
    """Each row's spline at its `places`. Its first and last cubics are zero."""
    index = places.detach().long().clamp(0, cubics.shape[2] - 1)
    t = places - index
    value, *others = cubics.gather(2, index.expand(4, -1, -1)).unbind()
    for other in others:
        value = torch.addcmul(other, value, t)
    return value
