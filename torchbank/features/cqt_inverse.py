"""Constant-Q frames back to a signal, by least squares, and the test of whether that works.

With `A` the transform, its bins scaled to a gain of 1, the signal solves `(A* A + R) x = A* y`.
The filter `R` is nothing where the bins' summed power `P` is large, and takes its place elsewhere.
"""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import interpolate, pad

from .._ops import fft
from .._ops.analysis import synthesise
from .._ops.modes import recorded
from .._ops.plan import Filters
from .._ops.segments import mirror_images
from .._ops.solving import conjugate_gradients, held, total_power
from .constant_q import ConstantQ

LEAST_DB = 60.0
# Sidelobes down to this power are solved for, or what they pass would fold into the range.
_WEAKEST = 1e-5
# What is solved for under this power fades out afterwards: it would magnify errors in the frames.
_FADE = 3e-3
# The damping where the hop is too long, so that the solution is unique.
_DAMPING = 1e-3
_TRIAL_BINS = 24


def _filling(power: Tensor, level: float) -> Tensor:
    return level * torch.exp(-(power / level).clamp(max=60))


def _stretched(values: Tensor, count: int) -> Tensor:
    """Linear interpolation to `count` points, from the first value to the last."""
    if values.is_cpu:
        return interpolate(values[None, None], count, mode="linear", align_corners=True)[0, 0]
    # On CUDA, interpolate refuses a backward pass that must repeat.
    last = len(values) - 1
    places = torch.linspace(0, last, count, dtype=values.dtype, device=values.device)
    below = places.long().clamp(max=last - 1)
    return values.index_select(0, below).lerp(values.index_select(0, below + 1), places - below)


