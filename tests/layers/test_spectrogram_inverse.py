import pytest
import torch
import torchaudio.transforms as T

import torchbank as tb
from tests.support import DATA, needs_data, recording, shaken, snr, tone

Spectrogram = tb.BandSpectrogram


def small(**options):
    return Spectrogram.mel(8000, 16, hop_length=80, **options)


def voice(length=4000):
    phase = (0.15 + 0.02 * torch.sin(torch.arange(length) / 400)).cumsum(0)
    return sum(torch.sin(k * phase) / k for k in range(1, 15)) + 0.03 * torch.randn(length)


@pytest.mark.sweep
@needs_data
def test_in_the_mean_it_beats_inverse_mel_scale_and_griffin_lim_on_speech():
    clips = [recording(file, 4)[0] for file in sorted(DATA.glob("speech/test/*.flac"))]
    x, slaney = torch.stack([x for x in clips if len(x) == 64_000]), {"mel_scale": "slaney"}
    mel = T.MelSpectrogram(hop_length=160, n_mels=80, **slaney)
    bins = T.InverseMelScale(201, 80, driver="gelsd", **slaney)(mel(x))
    theirs = T.GriffinLim(400, hop_length=160, length=64_000)(bins)
    ours = Spectrogram.like(mel).inverse(mel(x), 64_000)
    for power in mel, T.Spectrogram(400, hop_length=160):
        scores = [sum(map(snr, power(x).sqrt(), power(y).sqrt())) for y in (ours, theirs)]
        assert scores[0] > scores[1]


LAYERS = {
    "mel": small,
    "learned": lambda: shaken(small(learnable=True), 0.3),
    "circular": lambda: small(boundary="circular"),
    "one band": lambda: Spectrogram(tb.FilterBank([500, 1500], 8000), 80),
    "fir": lambda: Spectrogram(tb.FIRBank(tb.filters.Gammatone.erb(8000, 12), 8000), 80),
    "orthogonal": lambda: Spectrogram(tb.OrthogonalBank.mel(8000, 8), 80),
    "stft": lambda: Spectrogram.like(T.MelSpectrogram(8000, 200, n_mels=20), learnable=True),
    "taps": lambda: Spectrogram.like(T.MelSpectrogram(8000, 200, n_mels=20), learnable="taps"),
}


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_the_estimate_has_the_frames(make):
    layer, x = make(), voice()
    frames = layer(x)
    estimates = [layer.inverse(frames, len(x), n_iter=n_iter) for n_iter in (0, 12)]
    first, later = (snr(frames.sqrt(), layer(y).sqrt()) for y in estimates)
    assert later > max(first + 3, 20)
    assert not estimates[1].requires_grad
    assert all(parameter.grad is None for parameter in layer.parameters())


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("compression", [None, "log", "db"])
def test_compression_is_undone(power, compression):
    plain, layer, x = small(), small(power=power, compression=compression), voice().double()
    assert snr(plain.inverse(plain(x), 4000), layer.inverse(layer(x), 4000)) > 100


def test_rows_are_independent_at_any_level():
    layer = small()
    x = torch.tensor([1, 2.0**-40, 2.0**40, 0])[:, None] * voice()
    y = layer.inverse(layer(x.double())[:, None], 4000)[:, 0]
    assert snr(y[0], y[1] * 2.0**40) > 100 and snr(y[0], y[2] / 2.0**40) > 100
    assert not y[3].any()


def test_the_right_phases_are_kept():
    layer, x = small(), tone([500, 1300], 8000, 4000).sum(0) * torch.hann_window(4000)
    assert snr(x, layer.inverse(layer(x), 4000, initial=x / 3, n_iter=12)) > 30


def test_a_complex_start_gives_a_complex_signal():
    bank = tb.FilterBank([-4000, -900, 400, 4000], 8000, onesided=False)
    layer, (x, start) = Spectrogram(bank, 80), torch.randn(2, 2000, dtype=torch.complex64)
    y = layer.inverse(layer(x), 2000, initial=start)
    assert y.is_complex() and snr(layer(x).sqrt(), layer(y).sqrt()) > 20


@pytest.mark.parametrize("name", ["mel", "fir", "stft"])
@pytest.mark.parametrize("shape", [(1,), (2, 50), (0, 500)], ids=str)
@torch.inference_mode()
def test_short_and_empty_signals_in_inference_mode(name, shape):
    layer = LAYERS[name]()
    y = layer.inverse(layer(torch.randn(shape)), shape[-1])
    assert y.shape == shape and y.isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frames: small().inverse(frames, 900), r"\(\.\.\., 16, 12\) for length = 900"),
        (lambda frames: small().inverse(frames[1:], 800), "frames has shape"),
        (lambda frames: small().inverse(frames, 800, n_iter=-1), "n_iter = -1"),
        (lambda frames: small().inverse(frames, 800, initial=torch.zeros(9)), "initial"),
        (lambda frames: small(compression="pcen").inverse(frames, 800), "PCEN"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(16, 11))
