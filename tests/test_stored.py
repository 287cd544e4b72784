"""What a release has stored opens in this one, and gives what it gave then."""

import json
import pickle

import pytest
import torch

import torchbank as tb
from tests.fixtures import MODULES, result
from tests.support import ROOT, snr

FOLDERS = sorted((ROOT / "tests" / "fixtures").glob("format-*"))
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
# This loss takes logarithms of bands that hold only leakage. Its FFT no longer has room for the
# margins, which moves the bands by -129 dB and the loss by -82 dB, as padding always did.
LEAST_DB = {"loss": 80}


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
        assert snr(results[name], result(name, module)) > LEAST_DB.get(name, 90), name


@each_folder
def test_pickles(folder):
    results = load(folder, "results")
    for name, module in pickled(folder).items():
        assert snr(results[name], result(name, module)) > LEAST_DB.get(name, 90), name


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
