"""Operations that depend on no later frame, and the state that they carry.

`sub.power(hop)` and `PCEN(power)` have no argument for a state. So a step lends them a tape for the
length of its call, on its own thread, and gives what they keep back to its caller.

Frame `t` covers the `hop_length` samples from `t * hop_length` after the bands begin. With a tape
the bands are one chunk of a stream, and the same formulas run on the chunk and what came before it.
"""

import math
import threading
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arguments import within
from .frames import Clock, Framing
from .modes import SHARED, exporting, symbolic
from .signals import as_parts, from_parts, real_numbers

_THREAD = threading.local()


def buffered(held: Tensor, new: Tensor, count: int, dim: int = -1) -> tuple[Tensor, Tensor]:
    """Every stream's buffer: `new` after `held`, and the last `count` entries, to hold next."""
    joined = torch.cat([held, new], dim)
    return joined, joined.narrow(dim, joined.shape[dim] - count, count)


class Tape:
    """Each operation calls `take` for its state and then `keep` with the next. States start at 0.

    Args:
        held: What the last call kept, or `None` before the first.
    """

    def __init__(self, held: Sequence[Tensor] | None) -> None:
        self.held = held
        self.kept: list[Tensor] = []

    def take(self, owner: str, shape: Sequence[int], like: Tensor) -> Tensor:
        if self.held is None:
            return like.new_zeros(shape)
        place, found = len(self.kept), "missing"
        if place < len(self.held):
            state = self.held[place]
            if (state.shape, state.dtype, state.device) == (tuple(shape), like.dtype, like.device):
                return state
            found = f"{state.dtype} of shape {tuple(state.shape)} on {state.device}"
        raise ValueError(
            f"state[{place}] is {found}, but {owner} needs {like.dtype} of shape {tuple(shape)} on "
            f"{like.device}; start from this step's initial_state, with the dtype of x, and let "
            "process do the same on every call"
        )

    def keep(self, state: Tensor) -> None:
        # The strides of a fresh state, so that a compiled step is compiled once.
        self.kept.append(state.clone(memory_format=torch.contiguous_format))

    def extended(self, owner: str, values: Tensor, count: int, dim: int = -1) -> Tensor:
        """`values` after the `count` entries that came before them along `dim`."""
        if count == 0:
            return values
        within(owner + " needs {} samples of state", count, 1 << 24, "shorten it")
        shape = list(values.shape)
        shape[dim] = count
        joined, kept = buffered(self.take(owner, shape, values), values, count, dim)
        self.keep(kept)
        return joined


def current_tape() -> Tape | None:
    """The tape of the step that is running on this thread, if any is."""
    return getattr(_THREAD, "tape", None)


def swap_tape(tape: Tape | None) -> Tape | None:
    """Make `tape` the current one, and return the one to put back."""
    before, _THREAD.tape = current_tape(), tape
    return before


def decayed_sums(values: Tensor, log_decay: Tensor, before: Tensor, doublings: int) -> Tensor:
    """`s[t] = exp(log_decay) * s[t - 1] + values[t]` on the last axis, from `s[-1] = before`.

    It is a scan that doubles its memory at each pass, up to `2 ** doublings` entries. Unlike an
    FFT, it lets no rounding error of a loud entry into those before it.
    """
    count = values.shape[-1]
    passes = doublings if symbolic(count) else min(doublings, count.bit_length())
    # Squaring each decay for the next would double its rounding error too.
    lags = 2.0 ** torch.arange(passes, device=values.device, dtype=values.dtype)
    sums = torch.cat([before.expand(*values.shape[:-1], 1), values], -1)
    for k, decay in enumerate(torch.exp(log_decay[..., None] * lags).unbind(-1)):
        sums = torch.addcmul(sums, decay, _delayed(sums, 1 << k))
    return sums[..., 1:]


def _delayed(values: Tensor, lag: int) -> Tensor:
    if not symbolic(values.shape[-1]):
        return pad(values, (lag, -lag))
    places = torch.arange(values.shape[-1], device=values.device)
    return values.index_select(-1, (places - lag).clamp(min=0)) * (places >= lag)


def raised_by(level: Tensor, floor: float) -> Tensor:
    """`level + floor`. The ONNX exporter would take a scalar of 1e-8 or less for zero."""
    return level + (level.new_full((1,), floor) if exporting() else floor)


def _ticks(clock: Clock, hop_length: int) -> tuple[int, int, int]:
    """A band's first time, its hop and the frames' hop, in a unit that makes them whole."""
    unit = 2 * clock.steps
    return round(clock.first * unit), 2 * clock.samples, hop_length * unit


def own_power(y: Tensor, clock: Clock, hop_length: int, n_frames: int) -> Tensor:
    """The mean of `|y|^2` over each frame's own samples, or the latest one where it has none."""
    (first, hop, frame), count = _ticks(clock, hop_length), y.shape[-1]
    numbers, parts = real_numbers(y), 2 if y.is_complex() else 1
    most = (frame + hop - 1) // hop
    if not symbolic(count) and frame % hop == 0 and count == n_frames * most:
        return (numbers * numbers).unflatten(-1, (n_frames, most * parts)).sum(-1) / most
    most = most if symbolic(count) else min(most, count)

    def build() -> tuple[Tensor, Tensor]:
        starts = torch.arange(n_frames, device=y.device)[:, None] * frame + (hop - 1 - first)
        stop = (starts + frame) // hop
        start = torch.minimum(starts // hop, stop - 1)
        index = start * parts + torch.arange(most * parts, device=y.device)
        end = stop.clamp(max=count) * parts
        weight = ((index >= 0) & (index < end)).to(numbers.dtype) / (stop - start)
        return torch.minimum(index, end - 1).clamp(min=0).flatten(), weight

    index, weight = SHARED.get((clock, hop_length, n_frames, count, parts), numbers, build)
    own = numbers.index_select(-1, index).unflatten(-1, weight.shape)
    return (own * own * weight).sum(-1)


def own_gains(mask: Tensor, clock: Clock, hop_length: int, count: int) -> Tensor:
    """For each of `count` samples of a band, the gain of its frame; a single frame's broadcasts."""
    if not symbolic(mask.shape[-1]) and mask.shape[-1] == 1:
        return mask
    first, hop, frame = _ticks(clock, hop_length)
    frames = (torch.arange(count, device=mask.device) * hop + first) // frame
    return from_parts(as_parts(mask).index_select(-2, frames), mask)


def trailing(y: Tensor, clock: Clock, framing: Framing, tape: Tape | None) -> tuple[Tensor, Clock]:
    """A group with its past, and a clock that makes `pooled`'s windows end where the frames do."""
    span, count = framing.span(clock.hop), 0
    if tape is not None:
        count = max(math.ceil((span - framing.hop_length) / clock.hop), 0)
        y = from_parts(tape.extended("the win_length of power", as_parts(y), count, -2), y)
    first = clock.first - count * clock.hop + span / 2 - framing.hop_length
    return y, Clock(first, clock.samples, clock.steps)
