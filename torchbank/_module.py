"""How every module owns its parameters and constants, freezes, and reads a checkpoint."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from ._ops.modes import TableCache, placed, present_parameter, widest
from ._stored import FORMAT, decoded, encoded, require_readable, require_same


class Layer(nn.Module):
    """A module that can be frozen, with all its parts."""

    _trained: ClassVar[tuple[str, ...]] = ()
    """The names that its own parameters may have. `parametrize`, `prune` and `DataParallel` all
    take them out of `_parameters`, so they are read with `_values` or `_value` alone."""

    def _values(self) -> dict[str, Tensor]:
        """The present value of each parameter that the module has."""
        values = {name: present_parameter(self, name) for name in self._trained}
        return {name: value for name, value in values.items() if value is not None}

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        """The attributes in which a frozen copy holds these values of the parameters."""
        return {"_buffers": {name: value.clone() for name, value in values.items()}}

    @torch.no_grad()
    def frozen(self) -> Self:
        """A copy that gives the same numbers, but no longer learns and shares nothing with this.

        Examples:
            >>> from torchbank import FilterBank
            >>> list(FilterBank.mel(16_000, 8, learnable=True).frozen().parameters())
            []
        """
        kind: Any = type_before_parametrizations(self)
        values = self._values()
        state = {k: v for k, v in kind.__getstate__(self).items() if k not in values}
        state |= vars(nn.Module()) | {"training": self.training}
        state |= self._baked({name: value.detach() for name, value in values.items()})
        # A subclass may have other tensors. Those such as `weight_orig` are spent.
        for name, tensor in (self._parameters | self._buffers).items():
            if name not in values and name.rpartition("_")[0] not in values:
                state["_buffers"][name] = None if tensor is None else tensor.detach().clone()
        for name, part in self._modules.items():
            if name not in state | state["_modules"] and name != "parametrizations":
                state["_modules"][name] = frozen_copy(part)
        made = kind.__new__(kind)
        made.__setstate__(state)
        return made


def frozen_copy(module: Any) -> Any:
    """`module.frozen()`; of a user's module, a copy whose parameters need no gradient."""
    if isinstance(module, Layer):
        return module.frozen()
    if type(module) is nn.ModuleList:
        return nn.ModuleList(map(frozen_copy, module))
    if module is None:
        return None
    # What `prune` and its like have computed has a history, which `deepcopy` refuses.
    tensors = [v for part in module.modules() for v in vars(part).values() if isinstance(v, Tensor)]
    computed = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    return copy.deepcopy(module, computed).requires_grad_(False)


