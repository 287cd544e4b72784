"""What `analyze` reads at a file's ends, and behind a weighting."""

import json

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve

import torchbank as tb
from tests.functional.test_weighting import DECIBELS, FREQUENCIES
from tests.support import tone


@pytest.fixture
def analyze(run):
    """The JSON of samples `(time, channels)`, and its levels as `(rows, channels)`."""

    def analyze(samples, options, rate=16_000):
        soundfile.write("in.wav", samples, rate, "DOUBLE")
        data = json.loads(run(f"analyze in.wav --format json {options}"))
        return data, np.array([row["level_db"] for row in data["levels"]], float)

    return analyze


def hiss(*shape):
    return np.random.default_rng(0).normal(scale=0.001, size=shape)


@pytest.mark.parametrize("length", [800, 48_000, 300_000])
def test_an_offset_moves_only_the_lowest_band(length, analyze):
    offsets = np.array([0, 0.01, -0.5])
    _, levels = analyze(hiss(length, 1) + offsets, "--octave 3")
    assert np.abs(levels[1:] - levels[1:, :1]).max() < 0.1
    assert levels[0, 1:] == pytest.approx(10 * np.log10(2 * offsets[1:] ** 2), abs=0.1)


@pytest.mark.parametrize("decay", [1e-3, 400, 2000])
def test_sound_at_the_very_ends_counts_in_full(decay, analyze):
    response = 100 * hiss(16_000) * np.exp(-np.arange(16_000) / decay)
    _, levels = analyze(np.stack([response, response[::-1], response + 0.01], 1), "--octave 3")
    filters = tb.FilterBank.octave(16_000, 3, crossover="power").impulse_responses()
    energy = [(np.abs(fftconvolve(response, taps.numpy())) ** 2).sum() for taps in filters]
    errors = levels - 10 * np.log10(np.array(energy) / 16_000)[:, None]
    assert np.abs(errors[1:]).max() < 0.02


def test_steady_leaves_out_the_ends_where_a_hum_is_cut(analyze):
    x = hiss(80_000, 1) + [0, 0.5] * np.cos(2 * np.pi * 50 * np.arange(80_000) / 16_000)[:, None]
    _, cut = analyze(x, "--octave 3")
    data, steady = analyze(x, "--octave 3 --steady")
    hum = [round(row["center_hz"]) for row in data["levels"]].index(50)
    assert cut[hum + 6, 1] - cut[hum + 6, 0] > 25
    assert np.abs(np.diff(steady[hum + 2 :])).max() < 0.1
    assert steady[hum, 1] == pytest.approx(-6.02, abs=0.02)
    assert 0 < data["start_s"] == pytest.approx(5 - data["end_s"])


def test_the_first_and_last_intervals_of_steady_noise_read_as_the_others(analyze):
    _, levels = analyze(hiss(4000, 400), "--f-min 125 --interval 0.01")
    power = (10 ** (levels / 10)).mean(1).reshape(25, -1)
    assert np.abs(10 * np.log10(power[[0, -1]] / power.mean(0))).max() < 0.6


@pytest.mark.parametrize("curve", DECIBELS)
def test_weighted_tones_read_as_the_standards_table(curve, analyze):
    x = tone(FREQUENCIES.tolist(), 48_000, 96_000).numpy().T
    data, levels = analyze(x, f"--edges 1k --steady --weighting {curve}", 48_000)
    (total,) = (row["level_db"] for row in data["totals"])
    # The table is rounded to 0.1 dB, and the lowest tones have a fraction of a cycle over.
    np.testing.assert_allclose(total, DECIBELS[curve], atol=0.1)
    np.testing.assert_allclose(10 * np.log10(np.nansum(10 ** (levels / 10), 0)), total, atol=0.05)
    assert data["weighting"] == curve


def test_a_weighted_total_over_blocks_and_intervals_is_that_of_the_spectrum(analyze):
    x = 100 * hiss(400_000) * np.hanning(400_000)
    data, _ = analyze(x, "--edges 1k --weighting a --interval 5")
    gain = tb.functional.frequency_weighting(torch.fft.rfftfreq(400_000, 1 / 16_000)).numpy()
    weighted = np.fft.irfft(gain * np.fft.rfft(x)).reshape(5, -1)
    found = [row["level_db"][0] for row in data["totals"]]
    assert found == pytest.approx(10 * np.log10(2 * weighted.var(1)), abs=0.01)


def test_each_format_gives_the_total(analyze, run):
    data, _ = analyze(hiss(8000), "--weighting C")
    (total,) = data["totals"][0]["level_db"]
    table = run("analyze in.wav --weighting C --format table -o a.png").splitlines()
    assert table[1].endswith("dB(C)") and table[-1].split() == ["total", f"{total:.2f}"]
    assert run("analyze in.wav --weighting C --format csv").endswith(f"\ntotal,,,,{total}\n")
