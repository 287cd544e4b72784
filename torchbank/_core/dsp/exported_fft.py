"""FFTs of any size for ONNX, where the DFT operator is accurate only at powers of two.

onnxruntime loses 50 dB or more at other sizes. So Cooley and Tukey's split takes the odd factors
out as small matrices. Values are pairs of real numbers, since ONNX has no complex tensors.
"""

import numpy as np
import torch
from torch import Tensor

from ..runtime.internals import exporting
from ..runtime.modes import symbolic
from .products import matmul

_QUICK_FACTOR, _LARGEST_FACTOR = 31, 2047


def _odd_factor(size: int) -> int | None:
    """The largest small odd factor, or else the least prime one that a matrix can hold."""
    factors = [*range(_QUICK_FACTOR, 1, -2), *range(_QUICK_FACTOR + 2, _LARGEST_FACTOR + 1, 2)]
    return next((factor for factor in factors if size % factor == 0), None)


def needed(size: int) -> bool:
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


def fft(
    x: Tensor, size: int, norm: str, *, inverse: bool = False, onesided: bool = False
) -> Tensor:
    """`torch.fft.fft`, or `ifft`, or with `onesided` `rfft`."""
    pairs = _transform(_fitted(x, size), inverse, norm)
    return torch.view_as_complex(pairs.narrow(-2, 0, size // 2 + 1 if onesided else size).clone())


def irfft(x: Tensor, size: int, norm: str) -> Tensor:
    """`torch.fft.irfft`."""
    half = _fitted(x, size // 2 + 1)
    mirror = half.narrow(-2, 1, (size - 1) // 2).flip(-2) * half.new_tensor([1, -1])
    return _transform(torch.cat([half, mirror], -2), True, norm).select(-1, 0)
