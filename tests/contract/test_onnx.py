"""ONNX: exported once, then run in onnxruntime on other batches and lengths."""

import onnxruntime
import pytest
import torch
from torch.export import Dim

import torchbank as tb
from tests.contract.cases import BANKS, LAYERS, each
from tests.support import snr

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
DYNAMIC = [{0: Dim.DYNAMIC, 1: Dim.DYNAMIC}]


class Masker(torch.nn.Module):
    def __init__(self, bank):
        super().__init__()
        self.bank = bank

    def forward(self, x):
        sub = self.bank(x)
        mask = torch.sigmoid(torch.log(sub.power(40) + 1e-3))
        return self.bank.inverse(sub.apply_mask(mask, 40))


def check(model):
    program = torch.onnx.export(
        model.eval(), (torch.randn(2, 3000),), dynamic_shapes=DYNAMIC, dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for shape in [(2, 3000), (1, 50), (3, 20_011)]:
        x = torch.randn(shape)
        (y,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
        expected = model(x)
        expected = torch.view_as_real(expected) if expected.is_complex() else expected
        assert snr(expected, torch.from_numpy(y)) > 90, shape


@each([case for case in BANKS if case.onnx])
def test_analysis_mask_and_synthesis(case):
    check(Masker(case.exportable()))


@each([case for case in LAYERS if case.onnx])
def test_layers(case):
    check(case.build())


@pytest.mark.sweep
@pytest.mark.parametrize("hop_length", [512, 441, 160, 307])
def test_a_full_size_cqt_at_any_hop(hop_length):
    check(tb.CQT(22_050, hop_length))
