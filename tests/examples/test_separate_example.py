import importlib
import re

import pytest
import torch

from tests.support import ROOT, snr


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("separate")


@pytest.mark.sweep
def test_a_quick_run_separates_both_sources(example, capsys):
    example.main(["--quick"])
    gains = re.findall(r"(?:speech|noise): (\S+) dB", capsys.readouterr().out)
    # Half the mixture, where the masks start, already gains 3 dB.
    assert len(gains) == 2
    assert min(map(float, gains)) > 4


@torch.no_grad()
def test_padding_does_not_change_a_clip(example):
    model, x = example.Separator(), torch.randn(1, 2, 3000)
    padded = model(torch.nn.functional.pad(x, (0, 4000)), torch.tensor([3000]))
    assert snr(model(x, torch.tensor([3000])), padded[..., :3000]) > 60


@pytest.mark.parametrize("arguments", [["--quick", "--steps", "0"], ["no-such-folder"]])
def test_bad_arguments(example, arguments):
    with pytest.raises(SystemExit):
        example.main(arguments)
