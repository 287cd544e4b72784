"""What a study of learned filters needs: gradients, measurements, and parts that stay put."""

import inspect
import json
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchbank as tb
from tests.contract.cases import each_bank
from tests.support import shaken, snr

BOTH = ("edges", "response")
SCALES = {
    "linear": lambda **options: tb.FilterBank.linear(8000, 4, onesided=False, **options),
    "htk": lambda **options: tb.FilterBank.mel(8000, 4, **options),
    "slaney": lambda **options: tb.FilterBank.mel(8000, 4, mel_scale="slaney", **options),
    "erb": lambda **options: tb.FilterBank.erb(8000, 4, f_min=100, **options),
    "bark": lambda **options: tb.FilterBank.bark(8000, 4, f_max=3150, **options),
    "octave": lambda **options: tb.FilterBank.octave(8000, f_min=250, **options),
    "log": lambda **options: tb.FilterBank.cqt(
        8000, f_min=300, n_bands=3, bins_per_octave=1, **options
    ),
}


class Reading(nn.Module):
    def __init__(self, bank, read):
        super().__init__()
        self.bank, self.read = bank, read

    def forward(self):
        return self.read(self.bank)


def gradcheck(bank, read):
    module = Reading(bank.double(), read)
    names, values = zip(*module.named_parameters(), strict=True)
    return torch.autograd.gradcheck(
        lambda *given: functional_call(module, dict(zip(names, given, strict=True))),
        values,
        fast_mode=True,
    )


@pytest.mark.parametrize("scale", SCALES)
def test_centers_follow_the_edges_with_gradients(scale):
    bank = SCALES[scale](learnable="edges")
    torch.testing.assert_close(bank.centers, SCALES[scale]().centers, rtol=1e-12, atol=1e-9)
    torch.testing.assert_close(shaken(bank).centers, bank.frozen().centers, rtol=1e-12, atol=1e-9)
    assert gradcheck(bank, lambda bank: bank.centers)
    assert bank.to("meta").centers.shape == (len(bank),)


def by_definition(bank):
    power = bank.frequency_response(1 << 15).detach().abs().square().numpy()
    hz = np.arange(power.shape[1]) * bank.sample_rate / (1 << 15)
    if len(hz) == 1 << 15:
        turns = np.round((hz - bank.centers.detach().numpy()[:, None]) / bank.sample_rate)
        hz = hz - bank.sample_rate * turns
    else:
        power[:, [0, -1]] /= 2
    peak = bank.frequency_response(1 << 15).detach().abs().square().amax(-1).numpy()
    return (power * hz).sum(-1) / power.sum(-1), power.sum(-1) / peak * bank.sample_rate / (1 << 15)


@pytest.mark.parametrize("scale", ["linear", "erb", "octave"])
def test_measurements_equal_their_definitions(scale):
    bank = shaken(SCALES[scale](learnable=BOTH)).double()
    centers, widths = by_definition(bank)
    for measured in (bank, bank.frozen()):
        np.testing.assert_allclose(measured.measured_centers().detach(), centers, atol=0.05)
        np.testing.assert_allclose(measured.measured_bandwidths().detach(), widths, rtol=1e-3)
    assert gradcheck(bank, lambda bank: bank.measured_centers())
    assert gradcheck(bank, lambda bank: bank.measured_bandwidths())
    assert bank.to("meta").measured_centers().shape == (len(bank),)


@pytest.mark.parametrize("frozen", [False, True])
def test_gabor_filters_measure_what_their_formula_says(frozen):
    time, hz, sigma = torch.arange(-300, 301.0), torch.tensor([2500, 400, -1200]), [9, 60, 25]
    sigma = torch.tensor(sigma)
    envelopes = torch.exp(-((time / sigma[:, None]) ** 2) / 2)
    taps = envelopes * torch.exp(2j * torch.pi / 8000 * hz[:, None] * time)
    for filters in (taps, taps.real):
        bank = tb.FIRBank(filters if frozen else tb.filters.Free(filters), 8000)
        centers, widths = (
            m.detach() for m in (bank.measured_centers(), bank.measured_bandwidths())
        )
        np.testing.assert_allclose(centers[bank.inner], hz.abs(), atol=0.05)
        np.testing.assert_allclose(widths[bank.inner], 4000 / np.pi**0.5 / sigma, rtol=1e-3)


