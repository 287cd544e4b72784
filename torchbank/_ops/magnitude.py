"""Magnitude and power of band signals, with gradients that stay finite near zero."""

from typing import Any

import torch
from torch import Tensor

from .modes import eager, exporting, recorded


def _sum_of_squares(y: Tensor) -> Tensor:
    re, im = torch.view_as_real(y.resolve_conj()).unbind(-1)
    return torch.addcmul(re * re, im, im)


class _Squared(torch.autograd.Function):
    """The backward pass is one product, where autograd would make eight passes."""

    @staticmethod
    def forward(ctx: Any, y: Tensor) -> Tensor:
        ctx.save_for_backward(y)
        return _sum_of_squares(y)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (grad + grad)


def squared(y: Tensor) -> Tensor:
    """`|y|^2`, without the square root that `abs` would take."""
    if not y.is_complex():
        return y * y
    return _Squared.apply(y) if eager(y) and recorded(y) else _sum_of_squares(y)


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


def _plain(ours: Tensor, theirs: Tensor, weights: Tensor, floor: float) -> Tensor:
    first, second = squared(ours), squared(theirs)
    a, b = (first + floor).sqrt(), (second + floor).sqrt()
    terms = first + second, (a - b).square(), (a / b).log().abs()
    return torch.stack([(term * weights).sum(-1) for term in terms])


def _gradient(grad: Tensor, y: Tensor, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """The gradient for `y`, whose magnitude is `a`."""
    power, error, log = grad.unsqueeze(-1)
    gap = a - b
    slope = gap.sign().mul_(log).div_(a).addcmul_(gap, error, value=2).div_(a)
    return y * slope.add_(power, alpha=2).mul_(weights)


class _Distances(torch.autograd.Function):
    """In place, and with half the passes of autograd's backward."""

    @staticmethod
    def forward(ctx: Any, ours: Tensor, theirs: Tensor, weights: Tensor, floor: float) -> Tensor:
        a, b = squared(ours), squared(theirs)
        term = a + b
        power = term.mul_(weights).sum(-1)
        a, b = a.add_(floor).sqrt_(), b.add_(floor).sqrt_()
        error = torch.sub(a, b, out=term).square_().mul_(weights).sum(-1)
        log = torch.div(a, b, out=term).log_().abs_().mul_(weights).sum(-1)
        ctx.save_for_backward(ours, theirs, weights, a, b)
        ctx.floor = floor
        return torch.stack([power, error, log])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        ours, theirs, weights, a, b = ctx.saved_tensors
        again = torch.is_grad_enabled()
        if again or not eager(grad):
            with torch.enable_grad():
                made = _plain(ours, theirs, weights, ctx.floor)
            wanted = [y for y in (ours, theirs) if y.requires_grad]
            found = iter(torch.autograd.grad(made, wanted, grad, create_graph=again))
            return *(next(found) if y.requires_grad else None for y in (ours, theirs)), None, None
        to_ours, to_theirs, _, _ = ctx.needs_input_grad
        return (
            _gradient(grad, ours, a, b, weights) if to_ours else None,
            _gradient(grad, theirs, b, a, weights) if to_theirs else None,
            None,
            None,
        )


def distances(ours: Tensor, theirs: Tensor, weights: Tensor, floor: float) -> Tensor:
    """`(3, ...)` from two different tensors, `(..., coefficients)`: three sums under `weights`.

    With `a` and `b` the magnitudes `sqrt(|y|^2 + floor)`, they are of `|ours|^2 + |theirs|^2`, of
    `(a - b)^2` and of `|ln a - ln b|`.
    """
    if eager(ours, theirs, weights) and recorded(ours, theirs):
        return _Distances.apply(ours, theirs, weights, floor)
    return _plain(ours, theirs, weights, floor)
