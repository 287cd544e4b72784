"""Analysis, its adjoint, and the gradient of the weights.

Analysis is one FFT, one gather, one product, and an inverse FFT for each group of bands. Synthesis
is the adjoint. Each is the other's backward pass. The filters enter as a table of responses on
bins, so nothing here depends on where they came from.

Inductor generates no code for FFTs, and what it makes of the gathers between them is slower than
torch's own. So under torch.compile all this runs inside an operator, with the true length: it picks
its FFT size, works in blocks and keeps its tables, and the graph needs to know none of that.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, view_as_complex, view_as_real

from . import fft, plan
from .modes import SHARED, compiling, differentiable, matmul, on_host, operator, taped, writable
from .plan import Filters, FilterSpec, Frame, Geometry, Table
from .segments import Job, Stride, add_bins, blockwise, joined, padded, take_bins

_CACHED_BINS = 1 << 17


def _real_fft(frame: Frame, like: Tensor, rows: torch.Size) -> bool:
    """Whether to use the FFT for real signals.

    torch has MKL plan every transform anew, and for one row a long real plan costs more than it
    saves.
    """
    return frame.real and not (on_host(like) and rows.numel() == 1 and frame.n_fft >= 2048)


def _spectrum(x: Tensor, frame: Frame) -> Tensor:
    """The spectrum of a signal in its frame; of a real one, at least the first half."""
    x = padded(x, frame.lead, frame.n_fft - frame.lead - frame.length)
    if _real_fft(frame, x, x.shape[:-1]):
        return fft.rfft(x)
    return fft.fft(x if x.is_complex() else x.to(x.dtype.to_complex()))


def _signal(total: Tensor, frame: Frame) -> Tensor:
    """The adjoint of `_spectrum`, from a temporary `(..., bins, 2)`."""
    n_fft, lead, length, real = frame
    if not _real_fft(frame, total, total.shape[:-2]):
        x = fft.ifft(view_as_complex(total), n_fft, norm="forward")
        if not real and writable(x) and length == n_fft:
            return x
        x = (x.real if real else x).narrow(-1, lead, length)
        return x.clone(memory_format=torch.contiguous_format)
    # DC and Nyquist are their own mirror images, and so count twice.
    if writable(total):
        total[..., :: n_fft // 2 if n_fft % 2 == 0 else n_fft, :].mul_(2)
    else:
        ends = 2 * torch.arange(total.shape[-2], device=total.device) % n_fft == 0
        total = total * (1 + ends.to(total.dtype))[:, None]
    x = fft.irfft(view_as_complex(total), n_fft, norm="forward")
    return x.narrow(-1, lead, length) * 0.5


def _band_spectra(group: Tensor, size: int) -> Tensor:
    """`(..., bands, size, 2)` from a group that is zero past its end."""
    parts = padded(view_as_real(group.resolve_conj()), 0, size - group.shape[-1], 1)
    return view_as_real(fft.fft(view_as_complex(parts)).contiguous())


def _weighed(parts: Tensor, weight: Tensor, spare: bool) -> Tensor:
    return parts.mul_(weight) if spare and writable(parts, weight) else parts * weight


def _by_bin(parts: Tensor) -> Tensor:
    """`(size, rows, 2 * n)` from `(..., size, n, 2)`."""
    size, n, _ = parts.shape[-3:]
    return parts.reshape(math.prod(parts.shape[:-3]), size, 2 * n).transpose(0, 1)


def _mixed(parts: Tensor, matrices: Tensor) -> Tensor:
    """`(..., size, m, 2)`: each row of `(..., size, n, 2)` times its `(2 * n, 2 * m)` matrix."""
    product = matmul(_by_bin(parts), matrices).transpose(0, 1)
    return product.reshape(*parts.shape[:-2], matrices.shape[-1] // 2, 2)


def _regrouped(parts: Tensor, sets: int) -> Tensor:
    """`(..., sets * m, n, 2)` from `(..., sets * n, m, 2)`."""
    return parts.unflatten(-3, (sets, parts.shape[-3] // sets)).transpose(-2, -3).flatten(-4, -3)


def _matrices(weight: Tensor) -> Tensor:
    return weight.flatten(2, 3).flatten(0, 1)


def _to_bands(read: Tensor, table: Table) -> list[Tensor]:
    """Each group's spectra, `(..., bands, size, 2)`, from a temporary of the bins that it reads."""
    if not table.folds:
        return table.parts(_weighed(read, table.weights[0], True))
    pairs = zip(table.parts(read), table.weights, strict=True)
    return [_regrouped(_mixed(part, _matrices(w)), w.shape[0]) for part, w in pairs]


