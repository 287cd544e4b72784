"""A signal with given band powers: a first guess from partials, then L-BFGS.

Iterations from noise lock neighbouring frames together only slowly. Here each peak across the bands
gives a frequency, whose phase runs on from frame to frame, and the bands on its slopes share that
phase: the single-pass inversion of Beauregard, Harish and Wyse (2015), on bands in place of bins.

A frame's power is the squared norm of some linear measurements, so Griffin and Lim's iteration
carries over: scale the measurements to the wanted norm, and fit a signal to them. That fit is one
gradient step on `sum (sqrt(power) - sqrt(wanted))^2`, divided by the bands' summed response. L-BFGS
improves on those steps, for each row on its own.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from . import fft
from .segments import overlap_add, read_segment
from .shares import filtered
from .signals import as_signal
from .stft import Map


def _peaks(level: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `(..., bands)`: the band of the peak that it lies under, and its frequency."""
    edged = pad(level, (1, 1), value=-math.inf)
    below, above = edged[..., :-2], edged[..., 2:]
    uphill = torch.where(above > below, (above > level).long(), -(below > level).long())
    peak = torch.arange(len(centers), device=level.device) + uphill
    for _ in range(3):
        peak = peak.gather(-1, peak)
    # The slopes of a parabola lie on a line, which crosses zero at its top.
    slopes = level.diff() / centers.diff().clamp(min=1e-9)
    between = (centers[1:] + centers[:-1]) / 2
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


def _partials(density: Tensor, centers: Tensor, hop_length: int, size: int) -> Tensor:
    """`(rows, time)` from half a frame before the first frame's centre, at no particular level.

    Args:
        density: `(rows, bands, frames)`: the power of three or more bands, over white noise's.
        centers: Theirs, in cycles per sample.
        hop_length: The samples between frames.
        size: The samples that a frame spans; even, and at least two hops.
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
    return overlap_add(frames * window, hop_length)


_MEMORY = 4
_OVERSHOOT = 1.5
"""Griffin and Lim's step assumes the largest curvature, and any factor under 2 still descends."""
_CLICKS = 3
_UNCOVERED = 1e-2
"""Where the bands' summed response is this far under its peak, the signal fades out."""
_FAINT = 1e-20


