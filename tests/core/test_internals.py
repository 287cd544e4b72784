"""Each private torch API still does what the library needs. If one fails, torch has changed it."""

import dataclasses
import functools
import importlib
import os

import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

from tests.contract.test_devices import Watch
from tests.support import ROOT
from torchbank._ops import modes as internals


def seen_during(question, run):
    """What `question` answers inside a module that `run` calls."""

    class Asking(torch.nn.Module):
        def forward(self, x):
            return x + int(question())

    return bool(run(Asking(), torch.zeros(1)))


def test_exporting_is_true_under_export_alone():
    assert seen_during(internals.exporting, lambda f, x: torch.export.export(f, (x,)).module()(x))
    assert not seen_during(internals.exporting, lambda f, x: torch.compile(f, backend="eager")(x))
    assert not internals.exporting()


def test_transforming_sees_torch_func_and_dual_numbers():
    assert seen_during(internals.transforming, lambda f, x: torch.func.vmap(f)(x))
    with forward_ad.dual_level():
        assert internals.transforming()
    assert not internals.transforming()


def test_modes_are_seen_and_can_be_suspended():
    with Watch() as watch:
        assert internals.watched()
        assert not internals.faking()
        with internals.without_dispatch_modes():
            torch.ones(1)
    assert not watch.calls
    with torch.device("cpu"):
        assert internals.watched()
    with FakeTensorMode():
        assert internals.faking()
    assert not internals.watched()


def test_the_last_backward_pass_is_known():
    x, answers = torch.ones(1, requires_grad=True), []
    x.register_hook(lambda _: answers.append(internals.last_backward()))
    y = x.square()
    for options in {"retain_graph": True}, {"create_graph": True}, {}:
        torch.autograd.grad(y, x, **options)
    assert answers == [False, False, True]


def test_a_constant_function_is_not_traced():
    @internals.constant_in_graphs
    def untraceable():
        return len(os.listdir(ROOT)) > 0

    compiled = functools.partial(torch.compile, backend="eager", fullgraph=True)
    assert seen_during(untraceable, lambda f, x: compiled(f)(x))


def test_cuda_graph_trees_are_seen_once_imported():
    importlib.import_module("torch._inductor.cudagraph_trees")
    assert internals.replaying_compiled_graphs()


def test_parse_to_reads_the_arguments_of_to():
    assert internals.parse_to("meta", torch.half, True) == (torch.device("meta"), torch.half, True)
    assert internals.parse_to(torch.double) == (None, torch.double, False)


def test_autograd_comes_back_inside_an_operator():
    @torch.library.custom_op("torchbank_tests::slope", mutates_args=())
    def slope(x: torch.Tensor) -> torch.Tensor:
        with internals.differentiable():
            x = x.detach().requires_grad_()
            return torch.autograd.grad((x * x).sum(), x)[0]

    assert slope(torch.tensor([3.0])).item() == 6


def test_a_container_can_be_a_pytree_and_be_collated(monkeypatch):
    @dataclasses.dataclass
    class Box:
        value: torch.Tensor

    internals.register_pytree_node(
        Box,
        lambda box: ([box.value], None),
        lambda values, _: Box(*values),
        flatten_with_keys_fn=lambda box: ([(internals.GetAttrKey("value"), box.value)], None),
    )
    assert internals.tree_leaves((Box(1), [2])) == [1, 2]

    def stacked(boxes, collate_fn_map):
        return internals.collate([box.value for box in boxes], collate_fn_map=collate_fn_map)

    monkeypatch.setitem(internals.default_collate_fn_map, Box, stacked)
    assert torch.utils.data.default_collate([Box(torch.ones(3))] * 2).shape == (2, 3)


def test_no_other_file_uses_a_private_torch_api():
    words = ["torch._", "torch.utils._", "._utils", "compiler._", "forward_ad._"]
    sources = (ROOT / "torchbank").rglob("*.py")
    users = [path.name for path in sources if any(w in path.read_text("utf-8") for w in words)]
    assert users == ["internals.py"]
