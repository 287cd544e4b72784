"""Least-squares synthesis by conjugate gradients, and the test of whether it can succeed.

On the bins of an FFT, analysis `A` is a gather and one small matrix for each bin of a band's short
FFT. The spectrum nearest to bands `Y` solves `A* A X = A* Y`, so the iteration needs no FFT.
Without aliasing `A* A` would be its diagonal, `sum |H|^2`, whose inverse is the preconditioner.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from . import fft
from .analysis import analyse, packed, unpacked
from .cache import TableCache
from .modes import compiling, exporting, matmul, operator, symbolic
from .plan import Filters, batched_blocks, block_size, fft_size
from .segments import Job, Stride, blockwise
from .signals import count_rows

LEAST_DB = 90.0
"""Filters count as invertible if they give noise back with an error this far down."""
_MOST_STEPS = 200
# A signal whose table would hold more responses than this is solved in blocks.
_MOST_RESPONSES = 1 << 23
_TRIALS = TableCache(0, 16)


class IllConditionedError(ValueError):
    """The filters lose too much of a signal to give it back."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    b: Tensor,
    result: Callable[[int, Tensor, Tensor, Tensor], Tensor | None],
) -> Tensor:
    """Solve `apply(x) = b` along the last axis.

    After each step, `result` gets its number, the solution, the residual and the preconditioned
    residual, all on one scale for each row. It gives the solution to end with, or `None`.
    """
    z = precondition(b)
    # At a peak of 1, the squares stay in range whatever the signal's level.
    scale = z.abs().amax(-1, keepdim=True) + torch.finfo(b.dtype).tiny
    r, z = b / scale, z / scale
    x, direction, rz = torch.zeros_like(z), z, dot(r, z)
    for step in itertools.count(1):
        image = apply(direction)
        length = (rz / dot(direction, image)).nan_to_num(0, 0, 0)
        x, r = x.addcmul(length, direction), r.addcmul(length, image, value=-1)
        z = precondition(r)
        if (found := result(step, x, r, z)) is not None:
            break
        rz, before = dot(r, z), rz
        direction = z.addcmul((rz / before).nan_to_num(0, 0, 0), direction)
    return found * scale


class System(NamedTuple):
    """A symmetric positive operator on the last axis, and its inverse.

    Both take a vector and a list of the tensors that define the operator, in which it is at most
    quadratic. They hold no other tensors, which `torch.func` could not follow.
    """

    apply: Callable[[Tensor, list[Tensor]], Tensor]
    solve: Callable[[Tensor, list[Tensor]], Tensor]


def _value_gradients(apply: Any, saved: Any, wanted: Sequence[bool], found: Tensor) -> list[Any]:
    """For the tensors that define an operator, from the solution and the right side's gradient."""
    x, *values = saved
    chosen = {i: value for i, value in enumerate(values) if wanted[i]}

    def image(chosen: dict[int, Tensor]) -> Tensor:
        return apply(x, [chosen.get(i, value) for i, value in enumerate(values)])

    grads = torch.func.vjp(image, chosen)[1](-found)[0] if chosen else {}
    return [grads.get(i) for i in range(len(values))]


