"""Mean power at a frame rate, against a Hann window written out over every step."""

import math

import pytest
import torch

from tests.support import snr
from torchbank._ops.frames import Clock, Framing
from torchbank._ops.pooling import frame_power


def written_out(y, clock, framing, n_frames):
    spare, (hop_length, win_length, antialias) = 4000, framing
    times = clock.first + clock.hop * torch.arange(-spare, y.shape[-1] + spare).double()
    offset = times - hop_length * torch.arange(n_frames)[:, None]
    span, readings = max(win_length, 6 * clock.hop), torch.zeros(1)
    if antialias and span < 12 * clock.hop and hop_length % clock.hop:
        readings = torch.tensor([-1, 0, 1]).double() * clock.hop / 3
        span = math.sqrt(span**2 - 2.75 * clock.hop**2)
    position = (offset + readings[:, None, None]) / span
    window = (torch.cos(math.pi * position) ** 2 * (position.abs() < 0.5)).sum(0)
    return (y * y.conj()).real @ (window / window.sum(-1, keepdim=True))[:, spare:-spare].T


@pytest.mark.parametrize("clock", [Clock(0, 4), Clock(-512, 64), Clock(-37, 10, 3)], ids=str)
@pytest.mark.parametrize("hop_length", [16, 160, 441])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("n_frames", [1, 9])
@pytest.mark.parametrize("antialias", [False, True])
def test_power_and_its_gradient(clock, hop_length, dtype, n_frames, antialias):
    y = torch.randn(2, 3, 200, dtype=dtype, requires_grad=True)
    framing = clock, Framing(hop_length, 3 * hop_length, antialias), n_frames
    grad = torch.randn(2, 3, n_frames)
    expected, found = written_out(y, *framing), frame_power(y, *framing)
    assert snr(expected, found) > 120
    assert snr(*(torch.autograd.grad(p, y, grad.double()) for p in (expected, found))) > 120


@pytest.mark.parametrize("clock", [Clock(0, 32), Clock(-512, 64), Clock(1000.5, 256)], ids=str)
@pytest.mark.parametrize(("hop_length", "win_length"), [(160, 480), (256, 100), (64, 3000)])
@pytest.mark.parametrize("n_frames", [129])
@pytest.mark.parametrize("antialias", [False, True])
def test_a_nan_stays_in_its_row(clock, hop_length, win_length, n_frames, antialias):
    y = torch.randn(2, 3, 600, dtype=torch.complex128)
    y[:, 1] = math.nan
    framing = clock, Framing(hop_length, win_length, antialias), n_frames
    expected = written_out(y[:, ::2], *framing)
    assert snr(expected, frame_power(y, *framing)[:, ::2]) > 120
