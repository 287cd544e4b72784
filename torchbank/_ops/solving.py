"""Least-squares synthesis by conjugate gradients, and the test of whether it can succeed.

On the bins of an FFT, analysis `A` is a gather and one small matrix for each bin of a band's short
FFT. The spectrum nearest to bands `Y` solves `A* A X = A* Y`, so the iteration needs no FFT.
Without aliasing `A* A` would be its diagonal, `sum |H|^2`, whose inverse is the preconditioner.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from . import fft
from .analysis import analyse, packed, unpacked
from .modes import TableCache, compiling, exporting, matmul, operator, readable, symbolic
from .plan import Filters, batched_blocks, block_size, fft_size
from .segments import Job, Stride, blockwise

LEAST_DB = 90.0
"""Filters count as invertible if they give noise back with an error this far down."""
_MOST_STEPS = 200
# A signal whose table would hold more responses than this is solved in blocks.
_MOST_RESPONSES = 1 << 23
# Bounded by count, since a result is tiny and filters that learn bring a new one at every step.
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

    After each iteration, `result` gets its number, the solution, the residual and the
    preconditioned residual, all on one scale for each row. It gives the solution to end with, or
    `None`.
    """
    z = precondition(b)
    # At a peak of 1, the squares stay in range whatever the signal's level.
    scale = z.norm(torch.inf, -1, keepdim=True) + torch.finfo(b.dtype).tiny
    r, z = b / scale, z / scale
    x, direction, rz = z, z, dot(r, z)
    for step in itertools.count(1):
        image = apply(direction)
        length = (rz / dot(direction, image)).nan_to_num(0, 0, 0)
        x = x.addcmul(length, direction) if step > 1 else length * direction
        r = r.addcmul(length, image, value=-1)
        z = precondition(r)
        if (found := result(step, x, r, z)) is not None:
            break
        rz, before = dot(r, z), rz
        direction = z.addcmul((rz / before).nan_to_num(0, 0, 0), direction)
    return found * scale


