"""No output is clipped, partial, or written over another file."""

import errno
import io
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from scipy.signal.windows import tukey

from tests.support import ROOT, tone
from torchbank.cli import reading, writing

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, links and limits")
EQ = "eq in.wav --edges 1k --gains 0,0"
WRITERS = {
    f"{EQ} -o out.wav": "out.wav",
    "split in.wav --edges 1k -o .": "in_01_1000-8000Hz.wav",
    "analyze in.wav -o out.csv": "out.csv",
    "design -r 8k -o out.json": "out.json",
    "demo --erb 4 -o out.png": "out.png",
}


@pytest.mark.parametrize(("command", "name"), WRITERS.items())
def test_a_file_is_replaced_only_by_force(command, name, noise, run, refusal):
    noise()
    Path(name).write_text("mine")
    assert f"{name} exists; add --force" in refusal(command)
    run(command, "--force")
    assert Path(name).read_bytes() != b"mine"
    assert not list(Path().glob(".*"))


@posix
def test_an_input_is_not_replaced_even_by_force(noise, refusal):
    noise()
    os.symlink("in.wav", "soft.wav")
    os.link("in.wav", "hard.wav")
    for name in ("in.wav", "soft.wav", "hard.wav"):
        assert "is also an input" in refusal(f"{EQ} --force -o {name}")
    Path("edges.csv").write_text("1000")
    assert "is also an input" in refusal("analyze in.wav --edges edges.csv -o edges.csv --force")


@pytest.mark.parametrize("detour", ["q/..", "q/r/../..", "in.wav/.."])
def test_a_name_through_a_missing_folder_is_the_file_it_leads_to(detour, noise, refusal):
    noise()
    assert "is also an input" in refusal(f"{EQ} --force -o {detour}/in.wav")
    Path("edges.csv").write_text("1000")
    line = refusal(f"analyze in.wav --edges edges.csv --force -o {detour}/edges.csv")
    assert "is also an input" in line
    assert "exists; add --force" in refusal(f"analyze in.wav -o {detour}/edges.csv")
    Path("folder.wav").mkdir()
    assert "is a folder" in refusal(f"{EQ} --force -o {detour}/folder.wav")


def test_split_writes_through_a_missing_folder(noise, run):
    noise()
    run("split in.wav --edges 1k -o q/../bands")
    assert (sorted(os.listdir()), len(os.listdir("bands"))) == (["bands", "in.wav"], 2)


def test_folders_and_files_are_not_confused(noise, refusal):
    noise()
    Path("folder.wav").mkdir()
    assert "is a folder" in refusal(f"{EQ} --force -o folder.wav")
    assert "is a file, not a folder" in refusal("split in.wav -o in.wav")
    assert "named twice" in refusal("analyze in.wav -o a.csv -o ./a.csv")


def test_a_file_that_appears_during_the_work_is_kept(noise, attempt, monkeypatch):
    noise()
    monkeypatch.setattr(os, "fsync", lambda _: Path("out.wav").write_text("mine"))
    assert "out.wav exists" in attempt(f"{EQ} -o out.wav").err
    assert Path("out.wav").read_text() == "mine"


