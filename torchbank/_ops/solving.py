"""Least-squares synthesis by conjugate gradients, and the test of whether it can succeed.

With `A` the analysis and `D` each band's hop, the signal nearest to bands `y` solves
`A* D A x = A* D y`. Without aliasing, that frame operator would be the filter `sum |H|^2`, so the
inverse of that filter is the preconditioner. Nothing here records gradients; see `inverse.py`.

For any `x0`, the solution is `x0 + (A* D A)^-1 A* D (y - A x0)`. With the solution itself as a
constant `x0`, the second term is zero and has all the derivatives.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real

from .analysis import analyse, packed, synthesise, unpacked
from .cache import TableCache
from .fft import round_up
from .modes import (
    compiling,
    eager,
    exporting,
    faking,
    operator,
    recorded,
    tracing,
    transforming,
    watched,
)
from .plan import Filters, Geometry, power_sum
from .shares import filter_signal

MOST_STEPS = 200
LEAST_DB = 90.0
"""Filters count as invertible if they give noise back with an error this far down."""
_STEPS_A_WAIT = 8
"""Off the CPU the test for the end is a wait. Steps past the end change nothing."""
_TRIALS = TableCache(0, 16)


class IllConditionedError(ValueError):
    """The filters lose too much of a signal to give it back."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"this bank is too ill-conditioned to invert: {finding}")


def weighted_adjoint(groups: Sequence[Tensor], length: int, filters: Filters) -> Tensor:
    """`A* D y`."""
    pairs = zip(groups, filters.spec.hops, strict=True)
    scaled = [view_as_complex(view_as_real(y.resolve_conj()) * hop) for y, hop in pairs]
    return synthesise(scaled, length, filters)


def frame_operator(x: Tensor, filters: Filters) -> Tensor:
    """`A* D A x`."""
    return weighted_adjoint(analyse(x, filters), x.shape[-1], filters)


def residual(groups: Sequence[Tensor], x: Tensor, filters: Filters) -> Tensor:
    """`A* D (y - A x)`. The difference is taken between bands, where rounding costs least."""
    pairs = zip(groups, analyse(x, filters), strict=True)
    errors = [view_as_complex(view_as_real(y.resolve_conj()) - view_as_real(z)) for y, z in pairs]
    return weighted_adjoint(errors, x.shape[-1], filters)


def smoothing_geometry(geometry: Geometry) -> Geometry:
    """Sizes with room for the ringing of `1 / sum |H|^2`."""
    overlap = round_up(max(4 * geometry.margin, 2048), geometry.max_hop)
    return Geometry(geometry.max_hop, geometry.margin, geometry.margin, overlap)


def total_power(filters: Filters, n_fft: int, like: Tensor) -> Tensor:
    """What the frame operator would multiply each bin of a real signal by, without aliasing."""
    return power_sum(*filters.responses(n_fft, like), n_fft, real=True) / 2


def _preconditioned(x: Tensor, filters: Filters) -> Tensor:
    def curve(n_fft: int) -> Tensor:
        def build() -> Tensor:
            power = total_power(filters, n_fft, x)
            # In a deeper gap, the inverse would raise rounding errors above the signal.
            return 1 / (power + power.amax(0, keepdim=True) * torch.finfo(x.dtype).eps)

        return filters.cache.get(("preconditioner", filters.spec.text, n_fft), x, build)

    return filter_signal(x, smoothing_geometry(filters.geometry), curve)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b > 0, a / b, 0)


def _peak(x: Tensor) -> Tensor:
    return x.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    preconditioner: Callable[[Tensor], Tensor],
    b: Tensor,
    steps: int | None,
    beside: Tensor | None = None,
) -> tuple[Tensor, int]:
    """Solve `operator(x) = b` for each row, and count the steps.

    Without `steps`, a row stops when its error is at rounding level against the signal `beside`,
    or against its own solution.
    """
    z = preconditioner(b)
    # At a peak of 1, the squares stay in range whatever the signal's level.
    scale = _peak(z)
    r, z = b / scale, z / scale
    x, direction, rz = torch.zeros_like(z), z, _dot(r, z)
    level = z if beside is None else beside / scale
    goal = _dot(level, level) * (2 * torch.finfo(b.dtype).eps) ** 2
    for step in range(MOST_STEPS if steps is None else steps):
        active = _dot(z, z) > goal
        if steps is None and (b.is_cpu or step % _STEPS_A_WAIT == 0) and not active.any():
            return x * scale, step
        image = operator(direction)
        length = _ratio(rz, _dot(direction, image)) * active
        x, r = x + length * direction, r - length * image
        if step + 1 == steps:
            break
        z = preconditioner(r)
        # Polak and Ribiere's form, since in blocks the preconditioner is not quite symmetric.
        direction = z - _ratio(length * _dot(z, image), rz) * direction
        rz = _dot(r, z)
    return x * scale, MOST_STEPS if steps is None else steps


