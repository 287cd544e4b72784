"""FFTs along the last axis that mend the faults of MKL and onnxruntime, and good FFT sizes.

MKL refuses an empty batch, and on Intel processors loses 20 to 40 dB of float64's accuracy where a
size has a prime factor from 17 to 149. onnxruntime loses 50 dB or more at any size but a power of
two. So Cooley and Tukey's split takes those factors out as small matrices. It works on pairs of
real numbers, since ONNX has no complex tensors.
"""

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from .modes import for_onnx, matmul, on_host, symbolic, tracing

_LOSSY_IN_MKL = tuple(n for n in range(17, 150) if all(n % factor for factor in range(2, 13)))
# The largest small factor comes first, and then the least one that a matrix can hold.
_LOSSY_IN_ONNX = (*range(31, 1, -2), *range(33, 2048, 2))


def _lossy_factor(x: Tensor, size: int) -> int | None:
    """A factor of the size that must be taken out of an FFT of `x`."""
    if x.dtype in (torch.float64, torch.complex128) and on_host(x):
        factors = _LOSSY_IN_MKL
    elif for_onnx() and not symbolic(size):
        factors = _LOSSY_IN_ONNX
    else:
        return None
    return next((factor for factor in factors if size % factor == 0), None)


def _sound(x: Tensor, size: int) -> bool:
    """Whether torch's own FFT will do."""
    return (tracing() or x.numel() > 0) and _lossy_factor(x, size) is None


def _roots(rows: int, columns: int, size: int, inverse: bool) -> np.ndarray:
    turns = np.outer(np.arange(rows), np.arange(columns)) % size / size
    return np.exp((2j if inverse else -2j) * np.pi * turns)


def _split(pairs: Tensor, inverse: bool) -> Tensor:
    """The FFT of `(..., size, 2)`, without any scale."""
    size = pairs.shape[-2]
    if size == 1 or (not tracing() and pairs.numel() == 0):
        return pairs
    if (factor := _lossy_factor(pairs, size)) is None:
        x = view_as_complex(pairs.contiguous())
        return view_as_real(torch.fft.ifft(x, norm="forward") if inverse else torch.fft.fft(x))
    rest, roots = size // factor, _roots(factor, factor, factor, inverse)
    matrix = np.kron(roots.real, np.eye(2)) + np.kron(roots.imag, [[0, 1], [-1, 0]])
    columns = pairs.unflatten(-2, (factor, rest)).transpose(-2, -3).flatten(-2)
    y = matmul(columns, pairs.new_tensor(matrix)).unflatten(-1, (factor, 2)).transpose(-2, -3)
    twiddles = _roots(factor, rest, size, inverse)[..., None]
    y = y * y.new_tensor(twiddles.real) + y.flip(-1) * y.new_tensor(twiddles.imag * [-1, 1])
    return _split(y, inverse).transpose(-2, -3).flatten(-3, -2)


def _fitted(x: Tensor, size: int) -> Tensor:
    """`(..., size, 2)`: real or complex values, cut or padded with zeros."""
    pairs = view_as_real(x.resolve_conj()) if x.is_complex() else pad(x[..., None], (0, 1))
    return pad(pairs, (0, 0, 0, size - x.shape[-1]))


def _mended(pairs: Tensor, inverse: bool, norm: str) -> Tensor:
    exponent = 0.5 if norm == "ortho" else float(inverse == (norm == "backward"))
    return _split(pairs, inverse) / pairs.shape[-2] ** exponent


def fft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.fft`."""
    if _sound(x, size := x.shape[-1] if n is None else n):
        return torch.fft.fft(x, n, norm=norm)
    return view_as_complex(_mended(_fitted(x, size), False, norm))


def ifft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.ifft`."""
    if _sound(x, size := x.shape[-1] if n is None else n):
        return torch.fft.ifft(x, n, norm=norm)
    return view_as_complex(_mended(_fitted(x, size), True, norm))


def rfft(x: Tensor, n: int | None = None, *, norm: str = "backward") -> Tensor:
    """`torch.fft.rfft`."""
    if _sound(x, size := x.shape[-1] if n is None else n):
        return torch.fft.rfft(x, n, norm=norm)
    half = _mended(_fitted(x, size), False, norm).narrow(-2, 0, size // 2 + 1)
    # As from a real FFT, DC and Nyquist have no imaginary part at all.
    kept = 2 * np.arange(size // 2 + 1)[:, None] % size + [1, 0] > 0
    return view_as_complex(half * half.new_tensor(kept))


def irfft(x: Tensor, n: int, *, norm: str = "backward") -> Tensor:
    """`torch.fft.irfft`. The caller makes the DC and Nyquist bins real: devices differ on them."""
    if _sound(x, n):
        return torch.fft.irfft(x, n, norm=norm)
    half = _fitted(x, n // 2 + 1)
    mirror = half.narrow(-2, 1, (n - 1) // 2).flip(-2) * half.new_tensor([1, -1])
    return _mended(torch.cat([half, mirror], -2), True, norm).select(-1, 0).contiguous()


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
    return size == 1
