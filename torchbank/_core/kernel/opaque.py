"""Analysis and synthesis as operators that torch.compile calls without looking inside.

Inductor generates no code for FFTs, and what it makes of the gathers between them is slower than
torch's own. Inside an operator the eager code runs, with the true length: it picks its FFT size,
works in blocks and keeps its tables, and the graph needs to know none of that.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..dsp.signals import count_rows
from ..runtime.cache import TableCache
from ..runtime.internals import differentiable
from ..runtime.modes import compiling, operator
from .bands import (
    Frame,
    Table,
    analysis_gradients,
    band_signals,
    band_spectra,
    spectrum_of,
    synthesis_gradients,
)
from .filters import Filters, FilterSpec
from .geometry import Geometry, blocking, whole_frame
from .transform import analyse_signal, synthesise_signal

# An operator cannot reach its bank, so compiled banks keep their tables here.
_TABLES = TableCache(128 << 20)


def packed(filters: Filters) -> tuple[Tensor, Tensor, str, list[int]]:
    """Filters as arguments of an operator."""
    sizes = [int(size) for size in (*filters.geometry, filters.dual)]
    return filters.taps, filters.center_freqs, filters.spec.text, sizes


def unpacked(taps: Tensor, centers: Tensor, text: str, sizes: list[int]) -> Filters:
    """The reverse of `packed`."""
    max_hop, margin, pad, overlap, periodic, real, block, dual = sizes
    geometry = Geometry(max_hop, margin, pad, overlap, bool(periodic), bool(real), block)
    return Filters(taps, centers, FilterSpec.parsed(text), geometry, _TABLES, bool(dual))


def _compact(tensors: list[Tensor]) -> list[Tensor]:
    """An operator's strides may not depend on the FFT size. Each copy frees room for the next."""
    for i in range(len(tensors)):
        tensors[i] = tensors[i].contiguous()
    return tensors


@operator("analyse", capturable=True)
def _analyse(x: Tensor, taps: Tensor, centers: Tensor, text: str, sizes: list[int]) -> list[Tensor]:
    return _compact(list(analyse_signal(x, unpacked(taps, centers, text, sizes))))


@operator("synthesise", capturable=True)
def _synthesise(
    groups: list[Tensor], length: int, taps: Tensor, centers: Tensor, text: str, sizes: list[int]
) -> Tensor:
    return synthesise_signal(groups, length, unpacked(taps, centers, text, sizes)).contiguous()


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
    taps: Tensor,
    centers: Tensor,
    text: str,
    sizes: list[int],
    beside: str,
) -> list[Tensor]:
    """The gradient for the taps of the inner product of `groups` and the analysis of `x`.

    Beside it comes the `"analysis"` of `x` or the `"synthesis"` of `groups`, which share its FFTs,
    or `"nothing"`.
    """
    x, groups, length = x.detach(), [group.detach() for group in groups], x.shape[-1]
    with differentiable():
        taps = taps.detach().requires_grad_()
        filters = unpacked(taps, centers.detach(), text, sizes)
        geometry, rows = filters.geometry, count_rows(x.shape[:-1])
        if blocking(geometry, geometry.span(length), x, rows) is None:
            frame = whole_frame(geometry, length, rows, x)
            tables = filters.tables(frame.n_fft, x)
            outputs = [table.weight for table in tables]
            with torch.no_grad():
                grads, results = _in_one_frame(x, groups, tables, frame, beside)
        elif beside == "analysis":
            results = outputs = list(analyse_signal(x, filters))
            grads = groups
        else:
            outputs, grads = [synthesise_signal(groups, length, filters)], [x]
            results = outputs if beside == "synthesis" else []
        results = [*torch.autograd.grad(outputs, taps, grads), *results]
    return _compact([result.detach() for result in results])


@_analyse.register_fake
def _(x: Tensor, *bank: Any) -> list[Tensor]:
    filters, dtype = unpacked(*bank), torch.promote_types(x.dtype, torch.complex64)
    return [
        x.new_empty(*x.shape[:-1], bands, filters.geometry.steps(x.shape[-1], hop), dtype=dtype)
        for hop, bands in filters.spec.outputs
    ]


@_synthesise.register_fake
def _(groups: list[Tensor], length: int, *bank: Any) -> Tensor:
    dtype = groups[0].dtype.to_real() if unpacked(*bank).geometry.real else groups[0].dtype
    return groups[0].new_empty(*groups[0].shape[:-2], length, dtype=dtype)


@_learn.register_fake
def _(x: Tensor, groups: list[Tensor], taps: Tensor, *rest: Any) -> list[Tensor]:
    beside = {"analysis": groups, "synthesis": [x], "nothing": []}[rest[-1]]
    return [tensor.new_empty(tensor.shape) for tensor in [taps, *beside]]


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    """Saves the filters, and the input if they learn."""
    taps, centers, *ctx.rest = inputs[-4:]
    held = inputs[0] if isinstance(inputs[0], list) else [inputs[0]]
    ctx.length = held[0].shape[-1]
    ctx.save_for_backward(taps, centers, *held * taps.requires_grad)


def _analysis_backward(ctx: Any, grads: list[Tensor]) -> Any:
    taps, centers, *held = ctx.saved_tensors
    taps_grad = x_grad = None
    if not held:
        x_grad = _synthesise(grads, ctx.length, taps, centers, *ctx.rest)
    elif ctx.needs_input_grad[0]:
        taps_grad, x_grad = _learn(held[0], grads, taps, centers, *ctx.rest, "synthesis")
    else:
        (taps_grad,) = _learn(held[0], grads, taps, centers, *ctx.rest, "nothing")
    return x_grad, taps_grad, None, None, None


def _synthesis_backward(ctx: Any, grad: Tensor) -> Any:
    taps, centers, *held = ctx.saved_tensors
    if held:
        taps_grad, *group_grads = _learn(grad, held, taps, centers, *ctx.rest, "analysis")
    else:
        taps_grad, group_grads = None, _analyse(grad, taps, centers, *ctx.rest)
    return group_grads, None, taps_grad, None, None, None


_analyse.register_autograd(_analysis_backward, setup_context=_save)
_synthesise.register_autograd(_synthesis_backward, setup_context=_save)


def analyse(x: Tensor, filters: Filters) -> Sequence[Tensor]:
    """The groups of bands of `x`, `(..., time)`; one operator under torch.compile."""
    return _analyse(x, *packed(filters)) if compiling() else analyse_signal(x, filters)


def synthesise(groups: Sequence[Tensor], length: int, filters: Filters) -> Tensor:
    """The adjoint of `analyse`, `(..., length)`; one operator under torch.compile."""
    if compiling():
        return _synthesise(list(groups), length, *packed(filters))
    return synthesise_signal(groups, length, filters)
