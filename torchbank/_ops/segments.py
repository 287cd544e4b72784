"""Stretches of a signal: padded, folded, overlap-added, and worked on block by block."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .fft import round_up
from .modes import eager, launching, recorded, symbolic, tracing


def padded_to(x: Tensor, size: int) -> Tensor:
    """`x` with zeros after it, `(..., size)`; `x` itself if it is that long."""
    missing = size - x.shape[-1]
    return pad(x, (0, missing)) if symbolic(missing) or missing else x


def cut_to(x: Tensor, length: int) -> Tensor:
    """The first `length` samples, contiguous."""
    if symbolic(length):
        # A slice would tie the graph to whether anything is cut off.
        return x.index_select(-1, torch.arange(length, device=x.device))
    return (x if x.shape[-1] == length else x.narrow(-1, 0, length)).contiguous()


def mirror_images(length: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The samples that reflection puts in the `count` places before a signal, and after it."""
    steps = torch.arange(1, count + 1, device=device)
    period = steps.new_full((), 2 * length - 2).clamp(min=1)
    inward = torch.minimum(steps % period, period - steps % period)
    return inward.flip(0), length - 1 - inward


def reflected(x: Tensor, count: int, spare: int = 0) -> Tensor:
    """`x` with `count` mirrored samples at each end, and `spare` more after it.

    A short signal is mirrored again and again.
    """
    # On CUDA, torch's own reflection refuses a backward pass that must repeat. On the CPU it takes
    # twice as long as a copy, and only its backward pass is quicker.
    quicker = recorded(x) if x.is_cpu else not torch.are_deterministic_algorithms_enabled()
    if not tracing() and count + spare < x.shape[-1] and x.numel() and quicker:
        rows = pad(x.reshape(-1, x.shape[-1]), (count, count + spare), "reflect")
        return rows.view(*x.shape[:-1], -1)
    before, after = mirror_images(x.shape[-1], count + spare, x.device)
    before = before[spare:]
    return torch.cat([x.index_select(-1, before), x, x.index_select(-1, after)], -1)


