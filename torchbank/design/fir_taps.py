"""FIR filters as people give them, checked and made complex, odd in length and centred."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

MOST_FILTERS = 4096
MOST_TAPS = 1 << 20
MOST_IN_ALL = 1 << 25


def require_size(n_filters: int, longest: int, total: int) -> None:
    """Refuse more filters or taps than a bank takes."""
    if n_filters == 0:
        raise ValueError("filters is empty; pass at least one filter")
    if n_filters > MOST_FILTERS or longest > MOST_TAPS or total > MOST_IN_ALL:
        raise ValueError(
            f"filters has {n_filters} filters of up to {longest} taps; use at most {MOST_FILTERS} "
            f"filters, {MOST_TAPS} taps in one and {MOST_IN_ALL} in all, with time last"
        )


def checked(rows: Sequence[Any]) -> list[np.ndarray]:
    """Copies of the filters in float64 or complex128, if each is a usable row of numbers."""
    filters = [np.asarray(row) for row in rows]
    sizes = [taps.size for taps in filters]
    require_size(len(filters), max(sizes, default=0), sum(sizes))
    for k, taps in enumerate(filters):
        if taps.dtype.kind not in "iufc":
            raise TypeError(f"filters[{k}] = {rows[k]!r:.60} is not a row of numbers; pass taps")
        if taps.ndim != 1:
            raise ValueError(
                f"filters[{k}] has shape {taps.shape}; pass (bands, taps) or a list of 1-D "
                "filters: [taps] for one filter, weight[:, 0] for a Conv1d's"
            )
        if taps.size == 0:
            raise ValueError(f"filters[{k}] is empty; give it at least one tap, or leave it out")
        if not np.isfinite(taps).all():
            place = int(np.argmin(np.isfinite(taps)))
            raise ValueError(
                f"filters[{k}][{place}] = {taps[place]} is not finite; look for a NaN from 0 / 0 "
                "at time zero, which torch.sinc avoids"
            )
        peak = np.abs(taps).max()
        if peak == 0:
            raise ValueError(f"filters[{k}] is all zeros, so it has no band; leave it out")
        if not 1e-15 < peak < 1e15:
            raise ValueError(
                f"filters[{k}] has a largest tap of {peak:g}; scale it to between 1e-15 and 1e15"
            )
    return [taps.astype(np.result_type(taps, np.float64)) for taps in filters]


def centered(taps: np.ndarray, half: int) -> np.ndarray:
    """The taps from time `-half` to `half`, where time zero is tap `len(taps) // 2`."""
    middle = len(taps) // 2
    return np.pad(taps, (half, half + 1))[middle : middle + 2 * half + 1]


def hilbert_taps(half: int) -> np.ndarray:
    """A Hilbert transformer, 80 dB exact except near DC and Nyquist, for filters this long."""
    half = max(half, 64)
    time = np.arange(-half, half + 1)
    ideal = np.divide(2, np.pi * time, out=np.zeros(time.shape), where=time % 2 == 1)
    return ideal * np.kaiser(len(time), 8.0)


def analytic(taps: np.ndarray) -> np.ndarray:
    """A complex filter as it is; a real one as the real part of its positive frequencies."""
    half = len(taps) // 2
    taps = centered(taps, half)
    if np.iscomplexobj(taps):
        return taps
    from scipy.signal import fftconvolve

    turned = fftconvolve(taps, hilbert_taps(half))
    return centered(taps, len(turned) // 2) + 1j * turned


def needed_half(taps: np.ndarray, least: int) -> int:
    """The half length, at least `least`, outside which a filter has a billionth of its energy."""
    energy, half = np.abs(taps) ** 2, len(taps) // 2
    outside = np.cumsum(energy[:half] + energy[:half:-1])
    return max(least, half - int(np.searchsorted(outside, 1e-9 * energy.sum())))


def encoded(taps: np.ndarray) -> list[str]:
    """A filter in JSON types, without loss."""
    kind = "<c16" if np.iscomplexobj(taps) else "<f8"
    return [kind, base64.b64encode(taps.astype(kind).tobytes()).decode()]


def decoded(record: Sequence[str]) -> np.ndarray:
    """The reverse of `encoded`."""
    return np.frombuffer(base64.b64decode(record[1]), record[0])
