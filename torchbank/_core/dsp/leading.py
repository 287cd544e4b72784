"""Dimensions and indices that address only the leading dimensions of a tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arguments import whole


def leading_dim(dim: int, shape: tuple[int, ...], *, new: bool = False) -> int:
    """`dim` counted from the front, as one of the dimensions of `shape` or a `new` one."""
    dim, count = whole("dim", dim, least=None), len(shape) + new
    if not -count <= dim < count:
        way = f"use {-count} to {count - 1}" if count else "add one with unsqueeze(0)"
        raise IndexError(
            f"dim = {dim} is not among the leading dimensions, {shape}, which leave out bands and "
            f"steps; {way}"
        )
    return dim % count


def leading_index(index: Any, shape: tuple[int, ...], others: int) -> tuple[Any, ...]:
    """An index into dimensions of `shape`, for a tensor that has some `others` after them."""
    parts = index if isinstance(index, tuple) else (index,)
    used = sum([_dimensions(part) for part in parts])
    if used > len(shape):
        raise IndexError(
            f"the index covers {used} dimensions, but the leading ones are {shape}; bands and "
            "steps are indexed with sub[band] and sub.groups"
        )
    return *parts, *[slice(None)] * others


def _dimensions(part: Any) -> int:
    if part is None or part is Ellipsis or isinstance(part, bool):
        return 0
    if isinstance(part, (list, np.ndarray)):  # Dynamo cannot trace this union.
        part = torch.as_tensor(part)
    return part.dim() if isinstance(part, Tensor) and part.dtype == torch.bool else 1
