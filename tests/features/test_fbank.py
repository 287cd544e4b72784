"""`Fbank` against `torchaudio.compliance.kaldi.fbank`."""

import inspect
import random

import pytest
import torch
from torchaudio.compliance import kaldi

import torchbank as tb
from tests.features.support import draw, gap, in_onnx, padded, signals, voice
from tests.support import snr

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
OPTIONS = {
    "num_mel_bins": [23, 4, 40, 80, 128],
    "sample_frequency": [16_000.0, 8000, 22_050, 44_100],
    "frame_length": [25.0, 20, 32, 50],
    "frame_shift": [10.0, 7.3, 12.5, 30],
    "low_freq": [20.0, 0, 64],
    "high_freq": [0.0, -200, 3800],
    "window_type": ["povey", "hanning", "hamming", "rectangular", "blackman"],
    "blackman_coeff": [0.42, 0.4],
    "round_to_power_of_two": [True, False],
    "snip_edges": [True, False],
    "remove_dc_offset": [True, False],
    "preemphasis_coefficient": [0.97, 0, 0.5, 1],
    "use_power": [True, False],
    "use_log_fbank": [True, False],
    "use_energy": [False, True],
    "raw_energy": [True, False],
    "energy_floor": [1.0, 0, 0.01],
    "htk_compat": [False, True],
    "subtract_mean": [False, True],
    "vtln_warp": [1.0, 0.9, 1.15],
    "vtln_low": [100.0, 150],
    "vtln_high": [-500.0, 3000],
}


def test_the_options_are_kaldis():
    theirs, ours = (
        {p.name: p.default for p in inspect.signature(kind).parameters.values()}
        for kind in (kaldi.fbank, tb.Fbank)
    )
    del theirs["waveform"], ours["learnable"]
    assert ours == theirs
    assert set(theirs) - set(OPTIONS) == {"dither", "channel", "min_duration"}


@pytest.mark.parametrize(
    "seed", [*range(8), *[pytest.param(s, marks=pytest.mark.sweep) for s in range(8, 200)]]
)
def test_it_agrees_with_torchaudio(seed):
    chance = random.Random(seed)
    options = draw(chance, OPTIONS)
    size = int(options["sample_frequency"] * options["frame_length"] / 1000)
    options["round_to_power_of_two"] |= size % 2 == 1  # torchaudio takes no odd FFT.
    if options["high_freq"] > 0 and options["vtln_high"] < 0:
        options["vtln_high"] = 3000  # The warp must end below high_freq.
    layers = [tb.Fbank(**options, learnable=kind) for kind in (False, True)]
    for name, signal in signals().items():
        for length in (chance.randint(5000, 9000), size):
            x = signal[None, :length] * chance.choice([1, 32768])
            wanted = kaldi.fbank(x, **options)
            most = torch.full_like(wanted, 2e-3)
            if not options["use_log_fbank"]:
                first = int(options["use_energy"] and not options["htk_compat"])
                bands = slice(first, first + options["num_mel_bins"])
                most[:, bands] = 1e-5 * wanted[:, bands].abs().max()
            most = most.clamp(min=gap(wanted, kaldi.fbank(x.double(), **options)))
            for layer in layers:
                assert ((wanted - layer(x)[0]).abs() <= most).all(), (name, options)
                assert layer.frames(length) == len(wanted)


def test_dither_is_the_same_noise_from_the_same_seed():
    x, found = 3 * torch.randn(1, 4000), []
    options = {"dither": 1.0, "use_energy": True}
    for run in (lambda: kaldi.fbank(x, **options), lambda: tb.Fbank(**options)(x)[0]):
        torch.manual_seed(1)
        found.append(run())
    assert gap(*found) < 2e-3 < gap(found[0], tb.Fbank(use_energy=True)(x)[0])


