"""FFTs along the last axis that mend MKL's faults, and good FFT sizes.

MKL refuses an empty batch, and at some sizes falls short of float64's accuracy.

onnxruntime loses 50 dB or more at other sizes. So Cooley and Tukey's split takes the odd factors
out as small matrices. Values are pairs of real numbers, since ONNX has no complex tensors.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .modes import exporting, matmul, symbolic, tracing

_LOSSY_PRIMES = tuple(n for n in range(17, 150) if all(n % factor for factor in range(2, 13)))


def _hollow(x: Tensor) -> bool:
    return not tracing() and x.numel() == 0


def _nothing(x: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """An empty result that still hangs on `x` in the autograd graph."""
    total = x.real.sum(-1, keepdim=True)
    return total.expand(*x.shape[:-1], size).to(dtype).contiguous()


def _complex(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, torch.complex64)


def _lossy_prime(x: Tensor, size: int) -> int | None:
    """A factor that keeps MKL from float64's accuracy in a transform of this size.

    On Intel processors a prime from 17 to 149 costs 20 to 40 dB, unless it is the whole size.
    """
    if x.dtype not in (torch.float64, torch.complex128) or not x.is_cpu or tracing():
        return None
    return next((p for p in _LOSSY_PRIMES if size % p == 0 and size > p), None)


def _in_two_stages(x: Tensor, size: int, prime: int, inverse: bool, norm: str) -> Tensor:
    """Cooley and Tukey's split into transforms of `prime` points and of the rest."""
    rest, transform = size // prime, ifft if inverse else fft
    x = pad(x, (0, size - x.shape[-1])).unflatten(-1, (prime, rest))
    turns = torch.outer(
        *[torch.arange(n, dtype=torch.float64, device="cpu") for n in (rest, prime)]
    )
    angle = turns * ((2 if inverse else -2) * math.pi / size)
    x = transform(x.transpose(-1, -2), norm=norm) * torch.complex(angle.cos(), angle.sin())
    return transform(x.transpose(-1, -2), norm=norm).transpose(-1, -2).flatten(-2)


def fft(x: Tensor, n: int | None = None, *, norm: str = "backward", exact: bool = True) -> Tensor:
    """`torch.fft.fft`. Unless `exact`, float64 may be up to 40 dB short of its accuracy."""
    size = x.shape[-1] if n is None else n
    if _hollow(x):
        return _nothing(x, size, _complex(x))
    if exact and (prime := _lossy_prime(x, size)):
        return _in_two_stages(x, size, prime, False, norm)
    if _needs_splitting(size):
        return _exported_fft(x, size, norm)
    return torch.fft.fft(x, n, norm=norm)


def ifft(x: Tensor, n: int | None = None, *, norm: str = "backward", exact: bool = True) -> Tensor:
    """`torch.fft.ifft`, with `exact` as for `fft`."""
    size = x.shape[-1] if n is None else n
    if _hollow(x):
        return _nothing(x, size, _complex(x))
    if exact and (prime := _lossy_prime(x, size)):
        return _in_two_stages(x, size, prime, True, norm)
    if _needs_splitting(size):
        return _exported_fft(x, size, norm, inverse=True)
    return torch.fft.ifft(x, n, norm=norm)


