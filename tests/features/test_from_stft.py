"""`BandSpectrogram.from_stft` and `.like`. `test_mel.py` sweeps `like` over every option."""

import math

import numpy as np
import pytest
import torch
import torchaudio.transforms as T

import torchbank as tb
from tests.features.support import padded
from tests.support import shaken, snr, speech

pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank")
like, from_stft = tb.BandSpectrogram.like, tb.BandSpectrogram.from_stft
WHISPER = {"hop_length": 160, "n_mels": 80, "mel_scale": "slaney", "norm": "slaney"}
each_kind = pytest.mark.parametrize("learnable", [False, True, "taps"])


def small(**options):
    return T.MelSpectrogram(8000, **{"n_fft": 64, "hop_length": 24, "n_mels": 8, **options})


WEIGHTS, WINDOW = small().mel_scale.fb, torch.hann_window(64)


@pytest.mark.sweep
def test_arrays_in_librosas_layout():
    librosa = pytest.importorskip("librosa")
    x, options = torch.randn(8000), {"sr": 8000, "n_fft": 256, "n_mels": 20}
    theirs = librosa.feature.melspectrogram(y=x.numpy(), hop_length=80, **options)
    weights, window = librosa.filters.mel(**options).T, np.hanning(257)[:-1]
    layer = from_stft(weights, window, 80, 8000, pad_mode="constant")
    assert snr(torch.from_numpy(theirs), layer(x)) > 120


@pytest.mark.parametrize("learnable", [False, True])
def test_any_weights_and_any_window(learnable):
    weights, window, x = torch.randn(33, 5), torch.rand(8), torch.randn(2, 500)
    bins = torch.stft(x, 64, 24, 8, window, return_complex=True).abs().square()
    layer = from_stft(weights, window, 24, 8000, learnable=learnable)
    assert snr(weights.T @ bins, layer(x)) > 120
    with pytest.raises(ValueError, match=r"layer\.bank.*window from 16"):
        layer.bank(x)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_compression(power):
    mel, x = small(power=power), torch.randn(500)
    assert snr(mel(x).log(), like(mel, compression="log")(x)) > 110
    assert snr(20 / power * mel(x).log10(), like(mel, compression="db")(x)) > 110
    assert like(mel, compression="db", floor=1e-6)(0 * x).unique().item() == pytest.approx(-60)


@pytest.mark.parametrize("power", [1, 2])
def test_free_taps_approximate_it(power):
    mel, x = T.MelSpectrogram(**WHISPER, power=power), speech(3)
    theirs, ours = (layer(x) ** (2 / power) for layer in (mel, like(mel, learnable="taps")))
    floor = 1e-8 * theirs.max()
    assert 10 * (ours.maximum(floor) / theirs.maximum(floor)).log10().abs().mean() < 1.2


@each_kind
def test_empty_bands_read_zero_also_after_training(learnable):
    mel, x = small(n_mels=40), torch.randn(2000)
    empty = mel(x).sum(-1) == 0
    assert empty.any()
    assert torch.equal(shaken(like(mel, learnable=learnable), 0.01)(x).sum(-1) == 0, empty)


def test_the_banks_filters_follow_the_parameters_and_invert():
    layer, k, x = like(T.MelSpectrogram(**WHISPER), learnable=True), 50, torch.randn(4000)
    bank, filters = layer.bank, layer.bank.filters

    def measured():
        values = bank.measured_centers(), bank.measured_bandwidths()
        energy = filters()[k].abs().square().sum()
        return torch.stack([*[value[bank.inner][k] for value in values], energy]).detach()

    before = measured()
    assert snr(x, bank.inverse(bank(x))) > 110
    with torch.no_grad():
        filters.shift[k], filters.stretch[k], filters.gain[k] = 0.2, 0.1, 0.5
    assert (measured() / before).log().tolist() == pytest.approx([0.2, 0.1, 1], abs=0.005)
    assert type(bank.frozen()) is tb.FIRBank and not list(bank.frozen().parameters())
    assert snr(bank(x).power(160), bank.frozen()(x).power(160)) > 80


@each_kind
@pytest.mark.parametrize("compression", [None, "db", "pcen"])
def test_magnitudes_have_finite_gradients_on_silence(learnable, compression):
    layer = like(small(power=1), learnable=learnable, compression=compression)
    x = torch.zeros(2, 300, requires_grad=True)
    grads = torch.autograd.grad(layer(x).sum(), [x, *layer.parameters()])
    assert all(grad.isfinite().all() for grad in grads)


def test_padding_is_ignored_and_reads_as_no_power():
    layer, clips = like(small(), compression="db"), [torch.randn(n) for n in (500, 240, 30, 1)]
    batch, lengths = padded(clips)
    found = layer(batch[:, None].expand(-1, 2, -1), lengths)[:, 1]
    for clip, frames, count in zip(clips, found, layer.frames(lengths), strict=True):
        assert snr(layer(clip), frames[:, :count]) > 110
        assert (frames[:, count:] == -100).all()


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


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"mel_scale": "slaney"}, "weights"),
        ({"norm": "slaney"}, "weights"),
        ({"window_fn": torch.hamming_window}, "window"),
        ({"normalized": True}, "window"),
        ({"win_length": 60}, "win_length"),
        ({"center": False}, "center"),
    ],
)
def test_a_checkpoint_of_another_transform_is_refused(change, name):
    with pytest.raises(RuntimeError, match=f"different design.*{name}"):
        like(small(**change), learnable=True).load_state_dict(
            like(small(), learnable=True).state_dict()
        )


def test_a_checkpoint_of_free_taps_brings_its_bands():
    trained, other = (like(small(f_max=hz), learnable="taps") for hz in (4000, 3900))
    other.load_state_dict(trained.state_dict())
    x = torch.randn(500)
    assert snr(trained(x), other(x)) == math.inf


@pytest.mark.parametrize(
    ("weights", "window", "message"),
    [
        (WEIGHTS.T, WINDOW, "transposed"),
        (WEIGHTS[0], WINDOW, r"weights is of shape \(8,\)"),
        (0 * WEIGHTS, WINDOW, "weights has a peak of 0"),
        (WEIGHTS / 0, WINDOW, "weights.*NaN"),
        (torch.ones(()).expand(10**6, 10**3), WINDOW, "weights has 1,000,000,000 entries"),
        (torch.ones(40_000, 1), WINDOW, "n_fft = 79998"),
        (WEIGHTS, torch.hann_window, "window = "),
    ],
)
def test_bad_arrays_are_refused(weights, window, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_stft(weights, window, 24, 8000)


def test_other_misuse_is_named():
    with pytest.raises(TypeError, match="transform is a MFCC"):
        like(T.MFCC())
    with pytest.raises(ValueError, match="learnable = 'edges'"):
        like(small(), learnable="edges")
    with pytest.raises(ValueError, match="center=False"):
        like(small(center=False), learnable="taps")
    layer = like(small(), learnable=True)
    layer.bank = layer.bank.frozen()
    with pytest.raises(ValueError, match=r"layer\.frozen\(\)"):
        layer(torch.zeros(99))
