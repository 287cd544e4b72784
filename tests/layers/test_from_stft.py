"""`BandSpectrogram.from_stft` and `.like`, against torchaudio and the direct convolution."""

import functools
import math

import numpy as np
import pytest
import torch
import torchaudio.transforms as T
from torch.func import functional_call

import torchbank as tb
from tests.support import DATA, needs_data, recording, shaken, snr, speech, tone

pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank")
like, from_stft = tb.BandSpectrogram.like, tb.BandSpectrogram.from_stft

SLANEY = {"mel_scale": "slaney", "norm": "slaney"}
SETTINGS = {
    "whisper": {"hop_length": 160, "n_mels": 80, **SLANEY},
    "128 bands": {"hop_length": 160, **SLANEY},
    "htk": {"hop_length": 160, "n_mels": 80},
    "empty bands": {},
    "short window": {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 80},
    "22 kHz": {"sample_rate": 22_050, "n_fft": 1024, "hop_length": 256, "n_mels": 80, **SLANEY},
    "44 kHz": {"sample_rate": 44_100, "n_fft": 2048, "hop_length": 441},
}
each_kind = pytest.mark.parametrize("learnable", [False, True, "taps"])


@functools.cache
def pair(name):
    mel = T.MelSpectrogram(**SETTINGS[name])
    return mel, like(mel)


def small(**options):
    return T.MelSpectrogram(8000, **{"n_fft": 64, "hop_length": 24, "n_mels": 8, **options})


def error_db(theirs, ours):
    """The mean difference, with a floor 80 dB under the peak."""
    assert theirs.shape == ours.shape
    floor = 1e-8 * theirs.max()
    return float(10 * (ours.maximum(floor) / theirs.maximum(floor)).log10().abs().mean())


@pytest.mark.parametrize("name", SETTINGS)
def test_speech_is_within_0_4_db(name):
    mel, layer = pair(name)
    x = T.Resample(16_000, mel.sample_rate)(speech(3))
    assert error_db(mel(x), layer(x)) < 0.4


@needs_data
@pytest.mark.sweep
@pytest.mark.parametrize("name", SETTINGS)
def test_so_is_every_utterance(name):
    mel, layer = pair(name)
    resample = T.Resample(16_000, mel.sample_rate)
    clips = [resample(recording(file)[0]) for file in sorted(DATA.glob("speech/*/*.flac"))]
    assert max(error_db(mel(x), layer(x)) for x in clips) < 0.4


def test_each_band_has_the_scale_and_empty_ones_read_zero():
    (mel, layer), x = pair("empty bands"), torch.randn(8, 16_000)
    theirs, ours = mel(x).mean((0, 2)), layer(x).mean((0, 2))
    empty = theirs == 0
    assert empty.sum() == 4 and not ours[empty].any()
    assert 10 * (ours / theirs)[~empty].log10().abs().max() < 0.1


def test_the_ends_are_reflected():
    (mel, layer), x = pair("whisper"), torch.randn(16, 1600)
    assert error_db(mel(x)[..., [0, -1]], layer(x)[..., [0, -1]]) < 0.4


@pytest.mark.parametrize("length", [959, 960, 961])
@pytest.mark.parametrize(
    "options",
    [{"n_fft": 65}, {"n_fft": 65, "win_length": 50}, {"win_length": 49}, {"hop_length": 120}]
    + [{"normalized": value} for value in (True, "frame_length")],
    ids=str,
)
def test_like_reads_the_settings(options, length):
    mel, x = small(**options), torch.randn(2, 3, length)
    layer = like(mel)
    assert error_db(mel(x), layer(x)) < 0.4
    assert layer.frames(length) == mel(x).shape[-1]


def test_magnitudes_follow_torchaudios():
    mel, x = T.MelSpectrogram(**SETTINGS["whisper"], power=1), torch.randn(8, 16_000)
    theirs, ours = mel(x), like(mel)(x)
    assert 20 * (ours.mean((0, 2)) / theirs.mean((0, 2))).log10().abs().max() < 0.2
    assert error_db(theirs**2, ours**2) < 0.6


def test_arrays_in_librosas_layout():
    librosa = pytest.importorskip("librosa")
    x, options = torch.randn(8000), {"sr": 8000, "n_fft": 256, "n_mels": 20}
    theirs = librosa.feature.melspectrogram(
        y=x.numpy(), hop_length=80, pad_mode="reflect", **options
    )
    layer = from_stft(librosa.filters.mel(**options).T, np.hanning(257)[:-1], 80, 8000)
    assert error_db(torch.from_numpy(theirs), layer(x)) < 0.4


