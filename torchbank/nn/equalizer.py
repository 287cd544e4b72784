"""Zero-phase equalisers with one gain a band: given, learned or random."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import few, flag, number, whole
from .._module import DesignedModule
from .._ops.frames import Clock, spread_mask
from .._ops.modes import matmul, precise
from .._ops.plan import Filters
from .._ops.shares import Shares, count_bins, filter_signal, gain_curve, power_shares
from .._ops.signals import Lengths, zero_past
from ..banks.filterbank import FilterBank
from ..banks.filtering import (
    FilteringBank,
    centers_on_host,
    checked_n_fft,
    empty_like,
    filters_of,
    geometry_of,
    lengths_for,
    passed_power,
    require_filters,
    signal_for,
)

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

    def _derive(self) -> dict[str, np.ndarray]:
        self._key = json.dumps(self._initial)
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


def _probability(p: float) -> float:
    p = number("p", p)
    if not 0 <= p <= 1:
        raise ValueError(f"p = {p:g} is not a probability; use 0 to 1")
    return p


class _RandomGains(nn.Module):
    """Draws from torch's global generator, which a `DataLoader` seeds anew in each worker."""

    def __init__(self, bank: FilteringBank, p: float, per_item: bool) -> None:
        super().__init__()
        self.equalizer = Equalizer(bank)
        self.p = _probability(p)
        self.per_item = flag("per_item", per_item)

    def draw(self, *shape: int, device: torch.device | str | None = None) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, *, lengths: Lengths | None = None) -> Tensor:
        """The augmented signal, with the shape of `x`; after `eval()`, the signal as it is.

        Args:
            x: `(time,)` or `(batch, ..., time)`.
            lengths: The samples in each item of a padded batch. The padding is ignored, and comes
                out as zeros.
        """
        bank = self.equalizer.bank
        x = signal_for(bank, x)
        if not self.training:
            return x if lengths is None else zero_past(x, lengths_for([bank], lengths, x))
        shape = [x.shape[0], *[1] * (x.dim() - 2)] if self.per_item and x.dim() > 1 else []
        return self.equalizer(x, self.draw(*shape, device=x.device), lengths=lengths)


class RandomEQ(_RandomGains):
    """Colours each item with its own random equaliser, in training mode only.

    Args:
        bank: A `FilterBank` or `FIRBank`.
        max_db: Gains are drawn uniformly from `-max_db` to `max_db`; from 0 to 120.
        n_points: Draw only this many gains, evenly spaced from the lowest band to the highest, and
            join them by straight lines: 2 gives a tilt. By default each band has its own.
        p: The probability that an item is changed. The others pass bit for bit.
        per_item: Whether the first dimension counts items, each with its own draw for all its
            channels. Use `False` for one `(channels, time)` clip, as in a `Dataset`.

    Attributes:
        equalizer: The `Equalizer` that applies the gains.

    Examples:
        >>> from torchbank import FilterBank
        >>> augment = RandomEQ(FilterBank.octave(16_000, f_min=125), max_db=9)
        >>> x = torch.randn(8, 2, 4000)
        >>> augment(x).shape
        torch.Size([8, 2, 4000])
        >>> torch.equal(augment.eval()(x), x)
        True
    """

    _ranks: tuple[int, ...] = ()
    """Each band's place from low to high, if the bands are not in that order."""

    def __init__(
        self,
        bank: FilteringBank,
        *,
        max_db: float = 6.0,
        n_points: int | None = None,
        p: float = 1.0,
        per_item: bool = True,
    ) -> None:
        super().__init__(bank, p, per_item)
        self.max_db = number("max_db", max_db, most=120)
        if self.max_db < 0:
            raise ValueError(f"max_db = {self.max_db:g} is negative; it bounds both cut and boost")
        self.n_points = len(bank)
        if n_points is not None:
            self.n_points = whole("n_points", n_points, most=len(bank))
        if self.n_points < len(bank) and not isinstance(bank, FilterBank):
            ranks = centers_on_host(bank).argsort(stable=True).argsort().tolist()
            self._ranks = () if ranks == sorted(ranks) else tuple(ranks)

    def draw(self, *shape: int, device: torch.device | str | None = None) -> Tensor:
        """Draw gains, to put several signals through `equalizer` with the same ones.

        Args:
            *shape: The leading dimensions, each entry with its own draw.
            device: Where to draw.

        Returns:
            `(*shape, bands)` in dB, float32.

        Examples:
            >>> from torchbank import FilterBank
            >>> augment = RandomEQ(FilterBank.mel(16_000, 16))
            >>> augment.equalizer(torch.randn(8, 2, 4000), augment.draw(8, 1)).shape
            torch.Size([8, 2, 4000])
        """
        n_bands = len(self.equalizer.bank)
        points = torch.rand((*shape, self.n_points), dtype=torch.float32, device=device)
        gains = (2 * points - 1) * self.max_db
        if self.n_points < n_bands:
            gains = spread_mask(gains, Clock(0, self.n_points - 1), n_bands - 1, n_bands)
        if self._ranks:
            gains = torch.stack([gains[..., rank] for rank in self._ranks], -1)
        return gains * (torch.rand((*shape, 1), dtype=torch.float32, device=device) < self.p)

    def extra_repr(self) -> str:
        return (
            f"max_db={self.max_db:g}, n_points={self.n_points}, p={self.p:g}, "
            f"per_item={self.per_item}"
        )


class BandDropout(_RandomGains):
    """Mutes random bands of each item, in training mode only. The rest keep their level.

    Args:
        bank: A `FilterBank` or `FIRBank`.
        p: The probability that a band is muted, independently of the others.
        per_item: Whether the first dimension counts items, each with its own draw for all its
            channels. Use `False` for one `(channels, time)` clip, as in a `Dataset`.

    Attributes:
        equalizer: The `Equalizer` that applies the gains.

    Examples:
        >>> from torchbank import FilterBank
        >>> augment = BandDropout(FilterBank.mel(16_000, 16), p=0.2)
        >>> augment(torch.randn(8, 4000)).shape
        torch.Size([8, 4000])
    """

    def __init__(self, bank: FilteringBank, *, p: float = 0.1, per_item: bool = True) -> None:
        super().__init__(bank, p, per_item)

    def draw(self, *shape: int, device: torch.device | str | None = None) -> Tensor:
        """Draw gains, to put several signals through `equalizer` with the same ones.

        Args:
            *shape: The leading dimensions, each entry with its own draw.
            device: Where to draw.

        Returns:
            `(*shape, bands)`, float32: 0 dB, or `-inf` for a muted band.

        Examples:
            >>> from torchbank import FilterBank
            >>> BandDropout(FilterBank.mel(16_000, 3), p=1).draw()
            tensor([-inf, -inf, -inf])
        """
        chance = torch.rand((*shape, len(self.equalizer.bank)), dtype=torch.float32, device=device)
        return torch.zeros_like(chance).masked_fill(chance < self.p, -math.inf)

    def extra_repr(self) -> str:
        return f"p={self.p:g}, per_item={self.per_item}"
