"""A first guess at a signal from its bands' power: its peaks, as partials.

Iterations from noise lock neighbouring frames together only slowly. Here each peak across the bands
gives a frequency, whose phase runs on from frame to frame, and the bands on its slopes share that
phase: the single-pass inversion of Beauregard, Harish and Wyse (2015), on bands in place of bins.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp import fft
from ..dsp.overlap import overlap_add


def _peaks(level: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `(..., bands)`: the band of the peak that it lies under, and its frequency."""
    edged = pad(level, (1, 1), value=-math.inf)
    below, above = edged[..., :-2], edged[..., 2:]
    uphill = torch.where(above > below, (above > level).long(), -(below > level).long())
    peak = torch.arange(len(centers), device=level.device) + uphill
    for _ in range(3):
        peak = peak.gather(-1, peak)
    # The slopes of a parabola lie on a line, which crosses zero at its top.
    slopes, between = (
        level.diff() / centers.diff().clamp(min=1e-9),
        (centers[1:] + centers[:-1]) / 2,
    )
    share = (slopes[..., :-1] / (slopes[..., :-1] - slopes[..., 1:])).nan_to_num(0.5).clamp(0, 1)
    ends = centers.expand_as(level)
    tops = torch.cat([ends[..., :1], between[:-1] + share * between.diff(), ends[..., -1:]], -1)
    return peak, tops.gather(-1, peak)


def _phases(peak: Tensor, frequency: Tensor, hop_length: int) -> Tensor:
    """In turns, for `(rows, frames, bands)`. A scan that doubles its reach at each pass."""
    before = frequency.roll(1, 1).gather(-1, peak)
    turns, lag = (frequency + before) * (hop_length / 2) % 1, 1
    while lag < peak.shape[1]:
        later = peak[:, lag:]
        turns = torch.cat([turns[:, :lag], turns[:, lag:] + turns[:, :-lag].gather(-1, later)], 1)
        peak = torch.cat([peak[:, :lag], peak[:, :-lag].gather(-1, later)], 1)
        lag *= 2
    return turns


def partials(density: Tensor, centers: Tensor, hop_length: int, size: int, length: int) -> Tensor:
    """`(rows, length)`, at no particular level.

    Args:
        density: `(rows, bands, frames)`: the power of three or more bands, over white noise's.
        centers: Theirs, in cycles per sample.
        hop_length: The samples between frames.
        size: The samples that a frame spans; even, and at least two hops.
        length: The signal's.
    """
    centers, order = centers.sort()
    density = density.index_select(1, order).transpose(1, 2).contiguous()
    turns = _phases(*_peaks((density + 1e-30).log(), centers), hop_length)
    bins = torch.arange(size // 2 + 1, device=density.device)
    band = torch.bucketize(bins.to(centers.dtype) / size, (centers[1:] + centers[:-1]) / 2)
    turns = turns.gather(-1, band.expand(*turns.shape[:2], -1))
    angle = 2 * math.pi * (turns + bins % 2 / 2)
    sizes = density.sqrt().gather(-1, band.expand_as(angle)) * (bins % (size // 2) > 0)
    frames = fft.irfft(torch.complex(sizes * angle.cos(), sizes * angle.sin()), size)
    window = torch.hann_window(size, dtype=frames.dtype, device=frames.device)
    return overlap_add(frames * window, hop_length)[:, size // 2 :][:, :length]
