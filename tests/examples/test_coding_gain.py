"""The coding-gain example, and the baselines that it and the benchmark compare with."""

import importlib
import sys

import numpy as np
import pytest
import soundfile
import torch
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from tests.support import ROOT, snr


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("coding_gain")


def scores(example, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["coding_gain.py", *map(str, arguments)])
    example.main()
    rows = [line.rsplit(maxsplit=2) for line in capsys.readouterr().out.splitlines()[2:]]
    return {name: {"static": float(a), "adaptive": float(b)} for name, a, b in rows}


def test_quick_mode_learns(example, monkeypatch, capsys):
    table = scores(example, monkeypatch, capsys, "--quick")
    assert {"MDCT", "pseudo-QMF"} < table.keys()
    for name in ("linear", "mel"):
        assert table[f"{name}, learned for static gain"]["static"] > table[name]["static"] > 10


def test_a_folder_is_read_or_refused(example, monkeypatch, capsys, tmp_path):
    with pytest.raises(SystemExit, match="holds no"):
        scores(example, monkeypatch, capsys, tmp_path)
    for part in ("train", "test"):
        (tmp_path / part).mkdir()
        soundfile.write(tmp_path / part / "noise.wav", 0.1 * torch.randn(40_000).numpy(), 16_000)
    table = scores(example, monkeypatch, capsys, tmp_path, "--steps", 1)
    assert len(table) == 8
    assert all(abs(row["static"]) < 0.05 for row in table.values())


def test_the_mdct_is_orthonormal_and_its_gain_on_a_markov_process_is_the_theorys(example):
    basis = example.mdct(torch.eye(80))[0][..., 1:4].flatten(1).double().numpy()
    assert snr(np.eye(48), basis.T @ basis) > 100
    variances = np.diag(basis.T @ toeplitz(0.9 ** np.arange(80)) @ basis)
    x = torch.from_numpy(lfilter([1], [1, -0.9], torch.randn(16, example.CLIP))).float()
    gain = example.coding_gain(example.mdct, x, adaptive=False)
    assert abs(gain + 10 * np.log10(variances).mean()) < 0.1


@pytest.mark.parametrize("n_bands", [4, 16])
def test_the_pseudo_qmf_nearly_reconstructs_in_both_forms(example, n_bands):
    bank, x = example.PseudoQMF(n_bands), torch.randn(2, 2048)
    assert snr(bank(x), example.PseudoQMF(n_bands, polyphase=True)(x)) > 110
    assert snr(x[:, 256:-256], bank.inverse(bank(x))[:, 256:-256]) > 60
