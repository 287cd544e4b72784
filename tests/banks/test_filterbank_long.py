"""A long signal, which goes in blocks, gives the numbers and the gradients of a short one."""

import pytest
import torch

import torchbank as tb
from tests.contract.cases import gradients
from tests.contract.test_devices import Watch
from tests.support import shaken, snr, tone
from torchbank._ops.plan import DEVICE_SAMPLES

SHORT, TIMES = 102_400, 6
OPTIONS = [{}, {"boundary": "circular"}, {"onesided": False}, {"learnable": ("response", "edges")}]
SOME_OPTIONS = [*[pytest.param(o, marks=pytest.mark.sweep) for o in OPTIONS[:-1]], OPTIONS[-1]]


def first_steps(bank, x):
    bands = zip(bank(x).crop(), bank.hops, strict=True)
    return torch.cat([band[..., : SHORT // hop] for band, hop in bands], -1)


USES = {
    "analysis": first_steps,
    "masking": lambda bank, x: bank.inverse(bank(x).map(lambda y: y * y.abs()))[..., :SHORT],
    "split": lambda bank, x: bank.split(x)[..., :SHORT],
    "features": lambda bank, x: tb.BandSpectrogram(bank, 80)(x)[..., : SHORT // 80],
    "features at an odd hop": lambda bank, x: tb.BandSpectrogram(bank, 1001)(x)[..., :103],
}


def lengthened(x, *, periodic=False):
    """The same signal for longer: repeated, or followed by silence."""
    return torch.cat([x, *[x if periodic else torch.zeros_like(x)] * (TIMES - 1)], -1)


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("options", SOME_OPTIONS, ids=str)
def test_blocks_equal_one_fft(name, options):
    bank, x = shaken(tb.FilterBank.mel(8000, 8, f_min=50, **options)), torch.randn(2, SHORT)
    use, periodic = USES[name], "boundary" in options

    def in_blocks(x):
        return use(bank, lengthened(x, periodic=periodic))

    expected = gradients(lambda x: use(bank, x), x, bank.parameters())
    with Watch() as watch:
        y, found = gradients(in_blocks, x, bank.parameters())
    assert max(t.shape[-1] for f, ts in watch.calls if "fft" in str(f) for t in ts) < 2 * SHORT
    assert snr(expected[0], y) > 100
    assert min(map(snr, expected[1], found)) > 80
    with torch.no_grad():
        assert snr(y, in_blocks(x)) > 120


@pytest.mark.sweep
@pytest.mark.parametrize("rows", [(), (2,)], ids=["one batch of blocks", "several"])
def test_second_derivatives_and_transforms_in_blocks(rows):
    bank = shaken(tb.FilterBank([500, 1500], 8000, learnable=True)).double()
    x = torch.randn(*rows, SHORT, dtype=torch.float64, requires_grad=True)

    def curvature(signal):
        y = bank.inverse(bank(signal).map(lambda y: y * y))[..., :SHORT]
        slopes = torch.autograd.grad(y.square().sum(), [x, bank.shape], create_graph=True)
        return torch.autograd.grad(sum(s.square().mean() for s in slopes), [x, bank.shape])

    assert min(map(snr, curvature(x), curvature(lengthened(x)))) > 90
    mapped = torch.func.vmap(lambda x: first_steps(bank, x))(lengthened(x)[None])
    assert snr(first_steps(bank, x[None]), mapped) > 100


@pytest.mark.parametrize("options", SOME_OPTIONS, ids=str)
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
@pytest.mark.sweep
def test_tones_where_a_bands_bins_end_come_back_from_blocks(bank):
    x = tone(torch.cat([bank.edges[:3], bank.centers[:3]]), 16_000, TIMES * SHORT, torch.float32)
    assert min(map(snr, x, bank.inverse(bank(x)))) >= 120


@pytest.mark.parametrize(
    ("device", "lengths"),
    [("cpu", (3_000_000, 6_000_000)), ("meta", (3 * DEVICE_SAMPLES, 30 * DEVICE_SAMPLES))],
)
def test_the_largest_temporary_does_not_grow_with_the_length(device, lengths):
    layer, largest = tb.BandSpectrogram.mel(16_000, 80, hop_length=1600).to(device), []
    for length in lengths:
        x = torch.zeros(length, device=device, requires_grad=True)
        with Watch() as watch:
            layer(x)
        largest.append(max(t.numel() for _, ts in watch.calls for t in ts if t.dim() > 2))
    assert largest[0] == largest[1]