class Solve(torch.autograd.Function):
    """`system.solve` on plain tensors, whose values it may read. A derivative is one more solve."""

    @staticmethod
    def forward(system: System, b: Tensor, *values: Tensor) -> Tensor:
        return system.solve(b.detach(), [value.detach() for value in values])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.system, _, *values = inputs
        ctx.save_for_backward(output, *values)
        ctx.save_for_forward(output, *values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        found = Solve.apply(ctx.system, grad, *saved[1:])
        return None, found, *_value_gradients(ctx.system.apply, saved, wanted, found)

    @staticmethod
    def jvp(ctx: Any, _: None, b: Tensor, *tangents: Tensor | None) -> Tensor:
        x, *values = ctx.saved_tensors
        # A central difference is the exact derivative of a quadratic.
        for sign in (1, -1):
            pairs = zip(values, tangents, strict=True)
            moved = [v if t is None else v + sign * t for v, t in pairs]
            b = b - sign / 2 * ctx.system.apply(x, moved)
        return Solve.apply(ctx.system, b, *values)

    @staticmethod
    def vmap(info: Any, dims: Any, system: System, *tensors: Tensor) -> tuple[Tensor, int]:
        if all(dim is None for dim in dims[2:]):
            return Solve.apply(system, tensors[0].movedim(dims[1], 0), *tensors[1:]), 0
        pairs, items = list(zip(tensors, dims[1:], strict=True)), range(info.batch_size)
        each = [[t if dim is None else t.select(dim, i) for t, dim in pairs] for i in items]
        return torch.stack([Solve.apply(system, *item) for item in each]), 0


def _table(filters: Filters, n_fft: int, like: Tensor) -> list[Tensor]:
    """The bins that all groups read, and then each group's `(size, 2 * folds, 2 * bands)`."""
    table = filters.tables(n_fft, like)
    return [table.index, *[weight[0].flatten(1, 2) for weight in table.weights]]


def _scattered(parts: Sequence[Tensor], index: Tensor, width: int) -> Tensor:
    """`(rows, width)`, bins as pairs, from each group's `(size, 2 * folds, rows)`.

    In memory the rows stay last, so that no step of the iteration transposes anything.
    """
    pairs = torch.cat([part.flatten(0, 1) for part in parts]).unflatten(0, (-1, 2))
    total = pairs.new_zeros(()).expand(width // 2, *pairs.shape[1:])
    return total.scatter_add(0, index[:, None, None].expand_as(pairs), pairs).flatten(0, 1).t()


def _frame_operator(x: Tensor, table: list[Tensor]) -> Tensor:
    """`A* A X` for spectra `(..., 2 * bins)`."""
    index, *matrices = table
    columns = x.reshape(count_rows(x.shape[:-1]), x.shape[-1]).t().unflatten(0, (-1, 2))
    reads = columns.index_select(0, index).flatten(0, 1)
    pairs = zip(matrices, reads.split([m.shape[0] * m.shape[1] for m in matrices]), strict=True)
    parts = [matmul(m, matmul(m.mT, read.unflatten(0, m.shape[:2]))) for m, read in pairs]
    return _scattered(parts, index, x.shape[-1]).reshape(x.shape)


def _iterated(b: Tensor, table: list[Tensor], ended: Callable[..., bool]) -> Tensor:
    """`(A* A)^-1 b`, at the first step where `ended(step, solution, error)`."""
    norms = torch.cat([torch.linalg.vector_norm(m, dim=-1).flatten() for m in table[1:]])
    power = _scattered([norms[None, :, None] ** 2], table[0], b.shape[-1])
    # In a deeper gap, the inverse would raise rounding errors above the signal.
    power = power[0].add(power.amax(), alpha=torch.finfo(b.dtype).eps)
    return conjugate_gradients(
        lambda x: _frame_operator(x, table),
        lambda r: r / power,
        b,
        lambda step, x, _, error: x + error if ended(step, x, error) else None,
    )


def _fitted(groups: Sequence[Tensor], table: list[Tensor], n_fft: int, solve: Any) -> Tensor:
    """`(..., n_fft)`: the periodic signal nearest to bands that are zero past their end."""
    batch, parts = groups[0].shape[:-2], []
    for group, matrices in zip(groups, table[1:], strict=True):
        size, _, width = matrices.shape
        group = pad(view_as_real(group.resolve_conj()), (0, 0, 0, size - group.shape[-1]))
        # On this scale each band's error counts by its hop.
        spectra = view_as_real(fft.fft(view_as_complex(group), norm="forward")).movedim(-2, 0)
        parts.append(matmul(matrices, spectra.reshape(size, count_rows(batch), width).mT))
    x = solve(_scattered(parts, table[0], n_fft + 2), table).reshape(*batch, n_fft // 2 + 1, 2)
    return fft.irfft(view_as_complex(x.contiguous()), n_fft)


def trial(filters: Filters, dtype: torch.dtype) -> tuple[float, int]:
    """The accuracy in dB of a round trip of noise on the CPU, and the steps that it took."""
    key, steps = filters.spec.text, []
    if filters.spec.learning:
        key += hashlib.sha256(filters.taps.cpu().numpy().tobytes()).hexdigest()

    def ended(step: int, x: Tensor, error: Tensor) -> bool:
        steps.append(step)
        return step == _MOST_STEPS or not error.norm() > 2 * torch.finfo(dtype).eps * x.norm()

    def run() -> Tensor:
        taps, centers, geometry = filters.taps.cpu(), filters.center_freqs.cpu(), filters.geometry
        here = Filters(taps, centers, filters.spec, geometry, TableCache())
        noise = np.random.default_rng(0).standard_normal(max(6 * geometry.margin, 3000))
        x = torch.from_numpy(noise).to(dtype)
        n_fft = fft_size(geometry.span(len(x)), geometry, 1)
        y = _fitted(
            analyse(x, here), _table(here, n_fft, x), n_fft, lambda *a: _iterated(*a, ended)
        )
        error = y.narrow(0, geometry.margin, len(x)) - x
        return x.new_tensor([20 * (x.norm() / error.norm()).log10(), len(steps)])

    accuracy_db, count = _TRIALS.get(key, torch.empty(0, dtype=dtype, device="cpu"), run).tolist()
    return accuracy_db, int(count)


@operator("solve")
def _solve(
    b: Tensor, values: list[Tensor], text: str, sizes: list[int], steps: int | None
) -> Tensor:
    """`(A* A)^-1 b`, if the filters pass their trial. The values are theirs, and their table."""
    filters = unpacked(values[0].detach(), values[1].detach(), text, sizes)
    # The trial of filters that learn on a GPU would make the host wait at every call.
    if steps is None or not filters.spec.learning or b.is_cpu:
        accuracy_db, count = trial(filters, b.dtype)
        if not accuracy_db >= LEAST_DB:
            raise IllConditionedError(
                "this bank is too ill-conditioned to invert: noise comes back to only "
                f"{accuracy_db:.0f} dB"
            )
        steps = steps or count + count // 5
    return _iterated(b, values[2:], lambda step, *_: step == steps).contiguous()


def _apply(x: Tensor, values: list[Tensor]) -> Tensor:
    return _frame_operator(x, values[2:])


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    _, values, *ctx.rest = inputs
    ctx.save_for_backward(output, *values)


def _backward(ctx: Any, grad: Tensor) -> Any:
    saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[1]
    found = _solve(grad, list(saved[1:]), *ctx.rest)
    return found, _value_gradients(_apply, saved, wanted, found), None, None, None


_solve.register_fake(lambda b, *_: b.new_empty(b.shape))
_solve.register_autograd(_backward, setup_context=_save)


def least_squares(
    groups: Sequence[Tensor], length: int, filters: Filters, steps: int | None
) -> Tensor:
    """The signal whose bands are nearest to `groups`, each weighed by its hop, cut to `length`.

    It takes `steps` of conjugate gradients, by default as many as the filters' `trial` needed.
    """
    taps, centers, *rest = packed(filters)

    def solve(b: Tensor, table: list[Tensor]) -> Tensor:
        if exporting():
            return _iterated(b, table, lambda step, *_: step == steps)
        values = [taps.detach(), centers, *table]
        if compiling():
            return _solve(b, values, *rest, steps)
        return Solve.apply(System(_apply, lambda *given: _solve(*given, *rest, steps)), b, *values)

    geometry, spec, like = filters.geometry, filters.spec, groups[0]
    margin, hop, rows = geometry.margin, geometry.max_hop, count_rows(like.shape[:-2])
    # The dual filters ring for longer than the filters.
    overlap = fft.round_up(max(8 * margin, 2048), 2 * hop)
    size, span = block_size(overlap, 2 * hop), geometry.span(length) + overlap // 2
    responses = sum([n * f / d for (d, n, _), f in zip(spec.groups, spec.folds, strict=True)])
    if not symbolic(length) and span <= max(size, _MOST_RESPONSES / responses):
        n_fft = fft_size(span, geometry._replace(max_hop=hop * (1 + hop % 2)), rows, like)
        x = _fitted(groups, _table(filters, n_fft, like), n_fft, solve)
        return x.narrow(-1, margin, length).clone(memory_format=torch.contiguous_format)

    def run(blocks: Sequence[Tensor], table: Sequence[Tensor], _: int) -> list[Tensor]:
        moved = [view_as_complex(view_as_real(y.resolve_conj()).transpose(-3, -4)) for y in blocks]
        return [_fitted(moved, list(table), size, solve).narrow(-1, overlap, step)]

    step, table = size - 2 * overlap, _table(filters, size, like)
    strides = [Stride((margin - overlap) // d, step // d, size // d) for d in spec.hops]
    job = Job(run, strides, [length], *batched_blocks(length, step, size, rows, like))
    (x,) = blockwise(job, groups, table)
    if steps is not None:
        return x
    # What rings past a block's overlap is found in a second pass.
    errors = [y - found for y, found in zip(groups, analyse(x, filters), strict=True)]
    return x + blockwise(job, errors, table)[0]


def held(filters: Filters) -> Filters:
    """The same filters with tables that are made once, for the length of one solve."""
    if not filters.spec.learning:
        return filters
    spec = dataclasses.replace(filters.spec, learning=())
    return dataclasses.replace(filters, spec=spec, cache=TableCache(brief=True))
