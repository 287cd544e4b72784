"""What holds for any value of the parameters, and that the parameters really move the filters."""

import io
import json
import math

import pytest
import torch

import torchbank as tb
from tests.contract.cases import Whole, energy
from tests.support import decibels, shaken, snr, tone

FilterBank = tb.FilterBank
MODES = ["response", "edges", ("response", "edges")]
each_mode = pytest.mark.parametrize("learnable", MODES, ids=str)


def condition(bank):
    lower, upper = bank.frame_bounds()
    return upper / lower


def train(bank, loss, steps, rate):
    optimiser = torch.optim.Adam(bank.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    return bank


PUSHES = {
    "noise 1": lambda bank: shaken(bank, 1),
    "noise 5": lambda bank: shaken(bank, 5),
    "noise 1e6": lambda bank: shaken(bank, 1e6),
    "adversary": lambda bank: train(shaken(bank), lambda: -condition(bank).log(), 50, 0.5),
}


@each_mode
def test_initial_filters_are_the_fixed_banks(learnable):
    fixed, bank = FilterBank.mel(8000, 12), FilterBank.mel(8000, 12, learnable=learnable)
    assert snr(fixed.frequency_response(4096), bank.frequency_response(4096)) > 140
    assert torch.equal(fixed.edges, bank.edges)
    assert "edges" in learnable or bank.hops == fixed.hops
    assert not any(parameter.any() for parameter in bank.parameters())


@each_mode
@pytest.mark.parametrize("push", PUSHES.values(), ids=PUSHES)
@pytest.mark.parametrize(
    "options",
    [{}, {"overlap": 1}, {"max_condition": 10}, {"crossover": "power"}, {"onesided": False}],
    ids=str,
)
def test_promises_hold_far_from_the_start(learnable, push, options):
    bank = FilterBank.mel(8000, 10, f_min=60, f_max=3800, learnable=learnable, **options)
    x = torch.stack([torch.randn(2000), torch.ones(2000), torch.eye(2000)[0]])
    shapes, widths = [band.shape for band in bank(x)], bank.edges.diff()
    push(bank).requires_grad_(False)

    sub = bank(x)
    assert [band.shape for band in sub] == shapes
    assert min(map(snr, x, bank.inverse(sub))) >= 115
    assert condition(bank) <= options.get("max_condition", 100)
    stretch = bank.edges.diff() / widths
    assert stretch.min() >= 0.5 and stretch.max() <= 2

    # Everything that a band's rate does not cover is under the stopband, from the band's own peak.
    n_fft = 1 << 14
    for h, hop in zip(bank.double().impulse_responses(), bank.hops, strict=True):
        response = torch.fft.fft(h, n_fft).abs()
        loud = (response > 1e-4 * response.max()).nonzero()[:, 0]
        widest_gap = loud.diff(append=loud[:1] + n_fft).max()
        assert n_fft - widest_gap <= n_fft // hop


def test_condition_bound_holds_for_odd_transitions():
    edges, transition = [0, 300, 350, 400, 2000, 4000], [20, 400, 10, 300, 50, 50]
    bank = FilterBank(edges, 8000, transition=transition, learnable=MODES[2], max_condition=300)
    assert condition(PUSHES["adversary"](bank)) <= 300


@each_mode
@pytest.mark.sweep
def test_gradcheck_of_every_parameter(learnable):
    bank = FilterBank.linear(8000, 4, learnable=learnable).double()
    x = torch.randn(30, dtype=torch.float64)
    for _ in range(2):  # At the start, where bands fill their rates exactly, and away from it.
        sub = bank(x).detach().map(torch.randn_like)
        for fn in (lambda *_: bank(x).power(16), lambda *_, sub=sub: bank.inverse(sub)):
            assert torch.autograd.gradcheck(fn, tuple(bank.parameters()))
        shaken(bank)
    assert torch.autograd.gradcheck(lambda *_: bank.frame_bounds(), tuple(bank.parameters()))


@each_mode
@pytest.mark.parametrize("onesided", [True, False])
def test_the_hand_written_backward_equals_autograds(learnable, onesided):
    bank = shaken(FilterBank.mel(8000, 10, learnable=learnable, onesided=onesided)).double()
    model, x = Whole(bank), torch.randn(3, 4000, dtype=torch.float64)
    values = dict(model.named_parameters())
    # Under torch.func the tables and the kernel are made of plain operators.
    expected = torch.func.grad(lambda v: energy(torch.func.functional_call(model, v, x)))(values)
    found = torch.autograd.grad(energy(model(x)), list(values.values()))
    assert min(map(snr, expected.values(), found)) > 200


@each_mode
@torch.no_grad()
def test_changed_bands_do_not_wrap_around_the_ends(learnable):
    model = Whole(shaken(FilterBank.mel(8000, 10, learnable=learnable))).double()
    x = torch.randn(4, 3000, dtype=torch.float64)
    in_silence = model(torch.nn.functional.pad(x, (1 << 14, 1 << 14)))
    assert snr(in_silence.narrow(-1, 1 << 14, 3000), model(x)) > 120


@pytest.mark.sweep
def test_a_response_fits_a_shape_inside_its_band():
    bank = FilterBank([0, 1000, 2000, 4000], 8000, learnable=True)
    hz = torch.linspace(0, 4000, 257)
    inside = (hz >= 1000) & (hz <= 2000)
    start = bank.frequency_response(512)[1].detach()
    target = start * 10 ** ((hz - 1500) / 500 * 3 / 20)  # A tilt of 6 dB across the band.

    def error():
        return (bank.frequency_response(512)[1] - target)[inside].square().mean()

    before = error().item()
    train(bank, error, 300, 1e-2)
    assert decibels(math.sqrt(error().item() / before)) < -20


@pytest.mark.parametrize("boundary", [1700, 2400])
@pytest.mark.sweep
def test_an_edge_travels_to_the_boundary_between_two_sources(boundary):
    bank = FilterBank([0, 2000, 4000], 8000, learnable="edges")
    spectrum, hz = torch.fft.rfft(torch.randn(8, 2000)), torch.fft.rfftfreq(2000, 1 / 8000)
    low, mixture = torch.fft.irfft(spectrum * (hz < boundary)), torch.fft.irfft(spectrum)

    def error():
        return (bank.inverse(bank(mixture).scale([1, 0])) - low).square().mean()

    train(bank, error, 200, 1e-2)
    assert abs(bank.edges[1].item() - boundary) < 20


@each_mode
def test_weight_decay_returns_to_the_design(learnable):
    bank = shaken(FilterBank.mel(8000, 6, learnable=learnable))
    optimiser = torch.optim.AdamW(bank.parameters(), 1e-1, weight_decay=5)
    for _ in range(30):
        (0 * bank.frame_bounds()[0]).backward()
        optimiser.step()
    assert snr(FilterBank.mel(8000, 6).frequency_response(256), bank.frequency_response(256)) > 120


def test_a_learned_shape_travels_with_its_band():
    bank = FilterBank([0, 1000, 1400, 4000], 8000, learnable=MODES[2], overlap=0.1)
    with torch.no_grad():
        bank.shape[1, 1] = 1
        peaks = []
        for _ in range(2):
            peaks.append(bank(tone(bank.centers[1], 8000, 8000)).power(4000)[1, 1])
            bank.stretch[0] += 1
    assert peaks[0] > 2
    torch.testing.assert_close(peaks[0], peaks[1], rtol=1e-3, atol=0)


@each_mode
def test_frozen_bank_keeps_the_filters_and_can_be_stored(learnable):
    bank, x = shaken(FilterBank.mel(8000, 9, learnable=learnable)), torch.randn(900)
    frozen, sub = bank.frozen(), bank(x).detach()
    assert not list(frozen.parameters())
    assert torch.equal(frozen.edges, bank.edges)
    assert snr(bank.frequency_response(512), frozen.frequency_response(512)) > 140
    shaken(bank)

    file = io.BytesIO()
    torch.save(frozen.state_dict(), file)
    file.seek(0)
    loaded = FilterBank.mel(8000, 9, learnable=learnable).frozen()
    loaded(x)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for other in (frozen, loaded, FilterBank.from_dict(json.loads(json.dumps(frozen.to_dict())))):
        assert snr(sub, other(x)) > 130
        assert snr(x, other.inverse(sub)) > 115


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f_min": 1e-3}, "edges has 10 entries in the checkpoint and 11 here"),
        ({"mel_scale": "slaney"}, r"edges\[1\] is 164.9\d* in the checkpoint and 260.4\d* here"),
        ({"stopband_db": 90}, "stopband_db is 80.0 in the checkpoint and 90.0 here"),
        ({"max_condition": 10}, "max_condition is 100.0 in the checkpoint and 10.0 here"),
        ({"overlap": 1}, "overlap is 0.5 in the checkpoint and 1.0 here"),
    ],
)
@pytest.mark.parametrize("strict", [True, False])
def test_another_designs_checkpoint_is_refused_untouched(options, message, strict):
    trained = shaken(FilterBank.mel(8000, 9, learnable=True))
    bank = FilterBank.mel(8000, 9, learnable=True, **options)
    with pytest.raises(RuntimeError, match=message):
        bank.load_state_dict(trained.state_dict(), strict=strict)
    assert not bank.shape.any()


