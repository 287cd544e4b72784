import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import signal

from tests.support import decibels
from torchbank import design


def gains(window):
    gain = np.abs(signal.freqz(window.numpy(), worN=1 << 16)[1])
    return gain / gain[0]


def side_lobes_db(window):
    gain = gains(window)
    return -decibels(gain[signal.argrelmin(gain)[0][0] :].max())


@pytest.mark.parametrize(("length", "level"), [(3, 50), (31, 60), (127, 80), (2047, 120)])
def test_chebyshev_is_scipys(length, level):
    expected = signal.windows.chebwin(length, level)
    window = design.chebyshev(length, level)
    assert window.dtype == torch.float64
    np.testing.assert_allclose(window, expected / expected[length // 2], atol=1e-9)


def test_main_lobe_of_chebyshev_has_a_closed_form():
    exact = 256 * math.acos(1 / math.cosh(math.acosh(1e4) / 126)) / math.pi
    assert round(exact, 2) == 6.40
    assert design.main_lobe(design.chebyshev(127, 80), 256) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize(("window", "null"), [(np.ones(63), 1), (np.hanning(65), 2)])
def test_main_lobe_ends_just_before_the_first_null(window, null):
    assert 0.8 * null < design.main_lobe(window, 64) < null


@pytest.mark.parametrize("level", [30, 80, 120])
def test_kaiser_has_the_side_lobes_asked_for(level):
    window = design.kaiser(127, level)
    assert side_lobes_db(window) == pytest.approx(level, abs=0.01)
    betas = np.linspace(0, 20, 20_001)
    beta = np.interp(-math.log(window[0]), np.log(np.i0(betas)), betas)
    np.testing.assert_allclose(window, signal.windows.kaiser(127, beta), atol=1e-6)


def test_blackman_harris():
    four = design.blackman_harris(127, terms=4)
    np.testing.assert_allclose(four, signal.windows.blackmanharris(127), atol=1e-12)
    # The published level is that of the continuous window, which a long one approaches.
    assert side_lobes_db(design.blackman_harris(8191)) == pytest.approx(70.8, abs=0.1)


@pytest.mark.parametrize(("length", "level"), [(31, 30), (127, 60), (127, 80), (255, 120)])
def test_monotone_chebyshev(length, level):
    plain, window = design.chebyshev(length, level), design.monotone_chebyshev(length, level)
    assert plain[-1] > plain[-2]
    assert (window[length // 2 :].diff() <= 0).all()
    assert level - 0.01 < side_lobes_db(window) < level + 0.2
    lobes = [design.main_lobe(w, 256) for w in (plain, window, design.kaiser(length, level))]
    assert lobes == sorted(lobes)
    assert (np.diff(gains(window)[: int(lobes[1] * 512)]) < 0).all()


def test_cosine_modulated_prototype_makes_a_pseudo_qmf_bank():
    window, bands = design.cosine_modulated(127, 8).numpy(), np.arange(8)[:, None]
    angle = (bands + 0.5) * np.pi / 8 * np.arange(-63, 64)
    turn = (-1) ** bands * np.pi / 4
    analysis, synthesis = (2 * window / window.sum() * np.cos(angle + t) for t in (turn, -turn))
    x = np.random.default_rng(0).standard_normal(2000)
    y = sum(
        8 * signal.upfirdn(g, signal.upfirdn(h, x, down=8), up=8)[126:2126]
        for h, g in zip(analysis, synthesis, strict=True)
    )
    assert decibels(np.linalg.norm(y - x) / np.linalg.norm(x)) < -50


def test_gammatone_is_scipys_filter():
    taps = torch.fft.ifft(design.gammatone([1000], 16_000, 1024))[0]
    expected, _ = signal.gammatone(1000, "fir", numtaps=1024, fs=16_000)
    np.testing.assert_allclose(2 * taps.real, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.chebyshev(128), "even"),
        (lambda: design.chebyshev(127, -80), "stopband_db"),
        (lambda: design.kaiser(127, 10), "stopband_db"),
        (lambda: design.blackman_harris(127, terms=5), "terms"),
        (lambda: design.monotone_chebyshev(4097), "511"),
        (lambda: design.cosine_modulated(31, 8), "too short"),
        (lambda: design.gammatone([5000], 8000, 256), "0 to 4000"),
        (lambda: design.main_lobe(torch.hann_window(127), 256), "periodic=False"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_import_leaves_the_slow_parts_of_scipy_alone():
    code = "import sys, torchbank; print({'scipy.signal', 'scipy.optimize'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
