"""`MelSpectrogram` against torchaudio's, and what it shares with the other exact front ends."""

import inspect
import math
import random

import numpy as np
import pytest
import torch
import torchaudio.transforms as T
from torch.nn.functional import pad

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from tests.features.support import draw, gap, in_onnx, padded, signals, voice
from tests.support import Largest, shaken, snr, tone

pytestmark = pytest.mark.filterwarnings(
    "ignore:At least one mel filterbank", "ignore:Argument 'onesided'", "ignore::FutureWarning"
)
SPEECH = {"hop_length": 160, "n_mels": 80}
OPTIONS = {
    "sample_rate": [16_000, 8000, 11_025, 22_050, 44_100],
    "n_fft": [400, 255, 256, 512, 1024, 2048],
    "win_length": [None, 200, 255, 101],
    "hop_length": [None, 37, 160, 256, 441],
    "f_min": [0.0, 20, 133.3],
    "f_max": [None, 3800, 8000],
    "pad": [0, 3, 300],
    "n_mels": [128, 1, 40, 80],
    "window_fn": [torch.hann_window, torch.hamming_window, torch.kaiser_window],
    "power": [2.0, 1, 0.6, 3],
    "normalized": [False, True, "window", "frame_length"],
    "wkwargs": [None, {"periodic": False}],
    "center": [True, False],
    "pad_mode": ["reflect", "constant", "replicate", "circular"],
    "onesided": [None, True],
    "norm": [None, "slaney"],
    "mel_scale": ["htk", "slaney"],
}


def test_the_arguments_are_torchaudios():
    theirs, ours = (
        [(p.name, p.default) for p in inspect.signature(kind).parameters.values()]
        for kind in (T.MelSpectrogram, tb.MelSpectrogram)
    )
    assert ours[: len(theirs)] == theirs
    assert list(OPTIONS) == [name for name, _ in theirs]


@pytest.mark.parametrize(
    "seed", [*range(8), *[pytest.param(s, marks=pytest.mark.sweep) for s in range(8, 200)]]
)
def test_it_agrees_with_torchaudio(seed):
    options = draw(random.Random(seed), OPTIONS)
    theirs, exact = T.MelSpectrogram(**options), T.MelSpectrogram(**options).double()
    layers = [tb.MelSpectrogram(**options, learnable=kind) for kind in (False, True)]
    layers.append(tb.BandSpectrogram.like(theirs))
    least = options["n_fft"] // 2 + 2 if options["center"] else options["n_fft"]
    for name, signal in signals().items():
        for x in (signal[: 15 * theirs.hop_length + least], signal[:least]):
            wanted, precise = theirs(x), exact(x.double())
            most = 1e-5 * wanted.max()
            if options["power"] < 1:  # It lifts the rounding in faint bins, theirs and ours.
                assert gap(precise, layers[0](x.double())) <= most
                most = max(most, 2 * gap(wanted, precise))
            for layer in layers:
                assert gap(wanted, layer(x)) <= most, (name, options)
                assert layer.frames(len(x)) == wanted.shape[-1]


