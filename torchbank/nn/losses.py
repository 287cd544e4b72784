"""Multi-resolution losses on the magnitudes of bands."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from .._arguments import argument, checked, few, finite_array
from .._module import DesignedModule
from .._ops.fft import power_of_two
from .._ops.signals import Lengths, as_signal, root, squared, zero_past
from ..banks.filterbank import FilterBank
from ..banks.filtering import FilteringBank, lengths_for, require_filters
from ..design.cqt_bins import C1, refuse_others, relative_bandwidth
from ..design.scales import frequency_range, is_sequence
from ..features.cqt import CQT

Weights = Sequence[float] | np.ndarray | Tensor
BandWeights = Weights | Sequence[Weights] | Callable[[Tensor], Weights]


class MagnitudeLoss(DesignedModule):
    """A linear and a logarithmic distance between magnitudes, as `SubbandLoss` describes them."""

    _settings = _unrecorded = "linear_weight", "log_weight", "floor", "reduction"
    _resolutions: Callable[[list[Tensor], Tensor | None], Iterator[Tensor]]
    """From the two signals and their lengths, the `_means` of each resolution."""

    @checked("SubbandLoss")
    def __init__(
        self, linear_weight: float, log_weight: float, floor: float, reduction: str
    ) -> None:
        super().__init__()
        if linear_weight == log_weight == 0:
            raise ValueError("linear_weight and log_weight are both 0; make one positive")
        self.linear_weight, self.log_weight = linear_weight, log_weight
        self.floor, self.reduction = floor, reduction

    def _means(self, ours: Tensor, theirs: Tensor, weights: Tensor) -> Tensor:
        """From two powers `(..., samples)`, the means in both terms, `(3, ...)`."""
        a, b = (ours + self.floor).sqrt(), (theirs + self.floor).sqrt()
        terms = ours + theirs, mse_loss(a, b, reduction="none"), (a / b).log().abs()
        return torch.stack([(term * weights).sum(-1) for term in terms])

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
        banks = list(getattr(self, "banks", []))
        real = banks[0]._geometry.real if banks else True
        estimate = as_signal(estimate, name="estimate", allow_complex=not real)
        target = as_signal(target, name="target", allow_complex=not real)
        if estimate.shape != target.shape:
            raise ValueError(
                f"estimate has shape {tuple(estimate.shape)} and target {tuple(target.shape)}; "
                "crop or expand them to one shape"
            )
        dtype = torch.promote_types(estimate.dtype, target.dtype)
        counts = None if lengths is None else lengths_for(banks, lengths, target)
        pair = [x if counts is None else zero_past(x, counts) for x in (estimate, target)]
        means = self._resolutions([x.to(dtype) for x in pair], counts)
        power, error, log = torch.stack(list(means), -1).unbind()
        linear = root(error / (power / 2 + self.floor))
        rows = (self.linear_weight * linear + self.log_weight * log).mean(-1)
        if self.reduction == "none":
            return rows
        return rows.mean() if self.reduction == "mean" else rows.sum()


class SubbandLoss(MagnitudeLoss):
    """Compares two signals by their bands' magnitudes, as a multi-resolution STFT loss does.

    With `a` and `b` the two signals' magnitudes, `sqrt(|y|^2 + floor)`, each bank gives two terms.
    A mean is over the signal's duration, and then over the bands, by their weights.

    - linear: `sqrt(mean((a - b)^2) / mean((a^2 + b^2) / 2))`. This is spectral convergence, except
      that both signals set the scale, so a silent target cannot take it past `sqrt(2)`.
    - log: `mean(|ln a - ln b|)`.

    The loss is their weighted sum, averaged over the banks. Each row of the batch is scored on its
    own. Equal signals give exactly 0, with a gradient of 0. Only the bands' samples within the
    signal count, so their margins are never computed, and short crops are no special case.

    Args:
        banks: A `FilterBank` or `FIRBank`, or several of different resolution. A learnable bank's
            parameters are the loss's too; an optimiser that has them will use them to hide errors.
        linear_weight: The weight of the linear term.
        log_weight: The weight of the log term.
        floor: The power under which differences fade out. A full-scale sine has 1. Raise it to stop
            the log term from chasing noise that nobody hears. Keep it within the banks'
            `stopband_db` of the signal's level, or that term also scores leakage into empty bands.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"`.
        band_weights: How much each band counts; by default all count equally. One number a band,
            none negative, or one such list a bank; only their ratios matter. Given for the bands
            of `bank.inner` alone, they leave the others out. Or a function, called once for each
            bank, from its bands' `measured_centers()` in Hz to their weights.

    Examples:
        >>> loss = SubbandLoss.mel(16_000)
        >>> x = torch.randn(4, 8000)
        >>> float(loss(x, x))
        0.0
        >>> bool(loss(0.5 * x, x) > loss(0.9 * x, x))
        True
    """

    _band_shares: "_BandShares | None"

    def __init__(
        self,
        banks: FilteringBank | Iterable[FilteringBank],
        *,
        linear_weight: float = 1.0,
        log_weight: float = 1.0,
        floor: float = 1e-10,
        reduction: str = "mean",
        band_weights: BandWeights | None = None,
    ) -> None:
        super().__init__(linear_weight, log_weight, floor, reduction)
        chosen = list(banks) if isinstance(banks, Iterable) else [banks]
        self.banks = nn.ModuleList([require_filters(bank) for bank in chosen])
        if not chosen:
            raise ValueError("banks is empty; pass one or more, or use SubbandLoss.mel")
        if len(rates := sorted({bank.sample_rate for bank in chosen})) > 1:
            raise ValueError(f"banks has the sample rates {rates}; give all the signals' rate")
        self._band_shares = None
        if band_weights is not None:
            self._band_shares = _BandShares(_shares(band_weights, chosen), chosen[0]._like())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A default on the class would hide the child module. Older pickles have neither.
        absent = {} if "_band_shares" in state["_modules"] else {"_band_shares": None}
        super().__setstate__(absent | state)

    @classmethod
    def mel(
        cls,
        sample_rate: float,
        n_bands: int | Sequence[int] = (16, 48, 128),
        *,
        band_weights: BandWeights | None = None,
        **options: Any,
    ) -> Self:
        """The loss on one mel bank for each of `n_bands`.

        Args:
            sample_rate: In Hz.
            n_bands: The bands of each bank.
            band_weights: As for `SubbandLoss`. What lies below `f_min` or above `f_max` counts
                for nothing, unless a list gives those bands weights too.
            **options: `SubbandLoss`'s, and `FilterBank.mel`'s such as `f_max` and `boundary`. The
                banks have `overlap=1` and `stopband_db=100` by default.

        Examples:
            >>> loss = SubbandLoss.mel(16_000, f_max=4000, band_weights=lambda hz: hz**-0.5)
            >>> loss(torch.randn(4, 16_000), torch.randn(4, 16_000)).shape
            torch.Size([])
        """
        counts = few("n_bands", n_bands, 256) if isinstance(n_bands, Iterable) else [n_bands]
        own = {name: options.pop(name) for name in cls._settings if name in options}
        # This stopband puts what leaks from a full-scale signal under the default floor.
        options = {"overlap": 1.0, "stopband_db": 100.0} | options
        banks = [FilterBank.mel(sample_rate, n, **options) for n in counts]
        if callable(band_weights):
            band_weights = [band_weights(bank._centers_on_host()[bank.inner]) for bank in banks]
        elif band_weights is None and any(bank.inner != slice(0, len(bank)) for bank in banks):
            band_weights = [np.ones(len(bank))[bank.inner] for bank in banks]
        return cls(banks, **own, band_weights=band_weights)

    def _resolutions(self, pair: list[Tensor], counts: Tensor | None) -> Iterator[Tensor]:
        banks: list[FilteringBank] = list(self.banks)  # type: ignore[arg-type]
        for i, bank in enumerate(banks):
            # The margins fade into the stopband, where a logarithm would magnify mere leakage.
            ours, theirs = [bank(x, crop=True) for x in pair]
            shares = pair[1].real.new_ones(len(bank))
            if self._band_shares is not None:
                shares = self._band_shares._constant(str(i), shares.device, shares.dtype)
            parts = (shares / len(bank)).split(list(bank._layout.counts))
            weights = []
            for part, y, (hop, _) in zip(parts, ours.groups, bank._layout.hops, strict=True):
                held = None if counts is None else (counts + hop - 1) // hop
                weights.append(_spread(part, y.shape[-1], held))
            yield self._means(squared(ours.pack()), squared(theirs.pack()), torch.cat(weights, -1))


def _spread(shares: Tensor, size: int, counts: Tensor | None) -> Tensor:
    """`(..., bands * size)`: each band's share, divided among its first `counts` samples or all."""
    if counts is None:
        return (shares[:, None].expand(-1, size) / size).flatten()
    own = zero_past(shares.new_ones(size), counts) / counts.clamp(min=1)
    return (shares[:, None] * own[..., None, :]).flatten(-2)