def test_the_measurements_of_an_fir_bank_have_gradients():
    bank = tb.FIRBank(tb.filters.Gammatone.erb(8000, 4, f_min=300), 8000)
    assert gradcheck(bank, lambda bank: bank.measured_centers())
    assert gradcheck(bank, lambda bank: bank.measured_bandwidths())


@each_bank
def test_every_property_that_learning_moves_has_a_gradient(case):
    bank = case.make()
    names = [
        n for n, v in inspect.getmembers(type(bank)) if isinstance(v, property) and n[0] != "_"
    ]
    before = {name: getattr(bank, name) for name in names}
    shaken(bank, case.deviation)
    for name, old in before.items():
        new = getattr(bank, name)
        if isinstance(new, torch.Tensor):
            assert new.requires_grad or torch.equal(old, new), name
        else:
            assert new == old, name


def test_a_penalty_on_measured_centers_moves_a_response():
    bank = tb.FilterBank([1000, 2000], 8000, learnable=True)
    optimizer = torch.optim.Adam(bank.parameters(), lr=0.02)
    for _ in range(60):
        optimizer.zero_grad()
        (bank.measured_centers()[1] - 1560).square().backward()
        optimizer.step()
    assert by_definition(bank)[0][1] == pytest.approx(1560, abs=5)
    assert bank.centers[1] == 1500


def trained(bank):
    """After steps with weight decay, from values that are not zero."""
    optimizer = torch.optim.AdamW(shaken(bank).parameters(), lr=0.1, weight_decay=0.5)
    for _ in range(3):
        optimizer.zero_grad()
        bank(torch.randn(4000)).power(100).log().mean().backward()
        optimizer.step()
    return bank


def telephone(**options):
    return tb.FilterBank.mel(8000, 8, f_min=300, f_max=3400, **options)


def test_pinned_edges_do_not_move_at_all():
    bank = telephone(learnable="edges", pinned_edges=["f_min", 4, "f_max"])
    initial = telephone().edges
    assert torch.equal(bank.edges, initial)
    for edges in (trained(bank).edges, bank.frozen().edges):
        assert (edges == initial).nonzero().flatten().tolist() == [0, 1, 4, 9, 10]
        assert edges[[1, 9]].tolist() == [300, 3400]
    x = torch.randn(2000)
    assert snr(x, bank.inverse(bank(x))) > 115
    assert snr(bank(x), bank.frozen()(x)) > 120
    assert gradcheck(bank, lambda bank: bank.edges)


def test_a_pin_keeps_the_two_sides_apart_and_within_max_stretch():
    bank = telephone(learnable="edges", pinned_edges=5)
    initial = bank.edges.detach()
    with torch.no_grad():
        bank.stretch[5:] = torch.tensor([9.0, -9, -9, -9, -9])
    assert torch.equal(bank.edges[:6], initial[:6])
    ratios = (bank.edges.diff() / initial.diff())[5:]
    assert 1.5 < ratios[0] <= 2 and ratios.min() >= 0.5


@pytest.mark.parametrize("learnable", ["response", "edges", BOTH])
def test_frozen_bands_keep_their_filters(learnable):
    bank = telephone(learnable=learnable, frozen_bands=slice(3, 5)).double()
    x = torch.randn(2000, dtype=torch.float64)
    taps, before = bank.impulse_responses(), bank(x)
    for result in (trained(bank), bank.frozen()):
        same = [torch.equal(a, b) for a, b in zip(taps, result.impulse_responses(), strict=True)]
        assert np.flatnonzero(same).tolist() == [3, 4]
        kept = [snr(a, b) > 250 for a, b in zip(before, result(x), strict=True)]
        assert np.flatnonzero(kept).tolist() == [3, 4]