def test_a_channel_is_picked():
    x = torch.randn(3, 2, 1000)
    wanted = torch.stack([kaldi.fbank(clip, channel=1) for clip in x])
    assert gap(wanted, tb.Fbank(channel=1)(x)) < 2e-3
    with pytest.raises(ValueError, match="channel = 2"):
        tb.Fbank(channel=2)(x)


def test_short_clips_have_no_frames():
    assert tb.Fbank(subtract_mean=True)(torch.randn(2, 399)).shape == (2, 0, 23)
    layer = tb.Fbank(min_duration=0.1)
    for length in (1599, 1600):
        x = torch.randn(1, length)
        assert len(kaldi.fbank(x, min_duration=0.1)) == len(layer(x)[0]) == layer.frames(length)


def test_without_snipping_a_short_clip_is_mirrored_again_and_again():
    x = torch.randn(100)
    ring = torch.cat([x, x.flip(0)]).repeat(4)[200 - 120 :][:400]
    assert gap(kaldi.fbank(ring[None]), tb.Fbank(snip_edges=False)(x)) < 2e-3


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"snip_edges": False, "use_energy": True}, {"subtract_mean": True}, {"min_duration": 0.1}],
    ids=str,
)
def test_each_clip_of_a_batch_gets_what_it_gets_alone(options, learnable):
    layer = tb.Fbank(**options, learnable=learnable)
    clips = [torch.randn(length) for length in (3000, 1234, 400, 399, 90, 1)]
    batch, lengths = padded(clips)
    for clip, found, count in zip(clips, layer(batch, lengths), layer.frames(lengths), strict=True):
        assert gap(layer(clip), found[:count]) < 1e-4
        assert not found[count:].any()


def test_a_long_signal():
    x = torch.randn(1, 230_000)
    options = {"snip_edges": False, "subtract_mean": True}
    assert gap(kaldi.fbank(x, **options), tb.Fbank(**options)(x)[0]) < 2e-3


@pytest.mark.parametrize("options", [{}, {"use_energy": True, "use_power": False}], ids=str)
def test_inverse(options):
    layer, x = tb.Fbank(num_mel_bins=60, **options), 32768 * voice()
    y, magnitudes = (
        layer.inverse(layer(x), len(x)),
        tb.MelSpectrogram(n_mels=40, f_min=100, power=1),
    )
    assert snr(magnitudes(x)[:, 2:-2], magnitudes(y)[:, 2:-2]) > 12
    with pytest.raises(ValueError, match="subtract_mean"):
        tb.Fbank(num_mel_bins=60, subtract_mean=True, **options).inverse(layer(x), len(x))


@pytest.mark.sweep
def test_onnx_at_full_size():
    layer = tb.Fbank(num_mel_bins=80)
    run = in_onnx(layer, torch.randn(2, 9000))
    for x in (*[x[None] for x in signals().values()], torch.randn(2, 400), torch.randn(3, 100)):
        assert gap(layer(x.double()), run(x)[0]) < 2e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame_length": 0.01}, "frame_length = 0.01 ms"),
        ({"high_freq": 9000}, "high_freq"),
        ({"window_type": "hann"}, "window_type = 'hann'"),
        ({"vtln_warp": 1.1, "vtln_low": 5}, "vtln_low"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tb.Fbank(**options)


def test_integers_are_told_to_keep_their_scale():
    with pytest.raises(TypeError, match=r"float\(\) keeps Kaldi's scale"):
        tb.Fbank()(torch.zeros(800, dtype=torch.int16))


def test_one_clip_is_its_own_first_channel():
    x = torch.randn(800)
    assert torch.equal(tb.Fbank(channel=0)(x), tb.Fbank()(x))


@pytest.mark.sweep
def test_onnx_keeps_min_duration():
    run = in_onnx(tb.Fbank(min_duration=0.1), torch.randn(2, 4000))
    assert [run(torch.randn(1, n))[0].shape[1] for n in (401, 1599, 1600)] == [0, 0, 8]
