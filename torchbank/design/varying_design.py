"""A VaryingBank's design: a fixed rate for each band, whatever the partition."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._arguments import number, one_of, whole
from . import partitions
from .frame_rules import LARGEST_FFT
from .prototypes import chebyshev, main_lobe, window_for
from .rules import learnable_names

MAX_STRETCH = 2.0
_MOST_STEPS = 1 << 26


@dataclasses.dataclass(frozen=True)
class VaryingDesign:
    """Plain numbers, with every rule already applied.

    Attributes:
        edges: The default partition in Hz, from 0 to Nyquist.
        inner: The first band that was asked for, and the one after the last.
    """

    sample_rate: float
    edges: tuple[float, ...]
    inner: tuple[int, int]
    max_widths: tuple[float, ...]
    n_fft: int
    hop_length: int
    sizes: tuple[int, ...]
    window: tuple[float, ...]
    crossfade: str
    learnable: tuple[str, ...]

    def fade(self) -> np.ndarray:
        """The window of a frame, two hops long, whose shifts by one hop sum to 1."""
        ramp = 1 - np.abs(np.arange(2 * self.hop_length) / self.hop_length - 1)
        return np.sin(np.pi / 2 * ramp) ** 2 if self.crossfade == "hann" else ramp


def make_design(
    edges: Any,
    sample_rate: Any,
    *,
    n_fft: Any,
    window: Any,
    hop_length: Any,
    crossfade: Any,
    max_width: Any,
    learnable: Any,
) -> VaryingDesign:
    """The design of `VaryingBank(...)`."""
    top = partitions.nyquist(sample_rate)
    complete, inner = partitions.complete_edges(edges, 2 * top)
    n_fft = whole("n_fft", n_fft, least=8, most=LARGEST_FFT)
    if n_fft % 2:
        raise ValueError(f"n_fft = {n_fft} is odd; use an even size, best a power of two")
    room = None
    if hop_length is not None:
        hop_length = whole("hop_length", hop_length, most=n_fft // 2 - 1)
        room = n_fft - 2 * hop_length + 1
    taps = window_for(chebyshev if window is None else window, n_fft, room)
    longest = (n_fft - len(taps) + 1) // 2
    hop_length = hop_length or 1 << (longest.bit_length() - 1)
    if hop_length > longest:
        raise ValueError(
            f"hop_length = {hop_length} is too long: two hops and the window's ringing must fit in "
            f"n_fft = {n_fft}; use {longest} or less, or a shorter window"
        )
    widths = _max_widths(max_width, np.diff(complete), top)
    needed = widths * n_fft / (2 * top) + 2 * main_lobe(taps, n_fft) + 1
    # Hops that divide this put the steps of every frame on one grid through sample 0.
    max_hop = math.gcd(n_fft // 2, hop_length)
    hops = [hop for hop in range(1, max_hop + 1) if max_hop % hop == 0]
    sizes = [
        min([n_fft // h for h in hops if n_fft // h >= bins], default=n_fft) for bins in needed
    ]
    if sum(sizes) > _MOST_STEPS:
        raise ValueError(
            f"{len(sizes):,} bands with n_fft = {n_fft:,} have {sum(sizes):,} steps a frame, above "
            f"the limit of {_MOST_STEPS:,}; lower n_fft or max_width, or use fewer edges"
        )
    return VaryingDesign(
        sample_rate=2 * top,
        edges=tuple(np.asarray(complete, dtype=float).tolist()),
        inner=inner,
        max_widths=tuple(widths.tolist()),
        n_fft=n_fft,
        hop_length=hop_length,
        sizes=tuple(sizes),
        window=tuple(taps.tolist()),
        crossfade=one_of("crossfade", crossfade, ("hann", "bartlett")),
        learnable=learnable_names(learnable),
    )


def _max_widths(max_width: Any, widths: np.ndarray, top: float) -> np.ndarray:
    if max_width is None:
        return np.minimum(MAX_STRETCH * widths, top)
    listed = max_width if partitions.is_sequence(max_width) else [max_width] * len(widths)
    if len(listed) != len(widths):
        raise ValueError(
            f"max_width has {len(listed)} entries; pass {len(widths)}, one a band, counting those "
            "that complete the spectrum below and above the edges"
        )
    limits = np.array([number(f"max_width[{k}]", hz, above=0) for k, hz in enumerate(listed)])
    for k in np.flatnonzero(limits < widths * (1 - 1e-6)):
        raise ValueError(
            f"max_width = {limits[k]:g} Hz for band {k}, which starts {widths[k]:g} Hz wide; raise "
            "it, or pass a list with one width a band"
        )
    return np.clip(limits, widths, top)
