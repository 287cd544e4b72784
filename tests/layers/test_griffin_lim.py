import pytest
import torch

import torchbank as tb
from tests.contract.cases import each_bank
from tests.support import SPEECH, decibels, needs_data, recording, snr, tone

BANK = tb.FilterBank.mel(8000, 16, overlap=2)


def convergence(bank, x, y):
    """The error of the magnitudes in dB, in the norm in which synthesis is a projection."""
    wanted = abs(bank(x))
    weights = [float(hop) ** 0.5 for hop in bank.hops]
    error = (abs(bank(y)) - wanted).scale(weights).pack().norm()
    return decibels((error / wanted.scale(weights).pack().norm()).detach())


def voice(length=3000):
    time = torch.arange(length) / 8000
    phase = 2 * torch.pi * (180 * time + 90 * time**2)
    return sum(torch.sin(k * phase) / k for k in range(1, 12)) * torch.hann_window(length)


@pytest.mark.parametrize("momentum", [0, 0.7])
def test_equals_the_published_iteration(momentum):
    wanted, initial = abs(BANK(voice().double())), torch.randn(3000, dtype=torch.float64)
    ahead, previous = BANK(initial), None
    for _ in range(6):
        signal = BANK.inverse(wanted * ahead.map(torch.sgn))
        consistent = BANK(signal)
        ahead = consistent if previous is None else consistent + momentum * (consistent - previous)
        previous = consistent
    assert (
        snr(signal, tb.GriffinLim(BANK, n_iter=5, momentum=momentum)(wanted, initial=initial)) > 100
    )


def test_error_never_rises_without_momentum_and_falls_further_with_it():
    x, initial = voice(), torch.randn(3000)

    def error(**options):
        return convergence(BANK, x, tb.GriffinLim(BANK, **options)(abs(BANK(x)), initial=initial))

    errors = [error(n_iter=n, momentum=0) for n in (0, 1, 2, 3, 4, 8, 16, 32)]
    assert errors == sorted(errors, reverse=True)
    assert error(n_iter=32) < errors[-1] - 1


def test_the_signal_itself_is_a_fixed_point():
    x = torch.randn(2, 2000)
    assert snr(x, tb.GriffinLim(BANK, n_iter=4)(abs(BANK(x)), initial=x)) > 100


def test_a_tone_comes_back_at_its_pitch_and_level():
    x = tone(1000, 8000, 4000, torch.float32) * torch.hann_window(4000)
    y = tb.GriffinLim(BANK, n_iter=100)(abs(BANK(x)))
    power = torch.fft.rfft(y).abs() ** 2
    assert float(2 * torch.arange(2001.0) @ power / power.sum()) == pytest.approx(1000, abs=3)
    assert float(y.norm() / x.norm()) == pytest.approx(1, abs=0.01)


@each_bank
def test_any_bank(case):
    bank, x = case.build().requires_grad_(False), case.signal(2, 600)
    wanted, initial = abs(bank(x)), case.signal(2, 600)
    results = [
        tb.GriffinLim(bank, n_iter=n, momentum=0)(wanted, initial=initial.real) for n in (0, 16)
    ]
    assert (results[1].shape, results[1].dtype) == (x.shape, x.dtype)
    first, last = (convergence(bank, x, y) for y in results)
    # Real bands have only signs to find, and a bank without redundancy fits any phases at once.
    gain = 1 if bank(x).groups[0].is_complex() else -0.01
    assert last < max(first - gain, -100)


def test_level_does_not_matter_and_silence_stays_silent():
    levels = torch.tensor([[1], [2.0**-50], [2.0**70], [0]])
    initial = torch.randn(3000).expand(4, -1)
    y = tb.GriffinLim(BANK, n_iter=3)(abs(BANK(levels * voice())), initial=initial)
    assert snr(y[:1].expand(2, -1), y[1:3] / levels[1:3]) > 80
    assert not y[3].any()


def test_starts_from_silence():
    x = voice()
    assert convergence(BANK, x, tb.GriffinLim(BANK)(abs(BANK(x)), initial=0 * x)) < -15


def test_seeded_by_torch_and_negative_values_count_as_zero():
    griffin_lim, values = tb.GriffinLim(BANK, n_iter=1), abs(BANK(voice())) - 0.01
    torch.manual_seed(5)
    first, second = griffin_lim(values), griffin_lim(values)
    torch.manual_seed(5)
    assert torch.equal(first, griffin_lim(values.map(torch.relu)))
    assert not torch.equal(first, second)
    assert griffin_lim(abs(BANK(torch.zeros(0, 99)))).shape == (0, 99)


@needs_data
def test_speech():
    x, sample_rate = recording(SPEECH, 3)
    bank = tb.FilterBank.mel(sample_rate, 80, overlap=3)
    assert convergence(bank, x, tb.GriffinLim(bank)(abs(bank(x)))) < -18


def test_bad_arguments():
    griffin_lim, sub = tb.GriffinLim(BANK), BANK(torch.zeros(2, 100))
    with pytest.raises(TypeError, match=r"pass abs\(sub\)"):
        griffin_lim(sub)
    with pytest.raises(TypeError, match="not Subbands"):
        griffin_lim(sub.power(10))
    with pytest.raises(ValueError, match="cropped"):
        griffin_lim(abs(sub).crop())
    with pytest.raises(ValueError, match="another bank"):
        tb.GriffinLim(tb.FilterBank([0, 500], 8000))(abs(sub))
    with pytest.raises(ValueError, match=r"pass \(2, 100\)"):
        griffin_lim(abs(sub), initial=torch.zeros(100))
    with pytest.raises(ValueError, match="momentum"):
        tb.GriffinLim(BANK, momentum=1)
    with pytest.raises(ValueError, match="n_iter"):
        tb.GriffinLim(BANK, n_iter=-1)
