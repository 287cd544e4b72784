import importlib
import json
import shutil
from collections import Counter

import pytest
import soundfile
import torch

from tests.support import DATA, ROOT, needs_data, tone

pytest.importorskip("torchaudio")


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "data" / "recordings"
    folder.mkdir(parents=True)
    soundfile.write(folder / "3_a_0.wav", tone(500, 8000, 2000) / 2, 8000)
    soundfile.write(folder / "7_b_0.wav", tone([1000, 1000], 16_000, 16_000).T / 2, 16_000)
    (folder / "._3_a_0.wav").write_text("not sound")
    return folder


@pytest.mark.sweep
def test_quick_mode_trains_every_model(load, tmp_path, capsys):
    example = load("digits")
    example.main(["--quick", "--out", str(tmp_path)])
    found = [json.loads(line) for line in (tmp_path / "results.jsonl").read_text().splitlines()]
    assert [(result["speaker"], result["model"]) for result in found] == [
        (speaker, name) for speaker in ("high", "low") for name in example.FRONT_ENDS
    ]
    assert min(result["accuracy"] for result in found) > 60
    assert example.table(found) in capsys.readouterr().out
    assert (tmp_path / "learned-bank-low.png").read_bytes().startswith(b"\x89PNG")


def test_filters_learn_for_their_steps_and_then_stay(load):
    example, history = load("digits"), []
    front_end, classifier = example.FRONT_ENDS["learned-bank"](), example.Classifier()
    bank = front_end.bank
    classifier.register_forward_hook(
        lambda *_: history.append([bank.shape.detach().clone(), bank.stretch.detach().clone()])
    )
    settings = {"steps": 5, "bank_steps": 2, "rate": 1e-2, "bank_rate": 1e-2}
    example.train(front_end, classifier, example.synthesize(), **settings)
    for values in zip(*history, strict=True):
        assert list(map(torch.equal, values[1:], values)) == [False, False, True, True]


def test_front_ends_agree_on_bands_and_frames(load):
    x = tone([300, 1000, 3000], 8000, 5120, torch.float32)
    powers = [make()(x) for make in load("recognition.models").FRONT_ENDS.values()]
    assert {power.shape for power in powers} == {(3, 24, 41)}
    assert len({tuple(power[..., 20].argmax(-1).tolist()) for power in powers}) == 1


@needs_data
def test_the_wide_bank_is_close_to_log_mel(load):
    clips = load("recognition.data").read(DATA / "digits").clips[::15]

    def levels(name):
        power = load("recognition.models").FRONT_ENDS[name]()(clips)
        level = 10 * (power / power.amax((1, 2), keepdim=True) + 1e-4).log10()
        return level - level.mean((0, 2), keepdim=True)

    for name, documented in ("bank", 2.2), ("wide-bank", 0.35):
        distance = (levels(name) - levels("log-mel")).square().mean().sqrt()
        assert distance.item() == pytest.approx(documented, rel=0.05)


def test_an_archive_reads_as_its_folder_does(load, folder, tmp_path):
    read = load("recognition.data").read
    shutil.make_archive(tmp_path / "packed" / "recordings", "gztar", folder.parent)
    expected = read(folder.parent)
    assert (expected.digits.tolist(), expected.speakers) == ([3, 7], ["a", "b"])
    assert (torch.fft.rfft(expected.clips).abs().argmax(-1) * 8000 / 5120).tolist() == [500, 1000]
    for path in tmp_path / "packed", tmp_path / "packed" / "recordings.tar.gz":
        assert torch.equal(read(path).clips, expected.clips)
    seen, unseen = expected.leave_out("a")
    assert (seen.digits.tolist(), unseen.digits.tolist()) == ([7], [3])


def test_a_long_clip_keeps_its_loudest_stretch(load):
    clip = torch.full((20_000,), 0.01)
    clip[9000 : 9000 + 5120] = 0.5
    assert torch.equal(load("recognition.data").fit(clip), torch.ones(5120))


def test_the_spread_is_over_seeds_and_differences_are_paired(load):
    scores = {"x": [[80, 90], [60, 70]], "y": [[84, 94], [60, 70]]}
    results = [
        {"model": name, "speaker": speaker, "seed": seed, "accuracy": float(value)}
        for name, rows in scores.items()
        for speaker, row in zip("ab", rows, strict=True)
        for seed, value in enumerate(row)
    ]
    assert load("digits").table(results).splitlines()[-2:] == [
        "| Mean | 75.0 ± 7.1 | 77.0 ± 7.1 |",
        "| Mean less x's | 0.0 ± 0.0 | 2.0 ± 0.0 |",
    ]


@needs_data
def test_the_public_data_is_as_documented(load):
    recordings = load("recognition.data").read(DATA / "digits")
    counts = Counter(zip(recordings.speakers, recordings.digits.tolist(), strict=True))
    assert list(counts.values()) == [50] * 60


def test_bad_input_is_refused_before_training(load, folder, tmp_path, capsys):
    def refusal(*arguments):
        with pytest.raises(SystemExit):
            load("digits").main(["--out", str(tmp_path / "new"), *map(str, arguments)])
        assert not (tmp_path / "new").exists()
        return capsys.readouterr().err

    assert "not an empty folder" in refusal("--quick", "--out", folder)
    assert "--bank-steps is 0" in refusal("--quick", "--bank-steps", 0)
    assert "No such file" in refusal(tmp_path / "absent")
    shutil.make_archive(tmp_path / "cut", "gztar", folder)
    cut = tmp_path / "cut.tar.gz"
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2])
    assert "not a whole .tar.gz" in refusal(cut)
    shutil.copy(folder / "3_a_0.wav", folder.parent)
    assert "two files named 3_a_0.wav" in refusal(folder.parent)
    soundfile.write(folder / "7_b_0.wav", torch.zeros(100), 8000)
    assert "7_b_0.wav is silent" in refusal(folder)
    (folder / "7_b_0.wav").write_text("not sound")
    assert "7_b_0.wav cannot be read" in refusal(folder)
    (folder / "7_b_0.wav").unlink()
    assert "needs two or more" in refusal(folder)