def _arranged(spectra: list[Tensor], table: Table) -> list[Tensor]:
    """The groups' spectra as the table's weights meet them: one tensor for each."""
    if not table.folds:
        return [joined([part.flatten(-3, -2) for part in spectra], -2)]
    return [_regrouped(part, w.shape[0]) for part, w in zip(spectra, table.weights, strict=True)]


def _to_bins(spectra: list[Tensor], table: Table, spare: bool) -> Tensor:
    """The adjoint of `_to_bands`, from `_arranged` spectra."""
    if not table.folds:
        return _weighed(spectra[0], table.weights[0], spare)
    pairs = zip(spectra, table.weights, strict=True)
    return joined([_mixed(part, _matrices(w).mT).flatten(-3, -2) for part, w in pairs], -2)


def _to_weights(read: Tensor, spectra: list[Tensor], table: Table, spare: bool) -> list[Tensor]:
    """The weights' gradient: the products of the bins and the `_arranged` spectra of all rows."""
    if table.folds:
        # With few bands, a CPU takes up to five times as long for the product the other way round.
        each = zip(table.parts(read), spectra, table.weights, strict=True)
        return [matmul(_by_bin(y).mT, _by_bin(x)).mT.reshape(w.shape) for x, y, w in each]
    return [_weighed(read, spectra[0], spare).sum_to_size(table.weights[0].shape)]


