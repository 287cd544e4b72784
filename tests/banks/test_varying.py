"""VaryingBank: section 4 of Smith, "Audio FFT Filter Banks"."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch.autograd import gradcheck, gradgradcheck

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from tests.support import shaken, snr, tone

EDGES = [600.0, 1000.0, 1500.0]


def make(**options):
    return tb.VaryingBank(EDGES, 8000, **{"n_fft": 256, **options})


def wandering(bank, length, *batch, spread=90):
    shape = (*batch, len(bank.frame_times(length)), 3)
    return torch.tensor(EDGES) + spread * (2 * torch.rand(shape, dtype=torch.float64) - 1)


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


def directly(x, edges, k, fade):
    """Band `k` at the full rate from sample -128: each faded frame through its own FIR filter."""
    edges = np.pad(edges.numpy(), ((0, 0), (1, 1)), constant_values=(0, 4000)) / 8000
    edges[:, 0], time = 0, np.arange(-63, 64)
    padded, total = np.pad(x.numpy(), (64, 128)), np.zeros(len(x) + 400, complex)
    for t, (low, high) in enumerate(edges[:, k : k + 2]):
        ideal = (
            (high - low) * np.sinc((high - low) * time) * np.exp(1j * np.pi * (low + high) * time)
        )
        frame = padded[64 * t : 64 * t + 128] * signal.get_window(fade, 128)
        total[64 * t + 1 : 64 * t + 255] += np.convolve(
            frame, 2 * ideal * signal.windows.chebwin(127, 80)
        )
    return total


@pytest.mark.parametrize("crossfade", ["hann", "bartlett"])
def test_bands_are_crossfaded_convolutions_at_a_fixed_rate(crossfade):
    bank, x = make(crossfade=crossfade), noise(1000)
    edges = wandering(bank, 1000)
    joined, rows = bank.join(bank(x, edges)), bank.split(x, edges)
    assert (bank.hop_length, joined.start, bank.hops) == (64, -128, (4, 4, 4, 1))
    for k, hop in enumerate(bank.hops):
        expected = directly(x, edges, k, crossfade)
        assert snr(expected[::hop][: joined[k].shape[-1]].copy(), joined[k]) > 80
        assert snr(expected.real[128:1128].copy(), rows[k]) > 80


def test_the_default_partition_is_a_fixed_bank():
    bank, x = make(), noise(900)
    taps = signal.firwin(
        127, EDGES[:2], window=("chebwin", 80), pass_zero=False, scale=False, fs=8000
    )
    assert snr(np.convolve(x.numpy(), taps, "same"), bank.split(x)[1]) > 80
    assert snr(bank(x), bank(x, torch.tensor(EDGES))) == np.inf
    assert snr(bank(x), bank(x, bank.edges)) == np.inf


@pytest.mark.parametrize("learnable", [None, True])
@pytest.mark.parametrize("spread", [90, 10_000])
@pytest.mark.parametrize("options", [{}, {"n_fft": 300, "hop_length": 45}, {"n_fft": 2048}])
def test_any_edges_give_an_exact_round_trip(options, spread, learnable):
    bank, x = shaken(make(learnable=learnable, **options)), noise(2, 3, 2000)
    edges = wandering(bank, 2000, 2, 1, spread=spread)
    assert snr(x, bank.inverse(bank(x, edges), edges)) > 280
    assert snr(x.float(), bank.inverse(bank(x.float(), edges), edges)) > 125
    rows = bank.split(x, edges)
    assert snr(x, rows.sum(-2)) > 280
    assert rows.is_contiguous()
    assert snr(rows[..., 2, :], bank.inverse(bank(x, edges).scale([0, 0, 1, 0]), edges)) > 250


def test_any_numbers_make_a_valid_partition():
    limits = torch.tensor([700, 500, 900, 2600])
    bank = make(max_width=limits)
    widths = bank.partition(3000 * noise(500, 3)).diff()
    assert (widths > -1e-9).all()
    assert (widths < limits.double() + 1e-9).all()
    torch.testing.assert_close(widths.sum(-1), torch.full_like(widths[:, 0], 4000))
    valid = torch.tensor([0, 650, 1100, 1450, 4000.0])
    assert bank.partition(valid[1:-1]).tolist() == valid.tolist()


def test_the_widest_band_does_not_alias():
    bank, x = make(max_width=[700, 1530, 600, 4000]), noise(1000)
    assert bank.sizes[1] == 64
    edges = torch.tensor([333.0, 1863.0, 2000.0]).expand(17, 3).double()
    assert snr(directly(x, edges, 1, "hann").real[128:1128].copy(), bank.split(x, edges)[1]) > 80


def test_items_have_their_own_partitions():
    bank, x = make(), noise(3, 500)
    edges = wandering(bank, 500, 3)
    assert snr(bank(x[1], edges[1]), bank(x, edges).map(lambda group: group[1])) > 280
    assert snr(bank(x, edges), torch.vmap(bank)(x, edges)) > 280
    assert bank.inverse(bank(x[:0], edges[:0]), edges[:0]).shape == (0, 500)


@pytest.mark.parametrize("shape", [(), (1,), (9,), (3, 1), (1, 9), (2, 1, 1), (2, 3, 9)])
def test_edges_broadcast_against_items_and_frames(shape):
    bank, x = make(), noise(2, 3, 500)
    edges = torch.tensor(EDGES) + 50 * noise(*shape, 3)
    sub, gains = bank(x, edges), [1, 0, 2, 0.5]
    y, own = bank.inverse(sub.scale(gains), edges), edges.expand(2, 3, 9, 3)[1, 2]
    assert snr(bank(x[1, 2], own), sub.map(lambda group: group[1, 2])) > 280
    rows = [gain * directly(x[1, 2], own, k, "hann").real[128:628] for k, gain in enumerate(gains)]
    # The stopband is 80 dB under the input, however weak the output is.
    assert np.linalg.norm(sum(rows) - y[1, 2].numpy()) < 1e-4 * x[1, 2].norm()


def test_moving_bands_need_nothing_that_mps_lacks():
    def results(bank, x, edges):
        edges, gains = edges.requires_grad_(), torch.tensor([1, 0, 2, 0.5]).to(x)
        y = bank.inverse(bank(x, edges).scale(gains), edges) + bank.split(x, edges)[:, 1]
        return [part.detach().cpu() for part in (y, *torch.autograd.grad(y.square().sum(), edges))]

    bank, x = shaken(make(learnable=True)), torch.randn(2, 500)
    edges = wandering(bank, 500, 2).float()
    expected = results(bank, x.double(), edges.double())
    with simulated(mps=True):
        found = results(bank.to(DEVICE), x.to(DEVICE), edges.to(DEVICE))
    assert min(map(snr, expected, found)) > 90


def test_gradients_for_the_partition():
    bank, x = shaken(make(learnable=True)).double(), noise(200).requires_grad_()
    edges = (wandering(bank, 200) / 1000).requires_grad_()

    def equalise(x, khz):
        return bank.inverse(bank(x, 1000 * khz).scale([1, 0, 2, 0.5]), 1000 * khz)

    assert gradcheck(equalise, (x, edges), fast_mode=True)
    assert gradgradcheck(equalise, (x, edges), fast_mode=True)


def test_a_given_partition_compiles_to_one_graph():
    bank, x = make(), noise(2, 400)
    edges = wandering(bank, 400, 2)

    def solo(x, edges):
        return bank.inverse(bank(x, edges).scale([0.0, 1.0, 0.0, 0.0]), edges)

    assert snr(solo(x, edges), torch.compile(solo, fullgraph=True, backend="eager")(x, edges)) > 250


def test_a_network_learns_where_to_put_a_band():
    bank = tb.VaryingBank([900, 1300], 8000, n_fft=256, max_width=[4000, 400, 4000])
    hz = torch.tensor([800.0, 1400.0])
    clean = tone(hz, 8000, 512, torch.float32)
    x = clean + 0.2 * torch.randn_like(clean)
    network = torch.nn.Linear(2, 1, bias=False)
    torch.nn.init.zeros_(network.weight)
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(40):
        centres = 1100 + 1000 * network(torch.eye(2))
        y = bank.split(x, (centres + torch.tensor([-200, 200]))[:, None])[:, 1]
        optimiser.zero_grad()
        (y - clean).square().mean().backward()
        optimiser.step()
    assert (centres[:, 0] - hz).abs().max() < 100
    assert snr(clean, y) > snr(clean, x) + 5


def test_learning_starts_from_the_fixed_bank():
    bank, x = make(learnable=("response", "edges")), noise(300)
    assert snr(make()(x), bank(x)) > 250
    assert snr(make().edges, shaken(bank).edges) < 40
    bank.reset_parameters()
    assert snr(make()(x), bank(x)) > 250


def test_edges_that_are_not_numbers_spoil_only_their_frame():
    bank, x = make(), noise(500)
    edges = wandering(bank, 500)
    edges[3, 1] = torch.nan
    assert bank(x, edges).pack().isnan().any(-1).nonzero().tolist() == [[3]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_fft": 255}, "odd"),
        ({"hop_length": 128}, "127 or less"),
        ({"hop_length": 100, "window": torch.ones(127)}, "limit of 65"),
        ({"crossfade": "linear"}, "'bartlett'"),
        ({"max_width": 700}, "band 3"),
        ({"max_width": [900, 900]}, "pass 4"),
        ({"learnable": "all"}, "'edges'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


def test_bad_calls():
    bank, x = make(), noise(500)
    edges = wandering(bank, 500)
    with pytest.raises(ValueError, match=r"from bank\(x, edges\); pass edges"):
        bank.inverse(bank(x, edges))
    with pytest.raises(ValueError, match="without edges"):
        bank.inverse(bank(x), edges)
    with pytest.raises(ValueError, match=r"broadcasts to \(9, 3\)"):
        bank(x, edges[:-1])
    with pytest.raises(ValueError, match="put 3 edges"):
        bank(x, edges[:, :2])
    with pytest.raises(TypeError, match="as_tensor"):
        bank(x, EDGES)
    with pytest.raises(ValueError, match="joined"):
        bank.inverse(bank.join(bank(x)))
