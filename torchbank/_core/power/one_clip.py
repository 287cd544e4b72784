"""The power of one short clip, where each operator costs more to call than to run.

A data loader makes this call millions of times, so it follows a plan that is worked out once.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernel.bands import Frame, spectrum_of
from ..kernel.filters import Filters
from ..runtime.modes import full_precision
from .clip_plan import ClipPlan, Gather, plan_clip, upper_room
from .windows import Framing

# Past these sizes blocks are as quick, and the plans for all lengths would not fit in the cache.
_MOST_SAMPLES = 3 << 17
_MOST_SLOTS = 1 << 18


def _run(gather: Gather, spectrum: Tensor, shares: list[Tensor]) -> Tensor:
    """Add the groups' shares to the list, and return their slots."""
    index, weight, groups = gather
    real, slots = weight.dtype, spectrum.gather(0, index)
    slots.view(real).mul_(weight)
    for part, (bands, size), numbers, matrix in groups:
        y = torch.fft.ifft(slots.as_strided((bands, size), (size, 1), part.start), norm="forward")
        count, width = numbers.stop - numbers.start, matrix.shape[1]
        y = y.view(real).as_strided((bands, count), (2 * size, 1), numbers.start)
        columns = (y * y).as_strided((width, bands * count // width), (1, width))
        shares.append(torch.mm(matrix, columns).view(-1))
    return slots


def _power(x: Tensor, plan: ClipPlan, frame: Frame, n_frames: int) -> Tensor:
    upper, lower, places = plan
    shares = [upper.weight.new_zeros(1)]
    with full_precision(x):
        slots = _run(upper, spectrum_of(x.reshape(-1), frame), shares)
        if lower:
            lowered = torch.fft.ifft(slots[-lower.steps :], norm="forward")
            _run(lower.gather, torch.fft.fft(pad(lowered, lower.ends)), shares)
    shifts, bands, most = places.shape
    ones = (1,) * (x.dim() - 1)
    shape, strides = (shifts, *ones, bands, n_frames), (bands * most, *ones, most, 1)
    return torch.cat(shares).index_select(0, places.view(-1)).as_strided(shape, strides).sum(0)


def _plan(x: Tensor, filters: Filters, n_fft: int, framing: Framing) -> ClipPlan | None:
    """The plan for an FFT of this size, if it is small."""
    if sum(bands * (n_fft // hop) for hop, bands, _ in filters.spec.groups) > _MOST_SLOTS:
        return None
    return plan_clip(x, filters, n_fft, framing)


def clip_power(x: Tensor, filters: Filters, framing: Framing) -> Tensor | None:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal, without gradients.

    The result is `None` unless the signal is one short row and the filters are fixed.
    """
    length = x.shape[-1]
    if filters.spec.learning or x.numel() != length:
        return None
    key = "clip", filters.spec.text, framing
    room, _ = filters.cache.get(key, x, lambda: upper_room(filters, framing, x))
    n_frames = 1 + length // framing.hop_length
    for _ in range(2):
        n_fft = room.n_fft(length)
        build = partial(_plan, x, filters, n_fft, framing)
        if n_fft > _MOST_SAMPLES or not (plan := filters.cache.get((*key, n_fft), x, build)):
            return None
        if n_frames <= plan.shares.shape[2]:
            return _power(
                x, plan, Frame(n_fft, room.lead, x.shape[-1], filters.geometry.real), n_frames
            )
        # The last frames' tile would pass the end of this FFT, but seldom that of a larger one.
        length = n_fft - room.silence + 2 * framing.hop_length
    return None
