"""The pictures show true seconds, Hz and dB."""

import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import signal

import torchbank as tb
from tests.contract.cases import each_bank
from tests.support import shaken, tone
from torchbank import design, plot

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
@pytest.mark.sweep
def test_every_picture_renders(name, x):
    bank, figure = BANKS[name](), Figure()
    axes = figure.subplots(3)
    plot.responses(bank, ax=axes[0])
    plot.tiling(bank, ax=axes[1])
    plot.subbands(abs(bank(x)).crop(), bank, ax=axes[2])
    figure.draw_without_rendering()
    assert axes[0].get_xlim() == axes[2].get_ylim() == tuple(bank.edges[[0, -1]].tolist())


@each_bank
@pytest.mark.filterwarnings("error", "ignore:the bands' margins")
@pytest.mark.sweep
def test_every_bank_can_be_drawn(case):
    bank, figure = case.build(), Figure()
    axes = figure.subplots(3)
    assert len(plot.responses(bank, before=case.make(), ax=axes[0]).lines) == 2 * len(bank)
    plot.tiling(bank, ax=axes[1])
    plot.subbands(bank(case.signal(300)), bank.frozen(), ax=axes[2])
    figure.draw_without_rendering()
    assert axes[0].get_xlim() == axes[1].get_ylim()


def real_filters():
    bands = [(2500, 3200), (400, 900), (900, 1500), (900, 1500)]
    return [signal.firwin(101, 300, fs=8000)] + [
        signal.firwin(100, band, pass_zero=False, fs=8000) for band in bands
    ]


def test_a_real_filter_is_drawn_with_its_own_gain(ax):
    bank = tb.FIRBank(real_filters(), 8000, accuracy_db=None)
    for line, taps in zip(
        plot.responses(bank, ax=ax).lines[bank.inner], real_filters(), strict=True
    ):
        hz, level = line.get_data()
        gain = np.abs(signal.freqz(taps, worN=hz, fs=8000)[1])
        np.testing.assert_allclose(10 ** (level / 20), gain, atol=1e-3)


@pytest.mark.parametrize("make", [tb.BlockTransform.dct, tb.BlockTransform.dft])
def test_a_block_transform_is_drawn_with_its_columns_gains(make, ax):
    bank = make(4).double()
    for line, taps in zip(plot.responses(bank, ax=ax).lines, bank.matrix.T.flip(-1), strict=True):
        cycles, level = line.get_data()
        gain = np.abs(signal.freqz(taps.numpy(), worN=cycles, fs=1)[1])
        np.testing.assert_allclose(10 ** (level / 20), gain, atol=1e-9)


def test_a_band_on_negative_frequencies_is_drawn_where_it_hears(ax):
    bank = tb.FIRBank(tb.filters.Gabor([1000], 8000, bandwidths=200)().detach().conj(), 8000)
    hz, level = plot.responses(bank, ax=ax).lines[bank.inner.start].get_data()
    assert hz[level.argmax()] == pytest.approx(1000, abs=2)


def test_an_orthogonal_band_is_drawn_as_its_share_of_a_tone(ax):
    bank = shaken(tb.OrthogonalBank([0, 500, 1500, 4000], 8000, learnable=True), 0.2).double()
    hz = np.arange(100, 3900, 97.0)
    x = tone(hz, 8000, 16_000) * torch.hann_window(16_000)
    for line, band in zip(plot.responses(bank, ax=ax).lines, bank(x).detach(), strict=True):
        drawn = np.interp(hz, line.get_xdata(), 10 ** (line.get_ydata() / 10))
        np.testing.assert_allclose(drawn, band.square().sum(-1) / x.square().sum(-1), atol=2e-3)


def frames(**options):
    return tb.FrameBank(256, [(60, 100), (20, 40)], window=design.chebyshev(127, 80), **options)


def lowpass():
    return signal.firwin(129, 1 / 8)


