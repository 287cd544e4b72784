"""Analysis and synthesis as operators that torch.compile calls without looking inside.

Inductor generates no code for FFTs, and what it makes of the gathers between them is slower than
torch's own. Inside an operator the eager code runs, with the true length: it picks its FFT size,
works in blocks and keeps its tables, and the graph needs to know none of that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..runtime.cache import TableCache
from ..runtime.modes import compiling, differentiable, operator
from .bands import (
    Frame,
    Table,
    analysis_gradients,
    band_signals,
    band_spectra,
    spectrum_of,
    synthesis_gradients,
)
from .taps import Outline, Taps
from .transform import (
    Geometry,
    analyse_signal,
    blocking,
    count_rows,
    synthesise_signal,
    whole_frame,
)

# An operator cannot reach its bank, so compiled banks keep their tables here.
_TABLES = TableCache(128 << 20)


def packed(taps: Taps, geometry: Geometry) -> tuple[Tensor, Tensor, str, list[int]]:
    """A bank as arguments of an operator."""
    g = geometry
    sizes = [g.unit, g.margin, g.spare, g.context, g.guard, g.reach, int(g.periodic)]
    return taps.values, taps.middles, taps.outline.text, sizes


def unpacked(values: Tensor, middles: Tensor, text: str, sizes: list[int]) -> tuple[Taps, Geometry]:
    """The reverse of `packed`."""
    outline = Outline.parsed(text)
    hops = tuple(hop for hop, _, _ in outline.groups)
    unit, margin, spare, context, guard, reach, periodic = sizes
    geometry = Geometry(
        hops, unit, margin, spare, context, guard, reach, bool(periodic), outline.real
    )
    return Taps(values, middles, outline, _TABLES), geometry


def _compact(tensors: list[Tensor]) -> list[Tensor]:
    """An operator's strides may not depend on the FFT size. Each copy frees room for the next."""
    for i in range(len(tensors)):
        tensors[i] = tensors[i].contiguous()
    return tensors


def _analysed(x: Tensor, taps: Taps, geometry: Geometry, dual: bool) -> list[Tensor]:
    return list(analyse_signal(x, geometry, lambda n_fft: taps.tables(n_fft, x, dual)))


def _synthesised(
    groups: Sequence[Tensor], length: int, taps: Taps, geometry: Geometry, dual: bool
) -> Tensor:
    return synthesise_signal(
        groups, length, geometry, lambda n_fft: taps.tables(n_fft, groups[0], dual)
    )


@operator("analyse")
def _analyse(
    x: Tensor, values: Tensor, middles: Tensor, text: str, sizes: list[int], dual: bool
) -> list[Tensor]:
    return _compact(_analysed(x, *unpacked(values, middles, text, sizes), dual))


@operator("synthesise")
def _synthesise(
    groups: list[Tensor],
    length: int,
    values: Tensor,
    middles: Tensor,
    text: str,
    sizes: list[int],
    dual: bool,
) -> Tensor:
    bank = unpacked(values, middles, text, sizes)
    return _synthesised(groups, length, *bank, dual).contiguous()


def _in_one_frame(
    x: Tensor, groups: Sequence[Tensor], tables: Sequence[Table], frame: Frame, beside: str
) -> tuple[Sequence[Any], list[Tensor]]:
    """The gradients for the weights, and what `_learn` returns beside."""
    if beside != "analysis":
        spectrum = spectrum_of(x, frame)
        signal, grads = analysis_gradients(spectrum, groups, tables, frame, beside == "synthesis")
        return grads, [] if signal is None else [signal]
    grads, results = [], []
    found = synthesis_gradients(x, map(band_spectra, groups, tables), tables, frame)
    for (parts, grad), table, group in zip(found, tables, groups, strict=True):
        grads.append(grad)
        results.append(band_signals(parts, table.weight, group.shape[-1]).contiguous())
    return grads, results


