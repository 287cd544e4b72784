"""Derivatives, by autograd and by torch.func."""

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import functional_call, grad, jvp, vmap
from torch.utils.checkpoint import checkpoint

from tests.contract.cases import Whole, each_bank, each_module, energy, gradients
from tests.support import flat, snr


def check_twice(fn, inputs):
    assert gradcheck(fn, inputs, fast_mode=True)
    assert gradgradcheck(fn, inputs, fast_mode=True)


@each_module
def test_gradcheck_for_signal_and_parameters(case):
    model = Whole(case.build()).double()
    names = [name for name, _ in model.named_parameters()]
    values = [value.detach().requires_grad_() for value in model.parameters()]
    x = case.signal(2, 150, dtype=torch.float64, requires_grad=True)
    check_twice(
        lambda x, *values: functional_call(model, dict(zip(names, values, strict=True)), (x,)),
        (x, *values),
    )


@each_bank
def test_gradcheck_for_each_direction(case):
    bank = case.build().double()
    x = case.signal(2, 50, dtype=torch.float64, requires_grad=True)
    sub = bank(x).detach()
    check_twice(lambda x: bank(x).pack(), x)
    check_twice(lambda packed: bank.inverse(sub.unpack(packed)), sub.pack().requires_grad_())


@each_module
@pytest.mark.parametrize("level", [0.0, 1e-30])
def test_gradients_are_finite_near_silence(case, level):
    _, found = gradients(Whole(case.build()), level * case.signal(2, 300))
    assert flat(found).isfinite().all()


@each_module
def test_vmap(case):
    model, x = Whole(case.build()), case.signal(3, 2, 200)
    assert snr(torch.stack([model(item) for item in x]), vmap(model)(x)) > 100


@each_bank
def test_subbands_cross_vmap(case):
    bank, x = case.build(), case.signal(3, 200)
    sub = vmap(bank)(x)
    assert snr(bank(x), sub) > 100
    assert snr(x, vmap(bank.inverse)(sub)) > 100


@each_module
def test_func_grad_equals_autograd(case):
    model, x = Whole(case.build()).double(), case.signal(2, 200, dtype=torch.float64)
    values = {name: value.detach() for name, value in model.named_parameters()}
    by_x, by_name = grad(lambda x, v: energy(functional_call(model, v, (x,))), (0, 1))(x, values)
    assert snr(gradients(model, x)[1], (by_x, *by_name.values())) > 160


@each_module
def test_jvp_equals_finite_difference(case):
    model = Whole(case.build()).double()
    x, v = case.signal(2, 2, 200, dtype=torch.float64)
    slope = (model(x + 1e-6 * v) - model(x - 1e-6 * v)) / 2e-6
    assert snr(slope, jvp(model, (x,), (v,))[1]) > 100


@each_module
def test_activation_checkpointing(case):
    model, x = Whole(case.build()), case.signal(2, 200)
    again = gradients(lambda x: checkpoint(model, x, use_reentrant=False), x, model.parameters())
    assert snr(gradients(Whole(case.build()), x), again) > 120


@each_module
def test_dual_numbers_equal_jvp(case):
    model = Whole(case.build()).double()
    x, v = case.signal(2, 2, 200, dtype=torch.float64)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(x, v))).tangent
    assert snr(jvp(model, (x,), (v,))[1], tangent) > 160


@each_module
def test_vmap_over_a_backward_pass(case):
    model, x = Whole(case.build()).double(), case.signal(2, 200, dtype=torch.float64)
    inputs = [x.requires_grad_(), *model.parameters()]
    y = model(x)
    vectors = torch.randn(3, *y.shape, dtype=y.dtype)

    def backward(vector):
        return torch.autograd.grad(y, inputs, vector, retain_graph=True)

    expected = [torch.stack(parts) for parts in zip(*map(backward, vectors), strict=True)]
    assert snr(expected, vmap(backward)(vectors)) > 160