@pytest.mark.parametrize("learnable", [True, "taps"])
def test_a_learnable_layer_starts_the_same(learnable):
    (mel, fixed), x = pair("whisper"), torch.randn(2, 4000)
    layer = like(mel, learnable=learnable)
    assert not list(fixed.parameters())
    assert sum(p.numel() for p in layer.parameters()) == (240 if learnable is True else 80 * 1024)
    assert snr(fixed(x), layer(x)) > 100


def test_the_parameters_are_centre_width_and_gain():
    layer, k = like(pair("whisper")[0], learnable=True), 50
    bank, filters = layer.bank, layer.bank.filters

    def measured():
        values = bank.measured_centers(), bank.measured_bandwidths()
        energy = filters()[k].abs().square().sum()
        return torch.stack([*[value[bank.inner][k] for value in values], energy]).detach()

    before, center = measured(), filters.centers[k].item()
    with torch.no_grad():
        filters.shift[k], filters.stretch[k], filters.gain[k] = 0.2, 0.1, 0.5
    assert (measured() / before).log().tolist() == pytest.approx([0.2, 0.1, 1], abs=0.005)
    power = layer(tone([center, center * math.exp(0.2)], 16_000, 2000))[:, k, 6]
    assert power[0] < 1e-4 * power[1]


def test_training_finds_moved_bands():
    teacher, student = (like(small(), learnable=True, compression="log") for _ in range(2))
    x, optimiser = torch.randn(4, 1000), torch.optim.Adam(student.parameters(), 0.02)
    wanted = shaken(teacher, 0.07)(x).detach()
    for _ in range(100):
        optimiser.zero_grad()
        (student(x) - wanted).square().mean().backward()
        optimiser.step()
    assert snr(list(teacher.parameters()), list(student.parameters())) > 30


@pytest.mark.parametrize("learnable", [True, "taps"])
@pytest.mark.parametrize("hop_length", [8, 24])
def test_gradients_match_finite_differences(learnable, hop_length):
    layer = shaken(like(small(hop_length=hop_length), learnable=learnable).double(), 0.05)
    names, values = zip(*layer.named_parameters(), strict=True)

    def run(x, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), (x,))

    inputs = torch.randn(2, 90, dtype=torch.float64, requires_grad=True), *values
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@each_kind
@pytest.mark.parametrize("compression", [None, "db", "pcen"])
def test_magnitudes_have_finite_gradients_on_silence(learnable, compression):
    layer = like(small(power=1), learnable=learnable, compression=compression)
    x = torch.zeros(2, 300, requires_grad=True)
    grads = torch.autograd.grad(layer(x).sum(), [x, *layer.parameters()])
    assert all(grad.isfinite().all() for grad in grads)


def test_a_kept_graph_gives_the_same_gradients_again():
    layer = like(small(), learnable=True)
    loss, parameters = layer(torch.randn(2, 300)).log().sum(), list(layer.parameters())
    first = torch.autograd.grad(loss, parameters, retain_graph=True)
    assert all(map(torch.equal, first, torch.autograd.grad(loss, parameters)))


@pytest.mark.parametrize("learnable", [True, "taps"])
def test_a_frozen_bank_gives_the_same_frames(learnable):
    layer, x = shaken(like(small(), learnable=learnable), 0.01), torch.randn(500)
    expected = layer(x)
    layer.bank = layer.bank.frozen()
    assert snr(expected, layer(x)) > 110


def test_the_bank_inverts_exactly():
    bank, x = pair("whisper")[1].bank, torch.randn(4000)
    assert snr(x, bank.inverse(bank(x))) > 110


@pytest.mark.parametrize("n_fft", [64, 65])
def test_padding_is_ignored(n_fft):
    layer, lengths = like(small(n_fft=n_fft)), torch.tensor([500, 240, 30, 1])
    x = torch.randn(4, 2, 500).masked_fill(torch.arange(500) >= lengths[:, None, None], math.nan)
    y = layer(x, lengths)
    for item, found, length, frames in zip(x, y, lengths, layer.frames(lengths), strict=True):
        assert snr(layer(item[:, :length]), found[..., :frames]) > 110
        assert not found[..., frames:].any()


