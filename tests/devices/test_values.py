"""A device against the CPU, whose results other tests hold to direct sums."""

import copy
import functools
import math

import pytest
import torch

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from tests.contract.cases import BANKS, LAYERS, Whole
from tests.contract.cases.filterbank import small
from tests.contract.cases.fir import gabor
from tests.devices import each_gpu, on_host
from tests.support import direct_bands, needs_cuda, shaken, snr
from torchbank._ops import plan as geometry

# Their products are a network's own, and follow TF32 as those of torch's layers do.
NETWORKS = (tb.BandConv, tb.BandEncoder, tb.BandDecoder, tb.Leaf)
QUICK = {"filterbank-response", "cqt", "spectrogram-db", "spectrogram-stft"}


def each(cases, quick=QUICK):
    marks = {case.name: [] if case.name in quick else pytest.mark.sweep for case in cases}
    params = [pytest.param(case, id=case.name, marks=marks[case.name]) for case in cases]
    return pytest.mark.parametrize("case", params)


each_module = each(BANKS + LAYERS)


def gradients(model, x, parameters=None):
    """The output, and the gradients of a sum whose weights no normalisation can cancel."""
    x = x.detach().requires_grad_()
    y = model(x)
    parts = torch.view_as_real(y) if y.is_complex() else y
    weights = torch.arange(parts.numel(), device=y.device).view(parts.shape) % 3 + 1
    leaves = [x, *(model.parameters() if parameters is None else parameters)]
    return y.detach(), torch.autograd.grad((parts * weights).square().sum(), leaves)


@functools.cache
def on_the_cpu(case):
    """A signal, the results in float64, and how near float32 comes to them."""
    x = case.signal(2, 3000, generator=torch.Generator().manual_seed(0))
    exact = gradients(Whole(case.build()), x.to(torch.promote_types(x.dtype, torch.float64)))
    return x, exact, list(map(snr, exact, gradients(Whole(case.build()), x)))


def assert_equals_cpu(case, model, device):
    x, exact, single_db = on_the_cpu(case)
    found = on_host(gradients(model.to(device), x.to(device)))
    assert snr(exact[0], found[0]) > min(110, single_db[0] - 10)
    assert snr(exact[1], found[1]) > min(100, single_db[1] - 10)


@each_gpu
@each_module
def test_a_gpu_equals_the_cpu_and_needs_no_host(gpu, case):
    model, (x, _, _) = Whole(case.build()), on_the_cpu(case)
    if getattr(model.module, "steps", 0) is None and list(model.parameters()):
        model.module.steps = 16  # Otherwise a learnable FIRBank tests its convergence.
    with gpu.running():
        assert_equals_cpu(case, model, gpu.device)
        gpu.assert_needs_no_host(functools.partial(gradients, model, x.to(gpu.device)))


@each_gpu
@each_module
def test_tf32_changes_no_transform(gpu, case):
    model, (x, expected, _) = Whole(case.build()), on_the_cpu(case)
    with gpu.running(tf32=True):
        if any(isinstance(module, NETWORKS) for module in model.modules()):
            assert snr(expected, gradients(model.to(gpu.device), x.to(gpu.device))) > 55
        else:
            assert_equals_cpu(case, model, gpu.device)


@each_gpu
@each_module
def test_deterministic_algorithms_run_and_repeat(gpu, case):
    model, x = Whole(case.build()), case.signal(2, 3000)
    assert_repeats(gpu, model, x)


def assert_repeats(gpu, model, x):
    torch.use_deterministic_algorithms(True)
    try:
        with gpu.running():
            model, x = model.to(gpu.device), x.to(gpu.device)
            found = on_host(gradients(model, x))
            assert snr(found, gradients(model, x)) == math.inf
    finally:
        torch.use_deterministic_algorithms(False)
    return found


@each_module
def test_a_device_without_float64_equals_the_cpu(case):
    model, _ = Whole(case.build()), on_the_cpu(case)
    with simulated(mps=True):
        assert_equals_cpu(case, model, DEVICE)


@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")
def test_mps_equals_the_cpu():
    for case in BANKS + LAYERS:
        assert_equals_cpu(case, Whole(case.build()), "mps")


@needs_cuda
def test_autocast_on_cuda_changes_nothing():
    for case in BANKS + LAYERS:
        model, x = Whole(case.build()).cuda(), case.signal(2, 3000).cuda()
        cast = torch.autocast("cuda")(model.forward)
        assert snr(gradients(model, x), gradients(cast, x, model.parameters())) > 100, case.name


@each_gpu
def test_fir_bands_are_the_direct_convolution(gpu):
    taps, x = gabor()().detach(), torch.randn(2, 20_000)
    bank = tb.FIRBank(taps, 8000, accuracy_db=None)
    with gpu.running():
        sub = on_host(bank.to(gpu.device)(x.to(gpu.device)))
    bands = list(sub)[bank.inner]
    steps = [band.shape[-1] for band in bands]
    assert snr(direct_bands(taps, x, sub.start, bank.hops[bank.inner], steps), bands) > 125


