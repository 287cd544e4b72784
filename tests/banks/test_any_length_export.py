"""Banks that pad to whole blocks export as one graph for whole and partial blocks."""

import numpy as np
import pytest
import torch
from torch.export import Dim

import torchbank as tb
from tests.contract.cases import Whole
from tests.support import snr

MAKERS = {
    "orthogonal": lambda: tb.OrthogonalBank([0, 1000, 4000], 8000),
    "portnoff": lambda: tb.PortnoffBank(4, np.hanning(11)),
    "block": lambda: tb.BlockTransform.dct(4),
}


@pytest.mark.parametrize("traced", [500, 501])
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_export_with_a_dynamic_length(make, traced):
    model = Whole(make())
    program = torch.export.export(
        model, (torch.randn(2, traced),), dynamic_shapes=[{1: Dim.DYNAMIC}]
    ).module()
    for length in (99, 777, 1024):
        x = torch.randn(2, length)
        assert snr(model(x), program(x)) > 120
