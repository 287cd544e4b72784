"""Waveform augmentations: an equaliser with random gains."""

import math

import torch
from torch import Tensor, nn

from .._arguments import flag, number, whole
from .._core.dsp.frames import Clock, spread_mask
from .._core.dsp.lengths import zero_past
from ..banks.filterbank import FilterBank
from ..banks.filtering import FilteringBank, centers_on_host, signal_for
from .equalizer import Equalizer
from .padded import Lengths, lengths_for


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
