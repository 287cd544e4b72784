"""The modules that the contract suite runs on. Each file here lists some in `BANKS` or `LAYERS`."""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable

import pytest
import torch

from tests.support import shaken
from torchbank import FIRBank
from torchbank.banks.base import Bank


@dataclasses.dataclass(frozen=True)
class Case:
    """A small module to test. A layer takes a waveform, so wrap one that takes anything else."""

    name: str
    make: Callable[[], torch.nn.Module]
    complex_input: bool = False
    float32_db: float = 125
    """A bank's round trip, and any module's agreement with itself when run in another way."""
    float64_db: float = 200
    onnx: bool = False
    """Whether it exports to ONNX with a dynamic length."""
    deviation: float = 0.5
    """How far to push the parameters from their start."""

    def build(self):
        """The module with the same trained-looking parameters every time."""
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return shaken(self.make(), self.deviation)

    def exportable(self):
        """The same, with the fixed number of steps that an exported solve needs."""
        module = self.build()
        if isinstance(module, FIRBank):
            module.steps = 2
        return module

    def signal(self, *shape, dtype=torch.float32, **options):
        return torch.randn(
            shape, dtype=dtype.to_complex() if self.complex_input else dtype, **options
        )


_FILES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
BANKS = [case for file in _FILES for case in getattr(file, "BANKS", [])]
LAYERS = [case for file in _FILES for case in getattr(file, "LAYERS", [])]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=[case.name for case in cases])


each_bank = each(BANKS)
each_module = each(BANKS + LAYERS)


class Whole(torch.nn.Module):
    """A layer as it is, or a bank as analysis, a gain on each band and synthesis."""

    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, x):
        if not isinstance(self.module, Bank):
            return self.module(x)
        gains = torch.linspace(0.5, 1.5, len(self.module), device=x.device)
        return self.module.inverse(self.module(x).scale(gains))


def energy(y):
    return (torch.view_as_real(y) if y.is_complex() else y).square().sum()


def gradients(model, x, parameters=None):
    """The output, and the gradients of its energy for the input and the parameters."""
    x = x.detach().requires_grad_()
    y = model(x)
    parameters = list(model.parameters() if parameters is None else parameters)
    return y.detach(), torch.autograd.grad(energy(y), [x, *parameters])
