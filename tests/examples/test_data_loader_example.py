import json
import os
import re
import runpy
import subprocess
import sys

import pytest
import soundfile
import torch

from tests.support import DATA, ROOT, needs_data, snr, tone

SCRIPT = ROOT / "examples" / "data_loader.py"
FILES = [
    ("a.wav", 16_000, 1, 0.5),
    ("b.flac", 44_100, 2, 0.3),
    ("deep/er/C.WAV", 8000, 6, 0.8),
    ("long.aiff", 48_000, 1, 3.0),
    ("one sample.wav", 22_050, 2, 1 / 22_050),
]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(SCRIPT))


@pytest.fixture
def folder(tmp_path):
    for name, rate, channels, seconds in FILES:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        samples = 0.5 * tone([1000] * channels, rate, round(seconds * rate))
        soundfile.write(tmp_path / name, samples.T.numpy(), rate)
    soundfile.write(tmp_path / "empty.wav", [], 8000)
    (tmp_path / "broken.wav").write_text("not audio")
    (tmp_path / "notes.txt").write_text("not audio")
    return tmp_path


def valid_frames(output):
    return sorted(n for found in re.findall(r"\[.*\]", output) for n in json.loads(found))


@pytest.mark.sweep
def test_runs_with_spawned_workers(folder):
    options = ["--seconds=1", "--batch-size=3", "--workers=1", "--start-method=spawn"]
    result = subprocess.run(
        [sys.executable, SCRIPT, folder, *options],
        capture_output=True,
        text=True,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
    )
    assert result.returncode == 0, result.stderr
    assert valid_frames(result.stdout) == [1, 31, 51, 81, 101]
    assert re.findall(r"skipping .*?(\w+\.\w+):", result.stderr) == ["broken.wav", "empty.wav"]


def test_every_file_gives_the_same_tone(example, folder):
    clips = example["Clips"](example["find_audio"](folder), 5, torch.nn.Identity())
    for index in range(4):
        clip = clips[index]
        expected = 0.5 * tone(1000, 16_000, round(FILES[index][3] * 16_000))
        assert clip.dtype == torch.float32
        assert snr(expected[100:-100], clip[100:-100]) > 50


def test_a_folder_without_audio_is_an_error(example, tmp_path, capsys):
    with pytest.raises(SystemExit):
        example["main"]([str(tmp_path / "absent")])
    assert "no readable audio" in capsys.readouterr().err


@needs_data
def test_files_as_recorders_and_editors_write_them(example, capsys):
    example["main"]([str(DATA / "formats"), "--workers=0", "--seconds=1"])
    output = capsys.readouterr().out
    assert len(valid_frames(output)) >= 15
    assert "nan" not in output
