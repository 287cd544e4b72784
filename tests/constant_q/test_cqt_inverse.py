"""The two ways back from a CQT: its bank, and its frames."""

import copy
import functools
import re

import librosa
import pytest
import torch

import torchbank as tb
from tests.contract.cases import gradients
from tests.contract.test_training import replaced, replica
from tests.support import MUSIC, needs_data, recording, shaken, snr
from torchbank.features import cqt_inverse

SMALL = {"f_min": 200.0, "n_bands": 36}


def inside(x, cqt):
    """The spectrum of `x`, faded at its ends, between the lowest and the highest centre."""
    hz = torch.fft.rfftfreq(x.shape[-1], 1 / cqt.sample_rate)
    spectrum = torch.fft.rfft(x * torch.hann_window(x.shape[-1]))
    return spectrum[..., (hz >= cqt.centers.min()) & (hz <= cqt.centers.max())]


@pytest.mark.parametrize(
    ("rate", "options"),
    [
        (22_050, {}),
        (16_000, {"f_min": 110.0, "n_bands": 140, "bins_per_octave": 24, "gamma": 4.0}),
        (8000, {**SMALL, "convention": "nnaudio"}),
        (8000, {**SMALL, "learnable": True}),
    ],
)
@torch.no_grad()
def test_the_bank_has_a_tensor_an_octave_and_inverts(rate, options):
    cqt, x = shaken(tb.CQT(rate, **options), 0.01), torch.randn(2, 20_000)
    sub, per_octave = cqt.bank(x), cqt.bins_per_octave
    counts = [
        len(range(cqt.n_bands)[k : k + per_octave]) for k in range(0, cqt.n_bands, per_octave)
    ]
    assert [group.shape[-2] for group in sub.groups][1 : 1 + len(counts)] == counts
    assert snr(x, cqt.bank.inverse(sub)) > 110


@pytest.mark.parametrize("learnable", [False, True])
@torch.no_grad()
def test_the_banks_bands_are_the_frames(learnable):
    cqt, x = tb.CQT(8000, 256, **SMALL, learnable=learnable), torch.randn(5000)
    bank = cqt.bank
    frames, sub = shaken(cqt)(x), bank(x)
    for true, band, hop in zip(frames, list(sub)[bank.inner], bank.hops[bank.inner], strict=True):
        assert snr(true, band[-sub.start // hop :: 256 // hop][:20]) > 50


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{}, {"convention": "nnaudio"}, {"learnable": True}])
@torch.no_grad()
def test_the_hop_that_a_refusal_names_inverts(options):
    cqt, x = tb.CQT(8000, 256, **SMALL, **options), torch.randn(2, 9001)
    with pytest.raises(ValueError, match="hop_length = 256 is too long") as refusal:
        cqt.inverse(cqt(x), 9001)
    hop = int(re.search(r"hop_length=(\d+)", str(refusal.value))[1])
    cqt, longer = (tb.CQT(8000, h, **SMALL, **options) for h in (hop, hop + 1))
    assert hop > 16 and snr(inside(x, cqt), inside(cqt.inverse(cqt(x), 9001), cqt)) > 60
    with pytest.raises(ValueError, match="too long"):
        longer.inverse(longer(x), 9001)


@needs_data
@pytest.mark.sweep
def test_music_comes_back_inside_the_range_and_nothing_outside():
    x, rate = recording(MUSIC, 1.5)
    cqt = tb.CQT(rate, 64)
    y = cqt.inverse(cqt(x), len(x))
    assert snr(inside(x, cqt), inside(y, cqt)) > 60
    treble = [torch.fft.rfft(one * torch.hann_window(len(x)))[9000:].norm() for one in (x, y)]
    assert treble[1] < 0.01 * treble[0]


@needs_data
@pytest.mark.sweep
def test_at_the_default_hop_least_squares_beats_librosa():
    x, rate = recording(MUSIC, 2)
    x, cqt = x[::2].contiguous(), tb.CQT(rate / 2)
    theirs = librosa.icqt(librosa.cqt(x.numpy(), sr=rate / 2), sr=rate / 2, length=len(x))
    ours = cqt.inverse(cqt(x), len(x), strict=False)
    assert snr(x, ours) > snr(x, torch.from_numpy(theirs)) + 3
    assert snr(cqt(x), cqt(ours)) > 25


@pytest.mark.sweep
def test_gradients_are_those_of_finite_differences():
    cqt = tb.CQT(8000, 4, f_min=1000.0, n_bands=12, learnable=True).double()
    frames = torch.randn(12, 76, dtype=torch.complex128, requires_grad=True)
    probe, inputs = torch.randn(300, dtype=torch.float64), [frames, *cqt.parameters()]
    grads = torch.autograd.grad(cqt.inverse(frames, 300) @ probe, inputs)
    for value, grad in zip(inputs, grads, strict=True):
        step, ends = 1e-6 * torch.randn_like(value), []
        with torch.no_grad():
            for move in (step, -2 * step):
                value += move
                ends.append(cqt.inverse(frames, 300) @ probe)
            value += step
        assert snr((ends[0] - ends[1]) / 2, (grad.conj() * step).real.sum()) > 40