# Each with a frequency as a fraction of the sample rate, its band, and a cosine's level there.
OTHERS = {
    "fir": (lambda: tb.FIRBank(real_filters(), 8000), 2850 / 8000, 1, 0),
    "frame": (lambda: frames(onesided=True), 80 / 256, 0, 0),
    "frame, two-sided": (lambda: frames(half_bin=True), 80 / 256, 0, -6),
    "frame, residual": (lambda: frames(), -80 / 256, 2, -6),
    "given": (
        lambda: tb.FrameBank.from_responses(frames().responses, frame_length=130),
        80 / 256,
        0,
        -6,
    ),
    "varying": (lambda: tb.VaryingBank([1000, 2000], 8000, n_fft=512), 1500 / 8000, 1, 0),
    "portnoff": (lambda: tb.PortnoffBank(8, lowpass()), -2 / 8, 6, -6),
    "dft": (lambda: tb.BlockTransform.dft(8, sample_rate=8000), -2 / 8, 6, 12),
    "dct": (lambda: tb.BlockTransform.dct(8), 5 / 16, 5, None),
    "orthogonal": (lambda: tb.OrthogonalBank([0, 900, 2000], 8000), 1444 / 8000, 1, None),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_banks_show_a_burst_where_it_is(name):
    make, cycles, band, level = OTHERS[name]
    bank, (left, right) = make(), Figure().subplots(2)
    rate, x = getattr(bank, "sample_rate", 1), tone(cycles, 1, 8000)
    x[:3000] = x[5000:] = 0
    lines = plot.responses(bank, ax=left).lines
    assert np.argmax([np.interp(cycles * rate, *line.get_data()) for line in lines]) == band
    plot.subbands(bank(x), bank, ax=right)
    assert right.get_xlabel() == ("Time (samples)" if rate == 1 else "Time (s)")
    levels = [
        max(level_at(right, (time + late) / rate, cycles * rate) for late in range(0, 48, 4))
        for time in (2600, 3200, 4000, 4700, 5400)
    ]
    assert max(levels[0], levels[-1]) < min(levels[1:-1]) - 40
    assert level_at(right, 4000 / rate, 0.11 * rate) < levels[2] - 10
    assert level is None or levels[2] == pytest.approx(level, abs=0.3)


def test_duplicate_filters_each_get_a_row(ax):
    bank = tb.FIRBank(real_filters(), 8000)
    edges = np.array(plot.tiling(bank, ax=ax).collections[-1].get_segments())[:, 0, 1]
    assert len(edges) == len(bank) + 1
    np.testing.assert_allclose(edges[2:5], [900, 1200, 1500], atol=40)


def test_moving_bands_are_drawn_only_when_joined(ax):
    bank = OTHERS["varying"][0]()
    sub = bank(tone(1500, 8000, 4000), torch.tensor([1100.0, 1900]))
    with pytest.raises(ValueError, match=r"bank.join\(sub\)"):
        plot.subbands(sub, bank, ax=ax)
    plot.subbands(bank.join(sub), bank, ax=ax)
    assert level_at(ax, 0.25, 1500) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("n_bands", [1, 20])
@pytest.mark.filterwarnings("error")
def test_paths_draw_each_bands_centre_and_width(n_bands, ax):
    bank = tb.FilterBank.mel(8000, n_bands, learnable=True)
    records = [(shaken(bank).measured_centers(), bank.measured_bandwidths()) for _ in range(3)]
    centers, widths = zip(*records, strict=True)
    plot.paths(centers, widths, steps=[0, 10, 50], ax=ax).figure.draw_without_rendering()
    centers, widths = (torch.stack(values).detach().T for values in (centers, widths))
    for line, shade, center, width in zip(ax.lines, ax.collections, centers, widths, strict=True):
        np.testing.assert_array_equal(line.get_data(), [[0, 10, 50], center])
        assert shade.get_paths()[0].vertices[:, 1].max() == (center + width / 2).max()
    assert ax.get_ylim()[0] < centers.min() <= centers.max() < ax.get_ylim()[1] < 8000
    assert ax.get_yscale() == ("linear" if n_bands == 1 else "asinh")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"centers": torch.ones(4)}, r"centers has shape \(4,\)"),
        ({"centers": []}, "centers has shape"),
        ({"centers": [[1, 2], [3]]}, "centers = .* one shape"),
        ({"centers": [[1, 2]], "bandwidths": [[1]]}, r"bandwidths has shape \(1, 1\)"),
        ({"centers": [[1, 2]], "steps": [0, 1]}, r"steps has shape \(2,\)"),
    ],
)
def test_paths_name_their_mistakes(arguments, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        plot.paths(**arguments, ax=ax)


@pytest.mark.parametrize("options", [{}, {"power": 1}, {"power": 2}, {"learnable": True}])
def test_a_constant_q_picture_shows_a_note_under_its_name(options, ax):
    cqt = tb.CQT(8000, 100, f_min=110, n_bands=40, **options)
    x = tone(440, 8000, 16_000, torch.float32) * (torch.arange(16_000) >= 8000)
    assert plot.cqt(cqt(x[None]), cqt, ax=ax) is ax
    ax.figure.draw_without_rendering()
    # With librosa's scale, a cosine's magnitude is half the root of its window's length.
    ratio = 2 ** (1 / 6)
    expected = 10 * np.log10((ratio + 1) / (ratio - 1) * 8000 / 440 / 4)
    assert level_at(ax, 1.5, 440) == pytest.approx(expected, abs=0.05)
    assert level_at(ax, 1.0, 440) == pytest.approx(expected - 6, abs=0.5)
    assert max(level_at(ax, 0.5, 440), level_at(ax, 1.5, 220)) < expected - 50

    def ticks():
        return {label.get_text(): label.get_position()[1] for label in ax.get_yticklabels()}

    assert ticks()["C4"] == pytest.approx(261.63, abs=0.01)
    ax.set_ylim(420, 500)
    assert ticks() == pytest.approx({"A4": 440, "A♯4": 466.16, "B4": 493.88}, abs=0.01)


def test_many_constant_q_frames_are_pooled(ax):
    cqt = tb.CQT(8000, 80, f_min=1000, n_bands=1)
    plot.cqt(torch.tensor([[2.0, 0]]).repeat(1, 4000), cqt, ax).figure.draw_without_rendering()
    np.testing.assert_allclose(ax.collections[0].get_array(), np.full((1, 2000), 3.0103), 1e-4)
    assert ax.get_xlim() == pytest.approx((0, 80), abs=0.01)
    for frames, message in (
        (torch.ones(2, 1, 5), r"frames\[0\]"),
        (torch.ones(3, 5), r"pass \(\.\.\., 1, frames\)"),
        (np.ones((1, 5)), "not a tensor"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            plot.cqt(frames, cqt, ax)
    with pytest.raises(TypeError, match="not a CQT"):
        plot.cqt(torch.ones(1, 5), BANKS["octave"](), ax)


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
