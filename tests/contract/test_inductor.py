"""torch.compile with its default backend, which generates and builds code."""

import shutil

import pytest
import torch

from tests.contract.cases import BANKS, LAYERS, Whole, each, gradients
from tests.support import snr

# Building takes up to a minute a module; test_compile.py traces all of them.
CHOSEN = {
    "filterbank",
    "filterbank-edges-response",
    "spectrogram-learned-pcen",
    "spectrogram-stft-learned",
    "fir-gabor",
    "cqt",
}


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@each([case for case in BANKS + LAYERS if case.name in CHOSEN])
@pytest.mark.sweep
def test_generated_code_equals_eager(case):
    torch.compiler.reset()
    model, dynamic = Whole(case.build()), case.name == "filterbank"
    compiled = torch.compile(model, fullgraph=True, dynamic=dynamic)
    for length in (3000, 4321)[: 1 + dynamic]:
        x = case.signal(2, length)
        for expected, found in zip(gradients(model, x), gradients(compiled, x), strict=True):
            assert snr(expected, found) > 80
