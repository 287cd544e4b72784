"""The parts of the Whisper example that need no model."""

import importlib

import pytest
import torch

from tests.support import ROOT, snr


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


def test_word_errors(load):
    errors = load("takeover.recogniser").word_errors
    assert [errors(list("kitten"), list(other)) for other in ("sitting", "kitten", "")] == [3, 0, 6]


def test_the_matrix_starts_as_whispers(load):
    front_ends, x = load("takeover.front_ends"), torch.randn(2, 4000)
    assert snr(front_ends.whisper_mel()(x), front_ends.matrix()[0](x)) > 120


def test_a_folder_without_audio_is_named(load, tmp_path):
    with pytest.raises(SystemExit, match="holds no FLAC"):
        load("whisper_front_end").read(tmp_path)
