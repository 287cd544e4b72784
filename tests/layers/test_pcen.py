import numpy as np
import pytest
import scipy.signal
import torch

import torchbank as tb
from tests.support import shaken, snr, tone


@pytest.mark.parametrize("frames", [1, 2, 700])
def test_equals_the_recursion(frames):
    power = torch.rand(2, 5, frames, dtype=torch.float64) ** 8
    energy = power.numpy()
    level, _ = scipy.signal.lfilter([0.04], [1, -0.96], energy, zi=0.96 * energy[..., :1])
    expected = (energy / (1e-6 + level) ** 0.8 + 10) ** 0.25 - 10**0.25
    layer = tb.PCEN(5, smoothing=0.04, alpha=0.8, delta=10, root=0.25, floor=1e-6)
    assert snr(expected, layer(power)) > 250


def test_after_a_warmup_the_level_is_the_weighted_mean_of_the_frames_since():
    energy = np.random.default_rng(0).random((2, 5, 300)) ** 8
    level = energy.copy()
    for t in range(3, 300):
        level[..., t] = np.average(energy[..., 3 : t + 1], -1, 0.975 ** np.arange(t - 3, -1, -1))
    expected = (energy / (1e-10 + level) ** 0.98 + 2) ** 0.5 - 2**0.5
    assert snr(expected, tb.PCEN(5, warmup=3)(torch.from_numpy(energy))) > 250


@pytest.mark.parametrize("n_bands", [40, 80])
def test_a_warmup_makes_a_steady_tone_steady_within_a_few_frames(n_bands):
    x = tone(1000, 16_000, 80_000).float()

    def features(compression):
        return tb.BandSpectrogram.mel(16_000, n_bands, hop_length=160, compression=compression)(x)

    band = features(None)[:, 400].argmax()
    plain, steady = (features(c)[band] for c in ("pcen", tb.PCEN(n_bands, warmup=3)))
    assert plain[3] > 1.5 * plain[400]
    assert (steady[3:400] / plain[400] - 1).abs().max() < 0.01


@pytest.mark.parametrize("chunk", [160, 1000])
def test_a_stream_carries_the_warmup(chunk):
    layer = shaken(tb.PCEN(10, warmup=3))
    offline = tb.BandSpectrogram.mel(16_000, 10, hop_length=160, compression=layer)
    stream, x, state, frames = tb.StreamingSpectrogram(offline), torch.randn(2, 4000), None, []
    for piece in x.split(chunk, -1):
        ready, state = stream(piece, state)
        frames.append(ready)
    assert snr(offline(x), torch.cat([*frames, stream.flush(state)], -1)) > 90


@pytest.mark.parametrize(
    ("name", "ends", "past"),
    [
        ("smoothing", (5e-4, 1), (4e-4, 1.1)),
        ("alpha", (5e-324, 1), (0, 1.1)),
        ("delta", (5e-324, 1e30), (0, 1e300)),
        ("root", (5e-324, 1), (0, 1.1)),
        ("floor", (5e-324, 1e30), (0, 1e300)),
        ("warmup", (0, 2**20), (-1, 2**20 + 1)),
    ],
)
def test_each_argument_is_finite_over_its_range_and_refused_past_it(name, ends, past):
    power = torch.rand(3, 50, 20) * torch.tensor([0, 1, 1e12])[:, None, None]
    for value in ends:
        assert shaken(tb.PCEN(50, **{name: value}), 1e3)(power).isfinite().all()
    for value in past:
        with pytest.raises(ValueError, match=name):
            tb.PCEN(50, **{name: value})


@pytest.mark.parametrize("warmup", [0, 3])
def test_later_frames_and_other_items_change_nothing(warmup):
    layer, power = shaken(tb.PCEN(5, warmup=warmup)), 1e-12 * torch.rand(2, 5, 100)
    louder = power.clone()
    louder[1], louder[0, :, 60:] = 1e6, 1e6
    assert torch.equal(layer(power)[0, :, :60], layer(louder)[0, :, :60])


@pytest.mark.parametrize("deviation", [0, 5, 1e3])
@pytest.mark.parametrize("level", [0, 1e-30, 1])
@pytest.mark.parametrize("warmup", [0, 3])
def test_finite_for_any_parameters(deviation, level, warmup):
    layer = shaken(tb.PCEN(50, warmup=warmup), deviation)
    power = (level * torch.rand(50, 40)).requires_grad_()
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
