"""BlockTransform against convolution, SciPy and a worked example."""

import numpy as np
import pytest
import scipy.fft
import torch
from scipy.signal import lfilter, upfirdn

import torchbank as tb
from tests.support import shaken, snr

MAKERS = {
    "dft": lambda **options: tb.BlockTransform.dft(6, **options),
    "dct": lambda **options: tb.BlockTransform.dct(5, **options),
    "hadamard": lambda **options: tb.BlockTransform.hadamard(8, **options),
    "skewed": lambda **options: tb.BlockTransform(np.tri(3), **options),
}


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_the_lecture_example_of_size_four():
    bank = tb.BlockTransform.dft(4)
    rows = bank(torch.sin(2 * torch.pi * torch.arange(8.0).double() / 8)).groups[0].T
    row = np.array([2.41421356, -1, -0.41421356, -1])
    np.testing.assert_allclose(rows, [row, -row], atol=1e-8)
    np.testing.assert_allclose(bank.analysis_filters[1], [1j, -1, -1j, 1], atol=1e-7)
    np.testing.assert_allclose(4 * bank.synthesis_filters[1], [1, 1j, -1, -1j], atol=1e-7)


def test_ready_made_matrices():
    x = noise(2, 3, 4)
    signs = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    for make, expected in [
        (tb.BlockTransform.dft, torch.fft.fft(x)),
        (tb.BlockTransform.dct, scipy.fft.dct(x.numpy(), norm="ortho")),
        (tb.BlockTransform.hadamard, x.numpy() @ signs / 2),
    ]:
        assert snr(expected, make(4)(x.flatten(-2)).groups[0].mT) > 290


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("name", MAKERS)
def test_equivalent_filters_by_convolution(name, learnable):
    bank = shaken(MAKERS[name](learnable=learnable, onesided=False).double())
    size = len(bank)
    x = torch.complex(noise(7 * size), noise(7 * size))
    sub = bank(x)
    for band, taps in zip(sub, bank.analysis_filters.detach(), strict=True):
        assert snr(lfilter(taps, 1, x)[size - 1 :: size], band) > 280
    sub = sub.map(torch.randn_like)
    pairs = zip(bank.synthesis_filters.detach(), sub, strict=True)
    assert snr(sum(upfirdn(taps, band, up=size) for taps, band in pairs), bank.inverse(sub)) > 280


@pytest.mark.parametrize("deviation", [0.1, 3, 1000])
@pytest.mark.parametrize("name", ["dft", "dct", "hadamard"])
def test_orthogonal_stays_orthogonal(name, deviation):
    start = MAKERS[name]().double().matrix
    bank = MAKERS[name](learnable="orthogonal").double()
    assert snr(start, bank.matrix) > 300
    matrix = shaken(bank, deviation).matrix
    assert snr(start, matrix) < 40
    assert snr(start.mH @ start, matrix.mH @ matrix) > 240
    x = torch.randn(3, 100)
    assert snr(x, bank.inverse(bank(x))) > 125


def test_it_learns_the_karhunen_loeve_transform():
    x = torch.from_numpy(lfilter([1], [1, -0.5, 0.8], noise(4000)))
    best = torch.linalg.eigvalsh(x.view(-1, 4).T @ x.view(-1, 4) / 1000).log().mean()
    bank = tb.BlockTransform(np.eye(4), learnable="orthogonal").double()
    optimizer, losses = torch.optim.Adam(bank.parameters(), 0.1), []
    for _ in range(200):
        optimizer.zero_grad()
        losses.append(bank(x).groups[0].square().mean(-1).log().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[0] > best + 0.3
    assert abs(losses[-1] - best) < 1e-3


def test_training_for_a_singular_matrix_stops_at_max_condition():
    bank = tb.BlockTransform(np.tri(3), learnable=True, max_condition=200).double()
    optimizer, conditions = torch.optim.Adam(bank.parameters(), 0.2), []
    for _ in range(150):
        optimizer.zero_grad()
        conditions.append(torch.linalg.cond(bank.matrix) ** 2)
        (-conditions[-1].log()).backward()
        optimizer.step()
    assert 190 < max(conditions) <= 200 * (1 + 1e-9)
    x = torch.randn(100)
    assert snr(x, bank.inverse(bank(x))) > 120


def test_times_and_joining():
    bank, x = tb.BlockTransform.dct(4, sample_rate=2), noise(16)
    assert bank(x).times(0).tolist() == [0.75, 2.75, 4.75, 6.75]
    assert snr(x, bank.inverse(tb.Subbands.cat([bank(x[:4]), bank(x[4:])]))) > 290
    assert (bank.redundancy, tb.BlockTransform.dft(4).redundancy) == (1, 2)


@pytest.mark.parametrize("size", [1, 2])
def test_a_dft_is_complex_at_every_size(size):
    assert tb.BlockTransform.dft(size)(noise(4))[0].is_complex()


@pytest.mark.parametrize(
    ("matrix", "options", "error", "words"),
    [
        ([[1, 2], [2, 4]], {}, ValueError, "singular"),
        (np.zeros((3, 3)), {}, ValueError, "singular"),
        (torch.arange(9.0).view(3, 3) / 7, {}, ValueError, "singular"),
        (np.ones((2, 3)), {}, ValueError, "square"),
        (np.ones(3), {}, ValueError, "square"),
        ([[1, 2], [3]], {}, TypeError, "not numbers"),
        ([[np.inf]], {}, ValueError, "infinity"),
        (torch.eye(2, device="meta"), {}, ValueError, "meta"),
        (np.tri(3), {"learnable": "orthogonal"}, ValueError, "needs an orthogonal"),
        (np.diag([1, 20]), {"learnable": True}, ValueError, "raise max_condition"),
        (np.eye(2), {"learnable": "edges"}, ValueError, "'matrix' or 'orthogonal'"),
    ],
)
def test_bad_matrices_are_refused(matrix, options, error, words):
    with pytest.raises(error, match=words):
        tb.BlockTransform(matrix, **options)


def test_bad_sizes_and_bands():
    with pytest.raises(ValueError, match="power of two; use 8"):
        tb.BlockTransform.hadamard(6)
    bank = tb.BlockTransform.dct(4)
    with pytest.raises(TypeError, match="bands are real"):
        bank.inverse(bank(noise(8)) * 1j)
    with pytest.raises(TypeError, match="int64"):
        bank.inverse(bank(noise(8)).to(torch.int64))
