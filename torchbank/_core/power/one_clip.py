"""The power of one short clip, where each operator costs more to call than to run.

A data loader makes this call millions of times, so it follows a plan that is worked out once.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernel.bands import Frame
from ..kernel.taps import Taps
from ..kernel.transform import Geometry
from ..runtime.modes import full_precision, watched
from .clip_arrays import ArrayPlan, as_arrays, power_in_arrays
from .clip_plan import ClipPlan, Tier, plan_clip, upper_room
from .stages import row_spectrum
from .windows import Framing

# Past these sizes blocks are as quick, and the plans for all lengths would not fit in the cache.
_MOST_SAMPLES = 3 << 17
_MOST_SLOTS = 1 << 18


def _run(tier: Tier[Tensor], spectrum: Tensor, shares: list[Tensor]) -> Tensor:
    """Add the tier's shares to the list, and return its slots."""
    index, weight, groups = tier
    real, slots = weight.dtype, spectrum.gather(0, index)
    slots.view(real).mul_(weight)
    for part, (bands, size), numbers, matrix in groups:
        y = torch.fft.ifft(slots.as_strided((bands, size), (size, 1), part.start), norm="forward")
        count, width = numbers.stop - numbers.start, matrix.shape[1]
        y = y.view(real).as_strided((bands, count), (2 * size, 1), numbers.start)
        columns = (y * y).as_strided((width, bands * count // width), (1, width))
        shares.append(torch.mm(matrix, columns).view(-1))
    return slots


def _power_in_tensors(x: Tensor, plan: ClipPlan[Tensor], frame: Frame, n_frames: int) -> Tensor:
    twiddles, upper, lower, places = plan
    shares = [upper.weight.new_zeros(1)]
    with full_precision(x):
        slots = _run(upper, row_spectrum(x.reshape(-1), frame, twiddles), shares)
        if lower:
            lowered = torch.fft.ifft(slots[-lower.steps :], norm="forward")
            _run(lower.tier, torch.fft.fft(pad(lowered, lower.ends)), shares)
    shifts, bands, most = places.shape
    ones = (1,) * (x.dim() - 1)
    shape, strides = (shifts, *ones, bands, n_frames), (bands * most, *ones, most, 1)
    return torch.cat(shares).index_select(0, places.view(-1)).as_strided(shape, strides).sum(0)


def _plans(
    x: Tensor, taps: Taps, geometry: Geometry, n_fft: int, framing: Framing
) -> tuple[ClipPlan[Tensor], ArrayPlan | None] | None:
    """Both forms of the plan for an FFT of this size, if it is small."""
    if sum(bands * (n_fft // hop) for hop, bands, _ in taps.outline.groups) > _MOST_SLOTS:
        return None
    plan = plan_clip(x, taps, geometry, n_fft, framing)
    return plan and (plan, as_arrays(plan, n_fft))


def clip_power(x: Tensor, taps: Taps, geometry: Geometry, framing: Framing) -> Tensor | None:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal, without gradients.

    The result is `None` unless the signal is one short row and the filters are fixed.
    """
    length = x.shape[-1]
    if taps.outline.learning or x.numel() != length:
        return None
    key = "clip", taps.outline.text, framing
    room, _ = taps.cache.get(key, x, lambda: upper_room(taps, geometry, framing, x))
    n_frames = 1 + length // framing.hop_length
    for _ in range(2):
        n_fft = room.n_fft(length)
        build = partial(_plans, x, taps, geometry, n_fft, framing)
        if n_fft > _MOST_SAMPLES or not (plans := taps.cache.get((*key, n_fft), x, build)):
            return None
        tensors, arrays = plans
        if n_frames <= tensors.shares.shape[2]:
            frame = Frame(n_fft, room.lead, x.shape[-1], geometry.real)
            if arrays is None or watched():
                return _power_in_tensors(x, tensors, frame, n_frames)
            return power_in_arrays(x, arrays, frame, n_frames)
        # The last frames' tile would pass the end of this FFT, but seldom that of a larger one.
        length = n_fft - room.silence + 2 * framing.hop_length
    return None
