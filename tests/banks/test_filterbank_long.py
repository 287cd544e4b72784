"""Blocks give the numbers and the gradients of one large FFT."""

import pytest
import torch

import torchbank as tb
from tests.contract.cases import gradients
from tests.contract.test_devices import Watch
from tests.support import shaken, snr, tone
from torchbank._core.kernel import geometry

OPTIONS = [{}, {"boundary": "circular"}, {"onesided": False}, {"learnable": ("response", "edges")}]
USES = {
    "analysis": lambda bank, x: bank(x).pack(),
    "masking": lambda bank, x: bank.inverse(bank(x).map(lambda y: y * y.abs())),
    "split": lambda bank, x: bank.split(x),
    "features": lambda bank, x: tb.BandSpectrogram(bank, 80)(x),
    "features at an odd hop": lambda bank, x: tb.BandSpectrogram(bank, 1001)(x),
}


def small_blocks(monkeypatch):
    monkeypatch.setattr(geometry, "LONG", 0)
    monkeypatch.setattr(geometry, "_BATCH_SAMPLES", 1 << 17)


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_blocks_equal_one_fft(use, options, monkeypatch):
    bank, x = shaken(tb.FilterBank.mel(8000, 8, f_min=50, **options)), torch.randn(2, 99_990)
    expected = gradients(lambda x: use(bank, x), x, bank.parameters())
    small_blocks(monkeypatch)
    with Watch() as watch:
        y, found = gradients(lambda x: use(bank, x), x, bank.parameters())
    assert max(t.shape[-1] for f, ts in watch.calls if "fft" in str(f) for t in ts) < 99_990
    assert snr(expected[0], y) > 100
    assert min(map(snr, expected[1], found)) > 80
    with torch.no_grad():
        assert snr(y, use(bank, x)) > 120


def test_second_derivatives_and_transforms_in_blocks(monkeypatch):
    bank = shaken(tb.FilterBank([500, 1500], 8000, learnable=True)).double()
    x = torch.randn(70_000, dtype=torch.float64, requires_grad=True)

    def curvature():
        y = bank.inverse(bank(x).map(lambda y: y * y))
        slopes = torch.autograd.grad(y.square().sum(), [x, bank.shape], create_graph=True)
        return torch.autograd.grad(sum(s.square().mean() for s in slopes), [x, bank.shape])

    expected, sub = curvature(), bank(x[None])
    small_blocks(monkeypatch)
    assert min(map(snr, expected, curvature())) > 90
    assert snr(sub, torch.func.vmap(bank)(x[None])) > 100


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@torch.no_grad()
def test_round_trip_of_a_long_signal(options):
    bank = shaken(tb.FilterBank.mel(16_000, 40, **options), 5)
    x = torch.stack([torch.randn(700_001), torch.ones(700_001)])
    assert min(map(snr, x, bank.inverse(bank(x)))) >= 120
    least = 280 if options.get("boundary") else 200
    assert min(map(snr, x.double(), bank.inverse(bank(x.double())))) >= least


@pytest.mark.parametrize(
    "bank", [tb.FilterBank.linear(16_000, 16), tb.FilterBank.mel(16_000, 30).tightened()]
)
def test_tones_where_a_bands_bins_end_come_back_from_blocks(bank, monkeypatch):
    small_blocks(monkeypatch)
    x = tone(torch.cat([bank.edges[:3], bank.centers[:3]]), 16_000, 150_000, torch.float32)
    assert min(map(snr, x, bank.inverse(bank(x)))) >= 120


def test_the_largest_temporary_does_not_grow_with_the_length():
    layer, largest = tb.BandSpectrogram.mel(16_000, 80, hop_length=1600).to("meta"), []
    for length in (3_000_000, 30_000_000):
        x = torch.empty(length, device="meta")
        with Watch() as watch:
            layer(x)
        largest.append(max(t.numel() for _, ts in watch.calls for t in ts if t.dim() > 2))
    assert largest[0] == largest[1]
