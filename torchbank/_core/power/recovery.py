"""A signal with given band powers, for any function that gives powers.

A frame's power is the squared norm of some linear measurements, so Griffin and Lim's iteration
carries over: scale the measurements to the wanted norm, and fit a signal to them. That fit is one
gradient step on `sum (sqrt(power) - sqrt(wanted))^2`, divided by the bands' summed response.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp import fft

Power = Callable[[Tensor], Tensor]

_MOMENTUM = 0.93
_PROBES = 3
_LONGEST_PROBE = 1 << 14
_UNCOVERED = 1e-3
"""Where the bands' summed response is this far under its peak, the signal fades out."""
_FAINT = 1e-20


def _measured(power_of: Power, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The power, and a function that gives half the gradient of its sum under some weights."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        power = power_of(x)
    return power.detach(), lambda weights: torch.autograd.grad(power, x, weights / 2)[0]


def _equaliser(power_of: Power, like: Tensor, hop_length: int) -> Power:
    """The filter that undoes the bands' summed response, measured on clicks across a hop."""
    length = like.shape[-1]
    size, span = fft.fast_size(length + 1, 2), min(length, _LONGEST_PROBE)
    places = [span // 2 + i * min(hop_length, span // 2) // _PROBES for i in range(_PROBES)]
    time = torch.arange(span, device=like.device)
    power, pull = _measured(power_of, torch.stack([time == at for at in places]).to(like.dtype))
    rings = pad(pull(torch.ones_like(power)), (0, size - span))
    ring = torch.stack([row.roll(-at) for row, at in zip(rings, places, strict=True)]).mean(0)
    response = (fft.fft if like.is_complex() else fft.rfft)(ring).abs()
    gains = 1 / (response + _UNCOVERED * response.max()).clamp(min=torch.finfo(response.dtype).tiny)
    if like.is_complex():
        return lambda x: fft.ifft(fft.fft(x, size) * gains)[..., :length]
    return lambda x: fft.irfft(fft.rfft(x, size) * gains, size)[..., :length]


def recovered(power_of: Power, wanted: Tensor, start: Tensor, hop_length: int, n_iter: int) -> Tensor:
    """`(rows, time)` whose `power_of` is near `wanted`, `(rows, bands, frames)`, from `start`."""
    # At a peak of 1 the squares stay in range, whatever the signal's level.
    peak = wanted.amax((1, 2), keepdim=True)
    wanted = (wanted / peak.masked_fill(peak == 0, 1)).sqrt()
    equalised = _equaliser(power_of, start, hop_length)

    def error(x: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        power, pull = _measured(power_of, x)
        size = (power.clamp(min=0) + _FAINT).sqrt()
        return (size - wanted).square().sum((1, 2))[:, None], wanted / size, pull

    _, ratio, pull = error(start)
    best = ahead = x = equalised(pull(ratio))
    least, step = peak.new_full((len(x), 1), torch.inf), peak.new_ones(len(x), 1)
    for _ in range(n_iter):
        loss, ratio, pull = error(ahead)
        best, least = torch.where(loss < least, ahead, best), torch.fmin(loss, least)
        moved = ahead - step * equalised(pull(1 - ratio))
        # Where windows leave gaps the response varies in time, and a whole step may be too long.
        lost = ~(loss <= 2 * least)
        x, before = torch.where(lost, best, moved), torch.where(lost, best, x)
        ahead, step = x + _MOMENTUM * (x - before), torch.where(lost, step / 2, step)
    with torch.no_grad():
        return torch.where(error(x)[0] < least, x, best) * peak[:, 0].sqrt()