class _BandShares(DesignedModule):
    """Each bank's band weights, scaled to a mean of 1."""

    def __init__(self, shares: list[list[float]], like: Tensor) -> None:
        super().__init__()
        self._shares = shares
        self._build(like)

    def _derive(self) -> dict[str, np.ndarray]:
        return {str(i): np.array(shares) for i, shares in enumerate(self._shares)}

    def _describe(self) -> dict[str, Any]:
        return {"band_weights": self._shares}


def _shares(band_weights: Any, banks: Sequence[FilteringBank]) -> list[list[float]]:
    if callable(band_weights):
        band_weights = [band_weights(bank._centers_on_host()) for bank in banks]
    elif not (is_sequence(band_weights) and len(band_weights) and is_sequence(band_weights[0])):
        band_weights = [band_weights]
    if len(band_weights) != len(banks):
        raise ValueError(
            f"band_weights is for {len(band_weights)} of {len(banks)} banks; pass one list a bank, "
            "or a function of frequency"
        )
    shares = []
    for i, (given, bank) in enumerate(zip(band_weights, banks, strict=True)):
        name = f"band_weights[{i}]" if len(banks) > 1 else "band_weights"
        values, weights = finite_array(name, given), np.zeros(len(bank))
        if values.shape not in (weights.shape, inner := weights[bank.inner].shape):
            raise ValueError(f"{name} has shape {values.shape}; pass one weight a band, {inner}")
        if np.iscomplexobj(values) or values.min() < 0 or values.max() == 0:
            raise ValueError(f"{name} = {given!r:.60}; make one positive, and none negative")
        weights[slice(None) if len(values) == len(bank) else bank.inner] = values / values.max()
        shares.append((weights / weights.mean()).tolist())
    return shares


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

    @checked("CQTLoss")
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
        f_min, f_max = frequency_range(sample_rate, f_min, f_max)
        several = isinstance(bins_per_octave, Iterable)
        counts = few("bins_per_octave", bins_per_octave, 16) if several else [bins_per_octave]
        if not counts:
            raise ValueError("bins_per_octave is empty; pass one or more, such as (12, 24, 48)")
        self.transforms = nn.ModuleList()
        for count in [argument("CQTLoss", "bins_per_octave", count) for count in counts]:
            n_bands = math.ceil(count * math.log2(f_max / f_min) - 1e-6)
            shortest = sample_rate / f_max / relative_bandwidth(count, "librosa")
            hop = power_of_two(math.ceil(shortest / 4))
            cqt = CQT(sample_rate, hop, f_min=f_min, n_bands=n_bands, bins_per_octave=count)
            self.transforms.append(cqt)

    def _resolutions(self, pair: list[Tensor], counts: Tensor | None) -> Iterator[Tensor]:
        for cqt in self.transforms:
            assert isinstance(cqt, CQT)
            gains = 4 / cqt._constant("lengths", pair[1].device, pair[1].dtype)[:, None]
            ours, theirs = [squared(cqt(x)) * gains for x in pair]
            frames, shares = None if counts is None else cqt._count(counts), torch.ones_like(gains)
            weights = _spread(shares[:, 0] / cqt.n_bands, ours.shape[-1], frames)
            yield self._means(ours.flatten(-2), theirs.flatten(-2), weights)
