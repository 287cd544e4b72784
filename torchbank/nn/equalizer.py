"""Zero-phase equalisers with one gain a band: given, learned or random."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import as_array, broadcasts, checked, shaped, whole
from .._module import DesignedModule
from .._ops.frames import Clock, spread_mask
from .._ops.modes import matmul
from .._ops.shares import count_bins, filter_signal, gain_curve, power_shares
from .._ops.signals import Lengths, zero_past
from ..banks.filterbank import FilterBank
from ..banks.filtering import FilteringBank, checked_n_fft, lengths_for, require_filters, signal_for

Gains = Tensor | np.ndarray | Sequence[float]


class Equalizer(DesignedModule):
    """Gives each band a gain in dB, with no delay and no change of phase.

    The result is that of `bank.inverse(bank(x).scale(10 ** (gains_db / 20)))`, but no bands are
    made: the spectrum is multiplied once, and long signals go in blocks. Equal gains only scale the
    signal, so at 0 dB the output is the input, bit for bit. An `FIRBank`'s bands alias, and the
    equaliser leaves that out: it gives what the same filters would at a hop of 1.

    A steep change of gain rings before a transient as well as after it; wider transitions shorten
    that. What rings past the signal's ends is cut off, or wraps around with `boundary="circular"`.
    Nothing is clipped or normalised.

    Args:
        bank: A `FilterBank` or `FIRBank`. At each frequency the gain is the mean of the bands'
            gains, weighted by their power responses there.
        gains_db: `(..., bands)`, for all `len(bank)` bands, at most 300; by default 0 dB. `-inf`
            takes out that band's share, and leaves what its neighbours pass. That is silence in
            the flat part of a `FilterBank`'s band, but among 40 gammatones, which overlap, only
            -12 dB at the band's centre. `frequency_response` shows what is left.
        learnable: Whether training may move the gains.

    Attributes:
        boost: If `learnable`, the parameter: what is added to the initial gains, in units of 10 dB.
            Weight decay so pulls toward the initial gains.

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

    _trained = ("boost",)

    @checked()
    def __init__(
        self, bank: FilteringBank, gains_db: Gains | None = None, *, learnable: bool = False
    ) -> None:
        super().__init__()
        self.bank = require_filters(bank)
        if isinstance(gains_db, Tensor) and gains_db.requires_grad:
            raise ValueError(
                "gains_db requires grad, but the equaliser would hold a copy; pass it on each "
                "call, as eq(x, gains_db), or pass gains_db.detach() with learnable=True"
            )
        initial = np.zeros(len(bank)) if gains_db is None else _numbers(gains_db)
        self._require_one_a_band(initial)
        self._initial = initial.tolist()
        like = bank._like()
        if learnable:
            self.boost = nn.Parameter(like.new_zeros(initial.shape))
        self._build(like)

    @property
    def learnable(self) -> bool:
        """Whether training may move the gains."""
        return self._learns

    def _derive(self) -> dict[str, np.ndarray]:
        self._key = json.dumps([self._initial, self._learned])
        return {"gains_db": np.array(self._initial)}

    def _describe(self) -> dict[str, Any]:
        return {"gains_db": self._initial}

    @property
    def gains_db(self) -> Tensor:
        """The present gains, `(..., bands)` in float64. Writing to the result changes nothing."""
        return self._held(self._like().device).clone()

    def _held(self, device: torch.device) -> Tensor:
        gains = self._constant("gains_db", device)
        return gains + 10 * self._value("boost", device) if self._learns or self._learned else gains

    def _require_one_a_band(self, gains_db: Tensor | np.ndarray) -> None:
        extra = len(self.bank) - (self.bank.inner.stop - self.bank.inner.start)
        way = ", one gain a band" + (f", counting the {extra} outside bank.inner" if extra else "")
        shaped("gains_db", gains_db, [len(self.bank)], way)

    def _linear_gains(self, gains_db: Gains | None, device: torch.device) -> Tensor:
        total = self._held(device)
        if gains_db is not None:
            if not isinstance(gains_db, Tensor):
                gains_db = torch.as_tensor(_numbers(gains_db), device=device)
            if gains_db.is_complex() or gains_db.dtype == torch.bool:
                raise TypeError(f"gains_db has dtype {gains_db.dtype}; pass real numbers, in dB")
            self._require_one_a_band(gains_db)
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
        counts = None if lengths is None else lengths_for([self.bank], lengths, x)
        x, filters = x if counts is None else zero_past(x, counts), self.bank._filters(x.device)
        gains = self._linear_gains(gains_db, x.device).to(x.real.dtype)
        _require_broadcast(gains.shape, "x", x.shape)
        # The gain that all bands share needs no FFT, and so none of its rounding.
        common = gains.detach().amin(-1, keepdim=True)
        steady = not filters.spec.learning

        # In the bank's store, because that is emptied whenever the bank's filters change.
        def kept(key: Any, build: Callable[[], Any], constant: bool) -> Any:
            return filters.cache.get(key, x, build) if constant else build()

        def curve(n_fft: int) -> Tensor:
            def build() -> Tensor:
                shares = kept(("shares", n_fft), lambda: power_shares(filters, n_fft, x), steady)
                return gain_curve(gains - common, shares, count_bins(filters.geometry, n_fft))

            return kept((self._key, n_fft), build, steady and gains_db is None and not self._learns)

        y = torch.addcmul(filter_signal(x, self.bank._dual_geometry, curve), x, common)
        return y if counts is None else zero_past(y, counts)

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
        power = self.bank._passed_power(checked_n_fft(self.bank, n_fft))
        gains = self._linear_gains(gains_db, power.device).to(power.dtype)
        return matmul(gains, power / power.sum(0))

    def extra_repr(self) -> str:
        low, high = np.min(self._initial), np.max(self._initial)
        return f"initial gains from {low:g} to {high:g} dB, learnable={self.learnable}"


