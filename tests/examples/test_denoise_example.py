import importlib
import json
import os
import socket
import subprocess
import sys

import pytest
import soundfile
import torch

from tests.support import DATA, ROOT, needs_data, snr, tone

EXAMPLES = ROOT / "examples"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


def results(folder):
    return [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]


@pytest.mark.sweep
def test_quick_mode_trains_every_model(load, tmp_path, capsys):
    example, data = load("denoise"), load("denoising.data")
    example.main(["--quick", "--out", str(tmp_path)])
    found, printed = results(tmp_path), capsys.readouterr().out
    assert [result["model"] for result in found] == list(example.MODELS)
    for result in found:
        torch.manual_seed(0)
        untrained = example.MODELS[result["model"]](result["bands"])
        assert result["test"] > example.gain(untrained, data.synthesize_splits()["test"]) + 1
        assert f"{result['test']:.2f}" in printed
    conditions = {result["model"]: result["condition"] for result in found}
    assert conditions["bank"] < conditions["learned-bank"] <= 10
    assert (tmp_path / "filters-0.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
@pytest.mark.sweep
def test_two_processes_under_torchrun_match_one(load, tmp_path):
    arguments = ["--quick", "--steps", "8", "--models", "learned-bank", "bank-conv", "stft-conv"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=1", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    # Threads that outlive the example can abort Python's exit.
    script = tmp_path / "run.py"
    script.write_text(
        "import denoise\nfrom tests.support import gloo_threads\n"
        "denoise.main()\nassert not gloo_threads()\n"
    )
    done = subprocess.run(
        [*torchrun, script, *arguments, "--out", tmp_path / "two"],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": f"{ROOT}:{EXAMPLES}"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| learned-bank |") == 1
    load("denoise").main([*arguments, "--out", str(tmp_path / "one")])
    for one, two in zip(results(tmp_path / "one"), results(tmp_path / "two"), strict=True):
        assert two == pytest.approx(one, abs=1e-3)


def test_si_sdr_ignores_scale(load):
    speech, noise = tone(100, 8000, 8000), tone(300, 8000, 8000)
    score = load("denoising.training").si_sdr(7 * (speech + 0.1 * noise), speech)
    assert score.item() == pytest.approx(20)


@pytest.mark.parametrize("name", ["stft", "stft-mel", "bank", "learned-bank"])
def test_an_open_mask_passes_the_mixture(load, name):
    model, x = load("denoise").MODELS[name](32), torch.randn(2, 4096)
    torch.nn.init.constant_(model.network.last.bias, 100)
    assert snr(x, model(x)) > 110


def test_validation_shares_no_source_with_training(load, tmp_path):
    names = {
        "speech": ["19-1-0.wav", "19-2-0.wav", "20-1-0.wav"],
        "noise": ["1-100-A-0.wav", "1-100-B-0.wav", "1-200-A-0.wav"],
    }
    for kind, files in names.items():
        for path in [f"train/{name}" for name in files] + ["test/other.flac"]:
            (tmp_path / kind / path).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(tmp_path / kind / path, tone([440, 550], 44_100, 4410).T / 2, 44_100)
    data = load("denoising.data")
    splits = data.read_splits(tmp_path)
    lengths = {name: [list(map(len, clips)) for clips in split] for name, split in splits.items()}
    one, two = [[1600]] * 2, [[1600, 1600]] * 2
    assert lengths == {"train": one, "validation": two, "test": one}
    mixture, _ = data.training_batch(splits["train"], 3, torch.Generator())
    assert mixture.square().mean(-1).tolist() == pytest.approx([1, 1, 1], rel=1e-5)


@needs_data
def test_the_public_data_is_split_as_documented(load):
    splits = load("denoising.data").read_splits(DATA)
    assert [list(map(len, split)) for split in splits.values()] == [[40, 71], [8, 12], [12, 24]]


def test_bad_arguments_are_refused_before_training(load, tmp_path, capsys):
    (tmp_path / "results.jsonl").write_text("earlier")
    new = ["--out", str(tmp_path / "new")]
    for arguments, message in [
        (["--quick", "--out", str(tmp_path)], "not an empty folder"),
        (["--quick", "--steps", "0", *new], "--steps is 0"),
        ([str(tmp_path), *new], "has no .flac"),
    ]:
        with pytest.raises(SystemExit):
            load("denoise").main(arguments)
        assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
