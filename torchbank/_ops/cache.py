"""A bounded store for tables that depend on sizes alone."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from . import modes
from .modes import eager, tree_leaves

T = TypeVar("T")

# Off the CPU a table costs new FFT plans and many launches, and some are padded to save others.
_ROOM_OFF_CPU = 4


class _Entry:
    """A table, which the given CUDA stream has just been told to fill."""

    def __init__(self, value: Any, tensors: list[Tensor], stream: Any) -> None:
        self.value, self.nbytes = value, sum(tensor.nbytes for tensor in tensors)
        self._tensors, self._streams = tensors, {stream}
        self._filled = None if stream is None else stream.record_event()

    def hand_over(self, stream: Any) -> None:
        """Have another stream wait for the values, and the allocator wait for that stream."""
        if stream not in self._streams:
            stream.wait_event(self._filled)
            for tensor in self._tensors:
                if tensor.is_cuda:
                    tensor.record_stream(stream)
            self._streams.add(stream)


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
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._captured: dict[int, _Entry] = {}
        self._writing = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._limit, self._least)

    def get(self, key: Hashable, like: Tensor, build: Callable[[], T]) -> T:
        """Return `build()`, a tensor or nested tuples of them, for `like`'s device and dtype."""
        if not eager(like):
            return build()
        key = (key, like.device, like.dtype.to_real())
        entry = self._entries.get(key)
        if not self._brief and modes.capturing(like.device):
            return (
                _built(build)
                if entry is None
                else self._captured.setdefault(id(entry), entry).value
            )
        stream = None if self._brief else modes.current_stream(like.device)
        if entry is None:
            value = _built(build) if stream is None else _built_to_last(build, stream)
            tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
            if not eager(*tensors):
                return value
            entry = _Entry(value, tensors, stream)
        entry.hand_over(stream)
        self._keep(key, entry, self._limit * (1 if like.is_cpu else _ROOM_OFF_CPU))
        return entry.value

    def _keep(self, key: Hashable, entry: _Entry, limit: int) -> None:
        # A thread that finds another one writing just goes without storing.
        if not self._writing.acquire(blocking=False):
            return
        try:
            if key in self._entries:
                self._entries.move_to_end(key)
                return
            self._entries[key] = entry
            held = sum(one.nbytes for one in self._entries.values())
            while held > limit and len(self._entries) > self._least:
                held -= self._entries.popitem(last=False)[1].nbytes
        finally:
            self._writing.release()


SHARED = TableCache(128 << 20)
"""For the tables of functions and compiled operators, which have no module to keep them."""


def _built(build: Callable[[], T]) -> T:
    with torch.inference_mode(False), torch.no_grad():
        return build()


def _built_to_last(build: Callable[[], T], stream: torch.cuda.Stream) -> T:
    """`build()` on a CUDA stream, in memory that may be kept.

    While `mode="reduce-overhead"` warms a graph up, all that the calling thread allocates comes
    from the graph's pool, and is overwritten by its replays. Another thread's memory is not.
    """
    if not modes.replaying_compiled_graphs():
        return _built(build)

    def on_the_stream() -> T:
        with torch.cuda.device(stream.device), torch.cuda.stream(stream):
            return _built(build)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(on_the_stream).result()