@operator("learn")
def _learn(
    x: Tensor,
    groups: list[Tensor],
    values: Tensor,
    middles: Tensor,
    text: str,
    sizes: list[int],
    dual: bool,
    beside: str,
) -> list[Tensor]:
    """The gradient for the taps of the inner product of `groups` and the analysis of `x`.

    Beside it comes the `"analysis"` of `x` or the `"synthesis"` of `groups`, which share its FFTs,
    or `"nothing"`.
    """
    x, groups, length = x.detach(), [group.detach() for group in groups], x.shape[-1]
    with differentiable():
        values = values.detach().requires_grad_()
        taps, geometry = unpacked(values, middles.detach(), text, sizes)
        if blocking(geometry, geometry.span(length), geometry.context, x) is None:
            frame = whole_frame(geometry, length, count_rows(x.shape[:-1]))
            tables = taps.tables(frame.n_fft, x, dual)
            outputs = [table.weight for table in tables]
            with torch.no_grad():
                grads, results = _in_one_frame(x, groups, tables, frame, beside)
        elif beside == "analysis":
            results = outputs = _analysed(x, taps, geometry, dual)
            grads = groups
        else:
            outputs, grads = [_synthesised(groups, length, taps, geometry.adjoint(), dual)], [x]
            results = outputs if beside == "synthesis" else []
        results = [*torch.autograd.grad(outputs, values, grads), *results]
    return _compact([result.detach() for result in results])


@_analyse.register_fake
def _empty_groups(x: Tensor, *bank: Any) -> list[Tensor]:
    taps, geometry = unpacked(*bank[:4])
    dtype = torch.promote_types(x.dtype, torch.complex64)
    shapes = zip(taps.outline.groups, geometry.steps(x.shape[-1]), strict=True)
    return [x.new_empty(*x.shape[:-1], group[1], steps, dtype=dtype) for group, steps in shapes]


@_synthesise.register_fake
def _(
    groups: list[Tensor], length: int, values: Tensor, middles: Tensor, text: str, *_: Any
) -> Any:
    dtype = groups[0].dtype.to_real() if Outline.parsed(text).real else groups[0].dtype
    return groups[0].new_empty(*groups[0].shape[:-2], length, dtype=dtype)


@_learn.register_fake
def _(x: Tensor, groups: list[Tensor], values: Tensor, *rest: Any) -> list[Tensor]:
    beside = {"analysis": groups, "synthesis": [x], "nothing": []}[rest[-1]]
    return [tensor.new_empty(tensor.shape) for tensor in [values, *beside]]


def _saver(count: int) -> Callable[..., None]:
    """Saves the bank, which follows `count` other arguments, and the input if the bank learns."""

    def save(ctx: Any, inputs: Any, output: Any) -> None:
        values, middles, text, sizes, dual = inputs[count:]
        taps, geometry = unpacked(values, middles, text, sizes)
        ctx.same = text, sizes, dual
        ctx.adjoint = *packed(taps, geometry.adjoint())[2:], dual
        held = inputs[0] if isinstance(inputs[0], list) else [inputs[0]]
        ctx.length = held[0].shape[-1]
        ctx.save_for_backward(values, middles, *held * values.requires_grad)

    return save


def _analysis_backward(ctx: Any, grads: list[Tensor]) -> Any:
    values, middles, *held = ctx.saved_tensors
    taps_grad = x_grad = None
    if not held:
        x_grad = _synthesise(grads, ctx.length, values, middles, *ctx.adjoint)
    elif ctx.needs_input_grad[0]:
        taps_grad, x_grad = _learn(held[0], grads, values, middles, *ctx.same, "synthesis")
    else:
        (taps_grad,) = _learn(held[0], grads, values, middles, *ctx.same, "nothing")
    return x_grad, taps_grad, None, None, None, None


def _synthesis_backward(ctx: Any, grad: Tensor) -> Any:
    values, middles, *held = ctx.saved_tensors
    if held:
        taps_grad, *group_grads = _learn(grad, held, values, middles, *ctx.adjoint, "analysis")
    else:
        taps_grad, group_grads = None, _analyse(grad, values, middles, *ctx.adjoint)
    return group_grads, None, taps_grad, None, None, None, None


_analyse.register_autograd(_analysis_backward, setup_context=_saver(1))
_synthesise.register_autograd(_synthesis_backward, setup_context=_saver(2))


def analyse(x: Tensor, taps: Taps, geometry: Geometry) -> Sequence[Tensor]:
    """The groups of bands of `x`, `(..., time)`; one operator under torch.compile."""
    if compiling():
        return _analyse(x, *packed(taps, geometry), False)
    return _analysed(x, taps, geometry, False)


def synthesise(groups: Sequence[Tensor], length: int, taps: Taps, geometry: Geometry) -> Tensor:
    """The signal that the canonical dual makes of the groups; one operator under torch.compile."""
    if compiling():
        return _synthesise(list(groups), length, *packed(taps, geometry), True)
    return _synthesised(groups, length, taps, geometry, True)
