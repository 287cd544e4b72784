"""Whether a uniform DFT bank can be inverted, read from its prototype's polyphase components.

With a hop that divides the number of bands `N`, analysis followed by its adjoint filters the
samples `r, r + N, r + 2 N, ...` apart from all others. That filter's response is `N` times the
summed power of the components `r, r + hop, r + 2 hop, ...`. A dual exists where it has no zero.
"""

import numpy as np

_DENSITY = 16
_CANDIDATES = 128
# In samples. Past it a dual that is still ringing wraps around, which leaves a round trip exact.
_LONGEST_DECAY = 1 << 20


def _correlations(prototype: np.ndarray, n_bands: int, hop: int) -> np.ndarray:
    """`(hop, lags)`: the taps of each of those filters, from lag zero on."""
    parts = np.pad(prototype, (0, -len(prototype) % n_bands)).reshape(-1, n_bands // hop, hop)
    power = (np.abs(np.fft.rfft(parts, 2 * len(parts), axis=0)) ** 2).sum(1)
    return n_bands * np.fft.irfft(power, 2 * len(parts), axis=0)[: len(parts)].T


def _responses(taps: np.ndarray, size: int) -> np.ndarray:
    return 2 * np.fft.fft(taps, size).real - taps[:, :1]


def _least(taps: np.ndarray) -> float:
    """The least response. Newton's method finds the zeros that fall between a grid's points."""
    lags = np.arange(taps.shape[1])
    size = _DENSITY * len(lags)
    grid = _responses(taps, size)
    rows, places = np.nonzero((grid <= np.roll(grid, 1, 1)) & (grid <= np.roll(grid, -1, 1)))
    lowest = np.argsort(grid[rows, places])[:_CANDIDATES]
    series = taps[rows[lowest]] * np.where(lags, 2, 1)
    spacing = 2 * np.pi / size
    omega, least = places[lowest, None] * spacing, grid.min()
    for _ in range(30):
        terms = series * np.exp(1j * omega * lags)
        least = min(least, terms.real.sum(1).min())
        slope, bend = -terms.imag @ lags, -terms.real @ lags**2
        step = np.divide(slope, bend, out=np.zeros_like(slope), where=bend > 0)
        omega = omega - step.clip(-spacing, spacing)[:, None]
    return float(least)


def gain_range(prototype: np.ndarray, n_bands: int, hop: int) -> tuple[float, float]:
    """The tightest `(A, B)` with `A |x|^2 <= sum |y|^2 <= B |x|^2`."""
    taps = _correlations(prototype, n_bands, hop)
    return max(_least(taps), 0.0), -_least(-taps)


def dual_decay(prototype: np.ndarray, n_bands: int, hop: int) -> int:
    """The blocks of `n_bands` samples after which the inverse filters are 160 dB down."""
    taps = _correlations(prototype, n_bands, hop)
    size = 8 * taps.shape[1]
    while True:
        inverse = np.abs(np.fft.ifft(1 / _responses(taps, size)))[:, : size // 2]
        decay = int(np.flatnonzero((inverse > 1e-8 * inverse[:, :1]).any(0))[-1])
        if decay < size // 4 or size * n_bands >= 2 * _LONGEST_DECAY:
            return decay
        size *= 2


def require_nyquist(prototype: np.ndarray, n_bands: int) -> None:
    """Refuse a prototype whose bands do not sum to the input."""
    middle = len(prototype) // 2
    faint = 1e-6 * np.abs(prototype).max()
    for i in range(middle % n_bands, len(prototype), n_bands):
        if (abs(prototype[i]) > faint) != (i == middle):
            raise ValueError(
                f"prototype[{i}] = {prototype[i]:.3g}, but synthesis='sum' needs a Nyquist "
                f"prototype: not zero at its middle, tap {middle}, and zero at every multiple of "
                f"{n_bands} taps from there; use a windowed sinc, or synthesis='dual'"
            )
