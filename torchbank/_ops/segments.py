"""Stretches of a signal: padded, gathered, folded, overlap-added, and worked on block by block."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from .fft import round_up
from .modes import eager, exporting, on_host, recorded, symbolic, tracing, writable


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, which leaves a single tensor as it is."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def padded(x: Tensor, before: int, after: int, inner: int = 0) -> Tensor:
    """`x` with zeros around the axis before its `inner` last ones; `x` itself if there are none."""
    needed = symbolic(before + after) or before or after
    return pad(x, (0, 0) * inner + (before, after)) if needed else x


def padded_to(x: Tensor, size: int) -> Tensor:
    """`x` with zeros after it, `(..., size)`."""
    return padded(x, 0, size - x.shape[-1])


def take_bins(spectrum: Tensor, index: Tensor) -> Tensor:
    """`(..., len(index), 2)`: the real and imaginary parts of `spectrum[..., index]`."""
    # A complex gather is four times as fast on a CPU. Neither ONNX nor every MPS has one.
    if on_host(spectrum):
        return view_as_real(spectrum.gather(-1, index.expand(*spectrum.shape[:-1], -1)))
    parts = view_as_real(spectrum)
    if index.dim() > 1:
        return parts.gather(-2, index[..., None].expand(*parts.shape[:-2], -1, 2))
    return parts.index_select(-2, index)


def add_bins(total: Tensor, index: Tensor, parts: Tensor) -> Tensor:
    """Add `(..., len(index), 2)` to `total`, `(..., bins, 2)`, at `index`; in place if it can."""
    if not on_host(total, parts):
        if exporting() or index.dim() > 1:
            return total.scatter_add(-2, index[..., None].expand_as(parts), parts)
        add = total.index_add_ if writable(total, parts) else total.index_add
        return add(-2, index, parts)
    sums, values = view_as_complex(total), view_as_complex(parts.contiguous())
    scatter = sums.scatter_add if recorded(total, parts) else sums.scatter_add_
    return view_as_real(scatter(-1, index.expand_as(values), values))


def cut_to(x: Tensor, length: int) -> Tensor:
    """The first `length` samples, contiguous."""
    if symbolic(length):
        # A slice would tie the graph to whether anything is cut off.
        return x.index_select(-1, torch.arange(length, device=x.device))
    return (x if x.shape[-1] == length else x.narrow(-1, 0, length)).contiguous()


def folded(places: Tensor, length: Tensor, mode: str) -> Tensor:
    """The samples that padding puts at `places`. A short signal is mirrored again and again."""
    if mode == "constant":
        return places
    if mode == "replicate":
        return places.clamp(min=0).minimum(length - 1)
    if mode == "circular":
        return places % length.clamp(min=1)
    repeated = int(mode == "symmetric")
    period = (2 * (length - 1 + repeated)).clamp(min=1)
    places = places % period
    return places.minimum(period - repeated - places)


def with_mirror(response: Tensor) -> Tensor:
    """A real response at an FFT's bins, `(..., n_fft)`, plus that at minus each frequency."""
    return response + response.flip(-1).roll(1, -1)


