"""What the losses on magnitudes share: their two terms, and their arguments."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._arguments import number, one_of
from .._core.dsp.distances import distances
from .._core.dsp.signals import as_signal

_MOST_LEVEL = 1e15


class MagnitudeLoss(nn.Module):
    """A linear and a logarithmic distance between magnitudes, as `SubbandLoss` describes them."""

    def __init__(
        self, linear_weight: float, log_weight: float, floor: float, reduction: str
    ) -> None:
        super().__init__()
        self.linear_weight = number("linear_weight", linear_weight, most=_MOST_LEVEL)
        self.log_weight = number("log_weight", log_weight, most=_MOST_LEVEL)
        weights = self.linear_weight, self.log_weight
        if min(weights) < 0 or max(weights) == 0:
            raise ValueError(
                f"linear_weight and log_weight are {weights}; make one positive, neither negative"
            )
        # Derivatives divide by the floor, and must stay inside float32.
        self.floor = number("floor", floor, above=1e-19, most=_MOST_LEVEL)
        self.reduction = one_of("reduction", reduction, ("mean", "sum", "none"))

    @staticmethod
    def _checked(estimate: Tensor, target: Tensor, real: bool = True) -> tuple[Tensor, Tensor]:
        """Two signals of one shape, in one precision."""
        estimate = as_signal(estimate, name="estimate", allow_complex=not real)
        target = as_signal(target, name="target", allow_complex=not real)
        if estimate.shape != target.shape:
            raise ValueError(
                f"estimate has shape {tuple(estimate.shape)} and target {tuple(target.shape)}; "
                "crop or expand them to one shape"
            )
        dtype = torch.promote_types(estimate.dtype, target.dtype)
        return estimate.to(dtype), target.to(dtype)

    def _terms(self, ours: Tensor, theirs: Tensor, weights: Tensor) -> Tensor:
        """The weighted terms, `(...)`, of coefficients whose mean is their sum under `weights`."""
        power, error, log = distances(ours, theirs, weights, self.floor).unbind()
        ratio = error / (power / 2 + self.floor)
        equal = ratio == 0
        linear = ratio.masked_fill(equal, 1).sqrt().masked_fill(equal, 0)
        return self.linear_weight * linear + self.log_weight * log

    def _reduced(self, scores: Sequence[Tensor]) -> Tensor:
        """The loss from each resolution's terms."""
        rows = torch.stack(list(scores)).mean(0)
        if self.reduction == "none":
            return rows
        return rows.mean() if self.reduction == "mean" else rows.sum()

    def extra_repr(self) -> str:
        return (
            f"linear_weight={self.linear_weight:g}, log_weight={self.log_weight:g}, "
            f"floor={self.floor:g}, reduction={self.reduction!r}"
        )