def test_pins_and_hops_are_stored_and_checked():
    options = {"learnable": BOTH, "pinned_edges": "f_max", "frozen_bands": [-4], "hops": "octave"}
    bank, again, x = shaken(telephone(**options)), telephone(**options), torch.randn(2000)
    again.load_state_dict(bank.state_dict())
    stored = tb.FilterBank.from_dict(json.loads(json.dumps(bank.frozen().to_dict())))
    for copy in (again, pickle.loads(pickle.dumps(bank)), stored):
        assert snr(bank(x), copy(x)) > 120
    assert "3 pinned edges, 1 frozen band" in repr(bank)
    plain = telephone(learnable=BOTH, hops="octave")
    for ours, theirs in ((bank, plain), (plain, bank)):
        with pytest.raises(RuntimeError, match="pinned_edges"):
            ours.load_state_dict(theirs.state_dict())
    with pytest.raises(RuntimeError, match="hops"):
        plain.load_state_dict(telephone(learnable=BOTH).state_dict())
    again.load_state_dict(telephone().state_dict(), strict=False)
    with pytest.raises(ValueError, match="edge 6 is pinned"):
        bank.tightened()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pinned_edges": [11]}, "pinned_edges = 11.*10 or less"),
        ({"pinned_edges": "fmin"}, "'f_min' or 'f_max'"),
        ({"pinned_edges": [300.0]}, "pinned_edges = 300.0 is not an integer"),
        ({"frozen_bands": torch.ones(10, dtype=torch.bool)}, "frozen_bands = True"),
        ({"hops": [1, 2]}, "2 entries.*8, or 10"),
        ({"hops": [3] * 8}, r"hops\[0\] = 3 is no power of two"),
        ({"hops": [64] * 8}, "64 to band 1 .*aliasing; use 16 or less"),
        ({"hops": [4] * 8, "max_hop": 2}, "max_hop allow"),
        ({"hops": 4}, "max_hop"),
        ({"hops": "octaves"}, "'octave'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        telephone(**options)


def test_an_unknown_key_is_named_with_the_nearest():
    stored = telephone().to_dict()
    with pytest.raises(ValueError, match=r"unknown key 'stopband'; the nearest.* 'stopband_db'"):
        tb.FilterBank.from_dict({**stored, "stopband": 60})
    with pytest.raises(ValueError, match=r"'request' has the unknown key 'maxhop'.* 'max_hop'"):
        tb.FilterBank.from_dict({**stored, "request": {**stored["request"], "maxhop": 1}})
    for damage in ({"groups": [10]}, {"groups": [1, 2]}, {"pinned_edges": [40]}):
        with pytest.raises(ValueError, match="damaged"):
            tb.FilterBank.from_dict(stored | damage)


def counts(bank):
    return [bands.stop - bands.start for bands in bank.group_slices]


def test_one_group_an_octave():
    assert counts(tb.FilterBank.cqt(44_100, hops="octave")) == [1, *[12] * 7, 1]
    assert counts(tb.FilterBank.octave(48_000, 3, f_min=25, hops="octave")) == [1, *[3] * 10, 1]
    wavelets = tb.filters.Morlet(220 * 2 ** (np.arange(36) / 12), 8000)
    assert counts(tb.FIRBank(wavelets, 8000, hops="octave")) == [1, 12, 12, 12, 1]
    mel = tb.FilterBank.mel(16_000, 40, hops="octave")
    for j, bands in enumerate(mel.group_slices[:-5:-1]):
        assert ((mel.centers[bands] > 4000 / 2**j) & (mel.centers[bands] < 8000 / 2**j)).all()


@pytest.mark.parametrize("hops", ["octave", [8, 8, 2, 2, 4, 4, 1, 2]])
@pytest.mark.parametrize("options", [{}, {"learnable": True}, {"max_latency": 0.05}])
def test_chosen_hops_only_sample_the_same_bands(hops, options):
    bank, dense = telephone(hops=hops, **options), telephone(max_hop=1, **options)
    assert hops == "octave" or list(bank.hops[bank.inner]) == hops
    x = torch.randn(4096)
    sub, full = bank(x), dense(x).crop()
    for ours, theirs, hop in zip(sub.crop(), full, bank.hops, strict=True):
        assert snr(theirs[::hop], ours) > 75
    assert snr(x, bank.inverse(sub)) > 115


def test_groups_of_equal_hop_work_in_the_layers():
    bank, x = tb.FilterBank.mel(8000, 24, hops="octave"), torch.randn(2, 8000)
    assert len({*bank.hops}) < len(bank.group_slices)
    sub, plain = bank(x), tb.FilterBank.mel(8000, 24, hops=bank.hops)
    for given in (x, x[0], x.clone().requires_grad_()):
        assert snr(tb.BandSpectrogram(plain, 80)(given), tb.BandSpectrogram(bank, 80)(given)) > 80
    assert snr(plain.split(x), bank.split(x)) > 110
    stream = tb.StreamingAnalysis(bank)
    first, state = stream(x[:, :3000])
    second, state = stream(x[:, 3000:], state)
    assert snr(sub, tb.Subbands.cat([first, second, stream.flush(state)])) > 75
    assert len(tb.BandNorm(bank)(sub).groups) == len(bank.group_slices)
    with pytest.raises(ValueError, match="another bank"):
        plain.inverse(sub)


@pytest.mark.parametrize("options", [{}, {"boundary": "circular"}, {"onesided": False}])
@pytest.mark.filterwarnings("ignore:the bands' margins")
def test_redundancy_at_counts_the_numbers(options):
    bank = tb.FilterBank([300, 700, 1500], 8000, **options)
    for length in (1, 100, 4001):
        numbers = bank(torch.zeros(length)).pack().numel() * (1 if "onesided" in options else 2)
        assert bank.redundancy_at(length) == pytest.approx(numbers / length)
    assert bank.redundancy_at(10**9) == pytest.approx(bank.redundancy)


def test_an_fir_bank_counts_and_warns_too():
    bank = tb.FIRBank(tb.filters.Gabor.mel(8000, 8, n_taps=401), 8000)
    with pytest.warns(UserWarning, match="margins.*shorter filters"):
        assert bank.redundancy_at(100) == pytest.approx(bank(torch.zeros(100)).pack().numel() / 50)


def test_a_short_crop_warns_once():
    bank = tb.FilterBank.mel(8000, 40)
    margins = -2 * bank(torch.zeros(8000)).start
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bank(torch.zeros(margins))
        tb.FilterBank.mel(8000, 40, boundary="circular")(torch.zeros(10))
        assert not caught
        for length in (margins // 2, 10):
            bank(torch.zeros(length))
    (warning,) = caught
    assert 'boundary="circular"' in str(warning.message)
    assert warning.filename == __file__


def voice(kind=tb.filters.Sinc):
    return kind([550, 1100, 1800, 2800], 8000, bandwidths=[500, 600, 800, 1200], n_taps=201)


@pytest.mark.parametrize("make", [voice, lambda: tb.filters.Free(voice(tb.filters.Gabor))])
def test_an_fir_banks_frozen_filters_keep_their_taps(make):
    filters = tb.filters.Pinned(make(), frozen_bands=[1, -1])
    bank, x = tb.FIRBank(filters, 8000), torch.randn(2000)
    taps, before = filters().detach().clone(), bank(x).detach()
    assert torch.equal(taps, make()())
    assert (trained(bank).filters() == taps).all(-1).tolist() == [False, True, False, True]
    kept = [snr(a, b) > 120 for a, b in zip(before, bank(x), strict=True)]
    assert kept[bank.inner] == [False, True, False, True]


@pytest.mark.parametrize("kind", [tb.filters.Sinc, tb.filters.Gabor, tb.filters.Morlet])
def test_an_fir_banks_pinned_edges_do_not_move(kind):
    filters = tb.filters.Pinned(voice(kind), lower_edges=0, upper_edges=-1)
    bank, initial = tb.FIRBank(filters, 8000), filters.edges.detach()
    optimizer = torch.optim.AdamW(shaken(bank, 0.2).parameters(), lr=0.03, weight_decay=0.5)
    for _ in range(3):
        optimizer.zero_grad()
        bank(torch.randn(4000)).power(100).log().mean().backward()
        optimizer.step()
    assert (filters.edges == initial).nonzero().tolist() == [[0, 0], [3, 1]]
    # The edges are where the taps themselves are 6 dB down.
    gains = np.abs(np.fft.fft(filters().detach().numpy(), 8000))
    for band, hz in ((0, 300), (3, 3400)):
        assert gains[band, hz] / gains[band].max() == pytest.approx(0.5, abs=0.03)
    assert gradcheck(bank, lambda bank: bank.filters.edges)
    nn.init.constant_(filters.filters.stretch, 9)
    assert filters.centers[[0, 3]].tolist() == [4000, 0]


def test_a_checkpoint_brings_the_frozen_taps():
    def make(band=0):
        return tb.filters.Pinned(tb.filters.Free(torch.randn(3, 9)), frozen_bands=band)

    saved, fresh = shaken(make()), make()
    fresh.load_state_dict(saved.state_dict())
    assert torch.equal(fresh(), saved())
    with pytest.raises(RuntimeError, match="frozen_bands"):
        make(1).load_state_dict(saved.state_dict())
    with pytest.raises(TypeError, match="not a Bandpass, which"):
        tb.filters.Pinned(saved.filters, lower_edges=0)
    with pytest.raises(TypeError, match=r"Free\(filters\)"):
        tb.filters.Pinned(torch.randn(3, 9))
