import math
import pickle

import numpy as np
import pytest
import scipy.signal
import torch
import torchaudio.transforms as T
from torch.nn.utils import prune

import torchbank as tb
from tests.support import DATA, needs_data, recording, shaken, snr, tone

Spectrogram = tb.BandSpectrogram


@pytest.mark.parametrize("length", [400, 15_999, 16_000])
@pytest.mark.parametrize(
    "options",
    [{"hop_length": 160}, {}, {"n_fft": 512}, {"win_length": 320, "f_max": 7600}],
    ids=str,
)
def test_shape_is_mel_spectrograms(length, options):
    x = torch.randn(2, 1, length)
    ours = Spectrogram.mel(sample_rate=16_000, n_mels=40, **options)
    assert ours(x).shape == T.MelSpectrogram(sample_rate=16_000, n_mels=40, **options)(x).shape


def test_torchaudios_transforms_follow_it():
    after = [T.AmplitudeToDB(), T.FrequencyMasking(8), T.TimeMasking(8), T.ComputeDeltas()]
    model = torch.nn.Sequential(Spectrogram.mel(16_000, 80, hop_length=160), *after)
    x = torch.randn(3, 16_000, requires_grad=True)
    y = model(x)
    y.square().sum().backward()
    assert y.shape == (3, 80, 101)
    assert x.grad.isfinite().all() and x.grad.any()


@pytest.mark.parametrize("mel_scale", ["htk", "slaney"])
def test_centres_are_the_peaks_of_torchaudios_triangles(mel_scale):
    options = {"f_min": 40, "f_max": 7600, "mel_scale": mel_scale}
    peaks = T.MelScale(40, 16_000, n_stft=80_001, **options).fb.argmax(0) / 10
    bank = Spectrogram.mel(16_000, 40, **options).bank
    assert (bank.centers[bank.inner] - peaks).abs().max() < 0.11


@pytest.mark.parametrize("length", [1, 700, 20_000])
@pytest.mark.parametrize("hop_length", [64, 160, 441])
def test_equals_the_power_of_the_inner_bands(length, hop_length):
    bank, x = tb.FilterBank.mel(16_000, 30, f_min=100, f_max=5000), torch.randn(2, length)
    expected = bank(x).power(hop_length, antialias=True)[:, bank.inner]
    assert snr(expected, Spectrogram(bank, hop_length)(x)) > 100


BANKS = {
    "mel": lambda: tb.FilterBank.mel(16_000, 40, overlap=1),
    "octaves": lambda: tb.FilterBank.octave(16_000, f_min=125),
    "two-sided": lambda: tb.FilterBank([-5000, -900, 400, 3000], 16_000, onesided=False),
    "learned": lambda: shaken(tb.FilterBank.mel(16_000, 12, learnable=True)),
}


@pytest.mark.parametrize("make", BANKS.values(), ids=BANKS)
@pytest.mark.parametrize("shape", [(1,), (16_000,), (1, 1, 5001), (3, 9000), (12, 30_000)], ids=str)
@pytest.mark.parametrize("hop_length", [160, 441])
@torch.no_grad()
def test_each_way_without_gradients_equals_a_window_over_the_bands(make, shape, hop_length):
    bank = make()
    x = torch.randn(shape, dtype=torch.complex128 if bank.edges[0] < 0 else torch.float64)
    layer, kept = Spectrogram(bank, hop_length), x.clone()
    expected = bank(x).power(hop_length, antialias=True)[..., bank.inner, :]
    assert snr(expected, layer(x)) > 100
    assert torch.equal(x, kept)
    single = x.to(torch.complex64 if x.is_complex() else torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(single)
    assert found.dtype == torch.float32
    assert snr(expected, found) > 100


def test_an_empty_batch():
    assert Spectrogram.mel(16_000, 40, hop_length=160)(torch.zeros(0, 1600)).shape == (0, 40, 11)


def test_a_click_lands_in_its_frame_and_none_is_lost():
    layer = Spectrogram.mel(16_000, 80, hop_length=160)
    x = torch.zeros(161, 16_000)
    x[torch.arange(161), torch.arange(8000, 8161)] = 1
    power = layer(x)
    assert (power[0].argmax(-1) == 50).all() and (power[160].argmax(-1) == 51).all()
    energy = 10 * power.sum(-1).log10()
    assert (energy.amax(0) - energy.amin(0)).max() < 0.1


def test_no_band_is_empty():
    layer = Spectrogram.mel(16_000, 256, hop_length=160)
    bank = layer.bank
    level = layer(torch.randn(8, 32_000)).mean((0, 2)) / bank.edges.diff()[bank.inner]
    assert level.min() > 0.5 * level.median()


def test_a_full_scale_sine_reads_0_db():
    bank = tb.FilterBank.octave(16_000, f_min=125, overlap=0.25)
    levels = Spectrogram(bank, 160, compression="db")(
        tone(bank.centers[bank.inner], 16_000, 16_000)
    )
    assert levels[..., 20:-20].diagonal().abs().max() < 0.01


def coloured_noise(pole):
    return scipy.signal.lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(400_000))


