"""Signals as tensors: what counts as one or as a padded batch, and their complex values."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._arguments import typed
from .modes import exporting, readable, symbolic

Lengths = Tensor | Sequence[int]

_MOST_CHANNELS = 32


def widened(x: Tensor) -> Tensor:
    """Return `x` in float32 or complex64 if it has less precision, otherwise as it is."""
    if x.dtype in (torch.float16, torch.bfloat16):
        return x.float()
    return x.to(torch.complex64) if x.dtype == torch.complex32 else x


def as_complex(x: Tensor) -> Tensor:
    """Return `x` as complex numbers."""
    return x if x.is_complex() else torch.view_as_complex(torch.stack([x, torch.zeros_like(x)], -1))


def as_parts(values: Tensor) -> Tensor:
    """Real numbers, with a last axis for the parts. ONNX does little with complex tensors."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]


def from_parts(parts: Tensor, like: Tensor) -> Tensor:
    """Undo `as_parts`, for a tensor that is complex if `like` is."""
    return torch.view_as_complex(parts) if like.is_complex() else parts.squeeze(-1)


def real_numbers(y: Tensor) -> Tensor:
    """`(..., samples)` as real numbers, with the parts of complex ones side by side."""
    return as_parts(y).flatten(-2) if y.is_complex() else y


def squared(y: Tensor) -> Tensor:
    """`|y|^2`, without the square root that `abs` would take."""
    if not y.is_complex():
        return y * y
    re, im = as_parts(y).unbind(-1)
    return torch.addcmul(re * re, im, im)


def magnitude(y: Tensor) -> Tensor:
    """`|y|`. The gradient of torch's complex `abs` overflows on the smallest values."""
    if not y.is_complex():
        return y.abs()
    if exporting():
        return squared(y).sqrt()
    re, im = as_parts(y).unbind(-1)
    zero = (re == 0) & (im == 0)
    return torch.hypot(re.masked_fill(zero, 1), im).masked_fill(zero, 0)


def phase(y: Tensor) -> Tensor:
    """The angle of `y`. The gradient of torch's `angle` overflows on small values."""
    if not y.is_complex():
        return y.angle()
    re, im = as_parts(y).unbind(-1)
    size = torch.maximum(re.abs(), im.abs()).detach()
    zero = size < torch.finfo(size.dtype).tiny
    size = size.masked_fill(zero, 1)
    return torch.atan2((im / size).masked_fill(zero, 0), (re / size).masked_fill(zero, 1))


def root(power: Tensor, exponent: float = 0.5) -> Tensor:
    """`power ** exponent`, with a gradient of 0 at silence, where a root's is infinite."""
    silent = power < torch.finfo(power.dtype).tiny
    return (power.masked_fill(silent, 1) ** exponent).masked_fill(silent, 0)


def as_values(x: Tensor, name: str, *, allow_complex: bool = False) -> Tensor:
    """Check that `x` is a tensor of floats with a last axis; return it in the precision to use."""
    if not isinstance(x, Tensor):
        x = typed(name, x, Tensor, f"a tensor; convert it with torch.as_tensor({name})")
    if x.is_complex():
        if not allow_complex:
            raise TypeError(
                f"{name} has dtype {x.dtype}, but real input is needed; pass {name}.real, or "
                "use a bank with onesided=False for I/Q signals"
            )
    elif not x.is_floating_point():
        raise TypeError(f"{name} has dtype {x.dtype}; convert it with {_conversion(name, x.dtype)}")
    if x.dim() == 0:
        raise ValueError(f"{name} has shape () and so no samples; pass (..., time)")
    return widened(x)


def as_signal(
    x: Any, *, name: str = "x", allow_complex: bool = False, allow_no_samples: bool = False
) -> Tensor:
    """`as_values` for a `(..., time)` signal, or with `allow_no_samples` for a stream's chunk."""
    x = as_values(x, name, allow_complex=allow_complex)
    if not allow_no_samples and x.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)} and so no samples; pass (..., time) with at least "
            "one sample on the last axis"
        )
    rows, samples = x.shape[-2:] if x.dim() > 1 else (1, 1)
    # Many streams in short chunks are ordinary, so there it takes more rows to be a mistake.
    many = 8192 if allow_no_samples else 1000
    if not symbolic(rows) and not symbolic(samples) and samples <= _MOST_CHANNELS and rows >= many:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, which looks like (time, channels); time goes "
            f"last, so pass {name}.transpose(-1, -2), or {name}.unsqueeze(-2) if the signals "
            "really are this short"
        )
    return x


def _conversion(name: str, dtype: torch.dtype) -> str:
    if dtype == torch.uint8:
        return f"({name}.float() - 128) / 128"
    if dtype in (torch.int8, torch.int16, torch.int32):
        return f"{name}.float() / {torch.iinfo(dtype).max + 1}"
    return f"{name}.float(), scaled so that full scale is 1"


def as_lengths(lengths: Lengths, x: Tensor) -> Tensor:
    """Check `lengths` against `x`, `(..., time)`, and shape it to broadcast as `(..., 1)`.

    It has one entry an item of the first leading dimensions, so `(batch,)` serves
    `(batch, channels, time)`. Its values are checked only on a CPU, where that costs no wait.
    """
    lengths = sample_counts(lengths)
    if lengths.dim() >= x.dim() or lengths.shape != x.shape[: lengths.dim()]:
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)} for a signal of shape {tuple(x.shape)}; "
            f"pass one length an item, {tuple(x.shape[:-1])}"
        )
    if readable(lengths) and (lengths > x.shape[-1]).any():
        raise ValueError(
            f"lengths holds {int(lengths.max())}; use 0 to the padded length, {x.shape[-1]}"
        )
    return lengths.to(x.device).reshape(*lengths.shape, *[1] * (x.dim() - lengths.dim()))


def zero_past(x: Tensor, counts: Tensor) -> Tensor:
    """`x` with zeros from `counts`, `(..., 1)`, onward, whatever was there: NaN too."""
    return torch.where(torch.arange(x.shape[-1], device=x.device) < counts, x, 0)


def sample_counts(lengths: Lengths | int) -> Tensor:
    """`lengths` as a tensor, if they are numbers of samples."""
    lengths = torch.as_tensor(lengths)
    if lengths.numel() and (lengths.is_floating_point() or lengths.dtype == torch.bool):
        raise TypeError(
            f"lengths has dtype {lengths.dtype}; pass numbers of samples as integers, for "
            "relative lengths (lengths * x.shape[-1]).round().long()"
        )
    if readable(lengths) and (lengths < 0).any():
        raise ValueError(f"lengths holds {int(lengths.min())}; use 0 to the padded length")
    return lengths.long()
