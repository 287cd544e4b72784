"""The CPU twin of the command for GPUs, with nothing but what that command may need."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

ABSENT = ["hypothesis", "soundfile", "matplotlib", "librosa", "nnAudio", "onnx", "tqdm"]


def run(folder, *arguments):
    hiding = f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))\n"
    (folder / "sitecustomize.py").write_text(hiding)
    environment = {**os.environ, "PYTHONPATH": str(folder), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, ROOT / "benchmarks" / "gpu.py", "--device", "cpu", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.sweep
def test_the_command_writes_one_report_and_keeps_an_old_one(tmp_path):
    done = run(tmp_path, "--quick")
    assert done.returncode == 0, done.stdout + done.stderr
    report = (tmp_path / "gpu-report.md").read_text()
    assert " passed" in report
    for peer in ("torch.stft", "MelSpectrogram", "conv1d", "conv1d CQT"):
        assert f"| {peer} " in report
    again = run(tmp_path, "--quick")
    assert again.returncode == 2
    assert "name a new file" in again.stderr
    assert (tmp_path / "gpu-report.md").read_text() == report
