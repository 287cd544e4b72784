"""FIRBank's inverse and frame bounds, against dense linear algebra."""

import re

import pytest
import torch
from torch.nn.functional import pad

import torchbank as tb
from tests.contract.cases import Whole, gradients
from tests.support import snr, speech, tone
from torchbank._ops import solving

RATE = 16_000
STOCK = {
    "gammatone": lambda: tb.filters.Gammatone.erb(RATE, 40, f_min=50),
    "gabor": lambda: tb.filters.Gabor.mel(RATE, 40, n_taps=401),
    "sinc": lambda: tb.filters.Sinc.mel(RATE, 40),
    "morlet": lambda: tb.filters.Morlet(110 * 2 ** (torch.arange(24) / 4), RATE),
}


def small(**options):
    return tb.FIRBank(tb.filters.Gabor.mel(8000, 5, n_taps=41), 8000, **options).double()


def weighted(bank, sub):
    """All real numbers of the bands, each times the root of its hop."""
    bands = [torch.view_as_real(y) * hop**0.5 for y, hop in zip(sub, bank.hops, strict=True)]
    return torch.cat([band.flatten(-2) for band in bands], -1)


@pytest.mark.parametrize("name", STOCK)
@pytest.mark.parametrize("sound", ["noise", "speech"])
@torch.no_grad()
def test_a_float32_round_trip_reaches_110_db(name, sound):
    x = torch.randn(2, 20_000) if sound == "noise" else speech(2)
    for bank in (tb.FIRBank(STOCK[name](), RATE), tb.FIRBank(STOCK[name]()(), RATE)):
        assert bank.redundancy <= 16
        assert snr(x, bank.inverse(bank(x))) > 110


@pytest.mark.parametrize("length", [1, 2, 77, 1000, 30_000])
@torch.no_grad()
def test_any_length_and_level_comes_back(length):
    bank = small(alias_db=15)
    x = torch.randn(3, length, dtype=torch.float64) * torch.tensor([[1e-12], [1e12], [0]])
    y = bank.inverse(bank(x))
    assert min(snr(x[0], y[0]), snr(x[1], y[1])) > 250
    assert not y[2].any()


