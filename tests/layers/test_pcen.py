import pytest
import scipy.signal
import torch

import torchbank as tb
from tests.support import shaken, snr


@pytest.mark.parametrize("frames", [1, 2, 700])
def test_equals_the_recursion(frames):
    power = torch.rand(2, 5, frames, dtype=torch.float64) ** 8
    energy = power.numpy()
    level, _ = scipy.signal.lfilter([0.04], [1, -0.96], energy, zi=0.96 * energy[..., :1])
    expected = (energy / (1e-6 + level) ** 0.8 + 10) ** 0.25 - 10**0.25
    layer = tb.PCEN(5, smoothing=0.04, alpha=0.8, delta=10, root=0.25, floor=1e-6)
    assert snr(expected, layer(power)) > 250


def test_later_frames_and_other_items_change_nothing():
    layer, power = shaken(tb.PCEN(5)), 1e-12 * torch.rand(2, 5, 100)
    louder = power.clone()
    louder[1], louder[0, :, 60:] = 1e6, 1e6
    assert torch.equal(layer(power)[0, :, :60], layer(louder)[0, :, :60])


@pytest.mark.parametrize("deviation", [0, 5, 1e3])
@pytest.mark.parametrize("level", [0, 1e-30, 1])
def test_finite_for_any_parameters(deviation, level):
    layer, power = shaken(tb.PCEN(50), deviation), (level * torch.rand(50, 40)).requires_grad_()
    y = layer(power)
    y.sum().backward()
    assert all(value.isfinite().all() for value in (y, power.grad, layer.offsets.grad))


def test_every_offset_learns_and_a_fixed_layer_has_none():
    layer = tb.PCEN(3)
    layer(torch.rand(3, 20)).sum().backward()
    assert layer.offsets.grad.all()
    assert not list(tb.PCEN(3, learnable=False).parameters())
    with pytest.raises(ValueError, match=r"\(\.\.\., 3, frames\)"):
        layer(torch.rand(20, 4))