@pytest.mark.sweep
@pytest.mark.parametrize(("n_fft", "win_length", "hop"), [(1024, 1024, 256), (512, 400, 160)])
def test_padding_same_is_that_of_vocoders(n_fft, win_length, hop):
    librosa = pytest.importorskip("librosa")
    weights = torch.from_numpy(librosa.filters.mel(sr=22_050, n_fft=n_fft, n_mels=80, fmax=8000))
    options = {"f_max": 8000, "n_mels": 80, "power": 1, "norm": "slaney", "mel_scale": "slaney"}
    layer = tb.MelSpectrogram(22_050, n_fft, win_length, hop, **options, padding="same")
    for signal in signals().values():
        for length in (8192, 8191, 700):
            x, window = signal[None, :length], torch.hann_window(win_length)
            ends = pad(x, [(n_fft - hop) // 2] * 2, "reflect")
            bins = torch.stft(ends, n_fft, hop, win_length, window, False, return_complex=True)
            assert gap(wanted := weights @ bins.abs(), layer(x)) <= 1e-5 * wanted.max()
            assert wanted.shape[-1] == length // hop


def test_a_clip_too_short_for_torchaudio_is_mirrored_as_numpy_does():
    x = torch.randn(90)
    mirrored = torch.from_numpy(np.pad(x, 200, "reflect"))
    assert snr(T.MelSpectrogram(center=False)(mirrored), tb.MelSpectrogram()(x)) > 120
    assert tb.MelSpectrogram(center=False)(x).shape == (128, 0)


@pytest.mark.parametrize("shape", [(1, 250_000), (2, 4, 40_000), (0, 400)], ids=str)
@pytest.mark.parametrize("options", [{}, {"pad": 7, "pad_mode": "circular"}], ids=str)
def test_long_signals_and_large_batches(shape, options):
    x, layer = torch.randn(shape), tb.MelSpectrogram(**SPEECH, **options)
    if not x.numel():
        assert layer(x).shape == (0, 80, 3)
    else:
        assert snr(T.MelSpectrogram(**SPEECH, **options)(x), layer(x)) > 120


@pytest.mark.parametrize("mode", OPTIONS["pad_mode"])
@pytest.mark.parametrize("pad", [0, 100, 300])
def test_a_block_may_end_anywhere_in_the_padding(mode, pad):
    options = {"n_mels": 20, "hop_length": 400, "pad": pad, "pad_mode": mode}
    ours, theirs = tb.MelSpectrogram(**options), T.MelSpectrogram(**options)
    for length in range(900, 1301, 50):
        x = torch.randn(1, length)
        assert snr(theirs(x), ours(x, [length])) > 120


@pytest.mark.parametrize("name", ["shift", "stretch", "gain"])
def test_a_diverged_parameter_shows_in_its_own_band(name):
    layer = tb.MelSpectrogram(n_mels=20, learnable=True)
    getattr(layer.bank.filters, name).data[3] = math.nan
    assert layer(torch.randn(900)).isnan().any(-1).nonzero().tolist() == [[3]]


@pytest.mark.parametrize("shape", [(1, 250_000), (2, 4, 40_000)], ids=str)
def test_blocks_give_the_gradients_of_the_whole(shape):
    x, layer = torch.randn(shape).double(), tb.MelSpectrogram(**SPEECH, learnable=True).double()
    weights = torch.randn_like(layer(x))
    blocks, whole = (
        torch.autograd.grad(layer(signal), list(layer.parameters()), weights)
        for signal in (x, x.clone().requires_grad_())
    )
    assert min(map(snr, whole, blocks)) > 250


@pytest.mark.parametrize("make", [lambda: tb.MelSpectrogram(n_mels=4), tb.Fbank])
def test_nothing_but_the_signal_and_the_result_grows(make):
    x = torch.randn(1_500_000)
    with Largest() as largest:
        make()(x)
    assert largest.nbytes <= x.nbytes


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"pad_mode": mode} for mode in OPTIONS["pad_mode"]]
    + [{"center": False}, {"padding": "same"}, {"pad": 50, "n_fft": 65}],
    ids=str,
)
def test_each_clip_of_a_batch_gets_what_it_gets_alone(options, learnable):
    layer = tb.MelSpectrogram(**{"n_fft": 64, "n_mels": 6} | options, learnable=learnable)
    clips = [torch.randn(length) for length in (500, 320, 64, 20, 1)]
    batch, lengths = padded(clips)
    for clip, found, count in zip(clips, layer(batch, lengths), layer.frames(lengths), strict=True):
        assert snr(layer(clip), found[:, :count]) > 120
        assert not found[:, count:].any()
    assert not layer(batch, 0 * lengths).any()


def test_gradients_for_the_signal_are_torchaudios():
    x = torch.randn(2, 3000, requires_grad=True)
    kinds = T.MelSpectrogram, tb.MelSpectrogram
    found = [torch.autograd.grad(kind(**SPEECH, power=1)(x).log().sum(), x) for kind in kinds]
    assert snr(*found) > 90


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("normalized", [False, True])
def test_a_checkpoint_with_torchaudios_buffers_loads(learnable, normalized):
    def model(front_end):
        return torch.nn.Sequential(front_end, torch.nn.Conv1d(80, 2, 1))

    options = SPEECH | {"normalized": normalized}
    theirs, x = model(T.MelSpectrogram(**options)), torch.randn(2, 2000)
    ours, saved = (
        shaken(model(tb.MelSpectrogram(**options, learnable=learnable))),
        theirs.state_dict(),
    )
    ours.load_state_dict(saved)
    assert snr(theirs(x), ours(x)) > 120
    assert list(saved) == list(theirs.state_dict())
    for change, name in [({"f_max": 7600}, "mel_scale.fb"), ({"win_length": 300}, "window")]:
        with pytest.raises(RuntimeError, match=name):
            model(tb.MelSpectrogram(**options, **change)).load_state_dict(saved)


def test_learning_starts_at_the_very_same_numbers():
    x = torch.randn(4000)
    for kind, options in [(tb.MelSpectrogram, SPEECH), (tb.Fbank, {})]:
        assert torch.equal(kind(**options)(x), kind(**options, learnable=True)(x))


