"""The fixed bank against direct convolution, tones and closed forms."""

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbank as tb
from tests.contract.test_devices import Watch
from tests.support import MUSIC, SPEECH, decibels, needs_data, recording, shaken, snr, tone

FilterBank = tb.FilterBank
STOCK = {
    "mel": lambda **o: FilterBank.mel(16_000, 80, **o),
    "octave": lambda **o: FilterBank.octave(44_100, **o),
    "third-octave": lambda **o: FilterBank.octave(44_100, 3, **o),
    "erb": lambda **o: FilterBank.erb(16_000, 32, **o),
    "bark": lambda **o: FilterBank.bark(48_000, 24, **o),
    "cqt": lambda **o: FilterBank.cqt(22_050, n_bands=84, **o),
    "linear": lambda **o: FilterBank.linear(16_000, 16, **o),
}
each_stock = pytest.mark.parametrize("make", STOCK.values(), ids=STOCK)


def hard_signals(length, dtype):
    x = torch.zeros(6, length, dtype=dtype)
    x[0].normal_()
    x[1, 0] = x[2, -1] = x[3] = 1
    x[4] = torch.linspace(0, 1, length)
    x[5] = (-1) ** torch.arange(length)
    return x


def convolved(bank, x, sub):
    """Each band of a 1-D signal by SciPy's convolution, then decimation."""
    bands = []
    for h, hop, band in zip(bank.impulse_responses(), bank.hops, sub, strict=True):
        full = scipy.signal.convolve(x.numpy(), h.detach().numpy())
        times = sub.start + hop * np.arange(len(band)) + len(h) // 2
        if bank.to_dict()["boundary"] == "circular":
            period = hop * len(band)
            full = np.pad(full, (0, -len(full) % period)).reshape(-1, period).sum(0)
            bands.append(full[times % period])
        else:
            bands.append(np.where((times >= 0) & (times < len(full)), full[times % len(full)], 0))
    return [torch.from_numpy(band) for band in bands]


@each_stock
@pytest.mark.parametrize(
    ("boundary", "dtype", "least"),
    [
        ("zeros", torch.float32, 125),
        ("circular", torch.float32, 125),
        ("zeros", torch.float64, 200),
        ("circular", torch.float64, 280),
    ],
)
def test_round_trip(make, boundary, dtype, least):
    bank = make(boundary=boundary)
    for length in (3, 20_011):
        x = hard_signals(length, dtype)
        assert min(map(snr, x, bank.inverse(bank(x)))) >= least


@pytest.mark.parametrize("prime", [97, 149, 509])
def test_circular_round_trip_at_awkward_periods(prime):
    bank = FilterBank.linear(16_000, 16, boundary="circular")
    for dtype, least in [(torch.float32, 125), (torch.float64, 280)]:
        x = hard_signals(32 * prime, dtype)
        assert min(map(snr, x, bank.inverse(bank(x)))) >= least


@needs_data
@pytest.mark.parametrize("name", [SPEECH, MUSIC])
@pytest.mark.sweep
def test_round_trip_of_recordings(name):
    x, sample_rate = recording(name, 6)
    for bank in (FilterBank.mel(sample_rate, 80), FilterBank.octave(sample_rate, 3)):
        assert snr(x, bank.inverse(bank(x))) >= 125
        assert snr(x.double(), bank.inverse(bank(x.double()))) >= 200


@given(
    st.lists(st.integers(1, 79), min_size=2, max_size=6, unique=True),
    st.sampled_from([0.25, 0.5, 1, 2]),
    st.sampled_from(["amplitude", "power"]),
    st.sampled_from(["zeros", "circular"]),
    st.integers(1, 700),
)
def test_any_edges(edges, overlap, crossover, boundary, length):
    options = {"overlap": overlap, "crossover": crossover, "boundary": boundary}
    bank, x = FilterBank(50 * np.sort(edges), 8000, **options).double(), torch.randn(length)
    sub = bank(x)
    assert snr(x, bank.inverse(sub)) >= 125
    for band, expected in zip(sub, convolved(bank, x, sub), strict=True):
        assert decibels((band - expected).abs().max() / x.abs().max()) < -80


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stopband_db": 60},
        {"stopband_db": 120},
        {"overlap": 1},
        {"transition": 40},
        {"oversample": 2},
        {"max_hop": 5},
        {"window": "kaiser"},
        {"window": "blackmanharris"},
        pytest.param({"window": scipy.signal.windows.nuttall}, id="callable"),
        {"onesided": False},
        {"learnable": ("response", "edges")},
    ],
    ids=str,
)
@torch.no_grad()
def test_bands_equal_direct_convolution(options):
    bank = shaken(FilterBank.mel(16_000, 20, f_min=50, f_max=7000, **options)).double()
    limit = -options.get("stopband_db", 80)
    for x in (torch.randn(3001).double(), *tone([0, 1234.5, 8000], 16_000, 3001)):
        sub = bank(x)
        for band, expected in zip(sub, convolved(bank, x, sub), strict=True):
            assert decibels((band - expected).abs().max() / x.abs().max()) < limit