@torch.no_grad()
def test_changed_bands_give_the_least_squares_signal_cut_to_length():
    bank, room = small(alias_db=15), 512
    sub = bank(torch.zeros(152, dtype=torch.float64)).map(torch.randn_like)
    # The same bands in the middle of a longer silence, where a signal has room to ring.
    wide = bank(torch.eye(152 + 2 * room, dtype=torch.float64))
    hops = [bank.hops[part.start] for part in bank.group_slices]
    groups = [pad(y, (room // hop,) * 2)[None] for y, hop in zip(sub.groups, hops, strict=True)]
    target = weighted(bank, wide.with_groups(groups))
    best = torch.linalg.lstsq(weighted(bank, wide).T, target.T).solution[room:-room, 0]
    assert snr(best, bank.inverse(sub)) > 250


@pytest.mark.parametrize("hops", [None, pytest.param(3, marks=pytest.mark.sweep)])
def test_blocks_give_the_signal_and_gradients_of_one_fft(hops, monkeypatch):
    bank, x = small(hops=hops), torch.randn(70_000, dtype=torch.float64)
    expected = gradients(Whole(bank), x)
    monkeypatch.setattr(solving, "_MOST_RESPONSES", 0)
    assert snr(expected, gradients(Whole(bank), x)) > 250


@torch.no_grad()
def test_a_dual_that_rings_past_a_block_still_gives_the_signal_back(monkeypatch):
    monkeypatch.setattr(solving, "_MOST_RESPONSES", 0)
    comb = torch.zeros(1, 101, dtype=torch.complex128)
    comb[0, 0], comb[0, -1] = 1, 0.8
    bank, x = tb.FIRBank(comb, 8000, hops=1), torch.randn(70_000, dtype=torch.float64)
    assert snr(x, bank.inverse(bank(x), steps=5)) < 110 and snr(x, bank.inverse(bank(x))) > 250


@torch.no_grad()
def test_a_tone_at_any_frequency_comes_back_in_the_steps_that_noise_took():
    bank = tb.FIRBank(STOCK["gabor"]()(), RATE, alias_db=15)
    x = tone(torch.linspace(0, 8000, 65), RATE, 2000, torch.float32) * torch.hann_window(2000)
    assert min(map(snr, x, bank.inverse(bank(x)))) > 110


@torch.no_grad()
def test_a_fixed_number_of_steps_converges():
    bank, x = small(alias_db=10), torch.randn(3000, dtype=torch.float64)
    reached = [snr(x, bank.inverse(bank(x), steps=steps)) for steps in (1, 3, 9, 100)]
    assert reached[0] < 100 and reached == sorted(reached) and reached[-1] > 250


@torch.no_grad()
def test_nan_stays_in_its_row():
    bank, x = small(), torch.randn(2, 500, dtype=torch.float64)
    x[0, 7] = torch.nan
    y = bank.inverse(bank(x))
    assert y[0].isnan().any() and snr(x[1], y[1]) > 250


@torch.no_grad()
def test_hops_too_long_are_refused_with_hops_that_work():
    taps, x = STOCK["gabor"]()(), torch.randn(4000)
    bank = tb.FIRBank(taps, RATE, hops=160)
    with pytest.raises(ValueError, match="too ill-conditioned") as refusal:
        bank.inverse(bank(x))
    hops = [int(hop) for hop in re.findall(r"\d+", str(refusal.value).split("hops=")[1])]
    bank = tb.FIRBank(taps, RATE, hops=hops)
    assert snr(x, bank.inverse(bank(x))) > 110


@pytest.mark.parametrize("steps", [None, 4])
@torch.no_grad()
def test_a_gap_that_training_opened_is_named(steps):
    bank, x = tb.FIRBank(STOCK["gabor"](), RATE), torch.randn(4000)
    bank.inverse(bank(x))
    bank.filters.shift[15:30] -= 2
    with pytest.raises(ValueError, match=r"too ill-conditioned.* At [123]\d\d\d Hz"):
        bank.inverse(bank(x), steps=steps)


@pytest.mark.parametrize("fall", [0.1, 0.2, 0.25, 0.3, 0.4, 0.6])
@torch.no_grad()
def test_the_inverse_is_good_or_refused(fall):
    bank, x = tb.FIRBank(STOCK["gabor"](), RATE), torch.randn(4000)
    bank.filters.shift[:30] -= fall
    try:
        assert snr(x, bank.inverse(bank(x))) > 88
    except ValueError as error:
        assert "too ill-conditioned" in str(error) and fall > 0.1


@pytest.mark.parametrize("alias_db", [10, 40])
def test_frame_bounds_are_the_extreme_eigenvalues(alias_db):
    bank = small(alias_db=alias_db)
    with torch.no_grad():
        matrix = weighted(bank, bank(torch.eye(1200, dtype=torch.float64)))
        least, most = torch.linalg.eigvalsh(matrix @ matrix.T)[[0, -1]]
        lower, upper = bank.frame_bounds()
    assert 0.99 < lower / least < 1.001 and 0.999 < upper / most < 1.01


@pytest.mark.sweep
def test_frame_bounds_hold_at_long_hops():
    bank = tb.FIRBank(tb.filters.Gabor([400, 420, 440], 8000), 8000, alias_db=10).double()
    assert max(bank.hops) > 128
    with torch.no_grad():
        matrix = weighted(bank, bank(torch.eye(1500, dtype=torch.float64)))
        least, most = torch.linalg.eigvalsh(matrix @ matrix.T)[[0, -1]]
        lower, upper = bank.frame_bounds()
    assert 0.3 * least < lower <= least and most <= upper < 2 * most


def test_the_condition_number_works_as_a_penalty():
    bank = small()
    optimizer, ratios = torch.optim.Adam(bank.parameters(), 0.02), []
    for _ in range(10):
        lower, upper = bank.frame_bounds()
        ratios.append((upper / lower).item())
        optimizer.zero_grad()
        (upper / lower).backward()
        optimizer.step()
    assert ratios[-1] < 0.9 * ratios[0]
