"""What a FilterBank chooses by itself: an octave bank's crossover, and bands for a latency."""

import json

import numpy as np
import pytest
import torch

import torchbank as tb
from tests.support import as_format_1, shaken, snr, tone


@pytest.mark.parametrize("fraction", [1, 3])
def test_octave_bands_read_the_levels_of_ideal_ones(fraction):
    bank = tb.FilterBank.octave(16_000, fraction, f_min=250)
    edges = bank.edges[bank.inner.start : bank.inner.stop + 1]
    # The energy of a click is that of white noise, without its variance.
    click = torch.nn.functional.pad(torch.ones(1, dtype=torch.float64), (4000, 4000))
    sub = bank(click)
    energy = torch.stack(
        [hop * y.abs().square().sum() for hop, y in zip(sub.hops, sub, strict=True)]
    )
    ideal = 4 * edges.diff() / 16_000
    assert (10 * (energy[bank.inner] / ideal).log10()).abs().max() < 0.2
    on_edges = bank(tone(edges[1:-1], 16_000, 16_000)).power(4000)[..., 2].sum(-1)
    assert (10 * on_edges.log10()).abs().max() < 0.05


@pytest.mark.parametrize("frozen", [False, True])
def test_an_octave_bank_of_format_1_keeps_its_crossover(frozen):
    def make(**options):
        bank = tb.FilterBank.octave(8000, f_min=500, learnable=True, **options)
        return shaken(bank).frozen() if frozen else shaken(bank)

    trained, bank, x = make(crossover="amplitude"), make(), torch.randn(900)
    with pytest.raises(RuntimeError, match="crossover is 'amplitude' in the checkpoint"):
        bank.load_state_dict(trained.state_dict())
    bank.load_state_dict(as_format_1(trained.state_dict()))
    assert snr(trained(x), bank(x)) > 130
    assert snr(x, bank.inverse(trained(x))) > 120


def test_a_refused_checkpoint_of_format_1_changes_nothing():
    bank, x = tb.FilterBank.octave(8000, f_min=500), torch.randn(900)
    other = tb.FilterBank.octave(8000, f_min=500, crossover="amplitude", stopband_db=60)
    before = bank(x)
    with pytest.raises(RuntimeError, match="stopband_db is 60"):
        bank.load_state_dict(as_format_1(other.state_dict()))
    assert torch.equal(before.pack(), bank(x).pack())


def test_the_least_stopband_is_the_stated_one():
    with pytest.raises(ValueError, match=r"stopband_db = 19\.5 is too small; use 20 or more"):
        tb.FilterBank.mel(16_000, 8, stopband_db=19.5)


@pytest.mark.parametrize("scale", ["mel", "erb", "bark"])
@pytest.mark.parametrize("sample_rate", [16_000, 48_000])
@pytest.mark.parametrize("max_latency", [0.016, 0.006])
def test_32_bands_fit_a_low_latency(scale, sample_rate, max_latency):
    bank = getattr(tb.FilterBank, scale)(sample_rate, 32, max_latency=max_latency)
    latency = tb.StreamingAnalysis(bank).latency + tb.StreamingSynthesis(bank).latency
    assert len(bank) == 32 and latency <= max_latency * sample_rate
    assert f"stopband {bank.to_dict()['stopband_db']:g} dB" in repr(bank)
    assert (bank.edges.diff().diff() > -1e-6).all() or scale == "bark"
    x = torch.randn(4000)
    # The error is the square of the filters' own stopband, which has 20 dB in reserve.
    assert snr(x, bank.inverse(bank(x))) > 2 * (bank.to_dict()["stopband_db"] + 20)
    assert snr(bank(x), tb.FilterBank.from_dict(json.loads(json.dumps(bank.to_dict())))(x)) > 130


def test_widened_bands_are_equal_and_the_rest_follow_the_scale():
    bank = tb.FilterBank.erb(16_000, 32, f_min=50, max_latency=0.016, stopband_db=40)
    edges = bank.edges[1:].numpy()
    widths = np.diff(edges)
    count = int(np.isclose(widths, widths[0]).sum())
    assert (edges[0], edges[-1], bank.to_dict()["stopband_db"]) == (50, 8000, 40)
    assert 1 < count < 32 and 80 < widths[0] < 110
    assert np.ptp(np.diff(np.log(1 + 0.00437 * edges[count:]))) < 1e-9


def test_the_stopband_is_the_deepest_that_leaves_the_edges_alone():
    depths = []
    for n_bands in (6, 9, 12):
        bank = tb.FilterBank.erb(16_000, n_bands, max_latency=0.02)
        assert torch.equal(bank.edges, tb.FilterBank.erb(16_000, n_bands).edges)
        depths.append(bank.to_dict()["stopband_db"])
    assert 80 == depths[0] > depths[1] > depths[2]


def test_given_edges_never_move():
    edges = tb.FilterBank.erb(16_000, 32).edges
    with pytest.raises(ValueError, match="allows no band narrower than"):
        tb.FilterBank(edges, 16_000, max_latency=0.016)
    with pytest.raises(ValueError, match="use fewer or wider bands"):
        tb.FilterBank.erb(16_000, 32, max_latency=0.003)


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.filterwarnings("error")
def test_bands_without_their_margins_are_the_cropped_ones(boundary):
    bank, x = tb.FilterBank.mel(16_000, 40, boundary=boundary), torch.randn(2, 701)
    cropped = bank(x, crop=True)
    longer = bank(x if boundary == "circular" else torch.nn.functional.pad(x, (0, 9000))).crop()
    assert cropped.start == 0 and cropped.length == 701
    for ours, theirs, hop in zip(cropped, longer, bank.hops, strict=True):
        assert snr(theirs[..., : -(-701 // hop)], ours) > 80
