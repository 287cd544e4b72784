import importlib
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("stream_denoiser")


@pytest.mark.sweep
def test_from_training_to_a_clean_file_without_torch(example, tmp_path, capsys):
    out = tmp_path / "out"
    example.main(["--quick", str(out)])
    found = list(map(float, re.findall(r": (\S+) dB", capsys.readouterr().out)))
    gain, agreement, stft_gain, stft_agreement = found
    assert min(gain, stft_gain) > 3
    assert agreement > 25 + 10  # What a step promises at this bank's stopband.
    assert stft_agreement > 90
    out /= "20ms"

    script = (
        "import runpy, sys; sys.modules['torch'] = None; del sys.argv[0]\n"
        "runpy.run_path(sys.argv[0], run_name='__main__')"
    )
    files = [out / name for name in ("step.onnx", "noisy.wav", "again.wav")]
    command = [sys.executable, "-c", script, ROOT / "examples" / "run_step.py", *files]
    subprocess.run(command, check=True)
    assert files[2].read_bytes()[-4000:] == (out / "clean.wav").read_bytes()[-4000:]
    assert "exists" in subprocess.run(command, capture_output=True, text=True).stderr


@pytest.mark.parametrize("arguments", [["--quick"], ["no-such-folder"], []])
def test_bad_arguments_and_a_folder_that_exists(example, tmp_path, arguments):
    with pytest.raises(SystemExit):
        example.main([*arguments, str(tmp_path)])
