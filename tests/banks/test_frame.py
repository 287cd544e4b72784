"""FrameBank against Smith, "Audio FFT Filter Banks". Section and figure numbers are the paper's."""

import itertools
import pickle
import re

import numpy as np
import pytest
import torch
from scipy import signal

import torchbank as tb
from tests.support import decibels, shaken, snr, tone
from torchbank import design


def from_one(ranges):
    """The paper's ranges count from 1 and include both ends."""
    return tuple((low - 1, high) for low, high in ranges)


OCTAVES_OF_8 = [(4, 8), (2, 4), (1, 2), (0, 1)]
FIGURE_5 = [(0, 8), (8, 16), (16, 32), (32, 64), (64, 128), (128, 256)]
FIGURE_9 = from_one([(8, 15), (16, 31), (32, 63), (64, 127), (128, 248)])
WINDOW = design.chebyshev(127, 80)


def figure_9(**options):
    return tb.FrameBank(256, FIGURE_9, **{"window": WINDOW, **options})


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def fir(bins, n_fft=256, offset=0.0):
    """The window method, summed sinusoid by sinusoid; time zero in the middle."""
    turns = np.outer(np.arange(-63, 64), np.array(bins) + offset) / n_fft
    return signal.windows.chebwin(127, 80) * np.exp(2j * np.pi * turns).sum(-1) / n_fft


def outside_db(bank):
    """Each band's highest response outside its passband and transitions, under its peak."""
    levels = []
    for gain, (low, high) in zip(bank.responses.detach().abs(), bank.passbands, strict=True):
        rest = gain.roll(bank.transition - low)[high - low + 2 * bank.transition :]
        levels.append(-decibels(rest.max() / gain.max()))
    return levels


def test_section_3_octaves_of_eight_bins():
    bank, x = tb.FrameBank(8, OCTAVES_OF_8), noise(3, 40)
    assert (bank.sizes, bank.hops, bank.redundancy) == ((4, 2, 1, 1), (2, 4, 8, 8), 1)
    assert bank.responses.tolist() == [
        [0, 0, 0, 0, 1, 1, 1, 1],
        [0, 0, 1, 1, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0, 0],
    ]
    spectra, sub = np.fft.fft(x.reshape(3, 5, 8).numpy()), bank(x)
    for band, hop, (low, high) in zip(sub, bank.hops, OCTAVES_OF_8, strict=True):
        assert snr(np.fft.ifft(spectra[..., low:high]) / hop, band) > 300
    assert snr(x, bank.inverse(sub)) > 300


@pytest.mark.parametrize("sizes", ["critical", (8, 16, 32, 64), (5, 11, 21, 50)])
def test_section_2_2_a_band_is_its_full_rate_signal_decimated(sizes):
    passbands, x = [(0, 3), (3, 11), (11, 30), (30, 64)], noise(64)
    bank, spectrum = tb.FrameBank(64, passbands, sizes=sizes), np.fft.fft(x.numpy())
    for band, size, (low, high) in zip(bank(x), bank.sizes, passbands, strict=True):
        turns = np.outer(np.arange(size) / size, np.arange(low, high))
        assert snr(np.exp(2j * np.pi * turns) @ spectrum[low:high] / 64, band[0]) > 260
    assert snr(x, bank.inverse(bank(x))) > 290


def test_figure_4_ideal_bands_leak_between_the_bins():
    impulse = torch.eye(8, dtype=torch.complex128)[0]
    responses = torch.fft.fft(tb.FrameBank(8, OCTAVES_OF_8).split(impulse), 4096)
    assert (responses.sum(0) - 1).abs().max() < 1e-14
    lowest = responses[3].abs()
    assert snr(np.abs(signal.freqz(np.ones(8) / 8, worN=4096, whole=True)[1]), lowest) > 280
    assert decibels(lowest[512:-512].max()) == pytest.approx(-12.8, abs=0.05)


