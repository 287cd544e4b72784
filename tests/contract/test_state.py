"""Checkpoints, copies, and what earlier calls may leave behind."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from safetensors.torch import load_file, save_file

import torchbank as tb
from tests.contract.cases import Whole, each_bank, each_module, energy, gradients
from tests.support import shaken, snr


def through_file(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, **options)


@each_module
def test_state_dict_after_use(case):
    model, fresh, x = Whole(case.build()), Whole(case.make()), case.signal(2, 200)
    keys, y = list(model.state_dict()), model(x)
    assert list(model.state_dict()) == keys
    fresh.load_state_dict(through_file(model.state_dict(), weights_only=True))
    assert snr(y, fresh(x)) == math.inf


@each_module
def test_copies_after_use(case):
    model, x = Whole(case.build()), case.signal(2, 200)
    size = len(pickle.dumps(model))
    torch.func.grad(lambda x: energy(model(x)))(x)
    y = model(x)
    assert len(pickle.dumps(model)) < 1.1 * size
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert snr(y, other(x)) == math.inf


@each_module
@pytest.mark.parametrize("assign", [False, True])
def test_construction_on_meta(case, assign):
    model, x = Whole(case.build()), case.signal(2, 200)
    with torch.device("meta"):
        empty = Whole(case.make())
    if not assign:
        empty.to_empty(device="cpu")
    empty.load_state_dict(model.state_dict(), assign=assign)
    assert snr(model(x), empty(x)) == math.inf


@each_module
def test_inference_mode_then_training(case):
    model, x = Whole(case.build()), case.signal(2, 200)
    with torch.inference_mode():
        model(x)
    assert snr(gradients(Whole(case.build()), x), gradients(model, x)) > 130


@each_module
def test_output_follows_the_parameters(case):
    model, fresh, x = Whole(case.build()), Whole(case.make()), case.signal(2, 200)
    with torch.no_grad():
        model(x)
        for parameter in model.parameters():
            parameter.data.add_(0.1 * torch.randn_like(parameter))
        fresh.load_state_dict(model.state_dict())
        assert snr(fresh(x), model(x)) == math.inf


@each_module
@pytest.mark.sweep
def test_threads(case):
    model = Whole(case.build())
    signals = [case.signal(2, 100 + 97 * (i % 6)) for i in range(24)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(model, signals))
    assert snr(list(map(Whole(case.build()), signals)), results) > 130


@each_module
def test_safetensors(case, tmp_path):
    model, fresh, x = Whole(case.build()), Whole(case.make()), case.signal(2, 200)
    save_file(model.state_dict(), tmp_path / "model.safetensors")
    fresh.load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert snr(model(x), fresh(x)) == math.inf


@each_bank
def test_safetensors_with_a_shared_bank(case, tmp_path):
    bank, fresh, x = shaken(case.make(), case.deviation), case.make(), case.signal(2, 200)
    both = [torch.nn.Sequential(tb.Analysis(b), tb.Synthesis(b)) for b in (bank, fresh)]
    assert len(list(both[0].parameters())) == len(list(bank.parameters()))
    save_file(both[0].state_dict(), tmp_path / "model.safetensors")
    both[1].load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert snr(bank(x), fresh(x)) == math.inf


@each_bank
def test_checkpoint_of_another_design_is_refused(case):
    with pytest.raises(RuntimeError, match="different design"):
        case.build().load_state_dict(tb.FilterBank([0, 123, 4000], 8000).state_dict())


@each_bank
def test_subbands_are_saved_and_collated(case):
    bank, x = case.build(), case.signal(3, 200)
    sub = through_file(bank(x).detach(), weights_only=True)
    assert snr(x, bank.inverse(sub)) >= case.float32_db
    batch = torch.utils.data.default_collate([bank(item).detach() for item in x])
    assert snr(sub, batch) > 100


@each_bank
def test_reset_returns_to_the_initial_design(case):
    bank, x = case.build(), case.signal(2, 200)
    bank.reset_parameters()
    with torch.random.fork_rng():
        torch.manual_seed(1)
        fresh = case.make()
    assert snr(fresh(x), bank(x)) == math.inf