@each_mode
def test_a_fixed_banks_checkpoint_starts_fine_tuning(learnable):
    bank = FilterBank.mel(8000, 9, learnable=learnable)
    result = bank.load_state_dict(FilterBank.mel(8000, 9).state_dict(), strict=False)
    assert result.missing_keys == [name for name, _ in bank.named_parameters()]
    with pytest.raises(RuntimeError, match="different design"):
        bank.load_state_dict(FilterBank.mel(8000, 9, overlap=1).state_dict(), strict=False)


def test_frozen_and_averaged_checkpoints_say_the_way_out():
    bank = FilterBank.mel(8000, 9, learnable=True)
    with pytest.raises(RuntimeError, match=r"load module\.frozen"):
        bank.load_state_dict(bank.frozen().state_dict())
    with pytest.raises(RuntimeError, match="then call frozen"):
        bank.frozen().load_state_dict(bank.state_dict())
    with pytest.raises(RuntimeError, match="copy that entry"):
        bank.load_state_dict(
            {key: sum([value] * 3) / 3 for key, value in bank.state_dict().items()}
        )


def test_frozen_banks_refuse_each_others_subbands():
    bank, x = FilterBank.mel(8000, 9, learnable=True), torch.randn(500)
    before, after = bank.frozen(), shaken(bank).frozen()
    assert snr(x, bank.inverse(after(x))) > 115
    with pytest.raises(ValueError, match="another bank"):
        before.inverse(after(x))


@pytest.mark.parametrize("push", PUSHES.values(), ids=PUSHES)
@pytest.mark.sweep
def test_edges_learn_between_windows_of_very_different_lengths(push):
    bank = FilterBank([100, 2000], 8000, transition=[1, 1000], learnable="edges")
    assert condition(push(bank)) <= 100
