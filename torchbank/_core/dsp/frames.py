"""When a band's steps fall, and masks at a frame rate spread over them."""

import dataclasses

import torch
from torch import Tensor

from ..runtime.devices import designing, placed
from ..runtime.modes import eager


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
