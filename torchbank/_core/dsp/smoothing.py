"""One-pole smoothing without a loop over time."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.internals import exporting
from ..runtime.modes import symbolic


def decayed_sums(values: Tensor, decay: Tensor | float, before: Tensor, doublings: int) -> Tensor:
    """`s[t] = decay * s[t - 1] + values[t]` on the last axis, from `s[-1] = before`.

    It is a scan that doubles its memory at each pass, up to `2 ** doublings` entries. Unlike an
    FFT, it lets no rounding error of a loud entry into those before it.
    """
    count = values.shape[-1]
    places = torch.arange(count, device=values.device)
    sums = values + (decay * before) * (places == 0)
    for doubling in range(doublings):
        lag = 1 << doubling
        if symbolic(count):
            earlier = sums.index_select(-1, (places - lag).clamp(min=0)) * (places >= lag)
        elif lag < count:
            earlier = pad(sums.narrow(-1, 0, count - lag), (lag, 0))
        else:
            break
        sums, decay = sums + decay * earlier, decay * decay
    return sums


def raised_by(level: Tensor, floor: float) -> Tensor:
    """`level + floor`. The ONNX exporter would take a scalar of 1e-8 or less for zero."""
    return level + (level.new_full((1,), floor) if exporting() else floor)
