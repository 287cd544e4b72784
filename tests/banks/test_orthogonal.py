"""OrthogonalBank against its basis functions, and what it promises of tones and clicks."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.fft
import torch
from scipy.signal.windows import chebwin

import torchbank as tb
from tests.support import SPEECH, decibels, needs_data, recording, shaken, snr, tone

MAKERS = {
    "linear": lambda **options: tb.OrthogonalBank.linear(16_000, 16, **options),
    "octave": lambda **options: tb.OrthogonalBank.octave(16_000, f_min=250, **options),
    "mel": lambda **options: tb.OrthogonalBank.mel(16_000, 20, **options),
    "odd": lambda **options: tb.OrthogonalBank([0, 400, 800, 2000, 4500], 9000, **options),
}
each_bank = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 30, 101, 1024])
def test_bands_without_overlap_are_scipys_dct_of_each_half_of_its_dct(size):
    x, bank = noise(2 * size, 3).T, tb.OrthogonalBank.linear(8000, 2, overlap=1e-12)
    halves = scipy.fft.dct(x.numpy(), 4, norm="ortho").reshape(3, 2, size)
    assert snr(scipy.fft.dct(halves, 4, norm="ortho"), bank(x).groups[0]) > 290


@pytest.mark.parametrize("overlap", [0.5, 0.3])
@pytest.mark.parametrize("blocks", [3, 4])
def test_bands_are_products_with_local_cosines(blocks, overlap):
    bank = MAKERS["odd"](overlap=overlap)
    x = noise(45 * blocks)
    spectrum, centres = scipy.fft.dct(x.numpy(), 4, norm="ortho"), np.arange(len(x)) + 0.5
    edges = np.array([0, 4, 8, 20, 45]) * blocks
    reaches = np.array([1e-9, 4, 4, 12, 1e-9]) * blocks * overlap
    window = chebwin(2049, 90)
    running = np.append(0, np.cumsum(window[1:] + window[:-1]))

    def rising(distance):
        return np.sin(
            np.pi / 2 * np.interp(distance, np.linspace(-1, 1, 2049), running / running[-1])
        )

    for k, band in enumerate(bank(x)):
        low, high = edges[k : k + 2]
        bell = rising((centres - low) / reaches[k]) * rising((high - centres) / reaches[k + 1])
        turns = np.outer(np.arange(high - low) + 0.5, centres - low) / (high - low)
        basis = np.sqrt(2 / (high - low)) * bell * np.cos(np.pi * turns)
        assert snr(basis @ spectrum, band) > 200


@each_bank
@pytest.mark.parametrize("length", [1, 511, 1536, 5000])
def test_one_real_number_for_each_padded_sample(make, length):
    bank = make()
    sub = bank(torch.randn(2, length))
    padded = -(-length // bank.block) * bank.block
    assert (sub.pack().shape, sub.pack().dtype) == ((2, padded), torch.float32)
    assert [band.shape[-1] * hop for band, hop in zip(sub, bank.hops, strict=True)] == [
        padded
    ] * len(bank)
    assert sum(Fraction(1) / hop for hop in bank.hops) == bank.redundancy == 1


@each_bank
@pytest.mark.parametrize("deviation", [0, 1, 1e4])
@pytest.mark.parametrize(("dtype", "least"), [(torch.float32, 125), (torch.float64, 280)])
def test_round_trip_and_energy_for_any_parameters(make, deviation, dtype, least):
    bank = shaken(make(learnable=True), deviation)
    # Large prime factors are the FFT's worst case, on both sides of the switch to float64.
    for length in (1000, 48_000, 47 * bank.block, 251 * bank.block):
        x = noise(2, length).to(dtype)
        sub = bank(x).detach()
        assert snr(x, bank.inverse(sub)) >= least
        assert snr(x.double().norm(dim=-1), sub.pack().double().norm(dim=-1)) >= least


def test_inverse_is_the_transpose():
    bank, eye = shaken(MAKERS["odd"](learnable=True), 3), torch.eye(135, dtype=torch.float64)
    sub = bank(eye)
    assert snr(sub.pack().T, bank.inverse(sub.unpack(eye))) > 290


@needs_data
def test_round_trip_of_speech():
    x, rate = recording(SPEECH)
    bank = tb.OrthogonalBank.mel(rate, 80)
    assert snr(x, bank.inverse(bank(x))) >= 125


@each_bank
@pytest.mark.parametrize("stopband_db", [40, 80, 140])
def test_a_tone_outside_a_band_is_under_the_stopband(make, stopband_db):
    bank = make(stopband_db=stopband_db)
    rate, length = bank.sample_rate, int(200 * max(bank.hops))
    lows, highs = (bank.edges - bank.transitions)[:-1], (bank.edges + bank.transitions)[1:]
    hz = torch.cat([lows[1:], highs[:-1], rate / 2 * torch.rand(10, dtype=torch.float64)])
    sub = bank(tone(hz, rate, length))
    for k, band in enumerate(sub):
        middle = band[:, band.shape[-1] // 3 : 2 * band.shape[-1] // 3]
        # In its own band, a tone of amplitude 1 has an amplitude of sqrt(hop).
        leak = middle[(hz <= lows[k]) | (hz >= highs[k])].abs().max() / float(bank.hops[k]) ** 0.5
        assert decibels(leak) < -stopband_db


def test_a_tone_keeps_its_distance_from_the_lower_edge():
    sub = MAKERS["linear"]()(tone([1100, 1600], 16_000, 16_000))
    assert torch.fft.rfft(sub[2][0]).abs().argmax() == 100
    assert torch.fft.rfft(sub[3][1]).abs().argmax() == 100


@each_bank
def test_a_click_lands_at_its_own_time_in_every_band(make):
    bank = make()
    length = int(400 * max(bank.hops))
    clicks = (torch.linspace(0.1, 0.9, 17) * length).long() + torch.arange(17)
    sub = bank(torch.zeros(17, length, dtype=torch.float64).scatter(1, clicks[:, None], 1))
    widths, transitions = bank.edges.diff(), bank.transitions
    for k, band in enumerate(sub):
        share = band**2 / band.square().sum(-1, keepdim=True)
        steps = (sub.times(k) * bank.sample_rate - clicks[:, None]) / float(bank.hops[k])
        assert (share * steps).sum(-1).abs().max() < 0.8
        assert (share.argmax(-1).diff() > 0).all()
        # A transition of less than half the band rings for that much longer.
        narrowest = min(hz for hz in transitions[k : k + 2] if hz > 0)
        distance = steps.abs() * 2 * narrowest / widths[k]
        for far, level in [(8, -60), (16, -100)]:
            assert decibels((share * (distance > far)).sum(-1).max().sqrt()) < level


def test_power_and_masks_follow_the_signals_time():
    bank = MAKERS["mel"]()
    k = 9
    assert bank.hops[k].denominator > 1
    x = tone(bank.centers[k], 16_000, 16_000)
    sub = bank(x)
    power = sub.power(160, win_length=960)
    assert power.shape == (20, 101)
    assert (power[k, 10:-10] / float(bank.hops[k]) - 0.5).abs().max() < 1e-3
    ramp = torch.linspace(0, 1, 101, dtype=torch.float64)
    faded = bank.inverse(sub.apply_mask(ramp.expand(20, -1), 160))
    assert snr((x * torch.arange(16_000) / 16_000)[2000:-2000], faded[2000:-2000]) > 70
    burst = x * torch.exp(-(((torch.arange(16_000) - 4800) / 300) ** 2))
    assert bank(burst).power(160)[k].argmax() == 30


def test_the_costs_aliasing_and_no_shift_invariance():
    bank = tb.OrthogonalBank.linear(16_000, 4)
    y = bank.inverse(bank(tone(1900, 16_000, 16_000)).scale([1, 0, 1, 1]))
    spectrum = torch.fft.rfft(y).abs() / 8000
    assert spectrum[2100] > 0.1
    shares = bank(torch.eye(400, dtype=torch.float64)[200:204])[1].square().sum(-1)
    assert shares.max() > 1.05 * shares.min()


def test_edges_snap_to_the_grid():
    bank = tb.OrthogonalBank([290, 1010, 2000, 3010, 7990], 16_000, block=80)
    assert bank.edges.tolist() == [0, 300, 1000, 2000, 3000, 8000]
    assert bank.centers.tolist() == [150, 650, 1500, 2500, 5500]
    assert bank.transitions.tolist() == [0, 150, 350, 500, 500, 0]
    assert bank.hops == (Fraction(80, 3), Fraction(80, 7), 8, 8, Fraction(8, 5))
    assert (bank.inner, bank.group_slices[2]) == (slice(1, 5), slice(2, 4))
    assert "5 bands, sample_rate=16000.0, block=80" in repr(bank)


def test_the_default_block():
    assert tb.OrthogonalBank([0, 300, 3400], 8000).block == 40
    assert tb.OrthogonalBank([0, 1234.5, 7999], 16_000).block == 512
    for n_bands in (1, 3, 16, 1000):
        assert tb.OrthogonalBank.linear(44_100, n_bands).hops == (n_bands,) * n_bands
    for name, arguments in [("mel", (16_000, 80)), ("octave", (44_100, 3))]:
        ours, asked = (
            getattr(kind, name)(*arguments) for kind in (tb.OrthogonalBank, tb.FilterBank)
        )
        assert (len(ours), ours.inner) == (len(asked), asked.inner)
        for k in range(len(ours))[ours.inner]:
            moved = (ours.edges - asked.edges)[k : k + 2].abs().max()
            assert moved <= asked.edges.diff()[k] / 8


def test_learning_starts_from_the_fixed_bank_and_each_edge_has_its_own_angles():
    fixed, bank, x = MAKERS["mel"](), MAKERS["mel"](learnable=True), noise(3000)
    assert not list(fixed.parameters())
    assert snr(fixed(x).groups, bank(x).groups) > 290
    with torch.no_grad():
        bank.angles[6] += 1
    changed = [k for k, pair in enumerate(zip(fixed(x), bank(x), strict=True)) if snr(*pair) < 200]
    assert changed == [6, 7]
    bank.reset_parameters()
    assert snr(fixed(x).groups, bank(x).groups) > 290


def test_one_band_has_no_angles():
    bank, x = tb.OrthogonalBank([0, 4000], 8000, learnable=True), noise(11)
    assert snr(x, bank(x)[0]) > 290


def test_results_can_be_changed_in_place_while_training():
    bank, x = MAKERS["linear"](), noise(160).requires_grad_()
    bank.inverse(bank(x).map(lambda group: group.mul_(2))).mul_(3).sum().backward()
    assert snr(torch.full_like(x, 6), x.grad) > 290


def test_a_vectorised_jacobian():
    bank = MAKERS["linear"]()
    found = torch.autograd.functional.jacobian(lambda x: bank(x).pack(), noise(32), vectorize=True)
    assert snr(bank(torch.eye(32, dtype=torch.float64)).pack().T, found) > 290


@pytest.mark.parametrize(
    ("scale", "arguments"),
    [("erb", {"n_bands": 12}), ("bark", {"n_bands": 9}), ("cqt", {"f_min": 440, "n_bands": 24})],
)
def test_a_scale_gives_a_filterbanks_bands_on_the_grid(scale, arguments):
    bank, theirs = [
        getattr(c, scale)(8000, **arguments) for c in (tb.OrthogonalBank, tb.FilterBank)
    ]
    assert bank.inner == theirs.inner
    assert (bank.edges - theirs.edges).abs().max() <= 2000 / bank.block
    x = noise(2, 900)
    assert snr(x, bank.inverse(bank(x))) > 280


def test_a_long_signal_leaves_no_table_behind():
    bank = MAKERS["linear"]()
    bank(torch.zeros((1 << 21) + 1))
    assert not bank._cache._entries


@pytest.mark.parametrize(
    ("edges", "options", "error", "words"),
    [
        ([0, 100, 110], {"block": 16}, ValueError, "raise block"),
        ([0, 100, 100.0001], {}, ValueError, "widen it"),
        ([0, 9000], {}, ValueError, "Nyquist"),
        ([0, 1000], {"block": 2.5}, TypeError, "block"),
        ([0, 1000], {"overlap": 0.6}, ValueError, "0.5 or less"),
        ([0, 1000], {"stopband_db": 10}, ValueError, "20 or more"),
        ([0, 1000], {"learnable": "edges"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments(edges, options, error, words):
    with pytest.raises(error, match=words):
        tb.OrthogonalBank(edges, 16_000, **options)


def test_bands_must_be_real_floats():
    bank = MAKERS["linear"]()
    sub = bank(noise(100))
    for wrong in (sub * 1j, sub.to(torch.int32)):
        with pytest.raises(TypeError, match="real floats"):
            bank.inverse(wrong)
