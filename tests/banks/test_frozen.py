"""Every bank has `frozen`."""

import copy
import pickle

import pytest
import torch

import torchbank as tb
from tests.contract.cases import each_bank
from tests.support import shaken, snr


@each_bank
def test_a_frozen_bank_keeps_the_filters_of_its_moment(case):
    bank, x = case.build().double(), case.signal(2, 500, dtype=torch.float64)
    frozen, sub = bank.frozen(), bank(x).detach()
    assert type(frozen) is type(bank) and not list(frozen.parameters())
    assert snr(x, bank.inverse(frozen(x))) > 180
    shaken(bank, 0.01)
    for same in (frozen, frozen.frozen(), pickle.loads(pickle.dumps(frozen)), copy.copy(frozen)):
        assert snr(sub, same(x)) > 200
        assert snr(x, same.inverse(sub)) > 180
    assert snr(sub, frozen.half().double()(x)) > 200


@each_bank
def test_a_frozen_banks_checkpoint_brings_its_values(case):
    frozen, x = case.build().frozen(), case.signal(300)
    fresh = case.make().frozen()
    fresh(x)
    fresh.load_state_dict(frozen.state_dict())
    assert snr(frozen(x), fresh(x)) > 140
    assert frozen.to("meta").frozen()(x.to("meta")).groups[0].is_meta


def test_frozen_and_learnable_checkpoints_are_told_apart():
    bank = tb.OrthogonalBank.linear(8000, 4, learnable=True)
    with pytest.raises(RuntimeError, match=r"load module\.frozen\(\)"):
        bank.load_state_dict(bank.frozen().state_dict())
    with pytest.raises(RuntimeError, match=r"then call frozen\(\)"):
        bank.frozen().load_state_dict(bank.state_dict())


def test_one_band_has_no_angles_to_freeze():
    x = torch.randn(100)
    frozen = tb.OrthogonalBank([0, 4000], 8000, learnable=True).frozen()
    assert snr(x, frozen.inverse(frozen(x))) > 120
