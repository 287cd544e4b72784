from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from torchbank.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


def _tree():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def attempt(capfd):
    """Run a command, given as one string and any further arguments."""

    def attempt(command, *more):
        capfd.readouterr()
        status = main([*command.split(), *map(str, more)])
        return Result(status, *capfd.readouterr())

    return attempt


@pytest.fixture
def run(attempt):
    """Run a command that must succeed without a warning, and return what it printed."""

    def run(*command):
        result = attempt(*command)
        assert (result.status, result.err) == (0, "")
        return result.out

    return run


@pytest.fixture
def refusal(attempt):
    """Run a command that must fail with one line and change no file, and return the line."""

    def refusal(*command):
        before = _tree()
        result = attempt(*command)
        assert result.status != 0 and result.out == ""
        assert result.err.startswith("torchbank: ") and result.err.count("\n") == 1
        assert _tree() == before
        return result.err

    return refusal


@pytest.fixture
def noise():
    """Write noise to a file, and return the file's samples, `(time, channels)`."""

    def noise(name="in.wav", length=8000, channels=2, rate=16_000, **options):
        samples = np.random.default_rng(0).uniform(-0.3, 0.3, (length, channels))
        soundfile.write(name, samples, rate, **options)
        return soundfile.read(name, always_2d=True)[0]

    return noise
