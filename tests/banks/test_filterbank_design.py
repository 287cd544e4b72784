"""Constructors, stored designs and bad arguments."""

import csv
import json
import math

import numpy as np
import pytest
import scipy.signal
import torch
import torchaudio

import torchbank as tb
from tests.support import DATA, needs_data, snr

FilterBank = tb.FilterBank


def table(name):
    with open(DATA / "tables" / name, newline="") as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([float(row[key] or "-inf") for row in rows]) for key in rows[0]}


def test_what_is_left_out_becomes_ordinary_bands():
    bank = FilterBank([100, 300, 900], 8000)
    assert bank.edges.tolist() == [0, 100, 300, 900, 4000]
    assert bank.centers.tolist() == [50, 200, 600, 2450]
    assert (len(bank), bank.inner, bank.sample_rate) == (4, slice(1, 3), 8000)


def test_a_sliver_left_over_does_not_lengthen_the_filters():
    whole, sliver = (FilterBank.mel(16_000, 40, f_max=f_max) for f_max in (8000, 7999))
    longest = [max(map(len, bank.impulse_responses())) for bank in (whole, sliver)]
    assert longest[1] < 1.01 * longest[0]


def test_hops_are_the_largest_that_cover_band_and_transitions():
    # The supports are 600, 1100 and 2700 Hz.
    assert FilterBank([0, 500, 1500, 4000], 8000, transition=50).hops == (8, 4, 2)
    assert FilterBank([0, 500, 1500, 4000], 8000, transition=50, oversample=4).hops == (2, 1, 1)
    assert FilterBank([0, 500, 1500, 4000], 8000, transition=50, max_hop=5).hops == (4, 4, 2)


def test_one_transition_gives_one_window_and_several_give_several():
    assert len(set(map(len, FilterBank.mel(8000, 9, transition=30).impulse_responses()))) == 1
    lengths = list(map(len, FilterBank([500, 900], 8000, transition=[20, 80]).impulse_responses()))
    assert lengths[0] == lengths[1] > 3.9 * lengths[2]


@pytest.mark.parametrize("mel_scale", ["htk", "slaney"])
def test_mel_edges_and_centres_match_torchaudio(mel_scale):
    functional = torchaudio.functional.functional
    ends = [functional._hz_to_mel(hz, mel_scale) for hz in (30, 7000)]
    points = functional._mel_to_hz(torch.linspace(*ends, 41, dtype=torch.float64), mel_scale)
    bank = FilterBank.mel(16_000, 20, f_min=30, f_max=7000, mel_scale=mel_scale)
    torch.testing.assert_close(bank.edges[1:-1], points[::2])
    torch.testing.assert_close(bank.centers[bank.inner], points[1::2])


def test_erb_bands_follow_the_equivalent_rectangular_bandwidth():
    bank = FilterBank.erb(32_000, 100)
    share = bank.edges.diff() / (24.7 * (4.37 * bank.centers / 1000 + 1))
    assert share.max() / share.min() < 1.0001


def test_cqt_centres_are_the_notes():
    bank = FilterBank.cqt(22_050, n_bands=84)
    centers = bank.centers[bank.inner]
    assert len(centers) == 84
    assert centers[[0, 45, 57]].tolist() == pytest.approx([32.7032, 440, 880], abs=1e-4)


def test_octave_bands_are_chosen_by_nominal_centre():
    def centres(*args, **options):
        bank = FilterBank.octave(*args, **options)
        return bank.centers[bank.inner].tolist()

    assert centres(48_000, 3)[::30] == pytest.approx([19.953, 19_953], rel=1e-4)
    assert centres(44_100, 3)[-1] == pytest.approx(15_849, rel=1e-4)
    assert len(centres(44_100, 3, f_max=20_000)) == 31
    assert centres(44_100, f_min=31.5, f_max=125) == pytest.approx([31.623, 63.096, 125.89], 1e-4)
    assert centres(44_100, 2, f_min=900, f_max=1300) == pytest.approx([1188.5], 1e-4)