class DesignedModule(Layer):
    """Keeps a design safe from casts, and checks it against checkpoints.

    A subclass names in `_settings` the attributes that change its output, or gives them from
    `_describe()`. If it has constants, it gives them from `_derive()` and calls `_build()`. They
    follow the module's device but are no buffers, so that neither `.half()`, `to_empty`,
    mixed-precision wrappers nor a broadcast from another rank can touch them. They stay out of
    `state_dict` and pickles, and so does every attribute that `_derive()` adds.
    """

    _settings: ClassVar[tuple[str, ...]] = ()
    _unrecorded: ClassVar[tuple[str, ...]] = ()
    """The settings that checkpoints of format 1 lack."""
    _implied: ClassVar[dict[str, Any]] = {}
    """The settings that format 1 left out when they had these values."""
    _design_type: ClassVar[Any] = None
    """The class of `_design`, if that is pickled through `to_dict` and `from_dict`."""
    _learned: dict[str, Any] | None = None
    """Of a frozen module, the values that its parameters had."""
    _derived: frozenset[str] = frozenset(["_derived", "_host", "_placed", "_cache"])

    def __init__(self) -> None:
        super().__init__()
        self._host: dict[str, Tensor] = {}
        self._place(torch.empty(0))

    def _describe(self) -> dict[str, Any]:
        """The design, in plain JSON types."""
        settings = {name: getattr(self, name) for name in self._settings}
        return settings if self._design_type is None else vars(self)["_design"].to_dict()

    def _derive(self) -> dict[str, np.ndarray]:
        """Set the attributes that follow from the design, and return its constants."""
        return {}

    def _build(self, anchor: Tensor | None = None) -> None:
        """Derive the constants. `anchor` is an empty tensor with the module's device and dtype."""
        given = set(vars(self)) - self._derived
        learned = {f"learned_{name}": value for name, value in (self._learned or {}).items()}
        with torch.inference_mode(False):
            arrays = (self._derive() | learned).items()
            self._host = {name: torch.from_numpy(np.array(array)) for name, array in arrays}
            self._place(self._anchor if anchor is None else anchor)
        self._derived = self._derived | frozenset(vars(self)) - given

    def _place(self, anchor: Tensor) -> None:
        self._anchor, self._cache = anchor, TableCache()
        with torch.inference_mode(False):
            self._placed = {name: placed(c, anchor.device) for name, c in self._host.items()}

    def _move(self, anchor: Tensor) -> None:
        # A CUDA graph may hold the addresses of the constants and tables.
        if anchor.device == self._anchor.device:
            self._anchor = anchor
        else:
            self._place(anchor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._move(fn(self._anchor))
        return self

    def _constant(
        self, name: str, device: torch.device, dtype: torch.dtype | None = None
    ) -> Tensor:
        """A constant on `device`, by default in its design's dtype or the nearest that is there."""
        value = self._placed[name]
        if value.device == device and dtype in (None, value.dtype):
            return value

        def build() -> Tensor:
            there = value if value.device == device else placed(self._host[name], device)
            return there if dtype is None else there.to(dtype)

        return self._cache.get(("constant", name, dtype), torch.empty(0, device=device), build)

    @property
    def _learns(self) -> bool:
        """Whether the module has parameters of its own, and so can keep no table of them."""
        return any([getattr(self, name, None) is not None for name in self._trained])  # noqa: C419

    def _value(self, name: str, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
        """A parameter, or the value at which it was frozen; by default in the `widest` type."""
        if self._learned is not None:
            return self._constant(f"learned_{name}", device, dtype)
        return present_parameter(self, name).to(widest(device) if dtype is None else dtype)

    def _like(self) -> Tensor:
        """An empty tensor on the module's device, in the precision of what it reports."""
        like = [*self._values().values(), self._anchor][0]
        return like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        return {"_learned": listed(values) or self._learned}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in self._settings)

    def reset_parameters(self) -> None:
        """Return to the initial design, which is where every parameter is zero."""
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k not in self._derived}
        if self._design_type is not None:
            state["_design"] = state["_design"].to_dict()
        return state | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_anchor": torch.empty(0)} | state
        require_readable(state.pop("_format", 1), "pickle")
        if self._design_type is not None:
            state["_design"] = self._design_type.from_dict(state["_design"])
        super().__setstate__(state)
        self._build()

    def get_extra_state(self) -> Tensor:
        """The design, with a frozen module's values, as JSON in a tensor of bytes."""
        return encoded(self._describe() | ({"learned": self._learned} if self._learned else {}))

    def set_extra_state(self, state: Tensor) -> None:
        """Check a checkpoint's design, and take a frozen module's values from it.

        Some loaders, such as that of transformers, call this and never `load_state_dict`.
        """
        if not state.is_meta:
            version, design = decoded(state)
            (self._adopt if version > 1 else self._migrate)(design)
            if self._anchor.is_meta:
                self._move(torch.empty_like(self._anchor, device=state.device))

    def _adopt(self, design: dict[str, Any]) -> None:
        """Accept the design of a checkpoint, or say how it differs from this module's."""
        learned = design.get("learned")
        require_same(design | {"learned": None}, self._describe())
        require_frozen_alike(learned is not None, self._learned is not None)
        if learned != self._learned:  # A frozen module's values load as parameters do.
            self._learned = learned
            self._build()

    def _former_defaults(self, design: dict[str, Any]) -> dict[str, Any]:
        """The attributes to change, where a design of format 1 has what was then the default."""
        return {}

    def _migrate(self, design: dict[str, Any]) -> None:
        """`_adopt` for format 1, so that a trained model keeps the numbers it was trained on."""
        design, before = self._implied | design, dict(vars(self))
        try:
            if changes := self._former_defaults(design):
                vars(self).update(changes)
                self._build()
            ours = self._describe()
            self._adopt({name: ours[name] for name in self._unrecorded if name in ours} | design)
        except ValueError:
            vars(self).update(before)
            raise

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        local_metadata, *_, error_msgs = rest
        key = prefix + "_extra_state"
        try:
            if key not in state_dict and set(self._describe()) <= set(self._unrecorded):
                self._migrate({})
                state_dict[key] = self.get_extra_state()
            elif key in state_dict:  # Before torch calls it, so that a refusal changes nothing.
                self.set_extra_state(state_dict[key])
        except ValueError as error:
            name = f"{type(self).__name__} {prefix[:-1]}".strip()
            error_msgs.append(f"the checkpoint holds a different design of {name}: {error}")
            return
        super()._load_from_state_dict(state_dict, prefix, *rest)
        like = next(self.parameters(recurse=False), None)
        if like is not None and local_metadata.get("assign_to_params_buffers"):
            self._move(like.new_empty(0))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        earlier = [] if keep_vars else [v for v in destination.values() if isinstance(v, Tensor)]
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # A module that a model holds twice is saved twice; safetensors refuses shared memory.
        for name, value in self.named_parameters(recurse=False):
            if type(value) is nn.Parameter and any(
                type(other) is Tensor
                and other.layout == torch.strided
                and other.untyped_storage() is value.untyped_storage()
                for other in earlier
            ):
                destination[prefix + name] = value.detach().clone()


def listed(values: dict[str, Tensor]) -> dict[str, Any]:
    """Parameters as lists. On the meta device they are zeros, until a checkpoint brings them."""
    return {name: (np.zeros(v.shape) if v.is_meta else v).tolist() for name, v in values.items()}


def require_frozen_alike(theirs: bool, ours: bool) -> None:
    """Refuse a frozen module's checkpoint for one that is not frozen, and the reverse."""
    if theirs and not ours:
        raise ValueError("it is frozen; build the module as learnable, and load module.frozen()")
    if ours and not theirs:
        raise ValueError("it is not a frozen module's; load it first, and then call frozen()")
