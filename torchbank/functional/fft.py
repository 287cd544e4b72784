"""FFTs along the last axis that take an empty batch, which MKL refuses, and good FFT sizes."""

import torch
from torch import Tensor

from .modes import tracing


def _hollow(x: Tensor) -> bool:
    return not tracing() and x.numel() == 0


def _nothing(x: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """An empty result that still hangs on `x` in the autograd graph."""
    total = x.real.sum(-1, keepdim=True)
    return total.expand(*x.shape[:-1], size).to(dtype).contiguous()


def _complex(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, torch.complex64)


def fft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.fft`."""
    if _hollow(x):
        return _nothing(x, n or x.shape[-1], _complex(x))
    return torch.fft.fft(x, n, norm=norm)


def ifft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.ifft`."""
    if _hollow(x):
        return _nothing(x, n or x.shape[-1], _complex(x))
    return torch.fft.ifft(x, n, norm=norm)


def rfft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.rfft`."""
    if _hollow(x):
        return _nothing(x, (n or x.shape[-1]) // 2 + 1, _complex(x))
    return torch.fft.rfft(x, n, norm=norm)


def irfft(x: Tensor, n: int, *, norm: str = "backward") -> Tensor:
    """`torch.fft.irfft`. The caller makes the DC and Nyquist bins real: devices differ on them."""
    if _hollow(x):
        return _nothing(x, n, x.real.dtype)
    return torch.fft.irfft(x, n, norm=norm)


def round_up(count: int, unit: int) -> int:
    """The least multiple of `unit` that is at least `count` (which may be a symbol)."""
    return (count + unit - 1) // unit * unit


def power_of_two(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


# One octave of sizes with no prime factor above 7.
_FINE = (32, 35, 36, 40, 42, 45, 48, 50, 54, 56, 60, 64)
_COARSE = (32, 40, 48, 56, 64)


def fast_size(count: int, unit: int = 1, *, coarse: bool = False) -> int:
    """A quick FFT size of at least `count` that is a multiple of `unit`.

    There are eleven sizes to an octave, or four if `coarse`, so that signals of many lengths share
    few tables.
    """
    units = (int(count) + unit - 1) // unit  # torch.jit.trace passes sizes as tensors
    scale = power_of_two(units)
    sizes = [
        rung * scale // 64 for rung in (_COARSE if coarse else _FINE) if rung * scale % 64 == 0
    ]
    return unit * min([size for size in sizes if size >= units])


def is_smooth(size: int, largest: int = 13) -> bool:
    """Whether a size has no prime factor above `largest`."""
    for factor in range(2, largest + 1):
        while size % factor == 0:
            size //= factor
        if size == 1:
            break
    return size == 1