def test_section_2_3_responses_are_ideal_bands_convolved_with_the_window_transform():
    bank = tb.FrameBank(256, FIGURE_5, window=WINDOW)
    transform = np.fft.fft(np.roll(np.pad(signal.windows.chebwin(127, 80), (0, 129)), -63)).real
    for response, band in zip(bank.responses, FIGURE_5, strict=True):
        assert snr(sum(np.roll(transform, b) for b in range(*band)) / 256, response) > 240
    assert (bank.responses.sum(0) - 1).abs().max() < 1e-15


@pytest.mark.parametrize("half_bin", [False, True])
@pytest.mark.parametrize("frame_length", [None, 37])
def test_section_3_2_full_rate_bands_are_direct_convolution(half_bin, frame_length):
    bank, x = figure_9(half_bin=half_bin, frame_length=frame_length), noise(1000)
    assert bank.frame_length == (frame_length or 130)
    bins = [*(range(*band) for band in FIGURE_9), range(-8, 7)]
    expected = [np.convolve(x.numpy(), fir(b, offset=half_bin / 2), "same") for b in bins]
    assert snr(np.stack(expected), bank.split(x)) > 240


@pytest.mark.parametrize("half_bin", [False, True])
@pytest.mark.parametrize(("stopband", "level"), [("alias", 240), ("zero", 80)])
def test_bands_are_direct_convolution_decimated(stopband, level, half_bin):
    bank, x = figure_9(stopband=stopband, half_bin=half_bin), noise(260)
    for band, hop, passband in zip(bank(x), bank.hops, bank.passbands, strict=True):
        full = np.convolve(x[130:].numpy(), fir(range(*passband), offset=half_bin / 2))
        assert snr(np.roll(full, -63)[::hop].copy(), band[1]) > level


def test_section_3_1_half_a_bin_gives_real_octaves():
    octaves = [(0, 1), *((2**k, 2 ** (k + 1)) for k in range(5))]
    bank = tb.FrameBank(64, octaves, onesided=True, half_bin=True)
    x = torch.randn(64, dtype=torch.float64)
    assert (len(bank), bank.redundancy) == (6, 1)
    shifter = np.exp(-1j * np.pi * np.arange(64) / 64)
    spectrum, rows = np.fft.fft(x.numpy() * shifter), bank.split(x)
    for k, (low, high) in enumerate(octaves):
        chosen = np.isin(np.arange(64), np.r_[low:high, 64 - high : 64 - low])
        expected = np.fft.ifft(spectrum * chosen) / shifter
        assert np.abs(expected.imag).max() < 1e-14
        assert snr(expected.real, rows[k]) > 280
        assert snr(expected.real, bank.inverse(bank(x).scale(torch.eye(6)[k]))) > 280
    assert rows.dtype == torch.float64
    assert snr(x, rows.sum(0)) > 290


def test_figure_11_real_bands():
    bank = tb.FrameBank(256, [(7, 15), (15, 31), (31, 63), (63, 121)], window=WINDOW, onesided=True)
    assert bank.passbands[bank.inner.stop :] == ((0, 7), (121, 129))
    x = torch.randn(700, dtype=torch.float64)
    rows = bank.split(x)
    for row, (low, high) in zip(rows, bank.passbands, strict=True):
        taps = fir(sorted({b % 256 for b in [*range(low, high), *range(1 - high, 1 - low)]}))
        assert snr(np.convolve(x.numpy(), taps.real, "same"), row) > 240
    assert snr(x, rows.sum(0)) > 290
    assert snr(x, bank.inverse(bank(x))) > 80
    assert float(bank(tone(47, 256, 130))[2][0, 16].abs()) == pytest.approx(1, abs=1e-3)


