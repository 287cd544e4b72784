from pathlib import Path

import librosa
import numpy as np
import pytest
import torch

import torchbank as tb
from tests.support import snr


@pytest.mark.filterwarnings("ignore:n_fft=.* is too large")
def test_the_saved_frames_are_librosas(noise, run):
    samples = noise(length=30_000, rate=22_050)
    assert "84 bins from 32.7 to 3951.1 Hz, 59 frames" in run("cqt in.wav -o a.npy -o a.svg")
    theirs = librosa.cqt(samples.mean(1), sr=22_050)
    assert snr(torch.from_numpy(theirs), torch.from_numpy(np.load("a.npy"))) > 30
    assert "C4" in Path("a.svg").read_text("utf-8")


def test_options_reach_the_transform_across_blocks(noise, run):
    samples = noise(length=1_200_000, rate=8000)
    run("cqt in.wav -o a.npy --channel 2 --power 1 --f-min 0.25k --hop-length 99 --gamma 3")
    wanted = tb.CQT(8000, 99, f_min=250, n_bands=48, gamma=3, power=1)(torch.tensor(samples[:, 1]))
    assert snr(wanted, torch.from_numpy(np.load("a.npy"))) > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--out is missing"),
        ("-o a.csv", "end it in .npy"),
        ("-o a.npy --n-bands 200", "use --n-bands 96 or fewer"),
        ("-o a.npy --hop-length 0", "--hop-length 0 is too small"),
        ("-o a.npy --f-min 0", "--f-min 0"),
        ("-o a.npy --f-min 9k", "--f-min 9000"),
        ("-o a.npy --bins-per-octave 0", "--bins-per-octave 0"),
        ("-o a.npy --channel 3", "use 1 to 2"),
        ("-o old.npy", "add --force"),
    ],
)
def test_mistakes_are_refused_by_their_flags(noise, refusal, options, message):
    noise()
    Path("old.npy").write_text("mine")
    assert message in refusal(f"cqt in.wav {options}")


def test_a_result_past_the_limit_is_refused(noise, refusal):
    noise(length=1_700_000, channels=1)
    assert "use a longer one" in refusal("cqt in.wav -o a.npy --hop-length 1")
