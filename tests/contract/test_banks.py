"""What every bank does with signals."""

import numpy as np
import pytest
import torch

import torchbank as tb
from tests.contract.cases import each_bank
from tests.support import snr

pytestmark = each_bank


@pytest.mark.parametrize("length", [1, 2, 7, 64, 331, 2048])
def test_round_trip_at_any_length(case, length):
    bank = case.build()
    x = case.signal(8, length)
    assert snr(x, bank.inverse(bank(x))) >= case.float32_db
    x = case.signal(8, length, dtype=torch.float64)
    y = bank.double().inverse(bank(x))
    assert y.dtype == x.dtype
    assert snr(x, y) >= case.float64_db


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,), (2, 0)])
def test_any_leading_dimensions(case, batch):
    bank = case.build()
    x = case.signal(*batch, 100, requires_grad=True)
    sub = bank(x)
    assert isinstance(sub, tb.Subbands)
    assert (len(sub), sub.length, sub.hops) == (len(bank), 100, bank.hops)
    assert sub.group_slices == bank.group_slices
    assert all(band.shape[: len(batch)] == batch for band in sub)
    y = bank.inverse(sub)
    assert y.shape == x.shape
    y.real.sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x), atol=1e-4, rtol=0)


def test_items_of_a_batch_are_independent(case):
    bank, x = case.build(), case.signal(5, 300)
    assert snr(bank(x[3]), bank(x).map(lambda group: group[3])) > 100


def test_input_need_not_be_contiguous_and_is_left_alone(case):
    bank, x = case.build(), case.signal(512, 3)
    before = x.clone()
    sub = bank(x.T[:, ::2])
    assert snr(bank(x.T[:, ::2].contiguous()), sub) > 130
    held = sub.map(torch.clone)
    bank.inverse(sub)
    assert torch.equal(x, before)
    assert snr(held, sub) == np.inf


def test_pack_and_unpack(case):
    bank = case.build()
    sub = bank(case.signal(2, 200))
    assert snr(sub, sub.unpack(sub.pack())) == np.inf


def test_bad_input_is_refused(case):
    bank = case.build()
    with pytest.raises(TypeError, match="32768"):
        bank(torch.zeros(100, dtype=torch.int16))
    with pytest.raises(TypeError, match="as_tensor"):
        bank(np.zeros(100))
    with pytest.raises(ValueError, match="no samples"):
        bank(torch.zeros(3, 0))
    with pytest.raises(TypeError, match="not Subbands"):
        bank.inverse(torch.zeros(3, 100))
    with pytest.raises(ValueError, match="another bank"):
        bank.inverse(tb.FilterBank([0, 123, 4000], 8000)(torch.zeros(100)))