def _sweep(
    table: Table,
    frame: Frame,
    spectrum: Tensor | None,
    groups: Sequence[Tensor] = (),
    spectra: Sequence[Tensor] = (),
    *,
    steps: Sequence[int] | None = None,
    synthesis: bool = False,
) -> tuple[list[Tensor], list[Tensor]]:
    """The plain formula of all three operators, which share their gathers and FFTs.

    It returns the bands, cut to `steps`, that come of a signal's `spectrum`; or the `synthesis` of
    `groups`, whose `spectra` may be known. Beside that come the weights' gradients, if it has both.
    """
    results: list[Tensor] = []
    grads: list[Tensor] = []
    total, stop, sizes = None, len(table.shapes), table.sizes()
    like = groups[0].select(-2, 0) if spectrum is None else spectrum
    # Past the size of its cache, a CPU takes a group at a time. The treble is largest: done first,
    # its temporaries leave room for the rest.
    apart = on_host(like) and like.shape[:-1].numel() * table.index.shape[-1] > _CACHED_BINS
    for piece in table.by_group()[::-1] if apart else [table]:
        own = range(stop - len(piece.shapes), stop)
        stop, theirs = own.start, []
        if groups:
            theirs = [spectra[g] if spectra else _band_spectra(groups[g], sizes[g]) for g in own]
            theirs = _arranged(theirs, piece)
        if spectrum is not None:
            read = take_bins(spectrum, piece.index)
            if theirs:
                grads[:0] = _to_weights(read, theirs, piece, steps is None)
            if steps is not None:
                results[:0] = [
                    fft.ifft(view_as_complex(part), norm="forward").narrow(-1, 0, steps[g])
                    for g, part in zip(own, _to_bands(read, piece), strict=True)
                ]
            del read
        if synthesis:
            theirs = [_to_bins(theirs, piece, not spectra)]
            if total is None:
                n_bins = frame.n_fft // 2 + 1 if frame.real else frame.n_fft
                total = theirs[0].new_zeros(*theirs[0].shape[:-2], n_bins, 2)
            total = add_bins(total, piece.index, theirs.pop())
    if total is not None:
        results = [_signal(total, frame)]
    return results, grads if table.folds or not grads else [joined(grads, -2)]


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed: Any, x: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
        table, ctx.frame, steps = fixed
        ctx.table, spectrum = table.with_weights(()), _spectrum(x, ctx.frame)
        kept = (x, spectrum) if any(ctx.needs_input_grad[2:]) else (None, None)
        ctx.save_for_backward(*kept, *weights)
        # Detached, the slices no longer count as views, which users could not change in place.
        return tuple(y.detach() for y in _sweep(table, ctx.frame, spectrum, steps=steps)[0])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, spectrum, *weights = ctx.saved_tensors
        table = ctx.table.with_weights(weights)
        if x is not None and torch.is_grad_enabled():
            spectrum = _spectrum(x, ctx.frame)  # A second derivative needs its history.
        signal, found = _sweep(table, ctx.frame, spectrum, grads, synthesis=ctx.needs_input_grad[1])
        return None, *(signal or (None,)), *(found or (None,) * len(weights))


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed: Any, *tensors: Tensor) -> Tensor:
        table, ctx.frame = fixed
        groups = tensors[: len(table.shapes)]
        ctx.table, ctx.steps = table.with_weights(()), [y.shape[-1] for y in groups]
        kept = groups if any(ctx.needs_input_grad[1 + len(groups) :]) else ()
        spectra = list(map(_band_spectra, kept, table.sizes()))
        ctx.kept = len(kept)
        ctx.save_for_backward(*kept, *spectra, *table.weights)
        return _sweep(table, ctx.frame, None, groups, spectra, synthesis=True)[0][0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved, count, spectrum = ctx.saved_tensors, ctx.kept, _spectrum(grad, ctx.frame)
        table = ctx.table.with_weights(saved[2 * count :])
        spectra = () if torch.is_grad_enabled() else saved[count : 2 * count]
        groups, found = _sweep(table, ctx.frame, spectrum, saved[:count], spectra, steps=ctx.steps)
        return None, *groups, *(found or (None,) * len(table.weights))


def analyse_frame(
    x: Tensor, table: Table, frame: Frame, steps: Sequence[int]
) -> tuple[Tensor, ...]:
    """The first `steps[g]` samples of each group of bands, `(..., bands, steps[g])`.

    No FFT is scaled: the weights hold the factor `1 / n_fft`.
    """
    if taped(x, *table.weights):
        return _Analysis.apply((table, frame, steps), x, *table.weights)
    return tuple(_sweep(table, frame, _spectrum(x, frame), steps=steps)[0])


def synthesise_frame(groups: Sequence[Tensor], table: Table, frame: Frame) -> Tensor:
    """The adjoint of `analyse_frame`: `(..., frame.length)`. Groups are zero past their end."""
    if taped(*groups, *table.weights):
        return _Synthesis.apply((table, frame), *groups, *table.weights)
    return _sweep(table, frame, None, groups, synthesis=True)[0][0]


def _swap(group: Tensor, first: int, count: int) -> Tensor:
    """Exchange the axes of blocks and bands, and keep `count` samples from `first`."""
    pairs = view_as_real(group.resolve_conj())
    return view_as_complex(pairs.narrow(-2, first, count).transpose(-3, -4))


def analyse(x: Tensor, filters: Filters) -> Sequence[Tensor]:
    """The groups of bands of `x`, `(..., time)`; one operator under torch.compile."""
    if compiling():
        return _analyse(x, *packed(filters))
    geometry, hops = filters.geometry, [hop for hop, _ in filters.spec.outputs]
    length, rows = x.shape[-1], math.prod(x.shape[:-1])
    span, overlap = geometry.span(length), geometry.overlap
    steps = [geometry.steps(length, hop) for hop in hops]
    size = plan.blocking(geometry, span, x, rows)
    if size is None:
        frame = plan.whole_frame(geometry, length, rows, x)
        return analyse_frame(x, filters.tables(frame.n_fft, x), frame, steps)

    step, table = size - 2 * overlap, filters.tables(size, x)
    frame = Frame(size, 0, size, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        groups = analyse_frame(blocks[0], table.with_weights(weights), frame, table.sizes())
        return [_swap(y, overlap // hop, step // hop) for y, hop in zip(groups, hops, strict=True)]

    stride = Stride(-geometry.lead - overlap, step, size, geometry.period(length))
    job = Job(run, [stride], steps, *plan.batched_blocks(span, step, size, rows, x))
    return blockwise(job, [x], table.weights)


def synthesise(groups: Sequence[Tensor], length: int, filters: Filters) -> Tensor:
    """The adjoint of `analyse`, `(..., length)`; one operator under torch.compile."""
    if compiling():
        return _synthesise(list(groups), length, *packed(filters))
    geometry, like = filters.geometry, groups[0]
    overlap, rows = geometry.overlap, math.prod(like.shape[:-2])
    size = plan.blocking(geometry, geometry.span(length), like, rows)
    if size is None:
        frame = plan.whole_frame(geometry, length, rows, like)
        return synthesise_frame(groups, filters.tables(frame.n_fft, like), frame)

    step, table = size - 2 * overlap, filters.tables(size, like)
    frame, first = Frame(size, overlap, step, geometry.real), geometry.lead - overlap

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        moved = [_swap(group, 0, group.shape[-1]) for group in blocks]
        return [synthesise_frame(moved, table.with_weights(weights), frame)]

    strides = [
        Stride(first // hop, step // hop, size // hop, geometry.period(length, hop))
        for hop, _ in filters.spec.outputs
    ]
    job = Job(run, strides, [length], *plan.batched_blocks(length, step, size, rows, like))
    return blockwise(job, groups, table.weights)[0]


def packed(filters: Filters) -> tuple[Tensor, Tensor, str, list[int]]:
    """Filters as arguments of an operator."""
    sizes = [int(size) for size in (*filters.geometry, filters.dual)]
    return filters.all_taps(), filters.center_freqs, filters.spec.text, sizes


def unpacked(taps: Tensor, centers: Tensor, text: str, sizes: list[int]) -> Filters:
    """The reverse of `packed`. An operator cannot reach its bank, and so shares a cache."""
    max_hop, margin, pad, overlap, periodic, real, block, dual = sizes
    geometry = Geometry(max_hop, margin, pad, overlap, bool(periodic), bool(real), block)
    return Filters(taps, centers, FilterSpec.parsed(text), geometry, SHARED, bool(dual))


# An operator's strides may not depend on the FFT size, so its results are made contiguous.
@operator("analyse", capturable=True)
def _analyse(x: Tensor, taps: Tensor, centers: Tensor, text: str, sizes: list[int]) -> list[Tensor]:
    return [y.contiguous() for y in analyse(x, unpacked(taps, centers, text, sizes))]


@operator("synthesise", capturable=True)
def _synthesise(
    groups: list[Tensor], length: int, taps: Tensor, centers: Tensor, text: str, sizes: list[int]
) -> Tensor:
    return synthesise(groups, length, unpacked(taps, centers, text, sizes)).contiguous()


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
        geometry, rows = filters.geometry, math.prod(x.shape[:-1])
        if plan.blocking(geometry, geometry.span(length), x, rows) is None:
            frame = plan.whole_frame(geometry, length, rows, x)
            table = filters.tables(frame.n_fft, x)
            outputs, spectrum, back = table.weights, _spectrum(x, frame), beside == "synthesis"
            steps = [group.shape[-1] for group in groups] if beside == "analysis" else None
            with torch.no_grad():
                results, grads = _sweep(table, frame, spectrum, groups, steps=steps, synthesis=back)
        elif beside == "analysis":
            results = outputs = list(analyse(x, filters))
            grads = groups
        else:
            outputs, grads = [synthesise(groups, length, filters)], [x]
            results = list(outputs) if beside == "synthesis" else []
        results = [*torch.autograd.grad(outputs, taps, grads), *results]
    return [result.detach().contiguous() for result in results]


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
    if not held:
        return _synthesise(grads, ctx.length, taps, centers, *ctx.rest), None, None, None, None
    beside = "synthesis" if ctx.needs_input_grad[0] else "nothing"
    taps_grad, *x_grad = _learn(held[0], grads, taps, centers, *ctx.rest, beside)
    return *(x_grad or [None]), taps_grad, None, None, None


def _synthesis_backward(ctx: Any, grad: Tensor) -> Any:
    taps, centers, *held = ctx.saved_tensors
    if not held:
        return _analyse(grad, taps, centers, *ctx.rest), None, None, None, None, None
    taps_grad, *group_grads = _learn(grad, held, taps, centers, *ctx.rest, "analysis")
    return group_grads, None, taps_grad, None, None, None


_analyse.register_autograd(_analysis_backward, setup_context=_save)
_synthesise.register_autograd(_synthesis_backward, setup_context=_save)
