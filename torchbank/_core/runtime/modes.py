"""What PyTorch is doing around a call, and so which shortcuts are safe."""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .internals import exporting, faking, transforming, watched, without_dispatch_modes

_ORDINARY = frozenset([Tensor, torch.nn.Parameter])


def compiling() -> bool:
    """Whether torch.compile is recording the call, under ordinary autograd.

    Only then may a differentiable operator be opaque: it would have no forward derivative.
    """
    return torch.compiler.is_dynamo_compiling() and not exporting() and not transforming()


def tracing() -> bool:
    """Whether the call is being recorded as a graph, so that sizes may be symbols."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def symbolic(size: int) -> bool:
    """Whether a size is a symbol of a graph that must serve other sizes too."""
    if not torch.compiler.is_compiling():
        return isinstance(size, torch.SymInt)
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(size)


def eager(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors under ordinary autograd.

    Only then may a kernel keep tables, work in place or use a hand-written backward. Compilers,
    fake tensors, `torch.func` and forward-mode differentiation get plain operators.
    """
    return not tracing() and not transforming() and _ORDINARY.issuperset(map(type, tensors))


def readable(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors of the host, whose values can be read at no cost."""
    return eager(*tensors) and tensors[0].is_cpu and not watched() and not faking()


def unwatched() -> contextlib.AbstractContextManager[Any]:
    """A context for reading the values of constants, which `make_fx` refuses to record."""
    return without_dispatch_modes() if watched() else contextlib.nullcontext()


def recorded(*tensors: Tensor) -> bool:
    """Whether autograd records operations on any of the tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _revision(function: Callable[..., Any]) -> int:
    """A checksum of the file that defines a function, where that can be read."""
    try:
        return zlib.crc32(Path(function.__code__.co_filename).read_bytes())
    except OSError:
        return 0


def operator(name: str, *, capturable: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Make a function an operator that torch.compile calls as it is, without autograd.

    CUDA graphs leave it out unless it is `capturable`: free of waits and of autograd's threads,
    and keeping memory only in a `TableCache`.
    """

    def register(function: Callable[..., Any]) -> Any:
        tags = () if capturable else (torch.Tag.cudagraph_unsafe,)
        body = torch.no_grad()(function)
        # Inductor's cache on disk knows an operator by its name, and would go on calling the
        # backward pass that it had in an earlier release.
        full_name = f"torchbank::{name}_{_revision(function):08x}"
        return torch.library.custom_op(full_name, body, mutates_args=(), tags=tags)

    return register


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """A context in which autocast leaves products and convolutions on `like`'s device alone."""
    kind = like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()
