"""Analysis, its adjoint, and the gradient of the weights.

Analysis is one FFT, then for each group of bands one gather, one product and one batched inverse
FFT. Synthesis is the adjoint. Each is the other's backward pass. The filters enter as tables of
responses on bins, so nothing here depends on where they came from.

Inductor generates no code for FFTs, and what it makes of the gathers between them is slower than
torch's own. Inside an operator the eager code runs, with the true length: it picks its FFT size,
works in blocks and keeps its tables, and the graph needs to know none of that.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from . import fft
from .cache import TableCache
from .modes import (
    compiling,
    differentiable,
    eager,
    exporting,
    launching,
    matmul,
    operator,
    recorded,
)
from .plan import (
    Filters,
    FilterSpec,
    Frame,
    Geometry,
    Table,
    batched_blocks,
    blocking,
    double_ends,
    whole_frame,
)
from .segments import Job, Stride, blockwise
from .signals import count_rows

_ROW = 1 << 14
_SMALL = 1 << 16


def take_bins(spectrum: Tensor, index: Tensor) -> Tensor:
    """`(..., slots, 2)`: the real and imaginary parts of `spectrum[..., index]`."""
    if not eager(spectrum) or not spectrum.is_cpu:
        return view_as_real(spectrum).index_select(-2, index)
    # On a CPU, gather is about four times as fast as index_select along the last axis.
    return view_as_real(spectrum.gather(-1, index.expand(*spectrum.shape[:-1], -1)))


def add_bins(total: Tensor, index: Tensor, parts: Tensor) -> Tensor:
    """Add `(..., slots, 2)` to `total`, `(..., bins, 2)`, at `index`; in place if it can."""
    if exporting():
        return total.scatter_add(-2, index[:, None].expand_as(parts), parts)
    if not eager(total, parts) or recorded(total, parts):
        return total.index_add(-2, index, parts)
    if not total.is_cpu:
        return total.index_add_(-2, index, parts)
    values = view_as_complex(parts)
    view_as_complex(total).scatter_add_(-1, index.expand_as(values), values)
    return total


def _weigh(parts: Tensor, weight: Tensor) -> Tensor:
    """Multiply a temporary by the weights, in place where nothing else needs it."""
    # Off the CPU it may be a slice of all groups' bins, which the FFT would have to copy.
    free = eager(parts, weight) and not recorded(parts, weight)
    if free and (parts.is_cpu or parts.is_contiguous()):
        return parts.mul_(weight)
    return parts * weight


def _by_slot(parts: Tensor) -> Tensor:
    """`(size, rows, 2 * n)` from `(..., size, n, 2)`."""
    size, n, _ = parts.shape[-3:]
    return parts.reshape(count_rows(parts.shape[:-3]), size, 2 * n).transpose(0, 1)


def _mixed(parts: Tensor, matrices: Tensor) -> Tensor:
    """`(..., size, m, 2)`: each slot of `(..., size, n, 2)` times its `(2 * n, 2 * m)` matrix."""
    product = matmul(_by_slot(parts), matrices).transpose(0, 1)
    return product.reshape(*parts.shape[:-2], matrices.shape[-1] // 2, 2)


def _regrouped(parts: Tensor, sets: int) -> Tensor:
    """`(..., sets * m, n, 2)` from `(..., sets * n, m, 2)`."""
    return parts.unflatten(-3, (sets, parts.shape[-3] // sets)).transpose(-2, -3).flatten(-4, -3)


def _matrices(weight: Tensor) -> Tensor:
    return weight.flatten(2, 3).flatten(0, 1)


def _to_bands(read: Tensor, weight: Tensor) -> Tensor:
    """The bands' spectra, `(..., bands, size, 2)`, from a temporary of the bins that they read."""
    if weight.dim() == 3:
        return _weigh(read, weight)
    return _regrouped(_mixed(read, _matrices(weight)), weight.shape[0])


def _to_bins(spectra: Tensor, weight: Tensor, *, keep: bool) -> Tensor:
    """The adjoint of `_to_bands`. The spectra may be overwritten unless `keep`."""
    if weight.dim() == 3:
        return spectra * weight if keep else _weigh(spectra, weight)
    return _mixed(_regrouped(spectra, weight.shape[0]), _matrices(weight).transpose(1, 2))


