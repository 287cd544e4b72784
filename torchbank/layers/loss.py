"""A multi-resolution loss on the magnitudes of bands."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._arguments import number, one_of
from .._core.dsp.distances import distances
from .._core.dsp.lengths import zero_past
from .._core.dsp.signals import as_signal
from ..banks.filterbank import FilterBank
from ..banks.filtering import FilteringBank, geometry_of, require_filters
from ..subbands import Subbands
from .padded import Lengths, lengths_for


class SubbandLoss(nn.Module):
    """Compares two signals by their bands' magnitudes, as a multi-resolution STFT loss does.

    With `a` and `b` the two signals' magnitudes, `sqrt(|y|^2 + floor)`, each bank gives two terms.
    A mean is over the signal's duration, and then over the bands, which count equally.

    - linear: `sqrt(mean((a - b)^2) / mean((a^2 + b^2) / 2))`. This is spectral convergence, except
      that both signals set the scale, so a silent target cannot take it past `sqrt(2)`.
    - log: `mean(|ln a - ln b|)`.

    The loss is their weighted sum, averaged over the banks. Each row of the batch is scored on its
    own. Equal signals give exactly 0, with a gradient of 0.

    Args:
        banks: A `FilterBank` or `FIRBank`, or several of different resolution. A learnable bank's
            parameters are the loss's too; an optimiser that has them will use them to hide errors.
        linear_weight: The weight of the linear term.
        log_weight: The weight of the log term.
        floor: The power under which differences fade out. A full-scale sine has 1.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"`.

    Examples:
        >>> loss = SubbandLoss.mel(16_000)
        >>> x = torch.randn(4, 8000)
        >>> float(loss(x, x))
        0.0
        >>> bool(loss(0.5 * x, x) > loss(0.9 * x, x))
        True
    """

    def __init__(
        self,
        banks: FilteringBank | Iterable[FilteringBank],
        *,
        linear_weight: float = 1.0,
        log_weight: float = 1.0,
        floor: float = 1e-10,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        chosen = list(banks) if isinstance(banks, Iterable) else [banks]
        self.banks = nn.ModuleList([require_filters(bank) for bank in chosen])
        rates = sorted({bank.sample_rate for bank in chosen})
        if not rates:
            raise ValueError("banks is empty; pass one or more, or use SubbandLoss.mel")
        if len(rates) > 1:
            raise ValueError(f"banks has the sample rates {rates}; give all the signals' rate")
        self.linear_weight = number("linear_weight", linear_weight)
        self.log_weight = number("log_weight", log_weight)
        weights = self.linear_weight, self.log_weight
        if min(weights) < 0 or max(weights) == 0:
            raise ValueError(
                f"linear_weight and log_weight are {weights}; make one positive, neither negative"
            )
        # Derivatives divide by the floor, and must stay inside float32.
        self.floor = number("floor", floor, above=1e-19)
        self.reduction = one_of("reduction", reduction, ("mean", "sum", "none"))

    @classmethod
    def mel(
        cls, sample_rate: float, n_bands: int | Sequence[int] = (16, 48, 128), **options: Any
    ) -> Self:
        """The loss on one mel bank for each of `n_bands`. `options` are `SubbandLoss`'s."""
        counts = n_bands if isinstance(n_bands, Iterable) else [n_bands]
        # This stopband puts what leaks from a full-scale signal under the default floor.
        banks = [FilterBank.mel(sample_rate, n, overlap=1.0, stopband_db=100.0) for n in counts]
        return cls(banks, **options)

    def forward(
        self, estimate: Tensor, target: Tensor, *, lengths: Lengths | None = None
    ) -> Tensor:
        """The loss: a scalar, or `(...)` with `reduction="none"`.

        Args:
            estimate: `(..., time)`.
            target: Of the same shape.
            lengths: The samples in each item of a padded batch. The padding is ignored, so an
                item scores what it does alone.
        """
        banks: list[FilteringBank] = list(self.banks)  # type: ignore[arg-type]
        estimate = as_signal(
            estimate, name="estimate", allow_complex=not geometry_of(banks[0]).real
        )
        target = as_signal(target, name="target", allow_complex=not geometry_of(banks[0]).real)
        if estimate.shape != target.shape:
            raise ValueError(
                f"estimate has shape {tuple(estimate.shape)} and target {tuple(target.shape)}; "
                "crop or expand them to one shape"
            )
        dtype = torch.promote_types(estimate.dtype, target.dtype)
        estimate, target = estimate.to(dtype), target.to(dtype)
        counts = None
        if lengths is not None:
            counts = lengths_for(banks, lengths, target).long()
            estimate, target = zero_past(estimate, counts), zero_past(target, counts)
        scores = torch.stack([self._score(bank, estimate, target, counts) for bank in banks])
        rows = scores.mean(0)
        if self.reduction == "none":
            return rows
        return rows.mean() if self.reduction == "mean" else rows.sum()

    def _score(
        self, bank: FilteringBank, estimate: Tensor, target: Tensor, counts: Tensor | None
    ) -> Tensor:
        """One bank's weighted terms, `(...)`."""
        # The margins fade into the stopband, where a logarithm would magnify mere leakage.
        ours, theirs = bank(estimate).crop(), bank(target).crop()
        weights = _mean_weights(ours, counts)
        power, error, log = distances(ours.pack(), theirs.pack(), weights, self.floor).unbind()
        ratio = error / (power / 2 + self.floor)
        equal = ratio == 0
        linear = ratio.masked_fill(equal, 1).sqrt().masked_fill(equal, 0)
        return self.linear_weight * linear + self.log_weight * log

    def extra_repr(self) -> str:
        return (
            f"linear_weight={self.linear_weight:g}, log_weight={self.log_weight:g}, "
            f"floor={self.floor:g}, reduction={self.reduction!r}"
        )


def _mean_weights(sub: Subbands, counts: Tensor | None) -> Tensor:
    """The weights with which `sub.pack()` sums to a mean over each item's time, then the bands."""
    parts = []
    for group, (hop, _) in zip(sub.groups, sub._layout.hops, strict=True):
        ones = torch.view_as_real(group).new_ones(group.shape[-2:])
        if counts is None:
            parts.append(ones / group.shape[-1])
        else:
            steps = (counts.unsqueeze(-1) + hop - 1) // hop
            parts.append(zero_past(ones / steps.clamp(min=1), steps))
    return torch.cat([part.flatten(-2) for part in parts], -1) / len(sub)
