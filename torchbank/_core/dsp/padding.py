"""Padding a signal, and cutting it back."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.modes import recorded, symbolic, tracing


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
