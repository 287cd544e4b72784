"""What a device can do, and what CUDA's streams and graphs ask of memory that outlives a call."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from .internals import constant_in_graphs, replaying_compiled_graphs
from .modes import eager

T = TypeVar("T")

_WITHOUT_FLOAT64 = ("mps",)


def launching(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors off the CPU, where operators cost more than their work."""
    return not tensors[0].is_cpu and eager(*tensors)


def widest(device: torch.device) -> torch.dtype:
    """The most precise real type that a device has."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def precise(x: Tensor) -> Tensor:
    """A real tensor in the `widest` type of its device."""
    return x.to(widest(x.device))


def designing(device: torch.device) -> torch.device:
    """Where to work out a table for `device` that needs float64."""
    return device if widest(device) == torch.float64 else torch.device("cpu")


def placed(value: Tensor, device: torch.device) -> Tensor:
    """A tensor of the host on `device`, rounded first if that has no float64."""
    if widest(device) == torch.float32 and value.dtype in (torch.float64, torch.complex128):
        value = value.to(torch.complex64 if value.is_complex() else torch.float32)
    return value.to(device)


@constant_in_graphs
def allows_tf32(kind: str) -> bool:
    """Whether products of float32 matrices may round to ten bits on this kind of device."""
    if kind != "cuda":
        return False
    settings = torch.backends.cuda.matmul
    # From torch 2.9 on, allow_tf32 raises once the newer setting has been used.
    precision = getattr(settings, "fp32_precision", None)
    return settings.allow_tf32 if precision is None else precision == "tf32"


def capturing(device: torch.device) -> bool:
    """Whether operators are being recorded in a CUDA graph, and not run."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def current_stream(device: torch.device) -> torch.cuda.Stream | None:
    return torch.cuda.current_stream(device) if device.type == "cuda" else None


def lasting(build: Callable[[], T], device: torch.device) -> T:
    """`build()`, in memory that may be kept.

    While `mode="reduce-overhead"` warms a graph up, all that the calling thread allocates comes
    from the graph's pool, and is overwritten by its replays. Another thread's memory is not.
    """
    stream = current_stream(device) if replaying_compiled_graphs() else None
    if stream is None:
        return build()

    def on_the_stream() -> T:
        with torch.cuda.device(device), torch.cuda.stream(stream):
            return build()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(on_the_stream).result()


class Handover:
    """Makes tensors that the current stream has just been told to fill safe on other streams."""

    def __init__(self, tensors: Sequence[Tensor], stream: torch.cuda.Stream) -> None:
        self._tensors = [tensor for tensor in tensors if not tensor.is_cpu]
        self._filled, self._streams = stream.record_event(), {stream}

    def to(self, stream: torch.cuda.Stream) -> None:
        """Have a stream wait for the values, and the allocator wait for that stream."""
        if stream not in self._streams:
            stream.wait_event(self._filled)
            for tensor in self._tensors:
                tensor.record_stream(stream)
            self._streams.add(stream)
