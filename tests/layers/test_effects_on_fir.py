"""The equaliser, the augmentations, the loss and Griffin-Lim on a bank of the user's filters."""

import math

import numpy as np
import pytest
import torch
from scipy import signal

import torchbank as tb
from tests.support import convolved, shaken, snr, tone

RATE = 8000


def bandpass(low, high, taps=101):
    return signal.firwin(taps, [low, high], pass_zero=False, fs=RATE)


def shuffled():
    """Real filters out of order, which leave gaps at both ends and in the middle."""
    return [bandpass(2500, 3200), bandpass(400, 900), bandpass(900, 1500, 80)]


FILTERS = {
    "gammatone": lambda: tb.filters.Gammatone.erb(RATE, 12, f_min=100)().detach(),
    "negative": lambda: tb.filters.Gabor.mel(RATE, 8)().detach().conj(),
    "shuffled": shuffled,
    "learned": lambda: shaken(tb.filters.Gabor.mel(RATE, 8), 0.05),
}
each = pytest.mark.parametrize("name", FILTERS)


@each
@pytest.mark.parametrize("length", [9000, 70_000])
def test_the_equaliser_scales_the_bands_without_their_aliasing(name, length):
    filters, x = FILTERS[name](), torch.randn(length)
    bank = tb.FIRBank(filters, RATE).requires_grad_(False)
    gains_db = 6 * torch.randn(len(bank))
    y, middle = tb.Equalizer(bank, gains_db)(x), slice(1000, -1000)
    assert snr(bank.inverse(bank(x).scale(10 ** (gains_db / 20)))[middle], y[middle]) > 40
    dense = tb.FIRBank(filters, RATE, hops=1).requires_grad_(False)
    expected = dense.inverse(dense(x).scale(10 ** (gains_db / 20)))
    assert snr(expected[middle], tb.Equalizer(dense, gains_db)(x)[middle]) > 100
    assert torch.equal(tb.Equalizer(bank)(x), x)


@pytest.mark.parametrize("name", [*FILTERS, "wide"])
def test_the_equalisers_response_is_what_it_does_to_a_click(name):
    wide = name == "wide"  # Its bands reach past 0 Hz, into their own mirror images.
    bank = tb.FilterBank.mel(RATE, 20, overlap=4) if wide else tb.FIRBank(FILTERS[name](), RATE)
    eq, click = tb.Equalizer(bank, 6 * torch.randn(len(bank))), torch.zeros(8192)
    click[4096] = 1
    response = eq.frequency_response(8192)
    assert not response.is_complex()
    assert snr(torch.fft.rfft(eq(click).roll(4096)), response) > 80


def test_the_equaliser_follows_the_filters_as_they_train():
    bank, x = tb.FIRBank(tb.filters.Gabor.mel(RATE, 8), RATE), torch.randn(3000)
    eq = tb.Equalizer(bank, 6 * torch.randn(len(bank)))
    before = eq(x)
    before.square().sum().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in bank.parameters())
    shaken(bank, 0.1)
    assert snr(before, eq(x)) < 40 < 100 < snr(tb.Equalizer(bank.frozen(), eq.gains_db)(x), eq(x))


def test_a_tilt_runs_along_frequency_whatever_the_filters_order():
    bank = tb.FIRBank(shuffled(), RATE)
    order = bank.measured_centers().argsort()
    assert order.tolist() != list(range(len(bank)))
    gains = tb.RandomEQ(bank, n_points=2).draw(5)[:, order]
    assert gains.diff(2).abs().max() < 1e-5 < gains.diff().abs().min()


def test_dropout_mutes_a_tone_with_its_band():
    bank, x = tb.FIRBank(shuffled(), RATE), tone(2850, RATE, 4000, torch.float32).expand(16, -1)
    dropout = tb.BandDropout(bank, p=0.5)
    torch.manual_seed(1)
    kept = dropout.draw(16)[:, bank.inner.start] == 0
    torch.manual_seed(1)
    peaks = dropout(x)[:, 1000:3000].abs().amax(-1)
    assert 0 < kept.sum() < 16
    torch.testing.assert_close(peaks, kept.float(), atol=0.01, rtol=0)


def test_the_loss_equals_its_formula_on_direct_convolutions():
    taps = tb.filters.Gabor.mel(RATE, 8).double()().detach()
    bank, (x, y) = tb.FIRBank(taps, RATE, accuracy_db=None), torch.randn(2, 3001).double()
    weights, terms = np.arange(1.0, 9), []
    for row, hop in zip(taps, bank.hops[bank.inner], strict=True):
        a, b = (convolved(row, z, 0, hop, math.ceil(3001 / hop)).abs() for z in (x, y))
        terms.append([t.mean() for t in ((a - b) ** 2, (a**2 + b**2) / 2, (a / b).log().abs())])
    error, power, log = np.average(terms, 0, weights)
    loss = tb.SubbandLoss(bank, floor=1e-18, band_weights=weights)
    assert float(loss(x, y)) == pytest.approx(math.sqrt(error / power) + log, rel=1e-8)


@each
def test_padding_changes_nothing(name):
    bank, (x, y) = tb.FIRBank(FILTERS[name](), RATE), torch.randn(2, 2, 4000)
    x[1, 2345:] = math.nan
    loss = tb.SubbandLoss([bank, tb.FilterBank.mel(RATE, 4)], reduction="none")
    assert snr(loss(x[1, :2345], y[1, :2345]), loss(x, y, lengths=[4000, 2345])[1]) > 90
    eq = tb.Equalizer(bank, 6 * torch.randn(len(bank)))
    assert snr(eq(x[1, :2345]), eq(x, lengths=[4000, 2345])[1, :2345]) > 80


@each
def test_griffin_lim_approaches_the_magnitudes(name):
    bank = tb.FIRBank(FILTERS[name](), RATE).requires_grad_(False)
    x = torch.randn(2, 2000)
    wanted = abs(bank(x))
    first, last = (snr(wanted, abs(bank(tb.GriffinLim(bank, n_iter=n)(wanted)))) for n in (0, 16))
    assert last > first + 5
    assert snr(x, tb.GriffinLim(bank, n_iter=2)(wanted, initial=x)) > 90


def test_layers_that_measure_their_bank_build_on_the_meta_device():
    def layers():
        bank = tb.FIRBank(shuffled(), RATE)
        return tb.RandomEQ(bank, n_points=2), tb.SubbandLoss(bank, band_weights=lambda hz: hz)

    with torch.device("meta"):
        late = layers()
    for ours, theirs in zip(late, layers(), strict=True):
        ours.to_empty(device="cpu").load_state_dict(theirs.state_dict())
    x, y = torch.randn(2, 2000)
    assert snr(theirs(x, y), ours(x, y)) > 100


def test_minus_infinity_leaves_what_the_neighbours_pass():
    """Among gammatones that is -12 dB, and in the flat part of a FilterBank's band nothing."""
    levels = []
    gammatones = tb.FIRBank(tb.filters.Gammatone.erb(16_000, 40), 16_000)
    for bank in gammatones, tb.FilterBank.erb(16_000, 40):
        gains = torch.zeros(len(bank)).index_fill(0, torch.tensor(20), -torch.inf)
        x = tone(bank.measured_centers()[20].detach(), 16_000, 8000).float()
        y = tb.Equalizer(bank, gains)(x)
        levels.append(20 * (y[3000:5000].norm() / x[3000:5000].norm()).log10().item())
    assert levels[0] == pytest.approx(-12, abs=1)
    assert levels[1] < -70
