import numpy as np
import pytest
import torch
from scipy import signal

from tests.support import Largest, snr
from torchbank._ops.causal import Tape
from torchbank.streaming import direct
from torchbank.streaming import direct as stages

LENGTH = 4096


def narrow_groups(delay):
    groups = []
    for hop, count, lowest in (64, 1501, 0.004), (32, 901, 0.02):
        turns = np.exp(2j * np.pi * np.outer(lowest * np.linspace(1, 2, 12), np.arange(count)))
        taps = signal.windows.kaiser(count, 18) * turns
        groups.append(stages.Taps(hop, delay, taps, 1e-14))
    return groups


def planned(groups, synthesis):
    plan = stages.plan(groups, LENGTH, synthesis=synthesis, real=True)
    found = stages.weights(groups, plan, synthesis=synthesis, real=True)
    assert any(stage.rank < stage.block for stage in plan)
    return plan, [(*[torch.from_numpy(w.copy()) for w in own], None)[:2] for own in found]


@pytest.mark.parametrize("delay", [0, 37, 200])
def test_analysis_in_a_basis_is_the_convolution(delay):
    groups, x = narrow_groups(delay), torch.randn(LENGTH, dtype=torch.float64)
    late = np.pad(x.numpy(), (delay, 0))
    expected = [[np.convolve(late, h)[: LENGTH : g.hop] for h in g.values] for g in groups]
    found = direct.analyse(x, *planned(groups, False), Tape(None))
    assert snr([torch.tensor(np.array(bands)) for bands in expected], found) > 130


@pytest.mark.parametrize("delay", [0, 37, 200])
def test_synthesis_in_a_basis_is_the_convolution(delay):
    groups, expected = narrow_groups(delay), np.zeros(LENGTH + delay)
    bands = [torch.randn(len(g.values), LENGTH // g.hop, dtype=torch.complex128) for g in groups]
    for group, values in zip(groups, bands, strict=True):
        for taps, steps in zip(group.values, values.numpy(), strict=True):
            expected[delay:] += signal.upfirdn(taps, steps, group.hop)[:LENGTH].real
    found = direct.synthesise(bands, *planned(groups, True), Tape(None))
    assert snr(torch.from_numpy(expected[:LENGTH]), found) > 130


def test_long_filters_with_a_hop_of_one_copy_little():
    taps = signal.windows.kaiser(20_001, 18) * np.exp(0.3j * np.arange(20_001))
    groups, x = [stages.Taps(1, 0, taps[None], 0)], torch.randn(2999, dtype=torch.float64)
    plan = stages.plan(groups, len(x), synthesis=False, real=True)
    ((matrix,),) = stages.weights(groups, plan, synthesis=False, real=True)
    with Largest() as largest:
        (found,) = direct.analyse(x, plan, [(torch.from_numpy(matrix), None)], Tape(None))
    assert snr(torch.from_numpy(signal.fftconvolve(x, taps)[None, : len(x)]), found) > 200
    assert largest.nbytes < 64 << 20


@pytest.mark.parametrize("chunk", [64, 99, 160])
@pytest.mark.parametrize("synthesis", [False, True])
def test_many_long_filters_still_run_in_blocks(synthesis, chunk):
    groups = [stages.Taps(1, 0, np.ones((40, 30_000), complex), 0)]
    (stage,) = stages.plan(groups, chunk, synthesis=synthesis, real=False)
    assert stage.block >= 16