def _iterate(
    b: Tensor, filters: Filters, steps: int | None, beside: Tensor | None = None
) -> tuple[Tensor, int]:
    """Solve `A* D A x = b`."""
    return conjugate_gradients(
        lambda x: frame_operator(x, filters),
        lambda r: _preconditioned(r, filters),
        b,
        steps,
        beside,
    )


def _fit(
    groups: Sequence[Tensor], length: int, filters: Filters, steps: int | None
) -> tuple[Tensor, int]:
    geometry = filters.geometry
    # The first guess is filtered before it is cut to length, so only aliasing is left to undo.
    wide = weighted_adjoint(groups, geometry.span(length), filters.on(geometry.with_margin(0)))
    x, count = _preconditioned(wide, filters).narrow(-1, geometry.lead, length), 0
    # A second pass removes what rounding has added up to in the first.
    for _ in range(2 if steps is None else 1):
        change, taken = _iterate(residual(groups, x, filters), filters, steps, x)
        x, count = x + change, count + taken
        if taken == MOST_STEPS:
            break
    return x, count


def held(filters: Filters) -> Filters:
    """The same filters with tables that are made once, for the length of one solve."""
    if not filters.spec.learning:
        return filters
    spec = dataclasses.replace(filters.spec, learning=())
    return Filters(
        filters.taps, filters.center_freqs, spec, filters.geometry, TableCache(brief=True)
    )


def trial(filters: Filters, dtype: torch.dtype) -> tuple[float, int]:
    """The accuracy in dB of a round trip of noise on the CPU, and the steps that it took."""
    key = filters.spec.text
    if filters.spec.learning:
        key += hashlib.sha256(filters.taps.cpu().numpy().tobytes()).hexdigest()

    def run() -> Tensor:
        taps, centers = filters.taps.cpu(), filters.center_freqs.cpu()
        spec = dataclasses.replace(filters.spec, learning=())
        here = Filters(taps, centers, spec, filters.geometry, TableCache())
        length = max(8 * filters.geometry.margin, 4096)
        x = torch.from_numpy(np.random.default_rng(0).standard_normal(length)).to(dtype)
        y, count = _fit(analyse(x, here), length, here, None)
        error = float((y - x).norm() / x.norm())
        return x.new_tensor([-20 * math.log10(error + 1e-30), count])

    accuracy_db, count = _TRIALS.get(key, torch.empty(0, dtype=dtype, device="cpu"), run).tolist()
    return accuracy_db, int(count)


def solved(
    tensors: Sequence[Tensor], length: int, filters: Filters, steps: int | None, check: bool
) -> Tensor:
    """The signal nearest to complex groups of bands; or for one real `b`, `(A* D A)^-1 b`.

    With `check`, filters that fail their `trial` are refused, and so is a solve that does not end.
    """
    like = tensors[0]
    fixed = not filters.spec.learning
    if check and (steps is None or fixed or like.is_cpu):
        accuracy_db, count = trial(filters, like.dtype.to_real())
        if not accuracy_db >= LEAST_DB:
            raise IllConditionedError(f"noise comes back to only {accuracy_db:.0f} dB")
        if steps is None and fixed and not like.is_cpu:
            steps = count + 2 + count // 2  # A test of the error would make the host wait.
    if like.is_complex():
        x, count = _fit(tensors, length, held(filters), steps)
    else:
        x, count = _iterate(like, held(filters), steps)
    if check and steps is None and count >= MOST_STEPS:
        raise IllConditionedError(f"{MOST_STEPS} steps of conjugate gradients did not converge")
    return x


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
