"""Magnitude and power of band signals, with gradients that stay finite near zero."""

import torch
from torch import Tensor

from .modes import exporting


def squared(y: Tensor) -> Tensor:
    """`|y|^2`, without the square root that `abs` would take."""
    if not y.is_complex():
        return y * y
    re, im = torch.view_as_real(y.resolve_conj()).unbind(-1)
    return torch.addcmul(re * re, im, im)


def magnitude(y: Tensor) -> Tensor:
    """`|y|`. The gradient of torch's complex `abs` overflows on the smallest values."""
    if not y.is_complex():
        return y.abs()
    if exporting():
        return squared(y).sqrt()
    re, im = torch.view_as_real(y.resolve_conj()).unbind(-1)
    zero = (re == 0) & (im == 0)
    return torch.hypot(re.masked_fill(zero, 1), im).masked_fill(zero, 0)
