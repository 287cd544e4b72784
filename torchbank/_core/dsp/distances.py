"""How far the magnitudes of two sets of coefficients lie apart."""

from typing import Any

import torch
from torch import Tensor

from ..runtime.modes import eager, recorded
from .magnitude import squared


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
