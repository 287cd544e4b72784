"""Folding an axis onto a shorter one, which is aliasing in time or in frequency."""

from torch import Tensor
from torch.nn.functional import pad

from .fft import round_up


def fold(values: Tensor, size: int) -> Tensor:
    """`(..., size)`: entry `n` of the last axis is added to entry `n % size`."""
    count = values.shape[-1]
    total = round_up(count, size)
    if total != count:
        values = pad(values, (0, total - count))
    return values.unflatten(-1, (total // size, size)).sum(-2)
