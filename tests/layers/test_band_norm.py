import pytest
import torch
from torch.nn.functional import group_norm, instance_norm

import torchbank as tb
from tests.support import flat, shaken, snr

EDGES = [0, 100, 200, 700, 4000]


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
def test_complex_bands_are_divided_by_their_level_without_the_margins(boundary):
    bank = tb.FilterBank(EDGES, 8000, boundary=boundary)
    sub, norm = bank(torch.randn(3, 333).double()), shaken(tb.BandNorm(bank, eps=1e-3).double())
    levels = torch.stack([band.abs().square().mean(-1) for band in sub.crop()], -1)
    assert snr(sub.scale(norm.weight / (levels + 1e-3).sqrt()), norm(sub)) > 250


def test_real_bands_equal_instance_norm():
    bank = tb.FilterBank(EDGES, 8000)
    sub, norm = (
        abs(bank(torch.randn(3, 333).double())),
        shaken(tb.BandNorm(bank, real=True).double()),
    )
    expected = [
        instance_norm(group, weight=norm.weight[bands], bias=norm.bias[bands], eps=1e-8)
        for group, bands in zip(sub.crop().groups, sub.group_slices, strict=True)
    ]
    assert snr(expected, norm(sub).crop().groups) > 250


@pytest.mark.parametrize("real", [False, True])
def test_padding_does_not_count(real):
    bank, x, lengths = tb.FilterBank(EDGES, 8000), torch.randn(2, 3, 900).double(), [900, 301]
    x[1, :, 301:] = 0
    norm = tb.BandNorm(bank, real=real, affine=False)
    analyse = (lambda x: abs(bank(x))) if real else bank
    batch = norm(analyse(x), lengths=lengths).crop()
    for i, length in enumerate(lengths):
        for alone, padded in zip(norm(analyse(x[i, :, :length])).crop(), batch, strict=True):
            # Two FFT sizes agree to the stopband.
            assert snr(alone, padded[i, :, : alone.shape[-1]]) > 70


def test_silence_and_empty_items_stay_finite():
    bank = tb.FilterBank(EDGES, 8000)
    assert not flat(tb.BandNorm(bank)(bank(torch.zeros(2, 50)), lengths=[0, 50])).any()


def test_bad_input():
    bank = tb.FilterBank(EDGES, 8000)
    norm, sub = tb.BandNorm(bank), bank(torch.zeros(2, 50))
    for error, message, call in [
        (ValueError, "eps = 0", lambda: tb.BandNorm(bank, eps=0)),
        (TypeError, "as integers", lambda: norm(sub, lengths=[0.5, 1.0])),
        (ValueError, r"shape \(3,\)", lambda: norm(sub, lengths=[1, 2, 3])),
        (ValueError, "holds 51", lambda: norm(sub, lengths=[1, 51])),
        (TypeError, r"abs\(sub\)", lambda: tb.BandNorm(bank, real=True)(sub)),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_joint_channels_keep_their_difference_in_level():
    bank, x = tb.FilterBank(EDGES, 8000), torch.randn(3, 1, 500).double()
    sub = bank(x * torch.tensor([[1], [0.01]]))
    found = tb.BandNorm(bank, channels=2, eps=1e-20)(sub)
    assert snr(found.at[:, 0] * 0.01, found.at[:, 1]) > 140
    for band in found.crop():
        assert snr(torch.ones(3), band.abs().square().mean((-2, -1))) > 200
    with pytest.raises(ValueError, match=r"pass \(\.\.\., 3\)"):
        tb.BandNorm(bank, channels=3)(sub)


@pytest.mark.parametrize("lengths", [None, [512, 512, 512]])
def test_joint_real_channels_equal_group_norm(lengths):
    bank = tb.FilterBank(EDGES, 8000)
    sub = abs(bank(torch.randn(3, 2, 512).double()))
    found = tb.BandNorm(bank, channels=2, real=True)(sub, lengths).crop()
    assert snr([group_norm(band, 1, eps=1e-8) for band in sub.crop()], list(found)) > 250
