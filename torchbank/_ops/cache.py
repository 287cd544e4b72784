"""A bounded store for tables that depend on sizes alone."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .modes import Handover, capturing, current_stream, eager, lasting, tree_leaves

T = TypeVar("T")

# Off the CPU a table costs new FFT plans and many launches, and some are padded to save others.
_ROOM_OFF_CPU = 4


class TableCache:
    """Keeps the most recently used tables, up to `limit` bytes but never fewer than `least`.

    Tables are built outside `inference_mode` and autograd, and only ordinary calls read or write
    them: an inference tensor, a fake or a `torch.func` wrapper would poison later calls. There
    is no lock on the reading side, and none that a fork could inherit while it is held.

    A CUDA graph holds addresses, so a table that a capture has read stays as long as the cache.
    One that a capture builds has no values yet. It is kept only by a `brief` cache, which does
    not outlive the call.
    """

    def __init__(self, limit: int = 64 << 20, least: int = 2, *, brief: bool = False) -> None:
        self._limit = limit
        self._least = least
        self._brief = brief
        self._entries: OrderedDict[Hashable, tuple[Any, int, Any]] = OrderedDict()
        self._captured: dict[int, Any] = {}
        self._writing = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._limit, self._least)

    def get(self, key: Hashable, like: Tensor, build: Callable[[], T]) -> T:
        """Return `build()`, a tensor or nested tuples of them, for `like`'s device and dtype."""
        if not eager(like):
            return build()
        device = like.device
        key = (key, device, like.dtype.to_real())
        entry, plain = self._entries.get(key), like.is_cpu or self._brief
        if not plain and capturing(device):
            if entry is None:
                return _built(build)
            return self._captured.setdefault(id(entry), entry)[0]
        stream = None if plain else current_stream(device)
        if entry is None:
            value = _built(build) if plain else lasting(lambda: _built(build), device)
            tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
            if not eager(*tensors):
                return value
            handover = None if stream is None else Handover(tensors, stream)
            entry = value, sum(tensor.nbytes for tensor in tensors), handover
        elif stream is not None:
            entry[2].to(stream)
        self._keep(key, entry, self._limit * (1 if like.is_cpu else _ROOM_OFF_CPU))
        return entry[0]

    def _keep(self, key: Hashable, entry: tuple[Any, int, Any], limit: int) -> None:
        # A thread that finds another one writing just goes without storing.
        if not self._writing.acquire(blocking=False):
            return
        try:
            if key in self._entries:
                self._entries.move_to_end(key)
                return
            self._entries[key] = entry
            held = sum(size for _, size, _ in self._entries.values())
            while held > limit and len(self._entries) > self._least:
                held -= self._entries.popitem(last=False)[1][1]
        finally:
            self._writing.release()


def _built(build: Callable[[], T]) -> T:
    with torch.inference_mode(False), torch.no_grad():
        return build()
