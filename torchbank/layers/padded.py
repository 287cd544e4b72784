"""Which banks can take a padded batch."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from ..banks.filterbank import FilterBank
from ..functional.lengths import as_lengths

Lengths = Tensor | Sequence[int]


def lengths_for(banks: Iterable[FilterBank], lengths: Lengths, x: Tensor) -> Tensor:
    """`as_lengths(lengths, x)`, if zeros after a signal change nothing for these banks."""
    for bank in banks:
        if bank._geometry.periodic:
            raise ValueError(
                "lengths needs a FilterBank with boundary='zeros', whose bands do not depend on "
                "the padding; use one, or pass the items one by one"
            )
    return as_lengths(lengths, x)
