"""A multi-resolution loss on constant-Q magnitudes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._arguments import few, number, whole
from .._core.dsp.fft import power_of_two
from ..design import partitions
from ..design.cqt_bins import C1, refuse_others, relative_bandwidth
from ..layers.magnitude_loss import MagnitudeLoss
from .cqt import CQT


class CQTLoss(MagnitudeLoss):
    """Compares two signals by their constant-Q magnitudes at several resolutions.

    The terms are `SubbandLoss`'s, with every bin scaled so that a full-scale sine gives 1. Each
    transform's hop is at most half its shortest window, so no sample goes unseen.

    Args:
        sample_rate: In Hz.
        bins_per_octave: For each of up to 16 transforms, a number up to 256.
        f_min: The lowest centre in Hz.
        f_max: The centres stay under this; by default Nyquist.
        linear_weight: The weight of the linear term.
        log_weight: The weight of the log term.
        floor: The power under which differences fade out.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"`.

    Examples:
        >>> loss, x = CQTLoss(16_000), torch.randn(4, 8000)
        >>> float(loss(x, x))
        0.0
        >>> bool(loss(0.5 * x, x) > loss(0.9 * x, x))
        True
    """

    def __init__(
        self,
        sample_rate: float,
        bins_per_octave: int | Sequence[int] = (12, 24, 48),
        *,
        f_min: float = C1,
        f_max: float | None = None,
        linear_weight: float = 1.0,
        log_weight: float = 1.0,
        floor: float = 1e-10,
        reduction: str = "mean",
        **others: Any,
    ) -> None:
        refuse_others("CQTLoss", others, n_bins="f_max", fmax="f_max", trainable=None)
        super().__init__(linear_weight, log_weight, floor, reduction)
        f_min, f_max = partitions.frequency_range(
            sample_rate, number("f_min", f_min, above=1e-30), f_max
        )
        several = isinstance(bins_per_octave, Iterable)
        counts = few("bins_per_octave", bins_per_octave, 16) if several else [bins_per_octave]
        if not counts:
            raise ValueError("bins_per_octave is empty; pass one or more, such as (12, 24, 48)")
        self.transforms = nn.ModuleList()
        for count in [whole("bins_per_octave", count, most=256) for count in counts]:
            n_bands = math.ceil(count * math.log2(f_max / f_min) - 1e-6)
            shortest = sample_rate / f_max / relative_bandwidth(count, "librosa")
            hop = power_of_two(math.ceil(shortest / 4))
            self.transforms.append(
                CQT(sample_rate, hop, f_min=f_min, n_bands=n_bands, bins_per_octave=count)
            )

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        """The loss of two signals `(..., time)`: a scalar, or `(...)` with `reduction="none"`."""
        estimate, target = self._checked(estimate, target)
        scores = []
        for cqt in self.transforms:
            assert isinstance(cqt, CQT)
            gains = 2 * cqt._constant("lengths", target.device, target.dtype).rsqrt()
            ours, theirs = (
                torch.view_as_complex(
                    (torch.view_as_real(cqt(x)) * gains[:, None, None]).flatten(-3, -2)
                )
                for x in (estimate, target)
            )
            scores.append(self._terms(ours, theirs, gains.new_ones(()) / ours.shape[-1]))
        return self._reduced(scores)
