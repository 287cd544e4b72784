"""The base of every module that is built from a float64 design."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ._core.runtime.cache import TableCache
from ._core.runtime.devices import placed
from ._core.runtime.modes import tracing

_FORMAT = 1
_DERIVED = ("_host", "_placed", "_anchor", "_cache")


def _rounded(value: Any) -> Any:
    """Floats to 7 digits, so that the last bit of a platform's `pow` does not change a design."""
    if isinstance(value, float):
        return float(f"{value:.7g}") + 0.0
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    return [_rounded(item) for item in value] if isinstance(value, list | tuple) else value


def fingerprint(design: Mapping[str, Any]) -> str:
    """A short name for a design of plain JSON types."""
    text = json.dumps(_rounded(design), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def difference(theirs: Any, ours: Any, name: str = "") -> str | None:
    """The first place where two designs differ, in words."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        pairs = [(theirs.get(k), ours.get(k), f"{name} {k}".strip()) for k in {**ours, **theirs}]
    elif isinstance(theirs, list) and isinstance(ours, list):
        if len(theirs) != len(ours):
            return f"{name} has {len(theirs)} entries in the checkpoint and {len(ours)} here"
        pairs = [(a, b, f"{name}[{i}]") for i, (a, b) in enumerate(zip(theirs, ours, strict=True))]
    else:
        numbers = isinstance(theirs, int | float) and isinstance(ours, int | float)
        # Edges or windows that were computed in float32 differ that much between machines.
        if theirs == ours or (numbers and math.isclose(theirs, ours, rel_tol=1e-6, abs_tol=1e-7)):
            return None
        return f"{name} is {theirs!r:.60} in the checkpoint and {ours!r:.60} here"
    return next(filter(None, (difference(*pair) for pair in pairs)), None)


class DesignedModule(nn.Module):
    """Keeps a design safe from casts, and checks it against checkpoints.

    A subclass gives `_arrays()`, its constants in NumPy, and `_describe()`, its design in plain
    JSON types, and calls `_build()` once both work. The constants follow the module's device but
    are no buffers, so that neither `.half()`, `to_empty`, mixed-precision wrappers nor a
    broadcast from another rank can touch them. They stay out of `state_dict` and pickles.
    """

    def _arrays(self) -> dict[str, np.ndarray]:
        return {}

    def _describe(self) -> dict[str, Any]:
        raise NotImplementedError

    def reset_parameters(self) -> None:
        """Return to the initial design, which is where every parameter is zero."""
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)

    def _build(self, anchor: Tensor | None = None) -> None:
        """Derive the constants. `anchor` is an empty tensor with the module's device and dtype."""
        with torch.inference_mode(False):
            arrays = self._arrays().items()
            self._host = {name: torch.from_numpy(np.array(array)) for name, array in arrays}
            self._placed: dict[str, Tensor] = {}
            vars(self).pop("_anchor", None)
            self._place(torch.empty(0) if anchor is None else anchor)

    def _place(self, anchor: Tensor) -> None:
        before, self._anchor = vars(self).get("_anchor"), anchor
        # A CUDA graph may hold the addresses of the constants and tables.
        if before is not None and before.device == anchor.device and not anchor.is_cpu:
            return
        with torch.inference_mode(False):
            self._placed = {
                name: placed(value, anchor.device) for name, value in self._host.items()
            }
        self._cache = TableCache()

    def _constant(
        self, name: str, device: torch.device, dtype: torch.dtype | None = None
    ) -> Tensor:
        """A constant on `device`, by default in its design's dtype or the nearest that is there.

        Off the CPU, a copy or a cast is made once.
        """
        value = self._placed[name]
        if value.device == device and dtype in (None, value.dtype):
            return value

        def build() -> Tensor:
            there = value if value.device == device else placed(self._host[name], device)
            return there if dtype is None else there.to(dtype)

        if device.type == "cpu" or tracing():
            return build()
        return self._cache.get(("constant", name, dtype), torch.empty(0, device=device), build)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place(fn(self._anchor))
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in _DERIVED}
        state.pop("_compiled_call_impl", None)
        return {**state, "_anchor": self._anchor, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        _require_readable(state.pop("_format"), "pickle")
        super().__setstate__(state)
        self._build(self._anchor)

    def get_extra_state(self) -> Tensor:
        """The design as JSON in a tensor of bytes, which every checkpoint format can hold."""
        text = json.dumps({"format": _FORMAT, "design": self._describe()}, separators=(",", ":"))
        data = np.frombuffer(text.encode(), dtype=np.uint8).copy()
        return torch.from_numpy(data)

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: the design is checked before any parameter is loaded."""

    def _adopt(self, design: dict[str, Any]) -> None:
        """Accept the design of a checkpoint, or say how it differs from this module's."""
        if found := difference(design, json.loads(json.dumps(self._describe()))):
            raise ValueError(f"{found}; build the module with the checkpoint's arguments")

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        stored = state_dict.get(prefix + "_extra_state")
        if stored is not None and not stored.is_meta:
            try:
                self._adopt(_stored_design(stored))
            except ValueError as error:
                name = f"{type(self).__name__} {prefix[:-1]}".strip()
                error_msgs.append(f"the checkpoint holds a different design of {name}: {error}")
                return
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        if local_metadata.get("assign_to_params_buffers"):
            like = next(self.parameters(recurse=False), None)
            if like is not None:
                self._place(like.new_empty(0))
            elif self._anchor.is_meta and stored is not None:
                self._place(torch.empty_like(self._anchor, device=stored.device))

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


def anchor_of(module: DesignedModule) -> Tensor:
    """An empty tensor with the device and the dtype that the module was moved to."""
    return module._anchor


def _stored_design(stored: Tensor) -> dict[str, Any]:
    try:
        record = json.loads(bytes(stored.to("cpu", torch.uint8).tolist()))
        version, design = record["format"], record["design"]
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "its _extra_state is damaged; when you average checkpoints, copy that entry unchanged"
        ) from None
    _require_readable(version, "checkpoint")
    return design


def _require_readable(version: int, what: str) -> None:
    if version > _FORMAT:
        raise ValueError(
            f"this {what} has format {version}, and this torchbank reads up to {_FORMAT}; "
            "upgrade torchbank"
        )
