"""One clip without gradients: in one FFT or two."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import torchbank as tb
from tests.core.test_features import convolved, noise
from tests.support import decibels, snr, tone

Bank = tb.FilterBank
# Each with the hop of its low bands' signal, if it has one.
BANKS = {
    "constant-Q": (lambda: Bank.cqt(22_050), 32),
    "thirds": (lambda: Bank.octave(48_000, 3, f_max=6000), 32),
    "a narrow band at 0 Hz": (lambda: Bank([0, 3, 9, 500, 2000], 16_000), 8),
    "a narrow band on top": (lambda: Bank([100, 3000, 6000, 6005], 16_000), None),
    "a shallow stopband": (lambda: Bank.cqt(22_050, stopband_db=79), None),
    "mel": (lambda: Bank.mel(16_000, 80, overlap=1), None),
    "two-sided": (lambda: Bank([-2000, -20, 0, 20, 1000], 16_000, onesided=False), None),
}
SPLIT = [name for name, (_, hop) in BANKS.items() if hop]


@pytest.mark.parametrize("name", [*SPLIT, "mel", "two-sided"])
@pytest.mark.parametrize(
    ("length", "hop_length", "win_length"),
    [(1, 128, 384), (2300, 512, 1536), (16_000, 512, 1536), (9000, 256, 800)],
)
def test_equals_convolution(name, length, hop_length, win_length):
    bank = BANKS[name][0]()
    x = noise(bank, 1, 2 * length)[:, ::2]
    found = tb.BandSpectrogram(bank, hop_length, win_length=win_length)(x)
    assert found.is_contiguous()
    assert snr(convolved(bank, x, hop_length, win_length), found) > 80
    assert snr(bank(x).power(hop_length, win_length=win_length)[:, bank.inner], found) > 100


def test_every_length_gives_every_band_its_power():
    """The steps are short enough to meet the longest clip of each FFT size, or nearly."""
    layer, x = tb.BandSpectrogram(Bank.cqt(22_050), 512), torch.randn(30_000)
    for length in range(1000, len(x), 251):
        expected = layer(x[:length].double().requires_grad_()).detach()
        error = (layer(x[:length]) - expected).abs().amax(-1) / expected.amax(-1)
        assert error.max() < 1e-4


@pytest.mark.parametrize("name", SPLIT)
def test_tones_leak_no_more_than_the_stopband(name):
    make, hop = BANKS[name]
    bank = make()
    # These would fold onto the low bands if the low bands' signal let them through.
    folding = bank.sample_rate / hop + torch.cat([bank.centers[1:3], -bank.centers[1:3]])
    x = tone(torch.cat([bank.centers[::4], folding]), bank.sample_rate, 20_000)
    layer = tb.BandSpectrogram(bank, 512)
    found = torch.stack([layer(row) for row in x.float()])
    assert decibels((found.sqrt() - convolved(bank, x, 512, 1536).sqrt()).abs().max()) < -80


@pytest.mark.parametrize("end", [0, -1])
def test_a_click_at_either_end_of_a_full_fft(end):
    layer = tb.BandSpectrogram(Bank.cqt(22_050), 512)
    for length in range(23_280, 23_310):  # The FFT of 27,648 points takes up to 23,295.
        x = torch.zeros(length)
        x[end] = 1
        expected = layer(x.double().requires_grad_()).detach().sqrt()
        error = (layer(x).sqrt() - expected).abs().amax(-1) / expected.amax(-1)
        assert decibels(error.max()) < -80


@pytest.mark.parametrize("shape", [(5000,), (1, 5000), (1, 1, 5000)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_signal_and_result_stay_ordinary_tensors(shape, dtype):
    layer, x = tb.BandSpectrogram.mel(16_000, 20, hop_length=160), torch.randn(shape, dtype=dtype)
    before = x.clone()
    with torch.no_grad():
        assert torch.equal(layer(torch.nn.Parameter(x)), layer(x))
    y = layer(x)
    assert (y.shape, y.dtype) == ((*shape[:-1], 20, 32), dtype)
    assert torch.equal(x, before)
    assert x.resize_(9000).numel() == y.resize_(9000).numel() == 9000
    with torch.inference_mode():
        assert layer(before).is_inference()


def test_a_lazy_conjugate_is_taken_as_it_reads():
    layer = tb.BandSpectrogram(BANKS["two-sided"][0](), 512)
    x = noise(layer.bank, 5000)
    assert torch.equal(layer(x.conj()), layer(x.conj().resolve_conj()))


@pytest.mark.parametrize("value", [1e-30, 1e30, math.inf, math.nan])
def test_extreme_values_neither_warn_nor_raise(value):
    layer, x = tb.BandSpectrogram(Bank.cqt(22_050), 512), torch.randn(5000) * value
    layer(torch.zeros(5000))
    with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        assert layer(x).isfinite().all() == (value < 1)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_rates_are_planned_under_a_mode(rows, pre_dispatch):
    layer = tb.BandSpectrogram(Bank.cqt(22_050, f_min=30 + rows + pre_dispatch), 512)
    example, x = torch.randn(2, rows, 22_050)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(x).shape == (rows, 84, 44)
    assert snr(make_fx(layer, pre_dispatch=pre_dispatch)(example)(x), layer(x)) > 120
