"""Frames of a band: when its samples fall, and the windows and masks that span them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import flag, whole
from .cache import TableCache
from .fft import sparse_size
from .modes import designing, eager, launching, placed, symbolic


@dataclasses.dataclass(frozen=True)
class Clock:
    """When a group's steps fall: step `m` is at sample `first + m * samples / steps`."""

    first: float
    samples: int
    steps: int = 1

    @property
    def hop(self) -> float:
        return self.samples / self.steps


def take_steps(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`."""
    if not eager(values):
        return values.index_select(-1, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def spread_mask(mask: Tensor, clock: Clock, hop_length: int, n_steps: int) -> Tensor:
    """Interpolate `(..., frames)` linearly to `(..., n_steps)`, holding the end frames."""
    if mask.is_complex():
        parts = torch.view_as_real(mask.resolve_conj()).unbind(-1)
        spread = [spread_mask(part, clock, hop_length, n_steps) for part in parts]
        return torch.view_as_complex(torch.stack(spread, -1))
    last = mask.shape[-1] - 1
    steps = torch.arange(n_steps, device=designing(mask.device)).double()
    position = ((steps * clock.hop + clock.first) / hop_length).clamp(min=0)
    below = position.floor()
    index = placed(below.long().clamp(max=last), mask.device)
    before, after = take_steps(mask, index), take_steps(mask, (index + 1).clamp(max=last))
    return torch.addcmul(
        before, after - before, placed(position - below, mask.device).to(mask.dtype)
    )


_MATRICES = TableCache(8 << 20)
_ENOUGH_STEPS = 12
"""Over so many steps a Hann window has too little aliasing to matter."""
_SHORTENING = 2.75
"""In steps squared. 2.27 would keep a window's second moment; with this, the log features of speech
come closest to those of a mean over every sample."""
_MOST_TILE_FRAMES = 32
_MOST_TILE_STEPS = 8192
_MOST_JOINED_STEPS = 8
_LONGEST_HOP = 10**11
_LONGEST_WINDOW = 10**12
"""Months of audio, and still far from overflowing 64 bits."""
_LONG_STEPS = 256
_LONG_FRAMES = 16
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
        hop_length = whole("hop_length", hop_length, most=_LONGEST_HOP)
        if win_length is None:
            win_length = 3 * hop_length
        else:
            win_length = whole("win_length", win_length, most=_LONGEST_WINDOW)
        return Framing(hop_length, win_length, flag("antialias", antialias))

    def as_ints(self) -> list[int]:
        """The form that an operator can take, and `of` reads."""
        return [self.hop_length, self.win_length, int(self.antialias)]

    @staticmethod
    def of(ints: Sequence[int]) -> "Framing":
        return Framing(ints[0], ints[1], bool(ints[2]))

    def window(self, hop: float) -> tuple[float, float]:
        """For a band with this hop: a Hann window's span, and how far apart a step reads it.

        Over fewer than six steps the mean depends on where the steps fall: with three, a delay of
        one frame changes the log features of speech nearly twice as much.

        Most of what remains is the window's own spectrum near the band's rate and twice that, which
        the steps fold onto 0 Hz. The mean of three readings a third of a step apart has none there.
        It blurs the window, which is shortened to make up for that.
        """
        span = max(self.win_length, 6 * hop)
        if not self.antialias or self.hop_length % hop == 0 or span >= _ENOUGH_STEPS * hop:
            return span, 0
        return math.sqrt(span**2 - _SHORTENING * hop**2), hop / 3

    def span(self, hop: float) -> float:
        """The samples within which such a band's steps have weight."""
        span, apart = self.window(hop)
        return span + 2 * apart

    def half(self, hop: float) -> int:
        """Half of that span, rounded up."""
        return math.ceil(self.span(hop) / 2)

    def is_long(self, hop: float, n_steps: int | None = None) -> bool:
        """Whether to weigh each step for each frame would cost far more than to read the band."""
        if self.win_length <= _LONG_STEPS * hop:
            return False
        if self.win_length > _LONG_FRAMES * self.hop_length:
            return True
        return n_steps is not None and not symbolic(n_steps) and self.win_length > 4 * n_steps * hop

    def for_period(self, period: int) -> "Framing":
        """The same frames of bands that repeat every `period` samples, from a bounded window."""
        if symbolic(period) or self.win_length <= _MOST_PERIODS * period:
            return self
        # Whole periods give just the mean, and six of them hold at least six steps of any band.
        return Framing(self.hop_length, 6 * period)


def _hann(offset: Tensor, span: float) -> Tensor:
    position = (offset / span).clamp(-0.5, 0.5).float()
    return torch.cos(math.pi * position).double() ** 2 * (position.abs() < 0.5)


def window_weights(clock: Clock, framing: Framing, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The steps under each frame's window and their weights, both `(frames, taps)`."""
    span, (hann_span, apart) = framing.span(clock.hop), framing.window(clock.hop)
    centre = frames.double()[:, None] * framing.hop_length - clock.first
    taps = torch.arange(math.ceil(span / clock.hop), device=frames.device)
    steps = torch.floor((centre - span / 2) / clock.hop) + 1 + taps
    offset = steps * clock.hop - centre
    weight = _hann(offset, hann_span)
    if apart:
        weight = weight + _hann(offset - apart, hann_span) + _hann(offset + apart, hann_span)
    return steps.long(), weight / weight.sum(-1, keepdim=True)


def first_windows(
    y: Tensor, clock: Clock, framing: Framing, n_frames: int
) -> tuple[Tensor, Tensor]:
    """`window_weights` of the first frames, for a band like `y`. Off the CPU they are kept."""

    def build(count: int) -> tuple[Tensor, Tensor]:
        frames = torch.arange(count, device=designing(y.device))
        index, weight = window_weights(clock, framing, frames)
        return placed(index, y.device), placed(weight, y.device).to(real_numbers(y).dtype)

    if not launching(y):
        return build(n_frames)
    count = sparse_size(n_frames)
    index, weight = _MATRICES.get(("windows", clock, framing, count), y, lambda: build(count))
    return index[:n_frames], weight[:n_frames]


def _matrix(y: Tensor, clock: Clock, framing: Framing, frames: int, steps: int) -> Tensor:
    """`(frames, steps, parts)`: the first frames' windows over the real numbers of such a band."""
    index, weight = first_windows(y, clock, framing, frames)
    matrix = weight.new_zeros(frames, steps).scatter_add(1, index.clamp(0, steps - 1), weight)
    return matrix[..., None].expand(-1, -1, 2 if y.is_complex() else 1)


class Tiles(NamedTuple):
    """Averaging as one small matrix, for windows that soon fall on the steps in the same way again.

    The real numbers of a band, from `first` on, are cut into tiles of `size`. Frame `f` of each run
    of `frames` takes a share from each of `shifts` tiles, and the next run lies one tile later.
    """

    matrix: Tensor
    """`(frames * shifts, size)`."""
    first: int
    size: int
    frames: int
    shifts: int


def tiles_for(y: Tensor, clock: Clock, framing: Framing) -> Tiles | None:
    """The tiles that average a band like `y`, or `None` if they would be too large."""
    hop_length = framing.hop_length
    common = math.gcd(clock.samples, hop_length * clock.steps)
    steps, frames = hop_length * clock.steps // common, clock.samples // common
    if frames > _MOST_TILE_FRAMES or steps > _MOST_TILE_STEPS or framing.is_long(clock.hop):
        return None
    span, width = framing.span(clock.hop), 2 if y.is_complex() else 1
    if frames == 1 and span <= 3 * hop_length:
        # MKL takes half as long over a matrix of four rows as over one of three.
        steps, frames = 2 * steps, 2
    # Tiles of a step or two are joined up to a window's span, which leaves a frame two shares.
    joined = max(min(math.ceil(span / (steps * clock.hop)), _MOST_JOINED_STEPS // steps), 1)
    steps, frames = joined * steps, joined * frames
    first = math.floor((-clock.first - span / 2) / clock.hop) + 1
    moved = Clock(clock.first + first * clock.hop, clock.samples, clock.steps)
    stop = math.ceil(((frames - 1) * hop_length + span / 2 - moved.first) / clock.hop)
    shifts = (stop + steps - 1) // steps

    def build() -> Tensor:
        matrix = _matrix(y, moved, framing, frames, shifts * steps)
        return matrix.reshape(frames * shifts, steps * width)

    matrix = _MATRICES.get((moved, framing, width), y, build)
    return Tiles(matrix, first * width, steps * width, frames, shifts)


def real_numbers(y: Tensor) -> Tensor:
    """`(..., steps)` as real numbers, with the parts of complex ones side by side."""
    return torch.view_as_real(y.resolve_conj()).flatten(-2) if y.is_complex() else y
