"""Which banks can take a padded batch."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from .._core.dsp.lengths import as_lengths
from ..banks.base import Bank
from ..banks.filtering import FilteringBank, geometry_of

Lengths = Tensor | Sequence[int]


def lengths_for(banks: Iterable[Bank], lengths: Lengths, x: Tensor) -> Tensor:
    """`as_lengths(lengths, x)`, if zeros after a signal change nothing for these banks."""
    for bank in banks:
        if not isinstance(bank, FilteringBank) or geometry_of(bank).periodic:
            raise ValueError(
                "lengths needs a FIRBank, or a FilterBank with boundary='zeros', whose bands do "
                "not depend on the padding; use one, or pass the items one by one"
            )
    return as_lengths(lengths, x)
