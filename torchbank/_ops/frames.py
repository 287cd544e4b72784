"""Frames of a band: when its samples fall, and the windows and masks that span them."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import argument, flag
from .fft import sparse_size
from .modes import SHARED, designing, placed, symbolic, tracing


@dataclasses.dataclass(frozen=True)
class Clock:
    """Sample `m` of a group lies at sample `first + m * samples / steps` of the signal."""

    first: float
    samples: int
    steps: int = 1

    @property
    def hop(self) -> float:
        return self.samples / self.steps


def take_samples(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`. On a CPU this is about four times as fast as `index_select`."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def spread_mask(mask: Tensor, clock: Clock, hop_length: int, length: int) -> Tensor:
    """Interpolate `(..., frames)` linearly to `(..., length)`, holding the end frames."""
    if mask.is_complex():
        parts = torch.view_as_real(mask.resolve_conj()).unbind(-1)
        spread = [spread_mask(part, clock, hop_length, length) for part in parts]
        return torch.view_as_complex(torch.stack(spread, -1))
    last = mask.shape[-1] - 1
    places = torch.arange(length, device=designing(mask.device)).double()
    position = ((places * clock.hop + clock.first) / hop_length).clamp(min=0)
    below = position.floor()
    index = placed(below.long().clamp(max=last), mask.device)
    before, after = take_samples(mask, index), take_samples(mask, (index + 1).clamp(max=last))
    fraction = placed(position - below, mask.device).to(mask.dtype)
    return torch.addcmul(before, after - before, fraction)


_ENOUGH_SAMPLES = 12
"""Over so many samples a Hann window has too little aliasing to matter."""
_SHORTENING = 2.75
"""In a band's samples, squared. 2.27 would keep a window's second moment; with this, the log
features of speech come closest to those of a mean at the full rate."""
_MOST_KEPT_WEIGHTS = 1 << 22
_MOST_PERIODS = 64
"""Over more periods than this, a Hann window gives a periodic band's mean to 110 dB."""


class Framing(NamedTuple):
    """How far apart frames are, and the window that is asked for, in samples."""

    hop_length: int
    win_length: int
    antialias: bool = False

    @staticmethod
    def checked(hop_length: int, win_length: int | None, antialias: bool) -> "Framing":
        """From a user's arguments. The window is three hops by default."""
        hop_length = argument("BandSpectrogram", "hop_length", hop_length)
        win_length = 3 * hop_length if win_length is None else win_length
        win_length = argument("BandSpectrogram", "win_length", win_length)
        return Framing(hop_length, win_length, flag("antialias", antialias))

    def window(self, hop: float) -> tuple[float, float]:
        """For a band with this hop: a Hann window's span, and how far apart it is read.

        Over fewer than six samples the mean depends on where they fall: with three, a delay of
        one frame changes the log features of speech nearly twice as much.

        Most of what remains is the window's own spectrum near the band's rate and twice that, which
        decimation folds onto 0 Hz. The mean of three readings a third of a hop apart has none.
        It blurs the window, which is shortened to make up for that.
        """
        span = max(self.win_length, 6 * hop)
        if not self.antialias or self.hop_length % hop == 0 or span >= _ENOUGH_SAMPLES * hop:
            return span, 0
        return math.sqrt(span**2 - _SHORTENING * hop**2), hop / 3

    def span(self, hop: float) -> float:
        """The signal's samples within which those of such a band have weight."""
        span, apart = self.window(hop)
        return span + 2 * apart

    def half(self, hop: float) -> int:
        """Half of that span, rounded up."""
        return math.ceil(self.span(hop) / 2)

    def for_period(self, period: int) -> "Framing":
        """The same frames of bands that repeat every `period` samples, from a bounded window."""
        if symbolic(period) or self.win_length <= _MOST_PERIODS * period:
            return self
        # Whole periods give just the mean, and six of them hold at least six samples of any band.
        return Framing(self.hop_length, 6 * period)


def _hann(offset: Tensor, span: float) -> Tensor:
    position = (offset / span).clamp(-0.5, 0.5).float()
    return torch.cos(math.pi * position).double() ** 2 * (position.abs() < 0.5)


def first_windows(
    y: Tensor, clock: Clock, framing: Framing, n_frames: int
) -> tuple[Tensor, Tensor]:
    """For a band like `y`: the samples under each frame and their weights, `(n_frames, taps)`."""
    span, (hann_span, apart) = framing.span(clock.hop), framing.window(clock.hop)
    taps, where = math.ceil(span / clock.hop), designing(y.device)

    def build(count: int) -> tuple[Tensor, Tensor]:
        centre = torch.arange(count, device=where).double()[:, None] * framing.hop_length
        centre = centre - clock.first
        index = torch.floor((centre - span / 2) / clock.hop) + 1 + torch.arange(taps, device=where)
        offset = index * clock.hop - centre
        weight = _hann(offset, hann_span)
        if apart:
            weight = weight + _hann(offset - apart, hann_span) + _hann(offset + apart, hann_span)
        weight = placed(weight / weight.sum(-1, keepdim=True), y.device)
        return placed(index.long(), y.device), weight.to(real_numbers(y).dtype)

    if tracing() or n_frames * taps > _MOST_KEPT_WEIGHTS:
        return build(n_frames)
    count = sparse_size(n_frames)
    index, weight = SHARED.get((clock, framing, count), y, lambda: build(count))
    return index[:n_frames], weight[:n_frames]


def real_numbers(y: Tensor) -> Tensor:
    """`(..., samples)` as real numbers, with the parts of complex ones side by side."""
    return torch.view_as_real(y.resolve_conj()).flatten(-2) if y.is_complex() else y
