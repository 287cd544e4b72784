"""A zero-phase equaliser with one gain for each band of a bank."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import few, flag
from .._core.dsp.lengths import zero_past
from .._core.dsp.products import matmul
from .._core.kernel.filters import Filters
from .._core.kernel.shares import Shares, count_bins, filter_signal, gain_curve, power_shares
from .._core.runtime.devices import precise
from ..banks.filtering import (
    FilteringBank,
    checked_n_fft,
    empty_like,
    filters_of,
    geometry_of,
    passed_power,
    require_filters,
    signal_for,
)
from ..designed import DesignedModule
from .padded import Lengths, lengths_for

Gains = Tensor | np.ndarray | Sequence[float]

_MOST_DB = 300.0
_MOST_GAINS = 1 << 24


class Equalizer(DesignedModule):
    """Gives each band a gain in dB, with no delay and no change of phase.

    The result is that of `bank.inverse(bank(x).scale(10 ** (gains_db / 20)))`, but no bands are
    made: the spectrum is multiplied once, and long signals go in blocks. Equal gains only scale the
    signal, so at 0 dB the output is the input, bit for bit. An `FIRBank`'s bands alias, and the
    equaliser leaves that out: it gives what the same filters would at a hop of 1.

    Args:
        bank: A `FilterBank` or `FIRBank`. At each frequency the gain is the mean of the bands'
            gains, weighted by their power responses there.
        gains_db: `(..., bands)`, for all `len(bank)` bands, at most 300; by default 0 dB. `-inf`
            mutes a band.
        learnable: Whether training may move the gains.

    Attributes:
        boost: If `learnable`, the parameter: what is added to the initial gains, in units of 10 dB.

    Examples:
        >>> from torchbank import FilterBank
        >>> bank = FilterBank([0, 500, 2000, 8000], 16_000)
        >>> x = torch.sin(2 * torch.pi * 1000 / 16_000 * torch.arange(16_000))
        >>> y = Equalizer(bank, [0, -20, 0])(x)
        >>> round(float(y[4000:12_000].max()), 3)
        0.1
        >>> Equalizer(bank)(x, torch.randn(5, 3)).shape
        torch.Size([5, 16000])
    """

    def __init__(
        self, bank: FilteringBank, gains_db: Gains | None = None, *, learnable: bool = False
    ) -> None:
        super().__init__()
        self.bank = require_filters(bank)
        self.learnable = flag("learnable", learnable)
        if isinstance(gains_db, Tensor) and gains_db.requires_grad:
            raise ValueError(
                "gains_db requires grad, but the equaliser would hold a copy; pass it on each "
                "call, as eq(x, gains_db), or pass gains_db.detach() with learnable=True"
            )
        initial = np.zeros(len(bank)) if gains_db is None else _numbers(gains_db)
        self._require_one_a_band(initial.shape)
        self._initial = initial.tolist()
        like = empty_like(bank)
        if learnable:
            self.boost = nn.Parameter(like.new_zeros(initial.shape))
        self._build(like)

    def _build(self, anchor: Tensor | None = None) -> None:
        self._key = json.dumps(self._initial)
        super()._build(anchor)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_key"}

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"gains_db": np.array(self._initial)}

    def _describe(self) -> dict[str, Any]:
        return {"gains_db": self._initial}

    @property
    def gains_db(self) -> Tensor:
        """The present gains, `(..., bands)` in float64. Writing to the result changes nothing."""
        return self._held(self.boost.device if self.learnable else self._anchor.device).clone()

    def _held(self, device: torch.device) -> Tensor:
        initial = self._constant("gains_db", device)
        return initial + 10 * precise(self.boost) if self.learnable else initial

    def _require_one_a_band(self, shape: Sequence[int]) -> None:
        if len(shape) == 0 or shape[-1] != len(self.bank):
            inner, n_bands = self.bank.inner, len(self.bank)
            extra = n_bands - (inner.stop - inner.start)
            raise ValueError(
                f"gains_db has shape {tuple(shape)}; pass one gain a band, (..., {n_bands})"
                + (f", counting the {extra} outside bank.inner" if extra else "")
            )

    def _linear_gains(self, gains_db: Gains | None, device: torch.device) -> Tensor:
        total = self._held(device)
        if gains_db is not None:
            if not isinstance(gains_db, Tensor):
                gains_db = torch.as_tensor(_numbers(gains_db), device=device)
            _require_real(gains_db)
            self._require_one_a_band(gains_db.shape)
            _require_broadcast(gains_db.shape, "the equaliser's own gains", total.shape)
            total = total + gains_db
        return torch.exp(total * (math.log(10) / 20))

    def forward(
        self, x: Tensor, gains_db: Gains | None = None, *, lengths: Lengths | None = None
    ) -> Tensor:
        """The equalised signal, `(..., time)`.

        Args:
            x: `(..., time)`.
            gains_db: `(..., bands)`, added to the equaliser's own; differentiable. The leading
                dimensions broadcast against those of `x`: for `(batch, channels, time)`, pass
                `(batch, 1, bands)` to treat an item's channels alike.
            lengths: The samples in each item of a padded batch. The padding is ignored, and comes
                out as zeros.
        """
        x = signal_for(self.bank, x)
        if lengths is None:
            return self._equalized(x, gains_db)
        counts = lengths_for([self.bank], lengths, x)
        return zero_past(self._equalized(zero_past(x, counts), gains_db), counts)

    def _equalized(self, x: Tensor, gains_db: Gains | None) -> Tensor:
        filters = filters_of(self.bank, x.device)
        gains = self._linear_gains(gains_db, x.device).to(x.real.dtype)
        _require_broadcast(gains.shape, "x", x.shape)
        # The gain that all bands share needs no FFT, and so none of its rounding.
        common = gains.detach().amin(-1, keepdim=True)
        fixed = gains_db is None and not self.learnable and not filters.spec.learning

        def curve(n_fft: int) -> Tensor:
            n_bins = count_bins(filters.geometry, n_fft)

            def build() -> Tensor:
                return gain_curve(gains - common, _shares(filters, n_fft, x), n_bins)

            # The bank's store, because it is emptied whenever the bank's filters change.
            return filters.cache.get((self._key, n_fft), x, build) if fixed else build()

        return torch.addcmul(filter_signal(x, geometry_of(self.bank, dual=True), curve), x, common)

    def frequency_response(self, n_fft: int, gains_db: Gains | None = None) -> Tensor:
        """The linear gain at the bins of an FFT: real, not negative and differentiable.

        Args:
            n_fft: The size of the FFT, up to 2^30 divided by the number of bands.
            gains_db: `(..., bands)`, added to the equaliser's own, as in a call.

        Returns:
            `(..., n_fft // 2 + 1)`, or `(..., n_fft)` in the FFT's order if the bank is not
            one-sided.

        Examples:
            >>> from torchbank import FilterBank
            >>> eq = Equalizer(FilterBank([0, 1500, 4000], 8000), [0, -20])
            >>> eq.frequency_response(4).round(decimals=2)
            tensor([1.0000, 0.1000, 0.1000])
        """
        power = passed_power(self.bank, checked_n_fft(self.bank, n_fft))
        gains = self._linear_gains(gains_db, power.device).to(power.dtype)
        return matmul(gains, power / power.sum(0))

    def extra_repr(self) -> str:
        gains = np.array(self._initial)
        if self.learnable:
            return "learnable gains"
        return f"gains from {gains.min():g} to {gains.max():g} dB" if gains.any() else "0 dB"


def _shares(filters: Filters, n_fft: int, like: Tensor) -> Shares:
    def build() -> Shares:
        return power_shares(filters, n_fft, like)

    return build() if filters.spec.learning else filters.cache.get(("shares", n_fft), like, build)


def _require_real(gains_db: Tensor) -> None:
    if gains_db.is_complex() or gains_db.dtype == torch.bool:
        raise TypeError(f"gains_db has dtype {gains_db.dtype}; pass real numbers, in dB")


def _numbers(gains_db: Gains) -> np.ndarray:
    """Gains that are on the host anyway, and so can be checked at no cost."""
    few("gains_db", gains_db, _MOST_GAINS)
    try:
        gains = np.asarray(gains_db.tolist() if isinstance(gains_db, Tensor) else gains_db)
    except ValueError:
        gains = np.array(None)
    if gains.dtype.kind not in "iuf":
        raise TypeError(f"gains_db = {gains_db!r:.60} is not an array of real numbers; pass dB")
    wrong = gains[~(gains <= _MOST_DB)]
    if wrong.size:
        raise ValueError(
            f"gains_db holds {wrong[0]:g}; use at most {_MOST_DB:g} dB, or -inf to mute a band"
        )
    return gains.astype(np.float64)


def _require_broadcast(gains: Sequence[int], name: str, other: Sequence[int]) -> None:
    for axis in range(2, min(len(gains), len(other)) + 1):
        ours, theirs = gains[-axis], other[-axis]
        if ours != theirs and ours != 1 and theirs != 1:
            raise ValueError(
                f"gains_db has shape {tuple(gains)}, which does not broadcast against {name}, "
                f"{tuple(other)}; pass (bands,), or leading dimensions that match or are 1"
            )
