"""The pictures show true seconds, Hz and dB."""

import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchbank as tb
from tests.support import shaken, tone
from torchbank import plot

BANKS = {
    "octave": lambda: tb.FilterBank.octave(16_000, f_min=125),
    "one band": lambda: tb.FilterBank([0, 4000], 8000),
    "complex": lambda: tb.FilterBank.linear(8000, 6, onesided=False),
    "circular": lambda: tb.FilterBank.erb(8000, 8, boundary="circular"),
    "learned": lambda: shaken(tb.FilterBank.mel(8000, 6, learnable=("edges", "response")), 0.3),
}


@pytest.fixture
def ax():
    return Figure().subplots()


def level_at(ax, seconds, hz):
    for mesh in ax.collections:
        corners = mesh.get_coordinates()
        times, edges = corners[0, :, 0], corners[:, 0, 1]
        if edges[0] <= hz < edges[-1]:
            return mesh.get_array()[edges.searchsorted(hz) - 1, times.searchsorted(seconds) - 1]
    raise AssertionError(f"nothing is drawn at {hz} Hz")


@pytest.mark.parametrize("name", BANKS)
def test_each_point_of_a_curve_is_the_filters_transform(name, ax):
    bank = BANKS[name]().double()
    assert plot.responses(bank, ax=ax) is ax
    for line, taps in zip(ax.lines, bank.impulse_responses(), strict=True):
        hz, level = (values[::7] for values in line.get_data())
        time = (np.arange(len(taps)) - len(taps) // 2) / bank.sample_rate
        gain = np.abs(np.exp(-2j * np.pi * np.outer(hz, time)) @ taps.detach().numpy())
        gain /= 1 if name == "complex" else 2
        np.testing.assert_allclose(10 ** (level / 20), gain, atol=1e-9)


def test_before_is_drawn_behind_with_a_legend(ax):
    bank = tb.FilterBank.mel(8000, 4, learnable=True)
    before = bank.frozen()
    plot.responses(shaken(bank), before=before, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["before", "after"]
    peaks = [line.get_ydata().max() for line in ax.lines]
    assert np.abs(peaks[1:4]).max() < 0.01 < np.abs(peaks[5:]).max()


def test_tiles_are_a_hop_wide_between_the_edges(ax):
    bank = tb.FilterBank([0, 500, 2000, 8000], 16_000)
    *groups, _ = plot.tiling(bank, ax=ax).collections
    for k, lines in enumerate(groups):
        ends = np.array(lines.get_segments())
        np.testing.assert_allclose(np.diff(ends[:, 0, 0]), bank.hops[k] / 16_000)
        assert ends[0, :, 1].tolist() == bank.edges[k : k + 2].tolist()
    assert len(groups) == 3


@pytest.mark.parametrize("seconds", [1, 10])
def test_a_burst_appears_at_its_time_frequency_and_level(seconds, ax):
    bank = tb.FilterBank.octave(16_000, f_min=125)
    x = 0.1 * tone(1000, 16_000, seconds * 16_000)
    x[:6400] = x[9600:] = 0
    plot.subbands(bank(x[None]), bank, ax=ax)
    assert ax.get_xlim() == (0, seconds)
    assert level_at(ax, 0.5, 1000) == pytest.approx(-20, abs=0.05)
    assert min(level_at(ax, 0.41, 1000), level_at(ax, 0.59, 1000)) > -21
    assert max(level_at(ax, 0.39, 1000), level_at(ax, 0.61, 1000), level_at(ax, 0.5, 3000)) < -60


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize("x", [torch.zeros(1), torch.ones(900), torch.full((50,), torch.nan)])
@pytest.mark.filterwarnings("error", "ignore:the bands' margins")
def test_every_picture_renders(name, x):
    bank, figure = BANKS[name](), Figure()
    axes = figure.subplots(3)
    plot.responses(bank, ax=axes[0])
    plot.tiling(bank, ax=axes[1])
    plot.subbands(abs(bank(x)).crop(), bank, ax=axes[2])
    figure.draw_without_rendering()
    assert axes[0].get_xlim() == axes[2].get_ylim() == tuple(bank.edges[[0, -1]].tolist())


def test_ticks_follow_a_zoom(ax):
    plot.responses(tb.FilterBank.octave(48_000), ax=ax).set_xlim(1100, 1500)
    assert sum(1100 <= hz <= 1500 for hz in ax.get_xticks()) >= 4


def test_without_axes_a_new_figure_is_made():
    first, second = (plot.tiling(BANKS["octave"]()) for _ in range(2))
    assert first.figure is not second.figure
    pyplot.close("all")


def test_mistakes_are_named(ax, monkeypatch):
    bank, other = BANKS["octave"](), BANKS["circular"]()
    with pytest.raises(ValueError, match=r"\(2, 3\).*group\[0, 0\]"):
        plot.subbands(bank(torch.zeros(2, 3, 10)), bank, ax=ax)
    with pytest.raises(ValueError, match="another bank"):
        plot.subbands(other(torch.zeros(10)), bank, ax=ax)
    with pytest.raises(TypeError, match=r"pass bank\(x\)"):
        plot.subbands(torch.zeros(10), bank, ax=ax)
    with pytest.raises(TypeError, match="frozen"):
        plot.responses(bank, before=bank.state_dict(), ax=ax)
    with pytest.raises(TypeError, match="ax is a Figure"):
        plot.tiling(bank, ax=ax.figure)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        plot.tiling(bank)
