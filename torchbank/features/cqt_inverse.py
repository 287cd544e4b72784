"""Constant-Q frames back to a signal, by least squares, and the test of whether that works.

With `A` the transform, its bins scaled to a gain of 1, the signal solves `(A* A + R) x = A* y`.
The filter `R` is nothing where the bins' summed power `P` is large, and takes its place elsewhere.
The frames stop where the signal does, so `A* A` is not an operator on the bins of one FFT.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from .._ops import fft
from .._ops.analysis import analyse, synthesise
from .._ops.modes import TableCache
from .._ops.plan import Filters, power_sum, whole_frame
from .._ops.segments import folded, padded_to
from .._ops.solving import Solve, System, conjugate_gradients, dot
from .._ops.stft import Cut
from .constant_q import ConstantQ, LearnedBins

LEAST_DB = 60.0
# Sidelobes down to this power are solved for, or what they pass would fold into the range.
_WEAKEST = 1e-5
# What is solved for under this power fades out afterwards: it would magnify errors in the frames.
_FADE = 3e-3
# The damping where the hop is too long, so that the solution is unique.
_DAMPING = 1e-3
# The ends and aliasing add to `P` where it is small. With its plain inverse as the preconditioner,
# noise takes a sixth more iterations.
_LEAKED, _TRUST = 2e-5, 0.95
# After so many iterations, a residual with this share of the signal's energy will do.
_PATIENCE, _ENOUGH = 200, 1e-7
_MOST_STEPS = 2000
# Off the CPU, each test for the end is a wait.
_STEPS_A_TEST = 8


def _filling(power: Tensor, level: float) -> Tensor:
    return level * torch.exp(-(power / level).clamp(max=60))


def _filtered(x: Tensor, curve: Tensor) -> Tensor:
    n_fft = 2 * (len(curve) - 1)
    return fft.irfft(fft.rfft(x, n_fft) * curve, n_fft).narrow(-1, 0, x.shape[-1])


def _power(cqt: ConstantQ, filters: Filters, like: Tensor, count: int) -> Tensor:
    """`P` at `count` points from 0 Hz to Nyquist. It is smooth, so one grid serves every length."""

    def build() -> Tensor:
        scales = (cqt._constant("densities", like.device, like.dtype) * cqt.hop_length).rsqrt()
        parts = scales[:, None, None].split([bands for _, bands, _ in filters.spec.groups])
        pairs = zip(filters.taps_by_group(), parts, strict=True)
        taps = torch.cat([(taps.to(like.dtype) * part).flatten(0, 1) for taps, part in pairs])
        return power_sum(filters.with_taps(taps).responses(n_fft, like), n_fft, real=True) / 2

    n_fft = fft.fast_size(8 * cqt._reach, 2 * cqt.hop_length)
    power = build() if filters.spec.learning else cqt._cache.get("power", like, build)
    # On CUDA, torch's own interpolation has no repeatable gradient.
    places = torch.linspace(0, n_fft // 2, count, dtype=like.dtype, device=like.device)
    below = places.long().clamp(max=n_fft // 2 - 1)
    return power.index_select(0, below).lerp(power.index_select(0, below + 1), places - below)


def inverted(cqt: ConstantQ, frames: Tensor, length: int, strict: bool | None) -> Tensor:
    """The least-squares signal, damped unless `_invertible`; with `strict=None`, untested."""
    parts, hop, extra = view_as_real(frames.resolve_conj()), cqt.hop_length, cqt._mirrored
    # As one period, the bands fill their FFTs. One table serves every iteration, so blocks would
    # only add work.
    size = whole_frame(cqt._geometry, length + 2 * extra, math.prod(frames.shape[:-2]), parts).n_fft
    filters = cqt._filters(parts.device).on(cqt._geometry._replace(periodic=True, block=0))
    counts, before = [count for _, count in filters.spec.outputs], extra // hop
    after = size // hop - before - frames.shape[-1]
    # The bands' samples before and after the frames are unknown, and so have no weight.
    room = 0, 0, before, after, 0, sum(counts) - frames.shape[-2]
    weights = 1 / cqt._constant("densities", parts.device, parts.dtype)[:, None, None]
    weights = pad(weights.expand(-1, frames.shape[-1], 2), room)

    def adjoint(groups: Sequence[Tensor], filters: Filters, weights: Tensor) -> Tensor:
        pairs = zip(groups, weights.split(counts), strict=True)
        groups = [view_as_complex(view_as_real(y) * weight) for y, weight in pairs]
        x = synthesise(groups, size, filters).narrow(-1, 0, length + 2 * extra)
        if not extra:
            return x
        places = torch.arange(-extra, length + extra, device=x.device)
        places = folded(places, places.new_full((), length), "reflect")
        return x.new_zeros(*x.shape[:-1], length).scatter_add(-1, places.expand_as(x), x)

    def normal(x: Tensor, filters: Filters, weights: Tensor, regularizer: Tensor) -> Tensor:
        groups = analyse(padded_to(Cut(1, 1, extra, extra).padded(x), size), filters)
        return adjoint(groups, filters, weights) + _filtered(x, regularizer)

    def apply(x: Tensor, values: list[Tensor]) -> Tensor:
        present = dataclasses.replace(filters, taps=values[0], center_freqs=values[2])
        return normal(x, present, values[3], values[1])

    def pull(x: Tensor, u: Tensor, values: list[Tensor]) -> list[Tensor | None]:
        back = torch.func.vjp(lambda *moving: apply(x, [*moving, *values[2:]]), *values[:2])[1]
        return [*back(u), *[None] * len(values[2:])]

    def solve(b: Tensor, values: list[Tensor]) -> Tensor:
        _, filling, _, weights, power, *_ = values
        regularizer = filling + (0 if _invertible(cqt, strict, *values[4:]) else _DAMPING)
        # Filters that learn stay as they are for this solve, and so does their table.
        cache = TableCache(brief=True) if filters.spec.learning else filters.cache
        spec = dataclasses.replace(filters.spec, learning=())
        curve = (power + regularizer + _LEAKED) ** -_TRUST
        fixed = Filters(values[0], values[2], spec, filters.geometry, cache)
        return conjugate_gradients(
            lambda x: normal(x, fixed, weights, regularizer),
            lambda r: _filtered(r, curve),
            b,
            functools.partial(_converged, filling),
        )

    power = _power(cqt, filters, parts, fft.fast_size(length + cqt._reach, 2) // 2 + 1)
    learned = {} if cqt.filters is None else cqt.filters._values()
    constants = filters.center_freqs, weights, power, cqt._present()[0], *learned.values()
    values = filters.taps, _filling(power, _WEAKEST), *[value.detach() for value in constants]
    b = adjoint(view_as_complex(pad(parts, room)).split(counts, -2), filters, weights)
    x = Solve.apply(System(apply, solve, pull), b, *values)
    return _filtered(x, power / (power + _filling(power, _FADE))).contiguous()


def _converged(filling: Tensor, step: int, x: Tensor, residual: Tensor, _: Tensor) -> Tensor | None:
    """`x`, once its residual is small beside what `R` costs it anyway: 43 dB down in float32."""
    if step % _STEPS_A_TEST:
        return None
    eps = torch.finfo(x.dtype).eps
    floor = _ENOUGH if step >= _PATIENCE else eps**2
    goal = dot(x, _filtered(x, filling * (6e4 * eps) ** 2 + floor))
    # A row with NaN would never converge.
    if not (dot(residual, residual) > goal).any():
        return x
    if step >= _MOST_STEPS:
        raise ValueError(
            f"the inverse has not converged after {step} iterations; lower hop_length, or use "
            "cqt.bank"
        )
    return None


def _trial(cqt: ConstantQ, learned: dict[str, list[float]] | None, hop: int) -> bool:
    """Whether the 24 highest bins give white noise back at a hop, away from its ends."""
    count = min(cqt.n_bands, 24)
    lowest = float(cqt._bins.frequencies[-count])
    changes: dict = {"hop_length": hop, "f_min": lowest, "n_bands": count}
    top = ConstantQ(**cqt._arguments | changes, accuracy_db=cqt._accuracy_db)
    if learned:
        top._learned = {name: values[-count:] for name, values in learned.items()}
        top._build()
    length = fft.fast_size(max(16 * int(top._bins.sizes.max()), 64 * hop, 4096))
    x = torch.from_numpy(np.random.default_rng(0).standard_normal(length)).float()
    try:
        y = inverted(top, top._frames(x), length, None)
    except ValueError:  # It has not converged.
        return False
    hz, centers = torch.fft.rfftfreq(length, 1 / top.sample_rate), top._present()[0]
    inside = (hz >= centers.min() - hz[1]) & (hz <= centers.max() + hz[1])
    window = torch.hann_window(length) ** 2
    size, error = (torch.fft.rfft(one * window)[inside].norm() for one in (x, y - x))
    # All the bins together converge more slowly than the highest ones alone.
    return bool(20 * (size / error).log10() >= LEAST_DB + 8)


def _works(cqt: ConstantQ, learned: dict[str, list[float]] | None, hop: int) -> bool:
    # A window shorter than the hop skips samples.
    if hop > cqt._bins.sizes.min() * (2 if cqt._movable else 1):
        return False
    if cqt._shared.get(hop, [...])[0] != learned:
        with torch.device("cpu"):
            cqt._shared[hop] = learned, _trial(cqt, learned, hop)
    return cqt._shared[hop][1]


def _invertible(cqt: ConstantQ, strict: bool | None, power: Tensor, *present: Tensor) -> bool:
    """Whether the frames hold the signal. If `strict` they must, and an error says what would."""
    centers, *parameters = [value.tolist() for value in present]
    values = dict(zip(LearnedBins._trained, parameters, strict=False))
    works = functools.partial(_works, cqt, values or cqt._learned)
    if not strict:
        return strict is None or works(cqt.hop_length)
    otherwise = "or pass strict=False for the least-squares signal"
    hz = torch.linspace(0, cqt.sample_rate / 2, len(power), device="cpu")
    passed = power.cpu().masked_fill((hz < min(centers)) | (hz > max(centers)), 1)
    if passed.min() < 8 * _FADE:
        raise ValueError(
            f"the bins leave a gap at {hz[passed.argmin()]:.0f} Hz, so no hop inverts them; lower "
            f"filter_scale = {cqt._arguments['filter_scale']:g}, {otherwise}"
        )
    if works(cqt.hop_length):
        return True
    hops = range(1, min(cqt.hop_length, 2 * int(cqt._bins.sizes.min())))
    largest = bisect.bisect(hops, False, key=lambda hop: not works(hop))
    found = f"the largest that works is hop_length={largest}" if largest else "no hop does"
    raise ValueError(
        f"hop_length = {cqt.hop_length} is too long for the highest bins to give a signal back to "
        f"{LEAST_DB:.0f} dB, and {found}; otherwise use cqt.bank, {otherwise}"
    )
