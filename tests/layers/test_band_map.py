import re

import pytest
import torch
from torch import nn
from torch.nn.functional import leaky_relu

import torchbank as tb
from tests.support import ROOT, flat, snr

BANK = tb.FilterBank([0, 100, 200, 700, 4000], 8000)


@pytest.fixture
def sub():
    return BANK(torch.randn(3, 2, 200))


@pytest.mark.parametrize("inplace", [False, True])
def test_an_activation_takes_the_parts_of_complex_bands(sub, inplace):
    y = sub.pack().requires_grad_()
    found = tb.BandMap(nn.LeakyReLU(0.2, inplace))(sub.unpack(y)).pack()
    expected = torch.complex(leaky_relu(y.real, 0.2), leaky_relu(y.imag, 0.2))
    assert torch.equal(found, expected)
    assert torch.equal(*(torch.autograd.grad(z.real.sum(), y)[0] for z in (found, expected)))


def test_magnitudes_get_their_phases_back(sub):
    layer, y = tb.BandMap(nn.Tanh(), complex_as="magnitude"), sub.pack()
    assert snr(torch.polar(y.abs().tanh(), y.angle()), layer(sub).pack()) > 120
    x = torch.zeros(50, requires_grad=True)
    silence = tb.BandMap(nn.Sigmoid(), complex_as="magnitude")(BANK(x))
    silence.real.pack().sum().backward()
    assert not flat(silence).any()
    assert x.grad.isfinite().all()


def test_each_group_can_have_its_own_module(sub):
    convs = [nn.Conv2d(4, 6, 3, padding=1) for _ in BANK.group_slices]
    layer = tb.BandMap(convs, complex_as="channels")
    assert len(list(layer.parameters())) == 2 * len(convs)
    for conv, group, found in zip(convs, sub.groups, layer(sub).groups, strict=True):
        left, right = group.unbind(1)
        out = conv(torch.stack([left.real, left.imag, right.real, right.imag], 1))
        assert snr(torch.complex(out[:, 0::2], out[:, 1::2]), found) > 120


def test_real_bands_and_complex_modules_are_left_alone(sub):
    assert torch.equal(tb.BandMap(nn.Tanh())(sub.real).pack(), sub.pack().real.tanh())
    assert snr(sub.pack().tanh(), tb.BandMap(nn.Tanh(), complex_as="complex")(sub).pack()) > 120


def test_autocast_still_gives_complex_bands(sub):
    with torch.autocast("cpu"):
        assert tb.BandMap(nn.Conv2d(2, 2, 1))(sub)[0].dtype == torch.complex64


def test_bad_input(sub):
    paired = {"complex_as": "channels"}
    for error, message, call in [
        (TypeError, r"sub\.map", lambda: tb.BandMap(torch.relu)),
        (TypeError, "not an nn.Module", lambda: tb.BandMap([])),
        (ValueError, "complex_as = 'polar'", lambda: tb.BandMap(nn.ReLU(), complex_as="polar")),
        (TypeError, "not Subbands", lambda: tb.BandMap(nn.ReLU())(torch.zeros(3))),
        (ValueError, "has 1 modules", lambda: tb.BandMap([nn.ReLU()])(sub)),
        (ValueError, "padding='same'", lambda: tb.BandMap(nn.Conv2d(2, 2, (1, 3)))(sub)),
        (ValueError, "even number", lambda: tb.BandMap(nn.Conv2d(4, 3, 1), **paired)(sub)),
        (ValueError, "unsqueeze", lambda: tb.BandMap(nn.ReLU(), **paired)(sub.at[0, 0])),
        (TypeError, "a tuple", lambda: tb.BandMap(nn.MaxPool2d(1, return_indices=True))(sub)),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("conv", [nn.Conv2d(2, 2, 1, stride=2), nn.Conv2d(2, 1, 1)], ids=str)
def test_a_stride_or_a_head_of_one_channel_is_led_to_the_discriminator(conv):
    sub = tb.FilterBank.mel(8000, 6)(torch.zeros(3, 1, 900))
    with pytest.raises(ValueError, match=r"sub\.groups") as refusal:
        tb.BandMap(conv, complex_as="channels")(sub)
    heading, page = re.search(r"'([^']*)' in (\S*\.md)", str(refusal.value)).groups()
    assert f"## {heading}\n" in (ROOT / page).read_text("utf-8")
