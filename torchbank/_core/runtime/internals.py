"""Every private torch API that the library uses. None has a public equivalent.

`tests/core/test_internals.py` checks each one, so a change in torch fails there by name.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes as without_dispatch_modes
from torch.utils._pytree import GetAttrKey, register_pytree_node, tree_leaves
from torch.utils.data._utils.collate import collate, default_collate_fn_map

__all__ = [
    "GetAttrKey",
    "collate",
    "default_collate_fn_map",
    "differentiable",
    "exporting",
    "faking",
    "parse_to",
    "register_pytree_node",
    "transforming",
    "tree_leaves",
    "watched",
    "without_dispatch_modes",
]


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
