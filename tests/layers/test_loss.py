import copy
import math

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import torchbank as tb
from tests.support import SPEECH, needs_data, recording, snr, tone

BANKS = [tb.FilterBank([300, 700, 1500, 3000], 8000), tb.FilterBank.mel(8000, 12)]


def by_convolution(bank, estimate, target, floor):
    """The two terms from the definition of a band."""
    error = energy = log = 0
    for taps, hop in zip(bank.double().impulse_responses(), bank.hops, strict=True):
        bands = [fftconvolve(x, taps.numpy(), "same")[::hop] for x in (estimate, target)]
        a, b = np.sqrt(np.abs(bands) ** 2 + floor)
        error += np.mean((a - b) ** 2)
        energy += np.mean(a**2 + b**2) / 2
        log += np.mean(abs(np.log(a) - np.log(b)))
    return math.sqrt(error / energy), log / len(bank)


def test_equals_its_definition():
    banks = [tb.FilterBank.mel(8000, n, stopband_db=140) for n in (4, 12)]
    estimate, target = torch.randn(2, 3000, dtype=torch.float64)
    terms = np.mean([by_convolution(b, estimate.numpy(), target.numpy(), 1e-6) for b in banks], 0)
    for weights in ([1, 0], [0, 1], [0.3, 2]):
        loss = tb.SubbandLoss(banks, linear_weight=weights[0], log_weight=weights[1], floor=1e-6)
        assert float(loss(estimate, target)) == pytest.approx(terms @ weights, rel=1e-6)


def test_a_gain_scores_its_logarithm():
    bank, x = tb.FilterBank.mel(8000, 12), torch.randn(4001)
    assert float(tb.SubbandLoss(bank, linear_weight=0)(2 * x, x)) == pytest.approx(
        math.log(2), rel=1e-4
    )
    assert float(tb.SubbandLoss(bank, log_weight=0)(2 * x, x)) == pytest.approx(2.5**-0.5, rel=1e-4)


@pytest.mark.parametrize("level", [0, 1e-30, 1e-5, 1, 32768])
def test_equal_signals_give_zero_and_a_zero_gradient(level):
    target = level * torch.randn(2, 1000)
    estimate = target.clone().requires_grad_()
    value = tb.SubbandLoss(BANKS)(estimate, target)
    value.backward()
    assert value == 0
    assert not estimate.grad.any()


@pytest.mark.parametrize("floor", [2e-19, 1e-10])
@pytest.mark.parametrize("level", [1e-30, 1, 32768])
def test_silence_on_one_side(level, floor):
    pair = torch.stack([level * torch.randn(1000), torch.zeros(1000)]).requires_grad_()
    assert tb.SubbandLoss(BANKS, log_weight=0, floor=floor)(*pair) <= 2**0.5 + 1e-6
    tb.SubbandLoss(BANKS, floor=floor)(pair, pair.flip(0)).backward()
    assert pair.grad.isfinite().all()


def test_blind_to_polarity_and_symmetric():
    loss, (a, b) = tb.SubbandLoss(BANKS), torch.randn(2, 1000)
    assert loss(-a, a) == 0
    assert float(loss(a, b)) == pytest.approx(float(loss(b, a)), rel=1e-6)


def test_rows_are_scored_alone_and_reduced():
    a, b = torch.randn(2, 3, 2, 700) * torch.tensor([1e-3, 1, 100])[:, None, None]
    rows = tb.SubbandLoss(BANKS, reduction="none")(a, b)
    alone = [[tb.SubbandLoss(BANKS)(a[i, c], b[i, c]) for c in range(2)] for i in range(3)]
    assert snr(torch.tensor(alone), rows) > 90
    assert tb.SubbandLoss(BANKS)(a, b) == rows.mean()
    assert tb.SubbandLoss(BANKS, reduction="sum")(a, b) == rows.sum()


@pytest.mark.parametrize("kind", ["noise", "tones"])
def test_padded_items_score_what_they_do_alone(kind):
    loss, lengths = tb.SubbandLoss.mel(8000, reduction="none"), [9000, 4001, 700, 0]
    a, b = torch.randn(2, 4, 9000)
    if kind == "tones":
        a, b = tone(4000 * torch.rand(2, 4), 8000, 9000, torch.float32)
    for row, length in enumerate(lengths):
        a[row, length:], b[row, length:] = math.nan, 7
    rows = loss(a.requires_grad_(), b, lengths=lengths)
    rows.sum().backward()
    assert rows[3] == 0
    assert a.grad.isfinite().all()
    for row, length in enumerate(lengths[:3]):
        assert snr(loss(a[row, :length], b[row, :length]), rows[row]) > 80
        assert not a.grad[row, length:].any()


def test_padded_items_score_what_they_do_alone_on_a_cqt():
    loss, lengths = tb.CQTLoss(8000, (6, 12), f_min=200, reduction="none"), [3000, 1601, 300]
    a, b = torch.randn(2, 3, 2, 3000)
    for row, length in enumerate(lengths):
        a[row, :, length:], b[row, :, length:] = math.nan, 7
    rows = loss(a.requires_grad_(), b, lengths=lengths)
    rows.sum().backward()
    assert a.grad.isfinite().all()
    for row, length in enumerate(lengths):
        assert snr(loss(a[row, :, :length], b[row, :, :length]), rows[row]) > 80
        assert not a.grad[row, :, length:].any()


