"""Every private torch API that the library uses. None has a public equivalent.

`tests/core/test_internals.py` checks each one, so a change in torch fails there by name.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes as without_dispatch_modes
from torch.utils._pytree import GetAttrKey, register_pytree_node, tree_leaves
from torch.utils.data._utils.collate import collate, default_collate_fn_map

__all__ = [
    "GetAttrKey",
    "collate",
    "constant_in_graphs",
    "default_collate_fn_map",
    "differentiable",
    "exporting",
    "faking",
    "last_backward",
    "parse_to",
    "register_pytree_node",
    "replaying_compiled_graphs",
    "transforming",
    "tree_leaves",
    "watched",
    "without_dispatch_modes",
]

F = TypeVar("F", bound=Callable[..., Any])


def exporting() -> bool:
    """Whether the call is being recorded by `torch.export`, for ONNX or otherwise."""
    # Some versions of Dynamo answer True to is_exporting() under torch.compile too.
    return torch.compiler._is_exporting_flag


def transforming() -> bool:
    """Whether the call is under a `torch.func` transform or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def watched() -> bool:
    """Whether a dispatch or function mode, such as that of `make_fx`, must see every operator."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_torch_function_mode_enabled()


def faking() -> bool:
    """Whether even ordinary tensors give fake ones, which have no values to plan with."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def last_backward() -> bool:
    """Whether the running backward pass frees its graph, and so may overwrite what was saved."""
    return (
        not torch.is_grad_enabled() and not torch._C._autograd._get_current_graph_task_keep_graph()
    )


def replaying_compiled_graphs() -> bool:
    """Whether this process may be using `torch.compile(mode="reduce-overhead")`."""
    return "torch._inductor.cudagraph_trees" in sys.modules


def constant_in_graphs(function: F) -> F:
    """`torch.compiler.assume_constant_result`, which would import the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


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
