"""The kernel of `bands.py` as operators that torch.compile calls without looking inside.

Inductor generates no code for FFTs, and what it makes of the gathers between them is slower than
torch's own. Analysis, its adjoint and the weights' gradient are the three partial derivatives of
one form, so each operator's backward pass is made of the others.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import bands
from .bands import Frame, Table
from .modes import compiling


@torch.library.custom_op("torchbank::analyse", mutates_args=())
@torch.no_grad()
def _analyse(
    x: Tensor, indices: list[Tensor], weights: list[Tensor], n_fft: int, lead: int
) -> list[Tensor]:
    frame = Frame(n_fft, lead, x.shape[-1], not x.is_complex())
    sizes = [weight.shape[1] for weight in weights]
    groups = bands.analyse(x, bands.paired(indices, weights), frame, sizes)
    return [group.contiguous() for group in groups]


@torch.library.custom_op("torchbank::synthesise", mutates_args=())
@torch.no_grad()
def _synthesise(
    groups: list[Tensor],
    indices: list[Tensor],
    weights: list[Tensor],
    n_fft: int,
    lead: int,
    length: int,
    real: bool,
) -> Tensor:
    frame = Frame(n_fft, lead, length, real)
    return bands.synthesise(groups, bands.paired(indices, weights), frame).contiguous()


@torch.library.custom_op("torchbank::correlate", mutates_args=())
@torch.no_grad()
def _correlate(
    x: Tensor,
    groups: list[Tensor],
    indices: list[Tensor],
    weights: list[Tensor],
    n_fft: int,
    lead: int,
) -> list[Tensor]:
    frame = Frame(n_fft, lead, x.shape[-1], not x.is_complex())
    return bands.correlate(x, groups, bands.paired(indices, weights), frame)


@_analyse.register_fake
def _(x: Tensor, indices: Any, weights: list[Tensor], n_fft: int, lead: int) -> list[Tensor]:
    dtype = torch.promote_types(x.dtype, torch.complex64)
    return [x.new_empty(*x.shape[:-1], *weight.shape[:2], dtype=dtype) for weight in weights]


@_synthesise.register_fake
def _(
    groups: Any, indices: Any, weights: Any, n_fft: int, lead: int, length: int, real: bool
) -> Tensor:
    dtype = weights[0].dtype if real else groups[0].dtype
    return groups[0].new_empty(*groups[0].shape[:-2], length, dtype=dtype)


@_correlate.register_fake
def _(x: Tensor, groups: Any, indices: Any, weights: Any, n_fft: int, lead: int) -> list[Tensor]:
    return [weight.new_empty(weight.shape) for weight in weights]


def _save_analysis(ctx: Any, inputs: Any, output: Any) -> None:
    x, indices, weights, ctx.n_fft, ctx.lead = inputs
    ctx.length, ctx.real, ctx.learning = x.shape[-1], not x.is_complex(), weights[0].requires_grad
    ctx.save_for_backward(*indices, *weights, *[x] * ctx.learning)


def _analysis_backward(ctx: Any, grads: list[Tensor]) -> Any:
    saved, count = list(ctx.saved_tensors), len(grads)
    rest = saved[:count], saved[count : 2 * count], ctx.n_fft, ctx.lead
    weight_grads = _correlate(saved[-1], grads, *rest) if ctx.learning else [None] * count
    return _synthesise(grads, *rest, ctx.length, ctx.real), [None] * count, weight_grads, None, None


def _save_synthesis(ctx: Any, inputs: Any, output: Any) -> None:
    groups, indices, weights, ctx.n_fft, ctx.lead, _, _ = inputs
    ctx.steps, ctx.learning = [group.shape[-1] for group in groups], weights[0].requires_grad
    ctx.save_for_backward(*indices, *weights, *groups * ctx.learning)


def _synthesis_backward(ctx: Any, grad: Tensor) -> Any:
    saved, count = list(ctx.saved_tensors), len(ctx.steps)
    rest = saved[:count], saved[count : 2 * count], ctx.n_fft, ctx.lead
    weight_grads = _correlate(grad, saved[2 * count :], *rest) if ctx.learning else [None] * count
    group_grads = _first_steps(_analyse(grad, *rest), ctx.steps)
    return group_grads, [None] * count, weight_grads, None, None, None, None


_analyse.register_autograd(_analysis_backward, setup_context=_save_analysis)
_synthesise.register_autograd(_synthesis_backward, setup_context=_save_synthesis)


def _first_steps(groups: Sequence[Tensor], steps: Sequence[int]) -> list[Tensor]:
    return [group.narrow(-1, 0, count) for group, count in zip(groups, steps, strict=True)]


def analyse(
    x: Tensor, tables: Sequence[Table], frame: Frame, steps: Sequence[int]
) -> tuple[Tensor, ...]:
    """`bands.analyse`, as one operator under torch.compile."""
    if not compiling():
        return bands.analyse(x, tables, frame, steps)
    indices, weights = [t.index for t in tables], [t.weight for t in tables]
    return tuple(_first_steps(_analyse(x, indices, weights, frame.n_fft, frame.lead), steps))


def synthesise(groups: Sequence[Tensor], tables: Sequence[Table], frame: Frame) -> Tensor:
    """`bands.synthesise`, as one operator under torch.compile."""
    if not compiling():
        return bands.synthesise(groups, tables, frame)
    indices, weights = [t.index for t in tables], [t.weight for t in tables]
    return _synthesise(list(groups), indices, weights, *frame)