def test_a_file_system_without_links_will_do(noise, run, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    noise()
    monkeypatch.setattr(os, "link", refuse)
    run(f"{EQ} -o out.wav")
    assert sorted(os.listdir()) == ["in.wav", "out.wav"]


@pytest.mark.parametrize("output", ["out.wav --encoding 16", "out.flac"])
def test_clipping_is_refused_with_a_preamp_that_works(output, run, refusal):
    x = tone(1000, 16_000, 200_000).numpy() * np.linspace(0, 0.9, 200_000)
    soundfile.write("in.wav", x, 16_000)
    line = refusal(f"eq in.wav --gains 1k=6 --preamp -1 -o {output}")
    assert "would clip, first at 0:07.8" in line
    run(f"eq in.wav --gains 1k=6 -o {output}", *re.search(r"--preamp [-\d.]+", line)[0].split())
    assert 0.95 < np.abs(soundfile.read(output.split()[0])[0]).max() <= 1


@pytest.mark.parametrize("kind", ["mp3", "ogg", "opus"])
def test_lossy_output_gets_headroom_and_a_warning_without_it(kind, run, refusal, attempt):
    def peak():
        return np.abs(soundfile.read(f"out.{kind}")[0]).max()

    def preamp(line):
        return re.search(r"--preamp [-\d.]+", line)[0].split()

    chord = tone([220, 277, 330], 48_000, 48_000).numpy().sum(0)
    # Faded: libsndfile's Opus encoder can put a burst in the last milliseconds of loud sound.
    soundfile.write("in.wav", chord.clip(-0.9, 0.9) * tukey(48_000, 0.1), 48_000)
    command = f"eq in.wav --edges 1k --gains 6,6 --force -o out.{kind}"
    line = refusal(command)
    assert "headroom" in line
    run(command, *preamp(line))
    assert 0.6 < peak() <= 1
    status, _, line = attempt(command, "--preamp", -5.1)
    assert status == 0 and peak() > 1
    assert f"warning: out.{kind} decodes to {20 * np.log10(peak()):.2f} dB over" in line
    run(command, *preamp(line))
    assert 0.8 < peak() <= 1


@pytest.mark.parametrize("kind", ["mp3", "ogg", "opus"])
def test_split_warns_of_lossy_bands_that_clip(kind, attempt):
    soundfile.write("in.wav", np.random.default_rng(0).uniform(-0.8, 0.8, 9000), 48_000)
    status, _, line = attempt(f"split in.wav --edges 50 --format {kind} -o .")
    assert status == 0 and f"50-24000Hz.{kind} decodes to" in line


@pytest.mark.parametrize("kind", ["mp3", "ogg", "opus"])
@pytest.mark.parametrize("rate", [8000, 48_000])
def test_a_lossy_file_of_one_sample_is_written(kind, rate, run):
    soundfile.write("in.wav", [0.5], rate)
    run(f"{EQ} -o out.{kind}")
    assert soundfile.info(f"out.{kind}").frames >= 1


def test_float_output_keeps_its_overs_and_says_so(noise, attempt):
    x = noise()
    result = attempt(f"{EQ} --preamp 20 -o out.wav")
    assert result.status == 0 and "warning: out.wav peaks 9.54 dB over" in result.err
    np.testing.assert_allclose(soundfile.read("out.wav")[0], 10 * x, atol=1e-6)


@pytest.mark.parametrize("kind", writing.FORMATS)
def test_each_format_keeps_length_rate_and_channels(kind, noise, run):
    x = noise(length=70_000)
    run(f"{EQ} -o out.{kind}")
    y, rate = soundfile.read(f"out.{kind}")
    assert (y.shape, rate) == (x.shape, 16_000)
    assert np.corrcoef(x[:, 1], y[:, 1])[0, 1] > 0.7


def test_what_a_format_cannot_hold_is_named(noise, refusal):
    noise(channels=3, rate=44_100)
    for kind in ("mp3", "opus"):
        assert "as 3 channels at 44100 Hz" in refusal(f"{EQ} -o out.{kind}")


@pytest.mark.parametrize("command", [f"{EQ} -o o.ogg", "split in.wav --edges 1k --format ogg -o o"])
@pytest.mark.parametrize(("channels", "rate"), [(1, 200_001), (2, 352_800), (256, 16_000)])
def test_what_would_crash_the_vorbis_encoder_is_refused(command, channels, rate, noise, refusal):
    noise(length=500, channels=channels, rate=rate)
    assert f"as {channels} channels at {rate} Hz" in refusal(command)


@pytest.mark.parametrize(("channels", "rate"), [(1, 200_000), (255, 16_000)])
def test_vorbis_is_written_up_to_its_limits(channels, rate, noise, run):
    x = noise(length=500, channels=channels, rate=rate)
    run(f"{EQ} -o o.ogg")
    assert soundfile.read("o.ogg", always_2d=True)[0].shape == x.shape


def test_past_the_limit_of_its_header_wav_becomes_rf64(noise, attempt, refusal, monkeypatch):
    # The header promises 2^29 stereo samples: 4 GB as floats, and half that in 16 bits.
    noise("in.wav", format="FLAC")
    data = bytearray(Path("in.wav").read_bytes())
    data[22:26] = (2**29).to_bytes(4)
    Path("in.wav").write_bytes(data)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e12, free=1e12))
    for output in ("float.wav", "short.wav --encoding 16"):
        assert attempt(f"{EQ} --allow-truncated -o {output}").status == 0
    assert [soundfile.info(name).format for name in ("float.wav", "short.wav")] == ["RF64", "WAV"]
    assert "4 GB limit of AIFF" in refusal(f"{EQ} -o out.aiff")