def test_noise_reads_its_welch_spectrum_through_the_response():
    bank, x = tb.FilterBank.mel(16_000, 20, f_min=300, f_max=7000), coloured_noise(0.9)
    _, density = scipy.signal.welch(x, 16_000, nperseg=2048)
    expected = bank.frequency_response(2048).numpy() ** 2 @ density * 16_000 / 2048 / 2
    found = Spectrogram(bank, 160)(torch.from_numpy(x)).mean(-1).numpy()
    assert np.abs(10 * np.log10(found / expected[bank.inner])).max() < 0.1


@pytest.mark.parametrize("fraction", [1, 3])
@pytest.mark.parametrize("pole", [0, 0.999, -0.99])
def test_band_powers_add_up_with_the_power_crossover(fraction, pole):
    x = torch.from_numpy(coloured_noise(pole))
    total = tb.FilterBank.octave(16_000, fraction, crossover="power")(x).power(160).sum(0).mean()
    assert abs(10 * math.log10(total / 2 / x.square().mean())) < 0.2


def change_under_a_delay(layer, x):
    delayed = layer(torch.nn.functional.pad(x, (layer.hop_length, 0)))
    return (delayed[:, 1:] - layer(x)).square().mean().sqrt()


@needs_data
@pytest.mark.parametrize("n_mels", [40, 80, 128, 256])
@pytest.mark.parametrize(("hop_length", "win_length"), [(None, None), (160, None), (160, 400)])
@pytest.mark.sweep
def test_a_delay_of_one_frame_barely_changes_speech(n_mels, hop_length, win_length):
    options = {"hop_length": hop_length, "win_length": win_length, "compression": "db"}
    layer, files = Spectrogram.mel(16_000, n_mels, **options), sorted(DATA.glob("speech/*/*.flac"))
    assert max(change_under_a_delay(layer, recording(file)[0]) for file in files) <= 0.1


