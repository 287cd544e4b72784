"""The FFT wrappers against SciPy's, at sizes whose prime factors MKL handles badly."""

import pytest
import scipy.fft
import torch

from tests.support import snr
from torchbank._ops import fft


@pytest.mark.parametrize("name", ["fft", "ifft", "rfft", "irfft"])
@pytest.mark.parametrize("size", [17 * 2, 79, 79 * 256, 149 * 3, 19 * 23 * 4, 151 * 16])
@pytest.mark.parametrize(("norm", "missing"), [("backward", 0), ("forward", 5), ("ortho", -3)])
def test_float64_is_exact_at_any_size(name, size, norm, missing):
    count = (size // 2 + 1 if name == "irfft" else size) - missing
    x = torch.randn(2, 3, count, dtype=torch.float64 if name == "rfft" else torch.complex128)
    expected = torch.from_numpy(getattr(scipy.fft, name)(x.numpy(), size, norm=norm))
    found = getattr(fft, name)(x, size, norm=norm)
    assert found.dtype == expected.dtype
    assert snr(expected, found) > 295


@pytest.mark.parametrize("size", [34, 51])
def test_gradients_at_such_sizes(size):
    x = torch.randn(2, size, dtype=torch.float64, requires_grad=True)
    weights = torch.randn(size // 2 + 1, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda x: fft.irfft(fft.rfft(x) * weights, size), x)


@pytest.mark.parametrize("size", [34, 51])
def test_the_ends_of_a_real_spectrum_are_real_at_such_sizes(size):
    bins = fft.rfft(torch.randn(3, size, dtype=torch.float64))
    assert (bins.imag == 0).all(0).nonzero().flatten().tolist() == [0, 17][: 2 - size % 2]


@pytest.mark.parametrize(("name", "count"), [("fft", 8), ("ifft", 8), ("rfft", 5), ("irfft", 8)])
def test_an_empty_batch_keeps_its_gradient(name, count):
    x = torch.ones(0, 6, dtype=torch.float32 if name == "rfft" else torch.complex64)
    y = getattr(fft, name)(x.requires_grad_(), 8)
    assert (y.shape, y.is_complex()) == ((0, count), name != "irfft")
    assert torch.autograd.grad(y.abs().sum(), x)[0].shape == x.shape
