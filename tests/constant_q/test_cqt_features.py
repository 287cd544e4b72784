"""What is built on the CQT: harmonics, chroma and the stream."""

import math

import librosa
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchbank as tb
from tests.support import snr

pytestmark = pytest.mark.filterwarnings("ignore:n_fft=.* is too large")


@pytest.mark.parametrize("power", [None, 1])
def test_each_harmonic_is_a_cqt_from_its_own_f_min(power):
    harmonics, x = (0.5, 1, 3, 2, 1 / 3), torch.randn(2, 12_000)
    options = {"n_bands": 30, "power": power}
    stack = tb.HarmonicCQT(8000, 100, harmonics=harmonics, f_min=150, **options)
    for k, factor in enumerate(harmonics):
        one = tb.CQT(8000, 100, f_min=150 * factor, accuracy_db=None, **options)
        assert snr(one(x), stack(x)[:, k]) > 55 and snr(one.centers, stack.centers[k]) > 120


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"norm": 2, "tuning": 0.3},
        {"norm": None, "bins_per_octave": 24, "n_octaves": 5},
        {"norm": 1, "n_chroma": 24, "bins_per_octave": 48, "n_octaves": 4, "f_min": 110.0},
    ],
)
def test_chroma_is_librosas(options):
    x = torch.randn(30_000)
    names = {"fmin" if name == "f_min" else name: value for name, value in options.items()}
    theirs = librosa.feature.chroma_cqt(y=x.numpy(), sr=22_050, **{"tuning": 0.0, **names})
    assert snr(torch.from_numpy(theirs), tb.Chroma(22_050, **options)(x)) > 30


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_chroma_of_silence_is_zero(norm):
    x = torch.zeros(3000, requires_grad=True)
    chroma = tb.Chroma(8000, n_octaves=3, f_min=200, norm=norm)(x)
    assert not chroma.any() and torch.autograd.grad(chroma.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tb.HarmonicCQT(22_050, harmonics=(1, 0)), r"harmonics\[1\] = 0"),
        (lambda: tb.HarmonicCQT(22_050, harmonics=()), r"harmonics has shape \(0,\)"),
        (lambda: tb.HarmonicCQT(16_000), "use n_bands=68"),
        (lambda: tb.Chroma(8000), "use n_octaves=6"),
        (lambda: tb.Chroma(22_050, bins_per_octave=30), "use 36"),
        (lambda: tb.Chroma(sr=22_050), "for sr use sample_rate"),
        (lambda: tb.StreamingCQT(torch.nn.ReLU()), "cqt is a ReLU"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


STREAMED = {
    "zeros": lambda: tb.CQT(8000, 100, f_min=100, n_bands=40),
    "mirrored": lambda: tb.CQT(8000, 77, f_min=100, n_bands=40, convention="nnaudio"),
    "long hop": lambda: tb.CQT(8000, 900, f_min=1000, n_bands=12, convention="nnaudio"),
    "harmonics": lambda: tb.HarmonicCQT(8000, 100, f_min=200, n_bands=20, power=2),
    "chroma": lambda: tb.Chroma(8000, 100, f_min=400, n_octaves=2),
}


@pytest.mark.parametrize("name", STREAMED)
@pytest.mark.parametrize("sizes", [[1], [300, 0, 1], [160] * 30, [2999, 1, 77, 4000, 123]])
def test_streamed_frames_are_the_offline_ones_at_the_stated_latency(name, sizes):
    cqt, x = STREAMED[name](), torch.randn(2, sum(sizes))
    stream, state, pieces, seen = tb.StreamingCQT(cqt), None, [], 0
    for chunk in x.split(sizes, -1):
        frames, state = stream(chunk, state)
        pieces.append(frames)
        seen += chunk.shape[-1]
        due = len(range(0, seen - stream.latency, cqt.hop_length))
        assert sum(piece.shape[-1] for piece in pieces) == due
        held = max(leaf.shape[-1] for leaf in tree_leaves(state) if torch.is_tensor(leaf))
        assert held <= 2 * stream.latency + 3 * cqt.hop_length
    assert snr(cqt(x), torch.cat([*pieces, stream.flush(state)], -1)) > 100


def test_the_loss_is_its_formula_on_librosas_scale_undone():
    loss = tb.CQTLoss(8000, (6, 24), f_min=200, log_weight=0.5, floor=1e-6, reduction="none")
    estimate, target = torch.randn(2, 3, 3000, dtype=torch.float64)
    terms = []
    for cqt in loss.transforms:
        lengths = 8000 * cqt.q / cqt.centers
        assert cqt.hop_length <= lengths.min() / 2 and cqt.centers[-1] > 3500
        a, b = (
            (4 * cqt(x).abs() ** 2 / lengths[:, None] + 1e-6).sqrt() for x in (estimate, target)
        )
        linear = ((a - b) ** 2).mean((1, 2)) / ((a**2 + b**2) / 2).mean((1, 2))
        terms.append(linear.sqrt() + 0.5 * (a / b).log().abs().mean((1, 2)))
    assert snr(sum(terms) / 2, loss(estimate, target)) > 110


def test_the_loss_sees_a_click_anywhere_and_has_no_slope_at_a_match():
    loss, x = tb.CQTLoss(8000, f_min=400, reduction="none"), 0.01 * torch.randn(2000).expand(64, -1)
    scores = loss(x + torch.eye(2000)[1000:1064], x)
    assert scores.min() > 0.8 * scores.max()
    y = x[0].clone().requires_grad_()
    assert not torch.autograd.grad(loss(y, x[0]), y)[0].any()


@pytest.mark.parametrize("norm", [math.inf, 1, 2])
def test_chroma_is_quiet_in_digital_silence(norm):
    chroma = tb.Chroma(8000, 256, f_min=220, n_octaves=3, norm=norm)
    x = torch.cat([torch.sin(0.4 * torch.arange(4000)), torch.zeros(30_000)]).requires_grad_()
    frames = chroma(x)
    assert torch.allclose(frames[:, :15].norm(norm, 0), torch.tensor(1.0))
    assert frames[:, 30:].max() < 0.02
    assert torch.autograd.grad(frames.square().sum(), x)[0].abs().max() < 1e4
    stream, state, pieces = tb.StreamingCQT(chroma), None, []
    for chunk in x.detach().split(8192):
        piece, state = stream(chunk, state)
        pieces.append(piece)
    assert torch.allclose(torch.cat([*pieces, stream.flush(state)], -1), frames, atol=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tb.Chroma(22_050, n_bins=84), "use n_octaves"),
        (lambda: tb.Chroma(22_050, trainable=True), "leave that out"),
        (lambda: tb.CQTLoss(16_000, fmin=40), "use f_min"),
    ],
)
def test_other_packages_names_are_translated_for_each_class(make, message):
    with pytest.raises(TypeError, match=message):
        make()
