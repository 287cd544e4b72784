"""What each command computes."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve

import torchbank as tb
from tests.support import shaken, snr, tone

EDGES = [0, 500, 2000, 8000]


def read(path):
    return soundfile.read(path, always_2d=True)[0]


def columns(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


# This bank's blocks have 61,440 new samples, and 2,048 of context on each side.
@pytest.mark.parametrize("length", [1, 777, 61_439, 61_440, 61_441, 63_488, 122_980, 189_323])
def test_split_in_blocks_equals_the_whole_signal_split(length, noise, run):
    x = noise(length=length)
    paths = run("split in.wav --edges 500,2k --out bands").split()
    names = ["in_00_0-500Hz.wav", "in_01_500-2000Hz.wav", "in_02_2000-8000Hz.wav"]
    assert paths == [str(Path("bands", name)) for name in names]
    bands = np.stack([read(path) for path in paths])
    assert snr(x, bands.sum(0)) > 140
    whole = tb.FilterBank(EDGES, 16_000).split(torch.from_numpy(x.T.copy()))
    assert snr(whole.permute(1, 2, 0), bands) > 120


def test_split_warns_of_files_from_another_split(noise, run, attempt):
    noise()
    run("split in.wav --edges 1k -o bands")
    assert "2 files of an earlier split" in attempt("split in.wav --edges 2k -o bands").err


def test_eq_gives_each_tone_its_gain(run):
    tones = 0.1 * tone([125, 1000, 4000], 16_000, 160_000).numpy()
    soundfile.write("in.wav", tones.sum(0), 16_000, "DOUBLE")
    printed = run("eq in.wav --gains 125=6,4k=-inf --preamp -1 -o out.wav")
    assert "+5.00" in printed and "-inf" in printed
    expected = 10 ** (5 / 20) * tones[0] + 10 ** (-1 / 20) * tones[1]
    assert snr(expected[20_000:-20_000], read("out.wav")[20_000:-20_000, 0]) > 80


def test_eq_equals_the_equalizer_on_a_learned_bank(noise, run):
    x, bank = noise(length=150_000), shaken(tb.FilterBank(EDGES, 16_000, learnable=True)).frozen()
    Path("bank.json").write_text(json.dumps(bank.to_dict()))
    run("eq in.wav --bank bank.json --gains -6,2,-20 -o out.wav")
    expected = tb.Equalizer(bank, [-6, 2, -20])(torch.from_numpy(x.T.copy()))
    assert snr(expected.T, read("out.wav")) > 120


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.aiff"])
@pytest.mark.parametrize("bits", [16, 24])
def test_a_flat_eq_returns_every_bit_even_at_full_scale(name, bits, run):
    x = np.random.default_rng(0).integers(-(2**31), 2**31, 9000, dtype=np.int32)
    x[:2] = -(2**31), 2**31 - 1
    soundfile.write("in.wav", x, 16_000, f"PCM_{bits}")
    run(f"eq in.wav --gains 1k=0 --encoding {bits} -o {name}")
    np.testing.assert_array_equal(read(name), read("in.wav"))


def test_gains_in_order_may_leave_out_the_bands_that_only_complete_the_spectrum(noise, run):
    noise()
    options = "eq in.wav --f-min 500 --f-max 1k --force -o out.wav --gains"
    assert run(options, "3,-2") == run(options, "0,3,-2,0") == run(options, "500=3,1k=-2")


@pytest.mark.parametrize("interval", [0.001, 0.37, 2.5, 100])
def test_levels_over_time_equal_direct_convolution(interval, run):
    x = np.random.default_rng(0).normal(size=320_000) * np.geomspace(0.3, 0.001, 320_000)
    soundfile.write("in.wav", x, 16_000, "FLOAT")
    found = columns(run(f"analyze in.wav --edges 500,2k --interval {interval} --format csv"))
    power = 10 ** (found["ch1_db"].reshape(-1, 3) / 10)
    borders = np.rint(16_000 * np.append(found["start_s"][::3], found["end_s"][-1])).astype(int)
    assert borders[-1] == 320_000 and len(power) == np.ceil(20 / interval)
    bank = tb.FilterBank(EDGES, 16_000, crossover="power")
    for k, taps in enumerate(bank.impulse_responses()):
        direct = np.abs(fftconvolve(x, taps.numpy())) ** 2
        energy = power[:, k] * np.diff(borders)
        assert 10 * np.log10(energy.sum() / direct.sum()) == pytest.approx(0, abs=0.006)
        if interval > 0.1:
            expected = np.add.reduceat(direct, np.append(0, borders[1:-1] + len(taps) // 2))
            np.testing.assert_allclose(10 * np.log10(energy / expected), 0, atol=0.05)


def test_a_sine_reads_its_level_and_splits_evenly_on_an_edge(run):
    x = 0.1 * tone([1000, 1412.5375], 16_000, 160_000).numpy()
    soundfile.write("in.wav", x.T, 16_000, "FLOAT")
    found = columns(run("analyze in.wav --format csv"))
    band = found["center_hz"].tolist().index(1000)
    assert found["ch1_db"][band] == pytest.approx(-20, abs=0.02)
    assert found["ch2_db"][band : band + 2] == pytest.approx([-23.01, -23.01], abs=0.05)


def test_the_formats_of_levels_agree_and_json_has_null_for_silence(noise, run):
    soundfile.write("in.wav", noise() * [1, 0], 16_000)
    table = run("analyze in.wav --format table -o a.csv -o a.json -o a.txt -o a.png -o a.svg")
    assert table == Path("a.txt").read_text()
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    found, data = columns(Path("a.csv").read_text()), json.loads(Path("a.json").read_text())
    assert (data["sample_rate"], data["channels"], data["length"]) == (16_000, 2, 8000)
    assert [band["level_db"] for band in data["levels"]] == [[v, None] for v in found["ch1_db"]]
    assert [float(row.split()[-2]) for row in table.splitlines()[2:]] == found["ch1_db"].tolist()
    assert (found["ch2_db"] == -np.inf).all()


def test_design_prints_its_figures_and_saves_a_bank_that_the_others_read(noise, run, refusal):
    printed = run("design -r 16k --mel 16 --max-latency 0.032 -o bank.json -o bank.png")
    bank = tb.FilterBank.mel(16_000, 16, max_latency=0.032)
    assert json.loads(Path("bank.json").read_text()) == bank.to_dict()
    latency = tb.StreamingAnalysis(bank).latency + tb.StreamingSynthesis(bank).latency
    assert f"{latency} samples ({latency / 16:.1f} ms) with synthesis" in printed
    assert f"B = {bank.frame_bounds()[1]:.3f}" in printed
    assert printed.startswith(run("design --bank bank.json"))
    noise()
    assert len(run("split in.wav --bank bank.json -o bands").splitlines()) == 16
    noise(rate=8000)
    assert "for 16000 Hz, not 8000 Hz" in refusal("analyze in.wav --bank bank.json")


@pytest.mark.parametrize(
    ("options", "bank"),
    [
        ("--octave 3", lambda: tb.FilterBank.octave(16_000, 3, crossover="power")),
        ("--crossover amplitude", lambda: tb.FilterBank.octave(16_000, crossover="amplitude")),
        ("--erb 32 --max-latency 0.006", lambda: tb.FilterBank.erb(16_000, 32, max_latency=0.006)),
    ],
)
def test_design_has_the_librarys_defaults(options, bank, run):
    run(f"design -r 16k {options} -o bank.json")
    assert json.loads(Path("bank.json").read_text()) == bank().to_dict()


def test_a_saved_octave_bank_measures_as_the_option_does(noise, run):
    noise()
    run("design -r 16k --octave 3 -o bank.json")
    assert run("analyze in.wav --bank bank.json") == run("analyze in.wav --octave 3")


def test_a_bank_file_keeps_its_crossover(noise, run):
    x, bank = noise(), tb.FilterBank.octave(16_000, crossover="amplitude")
    Path("bank.json").write_text(json.dumps(bank.to_dict()))
    bands = np.stack([read(path) for path in run("split in.wav --bank bank.json -o d").split()])
    assert snr(bank.split(torch.from_numpy(x.T.copy())).permute(1, 2, 0), bands) > 120


def test_the_demo_reuses_its_picture_and_overwrites_no_other(run):
    printed = run("demo")
    assert float(printed.split("the error is ")[1].split()[0]) > 125
    assert "already in torchbank-demo.png" in run("demo")
    assert [path.name for path in Path().iterdir()] == ["torchbank-demo.png"]
    Path("torchbank-demo.png").write_text("mine")
    assert "Wrote torchbank-demo-2.png" in run("demo")
    assert Path("torchbank-demo.png").read_text() == "mine"


def test_the_demo_takes_the_beginning_of_a_file_of_any_name(noise, run):
    noise("$x{$ \u97f3.wav", length=31 * 8000, rate=8000)
    assert "0:30.000, 2 channels at 8000 Hz (only the" in run("demo", "$x{$ \u97f3.wav")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("split in.wav", "--out"),
        ("split in.wav -o d --mel 8 --erb 8", "not allowed with"),
        ("split in.wav -o d --mel 0", "--mel 0 is too small; use 1 or more"),
        ("split in.wav -o d --mel 1000000", "--mel 1000000 is above the limit; use 8192"),
        ("split in.wav -o d --f-max 9k", "--f-max 9000 Hz is above the Nyquist"),
        ("split in.wav -o d --f-min low", "'low' is not a frequency"),
        ("split in.wav -o d --edges 1k --f-min 50", "--f-min does not apply to --edges"),
        ("split in.wav -o d --edges 1k,9k", "value 2: 9000 Hz is outside the spectrum"),
        ("split in.wav -o d --edges 1000,1000.001", "above the limit"),
        ("split in.wav -o d --bank in.wav", "not a small text file"),
        ("split in.wav -o d --format flac --encoding float", "cannot have --encoding float"),
        ("eq in.wav -o out.wav --gains 1,2", "2 gains, and the bank has 10 bands, or 8 from"),
        ("eq in.wav -o out.wav --gains 1k=1,1.1k=2", "has a gain already"),
        ("eq in.wav -o out.m4a --gains 1k=1", "end it in .wav"),
        ("analyze in.wav --interval 0", "out of range"),
        ("analyze in.wav --interval nan", "out of range"),
        ("analyze in.wav --interval 0.0001 --mel 1100", "more than 10,000,000 levels"),
        ("analyze in.wav --weighting B", "invalid choice"),
        ("analyze in.wav --octave 3 --steady", "in.wav lasts 0.5 s"),
        ("design", "--sample-rate"),
        ("design -r 16k --overlap 5e-324", "e-324 is too small; use 1e-12 or more"),
        ("design -r 16k --max-latency 1e308", "--max-latency 1e+308 is too large"),
        ("design -r 16k --mel 80 --max-latency 0.001", "--max-latency 0.001"),
        ("design -r 16k --stopband-db 19.5", "--stopband-db 19.5 is too small; use 20"),
    ],
)
def test_mistakes_get_one_line(command, cause, noise, refusal):
    noise()
    assert cause in refusal(command)


REALS = ("5e-324", "1e-9", "1e-6", "0", "-1", "1e12", "1e308", "-1e308", "nan", "inf")
COUNTS = ("-1", "0", "1", 2**30, 10**400)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("command", "values"),
    [
        *(
            (f"design -r 16k --{n}", COUNTS)
            for n in ["octave", "mel", "erb", "bark", "linear", "cqt"]
        ),
        ("design -r 16k --cqt 4 --f-min 1k --bins-per-octave", COUNTS),
        *((f"design -r 16k --mel 4 --{n}", COUNTS) for n in ("oversample", "max-hop")),
        *(
            (f"design -r 16k --mel 4 --{name}", REALS)
            for name in ["f-min", "f-max", "stopband-db", "overlap", "transition", "max-latency"]
        ),
        *((f"design -r 16k --{n} 3 --f-min", REALS) for n in ("octave", "cqt")),
        *((f"design --{n} 3 --sample-rate", REALS) for n in ("octave", "bark", "linear")),
        ("analyze in.wav --edges 1k --interval", REALS),
        ("eq in.wav --edges 1k --gains 0,0 --force -o out.wav --preamp", REALS),
    ],
)
def test_any_number_gives_a_result_or_one_line(command, values, noise, attempt):
    noise(length=100)
    for value in values:
        status, out, err = attempt(f"{command}={value}")
        assert (bool(out), err.count("\n")) == ((False, 1) if status else (True, 0))
        assert "nan" not in out


@pytest.mark.parametrize(
    ("written", "typed", "message"),
    [
        ("stopband_db", "stopband", "'stopband'; the nearest valid key is 'stopband_db'"),
        ("halves", "Halves", "'Halves'; the nearest valid key is 'halves'"),
        ("format", "fromat", "is not a stored bank, which has a 'format'"),
        ("overlap", "lap", "'lap'; the nearest valid key is 'overlap'"),
        ("order", 'hop": 4, "order', "'hop'; the nearest valid key is 'hops'"),
    ],
)
def test_a_wrong_key_in_a_banks_file_is_named(written, typed, message, refusal):
    text = json.dumps(tb.FilterBank(EDGES, 16_000).to_dict())
    Path("bank.json").write_text(text.replace(f'"{written}"', f'"{typed}"'))
    line = refusal("design --bank bank.json")
    assert line.startswith("torchbank: bank.json: ") and message in line


def test_a_missing_key_in_a_banks_file_is_named(refusal):
    data = tb.FilterBank(EDGES, 16_000).to_dict()
    del data["scale"]
    Path("bank.json").write_text(json.dumps(data))
    assert "'scale' is missing" in refusal("design --bank bank.json")


def test_a_bank_of_a_later_format_is_not_blamed_for_its_keys(refusal):
    data = tb.FilterBank(EDGES, 16_000).to_dict() | {"format": 1000, "new": 1}
    Path("bank.json").write_text(json.dumps(data))
    assert "upgrade torchbank" in refusal("design --bank bank.json")


@pytest.mark.parametrize(
    ("module", "command"),
    [
        ("soundfile", "analyze in.wav"),
        ("tqdm", "split in.wav -o bands"),
        ("matplotlib.figure", "demo"),
        ("matplotlib.figure", "analyze in.wav -o levels.png"),
        ("chardet", "design --bank in.wav"),
    ],
)
def test_a_missing_extra_gets_one_line(module, command, noise, refusal, monkeypatch):
    noise()
    monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[cli]"' in refusal(command)


@pytest.mark.parametrize("command", ["", "demo", "design", "split", "analyze", "eq", "cqt"])
def test_help(command, run):
    assert run(f"{command} --help").startswith(f"usage: torchbank {command}")
