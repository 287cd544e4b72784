"""Matrix products that keep the precision of their operands."""

import torch
from torch import Tensor

from ..runtime.modes import full_precision


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, whatever autocast is set to."""
    with full_precision(a):
        return torch.matmul(a, b)