def _numbers(gains_db: Gains) -> np.ndarray:
    """Gains that are on the host anyway, and so can be checked at no cost."""
    gains = as_array("gains_db", gains_db, 1 << 24, "real numbers, in dB", "iuf")
    wrong = gains[~(gains <= 300)]
    if wrong.size:
        raise ValueError(f"gains_db holds {wrong[0]:g}; use from -inf to 300 dB")
    return gains


def _require_broadcast(gains: Sequence[int], name: str, other: Sequence[int]) -> None:
    if not broadcasts(gains[:-1], other[:-1]):
        raise ValueError(
            f"gains_db has shape {tuple(gains)}, which does not broadcast against {name}, "
            f"{tuple(other)}; pass (bands,), or leading dimensions that match or are 1"
        )


class _RandomGains(DesignedModule):
    """Draws from torch's global generator, which a `DataLoader` seeds anew in each worker."""

    draw: Callable[..., Tensor]

    def __init__(self, bank: FilteringBank, p: float, per_item: bool) -> None:
        super().__init__()
        self.equalizer, self.p, self.per_item = Equalizer(bank), p, per_item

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

    _settings = _unrecorded = "max_db", "n_points", "p", "per_item"
    _ranks: tuple[int, ...] = ()
    """Each band's place from low to high, if the bands are not in that order."""

    @checked("RandomEQ")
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
        self.max_db = max_db
        n_points = len(bank) if n_points is None else n_points
        self.n_points = whole("n_points", n_points, most=len(bank))
        if self.n_points < len(bank) and not isinstance(bank, FilterBank):
            ranks = bank._centers_on_host().argsort(stable=True).argsort().tolist()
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


class BandDropout(_RandomGains):
    """Drops random bands of each item, in training mode only. The rest keep their level.

    A dropped band gets `-inf` dB in an `Equalizer`: what its neighbours pass of it stays.

    Args:
        bank: A `FilterBank` or `FIRBank`.
        p: The probability that a band is dropped, independently of the others.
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

    _settings = _unrecorded = "p", "per_item"

    @checked("BandDropout")
    def __init__(self, bank: FilteringBank, *, p: float = 0.1, per_item: bool = True) -> None:
        super().__init__(bank, p, per_item)

    def draw(self, *shape: int, device: torch.device | str | None = None) -> Tensor:
        """Draw gains, to put several signals through `equalizer` with the same ones.

        Args:
            *shape: The leading dimensions, each entry with its own draw.
            device: Where to draw.

        Returns:
            `(*shape, bands)`, float32: 0 dB, or `-inf` for a dropped band.

        Examples:
            >>> from torchbank import FilterBank
            >>> BandDropout(FilterBank.mel(16_000, 3), p=1).draw()
            tensor([-inf, -inf, -inf])
        """
        chance = torch.rand((*shape, len(self.equalizer.bank)), dtype=torch.float32, device=device)
        return torch.zeros_like(chance).masked_fill(chance < self.p, -math.inf)