def _planning_dominates(like: Tensor, batch: torch.Size, frame: Frame) -> bool:
    """Whether a complex FFT is quicker than a real one.

    torch has MKL plan every transform anew, and a long real plan can cost several transforms.
    From two rows on, that pays only on some processors.
    """
    return eager(like) and like.is_cpu and frame.n_fft >= 2048 and batch.numel() == 1


def _padded(x: Tensor, before: int, after: int) -> Tensor:
    """If `x` is large, one pass less than `pad`, which first fills the whole result with zeros."""
    if x.numel() < _SMALL or not x.is_cpu:
        return pad(x, (before, after))
    zeros = x.new_zeros(())
    ends = [zeros.expand(*x.shape[:-1], count) for count in (before, after)]
    return torch.cat([ends[0], x, ends[1]] if before else [x, ends[1]], -1)


def framed(x: Tensor, frame: Frame) -> Tensor:
    """`(..., n_fft)`: the signal with its frame's zeros around it."""
    after = frame.n_fft - frame.lead - frame.length
    if not eager(x):
        return pad(x, (frame.lead, after))
    return x if frame.length == frame.n_fft else _padded(x, frame.lead, after)


def spectrum_of(x: Tensor, frame: Frame) -> Tensor:
    """The frame's spectrum; of a real frame, at least its first half."""
    x = framed(x, frame)
    if frame.real and _planning_dominates(x, x.shape[:-1], frame):
        x = x.to(x.dtype.to_complex())
    return fft.fft(x) if x.is_complex() else fft.rfft(x)


def _slot_shape(table: Table) -> Sequence[int]:
    shape = table.weight.shape
    return shape[:2] if len(shape) == 3 else (shape[0] * shape[1], shape[2])


def slots_of(spectrum: Tensor, table: Table) -> Tensor:
    """The bins that a group reads: `(..., bands, size, 2)`, or `(..., sets * size, folds, 2)`."""
    return take_bins(spectrum, table.index).unflatten(-2, _slot_shape(table))


def _slots_in_turn(spectrum: Tensor, tables: Sequence[Table]) -> Iterator[Tensor]:
    """Each group's `slots_of`: on a CPU when it is asked for, and elsewhere in one gather."""
    if len(tables) <= 2 or not launching(spectrum):
        return (slots_of(spectrum, table) for table in tables)
    indices = [table.index for table in tables]
    parts = take_bins(spectrum, torch.cat(indices)).split([len(index) for index in indices], -2)
    return (part.unflatten(-2, _slot_shape(t)) for part, t in zip(parts, tables, strict=True))


def band_spectra(group: Tensor, table: Table) -> Tensor:
    """`(..., bands, size, 2)` from a group that is zero past its end."""
    missing = table.weight.shape[1] - group.shape[-1]
    if not eager(group):
        group = view_as_complex(pad(view_as_real(group.resolve_conj()), (0, 0, 0, missing)))
    elif missing:
        group = _padded(group, 0, missing)
    return view_as_real(fft.fft(group).contiguous())


def band_signals(parts: Tensor, weight: Tensor, steps: int) -> Tensor:
    """The first `steps` of a group's bands, from a temporary that holds what its slots read."""
    weighted = view_as_complex(_to_bands(parts, weight))
    return fft.ifft(weighted, norm="forward").narrow(-1, 0, steps)


def _groups(spectrum: Tensor, tables: Sequence[Table], steps: Sequence[int]) -> tuple[Tensor, ...]:
    # The treble is largest. Done first, its temporary leaves room for the rest.
    slots = _slots_in_turn(spectrum, tables[::-1])
    groups = [
        band_signals(next(slots), tables[g].weight, steps[g]) for g in reversed(range(len(tables)))
    ]
    return tuple(groups[::-1])


def _merges(tables: Sequence[Table], like: Tensor) -> bool:
    """Whether to treat the groups' slots as those of one band, which takes fewer launches."""
    weight = tables[0].weight
    return len(tables) > 2 and weight.dim() == 3 and launching(like, weight)


