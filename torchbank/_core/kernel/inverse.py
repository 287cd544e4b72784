"""The least-squares inverse with derivatives: each is one more solve, never an unrolled loop.

For any `x0`, the solution is `x0 + (A* D A)^-1 A* D (y - A x0)`. With the solution itself as a
constant `x0`, the second term is zero and has all the derivatives.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.internals import exporting, faking, transforming, watched
from ..runtime.modes import compiling, eager, operator, recorded, tracing
from .filters import Filters
from .opaque import packed, unpacked
from .solving import frame_operator, residual, solved


class _Task(NamedTuple):
    length: int
    steps: int | None
    check: bool
    vanishing: bool = False
    """Whether the right side is zero but for rounding, so that only derivatives need a solve."""


@operator("solve")
def _opaque(
    tensors: list[Tensor],
    length: int,
    steps: int | None,
    check: bool,
    vanishing: bool,
    taps: Tensor,
    centers: Tensor,
    text: str,
    sizes: list[int],
) -> Tensor:
    if vanishing:
        return tensors[0].new_zeros(tensors[0].shape)
    filters = unpacked(taps.detach(), centers, text, sizes)
    return solved([t.detach() for t in tensors], length, filters, steps, check).contiguous()


@_opaque.register_fake
def _(tensors: list[Tensor], length: int, *_: Any) -> Tensor:
    like = tensors[0]
    rows = like.shape[: -2 if like.is_complex() else -1]
    return like.new_empty(*rows, length, dtype=like.dtype.to_real())


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    _, *ctx.task, _, taps, centers, ctx.text, ctx.sizes = inputs
    ctx.save_for_backward(taps, centers)


def _opaque_backward(ctx: Any, grad: Tensor) -> Any:
    """Only a vanishing solve is ever recorded, and its filters get no gradient from it."""
    found = _opaque([grad], *ctx.task, False, *ctx.saved_tensors, ctx.text, ctx.sizes)
    return [found], *[None] * 8


_opaque.register_autograd(_opaque_backward, setup_context=_save)


def _with(filters: Filters, taps: Tensor) -> Filters:
    return Filters(taps, filters.center_freqs, filters.spec, filters.geometry, filters.cache)


class _Solve(torch.autograd.Function):
    """`solved`, which reads values, under autograd and `torch.func`. Groups come in detached."""

    @staticmethod
    def forward(held: Any, taps: Tensor, centers: Tensor, *tensors: Tensor) -> Tensor:
        task, filters = held()
        if task.vanishing:
            return torch.zeros_like(tensors[0])
        filters = Filters(taps.detach(), centers, filters.spec, filters.geometry, filters.cache)
        tensors = tuple(tensor.detach() for tensor in tensors)
        ordinary = all(type(tensor) is Tensor and not tensor.is_meta for tensor in (taps, *tensors))
        if ordinary and not faking() and not watched() and not tracing():
            return solved(tensors, task.length, filters, task.steps, task.check)
        if task.steps is not None and eager(*tensors) and tensors[0].is_meta:
            return solved(tensors, task.length, filters, task.steps, False)
        return _opaque(list(tensors), *task, *packed(filters))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.task, ctx.filters = inputs[0]()
        ctx.n_inputs = len(inputs)
        ctx.save_for_backward(inputs[1], inputs[2], output)
        ctx.save_for_forward(inputs[1], inputs[2], output)

    @staticmethod
    def _again(ctx: Any) -> tuple[_Task, Filters, Tensor]:
        taps, centers, x = ctx.saved_tensors
        filters = Filters(taps, centers, ctx.filters.spec, ctx.filters.geometry, ctx.filters.cache)
        return ctx.task._replace(vanishing=False), filters, x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        task, filters, x = _Solve._again(ctx)
        found, taps_grad = _solve([grad], filters, task), None
        # Where the result is zero, only a second derivative sees this term.
        if ctx.needs_input_grad[1] and (torch.is_grad_enabled() or not ctx.task.vanishing):
            pull = torch.func.vjp(lambda t: frame_operator(x, _with(filters, t)), filters.taps)[1]
            (taps_grad,) = pull(-found)
        return None, taps_grad, None, found

    @staticmethod
    def jvp(ctx: Any, _: None, taps: Tensor | None, __: Any, *tangents: Tensor) -> Tensor:
        task, filters, x = _Solve._again(ctx)
        if ctx.n_inputs != 4 or tangents[0].is_complex():
            return torch.zeros_like(x)
        b = tangents[0]
        if taps is not None and filters.spec.learning:
            # The operator is quadratic in the taps, so a central difference is its derivative.
            ahead, behind = (_with(filters, filters.taps + sign * taps) for sign in (1, -1))
            b = b - (frame_operator(x, ahead) - frame_operator(x, behind)) / 2
        return _solve([b], filters, task)

    @staticmethod
    def vmap(info: Any, in_dims: Any, held: Any, *tensors: Tensor) -> tuple[Tensor, int]:
        dims = in_dims[1:]
        moved = [
            t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
            for t, dim in zip(tensors, dims, strict=True)
        ]
        if dims[0] is None and dims[1] is None:
            return _Solve.apply(held, *tensors[:2], *moved[2:]), 0
        return torch.stack([_Solve.apply(held, *item) for item in zip(*moved, strict=True)]), 0


def _solve(tensors: Sequence[Tensor], filters: Filters, task: _Task) -> Tensor:
    if compiling():
        return _opaque(list(tensors), *task, *packed(_with(filters, filters.taps.detach())))
    return _Solve.apply(lambda: (task, filters), filters.taps, filters.center_freqs, *tensors)


def least_squares(
    groups: Sequence[Tensor], length: int, filters: Filters, steps: int | None, check: bool = True
) -> Tensor:
    """The signal of `length` samples whose bands are nearest to `groups`, each weighed by its hop.

    Args:
        groups: Complex bands with the margins of the filters' geometry.
        length: The signal's.
        filters: Any whose bins fold.
        steps: Of conjugate gradients, or `None` for as many as reach the level of rounding.
        check: Whether to raise `IllConditionedError` rather than return a poor signal.
    """
    if exporting():
        if steps is None:
            raise ValueError(
                "steps = None makes inverse iterate until it converges, which an exported graph "
                "cannot; set bank.steps = 3, or pass inverse(sub, steps=3)"
            )
        return solved(groups, length, filters, steps, False)
    constant = _with(filters, filters.taps.detach())
    x = _solve([group.detach() for group in groups], constant, _Task(length, steps, check))
    if not recorded(*groups, filters.taps) and not transforming():
        return x
    return x + _solve([residual(groups, x, filters)], filters, _Task(length, steps, check, True))