def _measured(power_of: Map, x: Tensor) -> tuple[Tensor, Map]:
    """The power, and a function that gives half the gradient of its sum under some weights."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        power = power_of(x)
    return power.detach(), lambda weights: torch.autograd.grad(power, x, weights / 2)[0]


def _probed(power_of: Map, like: Tensor, hop: int, window: int) -> tuple[Tensor, Tensor, Map]:
    """From clicks: the bands' gains and centres, and a filter that undoes their summed response."""
    length = like.shape[-1]
    size, span = fft.fast_size(length + 1, 2), min(length, max(4096, 8 * window))
    middle = span // 2 // hop * hop
    places = [middle + i * min(hop, span // 2) // _CLICKS for i in range(_CLICKS)]
    time = torch.arange(span, device=like.device)
    clicks = torch.stack([time == at for at in places]).to(like.real.dtype)
    # The power of one more click rises with frequency, so a band's share of it tells its centre.
    rising = fft.irfft(fft.rfft(clicks[0]) * (time[: span // 2 + 1] / span).sqrt(), span)
    power, pull = _measured(power_of, torch.cat([clicks, rising[None]]).to(like.dtype))
    gains = power.sum(-1) + torch.finfo(power.dtype).tiny
    rings = pad(pull(torch.ones_like(power))[:-1], (0, size - span))
    ring = torch.stack([row.roll(-at) for row, at in zip(rings, places, strict=True)]).mean(0)

    response = (fft.fft if like.is_complex() else fft.rfft)(ring).abs()
    top, run = response.max() + torch.finfo(response.dtype).tiny, max(size // 256, 1)
    # Next to a band's edge a large factor would ring at the signal's ends, and from there diverge.
    runs = pad(response, (0, -len(response) % run)).view(1, -1, run).amax(-1)
    near = max_pool1d(runs, 5, 1, 2)[0].repeat_interleave(run)[: len(response)]
    factors = response / top / ((near / top) ** 2 + _UNCOVERED**2) / top
    return gains[0], (gains[-1] / gains[0]).clamp(max=0.5), lambda x: filtered(x, factors, size)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b).real[:, None]


def _direction(gradient: Tensor, pairs: Sequence[tuple[Tensor, ...]], equalised: Map) -> Tensor:
    """The two loops of L-BFGS over past moves, their changes of the gradient, and 1 / curvature."""
    shares = []
    for move, change, scale in reversed(pairs):
        shares.append(scale * _dot(move, gradient))
        gradient = gradient - shares[-1] * change
    direction = _OVERSHOOT * equalised(gradient)
    for (move, change, scale), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + move * (share - scale * _dot(change, direction))
    return direction


def recovered(
    power_of: Map, wanted: Tensor, start: Tensor, grid: Sequence[int], n_iter: int, guess: bool
) -> Tensor:
    """`(rows, time)` whose `power_of` is near `wanted`, `(rows, bands, frames)`.

    It begins with the phases of `start`, or with a guess of its own if it may and can make one.
    `grid` is the frames' hop, their window's span and the centre of the first, in samples.
    """
    # At a peak of 1 the squares stay in range, whatever the signal's level.
    peak = wanted.amax((1, 2), keepdim=True)
    wanted, length = wanted / peak.masked_fill(peak == 0, 1), start.shape[-1]
    hop, window, first = grid
    gains, centers, equalised = _probed(power_of, start, hop, window)
    size = 2 * min(max(window // 2, hop), 4 * hop)
    if guess and len(gains) >= 3 and 8 <= size <= length:
        density = wanted * (gains.max() / gains.clamp(min=1e-8 * gains.max()))[:, None]
        start = read_segment(_partials(density, centers, hop, size), size // 2 - first, length)
        start = start / start.abs().amax(-1, keepdim=True).clamp(min=_FAINT)
    wanted = wanted.sqrt()

    def error(x: Tensor) -> tuple[Tensor, Tensor, Map]:
        power, pull = _measured(power_of, x)
        size = (power + _FAINT * (gains.max() + _FAINT).clamp(max=1)).sqrt()
        return (size - wanted).square().sum((1, 2))[:, None], wanted / size, pull

    _, ratio, pull = error(start)
    x = equalised(pull(ratio))
    if n_iter:
        least, ratio, pull = error(x)
        gradient, step = pull(1 - ratio), torch.ones_like(least)
    pairs: list[tuple[Tensor, ...]] = []
    for left in reversed(range(n_iter)):
        move = -step * _direction(gradient, pairs, equalised)
        loss, ratio, pull = error(trial := x + move)
        # A row whose error grew stays where it was, and tries a shorter step.
        better = loss < least
        x, least = torch.where(better, trial, x), torch.where(better, loss, least)
        if left:
            change = pull(1 - ratio) - gradient
            gradient = torch.where(better, gradient + change, gradient)
            step = torch.where(better, 2 * step, step / 2).clamp(max=1)
            curvature = _dot(move, change)
            scale = torch.where(curvature > 1e-12 * least + _FAINT, 1 / curvature, 0)
            pairs = [*pairs, (move, change, scale)][-_MEMORY:]
    return x * peak[:, 0].sqrt()


def starting_signal(initial: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The checked `initial` at a peak of 1, or white noise."""
    if initial is None:
        return torch.randn(shape, dtype=like.dtype, device=like.device)
    initial = as_signal(initial, name="initial", allow_complex=True)
    if initial.shape != shape:
        raise ValueError(
            f"initial has shape {tuple(initial.shape)}; pass {shape}, the shape of the result"
        )
    initial = initial.to(torch.promote_types(initial.dtype, like.dtype))
    return initial / usable_peak(initial.detach().abs().amax(-1, keepdim=True))


def usable_peak(peak: Tensor) -> Tensor:
    """A peak that is safe to divide by."""
    return peak.masked_fill(peak < 1e-20, 1)
