import math

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import torchbank as tb
from tests.contract.test_devices import Watch
from tests.support import decibels, shaken, snr, tone

EDGES = [300, 700, 1500, 3000]
BANKS = {
    "plain": lambda: tb.FilterBank(EDGES, 8000),
    "mel": lambda: tb.FilterBank.mel(16_000, 40),
    "power": lambda: tb.FilterBank.octave(16_000, f_min=125, crossover="power"),
    "circular": lambda: tb.FilterBank(EDGES, 8000, boundary="circular"),
    "complex": lambda: tb.FilterBank([-2500, -500, 400], 8000, onesided=False),
    "learned": lambda: shaken(tb.FilterBank(EDGES, 8000, learnable=("response", "edges")), 0.5),
}


@pytest.fixture
def bank():
    return BANKS["plain"]()


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize("length", [1, 333, 9000, 40_001, 600_777])
def test_equals_scaling_the_bands(name, length):
    bank = BANKS[name]().requires_grad_(False)
    x = torch.randn(2, length, dtype=torch.complex64 if name == "complex" else torch.float32)
    gains_db = 12 * torch.randn(2, len(bank))
    expected = bank.inverse(bank(x).scale(10 ** (gains_db / 20)))
    assert snr(expected, tb.Equalizer(bank)(x, gains_db)) > 110
    assert snr(expected, tb.Equalizer(bank, gains_db)(x)) > 110


@pytest.mark.parametrize("length", [500, 600_777])
@pytest.mark.parametrize("stopband_db", [80, 140])
def test_equals_convolution_with_its_response(length, stopband_db):
    # The response includes the bands' stopbands, which the FFT's tables drop.
    bank = tb.FilterBank(EDGES, 8000, stopband_db=stopband_db)
    eq, x = tb.Equalizer(bank.double(), [3, -9, 12, -math.inf, 0]), torch.randn(length).double()
    taps = np.fft.fftshift(np.fft.irfft(eq.frequency_response(8192).numpy()))[1:]
    assert snr(fftconvolve(x.numpy(), taps, "same"), eq(x)) > stopband_db


def test_tones_get_their_bands_gains(bank):
    gains_db = [3.0, -40.0, 12.0, -6.0, 0.0]
    x = tone([75, 500, 1000, 2200, 3800], 8000, 8000)
    y = tb.Equalizer(bank, gains_db)(x)
    for k, gain in enumerate(gains_db):
        assert snr(10 ** (gain / 20) * x[k, 2000:6000], y[k, 2000:6000]) > 80


def test_phase_is_zero(bank):
    click = torch.zeros(2001)
    click[1000] = 1
    y = tb.Equalizer(bank, [3, -9, 12, 0, -20])(click)
    assert snr(y, y.flip(0)) > 120


@pytest.mark.parametrize("name", BANKS)
def test_equal_gains_are_exact(name):
    eq = tb.Equalizer(BANKS[name]())
    x = torch.randn(2, 999, dtype=torch.complex64 if name == "complex" else torch.float32)
    assert torch.equal(eq(x), x)
    assert not eq(x, [-math.inf] * len(eq.bank)).any()
    assert decibels(eq(x, [-200] * len(eq.bank)).detach().norm() / x.norm()) == pytest.approx(-200)


@pytest.mark.parametrize("length", [700, 40_001, 600_777])
def test_gradients_equal_those_through_the_bands(bank, length):
    x, weights = torch.randn(length, requires_grad=True), torch.randn(2, length)
    # The flat row matters: there the part that goes through the FFT is zero.
    gains_db = torch.stack([torch.zeros(5), 6 * torch.randn(5)]).requires_grad_()
    outputs = tb.Equalizer(bank)(x, gains_db), bank.inverse(bank(x).scale(10 ** (gains_db / 20)))
    found, expected = (torch.autograd.grad(y, (x, gains_db), weights) for y in outputs)
    assert snr(expected[0], found[0]) > 110
    assert snr(expected[1], found[1]) > 90


def test_gains_of_a_call_add_to_its_own_and_broadcast(bank):
    x, own, extra = torch.randn(3, 2, 400), torch.randn(2, 5), torch.randn(3, 1, 5)
    y = tb.Equalizer(bank, own)(x, extra)
    assert y.is_contiguous()
    assert snr(tb.Equalizer(bank, own[1] + extra[2, 0])(x[2, 1]), y[2, 1]) > 110
    assert tb.Equalizer(bank)(x[:0], extra[:0]).shape == (0, 2, 400)


