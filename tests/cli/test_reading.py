"""Every audio file gives its samples, or one line that says what is wrong and where."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.support import DATA, needs_data

COPY = "eq --gains 1k=0 --edges 1k --encoding double -o out.wav"
KINDS = {kind: {} for kind in ("wav", "rf64", "w64", "aiff", "au", "flac", "ogg", "mp3")}
KINDS["opus"] = {"format": "OGG", "subtype": "OPUS"}
ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")


def assert_copied(samples):
    copy = soundfile.read("out.wav", always_2d=True)[0]
    np.testing.assert_allclose(copy, samples, atol=2e-7)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *KINDS.items(),
        *(("wav", {"subtype": s}) for s in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
    ],
)
def test_each_format_gives_its_samples(kind, options, noise, run):
    samples = noise(f"in.{kind}", 40_001, **options)
    run(COPY, f"in.{kind}")
    assert_copied(samples)


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_refused_with_the_place_or_used_on_request(
    kind, noise, refusal, attempt
):
    path = Path(f"in.{kind}")
    samples = noise(path, 160_000, **KINDS[kind])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    line = refusal(COPY, path)
    assert "cut short" in line and "--allow-truncated" in line
    place = int(re.search(r"0:0\d\.\d{3} \(sample ([\d,]+)\)", line)[1].replace(",", ""))
    assert 60_000 < place <= 80_000
    result = attempt(COPY, path, "--allow-truncated")
    assert result.status == 0 and result.err.count("\n") == result.err.count("warning") == 1
    assert_copied(samples[:place])


@pytest.mark.parametrize("kind", ["flac", "ogg", "opus", "mp3"])
def test_a_hole_in_a_compressed_file_is_found(kind, noise, refusal):
    path = Path(f"in.{kind}")
    noise(path, 160_000, **KINDS[kind])
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 3000] = bytes(3000)
    path.write_bytes(data)
    assert re.search(r"damaged just after 0:0[345]", refusal(COPY, path))


@pytest.mark.parametrize("kind", ["flac", "ogg", "opus", "mp3"])
def test_joined_files_are_not_silently_shortened(kind, noise, refusal):
    for name in "ab":
        noise(f"{name}.{kind}", 80_000, **KINDS[kind])
    Path("joined").write_bytes(Path(f"a.{kind}").read_bytes() + Path(f"b.{kind}").read_bytes())
    assert re.search("stops .*at 0:05.000", refusal(COPY, "joined"))


def test_a_wav_from_a_pipe_is_not_taken_for_truncated(noise, run):
    samples, data = noise(), bytearray(Path("in.wav").read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    Path("in.wav").write_bytes(data)
    run(COPY, "in.wav")
    assert_copied(samples)


@pytest.mark.parametrize(("counted", "place"), [(0, "0:00.000"), (64_000, "0:01.000")])
def test_a_wav_whose_header_was_not_finished_is_not_silently_shortened(
    counted, place, noise, refusal
):
    noise(length=160_000)
    data = bytearray(Path("in.wav").read_bytes())
    data[4:8], data[40:44] = (counted + 36).to_bytes(4, "little"), counted.to_bytes(4, "little")
    Path("in.wav").write_bytes(data)
    assert f"goes on after {place}" in refusal(COPY, "in.wav")


def test_a_large_tag_after_the_samples_is_no_fault(noise, run):
    samples = noise()
    with Path("in.wav").open("ab") as file:
        file.write(b"id3 " + (256_000).to_bytes(4, "little") + bytes(range(256)) * 1000)
    run(COPY, "in.wav")
    assert_copied(samples)


def test_a_flac_from_a_pipe_has_no_length(noise, run):
    samples, data = noise("in.flac"), bytearray(Path("in.flac").read_bytes())
    data[22:26] = bytes(4)
    Path("in.flac").write_bytes(data)
    run(COPY, "in.flac")
    assert_copied(samples)
    assert "0:00.500" in run("analyze in.flac")


@pytest.mark.parametrize("states_length", [True, False])
@pytest.mark.parametrize("length", [100, 32_768, 441_000])
def test_a_flac_with_a_tag_at_its_end_is_whole(length, states_length, noise, run):
    samples, data = noise("in.flac", length), bytearray(Path("in.flac").read_bytes())
    if not states_length:
        data[22:26] = bytes(4)
    Path("in.flac").write_bytes(data + ID3V1)
    run(COPY, "in.flac")
    assert_copied(samples)


@pytest.mark.parametrize("start", [b"APETAGEX", b"ID3\4\0", None])
def test_a_long_tag_or_padding_after_a_flac_is_not_taken_for_sound(start, noise, run):
    samples = noise("in.flac", 40_000)
    tail = start + np.random.default_rng(0).bytes(200_000) if start else bytes(200_000)
    Path("in.flac").write_bytes(Path("in.flac").read_bytes() + tail + ID3V1)
    run(COPY, "in.flac")
    assert_copied(samples)


def test_a_flac_that_outlasts_its_header_is_not_silently_shortened(noise, refusal):
    noise("in.flac", 80_000)
    data = bytearray(Path("in.flac").read_bytes())
    data[22:26] = (16_000).to_bytes(4)
    Path("in.flac").write_bytes(data + ID3V1)
    assert "goes on after 0:01.000" in refusal(COPY, "in.flac")


def test_a_tag_does_not_hide_that_a_flac_is_cut_short(noise, refusal):
    noise("in.flac", 40_000)
    Path("in.flac").write_bytes(Path("in.flac").read_bytes()[:-500] + ID3V1)
    assert "cut short" in refusal(COPY, "in.flac")


@pytest.mark.parametrize("bits", [12, 15, 20, 32])
def test_a_flac_of_an_unusual_depth_gets_a_conversion(bits, noise, refusal):
    noise("in.flac")
    data = bytearray(Path("in.flac").read_bytes())
    data[20:22] = (int.from_bytes(data[20:22]) & ~(31 << 4) | bits - 1 << 4).to_bytes(2)
    Path("in.flac").write_bytes(data)
    line = refusal(COPY, "in.flac")
    assert f"{bits}-bit samples" in line and "pcm_s32le OUT.wav" in line


def test_an_mp3_that_does_not_state_its_length_is_never_silently_shortened(attempt):
    samples = np.random.default_rng(0).uniform(-0.3, 0.3, 441_000)
    samples[22_050:] = 0
    soundfile.write("in.mp3", samples, 44_100)
    data = Path("in.mp3").read_bytes()
    Path("in.mp3").write_bytes(data[data.index(b"\xff\xfb", 4) :])
    result = attempt(COPY, "in.mp3")
    assert "stops early" in result.err or soundfile.info("out.wav").frames >= 441_000


@pytest.mark.parametrize("command", [COPY, "split -o a/b", "analyze -o a.csv", "demo"])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "-inf"), (1e30, "1e+30")])
def test_a_bad_sample_is_placed(command, value, name, refusal):
    samples = np.zeros((200_000, 2))
    samples[168_000, 1] = value
    soundfile.write("in.wav", samples, 16_000, "FLOAT")
    assert f"{name} at 0:10.500 (sample 168,000) in channel 2" in refusal(command, "in.wav")


def test_what_is_no_recording_is_named(noise, refusal):
    noise("none.wav", 0)
    Path("empty.wav").touch()
    Path("text.raw").write_text("not audio, but long enough to be looked at")
    assert "has no samples" in refusal(COPY, "none.wav")
    assert "is empty" in refusal(COPY, "empty.wav")
    assert "cannot be read as audio" in refusal(COPY, "text.raw")
    assert "is a folder" in refusal(COPY, ".")
    assert "two\\nlines.wav: No such file" in refusal(COPY, "two\nlines.wav")


@needs_data
def test_files_as_recorders_and_editors_write_them(attempt, refusal):
    with (DATA / "formats.csv").open() as table:
        for row in csv.DictReader(table):
            path = DATA / "formats" / row["file"]
            if row["note"]:
                cause = "cut short" if row["note"] == "truncated" else "libsndfile cannot read"
                assert cause in refusal("split -o refused", path)
                continue
            status, bands, err = attempt("split --edges 1k", path, "-o", row["file"])
            assert status == 0 and (not err or (row["peak"] == "1.0000" and "over full" in err))
            total = sum(soundfile.read(name, always_2d=True)[0] for name in bands.splitlines())
            assert total.shape == (int(row["frames"]), int(row["channels"]))
            assert np.abs(total).max() == pytest.approx(float(row["peak"]), abs=6e-5)
            np.testing.assert_allclose(total, soundfile.read(path, always_2d=True)[0], atol=2e-7)
