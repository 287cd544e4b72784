"""Frequency responses of auditory filters."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._arguments import whole
from .partitions import frequencies, nyquist

_MOST_NUMBERS = 1 << 26


def gammatone(
    centers: Sequence[float] | np.ndarray | Tensor,
    sample_rate: float,
    n_fft: int,
    *,
    order: int = 4,
) -> Tensor:
    """The responses of causal, complex gammatone filters, for `FrameBank.from_responses`.

    Filter `k` is `t^(order - 1) exp(-2 pi b t + 2j pi centers[k] t)`, sampled, with
    `b = 1.019 * (24.7 + 0.108 * centers[k])` Hz (Patterson's factor on Glasberg and Moore's
    equivalent rectangular bandwidth). It is cut to `n_fft` taps and has gain 1 at its centre.

    Args:
        centers: In Hz, from 0 to Nyquist.
        sample_rate: In Hz.
        n_fft: The number of bins.
        order: From 1 to 16.

    Returns:
        `(bands, n_fft)` in complex128 on the CPU, in the FFT's order.

    Examples:
        >>> gammatone([1000, 2000], 8000, 512).abs().argmax(-1)
        tensor([ 64, 128])
    """
    top, order = nyquist(sample_rate), whole("order", order, most=16)
    n_fft = whole("n_fft", n_fft, least=2, most=1 << 20)
    hz = frequencies("centers", centers)
    if not len(hz) or hz.min() < 0 or hz.max() > top:
        raise ValueError(f"centers = {centers!r:.60}; pass a list of Hz from 0 to {top:g}")
    if len(hz) * n_fft > _MOST_NUMBERS:
        raise ValueError(
            f"{len(hz):,} centers with n_fft = {n_fft:,} make more than {_MOST_NUMBERS:,} numbers; "
            "lower either"
        )
    hz, steps = hz[:, None], np.arange(n_fft, dtype=float)
    angle = steps * (np.pi / top)
    envelope = steps ** (order - 1) * np.exp(-1.019 * 24.7 * (1 + 0.00437 * hz) * angle)
    taps = envelope / envelope.sum(-1, keepdims=True) * np.exp(1j * hz * angle)
    return torch.from_numpy(np.fft.fft(taps))