def test_an_empty_batch():
    assert like(small(), learnable=True)(torch.zeros(0, 240)).shape == (0, 8, 11)


@pytest.mark.parametrize(
    "options", [{}, {"hop_length": 1}, {"hop_length": 200}, {"n_fft": 65}], ids=str
)
@pytest.mark.parametrize("compression", [None, "pcen"])
@torch.no_grad()
def test_a_stream_equals_offline(options, compression):
    layer = like(small(**options), compression=compression)
    stream = tb.StreamingSpectrogram(layer)
    for length, chunk in [(1, 1), (30, 7), (48, 48), (49, 48), (120, 1), (600, 37), (1001, 450)]:
        x, state, frames = torch.randn(2, length), None, []
        for piece in [x[:, :0], *x.split(chunk, -1)]:
            some, state = stream(piece, state)
            frames.append(some)
        assert snr(layer(x), torch.cat([*frames, stream.flush(state)], -1)) > 100, length


def test_a_streams_latency_is_exact():
    stream, state, arrivals = tb.StreamingSpectrogram(like(small())), None, []
    for sample in range(stream.latency + 60):
        frames, state = stream(torch.randn(1), state)
        arrivals += [sample] * frames.shape[-1]
    assert arrivals == [stream.latency + 24 * t for t in range(3)]


def test_a_checkpoint_of_other_bands_is_refused():
    saved = like(small(), learnable=True).state_dict()
    for options in [{"mel_scale": "slaney"}, {"norm": "slaney"}, {"win_length": 60}]:
        with pytest.raises(RuntimeError, match="different design"):
            like(small(**options), learnable=True).load_state_dict(saved)


@pytest.mark.parametrize(
    ("name", "value"), [("center", False), ("pad", 4), ("pad_mode", "constant"), ("power", 3.0)]
)
def test_what_cannot_be_matched_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} = {value!r}"):
        like(small(**{name: value}))


WEIGHTS, WINDOW = small().mel_scale.fb, torch.hann_window(64)


@pytest.mark.parametrize(
    ("weights", "window", "message"),
    [
        (WEIGHTS.T, WINDOW, "transposed"),
        (WEIGHTS[0], WINDOW, r"weights is of shape \(8,\)"),
        (WEIGHTS - 0.1, WINDOW, "negative"),
        (0 * WEIGHTS, WINDOW, "weights has a peak of 0"),
        (WEIGHTS / 0, WINDOW, "weights holds NaN"),
        (torch.ones(()).expand(10**6, 10**3), WINDOW, "weights has 1,000,000,000 entries"),
        (WEIGHTS, torch.hann_window(8), "window has 8 samples"),
        (WEIGHTS, torch.hann_window(128)[:64], "symmetric"),
        (WEIGHTS, torch.hann_window, "window = "),
    ],
)
def test_bad_arrays_are_refused(weights, window, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_stft(weights, window, 24, 8000)


def test_a_window_without_a_taper_is_refused():
    with pytest.raises(ValueError, match="tapered window"):
        like(T.MelSpectrogram(n_mels=80, window_fn=torch.ones))


@pytest.mark.sweep
def test_the_longest_window_for_bands_up_to_nyquist():
    mel, x = T.MelSpectrogram(48_000, 4096, n_mels=256), torch.randn(48_000)
    assert error_db(mel(x), like(mel)(x)) < 0.4
    with pytest.raises(ValueError, match="use a shorter window"):
        like(T.MelSpectrogram(48_000, 8192))


def test_other_misuse_is_named():
    with pytest.raises(TypeError, match="transform is a MFCC"):
        like(T.MFCC())
    with pytest.raises(ValueError, match="learnable = 'edges'"):
        like(small(), learnable="edges")
    layer = like(small())
    layer.bank = like(small(n_mels=6)).bank
    with pytest.raises(ValueError, match="that from_stft made"):
        layer(torch.zeros(99))


@pytest.mark.parametrize("change", [{"mel_scale": "slaney"}, {"f_max": 7000}, {"power": 1}])
def test_free_taps_do_not_load_into_another_front_end(change):
    def layer(**options):
        mel = T.MelSpectrogram(n_mels=40, **options)
        return tb.BandSpectrogram.like(mel, learnable="taps")

    with pytest.raises(RuntimeError, match="different design of STFTFrames"):
        layer(**change).load_state_dict(layer().state_dict())
