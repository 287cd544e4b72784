"""FIRBank's gradients against conv1d's, and its filters after they have changed."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchbank as tb
from tests.support import direct_bands, flat, shaken, snr

RATE = 16_000
MODULES = {
    "gabor": lambda: tb.filters.Gabor.mel(RATE, 12, n_taps=201),
    "gammatone": lambda: tb.filters.Gammatone.erb(RATE, 12, f_min=200),
    "sinc": lambda: tb.filters.Sinc.mel(RATE, 12, n_taps=150),
    "free": lambda: tb.filters.Free(tb.filters.Sinc.mel(RATE, 12, n_taps=151)),
}


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("length", [2000, pytest.param(30_000, marks=pytest.mark.sweep)])
def test_gradients_are_those_of_conv1d(name, length):
    module = MODULES[name]()
    bank, x = tb.FIRBank(module, RATE), torch.randn(2, length, requires_grad=True)
    sub = bank(x)
    ours = list(sub)[bank.inner]
    steps = [y.shape[-1] for y in ours]
    theirs = direct_bands(module(), x, sub.start, bank.hops[bank.inner], steps)
    if not theirs[0].is_complex():
        ours = [y.real for y in ours]
    targets = [torch.randn_like(y) for y in ours]

    def gradients(bands):
        loss = sum((y - t).abs().pow(3).mean() for y, t in zip(bands, targets, strict=True))
        return torch.autograd.grad(loss, [x, *module.parameters()])

    for pair in zip(gradients(theirs), gradients(ours), strict=True):
        assert snr(*pair) > 80


class Masked(nn.Module):
    def __init__(self, bank):
        super().__init__()
        self.bank = bank

    def forward(self, x):
        sub = self.bank(x)
        return self.bank.inverse(sub * abs(sub))


def test_gradcheck_passes_through_analysis_and_inverse():
    model = Masked(tb.FIRBank(tb.filters.Free(torch.randn(3, 6)), RATE, accuracy_db=None)).double()
    x = torch.randn(12, dtype=torch.float64, requires_grad=True)

    def run(x, taps):
        return functional_call(model, {"bank.filters.taps": taps}, x)

    inputs = x, model.bank.filters.taps
    assert torch.autograd.gradcheck(run, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def test_the_backward_pass_does_not_unroll_the_steps():
    bank, x = tb.FIRBank(MODULES["gabor"](), RATE, alias_db=10), torch.randn(3000)

    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            bank.inverse(bank(x), steps=steps)
        return sum(sizes)

    assert saved(2) == saved(20)


def test_a_bank_trained_far_still_inverts():
    module = tb.filters.Gabor.mel(RATE, 40, n_taps=401)
    bank, x = tb.FIRBank(module, RATE), torch.randn(2, 4000)
    start, hops = module.centers.detach(), bank.hops
    goal = tb.FIRBank(tb.filters.Gabor(8000 * (start / 8000) ** 0.88, RATE, n_taps=401), RATE)
    wanted = goal.frequency_response(1024)[goal.inner].abs().cumsum(1).detach()
    optimizer = torch.optim.Adam(bank.parameters(), 0.02)
    for _ in range(60):
        optimizer.zero_grad()
        (bank.frequency_response(1024)[bank.inner].abs().cumsum(1) - wanted).abs().mean().backward()
        optimizer.step()
    moved = (module.centers - start).abs() / module.bandwidths
    assert moved.median() > 1 and bank.hops == hops
    with torch.no_grad():
        assert snr(x, bank.inverse(bank(x))) > 100


def stepped(bank):
    bank(torch.randn(999)).pack().abs().mean().backward()
    torch.optim.Adam(bank.parameters(), 0.05).step()


CHANGES = {
    "optimizer": stepped,
    "in place": lambda bank: bank.filters.shift.detach().add_(0.05),
    "through data": lambda bank: bank.filters.shift.data.add_(0.05),
    "checkpoint": lambda bank: bank.load_state_dict(shaken(copy.deepcopy(bank), 0.05).state_dict()),
    "cast": lambda bank: shaken(bank, 0.05).to(torch.bfloat16).to(torch.float64),
    "another module": lambda bank: setattr(bank, "filters", shaken(MODULES["gabor"](), 0.05)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nothing_is_stale(change):
    bank, x = tb.FIRBank(MODULES["gabor"](), RATE), torch.randn(3000)
    with torch.no_grad():
        before = bank(x)
        bank.inverse(before)
    CHANGES[change](bank)
    with torch.no_grad():
        sub = bank(x)
        ours = list(sub)[bank.inner]
        steps = [y.shape[-1] for y in ours]
        true = direct_bands(bank.filters(), x, sub.start, bank.hops[bank.inner], steps)
        assert snr(flat(before), flat(sub)) < 40
        assert min(snr(*pair) for pair in zip(true, ours, strict=True)) > 100
        assert snr(x, bank.inverse(sub)) > 110


@pytest.mark.parametrize("name", MODULES)
def test_frozen_is_the_same_bank_without_parameters(name):
    bank, x = tb.FIRBank(MODULES[name](), RATE), torch.randn(3000)
    frozen = shaken(bank, 0.003).frozen()
    sub = bank(x).map(torch.Tensor.detach)
    shaken(bank)
    assert not list(frozen.parameters()) and frozen.hops == bank.hops
    assert snr(flat(sub), flat(frozen(x))) > 110
    assert snr(x, frozen.inverse(sub)) > 110
    assert torch.equal(flat(pickle.loads(pickle.dumps(frozen))(x)), flat(frozen(x)))


def test_a_checkpoint_brings_the_hops_that_its_start_gave():
    narrow = tb.filters.Gabor([1000, 2000], RATE, bandwidths=300, n_taps=201)
    saved = tb.FIRBank(tb.filters.Free(narrow), RATE)
    fresh = tb.FIRBank(tb.filters.Free(torch.randn(2, 201, dtype=torch.complex64)), RATE)
    assert fresh.hops != saved.hops
    fresh.load_state_dict(saved.state_dict())
    x = torch.randn(999)
    assert torch.equal(flat(fresh(x)), flat(saved(x)))


def test_a_fixed_bank_takes_a_checkpoints_filters_and_refuses_other_banks():
    taps, x = MODULES["gabor"]()().detach(), torch.randn(999)
    one, other = tb.FIRBank(taps, RATE), tb.FIRBank(taps.flip(0), RATE)
    with pytest.raises(ValueError, match="another bank"):
        one.inverse(other(x))
    other.load_state_dict(one.state_dict())
    assert torch.equal(flat(other(x)), flat(one(x)))
    with pytest.raises(RuntimeError, match=r"load module\.frozen\(\)"):
        tb.FIRBank(MODULES["gabor"](), RATE).load_state_dict(one.state_dict())