def test_filters_follow_the_formula_with_scipys_windows():
    bank = FilterBank([500, 900, 2500], 8000).double()
    design, h = bank.to_dict(), bank.impulse_responses()[2].numpy()
    n = np.arange(len(h)) - len(h) // 2
    terms = []
    for half, hz in zip(design["halves"][2:4], (900, 2500), strict=True):
        window = scipy.signal.windows.chebwin(2 * half + 1, design["taper"]["parameter"])
        terms.append(
            np.pad(window / window[half], n[-1] - half) * np.exp(2j * np.pi * hz / 8000 * n)
        )
    expected = np.where(n, (terms[1] - terms[0]) / (2j * np.pi * n + (n == 0)), 1600 / 8000)
    np.testing.assert_allclose(h, 2 * expected, atol=1e-12)


@pytest.mark.parametrize("onesided", [True, False])
def test_filters_sum_to_an_impulse(onesided):
    filters = FilterBank([300, 400, 1700], 8000, onesided=onesided).double().impulse_responses()
    half = max(len(h) for h in filters) // 2
    total = sum(np.pad(h.numpy(), half - len(h) // 2) for h in filters)
    impulse = scipy.signal.unit_impulse(2 * half + 1, "mid")
    np.testing.assert_allclose(total.real if onesided else total, impulse, atol=1e-13)


@pytest.mark.parametrize("n_fft", [1, 50, 63, 4096])
@pytest.mark.parametrize("learnable", [None, ("response", "edges")])
@torch.no_grad()
def test_frequency_response_is_that_of_the_taps(n_fft, learnable):
    bank = shaken(FilterBank([300, 400, 1700], 8000, learnable=learnable)).double()
    w = 2 * np.pi * np.arange(n_fft // 2 + 1) / n_fft
    for found, h in zip(bank.frequency_response(n_fft), bank.impulse_responses(), strict=True):
        expected = scipy.signal.freqz(h.numpy(), worN=w)[1] * np.exp(1j * w * (len(h) // 2))
        np.testing.assert_allclose(found.numpy(), expected, atol=1e-9)


@pytest.mark.parametrize("stopband_db", [60, 80, 100, 120])
@pytest.mark.parametrize(
    "options", [{}, {"overlap": 1, "crossover": "power"}, {"window": "kaiser"}]
)
def test_tones_outside_a_band_are_under_the_stopband(stopband_db, options):
    bank = FilterBank.mel(8000, 10, stopband_db=stopband_db, boundary="circular", **options)
    edges, widths = bank.edges, bank.edges.diff()
    narrower = torch.minimum(torch.cat([widths[:1], widths]), torch.cat([widths, widths[-1:]]))
    reach = options.get("overlap", 0.5) * narrower
    hz = torch.arange(0, 1025) * (8000 / 2048)
    sub = bank(tone(hz, 8000, 2048))
    designed = bank.double().frequency_response(2048)
    for k, band in enumerate(sub):
        outside = (hz <= edges[k] - reach[k]) | (hz >= edges[k + 1] + reach[k + 1])
        assert decibels(band[outside].abs().max()) < -stopband_db
        assert decibels(designed[k, outside].abs().max() / 2) < -stopband_db


@pytest.mark.parametrize("gain", [0.0, 3.0])
def test_changing_one_band_makes_no_other_frequency(gain):
    bank, bins = FilterBank.mel(8000, 10, boundary="circular"), torch.arange(0, 513, 3)
    sub = bank(tone(bins * 8000 / 1024, 8000, 1024, torch.float32))
    for k in range(len(bank)):
        y = bank.inverse(sub.scale(torch.ones(10).index_fill(0, torch.tensor(k), gain)))
        amplitudes = torch.fft.rfft(y).abs() / 512
        assert decibels(amplitudes.scatter(1, bins[:, None], 0).max()) < -80


@pytest.mark.parametrize(("crossover", "at_edge"), [("amplitude", 0.5), ("power", 0.5**0.5)])
def test_gain_in_the_flat_part_and_at_the_edges(crossover, at_edge):
    bank = FilterBank([500, 1500], 8000, overlap=0.25, crossover=crossover, boundary="circular")
    sub = bank(tone([1000, 500], 8000, 1600))
    assert (sub[1][0].abs() - 1).abs().max() < 1e-4
    assert (torch.cat([sub[0][1], sub[1][1]]).abs() - at_edge).abs().max() < 1e-3


def test_complex_input_tells_negative_from_positive_frequencies():
    bank = FilterBank.linear(8000, 4, onesided=False, boundary="circular")
    assert bank.edges.tolist() == [-4000, -2000, 0, 2000, 4000]
    assert bank.frequency_response(64).shape == (4, 64)
    sub = bank(torch.exp(-2j * torch.pi * 1000 / 8000 * torch.arange(800).double()))
    levels = torch.stack([band.abs().max() for band in sub])
    torch.testing.assert_close(levels, torch.tensor([0, 1, 0, 0.0]).double(), atol=1e-4, rtol=0)


def test_the_same_sound_gives_the_same_numbers_in_a_longer_clip():
    bank, x = STOCK["mel"](), torch.randn(5000)
    short, long = bank(x), bank(torch.nn.functional.pad(x, (0, 30_000)))
    assert snr(list(short), [b[: len(a)] for a, b in zip(short, long, strict=True)]) > 100


def test_span_covers_the_filters_and_no_more():
    bank = STOCK["mel"]()
    half, unit = max(len(h) for h in bank.impulse_responses()) // 2, max(bank.hops)
    sub = bank(torch.zeros(1001))
    (span,) = {len(band) * hop for band, hop in zip(sub, sub.hops, strict=True)}
    assert half <= -sub.start < half + unit
    assert half <= sub.start + span - 1001 < half + 2 * unit


@pytest.mark.parametrize(
    "options",
    [{}, {"boundary": "circular"}, {"onesided": False}, {"learnable": ("response", "edges")}],
    ids=str,
)
@torch.no_grad()
def test_split_is_the_inverse_of_each_band_alone(options):
    bank, x = shaken(FilterBank.mel(8000, 6, **options)), torch.randn(2, 999)
    rows, sub = bank.split(x), bank(x)
    assert snr(x, rows.sum(-2)) > 125
    alone = [bank.inverse(sub.scale(gains)) for gains in torch.eye(len(bank))]
    assert snr(torch.stack(alone, -2), rows) > 100
    assert bank.split(x[:0]).shape == (0, len(bank), 999)


def test_split_is_differentiable_twice():
    bank = FilterBank([500, 1500], 8000)
    x = torch.randn(2, 20, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(bank.split, x)
    assert torch.autograd.gradgradcheck(bank.split, x, fast_mode=True)


@pytest.mark.parametrize("options", [{}, {"onesided": False}, {"learnable": True}], ids=str)
def test_frame_bounds_are_the_extreme_singular_values(options):
    bank = shaken(FilterBank([1000, 2000], 8000, boundary="circular", **options)).double()
    sub = bank(torch.eye(512, dtype=torch.float64)).detach()
    matrix = sub.scale(torch.tensor(sub.hops).double().sqrt()).pack()
    if options.get("onesided", True):
        matrix = torch.view_as_real(matrix).flatten(1)
    gains = torch.linalg.eigvalsh(matrix @ matrix.mH)
    lower, upper = bank.frame_bounds()
    torch.testing.assert_close(torch.stack([lower, upper]), gains[[0, -1]], rtol=2e-3, atol=0)


@each_stock
def test_redundancy_is_counted_and_under_four(make):
    bank = make(boundary="circular")
    assert 2 * bank(torch.zeros(1 << 15)).pack().numel() / (1 << 15) == bank.redundancy < 4


@pytest.mark.parametrize("sample_rate", [8000, 16_000, 22_050, 32_000, 44_100, 48_000, 96_000])
def test_redundancy_is_under_four_at_every_rate(sample_rate):
    banks = [FilterBank.octave(sample_rate, fraction) for fraction in (1, 2, 3, 6)]
    banks += [FilterBank.cqt(sample_rate, n_bands=72)]
    for make in (FilterBank.mel, FilterBank.erb, FilterBank.bark, FilterBank.linear):
        banks += [make(sample_rate, n_bands) for n_bands in (8, 31, 128)]
    assert max(bank.redundancy for bank in banks) < 4


@pytest.mark.sweep
def test_a_new_length_every_call_keeps_memory_bounded():
    bank = STOCK["mel"]()
    for length in range(20_000, 400_000, 9001):
        bank.inverse(bank(torch.zeros(length)))
    assert sum(entry.nbytes for entry in bank._cache._entries.values()) <= 64 << 20


def test_bands_can_be_changed_in_place():
    bank, x = FilterBank([0, 1000], 8000), torch.randn(500)
    sub = bank(x.requires_grad_())
    for group in sub.groups:
        group *= 2
    y = bank.inverse(sub)
    y += 1
    y.sum().backward()
    torch.testing.assert_close(x.grad, torch.full_like(x, 2))


@pytest.mark.parametrize("learnable", [None, ("response", "edges")])
def test_operators_depend_on_the_groups_and_not_on_the_bands(learnable):
    counts = []
    for n_bands in (8, 128):
        bank = FilterBank.linear(16_000, n_bands, learnable=learnable).to("meta")
        x = torch.empty(2, 5000, device="meta")
        bank.inverse(bank(x))
        with Watch() as watch:
            bank.inverse(bank(x))
        counts.append(len(watch.calls))
    assert counts[0] == counts[1]
