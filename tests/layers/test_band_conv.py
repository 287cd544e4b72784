import pickle

import numpy as np
import pytest
import torch

import torchbank as tb
from tests.support import shaken, snr

EDGES = [0, 100, 200, 700, 4000]


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    ("size", "dilation", "causal"), [(1, 1, False), (4, 1, False), (5, 9, False), (3, 2, True)]
)
def test_equals_numpy_band_by_band(boundary, real, size, dilation, causal):
    bank = tb.FilterBank(EDGES, 8000, boundary=boundary)
    sub = bank(torch.randn(2, 3, 100, dtype=torch.float64))
    sub = abs(sub) if real else sub
    conv = tb.BandConv(bank, 3, 2, size, dilation=dilation, causal=causal, real=real)
    found = shaken(conv.double()).requires_grad_(False)(sub)
    weight = (conv.weight if real else torch.view_as_complex(conv.weight)).numpy()
    reach = (size - 1) * dilation
    ends = (reach, 0) if causal else (reach // 2, reach - reach // 2)
    for k, band in enumerate(sub):
        mode = "wrap" if boundary == "circular" else "constant"
        padded = np.pad(band.numpy(), [(0, 0), (0, 0), ends], mode)
        windows = np.lib.stride_tricks.sliding_window_view(padded, reach + 1, -1)[..., ::dilation]
        expected = np.einsum("bitj,oij->bot", windows, weight[k])
        assert snr(expected + (conv.bias[k, :, None].numpy() if real else 0), found[k]) > 250


def test_a_tap_one_hop_back_delays_the_signal():
    bank = tb.FilterBank(EDGES, 8000, boundary="circular")
    longest, x = max(bank.hops), torch.randn(1, 512)
    conv = tb.BandConv(bank, 1, 1, longest + 1, causal=True).requires_grad_(False)
    conv.weight.zero_()
    for k, hop in enumerate(bank.hops):
        conv.weight[k, 0, 0, longest - longest // hop, 0] = 1
    assert snr(x.roll(longest, -1), bank.inverse(conv(bank(x)))) > 120


@pytest.mark.parametrize("leading", [(), (0,), (2, 3)])
def test_leading_dimensions(leading):
    bank = tb.FilterBank(EDGES, 8000)
    sub = tb.BandConv(bank, 2, 3, 3)(bank(torch.randn(*leading, 2, 100)))
    assert bank.inverse(sub).shape == (*leading, 3, 100)


def test_bad_input():
    bank = tb.FilterBank(EDGES, 8000)
    conv = tb.BandConv(bank, 1, 2, 3)
    for error, message, call in [
        (ValueError, "kernel_size = 0", lambda: tb.BandConv(bank, 1, 1, 0)),
        (ValueError, "tone", lambda: tb.BandConv(bank, 1, 1, 3, bias=True)),
        (ValueError, r"dimensions \(\)", lambda: conv(bank(torch.zeros(99)))),
        (ValueError, r"\(4,\).*unsqueeze", lambda: conv(bank(torch.zeros(4, 99)))),
        (TypeError, "real=True", lambda: conv(abs(bank(torch.zeros(1, 99))))),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("stride", [2, 3])
@pytest.mark.parametrize("causal", [False, True])
def test_a_stride_keeps_every_so_many_steps_and_their_times(stride, causal):
    bank = tb.FilterBank(EDGES, 8000)
    sub = bank(torch.randn(2, 300))
    plain, strided = (tb.BandConv(bank, 2, 2, 4, stride=s, causal=causal) for s in (1, stride))
    strided.weight = plain.weight
    found = strided(sub)
    assert snr([band[..., ::stride] for band in plain(sub)], list(found)) > 120
    assert found.hops == tuple(stride * hop for hop in bank.hops)
    assert all(torch.equal(found.times(k), sub.times(k)[::stride]) for k in range(4))
    assert pickle.loads(pickle.dumps(strided(found))).hops[-1] == stride**2 * bank.hops[-1]


def test_strided_bands_are_features():
    bank = tb.FilterBank(EDGES, 8000)
    sub = tb.BandConv(bank, 1, 1, 3, stride=2)(bank(torch.randn(1, 640)))
    normalised = tb.BandNorm(bank)(sub)
    for k, band in enumerate(normalised):
        begins = sub.times(k) * 8000
        inside = (begins > -sub.hops[k]) & (begins < 640)
        assert abs(band[..., inside].abs().square().mean() - 1) < 1e-3
    assert sub.power(64).shape == (1, 4, 11)
    for refuses in (bank.inverse, tb.BandEncoder(bank, 8, 2), tb.Subbands.crop):
        with pytest.raises(ValueError, match="with a stride"):
            refuses(sub)
    with pytest.raises(RuntimeError, match="stride"):
        tb.BandConv(bank, 1, 1, 3).load_state_dict(
            tb.BandConv(bank, 1, 1, 3, stride=2).state_dict()
        )
