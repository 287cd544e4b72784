"""What every bank has in common."""

from typing import Any, Self, TypeVar

from torch import Tensor

from .._core.dsp.signals import widened
from ..designed import DesignedModule
from ..layout import Layout
from ..subbands import Subbands

B = TypeVar("B", bound="Bank")


class Bank(DesignedModule):
    """`bank(x)` gives `Subbands`, and `bank.inverse(sub)` the signal.

    A subclass sets `_layout` in `_build()`, so that it is derived again after unpickling.
    """

    _layout: Layout

    def forward(self, x: Tensor) -> Subbands:
        raise NotImplementedError

    def inverse(self, sub: Subbands) -> Tensor:
        raise NotImplementedError

    def frozen(self) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        return self._layout.n_bands

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_layout"]
        return state

    @property
    def hops(self) -> tuple[Any, ...]:
        """Each band's hop in samples: integers, or `Fraction`s if they are not all whole."""
        return self._layout.band_hops

    @property
    def group_slices(self) -> tuple[slice, ...]:
        """Which bands each group of the bank's `Subbands` holds."""
        return self._layout.group_slices

    @property
    def inner(self) -> slice:
        """The bands that were asked for, without those that only complete the spectrum."""
        return slice(0, len(self))

    def _made(self, key: str) -> bool:
        """Whether bands with this key may come from this bank."""
        return key == self._layout.key

    def _own_groups(self, sub: Subbands) -> list[Tensor]:
        """The groups of `sub` in the precision to compute in, if this bank can invert them."""
        if not isinstance(sub, Subbands):
            raise TypeError(
                f"sub is a {type(sub).__name__}, not Subbands; pass what the bank returned, "
                "changed with sub.map, sub.with_groups or sub.unpack"
            )
        if not self._made(sub._layout.key):
            raise ValueError(
                f"sub is {sub!r}, made by another bank than this {type(self).__name__} of "
                f"{len(self)} bands; use the bank that made it, or one of the same design"
            )
        if sub._layout.cropped:
            raise ValueError(
                "sub was cropped, or joined from separate clips, which loses the signals' ends; "
                "that is for features, so invert the bands from before crop() or cat()"
            )
        if sub._layout.stride > 1:
            raise ValueError(
                "sub comes from a BandConv with a stride, which drops steps; that is for features, "
                "so use stride=1 on the way to inverse"
            )
        return [widened(group) for group in sub.groups]


def require_bank(bank: object, kind: type[B] = Bank) -> B:  # type: ignore[assignment]
    """Return `bank` if it is a bank of that kind."""
    if not isinstance(bank, kind):
        wanted = "bank" if kind is Bank else kind.__name__
        raise TypeError(
            f"bank is a {type(bank).__name__}, not a {wanted}; pass one such as "
            "FilterBank.mel(16_000, 80)"
        )
    return bank


def layout_of(bank: Bank) -> Layout:
    """The layout of the bands that a bank makes."""
    return require_bank(bank, Bank)._layout


def made_by(bank: Bank, key: str) -> bool:
    """Whether bands or a stream with this layout key may come from the bank."""
    return bank._made(key)
