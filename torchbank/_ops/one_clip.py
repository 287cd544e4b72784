"""The power of one short clip, where each operator costs more to call than to run.

A data loader makes this call millions of times, so it follows a plan that is worked out once. NumPy
and SciPy carry it out: their calls cost less than torch's, and their FFTs keep their plans.
"""

from functools import partial

import numpy as np
import torch
from scipy import fft
from torch import Tensor
from torch.nn.functional import pad

from .clip_plan import ClipPlan, Gather, plan_clip, upper_room
from .frames import Framing
from .modes import matmul, watched
from .plan import Filters, Frame

# Past these sizes blocks are as quick, and the plans for all lengths would not fit in the cache.
_MOST_SAMPLES = 3 << 17
_MOST_SLOTS = 1 << 18
_MOST_PRODUCT = 1 << 18
"""OpenBLAS starts threads for a product of more terms, and a worker's limit does not bind them."""


def _product(matrix: Tensor, columns: np.ndarray) -> np.ndarray:
    if matrix.shape[0] * columns.size > _MOST_PRODUCT:
        return matmul(matrix, torch.from_numpy(columns)).numpy()
    return matrix.numpy().dot(columns)


def _run(gather: Gather, spectrum: np.ndarray, shares: list[np.ndarray]) -> np.ndarray:
    """Add the groups' shares to the list, and return their slots."""
    slots, weight = spectrum.take(gather.index.numpy()), gather.weight.numpy()
    parts = slots.view(weight.dtype)
    parts *= weight
    for part, shape, numbers, matrix in gather.groups:
        y = fft.ifft(slots[part].reshape(shape), norm="forward", overwrite_x=True)
        squares = y.view(weight.dtype)[:, numbers].copy()  # Quicker than squaring a slice.
        squares *= squares
        shares.append(_product(matrix, squares.reshape(-1, matrix.shape[1]).T).ravel())
    return slots


def _power(x: Tensor, plan: ClipPlan, frame: Frame, n_frames: int) -> Tensor:
    upper, lower, places = plan
    # A tensor that shares its memory with an array can never grow, so both ends are copies.
    row = pad(x.reshape(-1), (frame.lead, frame.n_fft - frame.lead - frame.length))
    samples = row.numpy(force=True)
    shares = [np.zeros(1, samples.real.dtype)]
    with np.errstate(all="ignore"):
        slots = _run(upper, fft.rfft(samples) if frame.real else fft.fft(samples), shares)
        if lower:
            gather, steps, (before, after) = lower
            lowered = np.zeros(before + steps + after, slots.dtype)
            lowered[before : before + steps] = fft.ifft(slots[-steps:], norm="forward")
            _run(gather, fft.fft(lowered, overwrite_x=True), shares)
        power = np.concatenate(shares).take(places.numpy())[..., :n_frames].sum(0)
    return torch.from_numpy(power.reshape(*x.shape[:-1], *power.shape)).clone()


def _plan(x: Tensor, filters: Filters, n_fft: int, framing: Framing) -> ClipPlan | None:
    """The plan for an FFT of this size, if it is small."""
    if sum(bands * (n_fft // hop) for hop, bands, _ in filters.spec.groups) > _MOST_SLOTS:
        return None
    return plan_clip(x, filters, n_fft, framing)


def clip_power(x: Tensor, filters: Filters, framing: Framing) -> Tensor | None:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal, without gradients.

    The result is `None` unless the signal is one short row and the filters are fixed. It is also
    `None` under a dispatch or function mode, which would not see NumPy's work.
    """
    length = x.shape[-1]
    if filters.spec.learning or x.numel() != length or watched():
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