class _Problem:
    """The operators for signals of one length."""

    def __init__(self, cqt: ConstantQ, length: int, like: Tensor, damping: float) -> None:
        self.cqt, self.length = cqt, length
        self.scales = cqt._constant("lengths", like.device, like.dtype).rsqrt()[:, None, None]
        self.filters = _scaled(cqt._filters(like.device), self.scales)
        if not recorded(self.filters.taps):
            self.filters = held(self.filters)
        self.n_fft = fft.fast_size(length + cqt._reach, 2)
        # The power is smooth, so a long signal's need not be computed at every bin.
        power = total_power(self.filters, fft.fast_size(8 * cqt._reach, 2 * cqt.hop_length), like)
        self.power = _stretched(power, self.n_fft // 2 + 1)
        self.regularizer = _filling(self.power, _WEAKEST) + damping

    def filtered(self, x: Tensor, curve: Tensor) -> Tensor:
        return fft.irfft(fft.rfft(x, self.n_fft) * curve, self.n_fft)[..., : self.length]

    def adjoint(self, frames: Tensor) -> Tensor:
        cqt, length = self.cqt, self.length
        hop, extra = cqt.hop_length, cqt._mirrored
        before = 1 + extra // hop
        after = cqt._geometry.steps(length + 2 * extra, hop) - before - frames.shape[-1]
        bands = view_as_complex(pad(view_as_real(frames) * hop, (0, 0, before, after)))
        groups = bands.split([count for _, count in self.filters.spec.outputs], -2)
        x = synthesise(groups, length + 2 * extra, self.filters)
        if not extra:
            return x
        left, x, right = x.split([extra, length, extra], -1)
        places = torch.cat(mirror_images(length, extra, x.device))
        return x.index_add(-1, places, torch.cat([left, right], -1))

    def normal(self, x: Tensor) -> Tensor:
        frames = self.cqt._frames_by(self.filters, x)
        return self.adjoint(frames) + self.filtered(x, self.regularizer)

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        curve = 1 / (self.power + self.regularizer)
        return conjugate_gradients(self.normal, lambda r: self.filtered(r, curve), b, None)[0]


def _scaled(filters: Filters, scales: Tensor) -> Filters:
    parts = scales.split([bands for _, bands, _ in filters.spec.groups])
    groups = zip(filters.taps_by_group(), parts, strict=True)
    return filters.with_taps(torch.cat([(t.to(s.dtype) * s).flatten(0, 1) for t, s in groups]))


class _Correction(torch.autograd.Function):
    """The solve of a residual that is zero. It has all the solution's derivatives."""

    @staticmethod
    def forward(ctx: Any, solve: Callable[[Tensor], Tensor], residual: Tensor) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, ctx.solve(grad)


def _solution(cqt: ConstantQ, frames: Tensor, length: int, damping: float) -> Tensor:
    parts = view_as_real(frames.resolve_conj())
    with torch.no_grad():
        fixed = _Problem(cqt, length, parts, damping)
    learns = recorded(*cqt.parameters())
    problem = _Problem(cqt, length, parts, damping) if learns else fixed
    b = problem.adjoint(view_as_complex(parts * problem.scales))
    x = fixed.solve(b)
    if recorded(b):
        x = x + _Correction.apply(fixed.solve, b - problem.normal(x) if learns else b)
    power = problem.power
    return problem.filtered(x, power / (power + _filling(power, _FADE))).contiguous()


def inverted(cqt: ConstantQ, frames: Tensor, length: int) -> Tensor:
    """The least-squares signal for checked frames."""
    return _solution(cqt, frames, length, 0.0 if _works(cqt, cqt.hop_length) else _DAMPING)


def _top(cqt: ConstantQ, hop: int) -> ConstantQ:
    """The highest bins, whose filters are the shortest, at any hop and on the CPU."""
    count = min(cqt.n_bands, _TRIAL_BINS)
    lowest = float(cqt._bins.frequencies[-count])
    arguments = {**cqt._arguments, "hop_length": hop, "f_min": lowest, "n_bands": count}
    top = ConstantQ(arguments, cqt._accuracy_db, None, cqt.filters is not None)
    for ours, theirs in zip(top.parameters(), cqt.parameters(), strict=True):
        ours.copy_(theirs[-count:])
    return top


def _trial(cqt: ConstantQ, hop: int) -> float:
    """How well the highest bins give white noise back, in dB, away from its ends."""
    top = _top(cqt, hop)
    length = fft.fast_size(max(16 * int(top._bins.sizes.max()), 64 * hop, 4096))
    x = torch.from_numpy(np.random.default_rng(0).standard_normal(length)).float()
    y = _solution(top, top._frames(x), length, 0.0)
    hz, centers = torch.fft.rfftfreq(length, 1 / top.sample_rate), top._centers()
    inside = (hz >= centers.min() - hz[1]) & (hz <= centers.max() + hz[1])
    window = torch.hann_window(length) ** 2
    size, error = (torch.fft.rfft(one * window)[inside].norm() for one in (x, y - x))
    return 20 * math.log10(size / error)


def _works(cqt: ConstantQ, hop: int) -> bool:
    # A window shorter than the hop skips samples.
    if hop > cqt._bins.sizes.min() * (1 if cqt.filters is None else 2):
        return False
    state = [p.detach().cpu().tolist() for p in cqt.parameters()]
    if cqt._made.get("tried on") != state:
        cqt._made.update({"tried on": state, "trials": {}})
    if hop not in cqt._made["trials"]:
        with torch.no_grad(), torch.device("cpu"):
            # All the bins together converge more slowly than the highest ones alone.
            cqt._made["trials"][hop] = _trial(cqt, hop) >= LEAST_DB + 8
    return cqt._made["trials"][hop]


@torch.no_grad()
def _gap(cqt: ConstantQ) -> float | None:
    """A frequency between the centres that no bin passes."""
    centers = cqt._centers()
    power = _Problem(cqt, 8 * cqt._reach, centers, 0.0).power
    hz = torch.linspace(0, cqt.sample_rate / 2, len(power), device=power.device)
    power = power.masked_fill((hz < centers.min()) | (hz > centers.max()), 1)
    return float(hz[power.argmin()]) if power.min() < 8 * _FADE else None


def require_invertible(cqt: ConstantQ) -> None:
    """Refuse a transform whose frames do not hold the signal, and say what would."""
    ways = "use cqt.bank, or pass strict=False for the least-squares signal"
    if cqt.filters is not None or "gap" not in cqt._made:
        cqt._made["gap"] = _gap(cqt)
    if (hz := cqt._made["gap"]) is not None:
        raise ValueError(
            f"the bins leave a gap at {hz:.0f} Hz, so no hop inverts them; lower filter_scale = "
            f"{cqt._arguments['filter_scale']:g}, or pass strict=False for the least-squares signal"
        )
    if _works(cqt, cqt.hop_length):
        return
    hops = range(1, min(cqt.hop_length, 2 * int(cqt._bins.sizes.min())))
    largest = bisect.bisect(hops, False, key=lambda hop: not _works(cqt, hop))
    works = f"the largest that works is hop_length={largest}" if largest else "no hop does"
    raise ValueError(
        f"hop_length = {cqt.hop_length} is too long for the highest bins to give a signal back to "
        f"{LEAST_DB:.0f} dB, and {works}; otherwise {ways}"
    )
