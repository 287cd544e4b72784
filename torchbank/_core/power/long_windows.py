"""Mean power under a Hann window of very many steps, at a cost that does not grow with it.

A Hann window is a constant plus a cosine, so three running sums give every frame. They start afresh
in blocks as long as the window, which then covers the end of one block and the start of the next
(van Herk, 1992). Nothing outside a window is ever added, so nothing has to be subtracted.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp.frames import Clock, take_steps
from ..dsp.magnitude import squared
from ..runtime.modes import symbolic
from .windows import Framing


def long_window_power(y: Tensor, clock: Clock, framing: Framing, n_frames: int) -> Tensor:
    """`(..., n_frames)` from `(..., steps)`, which is zero outside."""
    power, n_steps = squared(y), y.shape[-1]
    dtype = power.dtype
    # Near a window's ends its two terms cancel, so take more digits where they are cheap.
    power = power.double() if y.is_cpu else power
    # Times are whole numbers in this unit, even for steps that lie between samples.
    per_sample = 2 * clock.steps
    step, half = 2 * clock.samples, framing.win_length * clock.steps
    centres = torch.arange(n_frames, device=y.device) * (framing.hop_length * per_sample)
    centres = centres - round(clock.first * per_sample)
    low = ((centres - half) // step + 1).clamp(min=0).clamp(max=n_steps)
    stop = ((centres + half - 1) // step + 1).clamp(min=0).clamp(max=n_steps)

    size = -(-2 * half // step)
    size = size if symbolic(n_steps) else max(min(size, n_steps), 1)
    count = n_steps // size + 2
    blocks = pad(power, (0, count * size - n_steps)).unflatten(-1, (count, size))
    block = (low + size - 1) // size
    border = block * size

    def terms(first: int) -> Tensor:
        places = torch.arange(first, first + size, device=y.device).to(power.dtype)
        angle = places * (math.pi * step / half)
        return torch.stack([torch.ones_like(angle), angle.cos(), angle.sin()])[:, None]

    def sums(parts: Tensor, block: Tensor, steps: Tensor) -> Tensor:
        """Of the first `steps` in each `block`."""
        running = pad(parts.cumsum(-1), (1, 0)).flatten(-2)
        return take_steps(running, block * (size + 1) + steps)

    blocks = blocks.unsqueeze(-3)
    after = sums(blocks * terms(0), block, (stop - border).clamp(min=0))
    before = sums((blocks * terms(-size)).flip(-1), (block - 1).clamp(min=0), border - low)
    plain, cosine, sine = (before + after).unbind(-2)
    angle = (border * step - centres).to(power.dtype) * (math.pi / half)
    total = plain + cosine * angle.cos() - sine * angle.sin()
    return (total * (step / (2 * half))).clamp(min=0).to(dtype)