def rfft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.rfft`."""
    size = x.shape[-1] if n is None else n
    if _hollow(x):
        return _nothing(x, size // 2 + 1, _complex(x))
    if _lossy_prime(x, size):
        bins = fft(x, size, norm=norm).narrow(-1, 0, size // 2 + 1)
        # As from a real FFT, DC and Nyquist have no imaginary part at all.
        ends = 2 * torch.arange(size // 2 + 1, device="cpu") % size == 0
        return torch.complex(bins.real, bins.imag.masked_fill(ends, 0))
    if _needs_splitting(size):
        return _exported_fft(x, size, norm, onesided=True)
    return torch.fft.rfft(x, n, norm=norm)


def irfft(x: Tensor, n: int, *, norm: str = "backward") -> Tensor:
    """`torch.fft.irfft`. The caller makes the DC and Nyquist bins real: devices differ on them."""
    if _hollow(x):
        return _nothing(x, n, x.real.dtype)
    if _lossy_prime(x, n):
        half = pad(x, (0, n // 2 + 1 - x.shape[-1]))
        mirror = half.narrow(-1, 1, (n - 1) // 2).flip(-1).conj()
        return ifft(torch.cat([half, mirror], -1), norm=norm).real.contiguous()
    if _needs_splitting(n):
        return _exported_irfft(x, n, norm)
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
# For one row, planning is most of an FFT. On Intel processors MKL plans these sizes in a tenth of
# the time of a power of two.
_QUICKLY_PLANNED = (35, 40, 45, 55, 63, 70)


def fast_size(count: int, unit: int = 1, *, coarse: bool = False) -> int:
    """A quick FFT size of at least `count` that is a multiple of `unit`.

    There are eleven sizes to an octave, or about five if `coarse`, so that signals of many lengths
    share few tables.
    """
    units = (int(count) + unit - 1) // unit  # torch.jit.trace passes sizes as tensors
    scale = power_of_two(units)
    rungs = (_QUICKLY_PLANNED if scale >= 64 else _COARSE) if coarse else _FINE
    sizes = [rung * scale // 64 for rung in rungs if rung * scale % 64 == 0]
    return unit * min([size for size in sizes if size >= units])


def sparse_size(count: int, unit: int = 1) -> int:
    """An FFT size like `fast_size`'s, from only two an octave: `unit` times 2 or 3 times `2 ** k`.

    Off the CPU a new size costs new plans, which take longer than very many spare samples.
    """
    units = (count + unit - 1) // unit
    scale = power_of_two(units)
    return unit * (3 * scale // 4 if 4 * units <= 3 * scale and scale > 2 else scale)


def is_smooth(size: int, largest: int = 13) -> bool:
    """Whether a size has no prime factor above `largest`."""
    for factor in range(2, largest + 1):
        while size % factor == 0:
            size //= factor
        if size == 1:
            break
    return size == 1


_QUICK_FACTOR, _LARGEST_FACTOR = 31, 2047


def _odd_factor(size: int) -> int | None:
    """The largest small odd factor, or else the least prime one that a matrix can hold."""
    factors = [*range(_QUICK_FACTOR, 1, -2), *range(_QUICK_FACTOR + 2, _LARGEST_FACTOR + 1, 2)]
    return next((factor for factor in factors if size % factor == 0), None)


def _needs_splitting(size: int) -> bool:
    """Whether an FFT of this size is bound for ONNX, and must be split there."""
    if not exporting() or symbolic(size) or not torch.onnx.is_in_onnx_export():
        return False
    return _odd_factor(size) is not None


def _roots(rows: int, columns: int, size: int, inverse: bool) -> np.ndarray:
    turns = np.outer(np.arange(rows), np.arange(columns)) % size / size
    return np.exp((2j if inverse else -2j) * np.pi * turns)


def _unscaled(pairs: Tensor, inverse: bool) -> Tensor:
    size = pairs.shape[-2]
    if size == 1:
        return pairs
    if (factor := _odd_factor(size)) is None:
        x = torch.view_as_complex(pairs.contiguous())
        y = torch.fft.ifft(x, norm="forward") if inverse else torch.fft.fft(x)
        return torch.view_as_real(y)
    rest, roots = size // factor, _roots(factor, factor, factor, inverse)
    matrix = np.kron(roots.real, np.eye(2)) + np.kron(roots.imag, [[0, 1], [-1, 0]])
    columns = pairs.unflatten(-2, (factor, rest)).transpose(-2, -3).flatten(-2)
    y = matmul(columns, pairs.new_tensor(matrix)).unflatten(-1, (factor, 2)).transpose(-2, -3)
    twiddles = _roots(factor, rest, size, inverse)[..., None]
    y = y * y.new_tensor(twiddles.real) + y.flip(-1) * y.new_tensor(twiddles.imag * [-1, 1])
    return _unscaled(y, inverse).transpose(-2, -3).flatten(-3, -2)


def _fitted(x: Tensor, size: int) -> Tensor:
    """`(..., size, 2)`: real or complex values, cut or padded with zeros."""
    pairs = torch.view_as_real(x) if x.is_complex() else torch.stack([x, torch.zeros_like(x)], -1)
    return torch.nn.functional.pad(pairs, (0, 0, 0, size - x.shape[-1]))


def _transform(pairs: Tensor, inverse: bool, norm: str) -> Tensor:
    exponent = 0.5 if norm == "ortho" else float(inverse == (norm == "backward"))
    return _unscaled(pairs, inverse) / pairs.shape[-2] ** exponent


def _exported_fft(
    x: Tensor, size: int, norm: str, *, inverse: bool = False, onesided: bool = False
) -> Tensor:
    """`torch.fft.fft`, or `ifft`, or with `onesided` `rfft`."""
    pairs = _transform(_fitted(x, size), inverse, norm)
    return torch.view_as_complex(pairs.narrow(-2, 0, size // 2 + 1 if onesided else size).clone())


def _exported_irfft(x: Tensor, size: int, norm: str) -> Tensor:
    """`torch.fft.irfft`."""
    half = _fitted(x, size // 2 + 1)
    mirror = half.narrow(-2, 1, (size - 1) // 2).flip(-2) * half.new_tensor([1, -1])
    return _transform(torch.cat([half, mirror], -2), True, norm).select(-1, 0)
