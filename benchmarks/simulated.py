"""A simulated accelerator: `meta` tensors under a dispatch mode that counts, and can compute.

They are ordinary tensors that are not on the CPU, so the library takes the paths that it takes on a
GPU. Fake CUDA tensors would take those of a compiler.
"""

import contextlib
import dataclasses
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchbank._ops import modes

DEVICE = torch.device("meta")

_ALLOCATING = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_VIEWING = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "squeeze_", "unsqueeze_"}
_VIEWING |= {"as_strided_", "transpose_", "t_", "detach_"}
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "unique_consecutive"}
_WAITING |= {"_unique2", "_linalg_check_errors", "_linalg_eigh", "bincount"}
_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "addbmm"}
_CONVOLUTIONS = {"convolution", "convolution_backward"}
# Of the operators that CUDA refuses under use_deterministic_algorithms, those on 1-D signals.
_UNREPEATABLE = {"reflection_pad1d_backward", "upsample_linear1d_backward", "put_", "median"}
# MPS has no complex gather or scatter in torch 2.8, and wrong gradients of long reflections.
_NOT_COMPLEX_ON_MPS = {"gather", "scatter", "scatter_", "scatter_add", "scatter_add_"}
_WRONG_ON_MPS = {"reflection_pad1d", "reflection_pad1d_backward"}
_DOUBLE = (torch.float64, torch.complex128)


@dataclasses.dataclass
class Bill:
    """What a GPU would pay for.

    Attributes:
        operators: Those that launch a kernel, by name. Views and allocations launch none.
        plans: The distinct FFTs: kind, size, batch and precision.
        waits: The times that the host needs a value from the device.
        copies: Those from the host to the device.
        float64: The launches that read or write float64 or complex128.
        longest_float64: The most numbers of that precision in a tensor that a launch touched.
    """

    operators: Counter = dataclasses.field(default_factory=Counter)
    plans: set = dataclasses.field(default_factory=set)
    waits: int = 0
    copies: int = 0
    float64: int = 0
    longest_float64: int = 0

    @property
    def launches(self) -> int:
        return self.operators.total()


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _alike(storage: torch.UntypedStorage, like: Tensor) -> Tensor:
    view = torch.empty(0, dtype=like.dtype, device=storage.device)
    view.set_(storage, like.storage_offset(), like.shape, like.stride())
    torch._C._set_conj(view, like.is_conj())
    torch._C._set_neg(view, like.is_neg())
    return view


def _spoil(memory: torch.UntypedStorage) -> torch.UntypedStorage:
    """Fill with bytes that are NaN as floats, and out of range as indices."""
    torch.empty(0, dtype=torch.uint8, device="cpu").set_(memory).fill_(255)
    return memory


def _memory(x: Tensor) -> torch.UntypedStorage:
    """The host memory that stands behind a tensor on the device."""
    storage = x.untyped_storage()
    if not hasattr(storage, "values"):
        storage.values = _spoil(torch.UntypedStorage(storage.nbytes(), device="cpu"))
    return storage.values


def _on_host(x: Tensor) -> Tensor:
    return _alike(_memory(x), x) if x.is_meta else x


def _on_device(x: Tensor) -> Tensor:
    storage = torch.UntypedStorage(x.untyped_storage().nbytes(), device=DEVICE)
    storage.values = x.untyped_storage()
    return _alike(storage, x)


