import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbank as tb
from torchbank.functional import alias, unalias


@pytest.mark.parametrize("factor", [1, 3, 8])
def test_aliasing_is_decimation(factor):
    x = torch.randn(2, 48, dtype=torch.complex128)
    folded = tb.Alias(48 // factor)(torch.fft.fft(x))
    torch.testing.assert_close(torch.fft.ifft(folded) / factor, x[:, ::factor])


@given(st.integers(1, 9), st.integers(0, 9), st.integers(-30, 30))
def test_both_follow_their_definitions(size, spare, first_bin):
    n_fft, folded = size + spare, torch.arange(1.0, size + 1)
    expected = torch.zeros(n_fft)
    for b in range(first_bin, first_bin + size):
        expected[b % n_fft] = folded[b % size]
    assert torch.equal(tb.Unalias(n_fft, first_bin)(folded), expected)
    assert alias(expected, size).tolist() == [expected[s::size].sum() for s in range(size)]


def test_derivatives():
    x = torch.randn(2, 6, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: unalias(alias(x, 4), 9, -2), x)
    assert torch.autograd.gradgradcheck(lambda x: unalias(alias(x, 4), 9, -2), x)


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="size = 0"):
        alias(torch.zeros(4), 0)
    with pytest.raises(ValueError, match="n_fft = 3 is too small; use 4"):
        unalias(torch.zeros(4), 3, 0)
