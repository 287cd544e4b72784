"""CQT's numbers against librosa, nnAudio and a direct sum, and the input that it refuses."""

import math
import pickle

import librosa
import numpy as np
import pytest
import torch
from nnAudio.features import VQT, CQT1992v2, CQT2010v2
from scipy import signal

import torchbank as tb
from tests.support import MUSIC, as_format_1, decibels, needs_data, recording, shaken, snr

pytestmark = pytest.mark.filterwarnings("ignore:n_fft=.* is too large")
THEIR_NAMES = {"f_min": "fmin", "n_bands": "n_bins"}
SETTINGS = {
    "defaults": (22_050, 512, {}),
    "speech": (16_000, 160, {"f_min": 55.0, "n_bands": 72}),
    "odd hop": (44_100, 441, {"f_min": 220.0, "n_bands": 120, "bins_per_octave": 24}),
    "36 bins": (22_050, 256, {"f_min": 110.0, "n_bands": 150, "bins_per_octave": 36}),
    "48 bins": (48_000, 480, {"f_min": 440.0, "n_bands": 144, "bins_per_octave": 48}),
    "short windows": (8000, 64, {"f_min": 60.0, "n_bands": 61, "filter_scale": 0.6}),
    "long windows": (8000, 100, {"f_min": 100.0, "n_bands": 48, "filter_scale": 2.0}),
    "blackman": (16_000, 128, {"f_min": 100.0, "n_bands": 60, "window": "blackman"}),
    "reflected": (16_000, 128, {"f_min": 100.0, "n_bands": 60, "pad_mode": "reflect"}),
}
QUICK = ["speech", "short windows", "reflected"]
each_setting = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.sweep) for n in SETTINGS]
)


def translated(options):
    return {THEIR_NAMES.get(name, name): value for name, value in options.items()}


