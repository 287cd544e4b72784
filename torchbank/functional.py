"""Pure functions of tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._arguments import argument, one_of, typed, whole
from ._ops.segments import fold
from ._ops.signals import widened

__all__ = ["alias", "frequency_weighting", "unalias"]


def _check(name: str, value: Tensor) -> None:
    typed(name, value, Tensor)
    if value.dim() == 0 or value.shape[-1] == 0:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; put the bins on the last axis")


def alias(spectrum: Tensor, size: int) -> Tensor:
    """Fold the last axis to `size` bins: bin `b` is added to bin `b % size`.

    When `size` divides the number of bins by `D`, this is `D` times the spectrum of every `D`-th
    sample. Otherwise the last partition is short, and counts as padded with zeros.

    Args:
        spectrum: `(..., bins)`, real or complex.
        size: The number of bins to fold to (not the fold factor).

    Returns:
        `(..., size)`.

    Examples:
        >>> alias(torch.arange(6.0), 3)
        tensor([3., 5., 7.])
    """
    _check("spectrum", spectrum)
    if not isinstance(size, torch.SymInt):
        size = argument("Alias", "size", size)
    return fold(spectrum, size)


def unalias(folded: Tensor, n_fft: int, first_bin: int) -> Tensor:
    """Put folded bins back: `out[b % n_fft] = folded[b % size]` for `size` bins from `first_bin`.

    Args:
        folded: `(..., size)`, real or complex.
        n_fft: The number of bins of the result, at least `size`.
        first_bin: Where the band starts. It may be negative, and the band may wrap around.

    Returns:
        `(..., n_fft)`, zero outside the band.

    Examples:
        >>> unalias(torch.tensor([1.0, 2.0, 3.0]), 6, 2)
        tensor([0., 0., 3., 1., 2., 0.])
    """
    _check("folded", folded)
    size, first_bin = folded.shape[-1], argument("Alias", "first_bin", first_bin)
    n_fft = whole("n_fft", argument("Alias", "n_fft", n_fft), least=size)
    ordered = folded.roll(-(first_bin % size), -1)
    return pad(ordered, (0, n_fft - size)).roll(first_bin % n_fft, -1)


_LOW, _HIGH = 20.598997, 12194.217
"""The double poles that A and C share, in Hz."""
_MIDDLE = 107.65265, 737.86223
"""The single poles that A adds."""


def _gain(squares: Any, curve: str) -> Any:
    # As a product of ratios, so that no power of the frequency overflows.
    gain = squares / (squares + _LOW**2) / (1 + squares / _HIGH**2)
    if curve == "A":
        lower, upper = ((squares + pole**2) ** 0.5 for pole in _MIDDLE)
        gain = gain * (squares / lower / upper)
    return gain


def frequency_weighting(frequencies: Tensor, curve: str = "A") -> Tensor:
    """The amplitude gain of an IEC 61672 weighting: 1 at 1 kHz, and differentiable everywhere.

    Multiply magnitudes by it, or powers by its square. At a band's centre it stands for the whole
    band only as far as the curve is flat across it.

    Args:
        frequencies: In Hz, of any shape, up to 1e18. A negative one has the gain of its opposite.
        curve: `"A"`, `"C"`, or `"Z"`, which is 1 everywhere.

    Returns:
        The gains, with the shape of `frequencies`, in float32 or float64.

    Examples:
        >>> import torch
        >>> gain = frequency_weighting(torch.tensor([100.0, 1000.0, 10_000.0]))
        >>> [round(level, 1) + 0.0 for level in (20 * gain.log10()).tolist()]
        [-19.1, 0.0, -2.5]

        An A-weighted loss:

        >>> error = torch.randn(4, 16_000, requires_grad=True)
        >>> gain = frequency_weighting(torch.fft.rfftfreq(16_000, 1 / 16_000))
        >>> (gain * torch.fft.rfft(error)).abs().square().mean().backward()
    """
    typed("frequencies", frequencies, Tensor)
    if frequencies.is_complex():
        raise TypeError(f"frequencies has dtype {frequencies.dtype}; pass real numbers in Hz")
    hz = widened(frequencies) if frequencies.is_floating_point() else frequencies.float()
    if one_of("curve", curve, ("A", "C", "Z")) == "Z":
        return torch.ones_like(hz)
    return _gain(hz.square(), curve) / _gain(1000.0**2, curve)