def _as_tf32(x: Tensor) -> Tensor:
    """Rounded to ten bits of mantissa."""
    if x.dtype == torch.complex64:
        return torch.view_as_complex(_as_tf32(torch.view_as_real(x.resolve_conj())))
    if x.dtype != torch.float32:
        return x
    return ((x.resolve_neg().contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


def _products_are_rounded() -> bool:
    settings = torch.backends.cuda.matmul
    if hasattr(settings, "fp32_precision"):
        return settings.fp32_precision == "tf32"
    return settings.allow_tf32


class Accelerator(TorchDispatchMode):
    """Within this context, `DEVICE` is the accelerator.

    Args:
        values: Whether the CPU computes each operator's result. Otherwise any size is free.
        mps: Whether to raise `TypeError` for what Apple's MPS lacks or gets wrong: float64,
            complex gathers and scatters, and torch's reflect padding.
        tf32: Whether convolutions round their operands as TF32 does. Matrix products follow
            torch's own switch, which `simulated` sets.

    Attributes:
        bill: What has run since the start, or since `cost` began.
    """

    def __init__(self, *, values: bool = True, mps: bool = False, tf32: bool = False) -> None:
        super().__init__()
        self.values, self.mps, self.tf32 = values, mps, tf32
        self.bill = Bill()
        self._graph: Graph | None = None

    def cost(self, run: Callable[[], object], *, warm: bool = True) -> Bill:
        """The bill for one call; if `warm`, for the second."""
        if warm:
            run()
        self.bill = bill = Bill()
        run()
        self.bill = Bill()
        return bill

    @property
    def capturing(self) -> bool:
        return self._graph is not None

    @contextlib.contextmanager
    def capture(self) -> Iterator["Graph"]:
        """Record as a CUDA graph does: the host may not take part, and nothing has a value yet."""
        self._graph = graph = Graph()
        try:
            yield graph
        finally:
            self._graph = None
        graph.finish()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        inputs, target = _tensors((args, kwargs)), kwargs.get("device")
        from_device = any(x.is_meta for x in inputs)
        if not from_device and target != DEVICE:
            return func(*args, **kwargs)
        if func.namespace == "torchbank":  # An opaque operator runs its eager code.
            with self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return func.redispatch(keys, *args, **kwargs)
        if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:
                return func.decompose(*args, **kwargs)
        if func.is_view or name in _VIEWING or (name in _ALLOCATING and target in (None, DEVICE)):
            result = func(*args, **kwargs)
            self._check_precision(name, _tensors(result))
            return result

        if name in _UNREPEATABLE and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{func} has no deterministic implementation on CUDA")
        if self.mps and (
            name in _WRONG_ON_MPS or (name in _NOT_COMPLEX_ON_MPS and args[0].is_complex())
        ):
            raise TypeError(f"{name} of {args[0].dtype} is missing or wrong on MPS")
        stays = args[0].is_meta if name == "copy_" else target in (None, DEVICE)
        upload = stays and any(x.is_cpu and (x.dim() or "copy" in name) for x in inputs)
        if upload and name not in ("_to_copy", "copy_", "index", "index_put", "index_put_"):
            raise RuntimeError(f"{func} got tensors on both the host and the device")
        masked = name == "index" and any(x.dtype == torch.bool for x in inputs[1:])
        waits = name in _WAITING or masked or (not stays and "copy" in name)
        if self._graph and (upload or waits):
            raise RuntimeError(f"{func} needs the host, which a graph cannot capture")
        self.bill.copies += upload
        self.bill.waits += waits

        result = self._run(func, args, kwargs, stays) if self.values else func(*args, **kwargs)
        here = [x for x in inputs + _tensors(result) if x.is_meta]
        self._check_precision(name, here)
        if not waits and not (upload and "copy" in name) and any(x.numel() for x in here):
            self.bill.operators[name] += 1
            doubles = [x.numel() for x in here if x.dtype in _DOUBLE]
            self.bill.float64 += bool(doubles)
            self.bill.longest_float64 = max([self.bill.longest_float64, *doubles])
        if name.startswith("_fft_"):
            size = max(args[0].shape[args[1][-1]], result.shape[args[1][-1]])
            batch = args[0].numel() // args[0].shape[args[1][-1]]
            self.bill.plans.add((name, size, batch, result.dtype))
        return result

    def _check_precision(self, name: str, tensors: list[Tensor]) -> None:
        if self.mps and any(x.dtype in _DOUBLE for x in tensors):
            raise TypeError(f"{name} uses float64, which this device does not have")

    def _run(self, func: Any, args: Any, kwargs: Any, stays: bool) -> Any:
        name = func.overloadpacket.__name__
        inputs = _tensors((args, kwargs))
        args, kwargs = tree_map_only(Tensor, _on_host, (args, kwargs))
        hosted = _tensors((args, kwargs))  # Held, so that no other tensor takes one's id.
        given = dict(zip(map(id, hosted), inputs, strict=True))
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        if name == "_efficientzerotensor":  # Its result has no memory to stand behind another.
            func = torch.ops.aten.zeros.default
        if name in _PRODUCTS and _products_are_rounded():
            args = (*args[:-2], *map(_as_tf32, args[-2:]))
        elif self.tf32 and name in _CONVOLUTIONS:
            args = tree_map_only(Tensor, _as_tf32, args)
        result = func(*args, **kwargs)
        if self._graph:
            fresh = [x for x in _tensors(result) if id(x) not in given]
            self._graph.add(func, args, kwargs, result, inputs, fresh)
        if not stays:
            return result
        return tree_map_only(
            Tensor, lambda x: given[id(x)] if id(x) in given else _on_device(x), result
        )


@contextlib.contextmanager
def simulated(**options: bool) -> Iterator[Accelerator]:
    """An `Accelerator`, which also answers what the library would ask CUDA or MPS."""
    accelerator = Accelerator(**options)
    answers = {
        "_WITHOUT_FLOAT64": (DEVICE.type,) * accelerator.mps,
        "capturing": lambda device: accelerator.capturing,
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(modes, **answers))
        # Tables that modules share would pass from one device to the next, or come without values.
        stack.enter_context(mock.patch.multiple(modes.SHARED, _entries=OrderedDict(), _captured={}))
        if accelerator.tf32:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("high")
        yield stack.enter_context(accelerator)


class Graph:
    """Operators on fixed addresses. Memory from outside is spoiled once its owner lets go of it."""

    def __init__(self) -> None:
        self._calls: list[Any] = []
        self._own: dict[int, torch.UntypedStorage] = {}
        self._outside: list[tuple[weakref.ref, torch.UntypedStorage]] = []

    def add(self, func: Any, args: Any, kwargs: Any, result: Any, inputs: Any, fresh: Any) -> None:
        self._calls.append((func, args, kwargs, result))
        self._own |= {id(x.untyped_storage()): x.untyped_storage() for x in fresh}
        for x in inputs:
            if x.is_meta and id(_memory(x)) not in self._own:
                self._outside.append((weakref.ref(x.untyped_storage()), _memory(x)))

    def finish(self) -> None:
        with torch._C._DisableTorchDispatch():
            for memory in self._own.values():
                _spoil(memory)

    def replay(self) -> None:
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            for owner, memory in self._outside:
                if owner() is None:
                    _spoil(memory)
            for func, args, kwargs, result in self._calls:
                for old, new in zip(_tensors(result), _tensors(func(*args, **kwargs)), strict=True):
                    old.copy_(new)
