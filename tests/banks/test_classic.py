"""What the classic banks have in common: launches, and the names in a checkpoint's refusal."""

import json

import numpy as np
import pytest
import torch
from scipy.signal import firwin

import torchbank as tb
from benchmarks.simulated import DEVICE, simulated
from tests.support import shaken, snr
from torchbank.design import chebyshev, gammatone

EDGES = [0, 250, 500, 1000, 2000, 4000, 8000]
PASSBANDS = [(0, 16), (16, 32), (32, 64), (64, 128), (128, 256), (256, 513)]
LOWPASS = firwin(129, 1 / 16)


def frame(**options):
    return tb.FrameBank(1024, PASSBANDS, window=chebyshev, onesided=True, **options)


def auditory(centers=range(0, 8001, 500), stopband_db=60):
    responses, options = gammatone(centers, 16_000, 1024), {"synthesis": "dual", "onesided": True}
    return tb.FrameBank.from_responses(responses, stopband_db=stopband_db, **options)


# A round trip: forward, and with backward.
MOST_LAUNCHES = {
    "frame": (frame, 28, 62),
    "frame, learnable": (lambda: frame(learnable=True, synthesis="dual"), 186, 360),
    "frame, complex responses": (auditory, 58, 122),
    "varying": (lambda: tb.VaryingBank(EDGES, 16_000), 49, 103),
    "varying, learnable": (
        lambda: tb.VaryingBank(EDGES, 16_000, learnable=("edges", "response")),
        333,
        667,
    ),
    "orthogonal": (lambda: tb.OrthogonalBank.linear(16_000, 16, learnable=True), 50, 153),
    "portnoff": (lambda: tb.PortnoffBank(16, LOWPASS), 55, 144),
    "block": (lambda: tb.BlockTransform.dct(16, learnable=True), 42, 113),
}


@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_launches(name):
    make, forward, backward = MOST_LAUNCHES[name]
    with simulated(values=False) as gpu:
        bank, x = make().to(DEVICE), torch.empty(4, 32_768, device=DEVICE).requires_grad_()

        def step():
            torch.autograd.grad(bank.inverse(bank(x)).square().sum(), [x, *bank.parameters()])

        assert 0 < gpu.cost(torch.no_grad()(lambda: bank.inverse(bank(x)))).launches <= forward
        assert 0 < gpu.cost(step).launches <= backward


@pytest.mark.parametrize(
    ("make", "first", "second", "words"),
    [
        (lambda v: frame(sizes=v), "auto", "critical", r"sizes\[0\] is 32 "),
        (lambda v: auditory(range(0, 8001, v)), 500, 495, r"responses\[1\]"),
        (lambda v: auditory(stopband_db=v), 60, 70, "stopband_db"),
        (lambda v: tb.OrthogonalBank(EDGES, 16_000, stopband_db=v), 80, 60, "stopband_db is 80"),
        (lambda v: tb.PortnoffBank(4, np.hanning(v)), 9, 11, r"prototype is .*\(9,\)"),
        (lambda v: tb.PortnoffBank(4, v * np.hanning(9)), 1, 2, "prototype differ"),
        (lambda v: tb.BlockTransform(v * np.eye(3)), 1, 1j, "matrix is 'float64"),
        (lambda v: tb.BlockTransform(v * np.eye(3)), 1, 2, "matrix differ"),
        (lambda v: tb.BlockTransform.dct(3, onesided=v), True, False, "onesided is True"),
    ],
)
def test_a_refusal_names_the_argument(make, first, second, words):
    with pytest.raises(RuntimeError, match=words):
        make(second).load_state_dict(make(first).state_dict())


def test_a_checkpoint_with_complex_input_loads_into_a_bank_that_is_not_onesided():
    def make(onesided):
        return tb.PortnoffBank(16, LOWPASS, learnable=True, onesided=onesided)

    trained, fresh, x = shaken(make(False)), make(False), torch.randn(99, dtype=torch.complex64)
    checkpoint = trained.state_dict()
    design = json.loads(bytes(checkpoint["_extra_state"].tolist()))["design"]
    del design["onesided"], design["prototype"]
    text = json.dumps({"format": 1, "design": design | {"complex_input": True}})
    checkpoint["_extra_state"] = torch.tensor(list(text.encode()), dtype=torch.uint8)
    fresh.load_state_dict(checkpoint)
    assert snr(x, fresh.inverse(trained(x))) > 120
    with pytest.raises(RuntimeError, match="complex_input is True"):
        make(True).load_state_dict(checkpoint)