class Masked(torch.nn.Module):
    """Changed frames of a small transform, and the way back from them."""

    def __init__(self, **options):
        super().__init__()
        self.cqt = tb.CQT(8000, 2, f_min=1000, n_bands=4, bins_per_octave=3, **options).double()

    def forward(self, x):
        frames = self.cqt(x)
        return self.cqt.inverse(frames * frames.abs(), x.shape[-1])


@pytest.mark.parametrize("pad_mode", ["constant", pytest.param("reflect", marks=pytest.mark.sweep)])
def test_the_inverse_runs_under_torch_func(pad_mode):
    model, x = Masked(learnable=True, pad_mode=pad_mode), torch.randn(2, 40, dtype=torch.float64)
    y, grads = gradients(model, x)
    assert snr(y, torch.func.vmap(model)(x)) > 140

    def energy(x, values):
        return torch.func.functional_call(model, values, x).square().sum()

    values = {name: value.detach() for name, value in model.named_parameters()}
    by_x, by_name = torch.func.grad(energy, (0, 1))(x, values)
    assert snr(grads, (by_x, *by_name.values())) > 140
    moves = {name: torch.randn_like(value) for name, value in values.items()}
    slope = torch.func.jvp(lambda values: energy(x, values), (values,), (moves,))[1]
    assert snr(sum(by_name[name] @ moves[name] for name in moves), slope) > 120


@pytest.mark.sweep
def test_second_derivatives_and_a_batch_of_parameters():
    model, x = Masked(learnable=True), torch.randn(40, dtype=torch.float64, requires_grad=True)
    shifts = 0.02 * torch.randn(2, 4, dtype=torch.float64)

    def run(x, shift):
        return torch.func.functional_call(model, {"cqt.filters.shift": shift}, x)

    each = torch.stack([run(x, shift) for shift in shifts])
    assert snr(each, torch.func.vmap(run, (None, 0))(x, shifts)) > 140
    assert torch.autograd.gradgradcheck(run, (x, shifts[0].requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("how", ["replicate", "prune", "parametrize"])
def test_the_inverse_and_the_bank_train_on_replaced_parameters(how):
    trained, x = shaken(Masked(learnable=True), 0.02), torch.randn(40, dtype=torch.float64)
    model = Masked(learnable=True)
    if how == "replicate":
        values = [value.clone() for value in trained.parameters()]
        other = replica(model, values)
    else:
        other = replaced(copy.deepcopy(trained), how)
        values = list(other.parameters())
    for run in (lambda m, x: m(x), lambda m, x: m.cqt.bank(x).pack()):
        y, (_, *expected) = gradients(functools.partial(run, trained), x, trained.parameters())
        found, (_, *grads) = gradients(functools.partial(run, other), x, values)
        factor = 2 if how == "parametrize" else 1
        assert snr((y, [factor * grad for grad in expected]), (found, grads)) > 120
    assert model.cqt.bank.filters is model.cqt.filters and model.cqt.bank is model.cqt.bank


def test_a_frozen_transform_has_the_same_inverse_and_bank():
    model, x = shaken(Masked(learnable=True), 0.02), torch.randn(40, dtype=torch.float64)
    expected = model(x), model.cqt.bank(x), model.cqt.centers, model.cqt.q
    cqt = model.cqt = model.cqt.frozen()
    assert not list(cqt.bank.parameters())
    assert snr(expected, (model(x), cqt.bank(x), cqt.centers, cqt.q)) > 140


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(cqt_inverse, "_MOST_STEPS", 16)
    cqt, x = tb.CQT(8000, 256, **SMALL), torch.randn(2000)
    with pytest.raises(ValueError, match="has not converged after 16 iterations"):
        cqt.inverse(cqt(x), 2000, strict=False)


def test_silence_and_nan_stay_in_their_rows():
    model, x = Masked(), torch.randn(3, 40, dtype=torch.float64)
    x[0], x[1, 5] = 0, torch.nan
    y = model(x)
    assert not y[0].any() and y[1].isnan().all() and snr(model(x[2]), y[2]) > 140


def test_what_cannot_be_inverted_is_named():
    cqt, x = tb.CQT(8000, 8, **SMALL), torch.randn(800)
    with pytest.raises(TypeError, match="phases are needed"):
        cqt.inverse(cqt(x).abs(), 800)
    with pytest.raises(ValueError, match=r"\(..., 36, 113\) for length = 900"):
        cqt.inverse(cqt(x), 900)
    narrow = tb.CQT(8000, 8, **SMALL, filter_scale=4)
    with pytest.raises(ValueError, match=r"gap at \d+ Hz.* filter_scale = 4"):
        narrow.inverse(narrow(x), 800)


def test_a_faded_signal_inside_the_range_comes_back_closely():
    hz = torch.fft.rfftfreq(32_000, 1 / 16_000)
    x = torch.fft.irfft(torch.fft.rfft(torch.randn(32_000)) * (hz > 150) * (hz < 1500))
    x, cqt = x * torch.hann_window(32_000), tb.CQT(16_000, 32, f_min=110, n_bands=48)
    assert snr(x, cqt.inverse(cqt(x), 32_000)) > 98
