"""CUDA graphs hold addresses, and streams do not wait for one another."""

import gc
import threading
from unittest import mock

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
from torchbank._ops import analysis as opaque
from torchbank._ops import cache
from torchbank._ops import modes as devices
from torchbank.banks.filtering import filters_of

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
def test_a_graph_outlives_eviction_and_another_move(gpu, name, monkeypatch):
    model, new = MODELS[name](), torch.randn(2, 3000)
    expected = model(new)
    with gpu.running(), torch.no_grad():
        model, x = model.to(gpu.device), torch.zeros(2, 3000, device=gpu.device)
        model(x)
        graph, result = gpu.captured(lambda: model(x))
        monkeypatch.setattr(cache, "_ROOM_OFF_CPU", 0)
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


def test_the_compiled_operators_can_be_captured():
    for operator in (opaque._analyse, opaque._synthesise):
        assert torch.Tag.cudagraph_unsafe not in operator._opoverload.tags
    bank, new = small(), torch.randn(2, 3000)
    with simulated() as gpu:
        x, filters = torch.zeros(2, 3000, device=DEVICE), filters_of(bank.to(DEVICE), DEVICE)
        opaque._analyse(x, *opaque.packed(filters))
        with gpu.capture() as graph:
            result = opaque._analyse(x, *opaque.packed(filters))
        opaque._TABLES._entries.clear()
        assert snr(list(small()(new).groups), replayed(graph, x, result, new)) > 115


def test_another_stream_waits_once_for_a_table(monkeypatch):
    monkeypatch.setattr(devices, "replaying_compiled_graphs", lambda: False)
    first, second, tables = mock.Mock(), mock.Mock(), cache.TableCache()
    like, table = torch.empty(0, device=DEVICE), torch.empty(3, device=DEVICE)
    with mock.patch.object(torch.Tensor, "record_stream") as record:
        for stream in (first, first, second, second):
            with mock.patch.object(devices, "current_stream", return_value=stream):
                assert tables.get("key", like, lambda: table) is table
    first.wait_event.assert_not_called()
    second.wait_event.assert_called_once_with(first.record_event.return_value)
    record.assert_called_once_with(second)


def test_beside_compiled_graphs_another_thread_builds_on_the_callers_stream(monkeypatch):
    stream, cuda = mock.Mock(), {"device": mock.MagicMock(), "stream": mock.MagicMock()}
    monkeypatch.setattr(devices, "current_stream", lambda device: stream)
    monkeypatch.setattr(devices, "replaying_compiled_graphs", lambda: True)

    def build():
        return threading.get_ident(), torch.is_grad_enabled()

    with mock.patch.multiple(torch.cuda, **cuda):
        thread, grad = cache.TableCache().get("key", torch.empty(0, device=DEVICE), build)
    assert thread != threading.get_ident()
    assert not grad
    cuda["stream"].assert_called_once_with(stream)


def test_the_tf32_switch_is_read_in_both_spellings():
    settings = torch.backends.cuda.matmul
    assert not devices.allows_tf32("cuda")
    try:
        torch.set_float32_matmul_precision("high")
        assert devices.allows_tf32("cuda")
        assert not devices.allows_tf32("mps")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not devices.allows_tf32("cuda")
    if hasattr(settings, "fp32_precision"):
        before, settings.fp32_precision = settings.fp32_precision, "tf32"
        try:
            assert devices.allows_tf32("cuda")
        finally:
            settings.fp32_precision = before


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
