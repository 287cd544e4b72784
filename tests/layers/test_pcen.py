import itertools

import numpy as np
import pytest
import scipy.signal
import torch

import torchbank as tb
from tests.support import as_format_1, shaken, snr, tone


@pytest.mark.parametrize("frames", [1, 2, 700])
def test_equals_the_recursion(frames):
    power = torch.rand(2, 5, frames, dtype=torch.float64) ** 8
    energy = power.numpy()
    level, _ = scipy.signal.lfilter([0.04], [1, -0.96], energy, zi=0.96 * energy[..., :1])
    expected = (energy / (1e-6 + level) ** 0.8 + 10) ** 0.25 - 10**0.25
    layer = tb.PCEN(5, smoothing=0.04, alpha=0.8, delta=10, root=0.25, floor=1e-6, warmup=0)
    assert snr(expected, layer(power)) > 250


def test_after_a_warmup_the_level_is_the_weighted_mean_of_the_frames_since():
    energy = np.random.default_rng(0).random((2, 5, 300)) ** 8
    level = energy.copy()
    for t in range(3, 300):
        level[..., t] = np.average(energy[..., 3 : t + 1], -1, 0.975 ** np.arange(t - 3, -1, -1))
    expected = (energy / (1e-10 + level) ** 0.98 + 2) ** 0.5 - 2**0.5
    assert snr(expected, tb.PCEN(5)(torch.from_numpy(energy))) > 250


@pytest.mark.parametrize("n_bands", [40, 80])
def test_by_default_a_steady_tone_is_steady_within_a_few_frames(n_bands):
    x = tone(1000, 16_000, 80_000).float()

    def features(compression):
        return tb.BandSpectrogram.mel(16_000, n_bands, hop_length=160, compression=compression)(x)

    band = features(None)[:, 400].argmax()
    plain, steady = (features(c)[band] for c in (tb.PCEN(n_bands, warmup=0), "pcen"))
    assert plain[3] > 1.5 * plain[400]
    assert (steady[3:400] / plain[400] - 1).abs().max() < 0.01


@pytest.mark.parametrize(
    "smoothing", [5e-4, *[pytest.param(s, marks=pytest.mark.sweep) for s in (0.025, 0.999, 1)]]
)
@pytest.mark.parametrize("warmup", [0, 3])
def test_float32_holds_100_db_over_the_range_of_every_argument(smoothing, warmup):
    """In each band alone: faint, ordinary and loud ones, and a burst that is long remembered."""
    power = torch.rand(4, 6000) * torch.tensor([[1e-12], [1], [1e9], [1e-4]])
    power[3, 5] = 1e6
    ranges = {
        "alpha": (1e-9, 0.98, 1),
        "delta": (1e-300, 1e-30, 1e-3, 2, 1e30),
        "root": (1e-9, 1e-5, 0.5, 1),
        "floor": (1e-30, 1e-10, 1e30),
    }
    for values in itertools.product(*ranges.values()):
        options = dict(zip(ranges, values, strict=True))
        layer = tb.PCEN(4, smoothing=smoothing, warmup=warmup, learnable=False, **options)
        exact = layer(power.double())[:, 100:]
        error = (layer(power)[:, 100:] - exact).norm(dim=-1) / exact.norm(dim=-1)
        # Float32 holds no smaller result, nor less power after the gain beside the largest knee.
        gained = power[:, 100:].double().mean(-1) / options["floor"] ** options["alpha"]
        held = (exact.mean(-1) > 1e-33) & (gained > 1e-24)
        assert (error[held] < 1e-5).all(), options


def test_a_small_root_gives_a_logarithm():
    power = torch.rand(3, 50) ** 4
    gained = tb.PCEN(3, root=1)(power.double())
    assert snr(1e-9 * torch.log1p(gained / 2), tb.PCEN(3, root=1e-9)(power)) > 120


@pytest.mark.parametrize(
    "make", [lambda **o: tb.PCEN(4, **o), lambda **o: tb.Leaf(8000, 4, **o)], ids=["PCEN", "Leaf"]
)
def test_only_an_old_checkpoint_brings_its_warmup(make):
    trained, layer, x = shaken(make(warmup=0), 0.1), make(), torch.rand(4, 900)
    with pytest.raises(RuntimeError, match="warmup is 0 in the checkpoint and 3 here"):
        layer.load_state_dict(trained.state_dict())
    layer.load_state_dict(as_format_1(trained.state_dict()))
    assert torch.equal(trained(x), layer(x))


@pytest.mark.parametrize("chunk", [160, 1000])
@pytest.mark.parametrize("warmup", [0, 3])
def test_a_stream_carries_the_warmup(chunk, warmup):
    layer = shaken(tb.PCEN(10, warmup=warmup))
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
