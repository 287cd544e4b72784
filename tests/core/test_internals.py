"""The shape of the library: how much code a call runs, and where it leans on torch's insides."""

import sys
from pathlib import Path

import pytest
import torch

import torchbank as tb
from tests.support import ROOT

PACKAGE = Path(tb.__file__).parent


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_warm_analysis_runs_at_most_ten_files(with_gradient):
    bank, files = tb.FilterBank.mel(16_000, 80), set()
    x = torch.randn(2, 16_000, requires_grad=with_gradient)
    bank(x)
    before = sys.getprofile()
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    try:
        bank(x)
    finally:
        sys.setprofile(before)
    ours = sorted(path.name for path in files if path.is_relative_to(PACKAGE))
    assert "analysis.py" in ours
    assert len(ours) <= 10, ours


def test_one_file_uses_private_torch_apis():
    words = ["torch._", "torch.utils._", "._utils", "compiler._", "forward_ad._"]
    sources = (ROOT / "torchbank").rglob("*.py")
    users = [path.name for path in sources if any(w in path.read_text("utf-8") for w in words)]
    assert users == ["modes.py"]
