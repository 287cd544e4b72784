"""How designs are named, written into checkpoints and compared, and where old pickles look."""

import hashlib
import importlib
import json
import math
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT = 2

# Pickles of format 1 name these modules, whose classes now live in the others.
_MOVED = {
    "constant_q.cqt": "features.cqt",
    "constant_q.features": "features.cqt",
    "constant_q.learning": "features.constant_q",
    "constant_q.loss": "nn.losses",
    "constant_q.streaming": "streaming.chunks",
    "filters.shapes": "filters.bandpass",
    "layers.aliasing": "nn.wrappers",
    "layers.augment": "nn.equalizer",
    "layers.band_codec": "nn.band_layers",
    "layers.band_conv": "nn.band_layers",
    "layers.band_map": "nn.band_map",
    "layers.band_norm": "nn.band_layers",
    "layers.directions": "nn.wrappers",
    "layers.equalizer": "nn.equalizer",
    "layers.griffin_lim": "nn.griffin_lim",
    "layers.leaf": "features.leaf",
    "layers.loss": "nn.losses",
    "layers.pcen": "features.pcen",
    "layers.spectrogram": "features.spectrogram",
    "layers.stft_frames": "features.stft_frames",
    "layers.streaming": "streaming.chunks",
    "layers.streaming_spectrogram": "streaming.chunks",
    "realtime.step": "streaming.step",
}


def register_moved_modules() -> None:
    """Let `pickle` find the classes that it knows by an earlier path."""
    for old, new in _MOVED.items():
        parent = f"torchbank.{old.split('.')[0]}"
        sys.modules.setdefault(parent, types.ModuleType(parent))
        sys.modules[f"torchbank.{old}"] = importlib.import_module(f"torchbank.{new}")


def require_readable(version: int, what: str, newest: int = FORMAT) -> None:
    """Refuse what a later release has stored."""
    if version > newest:
        raise ValueError(
            f"this {what} has format {version}, and this torchbank reads up to {newest}; "
            "upgrade torchbank"
        )


def encoded(design: Mapping[str, Any], version: int = FORMAT) -> Tensor:
    """A design as JSON in a tensor of bytes, which every checkpoint format can hold."""
    text = json.dumps({"format": version, "design": design}, separators=(",", ":"))
    return torch.from_numpy(np.frombuffer(text.encode(), dtype=np.uint8).copy())


def decoded(stored: Tensor) -> tuple[int, dict[str, Any]]:
    """The format and the design that `encoded` wrote."""
    try:
        record = json.loads(bytes(stored.to("cpu", torch.uint8).tolist()))
        version, design = record["format"], record["design"]
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "its _extra_state is damaged; when you average checkpoints, copy that entry unchanged"
        ) from None
    require_readable(version, "checkpoint")
    return version, design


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
    """The first place where a checkpoint's design differs from a module's, in words."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        pairs = [(theirs.get(k), ours.get(k), f"{name} {k}".strip()) for k in {**ours, **theirs}]
    elif isinstance(theirs, list | tuple) and isinstance(ours, list | tuple):
        if len(theirs) != len(ours):
            return f"{name} has {len(theirs)} entries in the checkpoint and {len(ours)} here"
        pairs = [(a, b, f"{name}[{i}]") for i, (a, b) in enumerate(zip(theirs, ours, strict=True))]
    else:
        numbers = isinstance(theirs, int | float) and isinstance(ours, int | float)
        # Edges or windows that were computed in float32 differ that much between machines. A
        # setting that stands alone, such as a floor, may be tiny and still count.
        slack = 1e-7 if name.endswith("]") else 0
        if theirs == ours or (numbers and math.isclose(theirs, ours, rel_tol=1e-6, abs_tol=slack)):
            return None
        return f"{name} is {theirs!r:.60} in the checkpoint and {ours!r:.60} here"
    return next(filter(None, (difference(*pair) for pair in pairs)), None)


def require_same(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
    """Refuse a checkpoint's design that is not the module's, and name each setting that differs."""
    found = [difference(theirs.get(name), ours.get(name), name) for name in {**ours, **theirs}]
    if listed := ", ".join(filter(None, found)):
        raise ValueError(f"{listed}; build the module with the checkpoint's arguments")
