"""Padding a signal to whole blocks, and cutting it back."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.modes import symbolic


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