def fold(values: Tensor, size: int) -> Tensor:
    """`(..., size)`: entry `n` of the last axis is added to entry `n % size`."""
    count = values.shape[-1]
    total = round_up(count, size)
    if total != count:
        values = pad(values, (0, total - count))
    return values.unflatten(-1, (total // size, size)).sum(-2)


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """Add `(..., count, size)` frames `hop` apart; at least `(count - 1) * hop + size` samples."""
    size = frames.shape[-1]
    if size % hop:
        frames = pad(frames, (0, round_up(size, hop) - size))
    pieces = frames.split(hop, -1)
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
    if not x.is_complex():
        return fn(x)
    parts = torch.view_as_real(x.resolve_conj()).unbind(-1)
    return torch.view_as_complex(torch.stack([fn(part) for part in parts], -1))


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
    if runs[0][2] == count:
        return x.narrow(-1, runs[0][1], count)
    if len(runs) == 1 and launching(x):
        place, source, n = runs[0]
        return pad(x if n == size else x.narrow(-1, source, n), (place, count - place - n))
    pieces, end = [], 0
    for place, source, n in runs:
        pieces += [x.new_zeros(*x.shape[:-1], place - end), x.narrow(-1, source, n)]
        end = place + n
    return torch.cat([*pieces, x.new_zeros(*x.shape[:-1], count - end)], -1)


def cut_blocks(x: Tensor, size: int, step: int, count: int) -> Tensor:
    """`(..., count, size)`: blocks `step` apart from the start of the last axis."""
    if not tracing():
        return x.unfold(-1, size, step)
    starts = torch.arange(count, device=x.device)[:, None] * step
    index = (starts + torch.arange(size, device=x.device)).flatten()
    return _on_parts(x, lambda part: part.index_select(-1, index).unflatten(-1, (count, size)))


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
        return [
            (b, min(self.batch, self.n_blocks - b)) for b in range(0, self.n_blocks, self.batch)
        ]

    def read(self, inputs: Sequence[Tensor], block: int, count: int) -> list[Tensor]:
        return [
            read_segment(x, first + block * step, (count - 1) * step + size, period)
            for x, (first, step, size, period) in zip(inputs, self.strides, strict=True)
        ]

    def apply(
        self, segments: Sequence[Tensor], shared: Sequence[Tensor], block: int, count: int
    ) -> Sequence[Tensor]:
        cuts = zip(segments, self.strides, strict=True)
        return self.run([cut_blocks(x, s.size, s.step, count) for x, s in cuts], shared, block)


def _joined(job: Job, inputs: Sequence[Tensor], shared: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The job in plain operators, which hold the result twice while it is joined."""
    batches = [(0, job.n_blocks)] if tracing() else job.batches()
    results = [job.apply(job.read(inputs, b, count), shared, b, count) for b, count in batches]
    outputs = []
    for pieces, total in zip(zip(*results, strict=True), job.totals, strict=True):
        blocks = pieces[0] if len(pieces) == 1 else torch.cat(pieces, -2)
        if launching(blocks):
            outputs.append(blocks.flatten(-2).narrow(-1, 0, total))
            continue
        outputs.append(_on_parts(blocks, lambda part, n=total: part.flatten(-2).narrow(-1, 0, n)))  # type: ignore[misc]
    return tuple(outputs)


def _filled(job: Job, inputs: Sequence[Tensor], shared: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The job without autograd, written straight into its result."""
    outputs: list[Tensor] = []
    for block, count in job.batches():
        pieces = job.apply(job.read(inputs, block, count), shared, block, count)
        if not outputs:
            sized = zip(pieces, job.totals, strict=True)
            outputs = [piece.new_empty(*piece.shape[:-2], total) for piece, total in sized]
        for output, piece in zip(outputs, pieces, strict=True):
            step = piece.shape[-1]
            room = output[..., block * step : (block + count) * step]
            if room.shape[-1] == count * step:
                room.unflatten(-1, (count, step)).copy_(piece)
            else:
                room.copy_(piece.flatten(-2)[..., : room.shape[-1]])
    return tuple(outputs)


class _Blockwise(torch.autograd.Function):
    """Saves only the inputs, and runs each batch of blocks again in the backward pass."""

    @staticmethod
    def forward(ctx: Any, job: Job, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.job = job
        ctx.save_for_backward(*tensors)
        return _filled(job, tensors[: len(job.strides)], tensors[len(job.strides) :])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        job, tensors = ctx.job, ctx.saved_tensors
        n_inputs = len(job.strides)
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        if torch.is_grad_enabled():
            # Fresh aliases keep the gradient from counting paths between the arguments.
            tensors = [tensor.view_as(tensor) for tensor in tensors]
            outputs = _joined(job, tensors[:n_inputs], tensors[n_inputs:])
            found = torch.autograd.grad(
                outputs, [tensors[i] for i in wanted], grads, create_graph=True
            )
            sums = dict(zip(wanted, found, strict=True))
            return None, *(sums.get(i) for i in range(len(tensors)))
        sums = {i: torch.zeros_like(tensors[i]) for i in wanted}
        for block, count in job.batches():
            local = [*job.read(tensors[:n_inputs], block, count), *tensors[n_inputs:]]
            local = [tensor.detach().requires_grad_(i in sums) for i, tensor in enumerate(local)]
            with torch.enable_grad():
                pieces = job.apply(local[:n_inputs], local[n_inputs:], block, count)
            piece_grads = [
                read_segment(grad, block * piece.shape[-1], count * piece.shape[-1]).unflatten(
                    -1, piece.shape[-2:]
                )
                for grad, piece in zip(grads, pieces, strict=True)
            ]
            found = torch.autograd.grad(pieces, [local[i] for i in wanted], piece_grads)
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
    if not eager(*inputs, *shared) or (job.n_blocks <= job.batch and launching(*inputs)):
        return _joined(job, inputs, shared)
    if recorded(*inputs, *shared):
        if job.n_blocks <= job.batch:  # Running a single batch again would save no memory.
            return _joined(job, inputs, shared)
        return _Blockwise.apply(job, *inputs, *shared)
    return _filled(job, inputs, shared)
