"""The frequency weightings of sound level meters, from the formulas of IEC 61672-1, Annex E."""

from typing import Any

from torch import Tensor, ones_like

from .._arguments import one_of
from .._core.dsp.signals import widened

CURVES = ("A", "C", "Z")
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
    if not isinstance(frequencies, Tensor):
        raise TypeError(
            f"frequencies is a {type(frequencies).__name__}, not a tensor; use torch.as_tensor"
        )
    if frequencies.is_complex():
        raise TypeError(f"frequencies has dtype {frequencies.dtype}; pass real numbers in Hz")
    hz = widened(frequencies) if frequencies.is_floating_point() else frequencies.float()
    if one_of("curve", curve, CURVES) == "Z":
        return ones_like(hz)
    return _gain(hz.square(), curve) / _gain(1000.0**2, curve)
