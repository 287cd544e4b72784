"""Nonuniform, learnable, exactly invertible FFT filter banks for PyTorch.

The public interface is what `__all__` lists here and in `design`, `functional` and `plot`.
"""

from . import design, functional
from .banks.filterbank import FilterBank
from .layers.aliasing import Alias, Unalias
from .layers.directions import Analysis, Synthesis
from .subbands import Subbands

__version__ = "0.1.0"

__all__ = [
    "Alias",
    "Analysis",
    "FilterBank",
    "Subbands",
    "Synthesis",
    "Unalias",
    "design",
    "functional",
]
