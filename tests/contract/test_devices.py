"""Device neutrality: with fake CUDA tensors and `meta`. Values and costs are in tests/devices."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.contract.cases import Whole, each_module, gradients
from tests.support import snr

SYNCHRONISING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"}


class Watch(TorchDispatchMode):
    """Records each operator with the tensors that it takes and gives."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        leaves = tree_leaves((args, kwargs, result))
        if func.namespace == "aten":
            self.calls.append((func, [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]))
        return result


def on_fake_cuda(model):
    """Move a model inside a FakeTensorMode, which cannot swap its parameters in place."""
    before = torch.__future__.get_overwrite_module_params_on_conversion()
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        return model.requires_grad_(False).to("cuda")
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(before)


def can_fake_cuda():
    """torch 2.8 asks the driver even for a fake tensor."""
    try:
        with FakeTensorMode():
            torch.ones(3).to("cuda")
    except (RuntimeError, AssertionError):
        return False
    return True


def assert_stays_on(device, calls):
    assert calls
    for func, tensors in calls:
        assert func.overloadpacket.__name__ not in SYNCHRONISING
        assert all(t.device.type == device for t in tensors if t.dim()), func


@pytest.mark.skipif(not can_fake_cuda(), reason="this torch cannot fake CUDA without a driver")
@each_module
def test_fake_cuda_makes_no_copy_from_the_host(case):
    model = Whole(case.build())
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        model, x = on_fake_cuda(model), case.signal(2, 300, device="cuda")
        model(x)
        with Watch() as watch:
            assert model(x).device.type == "cuda"
    assert_stays_on("cuda", watch.calls)


@each_module
def test_backward_on_meta(case):
    model, x = Whole(case.build()).to("meta"), case.signal(2, 300, device="meta")
    gradients(model, x)
    with Watch() as watch:
        gradients(model, x)
    assert_stays_on("meta", watch.calls)


@each_module
@pytest.mark.sweep
def test_fake_tensors_leave_nothing_behind(case):
    model, x = Whole(case.build()), case.signal(2, 300)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        model(mode.from_tensor(x))
    y = model(x)
    assert type(y) is torch.Tensor
    assert snr(Whole(case.build())(x), y) > 130


@each_module
@pytest.mark.parametrize("rows", [1, 2])
@torch.no_grad()
@pytest.mark.sweep
def test_a_fake_mode_takes_a_real_signal(case, rows):
    model, x = Whole(case.build()), case.signal(rows, 300)
    with FakeTensorMode(allow_non_fake_inputs=True):
        shape = model(x).shape
    assert model(x).shape == shape
    assert snr(Whole(case.build())(x), model(x)) > 130


@each_module
def test_inverse_real_ffts_get_real_end_bins(case):
    model = Whole(case.build())
    with Watch() as watch, torch.no_grad():
        model(case.signal(2, 300))
    assert watch.calls
    for func, tensors in watch.calls:
        if func is torch.ops.aten._fft_c2r.default:
            spectrum, signal = tensors
            ends = [0, -1] if signal.shape[-1] % 2 == 0 else [0]
            assert not spectrum[..., ends].imag.any()
