"""The state of the causal operations in one step of a stream, in the order in which they run.

`sub.power(hop)` and `PCEN(power)` have no argument for a state. So a step lends them a tape for the
length of its call, on its own thread, and gives what they keep back to its caller.
"""

import threading
from collections.abc import Sequence

import torch
from torch import Tensor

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
