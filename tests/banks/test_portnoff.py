"""PortnoffBank against its definition, torch.stft and dense linear algebra."""

import numpy as np
import pytest
import torch
from scipy.signal import firwin

import torchbank as tb
from tests.support import shaken, snr, tone
from torchbank.design.polyphase import gain_range

# Bands, taps and hop: shorter and longer than a block, odd and even, undecimated and critical.
SHAPES = [(1, 1, 1), (3, 3, 3), (3, 10, 1), (8, 5, 2), (8, 8, 4), (8, 37, 2), (6, 24, 3), (5, 8, 5)]


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


def lopsided(n_bands, taps):
    """A prototype without symmetry, whose one strong block keeps it invertible."""
    prototype = 0.1 * noise(taps)
    prototype[:n_bands] += 1
    return prototype


def as_matrix(bank, length):
    """`(coefficients, length)`."""
    return bank(torch.eye(length, dtype=torch.float64)).pack().T


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize(("n_bands", "taps", "hop"), SHAPES)
def test_bands_are_demodulated_filtered_and_decimated(n_bands, taps, hop, complex_input):
    prototype = noise(taps)
    x = torch.complex(noise(53), noise(53)) if complex_input else noise(53)
    sub = tb.PortnoffBank(n_bands, prototype, hop_length=hop, onesided=not complex_input)(x)
    assert (len(sub), sub.start % hop) == (n_bands, 0)
    for k, band in enumerate(sub):
        lowered = x.numpy() * np.exp(-2j * np.pi * k * np.arange(53) / n_bands)
        expected = np.convolve(lowered, prototype)[(taps // 2) % hop :: hop]
        assert sub.times(k)[0] == (taps // 2) % hop - taps // 2
        assert snr(np.pad(expected, (0, len(band) - len(expected))), band) > 260


@pytest.mark.parametrize("hop", [16, 32, 64])
def test_one_block_is_torch_stft(hop):
    window, x = torch.hann_window(64, dtype=torch.float64), noise(2, 1000)
    bands = tb.PortnoffBank(64, window, hop_length=hop)(x).crop().groups[0]
    options = {"pad_mode": "constant", "onesided": False, "return_complex": True}
    stft = torch.stft(x, 64, hop, window=window, **options)
    # torch.stft counts phase from each frame's first sample, and the bank from the signal's.
    firsts = torch.arange(stft.shape[-1], dtype=torch.float64) * hop - 32
    assert (
        snr(
            stft * torch.exp(-2j * torch.pi * torch.arange(64).double()[:, None] * firsts / 64),
            bands,
        )
        > 240
    )


@pytest.mark.parametrize(("n_bands", "taps", "hop"), SHAPES)
def test_inverse_is_the_least_squares_solution(n_bands, taps, hop):
    bank = tb.PortnoffBank(n_bands, lopsided(n_bands, taps), hop_length=hop, onesided=False)
    x = torch.complex(noise(2, 41), noise(2, 41))
    assert snr(x, bank.inverse(bank(x))) > 280
    # The canonical dual solves for an endless signal, which a wide margin stands in for.
    length, margin = 20, 40 * n_bands
    sub = bank(x[0, :length]).map(torch.randn_like)
    wide = bank(noise(length + 2 * margin))
    steps = margin // hop
    target = torch.nn.functional.pad(sub.groups[0], (steps, steps)).flatten()
    solution = torch.linalg.lstsq(as_matrix(bank, wide.length), target[:, None]).solution[:, 0]
    assert snr(solution[margin : margin + length], bank.inverse(sub)) > 140


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize(("n_bands", "taps"), [(3, 19), (8, 65), (8, 5)])
def test_remodulate_and_sum(n_bands, taps, learnable):
    bank = tb.PortnoffBank(n_bands, firwin(taps, 1 / n_bands), synthesis="sum", learnable=learnable)
    bank, x = shaken(bank.double(), 5), noise(2, 100)
    assert snr(x, bank.inverse(bank(x))) > 280
    sub = bank(x).map(torch.randn_like)
    carriers = torch.exp(
        2j * torch.pi * torch.arange(n_bands).double()[:, None] * sub.times(0) / n_bands
    )
    total = (sub.groups[0] * carriers).sum(-2).real / (n_bands * bank.prototype[taps // 2])
    assert snr(total[:, -sub.start : 100 - sub.start], bank.inverse(sub)) > 250


def test_a_tone_at_a_centre_becomes_a_constant():
    bank = tb.PortnoffBank(16, firwin(257, 1 / 16, window=("kaiser", 9)), sample_rate=16_000)
    sub = bank(tone(3000, 16_000, 4000))
    middle = sub.groups[0][:, 40:-40]
    assert (middle[[3, 13]] - 0.5).abs().max() < 1e-4
    assert middle[[k for k in range(16) if k not in (3, 13)]].abs().max() < 1e-4
    assert (bank.hop_length, bank.redundancy, sub.times(0)[0]) == (8, 4, -128 / 16_000)


# The last two have their zeros at Nyquist, and between the points of any grid.
@pytest.mark.parametrize(
    ("n_bands", "prototype", "hop"),
    [
        (8, np.ones(3), 4),
        (8, torch.hann_window(8), 8),
        (8, firwin(33, 1 / 8), 8),
        (1, [1, 1], 1),
        (2, [1, 1, -2 * np.cos(1), 0, 1, 0], 2),
    ],
)
def test_no_dual_is_refused_but_analysis_works(n_bands, prototype, hop):
    bank = tb.PortnoffBank(n_bands, prototype, hop_length=hop)
    sub = bank(noise(50))
    assert "no stable inverse" in repr(bank)
    with pytest.raises(ValueError, match=r"no inverse exists; lower hop_length"):
        bank.inverse(sub)
    with pytest.raises(ValueError, match="no inverse exists"):
        tb.PortnoffBank(n_bands, prototype, hop_length=hop, learnable=True)


def test_an_ill_conditioned_dual_is_given_only_on_request():
    x = noise(50)
    with pytest.raises(ValueError, match=r"condition number of 1e\+08"):
        (bank := tb.PortnoffBank(2, [1, 1e-4], hop_length=2)).inverse(bank(x))
    bank = tb.PortnoffBank(2, [1, 1e-4], hop_length=2, max_condition=1e9)
    assert snr(x, bank.inverse(bank(x))) > 200


def test_gain_range_bounds_the_singular_values_tightly():
    prototype = lopsided(4, 13)
    powers = torch.linalg.svdvals(as_matrix(tb.PortnoffBank(4, prototype), 400)) ** 2
    low, high = gain_range(prototype.numpy(), 4, 2)
    assert low <= powers.min() < 1.01 * low
    assert 0.99 * high < powers.max() <= high


def test_training_for_a_hole_cannot_pass_max_condition():
    start = firwin(17, 1 / 4)
    bank = tb.PortnoffBank(4, start, learnable=True, max_condition=20).double()
    assert snr(start, bank.prototype) > 300
    optimizer = torch.optim.Adam(bank.parameters(), 1.0)
    for _ in range(60):
        optimizer.zero_grad()
        powers = torch.linalg.svdvals(as_matrix(bank, 40)) ** 2
        (powers.min() / powers.max()).log().backward()
        optimizer.step()
    before, after = (gain_range(taps, 4, 2) for taps in (start, bank.prototype.detach().numpy()))
    assert 2 * before[1] / before[0] < after[1] / after[0] <= 20
    x = noise(200)
    assert snr(x, bank.inverse(bank(x))) > 280
    assert snr(tb.PortnoffBank(4, bank.prototype)(x).groups, bank(x).groups) > 280


def test_checkpoints_forgive_rounding_but_no_other_prototype():
    window, x = torch.hann_window(16, dtype=torch.float64), noise(40)
    saved, rounded = tb.PortnoffBank(8, window), tb.PortnoffBank(8, window.float())
    rounded.load_state_dict(saved.state_dict())
    assert snr(x, rounded.inverse(saved(x))) > 280
    with pytest.raises(RuntimeError, match="differ by up to"):
        tb.PortnoffBank(8, torch.hamming_window(16)).load_state_dict(saved.state_dict())


@pytest.mark.parametrize(
    ("prototype", "options", "error", "words"),
    [
        (np.ones(8), {"hop_length": 3}, ValueError, r"use one of \[1, 2, 4, 8\]"),
        (np.ones(8), {"hop_length": 2, "synthesis": "sum"}, ValueError, "hop_length=1"),
        (np.ones(17), {"synthesis": "sum"}, ValueError, r"prototype\[0\] = 1, .* Nyquist"),
        (np.ones(8), {"learnable": "edges"}, TypeError, "learnable"),
        (np.ones((2, 8)), {}, ValueError, "shape"),
        (np.zeros(8), {}, ValueError, "all zero"),
        ([], {}, ValueError, r"prototype has shape \(0,\)"),
        ([1, np.nan], {}, ValueError, "NaN"),
        ([1, 1j], {}, TypeError, "complex"),
        ("hann", {}, TypeError, "not numbers"),
        (np.ones(40_000), {}, ValueError, "40,000 entries, above the limit"),
    ],
)
def test_bad_arguments(prototype, options, error, words):
    with pytest.raises(error, match=words):
        tb.PortnoffBank(8, prototype, **options)


def test_bad_signals_and_bands():
    bank = tb.PortnoffBank(4, firwin(17, 1 / 4))
    sub = bank(noise(40))
    with pytest.raises(TypeError, match="onesided=False"):
        bank(torch.zeros(8, dtype=torch.complex64))
    with pytest.raises(TypeError, match="bands are complex"):
        bank.inverse(abs(sub))
    with pytest.raises(ValueError, match="another bank"):
        tb.PortnoffBank(4, firwin(17, 1 / 3)).inverse(sub)
