"""FFTs along the last axis that mend MKL's faults, and good FFT sizes.

MKL refuses an empty batch, and at some sizes falls short of float64's accuracy.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.modes import tracing
from . import exported_fft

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
    if exported_fft.needed(size):
        return exported_fft.fft(x, size, norm)
    return torch.fft.fft(x, n, norm=norm)


def ifft(x: Tensor, n: int | None = None, *, norm: str = "backward", exact: bool = True) -> Tensor:
    """`torch.fft.ifft`, with `exact` as for `fft`."""
    size = x.shape[-1] if n is None else n
    if _hollow(x):
        return _nothing(x, size, _complex(x))
    if exact and (prime := _lossy_prime(x, size)):
        return _in_two_stages(x, size, prime, True, norm)
    if exported_fft.needed(size):
        return exported_fft.fft(x, size, norm, inverse=True)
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
    if exported_fft.needed(size):
        return exported_fft.fft(x, size, norm, onesided=True)
    return torch.fft.rfft(x, n, norm=norm)


def irfft(x: Tensor, n: int, *, norm: str = "backward") -> Tensor:
    """`torch.fft.irfft`. The caller makes the DC and Nyquist bins real: devices differ on them."""
    if _hollow(x):
        return _nothing(x, n, x.real.dtype)
    if _lossy_prime(x, n):
        half = pad(x, (0, n // 2 + 1 - x.shape[-1]))
        mirror = half.narrow(-1, 1, (n - 1) // 2).flip(-1).conj()
        return ifft(torch.cat([half, mirror], -1), norm=norm).real.contiguous()
    if exported_fft.needed(n):
        return exported_fft.irfft(x, n, norm)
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
