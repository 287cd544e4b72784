"""What a GPU pays for: launches, FFT plans, waits, copies and float64."""

import random

import pytest
import torch

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from benchmarks.workloads import OURS, RATE, STFT, Analysis, RoundTrip, forward, step
from torchbank._ops.plan import DEVICE_LONG, DEVICE_SAMPLES

# Forward, and with backward.
MOST_LAUNCHES = {
    "FilterBank": (9, 26),
    "FilterBank, round trip": (26, 52),
    "learned responses": (19, 66),
    "learned responses, round trip": (51, 150),
    "learned edges too, round trip": (110, 280),
    "BandSpectrogram": (25, 68),
    "from_stft": (8, 24),
    "learned from_stft": (39, 91),
    "FIRBank": (22, 68),
    "FIRBank, round trip": (150, 300),
    "learned FIRBank": (67, 192),
    "learned FIRBank, round trip": (250, 600),
    "CQT": (7, 19),
    "learned CQT": (50, 130),
}
# The longest tensor in float64: the list of edges.
LONGEST_FLOAT64 = {"learned edges too, round trip": 81}
FIXED = ["FilterBank, round trip", "BandSpectrogram", "FIRBank", "CQT"]
QUICK = {"FilterBank", "learned responses, round trip", "BandSpectrogram", "CQT"}


def each_name(names, quick=QUICK):
    marked = [pytest.param(n, marks=[] if n in quick else pytest.mark.sweep) for n in names]
    return pytest.mark.parametrize("name", marked)


def bills(model, *shape):
    with simulated(values=False) as gpu:
        model, x = model.to(DEVICE), torch.empty(shape, device=DEVICE)
        return [gpu.cost(call(model, x)) for call in (forward, step)]


def launches(model, *shape):
    return [bill.launches for bill in bills(model, *shape)]


def test_the_counter_on_calls_whose_cost_is_known():
    with simulated() as gpu:
        x = torch.ones(4, 64).to(DEVICE)

        def run():
            y = torch.fft.rfft(x.t().t().double()[:2])
            torch.fft.rfft(x[:, :32])
            torch.fft.rfft(x[:, 32:])
            return y.real.sum().item(), x[:, torch.tensor([0])]

        bill = gpu.cost(run)
        assert run()[0] == pytest.approx(128)
    assert bill.operators == {"_to_copy": 1, "_fft_r2c": 3, "sum": 1, "index": 1}
    assert (len(bill.plans), bill.waits, bill.copies, bill.float64) == (2, 1, 1, 3)
    assert launches(STFT(), 16, 32_000)[0] == 3  # Pad, window, FFT.


def test_the_simulation_has_the_faults_that_it_stands_for():
    with simulated(mps=True), pytest.raises(TypeError, match="float64"):
        torch.ones(1).to(DEVICE).double()
    with simulated(mps=True):
        real, index = torch.ones(1, 4).to(DEVICE), torch.zeros(1, 1, dtype=torch.long).to(DEVICE)
        z = torch.complex(real, real)
        assert real.gather(1, index).item() == 1
        for refused in [
            lambda: z.gather(1, index),
            lambda: z.scatter_add(1, index, z),
            lambda: torch.nn.functional.pad(real, (1, 1), "reflect"),
        ]:
            with pytest.raises(TypeError, match="on MPS"):
                refused()
    with simulated(tf32=True) as gpu:
        x = torch.full((1, 1), 1 + 2**-12).to(DEVICE)
        assert (x @ x).item() == 1
        with gpu.capture(), pytest.raises(RuntimeError, match="cannot capture"):
            x.item()
        with gpu.capture() as graph:
            y = x + 1
        assert y.isnan().item()
        graph.replay()
        assert y.item() > 2
        del x
        graph.replay()
        assert y.isnan().item()


@each_name(MOST_LAUNCHES)
def test_launches_and_nothing_else(name):
    model = OURS[name]()
    if name == "FIRBank, round trip":
        model(torch.zeros(4096))  # The inverse tries its filters once, on the CPU.
    for bill, most in zip(bills(model, 16, 2 * RATE), MOST_LAUNCHES[name], strict=True):
        assert 0 < bill.launches <= most
        assert (bill.waits, bill.copies) == (0, 0)
        assert bill.longest_float64 <= LONGEST_FLOAT64.get(name, 0)


