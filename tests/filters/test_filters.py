"""The stock filters against SciPy and against what their arguments promise."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchbank as tb
from tests.support import snr

RATE = 16_000
FAMILIES = [tb.filters.Gabor, tb.filters.Morlet, tb.filters.Sinc, tb.filters.Gammatone]


def gains(module):
    """The gain for a cosine at each whole Hz."""
    taps = module.double()().detach()
    return torch.fft.fft(taps, RATE)[:, : RATE // 2].abs() / (2 if taps.is_complex() else 1)


@pytest.mark.parametrize("family", FAMILIES)
def test_centres_and_bandwidths_are_as_stated_also_after_moving(family):
    module = family([1000, 3000], RATE, bandwidths=[200, 500], n_taps=1201)
    with torch.no_grad():
        module.shift += 0.2
        module.stretch -= 0.1
    for gain, center, width in zip(gains(module), module.centers, module.bandwidths, strict=True):
        power = gain**2
        measured = power.sum() if family is tb.filters.Gammatone else (gain > 0.5).sum()
        assert abs(measured / width - 1) < 0.01 and abs(gain[int(center)] - 1) < 0.01
        assert abs(power @ torch.arange(RATE / 2).double() / power.sum() - center) < 1


def test_sinc_is_scipys_window_design():
    ours = tb.filters.Sinc([1000], RATE, bandwidths=400, n_taps=251).double()()[0]
    theirs = signal.firwin(251, [800, 1200], pass_zero=False, scale=False, fs=RATE)
    assert snr(torch.from_numpy(theirs), ours) > 200


def test_gammatone_is_scipys():
    theirs = signal.gammatone(1000, "fir", numtaps=1000, fs=RATE)[0]
    true = torch.from_numpy(np.abs(np.fft.rfft(theirs, RATE))[:-1])
    assert snr(true, gains(tb.filters.Gammatone([1000], RATE))[0]) > 45


def test_free_starts_as_its_filters_and_keeps_time_zero():
    source = tb.filters.Gabor.mel(RATE, 5)
    assert snr(source(), tb.filters.Free(source)()) > 130
    taps = tb.filters.Free([torch.tensor([1.0, 2]), torch.arange(5.0)])()
    assert taps.tolist() == [[0, 1, 2, 0, 0], [0, 1, 2, 3, 4]]


@pytest.mark.parametrize(
    ("centers", "options", "message"),
    [
        ([1000, 9000], {}, r"centers\[1\] = 9000 Hz"),
        ([1000], {}, "pass bandwidths"),
        ([1000, 2000], {"bandwidths": [1, 2, 3]}, "3 entries"),
        ([1000, 2000], {"bandwidths": 1e-9}, "n_taps"),
        ("mel", {}, "not numbers"),
    ],
)
def test_bad_arguments_are_named(centers, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.filters.Gabor(centers, RATE, **options)


def test_a_checkpoint_of_another_family_is_refused():
    gabor, morlet = (kind.mel(RATE, 12, n_taps=101) for kind in FAMILIES[:2])
    with pytest.raises(RuntimeError, match="family is 'Gabor' in the checkpoint and 'Morlet' here"):
        morlet.load_state_dict(gabor.state_dict())


def test_a_bank_refuses_filters_of_another_rate_and_a_layer():
    with pytest.raises(ValueError, match="made for 16000 Hz"):
        tb.FIRBank(tb.filters.Pinned(tb.filters.Gabor.mel(RATE, 4), frozen_bands=0), 44_100)
    conv = torch.nn.Conv1d(1, 4, 31)
    with pytest.raises(TypeError, match="forward needs an input"):
        tb.FIRBank(conv, RATE)
    assert len(tb.filters.Free(conv.weight[:, 0].flip(-1))()) == 4
