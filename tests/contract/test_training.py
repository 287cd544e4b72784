"""Training through PyTorch's ways of replacing a parameter, hooks, and freezing."""

import warnings

import pytest
import torch
from torch.nn.utils import parametrizations, parametrize, prune

import torchbank as tb
from tests.contract.cases import BANKS, LAYERS, Whole, each, energy, gradients
from tests.support import snr
from torchbank._module import Layer

each_learnable = each([case for case in BANKS + LAYERS if list(case.make().parameters())])


class Doubled(torch.nn.Module):
    def forward(self, half):
        return 2 * half

    def right_inverse(self, value):
        return value / 2


def hooked_weight_norm(module, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        torch.nn.utils.weight_norm(module, name, None)


REPLACEMENTS = {
    "parametrize": lambda m, name: parametrize.register_parametrization(m, name, Doubled()),
    "prune": prune.identity,
    "weight_norm": lambda m, name: parametrizations.weight_norm(m, name, None),
    "hooked weight_norm": hooked_weight_norm,
}
each_replacement = pytest.mark.parametrize("how", REPLACEMENTS)


def replaced(model, how):
    """The model, with every parameter a function of new ones that starts at the same value."""
    for module in list(model.modules()):
        for name in [name for name, _ in module.named_parameters(recurse=False)]:
            REPLACEMENTS[how](module, name)
    return model


def replica(model, values):
    """What `nn.parallel.replicate` makes for a device that got these values of the parameters."""
    copies = {module: module._replicate_for_data_parallel() for module in model.modules()}
    given = dict(zip(model.parameters(), values, strict=True))
    for module, copy in copies.items():
        for name, part in module._modules.items():
            setattr(copy, name, copies.get(part))
        for name, parameter in module._parameters.items():
            setattr(copy, name, given.get(parameter))
    return copies[model]


@each_learnable
@each_replacement
def test_replaced_parameters_train(case, how):
    plain, model = Whole(case.build()), replaced(Whole(case.build()), how)
    x = case.signal(2, 200)
    y, (_, *expected) = gradients(plain, x)
    for _ in range(2):
        found, (_, *grads) = gradients(model, x)
        assert snr(y, found) > 90
    if "weight_norm" not in how:
        sizes = [sorted(float(grad.norm()) for grad in some) for some in (expected, grads)]
        factor = 2 if how == "parametrize" else 1
        assert sizes[1] == pytest.approx([factor * size for size in sizes[0]], rel=1e-3)
        with torch.no_grad():
            for parameter in (*plain.parameters(), *model.parameters()):
                parameter.mul_(0.9)
        assert snr(plain(x), model(x)) > 90


@each([case for case in BANKS if list(case.make().parameters())])
def test_a_pruned_bank_trains_through_its_inverse_alone(case):
    plain, bank = case.build(), replaced(case.build(), "prune")
    sub = plain(case.signal(2, 200)).detach()
    for _ in range(2):
        with torch.no_grad():
            for parameter in (*plain.parameters(), *bank.parameters()):
                parameter.mul_(0.9)
        y = bank.inverse(sub)
        assert snr(plain.inverse(sub), y) > 90
        if y.requires_grad:
            energy(y).backward()


@each_learnable
@pytest.mark.parametrize("how", ["functional_call", "replicate"])
def test_other_values_are_used_and_trained(case, how):
    trained, model, x = Whole(case.build()), Whole(case.make()), case.signal(2, 200)
    before = model(x)
    values = [parameter.clone() for parameter in trained.parameters()]
    if how == "replicate":
        other = replica(model, values)
    else:
        named = dict(zip(dict(model.named_parameters()), values, strict=True))

        def other(x):
            return torch.func.functional_call(model, named, x)

    assert snr(gradients(trained, x), gradients(other, x, values)) > 90
    assert torch.equal(before, model(x))


def learning_parts(model):
    """The banks and filters of the front ends in a model, if they have parameters."""
    kinds = tb.BandSpectrogram | tb.CQT | tb.HarmonicCQT | tb.FIRBank | tb.Leaf
    owners = [module for module in model.modules() if isinstance(module, kinds)]
    return {part for owner in owners for part in owner.children() if part._parameters}


@each([case for case in BANKS + LAYERS if learning_parts(case.make())])
def test_the_forward_hooks_of_filters_and_banks_run(case):
    model, called = Whole(case.build()), set()
    for part in learning_parts(model):
        part.register_forward_pre_hook(lambda part, _: called.add(part))
    model(case.signal(2, 200))
    assert called == learning_parts(model)


def frozen(module):
    if isinstance(module, Layer):
        return module.frozen()
    for name, part in module.named_children():
        setattr(module, name, frozen(part))
    return module


@each_learnable
@pytest.mark.parametrize("how", [None, "parametrize", "prune"])
def test_a_frozen_copy_gives_the_same_numbers_for_good(case, how):
    model, x = Whole(case.build()), case.signal(2, 200)
    y, parameters = model(x), list((replaced(model, how) if how else model).parameters())
    model = frozen(model)
    with torch.no_grad():
        for parameter in parameters:
            parameter.zero_()
    assert not model(x).requires_grad
    assert snr(y, model(x)) > 90


@each_learnable
def test_a_frozen_checkpoint_brings_its_values(case):
    trained, fresh = frozen(Whole(case.build())), frozen(Whole(case.make()))
    fresh.load_state_dict(trained.state_dict())
    x = case.signal(2, 200)
    assert snr(trained(x), fresh(x)) > 130


def load_entry_by_entry(model, checkpoint):
    """As transformers' `from_pretrained` does, which never calls `load_state_dict`."""
    for key, value in checkpoint.items():
        path, _, name = key.rpartition(".")
        module = model.get_submodule(path)
        if name == "_extra_state":
            module.set_extra_state(value)
        else:
            getattr(module, name).data = value


@each_learnable
def test_a_frozen_checkpoint_brings_its_values_entry_by_entry(case):
    trained, fresh = frozen(Whole(case.build())), frozen(Whole(case.make()))
    load_entry_by_entry(fresh, trained.state_dict())
    x = case.signal(2, 200)
    assert snr(trained(x), fresh(x)) > 130


def test_another_setting_is_refused_entry_by_entry():
    checkpoint = tb.MelSpectrogram(n_mels=8).state_dict()
    with pytest.raises(ValueError, match="power is 2"):
        load_entry_by_entry(tb.MelSpectrogram(n_mels=8, power=1), checkpoint)


def test_every_public_module_can_be_frozen():
    public = [getattr(space, name) for space in (tb, tb.filters) for name in space.__all__]
    modules = [c for c in public if isinstance(c, type) and issubclass(c, torch.nn.Module)]
    assert [c.__name__ for c in modules if not issubclass(c, Layer)] == []