def test_figures_6_to_8_critical_sampling_returns_an_impulse_but_not_a_step():
    bank = tb.FrameBank(256, FIGURE_5, window=WINDOW, sizes="critical", stopband="alias")
    assert bank.sizes == (8, 8, 16, 32, 64, 128)
    impulse = torch.eye(130, dtype=torch.complex128)[0]
    assert snr(impulse, bank.inverse(bank(impulse))) > 290
    step = torch.ones_like(impulse)
    error = bank.inverse(bank(step)) - step
    assert snr(step, step + error) < 10
    assert int(torch.fft.fft(error, 256).abs()[16:-16].argmax()) + 16 == 128


def test_transitions_are_kept_when_only_the_stopband_is_dropped():
    banks = [figure_9(sizes="critical", stopband=stopband) for stopband in ("alias", "zero")]
    x = noise(500)
    assert 80 < snr(banks[0](x).pack(), banks[1](x).pack()) < 130


def test_figure_9_sizes_and_spans():
    bank = figure_9()
    assert bank.sizes == (32, 32, 64, 128, 256, 32)
    assert bank.spans[:5] == from_one([(1, 32), (9, 40), (25, 88), (57, 184), (1, 256)])
    assert (bank.transition, bank.passbands[5], bank.spans[5]) == (7, (-8, 7), (-15, 17))
    assert tb.FrameBank(256, [(50, 51)], window=WINDOW).sizes[0] == 16
    assert [band.shape for band in bank(noise(2, 131))] == [(2, 2, size) for size in bank.sizes]


@pytest.mark.parametrize("stopband", ["zero", "alias"])
@pytest.mark.parametrize("sizes", ["auto", (22, 30, 46, 78, 135, 29)])
def test_figure_10_aliasing_stays_in_the_stopband(stopband, sizes):
    bank = figure_9(stopband=stopband, sizes=sizes, frame_length=256)
    # Each row is one bin's sinusoid: whatever comes out at another bin is aliasing.
    sinusoids = torch.fft.ifft(torch.eye(256, dtype=torch.complex128), norm="forward")
    transfer = torch.fft.fft(bank.inverse(bank(sinusoids)), norm="forward")
    assert decibels((transfer - torch.eye(256)).abs().max()) < -80
    assert min(outside_db(bank)) > 90


@pytest.mark.parametrize("stopband", ["zero", "alias"])
@pytest.mark.parametrize("sizes", ["auto", (22, 30, 46, 78, 135, 29)])
@pytest.mark.parametrize("learnable", [False, True])
def test_the_dual_is_exact_and_the_sum_nearly(stopband, sizes, learnable):
    for synthesis, levels in {"dual": (280, 125), "sum": (80, 80)}.items():
        options = {"stopband": stopband, "sizes": sizes, "learnable": learnable}
        bank, x = shaken(figure_9(synthesis=synthesis, **options)), noise(2, 500)
        for y, level in zip((x, x.real.float()), levels, strict=True):
            assert bank.inverse(bank(y)).dtype == y.dtype
            assert bank.inverse(bank(y)).is_contiguous()
            assert snr(y, bank.inverse(bank(y))) > level