class AgainstItself(tb.SubbandLoss):
    def forward(self, x):
        return super().forward(x, x.detach())


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: tb.Leaf(RATE), (142, 461)),
        (lambda: tb.BandSpectrogram.mel(RATE, 80, hop_length=160, compression="pcen"), (94, 322)),
        (lambda: AgainstItself.mel(RATE), (180, 310)),
    ],
    ids=["Leaf", "PCEN", "SubbandLoss"],
)
def test_launches_of_layers(make, most):
    found = launches(make(), 16, 2 * RATE)
    assert 0 < found[0] <= most[0] and found[1] <= most[1]


@pytest.mark.sweep
def test_launches_of_a_cqt_round_trip():
    """Its inverse reads values to know when to stop, so it is counted on a signal."""
    model, x = OURS["CQT, round trip"](), torch.randn(1, 2 * RATE)
    with simulated() as gpu:
        bill = gpu.cost(forward(model.to(DEVICE), x.to(DEVICE)))
    assert bill.launches <= 3000 and bill.waits <= 13 and not bill.float64


@each_name(FIXED)
def test_neither_batch_nor_length_adds_launches_within_the_budget(name):
    model = OURS[name]()
    usual = launches(model, 16, 2 * RATE)
    longest = DEVICE_LONG - (1 << 14)
    for shape in [(16, 600_000), (64, 600_000), (1024, RATE), (DEVICE_SAMPLES >> 22, longest)]:
        found = launches(model, *shape)
        # Cutting a CQT's signal into blocks is one launch, and four with the backward pass.
        assert found[0] <= usual[0] + 1
        assert found[1] <= usual[1] + 4


@pytest.mark.sweep
@pytest.mark.parametrize("hop_length", [160, 441])
def test_past_the_budget_launches_follow_the_samples(hop_length):
    model = tb.BandSpectrogram.mel(RATE, 80, hop_length=hop_length)
    usual = launches(model, 16, 2 * RATE)[0]
    assert launches(model, 4, DEVICE_SAMPLES)[0] < 80 * usual


@pytest.mark.sweep
def test_an_analysis_takes_one_launch_a_group_whatever_the_bands():
    for bank in [tb.FilterBank.mel(RATE, n) for n in (20, 80, 256)] + [tb.FilterBank.cqt(RATE)]:
        assert launches(Analysis(bank), 16, RATE)[0] <= 4 + len(bank.group_slices)
        assert launches(Analysis(bank), 16, RATE)[0] <= 10 + 3 * len(set(bank.hops))
    few, many = (RoundTrip(tb.FilterBank.linear(RATE, n, learnable=True)) for n in (8, 256))
    assert launches(few, 16, 4 * RATE) == launches(many, 16, 4 * RATE)
    for options in [
        {"n_bands": 24},
        {"n_bands": 252, "bins_per_octave": 36},
        {"pad_mode": "reflect"},
    ]:
        assert launches(tb.CQT(RATE, **options), 16, 2 * RATE)[0] <= 10


@each_name([*FIXED, "learned responses, round trip"], quick={"CQT"})
def test_varying_lengths_share_few_tables_and_plans(name):
    model, draw = OURS[name](), random.Random(0)
    lengths = [draw.randint(RATE, 10 * RATE) for _ in range(40)]
    with simulated(values=False) as gpu:
        model.to(DEVICE)
        calls = [forward(model, torch.empty(16, length, device=DEVICE)) for length in lengths]
        first, again = ([gpu.cost(call, warm=False) for call in calls] for _ in range(2))
    assert sum(a.launches > b.launches for a, b in zip(first, again, strict=True)) <= 8
    # Two sizes an octave make eight from 1 to 10 s.
    for kind in ("_fft_r2c", "_fft_c2r"):
        assert len({plan for bill in again for plan in bill.plans if plan[0] == kind}) <= 8
    assert max(bill.launches for bill in again) <= MOST_LAUNCHES[name][0] + 1
    assert not any(bill.copies or bill.waits for bill in first)
