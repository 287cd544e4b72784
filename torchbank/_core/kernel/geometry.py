"""Where a bank's bands lie in time, and the FFT sizes and blocks that follow from that."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..dsp.fft import fast_size, is_smooth, power_of_two, round_up, sparse_size
from ..runtime.internals import exporting
from ..runtime.modes import symbolic, tracing
from .bands import Frame

LONG = 1 << 19
"""Signals of more samples than this are processed in blocks."""
_BATCH_SAMPLES = 1 << 20
_FEW_ROWS = 4
DEVICE_SAMPLES = 1 << 26
"""Off the CPU, the most samples that all rows together take through the kernel at once."""
DEVICE_LONG = 1 << 22
"""And the most samples in one FFT, whose tables grow with it."""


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


def _off_cpu(like: Tensor | None) -> bool:
    """Whether to choose sizes for few launches and plans, rather than for a CPU's caches."""
    return like is not None and not like.is_cpu and not tracing()


def fft_size(count: int, geometry: Geometry, rows: int, like: Tensor | None = None) -> int:
    """An FFT size of at least `count` that is a multiple of the largest hop.

    Few rows cannot pay for a new table, so they share sizes.
    """
    max_hop = geometry.max_hop
    if symbolic(count):
        return round_up(count + 1, max_hop * power_of_two(2 * geometry.margin // max_hop))
    if _off_cpu(like):
        return sparse_size(count, max(max_hop, 2))
    return fast_size(count, max(max_hop, 2), coarse=not symbolic(rows) and rows < _FEW_ROWS)


def whole_frame(geometry: Geometry, length: int, rows: int, like: Tensor | None = None) -> Frame:
    """The frame in which one FFT holds a signal and its bands."""
    span = geometry.span(length)
    n_fft = span if geometry.periodic else fft_size(span + geometry.pad, geometry, rows, like)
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


def in_blocks(count: int, overlap: int, like: Tensor | None = None, rows: int = 1) -> bool:
    """Whether to process `count` samples in blocks. An exported graph always does, and no other."""
    if _off_cpu(like) and count <= DEVICE_LONG and rows * count <= DEVICE_SAMPLES:
        return False
    return exporting() or (not tracing() and count > longest_whole(overlap))


def blocking(geometry: Geometry, span: int, like: Tensor, rows: int = 1) -> int | None:
    """The size of the blocks in which to process a span of samples, or `None` for one FFT."""
    if geometry.block and not tracing():
        # Off the CPU blocks cost no more launches, and spare a table.
        whole = (
            span + geometry.pad <= geometry.block if _off_cpu(like) else span <= 2 * geometry.block
        )
        if not whole:
            return geometry.block
    if in_blocks(span, geometry.overlap, like, rows):
        return block_size(geometry.overlap, geometry.max_hop)
    single = like.dtype in (torch.float32, torch.complex64)
    if geometry.periodic and single and not tracing() and not is_smooth(span, 100):
        # An FFT of just this period would be three times as slow and 8 dB less accurate.
        return fast_size(span + 2 * geometry.overlap, max(geometry.max_hop, 2))
    return None


def least_block(rows: int, like: Tensor) -> int:
    """The smallest block for work that may have to go one block at a time."""
    if not _off_cpu(like):
        return 0
    return min(DEVICE_LONG // 4, power_of_two(DEVICE_SAMPLES // max(rows, 1)) // 4)


def block_batch(size: int, rows: int, like: Tensor | None = None) -> int:
    """How many blocks to transform at once."""
    # Twice the budget holds a signal that is within it, with its blocks' overlaps.
    samples = 2 * DEVICE_SAMPLES if _off_cpu(like) else _BATCH_SAMPLES
    return 1 if tracing() else max(1, samples // (size * max(rows, 1)))


def batched_blocks(total: int, step: int, size: int, rows: int, like: Tensor) -> tuple[int, int]:
    """The number of blocks that cover `total`, and how many to transform at once.

    An FFT plan is for one batch size, so off the CPU a single batch is filled up to a common one.
    """
    count, batch = count_blocks(total, step), block_batch(size, rows, like)
    if _off_cpu(like) and count <= batch:
        count = min(sparse_size(count), batch)
    return count, batch


def count_blocks(total: int, step: int) -> int:
    """The blocks that cover `total`, and a spare one if a graph might specialise on just one."""
    return (total + step - 1) // step + int(symbolic(total))
