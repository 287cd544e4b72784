import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.support import snr
from torchbank._ops.magnitude import distances


@pytest.mark.parametrize("wanted", [(True, False), (False, True), (True, True)], ids=str)
def test_derivatives_equal_finite_differences(wanted):
    pair = [torch.randn(2, 5, dtype=torch.complex128, requires_grad=want) for want in wanted]
    weights = torch.rand(2, 5, dtype=torch.float64)
    for check in gradcheck, gradgradcheck:
        assert check(lambda ours, theirs: distances(ours, theirs, weights, 0.01), pair)


@pytest.mark.parametrize("shape", [(40,), (2, 3, 40)], ids=str)
def test_values_do_not_depend_on_gradients(shape):
    (ours, theirs), weights = torch.randn(2, *shape, dtype=torch.complex128), torch.rand(40)
    expected = distances(ours, theirs, weights, 0.01)
    assert snr(expected, distances(ours.clone().requires_grad_(), theirs, weights, 0.01)) > 280
