"""torch.compile and torch.export. Inductor's own code generation is in test_inductor.py."""

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.export import Dim

import torchbank as tb
from tests.contract.cases import Whole, each_bank, each_module, gradients
from tests.support import snr


@pytest.fixture(autouse=True)
def _forget_graphs():
    torch.compiler.reset()


@each_module
def test_one_graph_forward_and_backward(case):
    model, x = Whole(case.build()), case.signal(2, 300)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for expected, found in zip(gradients(model, x), gradients(compiled, x), strict=True):
        assert snr(expected, found) > 90


@each_bank
def test_subbands_cross_the_boundary(case):
    bank, x = case.build(), case.signal(2, 300)
    sub = torch.compile(bank, fullgraph=True, backend="eager")(x)
    assert snr(bank(x), sub) > 90
    assert snr(x, torch.compile(bank.inverse, fullgraph=True, backend="eager")(sub)) > 110


@each_module
def test_new_lengths_stop_recompiling(case):
    model, counter = Whole(case.build()), CompileCounter()
    compiled = torch.compile(model, fullgraph=True, backend=counter)
    for length in range(1000, 9000, 333):
        x = case.signal(2, length)
        assert snr(model(x), compiled(x)) > 80
    assert counter.frame_count <= 4


@each_module
def test_export_with_a_dynamic_batch(case):
    model = Whole(case.build())
    program = torch.export.export(model, (case.signal(3, 500),), dynamic_shapes=[{0: Dim.DYNAMIC}])
    x = case.signal(5, 500)
    assert snr(model(x), program.module()(x)) > 80


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_graph_runs_without_this_library(strict):
    model, x = Whole(tb.FilterBank([500, 1500], 8000)), torch.randn(2, 500)
    program = torch.export.export(model, (x,), strict=strict)
    assert not any("torchbank" in str(node.target) for node in program.graph.nodes)
    assert snr(model(x), program.module()(x)) > 80