def fold(values: Tensor, size: int, inner: int = 0) -> Tensor:
    """Add entry `n` to entry `n % size`, along the axis before the `inner` last ones."""
    count = values.shape[-1 - inner]
    if count <= size:
        return padded(values, 0, size - count, inner)
    values = padded(values, 0, round_up(count, size) - count, inner)
    return values.unflatten(-1 - inner, (round_up(count, size) // size, size)).sum(-2 - inner)


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """Add `(..., count, size)` frames `hop` apart; at least `(count - 1) * hop + size` samples."""
    pieces = padded_to(frames, round_up(frames.shape[-1], hop)).split(hop, -1)
    total = pad(pieces[0], (0, 0, 0, len(pieces) - 1))
    for shift, piece in enumerate(pieces[1:], 1):
        total = total + pad(piece, (0, 0, shift, len(pieces) - 1 - shift))
    return total.flatten(-2)


def _overlaps(
    first: int, count: int, size: int, period: int | None
) -> Iterator[tuple[int, int, int]]:
    """Runs `(place in the segment, place in the signal, count)` where a segment meets a signal."""
    origins = range(first // period * period, first + count, period) if period else [0]
    for origin in origins:
        low, high = max(first, origin), min(first + count, origin + size)
        if low < high:
            yield low - first, low - origin, high - low


def _on_parts(x: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `fn` along the last axis to real and imaginary parts: ONNX has no complex tensors."""
    if not x.is_complex() or not tracing():
        return fn(x)
    parts = view_as_real(x.resolve_conj()).unbind(-1)
    return view_as_complex(torch.stack([fn(part) for part in parts], -1))


def read_segment(x: Tensor, first: int, count: int, period: int | None = None) -> Tensor:
    """`x[..., first : first + count]`, where `x` is zero outside its ends but may repeat."""
    size = x.shape[-1]
    if period is not None and (tracing() or count > 4 * period):
        index = torch.arange(count, device=x.device) + first
        index = index % index.new_full((), period)  # ONNX takes a symbol only as a tensor
        return _on_parts(x, lambda part: pad(part, (0, period - size)).index_select(-1, index))
    if tracing():
        # Padding by the whole count needs no comparison of sizes, which may be symbols.
        lead = max(-first, 0)
        return _on_parts(x, lambda part: pad(part, (lead, count)).narrow(-1, first + lead, count))
    runs = list(_overlaps(first, count, size, period)) or [(0, 0, 0)]
    pieces, bounds = [], [0, *[place for place, _, _ in runs[1:]], count]
    for (place, source, n), (start, stop) in zip(runs, pairwise(bounds), strict=True):
        run = x if n == size else x.narrow(-1, source, n)
        pieces.append(padded(run, place - start, stop - place - n))
    return joined(pieces, -1)


def cut_blocks(x: Tensor, size: int, step: int) -> Tensor:
    """`(..., count, size)`: all whole blocks `step` apart from the start of the last axis."""
    if not tracing():
        return x.unfold(-1, size, step)
    # onnxruntime takes as long to gather a sample as a row, so a block is a few rows of a step.
    count, rows = (x.shape[-1] - size) // step + 1, -(-size // step)
    index = torch.arange(count, device=x.device)[:, None] + torch.arange(rows, device=x.device)

    def cut(part: Tensor) -> Tensor:
        steps = padded_to(part, (count + rows) * step).unflatten(-1, (count + rows, step))
        blocks = steps.index_select(-2, index.flatten()).unflatten(-2, (count, rows))
        return blocks.flatten(-2)[..., :size]

    return _on_parts(x, cut)


class Stride(NamedTuple):
    """Block `b` of an input is the `size` entries from `first + b * step`.

    The input is zero outside its ends, and repeats every `period` entries if there is one.
    """

    first: int
    step: int
    size: int
    period: int | None = None


class Job(NamedTuple):
    """Work on overlapping blocks of some inputs, whose results follow one another in time.

    Attributes:
        run: Takes the inputs' blocks, each `(..., blocks, size)`, the shared tensors and the
            number of the first block. Returns the outputs' blocks, each `(..., blocks, step)`.
        strides: How each input is cut.
        totals: The length of each output; the surplus of the last block is dropped.
        n_blocks: The number of blocks.
        batch: The most blocks to work on at once.
    """

    run: Callable[[Sequence[Tensor], Sequence[Tensor], int], Sequence[Tensor]]
    strides: Sequence[Stride]
    totals: Sequence[int]
    n_blocks: int
    batch: int

    def batches(self) -> list[tuple[int, int]]:
        firsts = range(0, self.n_blocks, self.batch)
        return [(block, min(self.batch, self.n_blocks - block)) for block in firsts]

    def read(self, inputs: Sequence[Tensor], block: int, count: int) -> list[Tensor]:
        return [
            read_segment(x, first + block * step, (count - 1) * step + size, period)
            for x, (first, step, size, period) in zip(inputs, self.strides, strict=True)
        ]

    def apply(self, segments: Sequence[Tensor], shared: Sequence[Tensor], block: int) -> Any:
        cuts = zip(segments, self.strides, strict=True)
        return self.run([cut_blocks(x, s.size, s.step) for x, s in cuts], shared, block)


class _Blockwise(torch.autograd.Function):
    """Writes straight into its result, and runs each batch of blocks again in the backward pass."""

    @staticmethod
    def forward(ctx: Any, job: Job, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.job, inputs, shared = job, tensors[: len(job.strides)], tensors[len(job.strides) :]
        ctx.save_for_backward(*tensors)
        outputs: list[Tensor] = []
        for block, count in job.batches():
            pieces = job.apply(job.read(inputs, block, count), shared, block)
            sized = zip(pieces, job.totals, strict=True)
            outputs = outputs or [piece.new_empty(*piece.shape[:-2], n) for piece, n in sized]
            for output, piece in zip(outputs, pieces, strict=True):
                step = piece.shape[-1]
                room = output[..., block * step : (block + count) * step]
                if room.shape[-1] == count * step:
                    room.unflatten(-1, (count, step)).copy_(piece)
                else:
                    room.copy_(piece.flatten(-2)[..., : room.shape[-1]])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        job, tensors, twice = ctx.job, ctx.saved_tensors, torch.is_grad_enabled()
        n_inputs = len(job.strides)
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        sums = {i: grads[0].new_zeros(tensors[i].shape, dtype=tensors[i].dtype) for i in wanted}
        for block, count in job.batches():
            with torch.enable_grad():
                local = [*job.read(tensors[:n_inputs], block, count), *tensors[n_inputs:]]
                # Fresh aliases keep the gradient from counting paths between the arguments.
                local = [tensor.view_as(tensor) for tensor in local]
                pieces = job.apply(local[:n_inputs], local[n_inputs:], block)
            own = [
                read_segment(grad, block * y.shape[-1], count * y.shape[-1]).reshape(y.shape)
                for grad, y in zip(grads, pieces, strict=True)
            ]
            found = torch.autograd.grad(pieces, [local[i] for i in wanted], own, create_graph=twice)
            for i, grad in zip(wanted, found, strict=True):
                if i >= n_inputs:
                    sums[i] += grad
                    continue
                first, step, _, period = job.strides[i]
                runs = _overlaps(first + block * step, grad.shape[-1], sums[i].shape[-1], period)
                for place, source, n in runs:
                    sums[i].narrow(-1, source, n).add_(grad.narrow(-1, place, n))
        return None, *(sums.get(i) for i in range(len(tensors)))


def blockwise(job: Job, inputs: Sequence[Tensor], shared: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Run a job, with gradients, in memory that does not grow with the inputs' length."""
    if eager(*inputs, *shared) and job.n_blocks > job.batch:
        return _Blockwise.apply(job, *inputs, *shared)
    # Plain operators hold the result twice while it is joined.
    batches = [(0, job.n_blocks)] if tracing() else job.batches()
    results = [job.apply(job.read(inputs, b, count), shared, b) for b, count in batches]
    outputs = []
    for pieces, total in zip(zip(*results, strict=True), job.totals, strict=True):
        blocks = joined(pieces, -2)
        outputs.append(_on_parts(blocks, lambda part, n=total: part.flatten(-2).narrow(-1, 0, n)))  # type: ignore[misc]
    return tuple(outputs)
