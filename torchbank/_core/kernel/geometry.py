"""Where a bank's bands lie in time, and the FFT sizes and blocks that follow from that."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..dsp.fft import fast_size, is_smooth, power_of_two, round_up
from ..runtime.internals import exporting
from ..runtime.modes import symbolic, tracing
from .bands import Frame

LONG = 1 << 19
"""Signals of more samples than this are processed in blocks."""
_BATCH_SAMPLES = 1 << 20
_FEW_ROWS = 4


class Geometry(NamedTuple):
    """The sizes of one transform and its adjoint, in samples; all are multiples of `max_hop`.

    Attributes:
        max_hop: The largest hop, which all others divide.
        margin: How far the bands reach past each end of the signal.
        pad: The zeros that one FFT needs besides, so that the signal's ends do not meet.
        overlap: What a block loses on each side in overlap-save.
        periodic: Whether the signal repeats, in which case the bands have no margins.
        real: Whether signals are real.
        block: A size of blocks to use as soon as a signal fills a few, or 0 for none.
    """

    max_hop: int
    margin: int
    pad: int
    overlap: int
    periodic: bool = False
    real: bool = True
    block: int = 0

    @property
    def lead(self) -> int:
        """How many samples before the signal its bands begin."""
        return 0 if self.periodic else self.margin

    def span(self, length: int) -> int:
        """The samples that the bands of a signal cover."""
        return round_up(length, self.max_hop) + 2 * self.lead

    def steps(self, length: int, hop: int) -> int:
        """The steps of a band with this hop."""
        max_hop = self.max_hop
        return ((length + max_hop - 1) // max_hop + 2 * self.lead // max_hop) * (max_hop // hop)

    def with_margin(self, margin: int) -> "Geometry":
        """The same transform, with bands that reach only this far past the signal."""
        pad = max(self.margin + self.pad - margin, 0)
        return Geometry(self.max_hop, margin, pad, self.overlap, False, self.real, self.block)


def fft_size(count: int, geometry: Geometry, rows: int) -> int:
    """An FFT size of at least `count` that is a multiple of the largest hop.

    Few rows cannot pay for a new table, so they share sizes.
    """
    max_hop = geometry.max_hop
    if symbolic(count):
        return round_up(count + 1, max_hop * power_of_two(2 * geometry.margin // max_hop))
    return fast_size(count, max(max_hop, 2), coarse=not symbolic(rows) and rows < _FEW_ROWS)


def whole_frame(geometry: Geometry, length: int, rows: int) -> Frame:
    """The frame in which one FFT holds a signal and its bands."""
    span = geometry.span(length)
    n_fft = span if geometry.periodic else fft_size(span + geometry.pad, geometry, rows)
    return Frame(n_fft, geometry.lead, length, geometry.real)


def block_size(overlap: int, max_hop: int = 1) -> int:
    """The FFT size for blocks that lose `overlap` samples on each side."""
    least = max(min(12 * overlap, 1 << 20), 4 * overlap, 1 << 15)
    if exporting():
        least = max(3 * overlap, 4096)
    return max_hop * power_of_two((least + max_hop - 1) // max_hop)


def longest_whole(overlap: int) -> int:
    """The most samples to process at once, where a piece would lose `overlap` on each side."""
    return max(LONG, 2 * block_size(overlap))


def in_blocks(count: int, overlap: int) -> bool:
    """Whether to process `count` samples in blocks. An exported graph always does, and no other."""
    return exporting() or (not tracing() and count > longest_whole(overlap))


def blocking(geometry: Geometry, span: int, like: Tensor) -> int | None:
    """The size of the blocks in which to process a span of samples, or `None` for one FFT."""
    if geometry.block and not tracing() and span > 2 * geometry.block:
        return geometry.block
    if in_blocks(span, geometry.overlap):
        return block_size(geometry.overlap, geometry.max_hop)
    single = like.dtype in (torch.float32, torch.complex64)
    if geometry.periodic and single and not tracing() and not is_smooth(span, 100):
        # An FFT of just this period would be three times as slow and 8 dB less accurate.
        return fast_size(span + 2 * geometry.overlap, max(geometry.max_hop, 2))
    return None


def block_batch(size: int, rows: int) -> int:
    """How many blocks to transform at once."""
    return 1 if tracing() else max(1, _BATCH_SAMPLES // (size * max(rows, 1)))


def count_blocks(total: int, step: int) -> int:
    """The blocks that cover `total`, and a spare one if a graph might specialise on just one."""
    return (total + step - 1) // step + int(symbolic(total))