def direct_sum(x, rate, hop, f_min=32.70319566257483, n_bands=84, bins_per_octave=12, **options):
    """Each frame as a sum over librosa's own wavelets, in float64."""
    mode = options.pop("pad_mode", "constant")
    hz = f_min * 2 ** (np.arange(n_bands) / bins_per_octave)
    waves, lengths = librosa.filters.wavelet(freqs=hz, sr=rate, dtype=np.complex128, **options)
    size = waves.shape[1]
    padded = np.pad(x.double().numpy(), size, mode)
    rows = []
    for frequency, wave, length in zip(hz, waves, lengths, strict=True):
        # A wavelet's phase is zero at its time zero, wherever the padding has put that.
        near = np.arange(size // 2 - 1, size // 2 + 2)
        zero = near[np.abs(np.angle(wave[near])).argmin()]
        assert abs(np.angle(wave[zero + 1]) - 2 * np.pi * frequency / rate) < 1e-9
        rows.append(signal.fftconvolve(padded, wave)[size + zero :: hop] * math.sqrt(length))
    return torch.from_numpy(np.stack([row[: 1 + len(x) // hop] for row in rows]))


def music(rate, seconds=2):
    x, own = recording(MUSIC, seconds)
    return torch.from_numpy(signal.resample_poly(x.numpy(), rate, own))


@each_setting
def test_frames_are_55_db_from_the_direct_sum(name):
    rate, hop, options = SETTINGS[name]
    x = torch.randn(30_011)
    true, ours = direct_sum(x, rate, hop, **options), tb.CQT(rate, hop, **options)(x)
    assert min(snr(*pair) for pair in zip(true, ours, strict=True)) > 55


@pytest.mark.parametrize(
    "options", [{"gamma": 5.0}, {"window": "hamming"}, {"window": ("kaiser", 6.0)}]
)
def test_every_bin_leaves_only_rounding(options):
    options = {"f_min": 200.0, "n_bands": 30, **options}
    x = torch.randn(5000, dtype=torch.float64)
    true = direct_sum(x, 8000, 75, **options)
    assert snr(true, tb.CQT(8000, 75, accuracy_db=None, **options)(x)) > 200
    assert snr(true, tb.CQT(8000, 75, **options)(x)) > 55


@needs_data
@each_setting
def test_complex_values_are_librosas(name):
    rate, hop, options = SETTINGS[name]
    x = music(rate)
    theirs = librosa.cqt(x.numpy(), sr=rate, hop_length=hop, **translated(options))
    # librosa mirrors each octave about its own last sample, which is not the signal's.
    kept = slice(-11 if "pad_mode" in options else None)
    assert snr(torch.from_numpy(theirs)[:, kept], tb.CQT(rate, hop, **options)(x)[:, kept]) > 30


@pytest.mark.parametrize("gamma", [None, 3.0, 10.0])
def test_magnitudes_are_those_of_librosas_vqt(gamma):
    x = torch.randn(30_000)
    theirs = np.abs(librosa.vqt(x.numpy(), sr=22_050, gamma=gamma))
    assert snr(torch.from_numpy(theirs), tb.CQT(22_050, gamma=gamma, power=1)(x)) > 30


@pytest.mark.sweep
def test_at_a_large_gamma_it_is_librosa_that_leaves_its_own_wavelets():
    x = torch.randn(30_000)
    true = direct_sum(x, 22_050, 512, gamma=40.0).abs()
    theirs = torch.from_numpy(np.abs(librosa.vqt(x.numpy(), sr=22_050, gamma=40.0)))
    ours = tb.CQT(22_050, gamma=40.0, power=1)(x)
    assert snr(true, ours) > 55 and snr(theirs, ours) > snr(theirs, true) - 0.1


@each_setting
def test_complex_values_are_nnaudios(name):
    rate, hop, options = SETTINGS[name]
    options, x = {"f_min": 32.7, **options}, torch.randn(2, 20_000)
    layer = CQT1992v2(rate, hop, output_format="Complex", verbose=False, **translated(options))
    theirs = torch.view_as_complex(layer(x).contiguous())
    assert snr(theirs, tb.CQT(rate, hop, convention="nnaudio", **options)(x)) > 50


GAUSSIAN = {"f_min": 200.0, "n_bands": 24, "window": ("gaussian", 60)}


def test_a_gaussian_window_has_each_peers_meaning():
    x = torch.randn(1, 5000)
    theirs = CQT1992v2(8000, 64, verbose=False, **translated(GAUSSIAN))(x)
    assert snr(theirs, tb.CQT(8000, 64, convention="nnaudio", power=1, **GAUSSIAN)(x)) > 55
    assert snr(direct_sum(x[0], 8000, 64, **GAUSSIAN), tb.CQT(8000, 64, **GAUSSIAN)(x[0])) > 55


def test_a_gaussian_window_of_format_1_keeps_its_deviation_in_samples():
    cqt, x = tb.CQT(8000, 64, convention="nnaudio", **GAUSSIAN), torch.randn(2000)
    true = tb.CQT(8000, 64, convention="nnaudio", **GAUSSIAN | {"window": ("gauss", 60)})(x)
    assert snr(true, cqt(x)) < 10
    unpickled = tb.CQT.__new__(tb.CQT)
    unpickled.__setstate__(cqt.__getstate__() | {"_format": 1})
    cqt.load_state_dict(as_format_1(cqt.state_dict()))
    for stored in (cqt, unpickled, pickle.loads(pickle.dumps(cqt))):
        assert torch.equal(true, stored(x))


@pytest.mark.parametrize(
    ("peer", "rate", "n_bands", "louder_db", "options"),
    [
        (CQT2010v2, 22_050, 60, 6, {}),
        pytest.param(CQT2010v2, 44_100, 84, 3, {}, marks=pytest.mark.sweep),
        pytest.param(CQT2010v2, 22_050, 84, 0, {}, marks=pytest.mark.sweep),
        pytest.param(VQT, 22_050, 84, 0, {"gamma": 5}, marks=pytest.mark.sweep),
    ],
)
def test_nnaudio2010_has_the_level_of_the_multirate_transforms(
    peer, rate, n_bands, louder_db, options
):
    x = torch.randn(1, 40_000)
    theirs = peer(rate, n_bins=n_bands, verbose=False, **options)(x)[..., 14:-14]
    ours, plain = (
        tb.CQT(rate, f_min=32.7, n_bands=n_bands, convention=name, power=1, **options)(x)
        for name in ("nnaudio2010", "nnaudio")
    )
    assert snr(theirs, ours[..., 14:-14]) > 35
    assert decibels(ours.norm() / plain.norm()) == pytest.approx(louder_db, abs=0.03)


@pytest.mark.sweep
def test_nnaudios_vqt_drops_an_octave_for_each_early_halving():
    x, layer = torch.randn(1, 80_000), VQT(44_100, gamma=4, verbose=False)
    assert layer.downsample_factor == 2
    ours = tb.CQT(44_100, f_min=32.7 / 2, gamma=4 / 2, convention="nnaudio", power=1)(x)
    assert snr(layer(x)[..., 28:-28], ours[..., 28:-28]) > 35


@pytest.mark.parametrize("pad_mode", ["constant", "reflect"])
@pytest.mark.parametrize(
    "length", [1, 2, 99, 100, 101, 1025, 3000, pytest.param(140_000, marks=pytest.mark.sweep)]
)
def test_every_length_gives_the_direct_sums_frames(length, pad_mode):
    options = {"f_min": 20.0, "n_bands": 36, "pad_mode": pad_mode}
    x = torch.randn(length) + (length < 3)
    true, ours = direct_sum(x, 8000, 100, **options), tb.CQT(8000, 100, **options)(x)
    assert ours.shape == (36, 1 + length // 100)
    if pad_mode == "reflect" and length < 3:  # Mirrored, this is DC and Nyquist, in no bin.
        assert (ours - true).abs().max() < 1e-3 * x.abs().max() * 6900**0.5
    else:
        assert snr(true, ours) > 55


@pytest.mark.sweep
def test_a_short_crop_takes_a_short_fft():
    cqt = tb.CQT(48_000, 512, f_min=32.7, n_bands=432, bins_per_octave=48)
    cqt(x := torch.randn(8192))
    with torch.profiler.profile(record_shapes=True) as profile:
        cqt(x)
    sizes = [e.input_shapes[0][-1] for e in profile.events() if e.name.startswith("aten::_fft")]
    assert 8192 < max(sizes) < 3 * 8192 < (cqt.q / cqt.centers).max() * 48_000 / 4


@pytest.mark.parametrize("power", [0.3, 1, 2])
def test_powers_have_finite_gradients_on_silence(power):
    x = torch.stack([torch.randn(4000), torch.zeros(4000)]).requires_grad_()
    frames = tb.CQT(16_000, power=power)(x)
    assert snr(tb.CQT(16_000)(x).abs() ** power, frames) > 120
    assert torch.autograd.grad(frames.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("convention", ["librosa", "nnaudio"])
def test_learning_starts_from_the_same_frames(convention):
    options, x = {"f_min": 100.0, "n_bands": 40, "convention": convention}, torch.randn(9000)
    fixed, learned = (tb.CQT(8000, 90, learnable=flag, **options) for flag in (False, True))
    assert snr(fixed(x), learned(x)) > 55
    assert snr(fixed.centers, learned.centers) > 120 and snr(fixed.q, learned.q) > 120


@pytest.mark.parametrize("length", [700, 4000])
def test_learned_bins_are_the_waves_that_they_report(length):
    cqt = tb.CQT(8000, 300, f_min=100.0, n_bands=30, learnable=True).double()
    x = torch.randn(length, dtype=torch.float64)
    first = (8000 * cqt.q / cqt.centers).detach()[:, None, None]
    whole = (first / 2).ceil() + (first / 2).floor()
    cycles = shaken(cqt).centers[:, None, None] / 8000
    lengths = cqt.q[:, None, None] / cycles
    time = torch.arange(1 + length // 300)[:, None] * 300 - torch.arange(length)
    size = whole * lengths / first
    window = torch.cos(torch.pi * ((time + whole % 2 / 2) / size).clamp(-0.5, 0.5)) ** 2
    waves = 2 * window / size * lengths.sqrt() * torch.exp(2j * torch.pi * cycles * time)
    true, ours = waves @ (x + 0j), cqt(x)
    assert snr(true, ours) > 55
    found = [torch.autograd.grad(y.abs().sum(), list(cqt.parameters())) for y in (true, ours)]
    assert snr(*found) > 40


def test_a_centre_learns_to_meet_a_tone():
    cqt = tb.CQT(8000, 200, f_min=440.0, n_bands=1, power=1, learnable=True)
    x = torch.sin(2 * torch.pi * 460 * torch.arange(4000) / 8000)
    optimizer = torch.optim.Adam(cqt.parameters(), 0.005)
    for _ in range(60):
        optimizer.zero_grad()
        (-cqt(x).mean()).backward()
        optimizer.step()
    assert abs(cqt.centers.item() - 460) < 2 and cqt.q.item() > 18


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_bands": 120}, "n_bands = 120 .* Nyquist.* use n_bands=101"),
        ({"f_min": 12_000}, "f_min = 12000 .* an f_min under 91.25"),
        ({"f_min": 0.01}, "f_min = 0.01 Hz needs filters"),
        ({"hop_length": 0}, "hop_length = 0 .* use 1 or more"),
        ({"convention": "essentia"}, "convention = 'essentia' .* 'librosa' or 'nnaudio'"),
        ({"window": "hanning2"}, "window = 'hanning2'"),
        ({"window": "bartlett", "learnable": True}, "not a sum of cosines"),
        ({"gamma": -1}, "gamma = -1"),
        ({"filter_scale": 0.001}, "use filter_scale="),
        ({"power": 0}, "power = 0"),
        ({"sample_rate": None, "sr": 22_050}, "for sr use sample_rate"),
        ({"fmin": 55, "n_bins": 60}, "for fmin use f_min; for n_bins use n_bands"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.CQT(**{"sample_rate": 22_050, **options})


@pytest.mark.parametrize("window", ["hann", "hamming"])
def test_the_gradient_of_q_sees_the_windows_ends(window):
    options = {"f_min": 440, "n_bands": 12, "window": window, "power": 2, "accuracy_db": None}
    cqt, x = tb.CQT(8000, 64, learnable=True, **options).double(), torch.randn(6000).double()
    assert snr(tb.CQT(8000, 64, **options)(x), cqt(x)) > 150
    (found,) = torch.autograd.grad(cqt(x).sum(), cqt.filters.stretch)
    with torch.no_grad():
        before = cqt(x).sum(-1)
        cqt.filters.stretch += 1e-7  # Each window takes in a new sample.
        assert snr((cqt(x).sum(-1) - before) / 1e-7, found) > 80


@pytest.mark.parametrize(
    ("rate", "options"), [(8000, {"n_bands": 83}), (8000, {"n_bands": 60, "window": "boxcar"})]
)
def test_the_direct_sum_holds_where_librosa_strays(rate, options):
    x = torch.randn(8000)
    assert snr(direct_sum(x, rate, 512, **options), tb.CQT(rate, **options)(x)) > 55


def test_a_window_with_a_numpy_parameter_is_stored():
    cqt = tb.CQT(8000, f_min=500, n_bands=4, window=("kaiser", np.float32(8)))
    tb.CQT(8000, f_min=500, n_bands=4, window=("kaiser", 8.0)).load_state_dict(cqt.state_dict())


def test_the_hop_that_the_filters_were_built_for_cannot_be_replaced():
    cqt = tb.CQT(8000, hop_length=64, n_bands=24)
    with pytest.raises(AttributeError):
        cqt.hop_length = 128
    assert cqt(torch.randn(4000)).shape == (24, 63)
