import pytest
import torch

import torchbank as tb
from tests.realtime.stored import STORED, result
from tests.support import ROOT, snr


@pytest.fixture(scope="module")
def stored():
    return torch.load(ROOT / "tests" / "fixtures" / "steps.pt", weights_only=False)


@pytest.mark.parametrize("name", STORED)
def test_a_pickle_and_a_checkpoint_of_format_1_open_whole(stored, name):
    pickled, checkpoint, expected = stored[name]
    fresh = STORED[name](lambda module: module)
    fresh.load_state_dict(checkpoint)
    for module in (pickled, fresh):
        assert snr(expected, result(module)) > 90
        assert list(module.state_dict()) == list(fresh.state_dict())
        if isinstance(module, tb.StreamingStep):
            assert not list(module.bank.parameters())