def test_the_parameters_are_centre_width_and_gain():
    layer, k = tb.MelSpectrogram(16_000, 2048, n_mels=20, center=False, learnable=True), 12
    hz, filters = torch.arange(1000.0, 5000, 20), layer.bank.filters

    def measured():
        response = layer(tone(hz, 16_000, 2048))[:, k, 0].detach()
        center = (response * hz).sum() / response.sum()
        spread = ((response * (hz - center) ** 2).sum() / response.sum()).sqrt()
        return torch.stack([center, spread, response.sum()])

    before = measured()
    assert filters.centers[k].item() == pytest.approx(before[0].item(), rel=1e-3)
    with torch.no_grad():
        filters.shift[k], filters.stretch[k], filters.gain[k] = 0.2, 0.1, 0.5
    assert (measured() / before).log().tolist() == pytest.approx([0.2, 0.1, 1], abs=0.005)


def test_every_band_has_a_gradient_at_the_start():
    layer = tb.MelSpectrogram(**SPEECH, norm="slaney", mel_scale="slaney", learnable=True)
    for grad in torch.autograd.grad(layer(torch.randn(2000)).log().sum(), [*layer.parameters()]):
        assert grad.isfinite().all() and grad.all()


def test_bands_far_from_their_start_stay_positive_and_empty_ones_empty():
    layer, x = shaken(tb.MelSpectrogram(learnable=True), 2), torch.randn(4000)
    empty = T.MelSpectrogram()(x).sum(-1) == 0
    assert empty.sum() == 4 and not layer(x)[empty].any()
    assert (layer(x) >= 0).all() and layer(x).isfinite().all()


def test_training_finds_moved_bands():
    teacher, student = (tb.MelSpectrogram(8000, 128, n_mels=6, learnable=True) for _ in range(2))
    x, optimiser = torch.randn(4, 2000), torch.optim.Adam(student.parameters(), 0.02)
    wanted = shaken(teacher, 0.07)(x).log().detach()
    for _ in range(100):
        optimiser.zero_grad()
        (student(x).log() - wanted).square().mean().backward()
        optimiser.step()
    assert snr(list(teacher.parameters()), list(student.parameters())) > 30


def test_the_bank_costs_nothing_until_it_is_used():
    layer = tb.MelSpectrogram(48_000, 1 << 15, n_mels=16, learnable=True)
    layer.frozen().load_state_dict(layer.frozen().state_dict())
    assert layer(torch.randn(20_000)).shape == (16, 2) and repr(layer)
    with pytest.raises(ValueError, match="n_fft of at most 16384"):
        layer.bank(torch.randn(20_000))


@pytest.mark.parametrize("power", [1, 2])
def test_inverse(power):
    layer, x = tb.MelSpectrogram(**SPEECH, power=power, padding="same"), voice()
    frames = layer(x)
    assert snr(frames ** (1 / power), layer(layer.inverse(frames, len(x))) ** (1 / power)) > 17
    with pytest.raises(ValueError, match="mostly negative"):
        layer.inverse((frames / frames.max()).log(), len(x))


@pytest.mark.parametrize(
    "options",
    [{}, {"power": 1}, {"n_fft": 512, "win_length": 400}, {"center": False}, {"normalized": True}]
    + [{"pad_mode": mode, "pad": pad} for mode in OPTIONS["pad_mode"] for pad in (0, 50, 500)],
    ids=str,
)
@pytest.mark.parametrize("like", [False, True])
def test_launches_are_at_most_torchaudios_and_two(options, like):
    mel = T.MelSpectrogram(**SPEECH, **options)
    layers = mel, tb.BandSpectrogram.like(mel) if like else tb.MelSpectrogram(**SPEECH, **options)
    with simulated(values=False) as gpu:
        x, layers = torch.empty(16, 64_000, device=DEVICE), [one.to(DEVICE) for one in layers]
        theirs, ours = (gpu.cost(lambda layer=layer: layer(x)) for layer in layers)
    assert ours.launches <= theirs.launches + 2
    assert (ours.waits, ours.copies, ours.float64) == (0, 0, 0)


@pytest.mark.sweep
@pytest.mark.parametrize("options", [SPEECH, {"n_fft": 4096, "center": False}], ids=str)
def test_onnx_with_lengths(options):
    layer = tb.MelSpectrogram(**options)
    run = in_onnx(layer, torch.randn(2, 9000), torch.tensor([9000, 500]))
    for lengths in [(30,), (20_000, 4321, 1)]:
        given = padded([torch.randn(length) for length in lengths])
        assert snr(layer(*given), run(*given)[0]) > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"win_length": 401}, "win_length = 401"),
        ({"f_min": 9000}, "f_min = 9000"),
        ({"normalized": "yes"}, "normalized = 'yes'"),
        ({"power": math.nan}, "power = nan"),
        ({"padding": "valid"}, "padding = 'valid'"),
        ({"window_fn": torch.zeros}, "window_fn"),
        ({"n_fft": 1 << 16, "n_mels": 4096}, "n_mels = 4096"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tb.MelSpectrogram(**options)