@needs_data
def test_published_tables():
    thirds, bank = table("third_octave.csv"), FilterBank.octave(48_000, 3, f_min=25, f_max=20_000)
    np.testing.assert_allclose(bank.centers[bank.inner], thirds["exact_hz"], atol=1e-3)
    np.testing.assert_allclose(bank.edges[1:-2], thirds["lower_hz"], atol=1e-3)
    zwicker = table("bark_edges.csv")["edge_hz"]
    np.testing.assert_allclose(FilterBank.bark(44_100, 24, f_max=15_500).edges[:-1], zwicker)
    bank, x = FilterBank(table("bs_roformer_edges.csv")["edge_hz"], 44_100), torch.randn(9999)
    assert len(bank) == 62
    assert snr(x, bank.inverse(bank(x))) > 125


@needs_data
@pytest.mark.parametrize("fraction", [1, 3])
@pytest.mark.parametrize("sample_rate", [44_100, 48_000])
def test_power_crossover_meets_iec_61260_class_1(fraction, sample_rate):
    limits, ratio, n_fft = table("iec61260_class1.csv"), 10**0.3, 1 << 19
    stretch = (ratio ** (0.5 / fraction) - 1) / (ratio**0.5 - 1)
    places = 1 + stretch * (ratio ** limits["octaves_from_centre"] - 1)
    bank = FilterBank.octave(sample_rate, fraction, crossover="power")
    hz = np.fft.rfftfreq(n_fft, 1 / sample_rate)
    responses = bank.frequency_response(n_fft).numpy() / 2
    for centre, response in zip(bank.centers[bank.inner], responses[bank.inner], strict=True):
        for points in (float(centre) * places, float(centre) / places):
            gain = 20 * np.log10(np.abs(np.interp(points, hz, response)) + 1e-30)
            met = (limits["min_gain_db"] <= gain) & (gain <= limits["max_gain_db"])
            assert met[points < sample_rate / 2].all()


@pytest.mark.parametrize(
    ("bank", "most"),
    [
        (FilterBank.mel(16_000, 80), 2.05),
        (FilterBank.octave(44_100, 3), 2.1),
        (FilterBank.linear(16_000, 24), 2.05),
        (FilterBank.mel(16_000, 30, transition=20, learnable=True), 1.5),
    ],
    ids=["mel", "third-octave", "linear", "paper"],
)
def test_tightening_saves_numbers(bank, most):
    tight, x = bank.tightened(), torch.randn(3000)
    assert tight.redundancy < min(most, bank.redundancy)
    assert (len(tight), tight.inner) == (len(bank), bank.inner)
    outer = [bank.inner.start, bank.inner.stop]
    assert torch.equal(tight.edges[outer], bank.edges[outer])
    assert len(list(tight.parameters())) == len(list(bank.parameters()))
    assert snr(x, tight.inverse(tight(x))) > 125


def test_tightening_leaves_a_full_bank_alone():
    bank = FilterBank.linear(16_000, 16)
    assert bank.tightened().to_dict() == bank.to_dict()


