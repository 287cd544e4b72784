"""What a release has stored opens in this one, and gives what it gave then."""

import json
import pickle

import pytest
import torch

import torchbank as tb
from tests.fixtures import MODULES, result, signal
from tests.support import ROOT, snr

FOLDERS = sorted((ROOT / "tests" / "fixtures").glob("format-*"))
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def least_db(folder, name):
    """The loss takes logarithms of bands that hold only leakage, which depends on the FFT's size.

    In format 1 that FFT had room for the margins. Without, the bands move by -129 dB and the loss
    by -82 dB, as padding the clip always moved them. It is held to its bank's stopband.
    """
    return 80 if name == "loss" and folder.name.startswith("format-1") else 90


def load(folder, name):
    return torch.load(folder / f"{name}.pt", weights_only=True)


def pickled(folder):
    return pickle.loads((folder / "modules.pickle").read_bytes())


@each_folder
def test_checkpoints(folder):
    results = load(folder, "results")
    for name, checkpoint in load(folder, "checkpoints").items():
        module = MODULES[name]()
        module.load_state_dict(checkpoint)
        if not approximated(folder, name):
            assert snr(results[name], result(name, module)) > least_db(folder, name), name


def approximated(folder, name):
    """Whether this is a layer of `from_stft` from when that only approximated the STFT."""
    return folder.name.startswith("format-1") and name.startswith("spectrogram-stft")


@pytest.mark.parametrize("kind", ["", "-learned", "-taps"])
def test_checkpoints_of_the_approximate_stft_bring_their_bands(kind):
    """Their frames change, unlike those of their pickles: they no longer take that route."""
    folder, name = FOLDERS[0].with_name("format-1.1"), f"spectrogram-stft{kind}"
    module, then, stored = MODULES[name](), pickled(folder)[name], load(folder, "results")[name]
    module.load_state_dict(load(folder, "checkpoints")[name])
    assert all(
        torch.equal(*pair) for pair in zip(module.parameters(), then.parameters(), strict=True)
    )
    assert snr(list(then.bank(signal())), list(module.bank(signal()))) > 120
    assert snr(stored, result(name, then.frozen())) > 90
    if kind:
        assert 10 * (result(name, module) / stored).log10().abs().median() < 1  # dB
    else:
        weights = (1 - (torch.arange(33) / 6 - torch.arange(1, 5)[:, None]).abs()).relu()
        bins = torch.stft(signal(), 64, 24, window=torch.hann_window(64), return_complex=True)
        assert snr(weights @ bins.abs(), result(name, module)) > 120


@each_folder
def test_pickles(folder):
    results = load(folder, "results")
    for name, module in pickled(folder).items():
        assert snr(results[name], result(name, module)) > least_db(folder, name), name


@each_folder
def test_subbands_invert(folder):
    results, modules = load(folder, "results"), pickled(folder)
    for name, expected in load(folder, "inverses").items():
        assert snr(expected, modules[name].inverse(results[name])) > 90, name


@each_folder
def test_bank_files(folder):
    results, files = load(folder, "results"), list(folder.glob("*.json"))
    assert files
    for file in files:
        bank = tb.FilterBank.from_dict(json.loads(file.read_text()))
        assert snr(results[file.stem], result(file.stem, bank)) > 90, file.name


def test_every_public_module_has_a_fixture():
    stored = {type(m) for f in FOLDERS for top in pickled(f).values() for m in top.modules()}
    public = [getattr(tb, name) for name in tb.__all__]
    assert {c for c in public if isinstance(c, type) and issubclass(c, torch.nn.Module)} <= stored


def test_newer_formats_are_refused():
    bank = MODULES["mel"]()
    for value, key in [(bank, "_format"), (bank(torch.zeros(9)), "format")]:
        with pytest.raises(ValueError, match="upgrade torchbank"):
            value.__setstate__({**value.__getstate__(), key: 99})
