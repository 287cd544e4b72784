"""Band power of a signal, whole and in blocks, against convolution."""

import math

import pytest
import scipy.signal
import torch

import torchbank as tb
from tests.support import decibels, shaken, snr, tone
from torchbank._ops.frames import Clock, Framing
from torchbank._ops.pooling import frame_power

Bank = tb.FilterBank
# Each with the hop of its low bands' signal, if it has one.
BANKS = {
    "mel": (lambda: Bank.mel(16_000, 20, overlap=1), None),
    "constant-Q": (lambda: Bank.cqt(22_050, f_min=220, n_bands=48), 8),
    "fine constant-Q": (lambda: Bank.cqt(22_050, f_min=1000, n_bands=96, bins_per_octave=48), 4),
    "octaves": (lambda: Bank.octave(48_000), 32),
    "a narrow band on top": (lambda: Bank([100, 3000, 6000, 6020], 16_000), None),
    "two-sided": (lambda: Bank([-5000, -20, 0, 20, 3000], 16_000, onesided=False), None),
    "learned response": (lambda: shaken(Bank.octave(16_000, learnable=True)), 16),
    "learned edges": (lambda: shaken(Bank.octave(16_000, f_min=60, learnable="edges")), None),
}
each_bank = pytest.mark.parametrize("name", BANKS)


def noise(bank, *shape):
    return torch.randn(shape, dtype=torch.complex64 if bank.edges[0] < 0 else torch.float32)


def convolved(bank, x, hop_length, win_length):
    """The power of bands that SciPy filters."""
    rows, n_frames = [], 1 + x.shape[-1] // hop_length
    for taps, hop in list(zip(bank.impulse_responses(), bank.hops, strict=True))[bank.inner]:
        y, half = scipy.signal.fftconvolve(x.numpy(), taps.numpy()[None]), len(taps) // 2
        steps, clock = torch.tensor(y[:, half % hop :: hop]), Clock(half % hop - half, hop)
        rows.append(frame_power(steps, clock, Framing(hop_length, win_length), n_frames))
    return torch.stack(rows, 1)


@each_bank
@pytest.mark.parametrize(
    ("length", "hop_length", "win_length"),
    [
        (1, 160, 480),
        (20_001, 441, 300),
        (20_000, 2000, 30_000),
        pytest.param(200_001, 441, 300, marks=pytest.mark.sweep),
        pytest.param(600_001, 160, 480, marks=pytest.mark.sweep),
        pytest.param(600_001, 2000, 30_000, marks=pytest.mark.sweep),
    ],
)
@torch.no_grad()
def test_every_way_equals_convolution(name, length, hop_length, win_length):
    bank = BANKS[name][0]()
    x, layer = noise(bank, length, 3).T, tb.BandSpectrogram(bank, hop_length, win_length=win_length)
    whole = bank(x).power(hop_length, win_length=win_length)[:, bank.inner]
    found = layer(x)
    assert found.is_contiguous()
    assert snr(convolved(bank, x, hop_length, win_length), found) > 80
    assert snr(whole, found) > 100


@pytest.mark.parametrize("name", ["mel", "constant-Q", "octaves"])
@pytest.mark.parametrize("length", [20_000, pytest.param(200_000, marks=pytest.mark.sweep)])
def test_tones_leak_no_more_than_the_stopband(name, length):
    bank = BANKS[name][0]()
    # The last ones would fold into the low bands if their lowpass let them through.
    folding = bank.sample_rate / (BANKS[name][1] or 4) - bank.centers[1:4]
    x = tone(torch.cat([bank.edges[1:-1:5], bank.centers[::5], folding]), bank.sample_rate, length)
    found = tb.BandSpectrogram(bank, 256)(x.float())
    assert decibels((found.sqrt() - convolved(bank, x, 256, 768).sqrt()).abs().max()) < -80


def test_one_end_never_reaches_the_other():
    """Over more than one FFT size, so that some lengths leave no room to spare."""
    bank = Bank.mel(16_000, 20, overlap=1)
    layer = tb.BandSpectrogram(bank, 16)
    for length in range(3400, 4100, 7):
        x = torch.zeros(4, length, dtype=torch.float64)
        x[0, 0] = x[1, -1] = 1
        power = layer(x)
        ends = torch.stack([power[0, :, -10:], power[1, :, :10]])
        assert (ends.amax((0, 2)) / power.amax((0, 2))).max() < 1e-10


@each_bank
@torch.no_grad()
def test_rows_in_blocks_do_not_touch(name):
    """The lengths leave the last block anything from nearly empty to nearly full."""
    bank = BANKS[name][0]()
    for length in range(200_000, 232_768, 4001):
        x = noise(bank, 3, length)
        x[0], x[1], x[2] = math.nan, 0, math.inf
        assert not tb.BandSpectrogram(bank, 160)(x)[1].any()


@pytest.mark.parametrize("shape", [(1, 22_050), (1, 132_300), (3, 22_050), (3, 132_300)])
def test_autocast_changes_nothing(shape):
    layer, x = tb.BandSpectrogram(Bank.cqt(22_050), 512), torch.randn(shape)
    with torch.autocast("cpu"):
        found = layer(x)
    assert torch.equal(found, layer(x))
