"""One allocation that the temporaries of a call take in turn."""

import math

import torch
from torch import Tensor

from .fft import round_up

_ALIGNMENT = 64


class Scratch:
    """Memory for ordinary tensors without gradients.

    glibc seldom gives a freed block to the next tensor of its size, and page faults on fresh memory
    can cost more than the pass that fills it.
    """

    def __init__(self) -> None:
        self._bytes: Tensor | None = None

    def take(self, like: Tensor, *shapes: tuple[int, ...]) -> list[Tensor]:
        """Empty tensors of `like`'s kind. They overwrite those of the call before."""
        sizes = [math.prod(shape) * like.element_size() for shape in shapes]
        total = sum([round_up(size, _ALIGNMENT) for size in sizes])
        if self._bytes is None or self._bytes.shape[0] < total:
            self._bytes = None  # Freed first, so that both are never held.
            self._bytes = like.new_empty(total, dtype=torch.uint8)
        tensors, offset = [], 0
        for shape, size in zip(shapes, sizes, strict=True):
            tensors.append(self._bytes[offset : offset + size].view(like.dtype).view(shape))
            offset += round_up(size, _ALIGNMENT)
        return tensors