def test_too_little_room_is_found_before_the_work(noise, refusal, monkeypatch):
    noise(length=100_000)
    usage = shutil.disk_usage(".")._replace(free=1_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "needs 1.6 MB" in refusal("split in.wav --edges 1k -o bands")


@posix
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "command",
    [
        *(f"{EQ} -o out.{kind}" for kind in writing.FORMATS),
        "split in.wav -o new/bands",
        "analyze in.wav --interval 0.01 -o out.csv",
        "cqt in.wav -o out.npy",
        "demo --erb 4",
    ],
)
def test_a_write_that_fails_leaves_nothing(command, noise, refusal, monkeypatch):
    import resource

    noise(length=80_000)
    limits, opened = resource.getrlimit(resource.RLIMIT_FSIZE), Path.open

    def limited(path, *args, **options):
        if path.suffix == ".part":
            resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        return opened(path, *args, **options)

    monkeypatch.setattr(Path, "open", limited)
    try:
        line = refusal(command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert re.search(r"(out\.\w+|Hz\.wav|demo\.png): File too large", line)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("moment", ["inside the encoder", "after the last sample"])
def test_a_signal_keeps_the_earlier_file(moment, noise, refusal, monkeypatch):
    opened, blocks = Path.open, reading.Recording.blocks

    class Interrupting(io.FileIO):
        def write(self, data):
            signal.raise_signal(signal.SIGTERM)
            return super().write(data)

    def interrupting_open(path, *args, **options):
        return (Interrupting if path.suffix == ".part" else opened)(path, *args, **options)

    def interrupting_blocks(*args):
        yield from blocks(*args)
        signal.raise_signal(signal.SIGTERM)

    noise(length=150_000)
    Path("out.flac").write_text("earlier")
    if moment == "inside the encoder":
        monkeypatch.setattr(Path, "open", interrupting_open)
    else:
        monkeypatch.setattr(reading.Recording, "blocks", interrupting_blocks)
    handler = signal.getsignal(signal.SIGTERM)
    assert "stopped by SIGTERM" in refusal(f"{EQ} -o out.flac --force")
    assert signal.getsignal(signal.SIGTERM) is handler


@posix
@pytest.mark.sweep
def test_a_terminal_shows_progress_and_ctrl_c_leaves_nothing():
    import pty
    import termios

    soundfile.write("in.flac", np.zeros(30_000_000, np.int16), 8000)
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with subprocess.Popen(
        [sys.executable, "-m", "torchbank", "split", "in.flac", "-o", "d", "--format", "flac"],
        stderr=theirs,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        shown = b""
        for awaited in (b"to go", b"stopped by SIGINT"):
            while awaited not in shown:
                more = os.read(ours, 1000)
                assert more
                shown += more
            if awaited == b"to go":
                process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    os.close(ours)
    assert b"Traceback" not in shown and os.listdir() == ["in.flac"]
