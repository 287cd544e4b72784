"""The FFT wrappers against SciPy's, at sizes whose prime factors MKL handles badly."""

import pytest
import scipy.fft
import torch

from tests.support import snr
from torchbank._ops import fft
from torchbank._ops import fft as exported_fft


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


@pytest.mark.parametrize("size", [3, 96, 441 * 8, 2 * 307, 2053 * 3])
@pytest.mark.parametrize("norm", ["backward", "forward", "ortho"])
def test_the_split_for_onnx_equals_torchs_transforms(size, norm):
    x = torch.randn(2, size - 1, dtype=torch.complex128)
    pairs = [
        (torch.fft.fft(x, size, norm=norm), exported_fft.fft(x, size, norm)),
        (torch.fft.ifft(x, size, norm=norm), exported_fft.fft(x, size, norm, inverse=True)),
        (
            torch.fft.rfft(x.real, size, norm=norm),
            exported_fft.fft(x.real, size, norm, onesided=True),
        ),
        (torch.fft.irfft(x, size, norm=norm), exported_fft.irfft(x, size, norm)),
    ]
    assert min(snr(*pair) for pair in pairs) > 250
