"""Band power against convolution and a window written out, at a cost that follows the signal."""

import math

import pytest
import scipy.signal
import torch

import torchbank as tb
from tests.support import Largest, decibels, shaken, snr, tone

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


def hann_mean(y, first, hop, hop_length, win_length, n_frames, antialias):
    """The frames of a band whose sample `m` lies at `first + m * hop`, one by one."""
    span, readings = max(win_length, 6 * hop), torch.zeros(1, 1)
    reach = int(span / hop / 2) + 2
    if antialias and span < 12 * hop and hop_length % hop:
        readings = torch.tensor([[-1], [0], [1]]).double() * hop / 3
        span = math.sqrt(span**2 - 2.75 * hop**2)
    centres = hop_length * torch.arange(n_frames).double()[:, None, None]
    index = ((centres - first) / hop).round() + torch.arange(-reach, reach + 1)
    position = (first + index * hop - centres + readings) / span
    window = (torch.cos(math.pi * position) ** 2 * (position.abs() < 0.5)).sum(1)
    index = index[:, 0].long()
    power = (y * y.conj()).real[..., index % y.shape[-1]] * ((index >= 0) & (index < y.shape[-1]))
    return (power * window).sum(-1) / window.sum(-1)


def convolved(bank, x, hop_length, win_length):
    """The power of bands that SciPy filters."""
    rows, framing = [], (hop_length, win_length, 1 + x.shape[-1] // hop_length, True)
    for taps, hop in list(zip(bank.impulse_responses(), bank.hops, strict=True))[bank.inner]:
        y, half = scipy.signal.fftconvolve(x.numpy(), taps.numpy()[None]), len(taps) // 2
        rows.append(
            hann_mean(torch.tensor(y[:, half % hop :: hop]), half % hop - half, hop, *framing)
        )
    return torch.stack(rows, 1)


@pytest.mark.parametrize(
    "bank",
    [Bank.mel(8000, 24), tb.OrthogonalBank.mel(8000, 5), tb.BlockTransform.dct(4)],
    ids=["complex", "fractional hops", "between samples"],
)
@pytest.mark.parametrize(("hop_length", "win_length"), [(16, 48), (160, 480), (441, 100)])
@pytest.mark.parametrize("antialias", [False, True])
def test_power_and_its_gradient_with_nan_in_another_row(bank, hop_length, win_length, antialias):
    x = torch.randn(3, 2000, dtype=torch.float64)
    x[1] = math.nan
    sub, rows = bank(x.requires_grad_()), []
    found = sub.power(hop_length, win_length=win_length, antialias=antialias)[::2]
    for k, hop in enumerate(bank.hops):
        first, framing = sub.times(k)[0] * sub.sample_rate, (hop_length, win_length)
        rows.append(hann_mean(sub[k][::2], first, float(hop), *framing, found.shape[-1], antialias))
    expected, grad = torch.stack(rows, 1), torch.randn_like(found)
    assert snr(expected, found) > 120
    grads = [torch.autograd.grad(p, x, grad, retain_graph=True)[0][::2] for p in (expected, found)]
    assert snr(*grads) > 120


@each_bank
@pytest.mark.parametrize(
    ("length", "hop_length", "win_length"),
    [
        (1, 160, 480),
        (20_001, 441, 300),
        pytest.param(300_001, 20_000, 30_000, marks=pytest.mark.sweep),
        pytest.param(200_001, 441, 300, marks=pytest.mark.sweep),
        pytest.param(600_001, 160, 480, marks=pytest.mark.sweep),
    ],
)
@torch.no_grad()
def test_every_way_equals_convolution(name, length, hop_length, win_length):
    bank = BANKS[name][0]()
    x, layer = noise(bank, length, 3).T, tb.BandSpectrogram(bank, hop_length, win_length=win_length)
    whole = bank(x).power(hop_length, win_length=win_length, antialias=True)[:, bank.inner]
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
@pytest.mark.sweep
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


KINDS = {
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


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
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


@pytest.mark.sweep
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
