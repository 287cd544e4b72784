"""What keeps a device accurate: products without TF32, edges without float64, and reflection."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from tests.devices import each_gpu, on_host
from tests.support import shaken, snr
from torchbank._ops.modes import matmul
from torchbank._ops.stft import Cut

SHAPES = [((5, 64), (64, 3)), ((2, 5, 64), (64, 3)), ((5, 64), (2, 64, 3)), ((64,), (2, 64, 3))]
SHAPES += [((2, 5, 64), (64,)), ((2, 1, 5, 64), (4, 64, 3))]


def derivatives(product, a, b):
    """A product, its first and second derivatives, its forward derivative, and it under vmap."""
    leaves = [a.detach().requires_grad_(), b.detach().requires_grad_()]
    y = product(*leaves)
    first = torch.autograd.grad(y.abs().square().sum(), leaves, create_graph=True)
    second = torch.autograd.grad(sum(g.abs().square().sum() for g in first), leaves)
    forward = torch.func.jvp(lambda a: product(a, b), (a,), (a.flip(-1),))[1]
    return on_host([y, *first, *second, forward, torch.func.vmap(product)(a[None], b[None])])


@each_gpu
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shapes", SHAPES, ids=str)
def test_tf32_rounds_no_product_and_no_derivative(gpu, dtype, shapes):
    pair = [torch.randn(shape, dtype=dtype) for shape in shapes]
    expected = derivatives(
        torch.matmul, *[x.to(torch.promote_types(dtype, torch.float64)) for x in pair]
    )
    with gpu.running(tf32=True):
        found = derivatives(matmul, *[x.to(gpu.device) for x in pair])
    assert min(map(snr, expected, found)) > 115


def test_a_compiled_product_turns_tf32_off_too():
    a, b, graphs = torch.randn(2, 5, 64), torch.randn(64, 3), []
    torch.compiler.reset()
    compiled = torch.compile(matmul, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    with newer_switch(torch.backends.cuda.matmul):
        compiled(a.to(DEVICE), b.to(DEVICE).requires_grad_())
    with simulated(tf32=True):
        leaves = [a.to(DEVICE), b.to(DEVICE).requires_grad_()]
        (y,) = graphs[0](*leaves)
        found = on_host([y, *torch.autograd.grad(y, leaves[1], y.detach())])
    assert min(map(snr, [a @ b, (a.mT @ a @ b).sum(0)], found)) > 115


@contextlib.contextmanager
def newer_switch(owner):
    if not hasattr(owner, "fp32_precision"):
        pytest.skip("this torch has only allow_tf32")
    before = torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "none"
    owner.fp32_precision = "tf32"
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = before


@pytest.mark.parametrize("level", ["high", "medium"])
def test_the_callers_setting_comes_back_after_errors_and_threads(level):
    x = torch.ones(8, 8, device=DEVICE)
    torch.set_float32_matmul_precision(level)
    try:
        with pytest.raises(RuntimeError):
            matmul(x, x[:3])
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(matmul, [x] * 200, [x] * 200))
        assert torch.get_float32_matmul_precision() == level
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("inherited", [False, True])
def test_the_newer_setting_is_obeyed_and_comes_back(inherited):
    settings = torch.backends.cuda.matmul
    with newer_switch(torch.backends if inherited else settings), simulated() as gpu:
        x = torch.full((1, 1), 1 + 2**-12).to(DEVICE)
        assert matmul(x, x).item() > 1 == (x @ x).item()
        assert gpu.cost(lambda: matmul(x, x)).operators == {"mm": 1}
        torch.backends.fp32_precision = "ieee"
        assert settings.fp32_precision == ("ieee" if inherited else "tf32")


BANKS = {
    "mel": lambda **options: tb.FilterBank.mel(16_000, 80, **options),
    "octave": lambda **options: tb.FilterBank.octave(16_000, 3, f_min=100, **options),
    "sharp": lambda **options: tb.FilterBank([0, 40, 4000], 8000, **options),
}


@each_gpu
@pytest.mark.parametrize("name", BANKS)
@torch.no_grad()
def test_learned_edges_in_float32_equal_those_in_float64(gpu, name):
    bank, x = shaken(BANKS[name](learnable=("response", "edges"))), torch.randn(1, 8000)
    with gpu.running():
        exact = bank.frozen().to(gpu.device)(x.double().to(gpu.device))
        sub = bank.to(gpu.device)(x.to(gpu.device))
        exact, sub, back = on_host([exact, sub, bank.inverse(sub)])
    assert min(map(snr, exact, sub)) > 115
    assert snr(x, back) > 120


@pytest.mark.parametrize(
    ("before", "after"), [(0, 0), (3, 0), (4, 4), (2, 7), (2, 9), (9, 9), (10, 25)]
)
@pytest.mark.parametrize("mode", ["reflect", "symmetric", "replicate", "circular"])
def test_padding_and_its_gradient_on_mps(before, after, mode):
    x, weights = torch.randn(2, 10), torch.randn(10 + before + after)
    places = np.pad(
        range(10), (before, after), {"replicate": "edge", "circular": "wrap"}.get(mode, mode)
    )
    with simulated(mps=True):
        there = x.to(DEVICE).requires_grad_()
        y = Cut(1, 1, before, after, mode).padded(there)
        y, grad = on_host([y, *torch.autograd.grad((y * weights.to(DEVICE)).sum(), there)])
    assert torch.equal(y, x[:, places])
    assert snr(np.bincount(places, weights.numpy()), grad[0]) > 120
