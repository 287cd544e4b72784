"""FIRBank's analysis against direct convolution, and the input that it refuses."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch import nn

import torchbank as tb
from tests.support import convolved, direct_bands, snr, speech

RATE = 16_000


def fir(*cutoffs, taps=201, **options):
    return torch.from_numpy(
        signal.firwin(taps, cutoffs, fs=RATE, **{"pass_zero": False, **options})
    )


def worst(bank, filters, x):
    """The accuracy of the least accurate band, and of all together."""
    sub = bank(x)
    ours = list(sub)[bank.inner]
    wanted = direct_bands(filters, x, sub.start, bank.hops[bank.inner], [y.shape[-1] for y in ours])
    ours = [y if true.is_complex() else y.real for y, true in zip(ours, wanted, strict=True)]
    whole = snr(*[torch.cat([y.flatten() + 0j for y in side]) for side in (wanted, ours)])
    return min(snr(*pair) for pair in zip(wanted, ours, strict=True)), whole


STOCK = {
    "gammatone": lambda: tb.filters.Gammatone.erb(RATE, 40, f_min=50),
    "gabor": lambda: tb.filters.Gabor.mel(RATE, 40, n_taps=401),
}


each_stock = pytest.mark.parametrize(
    "name", [pytest.param("gammatone", marks=pytest.mark.sweep), "gabor"]
)


@each_stock
@pytest.mark.parametrize("sound", ["noise", "speech"])
def test_the_defaults_are_55_db_from_direct_convolution(name, sound):
    taps = STOCK[name]()().detach()
    x = torch.randn(2, 20_000) if sound == "noise" else speech(2)
    band, whole = worst(tb.FIRBank(taps, RATE), taps, x)
    assert whole > 55
    assert sound == "speech" or band > 55


@each_stock
@pytest.mark.parametrize("length", [1, 333, pytest.param(40_000, marks=pytest.mark.sweep)])
def test_every_bin_leaves_only_rounding(name, length):
    module = STOCK[name]().double()
    taps, x = module().detach(), torch.randn(2, length, dtype=torch.float64)
    assert worst(tb.FIRBank(taps, RATE, accuracy_db=None), taps, x)[0] > 250
    assert worst(tb.FIRBank(module, RATE), taps, x)[0] > 250
    assert worst(tb.FIRBank(taps, RATE, accuracy_db=None), taps, x.float())[1] > 120


@pytest.mark.parametrize("accuracy_db", [30, 60, 90])
@pytest.mark.sweep
def test_accuracy_db_holds_in_every_band(accuracy_db):
    taps = STOCK["gammatone"]().double()().detach()[::4]
    bank = tb.FIRBank(taps, RATE, accuracy_db=accuracy_db)
    assert worst(bank, taps, torch.randn(2, 30_000, dtype=torch.float64))[0] > accuracy_db


ODD_ONES = {
    "even lengths": lambda: [fir(500, 900, taps=200), fir(900, 2000, taps=64)],
    "even complex": lambda: tb.filters.Gabor.mel(RATE, 6, n_taps=100)().detach(),
    "one alone": lambda: fir(1000, 1400)[None],
    "any order": lambda: [fir(3000, 5000), fir(200, 400), fir(6000, 7000), fir(400, 3000)],
    "overlapping and duplicate": lambda: [fir(500, 2000), fir(500, 2000), fir(1000, 3000)],
    "band-stop": lambda: [fir(2000, 3000, pass_zero=True)],
    "two passbands": lambda: [fir(500, 800, 5000, 5300)],
    "low-pass and high-pass": lambda: [fir(1000, pass_zero=True), fir(7000)],
    "one tap": lambda: [torch.tensor([2.0])],
    "haar": lambda: np.array([[1, 1], [1, -1]]),
    "minimum phase": lambda: [signal.minimum_phase(fir(1000, 2000).numpy())],
    "negative frequencies": lambda: tb.filters.Gabor.mel(RATE, 6)().detach().conj(),
    "random": lambda: torch.randn(8, 16),
}


@pytest.mark.parametrize("name", ODD_ONES)
@pytest.mark.parametrize("learned", [False, True])
def test_any_filters_convolve_and_invert(name, learned):
    filters = ODD_ONES[name]()
    bank = tb.FIRBank(tb.filters.Free(filters) if learned else filters, RATE)
    x = torch.randn(2, 6000)
    assert len(bank.hops[bank.inner]) == len(filters)
    with torch.no_grad():
        assert worst(bank, filters, x)[0] > 55
        assert snr(x, bank.inverse(bank(x))) > 110


def test_a_real_filter_keeps_its_positive_frequencies():
    taps, x = fir(1000, 2000), torch.randn(4000, dtype=torch.float64)
    bank = tb.FIRBank([taps], RATE, hops=1, accuracy_db=None)
    sub = bank(x)
    real = convolved(taps, x, sub.start, 1, sub[bank.inner.start].shape[-1])
    assert snr(torch.from_numpy(signal.hilbert(real.numpy())), sub[bank.inner.start]) > 50


@pytest.mark.parametrize("alias_db", [10, 40])
def test_a_hop_is_the_largest_that_alias_db_allows(alias_db):
    taps = STOCK["gabor"]()().detach()[5::8].numpy()
    bank = tb.FIRBank(taps, RATE, alias_db=alias_db)
    for row, hop in zip(taps, bank.hops[bank.inner], strict=True):
        power = np.sort(np.abs(np.fft.fft(row, 1 << 14)) ** 2)[::-1]
        outside = [power[len(power) // d :].sum() / power.sum() for d in (hop, 2 * hop)]
        assert outside[0] <= 10 ** (-alias_db / 10) < outside[1]


def test_hops_may_be_chosen():
    taps, x = STOCK["gabor"]()().detach()[:4], torch.randn(3000)
    for hops, expected in [(5, (5, 5, 5, 5)), ([30, 6, 15, 1], (30, 6, 15, 1))]:
        bank = tb.FIRBank(taps, RATE, hops=hops)
        assert bank.hops[bank.inner] == expected
        assert worst(bank, taps, x)[0] > 55
    wavelets = tb.filters.Morlet(200 * 2 ** (torch.arange(18) / 6), RATE)().detach()
    bank = tb.FIRBank(wavelets, RATE, hops="octave")
    assert [part.stop - part.start for part in bank.group_slices] == [1, 6, 6, 6, 1]


def test_fillers_lie_below_in_holes_and_above():
    bank = tb.FIRBank([fir(5000, 6000), fir(1000, 2000)], RATE)
    assert (len(bank), bank.inner) == (5, slice(1, 3))
    gains = bank.frequency_response(32)[:, [0, 11, 3, 7, 15]].abs()
    assert gains.argmax(0).tolist() == [0, 1, 2, 3, 4]
    assert len(tb.FIRBank([fir(3000, pass_zero=True), fir(3000)], RATE)) == 2


def test_responses_are_those_that_the_bank_applies():
    taps = STOCK["gammatone"]()().detach()[::5]
    bank, x = tb.FIRBank(taps, RATE).double(), torch.randn(5000, dtype=torch.float64)
    sub = bank(x)
    steps = [y.shape[-1] for y in sub]
    wanted = direct_bands(bank.impulse_responses(), x, sub.start, bank.hops, steps)
    assert min(snr(*pair) for pair in zip(wanted, sub, strict=True)) > 100
    frequencies = np.arange(65) * np.pi / 64
    delay = np.exp(1j * frequencies * (taps.shape[1] // 2))
    true = np.stack([signal.freqz(row.numpy(), worN=frequencies)[1] * delay for row in taps])
    assert snr(torch.from_numpy(true), bank.frequency_response(128)[bank.inner]) > 55


class Changing(nn.Module):
    taps = torch.ones(2, 9)

    def forward(self):
        return self.taps


@pytest.mark.parametrize(
    ("filters", "options", "message"),
    [
        ([], {}, "filters is empty"),
        ([torch.ones(3), torch.ones(0)], {}, r"filters\[1\] is empty"),
        (torch.tensor([[1.0, 1], [0, 0]]), {}, r"filters\[1\] is all zeros"),
        (torch.tensor([[1.0, torch.nan]]), {}, r"filters\[0\]\[1\] = nan"),
        (torch.ones(9), {}, r"taps\[None\]"),
        (torch.ones(4, 1, 9), {}, r"weight\[:, 0\]"),
        (torch.ones(5000, 2), {}, "limit of 4,096"),
        (torch.ones(2, 9, requires_grad=True), {}, "tb.filters.Free"),
        ("gabor", {}, "filters is a str"),
        (torch.ones(2, 9), {"hops": [2]}, r"1 entries; pass one a filter \(2\)"),
        (torch.ones(2, 9), {"hops": [4, 3]}, r"hops\[1\] = 3 does not divide .* use 2"),
        (torch.ones(2, 9), {"hops": 0}, "hops = 0"),
        (torch.ones(2, 9), {"hops": ""}, "hops = ''"),
        (torch.ones(2, 9), {"alias_db": -3}, "alias_db = -3"),
        (torch.ones(2, 9), {"accuracy_db": 1}, "accuracy_db = 1"),
        (torch.ones(2, 9), {"steps": 0}, "steps = 0"),
    ],
)
def test_bad_arguments_are_named(filters, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.FIRBank(filters, RATE, **options)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (torch.ones(2, 11), r"shape \(2, 11\), but gave real \(2, 9\)"),
        (torch.ones(2, 9) * 1j, "now gives torch.complex64"),
        (torch.tensor([[1.0], [torch.nan]]).expand(2, 9), "NaN or infinite taps in filter 1"),
    ],
)
def test_a_module_that_goes_wrong_is_named(later, message):
    bank = tb.FIRBank(Changing(), RATE)
    bank.filters.taps = later
    with pytest.raises(ValueError, match=message):
        bank(torch.randn(100))