def bursts(length):
    """Noise whose level jumps by tens of dB every 30 ms, as that of speech does."""
    return torch.randn(length) * (10 ** torch.randn(length // 480)).repeat_interleave(480)


def test_antialiasing_comes_closer_to_the_mean_over_every_sample():
    x, centres = bursts(48_000), 160 * np.arange(301)
    plain, smooth = (
        Spectrogram.mel(16_000, 80, hop_length=160, antialias=antialias, compression="db")
        for antialias in (False, True)
    )
    bank, rows = plain.bank, []
    for taps, hop in list(zip(bank.impulse_responses(), bank.hops, strict=True))[bank.inner]:
        span = max(480, 6 * hop)
        window = scipy.signal.windows.hann(span + 1) / (span / 2)
        power = abs(scipy.signal.fftconvolve(x.double().numpy(), taps.numpy())) ** 2
        rows.append(scipy.signal.fftconvolve(power, window, "same")[len(taps) // 2 + centres])
    expected = 10 * torch.from_numpy(np.stack(rows)).log10()
    assert (smooth(x) - expected).norm() < 0.8 * (plain(x) - expected).norm()
    assert change_under_a_delay(smooth, x) < 0.7 * change_under_a_delay(plain, x)


@pytest.mark.parametrize(("hop_length", "untouched"), [(256, 80), (160, 37), (200, 37)])
def test_antialiasing_leaves_quick_bands_and_aligned_ones_alone(hop_length, untouched):
    sub = Spectrogram.mel(16_000, 80).bank(torch.randn(5000))
    plain, smooth = (sub.power(hop_length, antialias=flag)[1:-1] for flag in (False, True))
    assert (plain == smooth).all(-1).tolist() == [False] * (80 - untouched) + [True] * untouched


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize("shape", [(1,), (16_000,), (3, 9000), (4, 64_000), (600_000,)], ids=str)
@pytest.mark.parametrize("hop_length", [160, 441])
@pytest.mark.parametrize("gradients", [False, True])
def test_mel_equals_the_antialiased_power_of_its_bands(boundary, shape, hop_length, gradients):
    layer = Spectrogram.mel(16_000, 80, hop_length=hop_length, boundary=boundary)
    x = torch.randn(shape, requires_grad=gradients)
    expected = layer.bank(x).power(hop_length, antialias=True)[..., layer.bank.inner, :]
    assert snr(expected, layer(x)) > 100


def test_a_pickle_without_antialias_has_none():
    layer, x = Spectrogram.mel(16_000, 80, hop_length=160), torch.randn(4000)
    del layer.antialias, layer.power
    plain = Spectrogram.mel(16_000, 80, hop_length=160, antialias=False)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x), plain(x))
    assert snr(plain.bank(x).power(160, antialias=False)[plain.bank.inner], plain(x)) > 100


def test_log_and_db_have_a_fixed_floor():
    x = torch.stack([1e3 * torch.randn(2000), torch.zeros(2000)])
    power = Spectrogram.mel(8000, 10)(x)
    torch.testing.assert_close(
        Spectrogram.mel(8000, 10, compression="db")(x), T.AmplitudeToDB()(power)
    )
    logs = Spectrogram.mel(8000, 10, compression="log", floor=1e-6)(x)
    torch.testing.assert_close(logs[0], power[0].log())
    torch.testing.assert_close(logs[1], torch.full_like(logs[1], math.log(1e-6)))


def test_magnitudes():
    x = torch.stack([0.25 * tone(1000, 8000, 4000), torch.zeros(4000)])
    bank = tb.FilterBank([700, 1400], 8000)
    magnitude = Spectrogram(bank, 100, power=1)(x)
    assert (magnitude[0, 0, 10:-10] - 0.25).abs().max() < 1e-4
    assert not magnitude[1].any()
    for compression, expected in [
        ("db", T.AmplitudeToDB("magnitude")(magnitude).clamp(min=-100)),
        ("log", magnitude.clamp(min=1e-5).log()),
        ("pcen", tb.PCEN(1)(magnitude)),
    ]:
        assert snr(expected, Spectrogram(bank, 100, power=1, compression=compression)(x)) > 200


@pytest.mark.parametrize("compression", [None, "log", "db", "pcen"])
@pytest.mark.parametrize("level", [0, 1e-30, 1e-19, 1e-10])
def test_magnitudes_have_finite_gradients_on_silence(compression, level):
    layer = Spectrogram.mel(8000, 10, power=1, compression=compression, learnable=True)
    x = (level * torch.randn(2, 2000)).requires_grad_()
    grads = torch.autograd.grad(layer(x).sum(), [x, *layer.parameters()])
    assert all(grad.isfinite().all() for grad in grads)


@pytest.mark.parametrize("compression", [None, "log", "pcen"])
def test_magnitudes_stream(compression):
    layer, x = Spectrogram.mel(8000, 10, power=1, compression=compression), torch.randn(5000)
    stream = tb.StreamingSpectrogram(layer)
    first, state = stream(x)
    assert snr(layer(x), torch.cat([first, stream.flush(state)], -1)) > 90


def test_an_odd_n_fft_can_give_one_frame_more_than_torchaudio():
    options = {"n_fft": 401, "n_mels": 20, "hop_length": 160}
    layers = Spectrogram.mel(16_000, **options), T.MelSpectrogram(16_000, **options)
    assert [layer(torch.zeros(16_000)).shape[-1] for layer in layers] == [101, 100]
    assert [layer(torch.zeros(16_001)).shape[-1] for layer in layers] == [101, 101]


@pytest.mark.parametrize("compression", [None, "db", "pcen"])
@pytest.mark.parametrize(("padding", "power"), [(1e6, 2), (math.nan, 2), (math.nan, 1)])
def test_padding_is_ignored(compression, padding, power):
    options = {"hop_length": 160, "power": power, "compression": compression}
    layer = shaken(Spectrogram.mel(16_000, 40, **options))
    lengths, x = torch.tensor([9000, 4001, 160, 1]), torch.randn(4, 2, 9000)
    for item, length in zip(x, lengths, strict=True):
        item[:, length:] = padding
    y = layer(x.requires_grad_(), lengths)
    for item, found, length, frames in zip(x, y, lengths, layer.frames(lengths), strict=True):
        assert snr(layer(item[:, :length]), found[..., :frames]) > 80
    y.sum().backward()
    assert x.grad.isfinite().all() and not x.grad[1, :, 4001:].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer: layer(torch.zeros(2, 99), [99]), "one length an item"),
        (lambda layer: layer(torch.zeros(2, 99), [99, 100]), "lengths holds 100"),
        (lambda layer: layer(torch.zeros(2, 99), torch.tensor([1, 0.5])), "relative lengths"),
        (lambda layer: layer.frames(torch.tensor([1, 0.5])), "relative lengths"),
        (lambda layer: layer.inverse(-torch.ones(10, 1), 99), "mostly negative"),
        (lambda layer: Spectrogram(layer.bank, 0), "hop_length = 0"),
        (lambda layer: Spectrogram.mel(8000, 10, antialias="no"), "antialias = 'no'"),
        (lambda layer: layer.bank(torch.zeros(9)).power(3, antialias=1), "antialias = 1"),
        (lambda layer: Spectrogram(layer.bank, 80, power=0.5), "power = 0.5"),
        (lambda layer: Spectrogram.mel(8000, 10, power=None), "power = None"),
        (lambda layer: Spectrogram(16_000, 160), "bank is a int"),
        (lambda layer: Spectrogram(layer.bank, 80, compression="dB"), "'log' or 'db'"),
        (lambda layer: Spectrogram(layer.bank, 80, compression=tb.PCEN(3)), r"PCEN\(10\)"),
        (
            lambda layer: Spectrogram.mel(8000, 10, center=False),
            "center = False.*use MelSpectrogram",
        ),
        (
            lambda layer: Spectrogram.mel(8000, 10, boundary="circular")(torch.zeros(1, 9), [5]),
            "boundary='zeros'",
        ),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(Spectrogram.mel(8000, 10))


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore")
def test_jit_trace_holds_for_the_traced_length():
    layer, x = Spectrogram.mel(8000, 10, onesided=None), torch.randn(2, 2, 3000)
    assert snr(layer(x[1]), torch.jit.trace(layer, x[0])(x[1])) > 100
    model = torch.nn.Sequential(tb.Analysis(layer.bank), tb.Synthesis(layer.bank))
    assert snr(x[1], torch.jit.trace(model, x[0])(x[1])) > 125


def test_a_large_batch_in_pieces_equals_the_pass_that_keeps_gradients():
    layer, x = Spectrogram.mel(16_000, 80, hop_length=160), torch.randn(16, 40_000)
    assert snr(layer(x.clone().requires_grad_()), layer(x)) > 120


def small(**options):
    return Spectrogram(tb.FilterBank.mel(8000, 10, learnable=True), **{"hop_length": 40, **options})


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "hop_length": 41,
        "win_length": 99,
        "antialias": False,
        "power": 1,
        "compression": "db",
        "floor": 1e-12,
    }.items(),
)
def test_a_checkpoint_of_other_settings_is_refused(name, value):
    with pytest.raises(RuntimeError, match=f"BandSpectrogram: {name} is"):
        small(**{name: value}).load_state_dict(small().state_dict())


def test_a_checkpoint_of_format_1_turns_off_only_the_default_antialias():
    for layer, after in [
        (small(), False),
        (small(antialias=True), True),
        (Spectrogram.mel(8000), True),
    ]:
        layer.load_state_dict({}, strict=False)
        assert layer.antialias
        layer.load_state_dict({k: v for k, v in layer.state_dict().items() if k != "_extra_state"})
        assert layer.antialias is after


def test_the_banks_hooks_run_and_pruned_filters_train():
    layer, x, seen = small(), torch.randn(2, 900), []
    expected = layer(x)
    layer.bank.register_forward_hook(lambda *call: seen.append(call[2]))
    assert snr(expected, layer(x)) > 100 and isinstance(seen[0], tb.Subbands)
    layer = Spectrogram(tb.FIRBank(tb.filters.Free(tb.filters.Gabor.mel(8000, 4)), 8000), 40)
    prune.random_unstructured(layer.bank.filters, "taps", 0.3)
    for _ in range(2):
        layer(x).sum().backward()
    assert layer.bank.filters.taps_orig.grad.any()