@pytest.mark.parametrize(
    "options",
    [{}, {"window": np.blackman, "stopband_db": 60}, {"learnable": True, "max_latency": 0.2}],
    ids=["plain", "callable", "learnable"],
)
def test_a_design_is_json(options):
    bank, x = FilterBank.erb(8000, 9, **options), torch.randn(500)
    data = json.loads(json.dumps(bank.to_dict(), allow_nan=False))
    other = FilterBank.from_dict(data)
    assert data == bank.to_dict() == other.to_dict()
    assert snr(bank(x), other(x)) == math.inf
    assert torch.equal(bank.centers, other.centers)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "upgrade"),
        ({"format": None}, "not a stored bank"),
        ({"hops": [3, 2]}, "power of two"),
        ({"hops": [64, 2]}, "too large"),
        ({"halves": [1]}, "differ in length"),
        ({"halves": [1 << 40] * 3}, "out of range"),
        ({"taper": None}, "damaged"),
        ({"colour": 1}, "unknown key 'colour'"),
        ({"learned": "yes"}, "damaged"),
        ({"inner": []}, "damaged"),
    ],
)
def test_damaged_designs_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        FilterBank.from_dict({**FilterBank([0, 1000], 8000).to_dict(), **change})


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([0, 900, 500], {}, r"edges\[2\] = 500 Hz is below edges\[1\] = 900 Hz; sort"),
        ([0, 500, 500], {}, r"edges\[2\] = 500 Hz repeats"),
        ([0, math.nan], {}, r"edges\[1\] = nan"),
        ([0, 9000], {}, r"edges\[1\] = 9000 Hz is above the Nyquist frequency \(8000 Hz\)"),
        ([-5, 100], {}, "onesided=False"),
        ([100], {}, "at least two"),
        ("low", {}, "not numbers"),
        ([[1, 2], [3, 4]], {}, "flat list"),
        ([100, 100.001], {}, "above the limit of 4,194,304"),
        (range(1_000_000), {}, "use 8,193 or fewer"),
        (np.arange(0, 8000), {"max_hop": 1}, "above the limit"),
        ([0, 500], {"overlap": 0}, "overlap = 0"),
        ([0, 500], {"overlap": 1e-10}, "above the limit"),
        ([0, 500], {"transition": [1, 2, 3, 4]}, "one an edge"),
        ([0, 500], {"transition": [1, -2]}, r"transition\[1\] = -2"),
        ([0, 500], {"stopband_db": -80}, "stopband_db = -80"),
        ([0, 500], {"oversample": 3}, "power of two"),
        ([0, 500], {"max_hop": 2.5}, "not an integer"),
        ([0, 500], {"boundary": "reflect"}, "'zeros' or 'circular'"),
        ([0, 500], {"learnable": "all"}, "'response' or 'edges'"),
        ([0, 500], {"learnable": True, "max_condition": 1.5}, "raise max_condition"),
        ([0, 500], {"window": torch.hann_window}, "periodic=False"),
        ([0, 500], {"window": scipy.signal.windows.boxcar}, "lower stopband_db"),
    ],
)
def test_bad_designs_are_refused(edges, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FilterBank(edges, 16_000, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FilterBank.mel(16_000, 1_000_000), "n_bands = 1000000"),
        (lambda: FilterBank.mel(16_000, 0), "n_bands = 0"),
        (lambda: FilterBank.mel(0, 10), "sample_rate = 0"),
        (lambda: FilterBank.mel(16_000, 10, f_max=9000), "f_max = 9000"),
        (lambda: FilterBank.erb(16_000, 10, f_min=900, f_max=800), "f_min = 900"),
        (lambda: FilterBank.cqt(8000, n_bands=96), "above the limit of 83"),
        (lambda: FilterBank.octave(16_000, 1 / 3), "pass 3"),
        (lambda: FilterBank.octave(16_000, f_min=1100, f_max=1200), "widen the range"),
    ],
)
def test_bad_constructor_arguments_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_bad_signals_and_subbands_are_refused():
    bank = FilterBank.mel(16_000, 80)
    with pytest.raises(ValueError, match=r"\(160000, 2\).*transpose"):
        bank(torch.zeros(160_000, 2))
    with pytest.raises(TypeError, match="onesided=False"):
        bank(torch.zeros(100, dtype=torch.complex64))
    sub = bank(torch.zeros(1000))
    with pytest.raises(ValueError, match="cropped"):
        bank.inverse(sub.crop())
    with pytest.raises(TypeError, match="GriffinLim"):
        bank.inverse(abs(sub))
    with pytest.raises(ValueError, match="another bank"):
        FilterBank.mel(16_000, 80, stopband_db=81).inverse(sub)


def test_repr_says_what_the_bank_is():
    bank = FilterBank.mel(16_000, 80, learnable=True)
    assert "80 mel bands from 0 to 8000 Hz" in repr(bank)
    assert "learnable response" in repr(bank)
    assert bank._repr_html_().count("<tr>") == 42


def test_tightening_keeps_to_max_latency():
    bank = FilterBank.mel(16_000, 16, max_latency=0.032)
    tight = bank.tightened()
    assert tight.redundancy <= bank.redundancy
    assert tb.StreamingAnalysis(tight).latency + tb.StreamingSynthesis(tight).latency <= 512