class System(NamedTuple):
    """A symmetric positive operator on the last axis, which is at most quadratic in some tensors.

    The functions take a list of those last. They hold no others: `torch.func` could not follow.

    Attributes:
        apply: The operator.
        solve: Its inverse.
        pull: For `x` and `u`, the gradients of `u . apply(x)` for the tensors, or `None` for each
            that has none.
    """

    apply: Callable[[Tensor, list[Tensor]], Tensor]
    solve: Callable[[Tensor, list[Tensor]], Tensor]
    pull: Callable[[Tensor, Tensor, list[Tensor]], list[Any]]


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
        x, *values = ctx.saved_tensors
        u = Solve.apply(ctx.system, grad, *values)
        learns = any(ctx.needs_input_grad[2:])
        return None, u, *(ctx.system.pull(x, -u, values) if learns else [None] * len(values))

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
    """The operator's diagonal, zeros for a spectrum, the bins that all groups read, the filters'
    taps and centres for their trial, and each group's matrices `(size, 2 * folds, 2 * bands)`.
    """
    index, weights, *_ = filters.tables(n_fft, like)
    matrices = [weight.flatten(2, 3).flatten(0, 1) for weight in weights]

    def build() -> tuple[Tensor, Tensor]:
        norms = torch.cat([m.detach().norm(dim=-1).flatten() for m in matrices])
        zeros = norms.new_zeros(n_fft // 2 + 1, 2, 1)
        power = _scattered(norms[:, None] ** 2, zeros, index)[0]
        # In a deeper gap, the inverse would raise rounding errors above the signal.
        return power.add(power.amax(0, keepdim=True), alpha=torch.finfo(power.dtype).eps), zeros

    key = "diagonal", filters.spec.text, n_fft
    if filters.spec.learning:
        return [*build(), index, filters.taps.detach(), filters.center_freqs, *matrices]
    # torch.export fails on a constant that is detached and then not used.
    kept = filters.cache.get(key, like, build)
    return [*kept, index, filters.taps, filters.center_freqs, *matrices]


def _scattered(parts: Tensor, zeros: Tensor, index: Tensor) -> Tensor:
    """Spectra `(rows, 2 * bins)`, as pairs of real numbers, from `(2 * len(index), rows)`.

    In memory the rows stay last, so that no iteration transposes anything.
    """
    pairs, total = parts.unflatten(0, (-1, 2)), zeros.expand(-1, 2, parts.shape[1])
    return total.scatter_add(0, index[:, None, None].expand_as(pairs), pairs).flatten(0, 1).t()


def _gathered(x: Tensor, table: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Each group's matrices, and the `(size, 2 * folds, rows)` that they read of spectra."""
    columns = x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).t().unflatten(0, (-1, 2))
    reads, matrices = columns.index_select(0, table[2]).flatten(0, 1), table[5:]
    pairs = zip(matrices, reads.split([m.shape[0] * m.shape[1] for m in matrices]), strict=True)
    return [(m, read.unflatten(0, m.shape[:2])) for m, read in pairs]


def _frame_operator(x: Tensor, table: Sequence[Tensor]) -> Tensor:
    """`A* A X` for spectra `(..., 2 * bins)`."""
    parts = [matmul(m, matmul(m.mT, read)) for m, read in _gathered(x, table)]
    return _scattered(torch.cat([p.flatten(0, 1) for p in parts]), *table[1:3]).reshape(x.shape)


def _iterated(b: Tensor, table: Sequence[Tensor], ended: Callable[..., bool]) -> Tensor:
    """`(A* A)^-1 b`, at the first iteration where `ended(step, solution, error)`."""
    return conjugate_gradients(
        lambda x: _frame_operator(x, table),
        lambda r: r / table[0],
        b,
        lambda step, x, _, error: x + error if ended(step, x, error) else None,
    )


def _fitted(groups: Sequence[Tensor], table: Sequence[Tensor], n_fft: int, solve: Any) -> Tensor:
    """`(..., n_fft)`: the periodic signal nearest to bands that are zero past their end."""
    batch, rows, parts = groups[0].shape[:-2], math.prod(groups[0].shape[:-2]), []
    for group, matrices in zip(groups, table[5:], strict=True):
        size, _, width = matrices.shape
        group = pad(view_as_real(group.resolve_conj()), (0, 0, 0, size - group.shape[-1]))
        # On this scale each band's error counts by its hop.
        spectra = view_as_real(fft.fft(view_as_complex(group), norm="forward")).movedim(-2, 0)
        parts.append(matmul(matrices, spectra.reshape(size, rows, width).mT).flatten(0, 1))
    x = solve(_scattered(torch.cat(parts), *table[1:3]), table).reshape(*batch, n_fft // 2 + 1, 2)
    return fft.irfft(view_as_complex(x.contiguous()), n_fft)


def trial(filters: Filters, dtype: torch.dtype) -> tuple[float, int]:
    """The accuracy in dB of a round trip of noise on the CPU, and the iterations that it took."""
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
        table = _table(here, n_fft := fft_size(geometry.span(len(x)), geometry, 1), x)
        y = _fitted(analyse(x, here), table, n_fft, lambda b, _: _iterated(b, table, ended))
        error = y.narrow(0, geometry.margin, len(x)) - x
        return x.new_tensor([20 * (x.norm() / error.norm()).log10(), len(steps)])

    accuracy_db, count = _TRIALS.get(key, torch.empty(0, dtype=dtype, device="cpu"), run).tolist()
    return accuracy_db, int(count)


@operator("solve")
def _solve(
    b: Tensor, table: list[Tensor], text: str, sizes: list[int], steps: int | None
) -> Tensor:
    """`(A* A)^-1 b`, if the filters pass their trial."""
    filters = unpacked(table[3], table[4], text, sizes)
    # The trial of filters that learn on a GPU would make the host wait at every call.
    if steps is None or not filters.spec.learning or b.is_cpu:
        accuracy_db, count = trial(filters, b.dtype)
        if not accuracy_db >= LEAST_DB:
            raise IllConditionedError(f"noise comes back to only {accuracy_db:.0f} dB")
        steps = steps or count + count // 5
    return _iterated(b, table, lambda step, *_: step == steps).contiguous()


def _pull(x: Tensor, u: Tensor, table: list[Tensor]) -> list[Any]:
    """The matrices' gradients: what each vector reads, times the other's bands."""
    rows, pairs = math.prod(x.shape[:-1]), _gathered(torch.stack([x, u, x]), table)
    grads = [matmul(read[..., : 2 * rows], matmul(read[..., rows:].mT, m)) for m, read in pairs]
    return [None] * 5 + grads


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    _, values, *ctx.rest = inputs
    ctx.save_for_backward(output, *values)


def _backward(ctx: Any, grad: Tensor) -> Any:
    x, *values = ctx.saved_tensors
    u, learns = _solve(grad, values, *ctx.rest), any(ctx.needs_input_grad[1])
    return u, _pull(x, -u, values) if learns else [None] * len(values), None, None, None


_solve.register_fake(lambda b, *_: b.new_empty(b.shape))
_solve.register_autograd(_backward, setup_context=_save)


def least_squares(
    groups: Sequence[Tensor], length: int, filters: Filters, steps: int | None
) -> Tensor:
    """The signal whose bands are nearest to `groups`, each weighed by its hop, cut to `length`.

    It takes `steps` of conjugate gradients, by default as many as the filters' `trial` needed.
    """
    rest = *packed(filters)[2:], steps

    def solve(b: Tensor, table: Sequence[Tensor]) -> Tensor:
        if exporting():
            return _iterated(b, table, lambda step, *_: step == steps)
        if compiling():
            return _solve(b, list(table), *rest)
        return Solve.apply(System(_frame_operator, lambda *a: _solve(*a, *rest), _pull), b, *table)

    geometry, spec, like = filters.geometry, filters.spec, groups[0]
    hop, margin, rows = geometry.max_hop, geometry.margin, math.prod(like.shape[:-2])
    # The dual filters ring for longer than the filters, most of all where those are short.
    overlap = fft.round_up(max(4 * margin, min(16 * margin, 16384), 4096), hop)
    size, span = block_size(overlap, hop), geometry.span(length) + max(4 * margin, 1024)
    responses = sum([n * f / d for (d, n, _), f in zip(spec.groups, spec.folds, strict=True)])
    if not symbolic(length) and span <= max(size, _MOST_RESPONSES / responses):
        n_fft = fft_size(span, geometry, rows, like)
        x = _fitted(groups, _table(filters, n_fft, like), n_fft, solve)
        return x.narrow(-1, margin, length).clone(memory_format=torch.contiguous_format)

    def run(blocks: Sequence[Tensor], table: Sequence[Tensor], _: int) -> list[Tensor]:
        moved = [view_as_complex(view_as_real(y.resolve_conj()).transpose(-3, -4)) for y in blocks]
        return [_fitted(moved, table, size, solve).narrow(-1, overlap, step)]

    step, table = size - 2 * overlap, _table(filters, size, like)
    strides = [Stride((margin - overlap) // d, step // d, size // d) for d in spec.hops]
    job = Job(run, strides, [length], *batched_blocks(length, step, size, rows, like))
    (x,) = blockwise(job, groups, table)
    passes = int(steps is None)

    def ringing() -> Tensor:
        duals = _fitted([y.new_ones(y.shape[-2], 1) for y in groups], table, size, solve).detach()
        return (duals[overlap:-overlap].abs().max() / duals.abs().max()).clamp(1e-30, 0.5)

    # Each further pass finds what the dual filters have carried past a block's overlap.
    if passes and readable(x):
        tail = ringing() if spec.learning else filters.cache.get(("tail", spec.text), x, ringing)
        passes = int(np.log(torch.finfo(x.dtype).eps) / np.log(float(tail)))
    for _ in range(passes):
        errors = [y - found for y, found in zip(groups, analyse(x, filters), strict=True)]
        x = x + blockwise(job, errors, table)[0]
    return x
