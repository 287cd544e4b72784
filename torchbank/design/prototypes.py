"""Prototypes for the window method (Smith, "Audio FFT Filter Banks", section 3.5).

Each is a symmetric float64 tensor of odd length that is 1 in the middle.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import checked, within
from .scales import checked_frequencies
from .tapers import Taper, symmetric_window

# Harris, "On the use of windows for harmonic analysis with the DFT" (1978): least side lobes.
_HARRIS = {3: (0.42323, 0.49755, 0.07922), 4: (0.35875, 0.48829, 0.14128, 0.01168)}


def _half(length: int) -> int:
    if length % 2 == 0:
        raise ValueError(f"length = {length} is even, and so has no middle; use {length - 1}")
    return length // 2


def _mirrored(half: np.ndarray) -> Tensor:
    """The whole window, from its samples at times 0, 1, 2, ..."""
    return torch.from_numpy(np.r_[half[:0:-1], half] / half[0])


def window_for(window: Any, n_fft: int, room: int | None) -> np.ndarray:
    """A `window=` argument as an array. A function is called for the longest that fits `room`."""
    if callable(window):
        room = max(n_fft // 2, 1) if room is None else room
        window = window(room - 1 + room % 2)
    values = symmetric_window("window", window)
    within("window has {} samples", len(values), n_fft, "use a shorter one, or raise n_fft")
    return values


def _lobes(window: np.ndarray) -> tuple[float, float]:
    """Half the main lobe in cycles per sample, and the highest side lobe as a ratio."""
    size = 1 << (len(window) * (256 if len(window) < 4096 else 16)).bit_length()
    gain = np.abs(np.fft.rfft(window, size))
    gain /= gain.max()
    # A flat top may ripple, so the main lobe ends at the first valley on its skirt.
    skirt = (np.arange(len(gain)) > gain.argmax()) & (gain < 0.5)
    valleys = np.flatnonzero(skirt[:-1] & (np.diff(gain) >= 0))
    if not len(valleys):
        return 0.5, float(gain[-1])
    level = gain[valleys[0] :].max()
    last = np.flatnonzero(gain[: valleys[0] + 1] >= level)[-1]
    drop = gain[last] - gain[last + 1]
    return float(last + ((gain[last] - level) / drop if drop > 0 else 0)) / size, float(level)


@checked("main_lobe")
def main_lobe(window: Any, n_fft: int) -> float:
    """How many bins a window's transform takes to fall to the level of its highest side lobe.

    This is half the main lobe: how far a band made with the window reaches past its passband.

    Args:
        window: `(length,)`, symmetric and of odd length.
        n_fft: The size of the FFT whose bins are counted.

    Examples:
        >>> round(main_lobe(chebyshev(127, 80), 256), 2)
        6.4
    """
    return n_fft * _lobes(symmetric_window("window", window))[0]


@checked("chebyshev")
def chebyshev(length: int, stopband_db: float = 80.0) -> Tensor:
    """The Dolph-Chebyshev window, `(length,)`: the narrowest main lobe for its side lobes.

    Args:
        length: Odd.
        stopband_db: How far down every side lobe is.

    Examples:
        >>> chebyshev(5, 40)
        tensor([0.2411, 0.7264, 1.0000, 0.7264, 0.2411], dtype=torch.float64)
    """
    half, taper = _half(length), Taper("chebyshev", stopband_db)
    return _mirrored(taper.values(np.arange(half + 1), np.array(half)))


@checked("kaiser")
def kaiser(length: int, stopband_db: float = 80.0) -> Tensor:
    """The Kaiser window, `(length,)`, whose side lobes fall away from the first.

    Args:
        length: Odd.
        stopband_db: How far down the highest side lobe is; above a rectangle's 13.3 dB.

    Examples:
        >>> round(main_lobe(kaiser(127, 80), 256), 1)
        7.1
    """
    from scipy.optimize import brentq

    time = np.linspace(0, 1, _half(length) + 1)

    def window(beta: float) -> Tensor:
        return _mirrored(np.i0(beta * np.sqrt(1 - time**2)))

    def surplus(beta: float) -> float:
        return -20 * math.log10(_lobes(window(beta).numpy())[1] + 1e-300) - stopband_db

    # The side lobes gain about 8 dB for each unit of beta, until the main lobe fills the spectrum.
    for beta in np.linspace(0, stopband_db / 6, 7)[1:]:
        if surplus(beta) >= 0:
            return window(brentq(surplus, 0, beta, xtol=1e-10))
    raise ValueError(
        f"length = {length} is too short for stopband_db = {stopband_db:g}; raise the length or "
        "lower stopband_db"
    )


@checked("blackman_harris")
def blackman_harris(length: int, *, terms: int = 3) -> Tensor:
    """The Blackman-Harris window, `(length,)`: side lobes near -70 dB, or -92 dB with 4 terms.

    Args:
        length: Odd.
        terms: The number of cosines, 3 or 4.

    Examples:
        >>> blackman_harris(5)
        tensor([0.0049, 0.3440, 1.0000, 0.3440, 0.0049], dtype=torch.float64)
    """
    angle = np.linspace(0, np.pi, _half(length) + 1)
    return _mirrored(np.cos(np.outer(angle, np.arange(terms))) @ np.array(_HARRIS[terms]))


@checked("monotone_chebyshev")
def monotone_chebyshev(length: int, stopband_db: float = 80.0) -> Tensor:
    """A Chebyshev window that never rises from its middle to its ends, `(length,)`.

    A long Dolph-Chebyshev window ends in two small impulses. This one, found by linear
    programming, has none, at the price of a slightly wider main lobe.

    Args:
        length: Odd, at most 511, whose design takes many seconds.
        stopband_db: How far down the side lobes are, from 20 to 120.

    Examples:
        >>> bool(chebyshev(31, 30)[15:].diff().max() > 0)
        True
        >>> bool(monotone_chebyshev(31, 30)[15:].diff().max() > 0)
        False
    """
    half, best = _half(length), chebyshev(length, stopband_db)
    if (np.diff(best.numpy()[half:]) <= 0).all():
        return best
    ripple = 10 ** (-stopband_db / 20)
    edge = math.acos(1 / math.cosh(math.acosh(1 / ripple) / (2 * half))) / math.pi
    for _ in range(20):
        best = _least_side_lobes(half, edge, ripple)
        reached = -20 * math.log10(_lobes(best.numpy())[1])
        if reached >= stopband_db:
            return best
        # The side lobes in dB, plus 6, are nearly proportional to the main lobe's width.
        edge *= (stopband_db + 6.03) / (reached + 6)
    raise ValueError(
        f"no monotone window of length = {length} reaches stopband_db = {stopband_db:g}; lower it"
    )


def _least_side_lobes(half: int, edge: float, ripple: float) -> Tensor:
    """The monotone window with the least side lobes from `edge` cycles per sample on."""
    from scipy.optimize import linprog

    # A window is monotone if it is a stack of centred rectangles, whose heights are the unknowns.
    widths = 2 * np.arange(half + 1) + 1
    # The first side lobes are the narrowest, and get a finer grid.
    near = np.linspace(edge, min(edge + 1 / half, 0.5), 64)
    cycles = np.r_[near, np.linspace(near[-1], 0.5, 10 * half)][:, None]
    gains = np.sinc(cycles * widths) / np.sinc(cycles) / ripple
    bound = -np.ones_like(cycles)
    result = linprog(
        np.r_[np.zeros(half + 1), 1],
        A_ub=np.block([[gains, bound], [-gains, bound]]),
        b_ub=np.zeros(2 * len(cycles)),
        A_eq=np.r_[np.ones(half + 1), 0][None],
        b_eq=[1],
        # The simplex method can stall for minutes on long, deep windows.
        method="highs-ipm",
    )
    if not result.success:
        raise ValueError(f"the window's design failed ({result.message}); lower stopband_db")
    heights = np.maximum(result.x[:-1], 0) / widths
    return _mirrored(np.cumsum(heights[::-1])[::-1])


@checked("cosine_modulated")
def cosine_modulated(length: int, n_bands: int, *, stopband_db: float = 80.0) -> Tensor:
    """The lowpass prototype of a cosine-modulated (pseudo-QMF) bank, `(length,)`.

    It is a Kaiser-windowed sinc whose cutoff is tuned to be 3 dB down at `1 / (4 * n_bands)`
    cycles per sample, so that the powers of neighbouring bands nearly sum to 1.

    Args:
        length: Odd; at 80 dB, at least about `10 * n_bands`.
        n_bands: The number of bands of that bank between 0 Hz and Nyquist.
        stopband_db: The stopband for which the Kaiser window is chosen.

    Examples:
        >>> window = cosine_modulated(127, 8)
        >>> gain = torch.fft.rfft(window, 256).abs()
        >>> round(float(gain[8] / gain[0]) ** 2, 6)
        0.5
    """
    from scipy.optimize import brentq
    from scipy.signal import kaiser_beta

    half = _half(length)
    # Kaiser's estimate of the length whose transition ends before the next band but one begins.
    needed = math.ceil((stopband_db - 7.95) / 2.285 * n_bands / math.pi) | 1
    if length < needed:
        raise ValueError(
            f"length = {length} is too short for n_bands = {n_bands} at {stopband_db:g} dB; "
            f"use {needed} or more, or fewer bands"
        )
    time, crossing = np.arange(-half, half + 1), 1 / (4 * n_bands)
    taper = np.kaiser(length, kaiser_beta(stopband_db))

    def surplus(cutoff: float) -> float:
        taps = taper * np.sinc(2 * cutoff * time)
        return taps @ np.cos(2 * np.pi * crossing * time) / taps.sum() - 0.5**0.5

    cutoff = brentq(surplus, crossing / 2, 2 * crossing, xtol=1e-15)
    return _mirrored((taper * np.sinc(2 * cutoff * time))[half:])


@checked("gammatone")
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
    top, hz = sample_rate / 2, checked_frequencies("centers", centers)
    if not len(hz) or hz.min() < 0 or hz.max() > top:
        raise ValueError(f"centers = {centers!r:.60}; pass a list of Hz from 0 to {top:g}")
    within("centers and n_fft make {} numbers", len(hz) * n_fft, 1 << 26, "lower either")
    hz, time = hz[:, None], np.arange(n_fft, dtype=float)
    angle = time * (np.pi / top)
    envelope = time ** (order - 1) * np.exp(-1.019 * 24.7 * (1 + 0.00437 * hz) * angle)
    taps = envelope / envelope.sum(-1, keepdims=True) * np.exp(1j * hz * angle)
    return torch.from_numpy(np.fft.fft(taps))
