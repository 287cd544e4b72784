"""The filters of a CQT whose centres and Q learn."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.dsp.signals import widened
from ..design.cqt_bins import Bins, make_bins
from ..design.fir_taps import centered
from ..designed import DesignedModule
from ..filters.bandpass import parameter

MOST_SHIFT = 2**0.25
"""The factor by which a centre may move either way."""
MOST_STRETCH = 2.0
"""The same for a Q."""


def longest_half(bins: Bins) -> int:
    """The furthest that any of these filters can reach from time zero."""
    return math.ceil(bins.sizes.max() * MOST_SHIFT * MOST_STRETCH / 2) + 1


def extreme_taps(bins: Bins) -> list[np.ndarray]:
    """The filters at their widest, moved as far down and as far up as they can go."""
    shifts = 1 / MOST_SHIFT, MOST_SHIFT
    return [taps for shift in shifts for taps in bins.taps(shift, 1 / (shift * MOST_STRETCH))]


class LearnedBins(DesignedModule):
    """Windowed waves whose centres move by up to a quarter octave, and whose Q halves or doubles.

    The bounds let the kernel choose its bins and its padding once.

    Attributes:
        shift: The parameter `(bands,)` that moves the centres. It starts at zero.
        stretch: The same for the Q.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__()
        self._arguments = arguments
        bins = make_bins(arguments)[0]
        self._cosines, self._direction = bins.cosines(), bins.direction
        self._half = longest_half(bins)
        self.shift, self.stretch = (parameter(np.zeros(len(bins.frequencies))) for _ in range(2))
        self._build(self.shift.detach().new_empty(0))

    def _describe(self) -> dict[str, Any]:
        return self._arguments

    def _arrays(self) -> dict[str, np.ndarray]:
        bins = make_bins(self._arguments)[0]
        cycles = bins.frequencies / bins.sample_rate
        return {"initial": np.stack([cycles, bins.sizes, bins.sizes % 2 / 2, bins.lengths])}

    def present(self) -> Tensor:
        """`(4, bands)`: cycles a sample, the window's size and offset, and the squared gain."""
        shift, stretch = (
            most ** torch.tanh(widened(value) / math.log(most))
            for value, most in [(self.shift, MOST_SHIFT), (self.stretch, MOST_STRETCH)]
        )
        longer = stretch / shift
        factors = torch.stack([shift, longer, torch.ones_like(shift), longer])
        return self._constant("initial", shift.device, shift.dtype) * factors

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable."""
        return self.present()[0] * self._arguments["sample_rate"]

    @property
    def q(self) -> Tensor:
        """The periods that each window now holds, `(bands,)`; differentiable."""
        cycles, _, _, length = self.present()
        return cycles * length

    def taps(self, present: Tensor, half: int) -> Tensor:
        """`(bands, 2 * half + 1, 2)` for some columns of `present()`."""
        cycles, size, offset, length = present[..., None].unbind()
        time = torch.arange(-half, half + 1, dtype=present.dtype, device=present.device)
        time_in_window = self._direction * time + offset
        place = time_in_window / size
        window = torch.full_like(place, self._cosines[0])
        for order, term in enumerate(self._cosines[1:], 1):
            window = window + term * torch.cos(2 * math.pi * order * place)
        within = (place >= -0.5) & (place < 0.5)
        window = window * within
        if abs(end := sum(self._cosines[::2]) - sum(self._cosines[1::2])) > 1e-12:
            # A window that ends above zero would grow in jumps, so its next taps fade in.
            inside = torch.minimum(size / 2 + 1 + time_in_window, size / 2 - time_in_window)
            fade = torch.where(inside < 1, inside * (inside >= 0), 1)
            window = window + end * (fade - within.to(fade.dtype))
        # Unlike abs, this has a slope at a tap that is just fading in.
        area = torch.where(window < 0, -window, window).sum(-1, keepdim=True)
        window = window * (length.sqrt() / area)
        angle = 2 * math.pi * cycles * time
        return torch.stack([window * angle.cos(), window * angle.sin()], -1)

    def padded(self, filters: list[np.ndarray]) -> list[np.ndarray]:
        """Filters at the length of those that `forward` gives."""
        return [centered(taps, self._half) for taps in filters]

    def forward(self) -> Tensor:
        """All filters, complex, `(bands, taps)`."""
        return torch.view_as_complex(self.taps(self.present(), self._half))