def test_padded_items_equal_themselves_alone(bank):
    eq, x, lengths = (
        tb.Equalizer(bank, [3, -9, 12, 0, -20]),
        torch.randn(4, 2, 900),
        [900, 1, 455, 0],
    )
    for item, length in zip(x, lengths, strict=True):
        item[:, length:] = math.nan
    y = eq(x, lengths=lengths)
    for item, found, length in zip(x, y, lengths, strict=True):
        assert not found[:, length:].any()
        assert length == 0 or snr(eq(item[:, :length]), found[:, :length]) > 100
    with pytest.raises(ValueError, match="boundary='zeros'"):
        tb.Equalizer(BANKS["circular"]())(x, lengths=lengths)


def test_learns_a_setting(bank):
    wanted, x = torch.tensor([4.0, -8, 2, 0, -3]), torch.randn(2000)
    eq, target = tb.Equalizer(bank, learnable=True), tb.Equalizer(bank, wanted)(x)
    optimizer = torch.optim.Adam(eq.parameters(), 0.05)
    for _ in range(200):
        optimizer.zero_grad()
        (eq(x) - target).square().mean().backward()
        optimizer.step()
    assert (eq.gains_db - wanted).abs().max() < 0.01
    eq.reset_parameters()
    assert not eq.gains_db.any()


def test_two_ffts_and_nothing_dense():
    eq, x = tb.Equalizer(tb.FilterBank.mel(16_000, 80), torch.randn(80)), torch.randn(64_000)
    with Watch() as first:
        eq(x)
    assert max(t.numel() for _, tensors in first.calls for t in tensors) < 4 * len(x)
    with Watch() as second:
        eq(x)
    assert sum("fft" in str(func) for func, _ in second.calls) == 2


def test_kept_curves_follow_the_gains_and_the_bank():
    bank, other = (BANKS["learned"]().frozen() for _ in range(2))
    x = torch.randn(500)
    for gains in torch.randn(2, 5):
        eq = tb.Equalizer(bank, gains)
        assert snr(tb.Equalizer(bank)(x, gains), eq(x)) > 120
    bank.load_state_dict(other.state_dict())
    assert snr(tb.Equalizer(other, gains)(x), eq(x)) > 120


def test_checkpoint_with_other_fixed_gains_is_refused(bank):
    with pytest.raises(RuntimeError, match=r"gains_db\[1\] is 2.0"):
        tb.Equalizer(bank).load_state_dict(tb.Equalizer(bank, [0, 2, 0, 0, 0]).state_dict())


@pytest.mark.parametrize(
    ("gains_db", "error", "message"),
    [
        ([0, 0, 0], ValueError, r"\(\.\.\., 5\), one gain a band, counting the 2 outside"),
        (3.0, ValueError, "one gain a band"),
        ([0, 0, math.nan, 0, 0], ValueError, "holds nan"),
        ([0, 0, math.inf, 0, 0], ValueError, "holds inf"),
        ("loud", TypeError, "real numbers"),
        ([[0], [0, 1]], TypeError, "real numbers"),
        (torch.zeros(5, dtype=torch.complex64), TypeError, "real numbers"),
        (torch.zeros(5, dtype=torch.bool), TypeError, "real numbers"),
        (torch.zeros(3, 5), ValueError, "does not broadcast"),
    ],
)
def test_bad_gains(bank, gains_db, error, message):
    with pytest.raises(error, match=message):
        tb.Equalizer(bank, gains_db)(torch.zeros(2, 100))
    with pytest.raises(error, match=message):
        tb.Equalizer(bank)(torch.zeros(2, 100), gains_db)


def test_bad_arguments(bank):
    with pytest.raises(ValueError, match="requires grad"):
        tb.Equalizer(bank, torch.zeros(5, requires_grad=True))
    with pytest.raises(TypeError, match="not a FilterBank"):
        tb.Equalizer(16_000)
    with pytest.raises(TypeError, match="32768"):
        tb.Equalizer(bank)(torch.zeros(100, dtype=torch.int16))
