"""CUDA graphs hold addresses, and streams do not wait for one another."""

import gc

import pytest
import torch

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from benchmarks.workloads import Analysis, RoundTrip, step
from tests.contract.cases.constant_q import SMALL
from tests.contract.cases.features import from_stft
from tests.contract.cases.filterbank import small
from tests.contract.cases.fir import gabor
from tests.devices import each_gpu, on_host
from tests.support import needs_cuda, snr
from torchbank._ops import modes

FIXED = {
    "FilterBank": lambda: RoundTrip(small()),
    "BandSpectrogram": lambda: tb.BandSpectrogram(small(), 40),
    "from_stft": from_stft,
    "CQT": lambda: tb.CQT(8000, 32, **SMALL),
    "FIRBank": lambda: Analysis(tb.FIRBank(gabor()().detach(), 8000)),
}
MODELS = FIXED | {
    "FIRBank, inverse": lambda: RoundTrip(tb.FIRBank(gabor()().detach(), 8000)),
    "learned FIRBank": lambda: Analysis(tb.FIRBank(gabor(), 8000)),
    "learned CQT": lambda: tb.CQT(8000, 32, **SMALL, learnable=True),
    "learned FilterBank": lambda: RoundTrip(small(learnable=("response", "edges"))),
}


def replayed(graph, x, result, new):
    with torch.no_grad():
        x.copy_(new)
    graph.replay()
    return on_host(result)


@each_gpu
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep
def test_a_graph_outlives_eviction_and_another_move(gpu, name, monkeypatch):
    model, new = MODELS[name](), torch.randn(2, 3000)
    expected = model(new)
    with gpu.running(), torch.no_grad():
        model, x = model.to(gpu.device), torch.zeros(2, 3000, device=gpu.device)
        model(x)
        graph, result = gpu.captured(lambda: model(x))
        monkeypatch.setattr(modes, "_ROOM_OFF_CPU", 0)
        for length in (100, 700, 7000, 12_000, 20_000):
            model(torch.zeros(1, length, device=gpu.device))
        model.to(gpu.device).float()
        gc.collect()
        assert snr(expected, replayed(graph, x, result, new)) > 115


@pytest.mark.parametrize("name", FIXED)
def test_tables_that_a_capture_builds_stay_in_the_graph(name):
    model, new = FIXED[name](), torch.randn(2, 3000)
    expected = model(new)
    with simulated() as gpu:
        model, x = model.to(DEVICE), torch.zeros(2, 3000, device=DEVICE)
        with gpu.capture() as graph:
            result = model(x)
        assert snr(expected, model(new.to(DEVICE))) > 115
        assert snr(expected, replayed(graph, x, result, new)) > 115


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep
def test_data_parallel_can_copy_a_module_and_gather_its_tensors(name):
    """A copy shares all but parameters and buffers with its original, which is elsewhere."""
    model, x = MODELS[name](), torch.randn(2, 3000)
    expected = model(x)

    def replica(module):
        made = module._replicate_for_data_parallel()
        for key, child in module.named_children():
            setattr(made, key, replica(child))
        for key, parameter in module.named_parameters(recurse=False):
            setattr(made, key, parameter.to(DEVICE))
        return made

    with simulated():
        found = replica(model)(x.to(DEVICE))
        assert isinstance(found, torch.Tensor | tuple)
        assert snr(expected, found) > 115


def test_a_training_step_can_be_captured_and_sees_new_parameters():
    model, x = Analysis(small(learnable=True)), torch.randn(2, 3000)
    with simulated() as gpu:
        run = step(model.to(DEVICE), x.to(DEVICE))
        before = on_host(run())
        with gpu.capture() as graph:
            result = run()
        torch.nn.init.constant_(model.bank.shape, 0.3)
        graph.replay()
        assert snr(run(), result) > 130 > 40 > snr(before, result)


@needs_cuda
@pytest.mark.parametrize("name", FIXED)
@torch.no_grad()
def test_reduce_overhead_captures_the_whole_call(name):
    model, signals = FIXED[name](), torch.randn(5, 2, 3000)
    expected = [model(x) for x in signals]
    torch.compiler.reset()
    torch._dynamo.utils.counters.clear()
    compiled = torch.compile(model.cuda(), mode="reduce-overhead", fullgraph=True)
    for x, y in zip(signals, expected, strict=True):
        assert snr(y, compiled(x.cuda())) > 115
    assert not torch._dynamo.utils.counters["inductor"]["cudagraph_skips"]


@needs_cuda
def test_a_table_from_a_busy_stream_is_right_on_another():
    bank, x = small().cuda(), torch.randn(2, 3000)
    expected, x, streams = small()(x), x.cuda(), (torch.cuda.Stream(), torch.cuda.Stream())
    small().cuda()(x)  # Making FFT plans would wait for the device.
    torch.cuda.synchronize()
    with torch.cuda.stream(streams[0]):
        torch.cuda._sleep(500_000_000)
        bank(x)
    with torch.cuda.stream(streams[1]):
        assert snr(expected, bank(x)) > 115
    torch.cuda.synchronize()


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="fewer than two CUDA devices")
def test_data_parallel_gathers_groups():
    model, x = Analysis(small(learnable=True)), torch.randn(4, 3000)
    assert snr(model(x), torch.nn.DataParallel(model.cuda())(x.cuda())) > 115