@pytest.mark.filterwarnings("error")
def test_a_vocoders_short_crops_are_scored_quietly():
    x = torch.randn(2, 8192)
    assert tb.SubbandLoss.mel(44_100, linear_weight=0)(2 * x, x) == pytest.approx(math.log(2), 1e-3)


def test_fits_an_equaliser_to_unrelated_noise():
    wanted = torch.tensor([4.0, -8, 2, 0, -3])
    source, other = torch.randn(2, 16_000)
    target, eq = tb.Equalizer(BANKS[0], wanted)(other), tb.Equalizer(BANKS[0], learnable=True)
    loss, optimizer = tb.SubbandLoss(BANKS), torch.optim.Adam(eq.parameters(), 0.05)
    for _ in range(80):
        optimizer.zero_grad()
        loss(eq(source), target).backward()
        optimizer.step()
    assert (eq.gains_db - wanted).abs().max() < 0.7


@needs_data
def test_rises_with_noise_on_speech():
    x, sample_rate = recording(SPEECH, 2)
    noisy = x + torch.logspace(-5, -1, 9)[:, None] * torch.randn_like(x)
    rows = tb.SubbandLoss.mel(sample_rate, reduction="none")(noisy, x.expand_as(noisy))
    assert (rows.diff() > 0).all()


def test_complex_and_mixed_precision():
    loss = tb.SubbandLoss(tb.FilterBank([-2500, -500, 400], 8000, onesided=False))
    x = torch.randn(500, dtype=torch.complex64)
    assert loss(1j * x, x) < 1e-3 < loss(x.conj(), x)
    assert tb.SubbandLoss(BANKS)(x.real.half(), x.imag.double()).dtype == torch.float64


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tb.SubbandLoss([]), ValueError, "empty"),
        (lambda: tb.SubbandLoss(16_000), TypeError, "not a FilterBank"),
        (lambda: tb.SubbandLoss([*BANKS, tb.FilterBank([9, 20], 99)]), ValueError, "sample rates"),
        (lambda: tb.SubbandLoss(BANKS, log_weight=-1), ValueError, "log_weight = -1"),
        (lambda: tb.SubbandLoss(BANKS, log_weight=0, linear_weight=0), ValueError, "positive"),
        (lambda: tb.SubbandLoss(BANKS, floor=0), ValueError, "floor"),
        (lambda: tb.SubbandLoss(BANKS, reduction=None), ValueError, "reduction"),
        (lambda: tb.SubbandLoss(BANKS)(torch.ones(2, 1, 9), torch.ones(2, 9)), ValueError, "shape"),
        (lambda: tb.SubbandLoss(BANKS)(torch.ones(9), torch.ones(9).short()), TypeError, "target"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_band_weights_weigh_the_bands_own_terms():
    bank = tb.FilterBank([300, 700, 1500, 3000], 8000, stopband_db=140)
    a, b = torch.randn(2, 3000, dtype=torch.float64)
    logs = []
    for taps, hop in zip(bank.double().impulse_responses(), bank.hops, strict=True):
        bands = np.abs([fftconvolve(x, taps.numpy(), "same")[::hop] for x in (a, b)])
        logs.append(np.abs(np.diff(np.log(bands**2 + 1e-6), axis=0)).mean() / 2)
    hz = bank.measured_centers()
    for given, meant in [
        ([1, 0, 2, 5, 1], [1, 0, 2, 5, 1]),
        ([torch.tensor([3.0, 1, 2])], [0, 3, 1, 2, 0]),
        (lambda hz: 1 / hz, 1 / hz),
    ]:
        loss = tb.SubbandLoss(bank, linear_weight=0, floor=1e-6, band_weights=given)
        assert float(loss(a, b)) == pytest.approx(np.average(logs, weights=meant), rel=1e-6)
        assert copy.deepcopy(loss)(a, b) == loss(a, b)
    assert tb.SubbandLoss(bank, band_weights=[7] * 5)(a, b) == tb.SubbandLoss(bank)(a, b)


@pytest.mark.parametrize("band_weights", [None, lambda hz: hz**-0.5])
def test_mel_takes_the_banks_options_and_ignores_what_is_past_f_max(band_weights):
    loss = tb.SubbandLoss.mel(
        8000, (8, 16), f_max=2000, boundary="circular", floor=1e-6, band_weights=band_weights
    )
    x = torch.randn(4096)
    assert loss.floor == 1e-6 and loss.banks[0](x).start == 0
    assert loss(x + tone(3000, 8000, 4096), x) < 1e-3 < 0.1 < loss(x + tone(1000, 8000, 4096), x)


@pytest.mark.parametrize(
    "weights", [[1, 1], [1, -1, 1], [0, 0, 0], [1, math.nan, 1], 2, [[1], [1]]]
)
def test_wrong_band_weights_are_named(weights):
    with pytest.raises(ValueError, match="band_weights"):
        tb.SubbandLoss(BANKS[0], band_weights=weights)


@pytest.mark.sweep
def test_a_padded_batch_compiles_as_one_graph():
    a, b, lengths = *torch.randn(2, 2, 900), torch.tensor([900, 500])
    for loss in tb.SubbandLoss(BANKS[0]), tb.CQTLoss(8000, 3, f_min=500):
        compiled = torch.compile(loss, backend="eager", fullgraph=True)
        assert snr(loss(a, b, lengths=lengths), compiled(a, b, lengths=lengths)) > 100