class Masked(torch.nn.Module):
    """Power, a mask and the inverse, at a hop whose windows do not soon repeat."""

    def __init__(self):
        super().__init__()
        self.bank = tb.FilterBank.mel(16_000, 40)

    def forward(self, x):
        sub = self.bank(x)
        return self.bank.inverse(sub.apply_mask(sub.power(441).sqrt(), 441))


class Inverted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.cqt = tb.CQT(8000, 4, f_min=1000, n_bands=6, bins_per_octave=6, learnable=True)

    def forward(self, x):
        return self.cqt.inverse(self.cqt(x), x.shape[-1])


def test_masks_and_questions_need_no_float64():
    model, x = Masked(), torch.randn(2, 9000)
    bank = shaken(small(learnable=("response", "edges")))

    def answers(device):
        bank.to(device)
        responses = bank.frequency_response(256), bank.impulse_responses(), bank.frame_bounds()
        y = x.to(device)
        found = [gradients(model.to(device), y), bank.edges, bank.centers]
        found.append(bank.measured_bandwidths())
        return on_host([*found, *responses, bank.split(y), bank(y).times(1)])

    expected = answers("cpu")
    with simulated(mps=True):
        for pair in zip(expected, answers(DEVICE), strict=True):
            assert snr(*pair) > 90


@pytest.mark.sweep
@each_gpu
def test_the_cqt_inverse_equals_the_cpus_and_repeats(gpu):
    x = torch.randn(1, 500)
    assert snr(gradients(Inverted(), x)[0], assert_repeats(gpu, Inverted(), x)[0]) > 70


LONG = [
    c for c in BANKS + LAYERS if c.name in {"filterbank-response", "filterbank-circular", "cqt"}
]
LONG += [c for c in LAYERS if c.name in {"spectrogram-learned-pcen", "spectrogram-stft-learned"}]


@each_gpu
@each(LONG, quick={"cqt"})
@pytest.mark.parametrize("budget", [1 << 15, 1 << 17, 1 << 26])
def test_long_signals_equal_the_cpus_whatever_the_budget(gpu, case, budget, monkeypatch):
    monkeypatch.setattr(geometry, "LONG", 1 << 15)
    monkeypatch.setattr(geometry, "DEVICE_SAMPLES", budget)
    model, x = Whole(case.build()), case.signal(2, 140_001)
    expected = gradients(model, x)
    with gpu.running():
        assert snr(expected, gradients(model.to(gpu.device), x.to(gpu.device))) > 100


@pytest.mark.sweep
@each_gpu
@pytest.mark.parametrize("learnable", [None, "response", "edges"])
@pytest.mark.parametrize("shape", [(1,), (0, 50), (1, 7), (2, 1, 3, 100)])
@pytest.mark.parametrize("boundary", ["zeros", "circular"])
def test_odd_shapes_and_second_derivatives_in_float64(gpu, learnable, shape, boundary, monkeypatch):
    # The stopband's tail wraps around in another way at each FFT size.
    monkeypatch.setattr(geometry, "fast_size", lambda n, unit, **_: geometry.sparse_size(n, unit))
    bank = shaken(small(learnable=learnable, boundary=boundary)).double()
    x = torch.randn(shape, dtype=torch.float64)

    def curvature(model, x):
        leaves = [x.requires_grad_(), *model.parameters()]
        first = torch.autograd.grad(model(x).pow(4).sum(), leaves, create_graph=True)
        return torch.autograd.grad(sum(g.square().sum() for g in first), leaves)

    expected = curvature(Whole(copy.deepcopy(bank)), x.clone())
    with gpu.running():
        assert snr(expected, curvature(Whole(bank).to(gpu.device), x.to(gpu.device))) > 220


@each_gpu
def test_a_bank_that_is_elsewhere_copies_its_constants_once(gpu):
    """So it is with the replicas of nn.DataParallel."""
    bank, x = small(), torch.randn(2, 3000)
    with gpu.running():
        there = x.to(gpu.device)
        assert snr(x, bank.inverse(bank(there))) > 120
        gpu.assert_needs_no_host(lambda: bank.inverse(bank(there)))


@each_gpu
def test_tf32_changes_no_streaming_step(gpu):
    step, x = tb.StreamingStep(tb.FilterBank([0, 1500, 4000], 8000), 1024), torch.randn(2, 1024)
    expected = step(x, step.initial_state(2))
    with gpu.running(tf32=True):
        step.to(gpu.device)
        assert snr(expected, step(x.to(gpu.device), step.initial_state(2))) > 120