@pytest.mark.parametrize("n_fft", [1, 2, 15, 16])
def test_every_kind_of_bank_is_exact_at_small_and_odd_sizes(n_fft):
    x = torch.randn(50, dtype=torch.float64)
    for onesided, half_bin, sizes in itertools.product((0, 1), (0, 1), ("auto", "critical")):
        options = {"onesided": bool(onesided), "half_bin": bool(half_bin), "sizes": sizes}
        bank = tb.FrameBank(n_fft, [(n_fft // 5, n_fft // 3 + 1)], **options)
        assert snr(x, bank.inverse(bank(x))) > 280


def test_scattered_bins_make_one_residual_band():
    bank = tb.FrameBank(32, [(-2, 3), (5, 9), (12, 28)])
    assert bank.responses[3].nonzero().flatten().tolist() == [3, 4, 9, 10, 11, 28, 29]
    assert bank.passbands[3] == (-4, 12)


def test_section_3_4_1_the_quasi_octave_bank():
    loose, x = figure_9(), noise(600)
    tight = loose.tightened()
    assert tight.passbands[:5] == ((7, 16), (16, 34), (34, 84), (84, 134), (134, 248))
    assert tight.sizes == (32, 32, 64, 64, 128, 32)
    assert all(
        b - a + 14 == n for (a, b), n in zip(tight.passbands[1:5], tight.sizes[1:5], strict=True)
    )
    assert (round(loose.redundancy, 2), round(tight.redundancy, 2)) == (4.18, 2.71)
    assert snr(x, tight.inverse(tight(x))) > 80


def test_tightening_any_partition_keeps_it_a_partition_and_never_costs():
    rng = np.random.default_rng(0)
    for count in rng.integers(2, 9, 60):
        edges = np.sort(rng.choice(257, count, replace=False)).tolist()
        loose = tb.FrameBank(256, list(itertools.pairwise(edges)), window=WINDOW)
        tight = loose.tightened()
        lows, highs = zip(*tight.passbands[tight.inner], strict=True)
        assert (edges[0], *highs) == (*lows, edges[-1])
        assert all(low < high for low, high in tight.passbands)
        assert tight.redundancy <= loose.redundancy


@pytest.mark.parametrize("zero_phase", [False, True])
def test_section_3_4_gammatone(zero_phase):
    centers = np.linspace(0, 8000, 41)
    responses = design.gammatone(centers, 16_000, 4096)
    x = torch.randn(5000, dtype=torch.float64)
    if zero_phase:
        shares = responses.abs() / responses.abs().sum(0)
        bank = tb.FrameBank.from_responses(shares, onesided=True)
        assert snr(x, bank.inverse(bank(x))) > 75
        return
    bank = tb.FrameBank.from_responses(responses, onesided=True, synthesis="dual", stopband="alias")
    assert snr(x, bank.inverse(bank(x))) > 280
    assert bank.sizes[5] < 4096
    taps, _ = signal.gammatone(centers[5], "fir", numtaps=1024, fs=16_000)
    expected = np.convolve(x[:2048].numpy(), np.pad(taps, (0, 1025)))[:: bank.hops[5]]
    assert snr(expected, 2 * bank(x)[5][0].real) > 75


def test_causal_responses_keep_their_ringing_after_the_frame():
    taps = np.exp(-np.arange(33) / 20)
    responses = np.fft.fft([taps, np.eye(33)[0] - taps], 64)
    bank, x = tb.FrameBank.from_responses(responses), noise(200)
    assert snr(signal.lfilter(taps, 1, x.numpy()), bank.split(x)[0]) > 280


def test_given_responses_equal_the_bank_they_came_from():
    bank, x = figure_9(stopband="alias"), noise(400)
    options = {"frame_length": 130, "sizes": bank.sizes, "stopband": "alias"}
    other = tb.FrameBank.from_responses(bank.responses, **options)
    assert snr(bank(x).pack(), other(x).pack()) > 280
    assert snr(other(x), pickle.loads(pickle.dumps(other))(x)) == np.inf
    with pytest.raises(RuntimeError, match="different design"):
        other.load_state_dict(
            tb.FrameBank.from_responses(1.01 * bank.responses, **options).state_dict()
        )


@pytest.mark.parametrize(
    ("window", "level"),
    [
        (design.kaiser, 80),
        (design.blackman_harris, 70),
        (design.monotone_chebyshev, 80),
        (lambda length: design.cosine_modulated(length, 10), 80),
        (signal.windows.nuttall, 90),
        (lambda length: torch.hann_window(length, periodic=False), 43),
    ],
)
def test_section_3_5_other_prototypes(window, level):
    bank, x = figure_9(window=window), noise(600)
    assert bank.frame_length == 130
    assert (bank.responses.sum(0) - 1).abs().max() < 1e-14
    assert min(outside_db(bank)) > level
    assert snr(x, bank.inverse(bank(x))) > level


def test_the_documented_figures_of_each_window():
    rows = re.findall(r"\| `(\w+)\((.*)\)` \|.*\| ([\d.]+) \| (\d+) \|", tb.FrameBank.__doc__)
    assert len(rows) == 5
    for name, arguments, transition, stopband in rows:
        window = getattr(design, name)(*map(int, arguments.split(",")))
        assert f"{design.main_lobe(window, 256):.2f}" == transition
        assert f"{min(outside_db(figure_9(window=window))):.0f}" == stopband


def test_learning_starts_from_the_fixed_bank_and_keeps_the_filters_short():
    bank, x = figure_9(learnable=True), noise(300)
    assert snr(figure_9()(x).pack(), bank(x).pack()) > 290
    taps = torch.fft.ifft(shaken(bank).responses)
    assert snr(figure_9().responses, bank.responses) < 30
    assert taps[:, 64:-63].abs().max() < 1e-15


def test_training_cannot_raise_the_stopband():
    bank = shaken(figure_9(learnable=True), 0.1)
    optimiser = torch.optim.Adam(bank.parameters(), 0.3)
    bins = torch.arange(256)
    stopband = torch.stack([(bins - a + 7) % 256 >= b - a + 14 for a, b in bank.passbands])
    before = min(outside_db(bank))
    for _ in range(200):
        gain = bank.responses.abs()
        optimiser.zero_grad()
        (gain.amax(-1) / (gain * stopband).amax(-1)).log().sum().backward()
        optimiser.step()
    assert 80 < min(outside_db(bank)) < before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"passbands": []}, "no list of bands"),
        ({"passbands": [(0, 9), (8, 12)]}, "overlaps"),
        ({"passbands": [(8, 8)]}, r"passbands\[0\]\[1\] = 8"),
        ({"passbands": [(0, 257)]}, "256 or less"),
        ({"passbands": [(0, 1, 2)]}, "pass pairs"),
        ({"passbands": [0, 8, 16]}, "pass pairs"),
        ({"passbands": [(0.5, 8)]}, "whole bins"),
        ({"onesided": True}, "129 or less"),
        ({"window": torch.ones(128)}, "odd length"),
        ({"window": torch.ones(301)}, "limit of 256.*raise n_fft"),
        ({"window": "hann"}, "chebyshev"),
        ({"frame_length": 257}, "frame_length"),
        ({"sizes": [32] * 5}, "residual"),
        ({"sizes": [32] * 6}, r"sizes\[3\] = 32"),
        ({"sizes": "tight"}, "'critical'"),
        ({"sizes": "critical", "synthesis": "dual"}, "too much alias"),
        ({"stopband": "keep"}, "'alias'"),
        ({"learnable": "edges"}, "VaryingBank"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.FrameBank(256, **{"passbands": FIGURE_9, "window": WINDOW, **options})


def test_bad_responses_and_bands():
    with pytest.raises(ValueError, match="hole at bin 3"):
        tb.FrameBank.from_responses(torch.eye(4)[:3])
    with pytest.raises(ValueError, match=r"responses\[0, 0\] = nan"):
        tb.FrameBank.from_responses(torch.full((1, 4), torch.nan))
    with pytest.raises(ValueError, match="adjacent"):
        tb.FrameBank(16, [(0, 4), (6, 8)]).tightened()
    with pytest.raises(TypeError, match="onesided=False"):
        tb.FrameBank(16, [(0, 4)], onesided=True)(noise(16))
    bank = figure_9()
    with pytest.raises(TypeError, match="phases"):
        bank.inverse(abs(bank(noise(300))))
    with pytest.raises(ValueError, match="make 3 frames"):
        bank.inverse(bank(noise(300)).map(lambda group: group[:2]))
