"""Operations that depend on no later sample, and the state that they carry.

`sub.power(hop)` and `PCEN(power)` have no argument for a state. So a step lends them a tape for the
length of its call, on its own thread, and gives what they keep back to its caller.

Frame `t` lies `t * hop_length` after the bands begin. With a tape the bands are one chunk of a
stream, and the same formulas run on the chunk and what came before it.
"""

import math
import threading
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .cache import TableCache
from .frames import Clock, Framing, first_windows
from .modes import exporting, symbolic
from .power import pooled

_THREAD = threading.local()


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
        shape = list(values.shape)
        shape[dim] = count
        joined = torch.cat([self.take(owner, shape, values), values], dim)
        self.keep(joined.narrow(dim, values.shape[dim], count))
        return joined

    def previous(self, owner: str, first: Tensor) -> Tensor:
        """What `remember` was last given, `(..., 1)`, or `first` at the start of a stream."""
        value, started = self.take(owner, (*first.shape[:-1], 2), first).split(1, -1)
        return torch.where(started > 0, value, first)

    def remember(self, last: Tensor) -> None:
        self.keep(torch.cat([last, torch.ones_like(last)], -1))


def current_tape() -> Tape | None:
    """The tape of the step that is running on this thread, if any is."""
    return getattr(_THREAD, "tape", None)


def swap_tape(tape: Tape | None) -> Tape | None:
    """Make `tape` the current one, and return the one to put back."""
    before, _THREAD.tape = current_tape(), tape
    return before


def decayed_sums(values: Tensor, rate: Tensor, before: Tensor, doublings: int) -> Tensor:
    """`s[t] = exp(-rate) * s[t - 1] + values[t]` on the last axis, from `s[-1] = before`.

    It is a scan that doubles its memory at each pass, up to `2 ** doublings` entries. Unlike an
    FFT, it lets no rounding error of a loud entry into those before it.
    """
    count = values.shape[-1]
    places = torch.arange(count, device=values.device)
    # Squaring each decay for the next would double its rounding error too.
    lags = 2.0 ** torch.arange(doublings + 1, device=rate.device, dtype=rate.dtype)
    decays = torch.exp(-rate[..., None] * lags).unbind(-1)
    sums = torch.addcmul(values, decays[0] * before, (places == 0).to(values.dtype))
    for doubling in range(doublings):
        lag = 1 << doubling
        if symbolic(count):
            earlier = sums.index_select(-1, (places - lag).clamp(min=0)) * (places >= lag)
        elif lag < count:
            earlier = pad(sums.narrow(-1, 0, count - lag), (lag, 0))
        else:
            break
        sums = torch.addcmul(sums, decays[doubling], earlier)
    return sums


def raised_by(level: Tensor, floor: float) -> Tensor:
    """`level + floor`. The ONNX exporter would take a scalar of 1e-8 or less for zero."""
    return level + (level.new_full((1,), floor) if exporting() else floor)


_WINDOWS = TableCache(8 << 20)
_MOST_WEIGHTS = 1 << 24


def causal_power(
    groups: Sequence[Tensor],
    clocks: Sequence[Clock],
    framing: Framing,
    n_frames: int,
    tape: Tape | None,
) -> Tensor:
    """`pooled`, with windows that end on their frames. The clocks count from frame 0."""
    moved = []
    for clock in clocks:
        first = clock.first + framing.span(clock.hop) / 2
        if clock.first == 0 and clock.steps == 1:
            # The window's last zero may lie on the soonest step that can follow a frame.
            first -= math.gcd(clock.samples, framing.hop_length)
        moved.append(Clock(first, clock.samples, clock.steps))
    if tape is None:
        return pooled(groups, moved, framing, n_frames)
    pairs = zip(groups, moved, strict=True)
    return torch.cat([_chunk_power(y, clock, framing, n_frames, tape) for y, clock in pairs], -2)


def _chunk_power(y: Tensor, clock: Clock, framing: Framing, n_frames: int, tape: Tape) -> Tensor:
    """In the fewest operators, which is all that counts for so few numbers."""
    count = math.ceil(framing.span(clock.hop) / clock.hop)
    if n_frames * count > _MOST_WEIGHTS:
        raise ValueError(
            f"win_length = {framing.win_length} needs {n_frames * count:,} weights for a chunk's "
            f"frames, above the limit of {_MOST_WEIGHTS:,}; use a shorter window or chunk"
        )
    squares = (_parts(y) * _parts(y)).sum(-1) if y.is_complex() else y * y
    squares = tape.extended("power", squares, count)

    def windows() -> tuple[Tensor, Tensor]:
        index, weight = first_windows(squares, clock, framing, n_frames)
        return (index.clamp(max=y.shape[-1] - 1) + count).flatten(), weight

    index, weight = _WINDOWS.get((clock, framing, n_frames), squares, windows)
    return (squares.index_select(-1, index).unflatten(-1, weight.shape) * weight).sum(-1)


def after_previous(mask: Tensor, tape: Tape | None) -> Tensor:
    """`(..., 1 + frames)`: the mask after the frame before it, which at the start is its first."""
    if mask.is_complex():
        parts = [after_previous(part, tape) for part in _parts(mask).unbind(-1)]
        return torch.view_as_complex(torch.stack(parts, -1))
    previous = mask.narrow(-1, 0, 1)
    if tape is not None:
        previous = tape.previous("apply_mask", previous)
        tape.remember(mask[..., -1:])
    return torch.cat([previous, mask], -1)


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())