def _merged(spectra: Iterable[Tensor], tables: Sequence[Table]) -> tuple[Tensor, Table]:
    """All groups' spectra and tables as one band's: `(..., 1, slots, 2)`, and its table."""
    parts = torch.cat([one.flatten(-3, -2) for one in spectra], -2).unsqueeze(-3)
    weight = torch.cat([table.weight.flatten(0, 1) for table in tables])
    return parts, Table(torch.cat([table.index for table in tables]), weight[None])


def _apart(merged: Tensor, tables: Sequence[Table]) -> list[Tensor]:
    """Each group's `(..., bands, size, 2)` from `(..., 1, slots, 2)`."""
    parts = merged.squeeze(-3).split([len(table.index) for table in tables], -2)
    return [part.unflatten(-2, _slot_shape(t)) for part, t in zip(parts, tables, strict=True)]


class _Sum:
    """Adds weighted band spectra up, group by group, into a signal."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.total: Tensor | None = None

    def add(self, parts: Tensor, table: Table, *, keep: bool = False) -> None:
        """Add a group's spectra, which may be overwritten unless `keep`."""
        n_fft, _, _, real = self.frame
        if self.total is None:
            self.total = parts.new_zeros(*parts.shape[:-3], n_fft // 2 + 1 if real else n_fft, 2)
        parts = _to_bins(parts, table.weight, keep=keep)
        self.total = add_bins(self.total, table.index, parts.flatten(-3, -2))

    def signal(self) -> Tensor:
        n_fft, lead, length, real = self.frame
        assert self.total is not None
        if not real or _planning_dominates(self.total, self.total.shape[:-2], self.frame):
            x = fft.ifft(view_as_complex(self.total), n_fft, norm="forward").narrow(
                -1, lead, length
            )
            return (x.real if real else x).clone(memory_format=torch.contiguous_format)
        x = fft.irfft(view_as_complex(double_ends(self.total, n_fft)), n_fft, norm="forward")
        return x.narrow(-1, lead, length) * 0.5


def _summed(
    spectra: Iterable[Tensor], tables: Sequence[Table], frame: Frame, like: Tensor, *, keep: bool
) -> Tensor:
    total = _Sum(frame)
    if _merges(tables, like):
        total.add(*_merged(spectra, tables))
        return total.signal()
    each = iter(spectra)  # A loop variable would hold one group's spectra while the next are made.
    for table in tables:
        total.add(next(each), table, keep=keep)
    return total.signal()


def _synthesised(groups: Sequence[Tensor], tables: Sequence[Table], frame: Frame) -> Tensor:
    spectra = (band_spectra(*pair) for pair in zip(groups, tables, strict=True))
    return _summed(spectra, tables, frame, groups[0], keep=False)


def _weight_gradient(
    parts: Tensor, others: Tensor, table: Table, *, scratch: bool = False
) -> Tensor:
    """Sum the products of the bins that a group reads and its bands' spectra over the batch.

    With `scratch`, the bins may be overwritten.
    """
    if table.weight.dim() == 5:
        others = _by_slot(_regrouped(others, table.weight.shape[0]))
        # With few bands, a CPU takes up to five times as long for the product the other way round.
        return matmul(others.mT, _by_slot(parts)).mT.reshape(table.weight.shape)
    shape = parts.shape[-3:]
    plain = torch.is_grad_enabled() or not eager(parts)
    if not scratch and not plain and parts.is_cpu and shape.numel() >= _ROW:
        # Row by row, the product is never written out.
        total = parts.new_zeros(shape)
        for pair in zip(parts.reshape(-1, *shape), others.reshape(-1, *shape), strict=True):
            total.addcmul_(*pair)
        return total
    product = _weigh(parts, others) if scratch else parts * others
    return product.sum(tuple(range(product.dim() - 3))) if product.dim() > 3 else product


def paired(indices: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Table]:
    """Tables from their parts."""
    return [Table(*pair) for pair in zip(indices, weights, strict=True)]


def analysis_gradients(
    spectrum: Tensor | None,
    grads: Sequence[Tensor],
    tables: Sequence[Table],
    frame: Frame,
    to_signal: bool,
) -> tuple[Tensor | None, list[Tensor | None]]:
    """The gradients for the signal, if asked for, and for the weights, if given its spectrum."""
    total = _Sum(frame)
    weight_grads: list[Tensor | None] = []
    if _merges(tables, grads[0]):
        parts, one = _merged(map(band_spectra, grads, tables), tables)
        if spectrum is None:
            weight_grads += [None] * len(tables)
        else:
            found = _weight_gradient(slots_of(spectrum, one), parts, one, scratch=True)
            weight_grads += _apart(found, tables)
        if to_signal:
            total.add(parts, one)
        return total.signal() if to_signal else None, weight_grads
    slots = None if spectrum is None else _slots_in_turn(spectrum, tables)
    for grad, table in zip(grads, tables, strict=True):
        parts = band_spectra(grad, table)
        weight_grads.append(
            None if slots is None else _weight_gradient(next(slots), parts, table, scratch=True)
        )
        if to_signal:
            total.add(parts, table)
    return total.signal() if to_signal else None, weight_grads


def synthesis_gradients(
    grad: Tensor, spectra: Iterable[Tensor], tables: Sequence[Table], frame: Frame
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each group: what its slots read of the signal's gradient, and its weights' gradient."""
    spectrum = spectrum_of(grad, frame)
    if _merges(tables, grad):
        merged, one = _merged(spectra, tables)
        parts = slots_of(spectrum, one)
        found = _weight_gradient(parts, merged, one)
        yield from zip(_apart(parts, tables), _apart(found, tables), strict=True)
        return
    slots = _slots_in_turn(spectrum, tables)
    for own, table in zip(spectra, tables, strict=True):
        parts = next(slots)
        yield parts, _weight_gradient(parts, own, table)


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shape: Any, x: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
        ctx.frame, ctx.indices, steps = shape
        spectrum = spectrum_of(x, ctx.frame)
        ctx.learning = any(ctx.needs_input_grad[2:])
        ctx.save_for_backward(*weights, *((x, spectrum) if ctx.learning else ()))
        groups = _groups(spectrum, paired(ctx.indices, weights), steps)
        # Detached, the slices no longer count as views, which users could not change in place.
        return tuple(group.detach() for group in groups)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved, spectrum = ctx.saved_tensors, None
        if ctx.learning:
            # The saved spectrum has no history, and a second derivative needs one.
            spectrum = spectrum_of(saved[-2], ctx.frame) if torch.is_grad_enabled() else saved[-1]
        tables = paired(ctx.indices, saved[: len(grads)])
        found = analysis_gradients(spectrum, grads, tables, ctx.frame, ctx.needs_input_grad[1])
        return None, found[0], *found[1]


class _Synthesis(torch.autograd.Function):
    """With fixed weights."""

    @staticmethod
    def forward(ctx: Any, shape: Any, *groups: Tensor) -> Tensor:
        ctx.frame, ctx.tables = shape
        ctx.steps = [group.shape[-1] for group in groups]
        return _synthesised(groups, ctx.tables, ctx.frame).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *analyse_frame(grad, ctx.tables, ctx.frame, ctx.steps)


class _WeightedSum(torch.autograd.Function):
    """Synthesis with weights that learn. It starts from the bands' spectra, which it must keep."""

    @staticmethod
    def forward(ctx: Any, shape: Any, *tensors: Tensor) -> Tensor:
        ctx.frame, ctx.indices = shape
        count = len(ctx.indices)
        ctx.save_for_backward(*tensors)
        tables = paired(ctx.indices, tensors[count:])
        return _summed(tensors[:count], tables, ctx.frame, tensors[0], keep=True).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        count, saved = len(ctx.indices), ctx.saved_tensors
        tables = paired(ctx.indices, saved[count:])
        grads: list[Tensor | None] = [None] * len(saved)
        found = synthesis_gradients(grad, saved[:count], tables, ctx.frame)
        for g, (parts, weight_grad) in enumerate(found):
            grads[count + g] = weight_grad
            if ctx.needs_input_grad[1 + g]:
                grads[g] = _to_bands(parts, tables[g].weight)
        return None, *grads


def analyse_frame(
    x: Tensor, tables: Sequence[Table], frame: Frame, steps: Sequence[int]
) -> tuple[Tensor, ...]:
    """Return the first `steps[g]` steps of each group of bands, `(..., bands, steps[g])`.

    No FFT is scaled: the weights hold the factor `1 / n_fft`.
    """
    indices, weights = zip(*tables, strict=True)
    if eager(x, *weights) and recorded(x, *weights):
        return _Analysis.apply((frame, indices, steps), x, *weights)
    return _groups(spectrum_of(x, frame), tables, steps)


def synthesise_frame(groups: Sequence[Tensor], tables: Sequence[Table], frame: Frame) -> Tensor:
    """The adjoint of `analyse`: `(..., frame.length)` from groups that are zero past their end."""
    indices, weights = zip(*tables, strict=True)
    if not eager(*groups, *weights) or not recorded(*groups, *weights):
        return _synthesised(groups, tables, frame)
    if not recorded(*weights):
        return _Synthesis.apply((frame, tables), *groups)
    spectra = [band_spectra(group, table) for group, table in zip(groups, tables, strict=True)]
    return _WeightedSum.apply((frame, indices), *spectra, *weights)


def with_weights(tables: Sequence[Table], weights: Sequence[Tensor]) -> list[Table]:
    """The same tables with the weights that a job's `run` was given."""
    return [Table(old.index, weight) for old, weight in zip(tables, weights, strict=True)]


def _swap(group: Tensor, first: int, count: int) -> Tensor:
    """Exchange the axes of blocks and bands, and keep `count` steps from `first`."""
    pairs = torch.view_as_real(group.resolve_conj())
    return torch.view_as_complex(pairs.narrow(-2, first, count).transpose(-3, -4))


def analyse_signal(x: Tensor, filters: Filters) -> tuple[Tensor, ...]:
    """The groups of bands of `x`, `(..., time)`."""
    geometry, hops = filters.geometry, [hop for hop, _ in filters.spec.outputs]
    length, rows = x.shape[-1], count_rows(x.shape[:-1])
    span, overlap = geometry.span(length), geometry.overlap
    steps = [geometry.steps(length, hop) for hop in hops]
    size = blocking(geometry, span, x, rows)
    if size is None:
        frame = whole_frame(geometry, length, rows, x)
        return analyse_frame(x, filters.tables(frame.n_fft, x), frame, steps)

    step, tables = size - 2 * overlap, filters.tables(size, x)
    frame = Frame(size, 0, size, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        groups = analyse_frame(
            blocks[0], with_weights(tables, weights), frame, [size // h for h in hops]
        )
        return [
            _swap(group, overlap // hop, step // hop)
            for group, hop in zip(groups, hops, strict=True)
        ]

    stride = Stride(-geometry.lead - overlap, step, size, span if geometry.periodic else None)
    job = Job(run, [stride], steps, *batched_blocks(span, step, size, rows, x))
    return blockwise(job, [x], [table.weight for table in tables])


def synthesise_signal(groups: Sequence[Tensor], length: int, filters: Filters) -> Tensor:
    """The adjoint of `analyse_signal`: `(..., length)`."""
    geometry, like = filters.geometry, groups[0]
    overlap, rows = geometry.overlap, count_rows(like.shape[:-2])
    size = blocking(geometry, geometry.span(length), like, rows)
    if size is None:
        frame = whole_frame(geometry, length, rows, like)
        return synthesise_frame(groups, filters.tables(frame.n_fft, like), frame)

    step, tables = size - 2 * overlap, filters.tables(size, like)
    frame = Frame(size, overlap, step, geometry.real)

    def run(blocks: Sequence[Tensor], weights: Sequence[Tensor], _: int) -> list[Tensor]:
        moved = [_swap(group, 0, group.shape[-1]) for group in blocks]
        return [synthesise_frame(moved, with_weights(tables, weights), frame)]

    strides = [
        Stride(
            (geometry.lead - overlap) // hop,
            step // hop,
            size // hop,
            group.shape[-1] if geometry.periodic else None,
        )
        for (hop, _), group in zip(filters.spec.outputs, groups, strict=True)
    ]
    job = Job(run, strides, [length], *batched_blocks(length, step, size, rows, like))
    return blockwise(job, groups, [table.weight for table in tables])[0]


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
