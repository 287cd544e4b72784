"""What counts as a signal, and the precision in which it is processed."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_CHANNELS = 32
_SUSPECT_NUMBERS = 1 << 26


def widened(x: Tensor) -> Tensor:
    """Return `x` in float32 or complex64 if it has less precision, otherwise as it is."""
    if x.dtype in (torch.float16, torch.bfloat16):
        return x.float()
    return x.to(torch.complex64) if x.dtype == torch.complex32 else x


def as_complex(x: Tensor) -> Tensor:
    """Return `x` as complex numbers."""
    return x if x.is_complex() else torch.view_as_complex(torch.stack([x, torch.zeros_like(x)], -1))


def as_signal(
    x: object,
    *,
    name: str = "x",
    allow_complex: bool = False,
    allow_no_samples: bool = False,
    overhead: float = 0,
) -> Tensor:
    """Check a `(..., time)` signal and return it in the precision to compute in.

    `overhead` is how many numbers the caller makes for each row however short the row is. With
    it a `(time, channels)` array is refused before it fills the memory.
    """
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} is a {type(x).__name__}, not a tensor; convert it with torch.as_tensor({name})"
        )
    if x.is_complex():
        if not allow_complex:
            raise TypeError(
                f"{name} has dtype {x.dtype}, but real input is needed; pass {name}.real, or "
                "use a FilterBank with onesided=False for I/Q signals"
            )
    elif not x.is_floating_point():
        raise TypeError(f"{name} has dtype {x.dtype}; convert it with {_conversion(name, x.dtype)}")
    if x.dim() == 0 or (not allow_no_samples and x.shape[-1] == 0):
        raise ValueError(
            f"{name} has shape {tuple(x.shape)} and so no samples; pass (..., time) with at least "
            "one sample on the last axis"
        )
    if (
        overhead
        and not torch.compiler.is_compiling()
        and x.dim() > 1
        and x.shape[-1] <= _MOST_CHANNELS < x.shape[-2]
        and (numbers := x.shape[:-1].numel() * overhead) > _SUSPECT_NUMBERS
    ):
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, which looks like (time, channels) and would need "
            f"{4e-9 * numbers:.1f} GB; time goes last, so pass {name}.transpose(-1, -2) "
            "(or smaller batches, if the signals really are this short)"
        )
    return widened(x)


def _conversion(name: str, dtype: torch.dtype) -> str:
    if dtype == torch.uint8:
        return f"({name}.float() - 128) / 128"
    if dtype in (torch.int8, torch.int16, torch.int32):
        return f"{name}.float() / {torch.iinfo(dtype).max + 1}"
    return f"{name}.float(), scaled so that full scale is 1"


def count_rows(shape: Sequence[int]) -> int:
    """The product of sizes, which may be symbols."""
    rows = 1
    for size in shape:
        rows = rows * size
    return rows
