"""What PyTorch is doing around a call, what its device can do, and what may be kept between calls.

Every private API of torch that the library uses is in this file.
"""

import contextlib
import sys
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.utils._pytree import GetAttrKey, register_pytree_node, tree_leaves
from torch.utils.data._utils.collate import collate, default_collate_fn_map

__all__ = ["GetAttrKey", "collate", "default_collate_fn_map", "register_pytree_node", "tree_leaves"]

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def exporting() -> bool:
    """Whether the call is being recorded by `torch.export`, for ONNX or otherwise."""
    # Some versions of Dynamo answer True to is_exporting() under torch.compile too.
    return torch.compiler._is_exporting_flag


def for_onnx() -> bool:
    """Whether the call is being recorded for ONNX."""
    return exporting() and torch.onnx.is_in_onnx_export()


def transforming() -> bool:
    """Whether the call is under a `torch.func` transform or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def constant_in_graphs(function: F) -> F:
    """`torch.compiler.assume_constant_result`, which would import the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def present_parameter(module: torch.nn.Module, name: str) -> Any:
    """A module's parameter as `prune` and the hooks that normalise weights would now set it.

    They do so only before `forward`, but a bank is also used through `inverse` and other layers.
    """
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, BasePruningMethod) and hook._tensor_name == name:
            return hook.apply_mask(module)
        if isinstance(hook, WeightNorm) and hook.name == name:
            return hook.compute_weight(module)
        if isinstance(hook, SpectralNorm) and hook.name == name:
            return hook.compute_weight(module, do_power_iteration=False)
    return getattr(module, name, None)


def parse_to(*args: Any, **kwargs: Any) -> tuple[Any, torch.dtype | None, bool]:
    """The device, the dtype and `non_blocking` that the arguments of `Tensor.to` stand for."""
    return torch._C._nn._parse_to(*args, **kwargs)[:3]


@contextlib.contextmanager
def differentiable() -> Iterator[None]:
    """Turn autograd back on inside an operator, which runs beneath it."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with (
        guard(keys.AutogradFunctionality, False),
        guard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


_ORDINARY = frozenset([Tensor, torch.nn.Parameter])


def compiling() -> bool:
    """Whether torch.compile is recording the call, under ordinary autograd.

    Only then may a differentiable operator be opaque: it would have no forward derivative.
    """
    return torch.compiler.is_dynamo_compiling() and not exporting() and not transforming()


def tracing() -> bool:
    """Whether the call is being recorded as a graph, so that sizes may be symbols."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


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


def on_host(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors of the CPU, whose time goes to memory, not launches."""
    return tensors[0].is_cpu and eager(*tensors)


def readable(*tensors: Tensor) -> bool:
    """Whether their values can be read at no cost: no mode, as of `make_fx`, must see each call."""
    return on_host(*tensors) and not (
        torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()
    )


def recorded(*tensors: Tensor) -> bool:
    """Whether autograd records operations on any of the tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def taped(*tensors: Tensor) -> bool:
    """Whether ordinary autograd records them, and so a hand-written backward pass can serve."""
    return recorded(*tensors) and eager(*tensors)


def writable(*tensors: Tensor) -> bool:
    """Whether an operator on these tensors may overwrite a temporary."""
    return not recorded(*tensors) and eager(*tensors)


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


_WITHOUT_FLOAT64 = ("mps",)


def widest(device: torch.device) -> torch.dtype:
    """The most precise real type that a device has."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def precise(x: Tensor) -> Tensor:
    """A real tensor in the `widest` type of its device."""
    return x.to(widest(x.device))


def affordable(like: Tensor) -> torch.dtype:
    """The type for small work on `like`: float64 on a CPU, and elsewhere its own."""
    return torch.float64 if like.is_cpu else like.dtype


def designing(device: torch.device) -> torch.device:
    """Where to work out a table for `device` that needs float64."""
    return device if widest(device) == torch.float64 else torch.device("cpu")


def placed(value: Tensor, device: torch.device) -> Tensor:
    """A tensor of the host on `device`, rounded first if that has no float64."""
    if widest(device) == torch.float32 and value.dtype in (torch.float64, torch.complex128):
        value = value.to(torch.complex64 if value.is_complex() else torch.float32)
    return value.to(device)


def capturing(device: torch.device) -> bool:
    """Whether operators are being recorded in a CUDA graph, and not run."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


# TF32 is one switch for all threads.
_SWITCH = threading.RLock()


@constant_in_graphs
def _tf32() -> bool:
    settings = torch.backends.cuda.matmul
    with _SWITCH:
        # From torch 2.9 on, allow_tf32 raises once the newer setting has been used.
        precision = getattr(settings, "fp32_precision", None)
        return settings.allow_tf32 if precision is None else precision == "tf32"


def _unrounded(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` with TF32 off, which is then put back as the caller had set it."""
    settings = torch.backends.cuda.matmul
    with _SWITCH, contextlib.ExitStack() as restore, full_precision(a):
        if not hasattr(settings, "fp32_precision"):
            restore.callback(
                torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
            )
            settings.allow_tf32 = False
        else:
            before, settings.fp32_precision = settings.fp32_precision, "none"
            inherited = settings.fp32_precision == before  # From torch.backends.fp32_precision.
            restore.callback(setattr, settings, "fp32_precision", "none" if inherited else before)
            settings.fp32_precision = "ieee"
        return torch.matmul(a, b)


class _Product(torch.autograd.Function):
    """`_unrounded`, and so are its derivatives: a backward pass reads the switch again."""

    generate_vmap_rule = True
    forward = staticmethod(_unrounded)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), wanted = ctx.saved_tensors, ctx.needs_input_grad
        return (
            _product(grad, b.mH).sum_to_size(a.shape) if wanted[0] else None,
            _product(a.mH, grad).sum_to_size(b.shape) if wanted[1] else None,
        )

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor) -> Tensor:
        a, b = ctx.saved_tensors
        return _product(da, b) + _product(a, db)


_opaque_product = operator("matmul", capturable=True)(_unrounded)
_opaque_product.register_fake(lambda a, b: torch.matmul(a, b))
_opaque_product.register_autograd(_Product.backward, setup_context=_Product.setup_context)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return _opaque_product(a, b) if tracing() and not transforming() else _Product.apply(a, b)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` and its derivatives in full precision, whatever autocast and TF32 are set to.

    An exported graph holds a plain product, and follows the settings under which it runs.
    """
    single = a.dtype in (torch.float32, torch.complex64)
    if a.is_cpu or not single or not _tf32() or exporting():
        with full_precision(a):
            return torch.matmul(a, b)
    if b.dim() == 1:
        return matmul(a, b[:, None])[..., 0]
    if a.dim() == 1:
        return matmul(a[None], b)[..., 0, :]
    if b.dim() == 2:  # As one matrix, the rows need no sum of their gradients for `b`.
        return _product(a.flatten(0, -2), b).unflatten(0, a.shape[:-1])
    return _product(a, b)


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
        entry, lasting = self._entries.get(key), not self._brief
        if lasting and capturing(like.device):
            if entry is None:
                return _built(build)
            return self._captured.setdefault(id(entry), entry).value
        stream = torch.cuda.current_stream(like.device) if lasting and like.is_cuda else None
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
    if "torch._inductor.cudagraph_trees" not in sys.modules:
        return _built(build)

    def on_the_stream() -> T:
        with torch.cuda.device(stream.device), torch.cuda.stream(stream):
            return _built(build)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(on_the_stream).result()
