import re
import runpy
import sys

import numpy as np
import pytest
import soundfile

from tests.support import DATA, ROOT, needs_data


def run(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@needs_data
@pytest.mark.sweep
def test_pesto_gives_the_same_pitch(monkeypatch, capsys):
    pytest.importorskip("pesto")
    run(monkeypatch, "pesto_pitch.py", DATA / "music" / "trumpet.ogg")
    share, voiced = re.search(r"([\d.]+)% of (\d+)", capsys.readouterr().out).groups()
    assert float(share) >= 95 and int(voiced) > 100


@pytest.mark.sweep
def test_the_discriminator_hears_lost_phases(monkeypatch, capsys, tmp_path):
    phase = 2 * np.pi * np.cumsum(200 + 20 * np.sin(np.arange(64_000) / 3000)) / 16_000
    soundfile.write(
        tmp_path / "a.wav", sum(0.2 / k * np.sin(k * phase) for k in range(1, 9)), 16_000
    )
    run(monkeypatch, "cqt_discriminator.py", tmp_path, "--steps", 15)
    assert int(re.search(r"in (\d+)%", capsys.readouterr().out)[1]) > 90


def test_a_folder_without_audio_is_named(monkeypatch, capsys, tmp_path):
    with pytest.raises(SystemExit):
        run(monkeypatch, "cqt_discriminator.py", tmp_path)
    assert "has no WAV" in capsys.readouterr().err
