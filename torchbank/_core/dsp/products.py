"""Matrix products that keep the precision of their operands."""

import torch
from torch import Tensor

from ..runtime import devices
from ..runtime.modes import full_precision


def rounds_products(like: Tensor) -> bool:
    """Whether torch may round such a tensor to TF32 before it multiplies matrices."""
    if like.is_cpu or like.dtype not in (torch.float32, torch.complex64):
        return False
    return devices.allows_tf32(like.device.type)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, whatever autocast and TF32 are set to.

    TF32 is one switch for all threads, and the backward pass reads it again. So it stays as it is,
    and while it is on the product is taken in float64.
    """
    if rounds_products(a):
        wide = torch.promote_types(a.dtype, torch.float64)
        return torch.matmul(a.to(wide), b.to(wide)).to(a.dtype)
    with full_precision(a):
        return torch.matmul(a, b)


def bmm(a: Tensor, b: Tensor) -> Tensor:
    """`matmul` of two stacks, at less cost a call. The caller turns autocast off."""
    return matmul(a, b) if rounds_products(a) else torch.bmm(a, b)
