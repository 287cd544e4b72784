"""How designs are named, written into checkpoints and compared, and where old pickles look."""

import hashlib
import importlib
import json
import math
import sys
import types
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

FORMAT = 2

# Each module, and the paths by which pickles of format 1 name its classes.
_MOVED = {
    "features.constant_q": "constant_q.learning",
    "features.cqt": "constant_q.cqt constant_q.features",
    "features.spectrogram": "layers.spectrogram layers.stft_frames",
    "filters.bandpass": "filters.shapes",
    "nn.band_layers": "layers.band_codec layers.band_conv layers.band_norm",
    "nn.equalizer": "layers.augment layers.equalizer",
    "nn.losses": "constant_q.loss layers.loss",
    "nn.wrappers": "layers.aliasing layers.directions",
    "streaming.chunks": "constant_q.streaming layers.streaming layers.streaming_spectrogram",
    "streaming.step": "realtime.step",
    **{f"nn.{name}": f"layers.{name}" for name in ("band_map", "griffin_lim")},
    **{f"features.{name}": f"layers.{name}" for name in ("leaf", "pcen")},
}


def register_moved_modules() -> None:
    """Let `pickle` find the classes that it knows by an earlier path."""
    for new, paths in _MOVED.items():
        for old in paths.split():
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
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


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
