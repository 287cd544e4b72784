import re
import runpy
import sys

import pytest

from tests.support import ROOT


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["gliding_tone.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / "gliding_tone.py"), run_name="__main__")


def test_moving_bands_separate_the_harmonics(monkeypatch, capsys, tmp_path):
    run(monkeypatch, "--plot", tmp_path / "bands.png")
    lines = re.findall(r"(.*): (\S+) dB", capsys.readouterr().out)
    levels = {name: float(level) for name, level in lines}
    assert levels["round trip"] > 125
    assert levels["moving bands"] > levels["fixed band"] + 5 > levels["noisy tone"] + 10
    assert all(levels[f"harmonic {k} of the clean tone"] > 40 for k in range(1, 6))
    assert (tmp_path / "bands.png").read_bytes().startswith(b"\x89PNG")


def test_no_file_is_overwritten(monkeypatch, tmp_path):
    (tmp_path / "bands.png").write_text("mine")
    with pytest.raises(SystemExit):
        run(monkeypatch, "--plot", tmp_path / "bands.png")
    assert (tmp_path / "bands.png").read_text() == "mine"
