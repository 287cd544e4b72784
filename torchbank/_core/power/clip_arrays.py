"""The plan of a very short clip, carried out by NumPy and SciPy.

Their FFTs are slower than MKL's but keep their plans, and their calls run through far less code.
That counts most where other work has just emptied the processor's caches, as in a data loader.
"""

from functools import reduce

import numpy as np
import scipy.fft
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..kernel.bands import Frame
from .clip_plan import ClipPlan, Tier

# Past these sizes torch is as quick.
_MOST_SAMPLES = 5 << 14
_MOST_SLOTS = 5 << 13
_MOST_PRODUCT = 1 << 18
"""OpenBLAS starts threads for a product of more terms, and a worker's limit does not bind them."""

ArrayPlan = ClipPlan[np.ndarray]


def as_arrays(plan: ClipPlan[Tensor], n_fft: int) -> ArrayPlan | None:
    """The same plan, mostly on the same memory, if NumPy is the quicker for it."""
    if not plan.shares.is_cpu or n_fft > _MOST_SAMPLES:
        return None
    tiers = [plan.upper, plan.lower.tier] if plan.lower else [plan.upper]
    products = [
        len(matrix) * bands * (numbers.stop - numbers.start)
        for tier in tiers
        for _, (bands, _), numbers, matrix in tier.groups
    ]
    if sum(len(tier.index) for tier in tiers) > _MOST_SLOTS or max(products) > _MOST_PRODUCT:
        return None
    # NumPy would widen 32-bit indices on every call.
    return tree_map_only(Tensor, Tensor.numpy, plan._replace(shares=plan.shares.long()))


def _spectrum(row: np.ndarray, frame: Frame, twiddles: np.ndarray | None) -> np.ndarray:
    """What `stages.row_spectrum` gives."""
    padded = np.zeros(frame.n_fft, row.dtype)
    padded[frame.lead : frame.lead + frame.length] = row
    if twiddles is None:
        return scipy.fft.rfft(padded) if frame.real else scipy.fft.fft(padded)
    columns = scipy.fft.rfft(padded.reshape(-1, len(twiddles)).T)
    columns *= twiddles
    return scipy.fft.fft(columns.T).ravel()


def _run(tier: Tier[np.ndarray], spectrum: np.ndarray, shares: list[np.ndarray]) -> np.ndarray:
    """Add the tier's shares to the list, and return its slots."""
    index, weight, groups = tier
    real, slots = weight.dtype, spectrum.take(index)
    parts = slots.view(real)
    parts *= weight
    for part, shape, numbers, matrix in groups:
        y = scipy.fft.ifft(slots[part].reshape(shape), norm="forward", overwrite_x=True)
        squares = y.view(real)[:, numbers].copy()  # Quicker than squaring a slice.
        squares *= squares
        shares.append(matrix.dot(squares.reshape(-1, matrix.shape[1]).T).ravel())
    return slots


def power_in_arrays(x: Tensor, plan: ArrayPlan, frame: Frame, n_frames: int) -> Tensor:
    """`(..., bands, n_frames)` from an ordinary signal of one row, without gradients."""
    twiddles, upper, lower, places = plan
    # A tensor that shares its memory with an array can never grow, so both ends are copies.
    row, shares = x.clone().numpy(), [np.zeros(1, upper.weight.dtype)]
    with np.errstate(all="ignore"):
        slots = _run(upper, _spectrum(row, frame, twiddles), shares)
        if lower:
            tier, steps, (before, after) = lower
            lowered = np.zeros(before + steps + after, slots.dtype)
            lowered[before : before + steps] = scipy.fft.ifft(slots[-steps:], norm="forward")
            _run(tier, scipy.fft.fft(lowered, overwrite_x=True), shares)
        power = reduce(np.add, np.concatenate(shares).take(places)[..., :n_frames])
    return torch.from_numpy(power.reshape(*row.shape[:-1], *power.shape)).clone()
