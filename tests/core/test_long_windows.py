"""Windows and hops of any size: the right numbers, at a cost that follows the signal."""

import math

import pytest
import torch

import torchbank as tb
from tests.support import Largest, snr

BANKS = {
    "zeros": lambda: tb.FilterBank.mel(8000, 6),
    "fractional hops": lambda: tb.OrthogonalBank.mel(8000, 4),
    "between samples": lambda: tb.BlockTransform.dct(4),
}


def written_out(sub, hop_length, win_length, hops):
    centres = hop_length * torch.arange(1 + sub.length // hop_length).double()[:, None]
    rows = []
    for k, hop in enumerate(hops):
        position = (sub.times(k) * sub.sample_rate - centres) / win_length
        window = torch.cos(math.pi * position) ** 2 * (position.abs() < 0.5)
        rows.append(sub[k].abs().square() @ window.T * float(2 * hop / win_length))
    return torch.stack(rows, -2)


@pytest.mark.parametrize("make", BANKS.values(), ids=BANKS)
@pytest.mark.parametrize(
    ("hop_length", "win_length"),
    [(50, 5001), (160, 16_384), (160, 10**6), (3000, 10**12), (10**8, 3 * 10**8), (10**11, 9000)],
)
def test_values_and_gradients_are_those_of_the_window_written_out(make, hop_length, win_length):
    bank, x = make(), torch.randn(2, 12_000, dtype=torch.float64, requires_grad=True)
    layer = tb.BandSpectrogram(bank, hop_length, win_length=win_length)
    expected = written_out(bank(x), hop_length, win_length, bank.hops)[:, bank.inner]
    found, grad = layer(x), torch.randn_like(expected)
    assert snr(expected, found) > 100
    assert snr(*(torch.autograd.grad(power, x, grad) for power in (expected, found))) > 100
    assert snr(expected, layer(x.detach().float())) > 100
    assert snr(expected[0], layer(x[0].detach().float())) > 100


def test_a_loud_start_leaves_no_trace_in_a_faint_end():
    bank, x = tb.BlockTransform.dct(4), torch.randn(40_000)
    x[10_000:] *= 1e-9
    expected = written_out(bank(x.double()), 100, 4000, bank.hops)
    assert (bank(x).power(100, win_length=4000) / expected - 1).abs().max() < 1e-4


@pytest.mark.parametrize("periods", [63.3, 64.5, 10**7])
def test_very_many_periods_give_the_mean(periods):
    sub = tb.FilterBank.mel(8000, 6, boundary="circular")(torch.randn(1024))
    mean = torch.stack([sub[k].abs().square().mean() for k in range(len(sub))])
    assert snr(mean[:, None].expand(-1, 11), sub.power(100, win_length=int(1024 * periods))) > 110


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize(
    ("hop_length", "win_length"),
    [(160, 10**5), (160, 10**6), (160, 10**12), (10**8, None), (10**11, None), (10**11, 400)],
)
@pytest.mark.parametrize("gradients", [False, True])
def test_no_tensor_grows_with_the_window(boundary, hop_length, win_length, gradients):
    bank = tb.FilterBank.mel(16_000, 40, boundary=boundary)
    x = torch.randn(4000, requires_grad=gradients)
    with Largest() as largest:
        tb.BandSpectrogram(bank, hop_length, win_length=win_length)(x)
        bank(x).power(hop_length, win_length=win_length)
    assert largest.nbytes < 8 << 20


def test_a_long_signal_with_a_longer_hop():
    bank, x = tb.FilterBank.linear(8000, 2), torch.randn(600_000, requires_grad=True)
    found = tb.BandSpectrogram(bank, 10**11, win_length=400)(x)
    assert snr(bank(x).power(10**11, win_length=400), found) > 100


def test_compiled_gradients():
    layer = tb.BandSpectrogram(tb.FilterBank.mel(8000, 4), 100, win_length=10**7)
    x = torch.randn(2, 3000, requires_grad=True)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert snr(*(torch.autograd.grad(f(x).sum(), x) for f in (layer, compiled))) > 100


@pytest.mark.parametrize("name", ["hop_length", "win_length"])
def test_the_limit(name):
    bank, options = tb.FilterBank.mel(8000, 4), {"hop_length": 100, name: 10**12 + 1}
    with pytest.raises(ValueError, match=f"{name} = 1000000000001 is above the limit"):
        tb.BandSpectrogram(bank, **options)
    with pytest.raises(ValueError, match=f"{name} = 1000000000001 is above the limit"):
        bank(torch.zeros(9)).power(**options)
