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


def phase(y: Tensor) -> Tensor:
    """The angle of `y`. The gradient of torch's `angle` overflows on small values."""
    if not y.is_complex():
        return y.angle()
    re, im = torch.view_as_real(y.resolve_conj()).unbind(-1)
    size = torch.maximum(re.abs(), im.abs()).detach()
    zero = size < torch.finfo(size.dtype).tiny
    size = size.masked_fill(zero, 1)
    return torch.atan2((im / size).masked_fill(zero, 0), (re / size).masked_fill(zero, 1))


def root(power: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at silence, where that of `sqrt` is infinite."""
    silent = power < torch.finfo(power.dtype).tiny
    return power.masked_fill(silent, 1).sqrt().masked_fill(silent, 0)
