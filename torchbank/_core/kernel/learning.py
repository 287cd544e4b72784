"""The tables of a bank that learns on a CPU, with a hand-written backward pass.

Such a bank makes its tables twice in every step. Through `tables.py` and autograd that costs a
quarter as much again as the step itself: MKL plans an FFT for just a few bands, and every
intermediate result is kept.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real

from ..dsp.fft import power_of_two
from ..runtime.modes import eager
from .bands import Table
from .tables import Slots, over_bands, table

_MOST_MEAN_TAPS = 64
_MOST_WAVES = 1 << 18


class Waves(NamedTuple):
    """A group's responses as a plain sum over its few taps.

    Turned to the start of a run of bins, the taps weigh the same waves in every run. The product is
    in float64, which no setting of torch's matrix precision can round.
    """

    turns: Tensor
    """`(runs, taps)`, complex."""
    waves: Tensor
    """`(2 * taps, size // runs)`: each tap's cosine and sine."""


def waves_for(shapes: Sequence[tuple[int, int, int]]) -> list[Waves]:
    """The waves for groups of `(bands, taps, size)`, or none where FFTs would be quicker."""
    if sum(bands * size * (taps - _MOST_MEAN_TAPS) for bands, taps, size in shapes) > 0:
        return []
    made = []
    for _, taps, size in shapes:
        run = size // math.gcd(size, power_of_two(size // 256))
        if taps * run > _MOST_WAVES:
            return []
        places = torch.arange(max(taps, size), dtype=torch.float64, device="cpu")
        speeds = places[:taps] * (2 * math.pi / size)
        starts, within = torch.outer(places[:size:run], speeds), torch.outer(speeds, places[:run])
        waves = torch.stack([within.cos(), within.sin()], 1).flatten(0, 1)
        made.append(Waves(torch.complex(starts.cos(), -starts.sin()), waves))
    return made


def in_a_row(slots: Sequence[Slots]) -> Slots:
    """The slots of all groups, flat."""
    return Slots(
        *(torch.cat([part.flatten() for part in parts]) for parts in zip(*slots, strict=True))
    )


class Plan(NamedTuple):
    """All that a set of tables is made from, but the taps.

    Attributes:
        shapes: Each group's bands, taps and size.
        slots: Those of all groups in a row.
        plain: Makes the same tables in plain operators, for second derivatives and `vmap`.
    """

    shapes: Sequence[tuple[int, int, int]]
    slots: Slots
    waves: Sequence[Waves]
    n_fft: int
    real: bool
    dual: bool
    dtype: torch.dtype
    plain: Callable[[Tensor], Sequence[Table]]

    def by_group(self, values: Tensor) -> Sequence[Tensor]:
        """Split what has an entry for each slot."""
        return values.split_with_sizes([bands * size for bands, _, size in self.shapes])

    def over_bands(self, values: Tensor) -> Tensor:
        return over_bands(self.slots.index, values, self.n_fft, real=self.real)


def _responses(taps: Tensor, plan: Plan) -> Tensor:
    gains = taps.new_empty(plan.slots.index.shape, dtype=plan.dtype)
    parts = view_as_complex(taps).split_with_sizes([bands * n for bands, n, _ in plan.shapes])
    for part, (turns, waves), gain in zip(parts, plan.waves, plan.by_group(gains), strict=True):
        turned = part.view(-1, 1, turns.shape[1]) * turns
        gain.copy_(torch.mm(turned.view(torch.float64).view(-1, len(waves)), waves).view(-1))
    return gains


def _taps_gradient(grad: Tensor, plan: Plan) -> Tensor:
    parts = []
    for part, (turns, waves) in zip(plan.by_group(grad), plan.waves, strict=True):
        turned = torch.mm(part.view(-1, waves.shape[1]).double(), waves.t())
        turned = turned.view(torch.complex128).view(-1, *turns.shape)
        parts.append(torch.linalg.vecdot(turns, turned, dim=-2).view(-1))
    return view_as_real(torch.cat(parts))


class _Weights(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, taps: Tensor, plan: Plan) -> tuple[Tensor, ...]:
        ctx.plan = plan
        if plan.dual:
            gains = _responses(taps.contiguous(), plan)
            inverse = plan.over_bands(gains * gains).reciprocal_()
            scale = inverse.gather(0, plan.slots.index)
            for part, (_, _, size) in zip(plan.by_group(scale), plan.shapes, strict=True):
                part.mul_((2 if plan.real else 1) / size)
            ctx.save_for_backward(taps, gains, inverse, scale)
            gains = gains * scale
        else:
            gains = _responses((taps / plan.n_fft).contiguous(), plan)
            ctx.save_for_backward(taps)
        weights = plan.by_group(table(plan.slots, gains).weight)
        shaped = zip(weights, plan.shapes, strict=True)
        return tuple(weight.view(bands, size, 2).detach() for weight, (bands, _, size) in shaped)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        plan, (taps, *saved) = ctx.plan, ctx.saved_tensors
        again = torch.is_grad_enabled()
        if again or not eager(*grads):
            with torch.enable_grad():
                weights = [made.weight for made in plan.plain(taps)]
            return torch.autograd.grad(weights, taps, grads, create_graph=again)[0], None
        grad = grads[0].new_empty(plan.slots.index.shape)
        signs = plan.by_group(plan.slots.sign)
        for pairs, sign, part in zip(grads, signs, plan.by_group(grad), strict=True):
            real, imag = pairs.reshape(-1, 2).unbind(1)
            torch.addcmul(real, imag, sign, out=part)
        if not plan.dual:
            return _taps_gradient(grad, plan) / plan.n_fft, None
        gains, inverse, scale = saved
        through_power = plan.over_bands(grad.mul_(scale) * gains).mul_(inverse)
        grad.addcmul_(gains, through_power.gather(0, plan.slots.index), value=-2)
        return _taps_gradient(grad, plan), None


def learned_tables(taps: Tensor, plan: Plan) -> list[Table]:
    """The tables of `taps`, which are ordinary float64 `(taps, 2)`."""
    pairs = zip(plan.by_group(plan.slots.index), _Weights.apply(taps, plan), strict=True)
    return [Table(*pair) for pair in pairs]
