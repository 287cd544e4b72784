"""Casts, autocast and the precision of results."""

import math

import pytest
import torch

from tests.contract.cases import Whole, each_bank, each_module, gradients
from tests.support import snr

LOW = [torch.float16, torch.bfloat16]


@each_module
def test_float32_module_takes_float64(case):
    model, x = Whole(case.build()), case.signal(2, 200, dtype=torch.float64)
    y = model(x)
    assert y.real.dtype == torch.float64
    assert snr(Whole(case.build()).double()(x), y) > 120


@each_module
@pytest.mark.parametrize("dtype", LOW)
def test_low_precision_computes_in_float32(case, dtype):
    x = torch.randn(2, 200).to(dtype)
    y = Whole(case.build()).to(dtype)(x)
    assert y.real.dtype == torch.float32
    assert snr(Whole(case.build()).to(dtype).float()(x.float()), y) > 120


@each_module
@pytest.mark.parametrize("dtype", LOW)
def test_autocast_changes_nothing(case, dtype):
    model, x = Whole(case.build()), case.signal(2, 200)

    def cast(x):
        with torch.autocast("cpu", dtype=dtype):
            return model(x)

    assert snr(gradients(Whole(case.build()), x), gradients(cast, x, model.parameters())) > 120


@each_module
def test_casts_leave_the_design_alone(case):
    model, cast = Whole(case.build()), Whole(case.build()).half().bfloat16().double()
    model.double()
    with torch.no_grad():
        for ours, theirs in zip(cast.parameters(), model.parameters(), strict=True):
            ours.copy_(theirs)
    x = case.signal(2, 200, dtype=torch.float64)
    assert snr(model(x), cast(x)) == math.inf


@each_bank
def test_stored_tensors_are_real(case):
    assert not any(value.is_complex() for value in case.build().state_dict().values())
