"""A bounded store for tables that depend on sizes alone."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .internals import tree_leaves
from .modes import eager

T = TypeVar("T")


class TableCache:
    """Keeps the most recently used tables, up to `limit` bytes but never fewer than `least`.

    Tables are built outside `inference_mode` and autograd, and only ordinary calls read or write
    them: an inference tensor, a fake or a `torch.func` wrapper would poison later calls. There
    is no lock on the reading side, and none that a fork could inherit while it is held.
    """

    def __init__(self, limit: int = 64 << 20, least: int = 2) -> None:
        self._limit = limit
        self._least = least
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._writing = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._limit, self._least)

    def get(self, key: Hashable, like: Tensor, build: Callable[[], T]) -> T:
        """Return `build()`, a tensor or nested tuples of them, for `like`'s device and dtype."""
        if not eager(like):
            return build()
        key = (key, like.device, like.dtype.to_real())
        entry = self._entries.get(key)
        if entry is None:
            with torch.inference_mode(False), torch.no_grad():
                value = build()
            tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
            if not eager(*tensors):
                return value
            entry = value, sum(tensor.nbytes for tensor in tensors)
        self._keep(key, entry)
        return entry[0]

    def _keep(self, key: Hashable, entry: tuple[Any, int]) -> None:
        # A thread that finds another one writing just goes without storing.
        if not self._writing.acquire(blocking=False):
            return
        try:
            if key in self._entries:
                self._entries.move_to_end(key)
                return
            self._entries[key] = entry
            held = sum(size for _, size in self._entries.values())
            while held > self._limit and len(self._entries) > self._least:
                held -= self._entries.popitem(last=False)[1][1]
        finally:
            self._writing.release()
