"""torch.compile and torch.export. Inductor's own code generation is in test_inductor.py."""

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.export import Dim
from torch.fx.experimental.proxy_tensor import make_fx

import torchbank as tb
from tests.contract.cases import Whole, each_bank, each_module, energy, gradients
from tests.contract.cases.filterbank import small
from tests.support import shaken, snr


@pytest.fixture(autouse=True)
def _forget_graphs():
    torch.compiler.reset()


@pytest.mark.sweep
@each_module
def test_one_graph_forward_and_backward(case):
    model, x = Whole(case.build()), case.signal(2, 300)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for expected, found in zip(gradients(model, x), gradients(compiled, x), strict=True):
        assert snr(expected, found) > 90


@pytest.mark.sweep
@each_module
@pytest.mark.parametrize("rows", [1, 2])
@torch.no_grad()
def test_make_fx_records_the_first_call(case, rows):
    model, x = Whole(case.build()), case.signal(rows, 300)
    graph = make_fx(lambda x: model(x))(case.signal(rows, 300))
    assert snr(model(x), graph(x)) > 120


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_double_gains_scale_single_bands_in_one_graph(dtype):
    bank, x = tb.FilterBank.mel(8000, 6), torch.randn(2, 300)
    gains = torch.randn(len(bank), dtype=dtype)
    scaled = torch.compile(lambda x: bank(x).scale(gains), fullgraph=True, backend="aot_eager")(x)
    assert scaled[0].dtype == torch.complex64
    assert snr([band * gain for band, gain in zip(bank(x), gains, strict=True)], list(scaled)) > 120


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize("to_signal", [False, True])
@pytest.mark.parametrize("length", [300, 103 * 64, 599_990], ids=["short", "awkward", "in blocks"])
@pytest.mark.sweep
def test_learning_with_and_without_a_gradient_for_the_signal(boundary, to_signal, length):
    model = Whole(shaken(small(learnable=("response", "edges"), boundary=boundary)))
    x = torch.randn(2, length, requires_grad=to_signal)
    wanted = [*model.parameters(), *[x] * to_signal]
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    expected, found = (torch.autograd.grad(energy(fn(x)), wanted) for fn in (model, compiled))
    assert min(map(snr, expected, found)) > 90


def test_compiled_banks_of_one_shape_keep_their_own_filters():
    bank, x = small(learnable=True), torch.randn(2, 300)
    run = torch.compile(lambda bank, x: bank(x), fullgraph=True, backend="aot_eager")
    for _ in range(2):
        for one in (shaken(bank), bank.frozen()):
            assert snr(one(x), run(one, x)) > 120


@pytest.mark.sweep
@each_bank
def test_subbands_cross_the_boundary(case):
    bank, x = case.build(), case.signal(2, 300)
    sub = torch.compile(bank, fullgraph=True, backend="eager")(x)
    assert snr(bank(x), sub) > 90
    assert snr(x, torch.compile(bank.inverse, fullgraph=True, backend="eager")(sub)) > 110


@pytest.mark.sweep
@each_module
def test_new_lengths_stop_recompiling(case):
    model, counter = Whole(case.build()), CompileCounter()
    compiled = torch.compile(model, fullgraph=True, backend=counter)
    for length in range(1000, 9000, 333):
        x = case.signal(2, length)
        assert snr(model(x), compiled(x)) > 80
    assert counter.frame_count <= 4


@pytest.mark.sweep
@each_module
def test_export_with_a_dynamic_batch(case):
    model = Whole(case.exportable())
    program = torch.export.export(model, (case.signal(3, 500),), dynamic_shapes=[{0: Dim.DYNAMIC}])
    x = case.signal(5, 500)
    assert snr(model(x), program.module()(x)) > 80


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_graph_runs_without_this_library(strict):
    model, x = Whole(tb.FilterBank([500, 1500], 8000)), torch.randn(2, 500)
    program = torch.export.export(model, (x,), strict=strict)
    assert not any("torchbank" in str(node.target) for node in program.graph.nodes)
    assert snr(model(x), program.module()(x)) > 80
