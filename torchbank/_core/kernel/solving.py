"""Least-squares synthesis by conjugate gradients, and the test of whether it can succeed.

With `A` the analysis and `D` each band's hop, the signal nearest to bands `y` solves
`A* D A x = A* D y`. Without aliasing, that frame operator would be the filter `sum |H|^2`, so the
inverse of that filter is the preconditioner. Nothing here records gradients; see `inverse.py`.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real

from ..dsp.fft import round_up
from ..runtime.cache import TableCache
from .filters import Filters
from .geometry import Geometry
from .opaque import analyse, synthesise
from .shares import filter_signal
from .tables import power_sum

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
