"""Nonuniform, learnable, exactly invertible FFT filter banks for PyTorch.

The public interface is what `__all__` lists here and in `design`, `functional` and `plot`.
"""

import importlib
from typing import Any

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

_ON_FIRST_USE = {
    "BandConv": "layers.band_conv",
    "BandDecoder": "layers.band_codec",
    "BandDropout": "layers.augment",
    "BandEncoder": "layers.band_codec",
    "BandNorm": "layers.band_norm",
    "BandSpectrogram": "layers.spectrogram",
    "BlockTransform": "banks.block",
    "Equalizer": "layers.equalizer",
    "FrameBank": "banks.frame",
    "GriffinLim": "layers.griffin_lim",
    "OrthogonalBank": "banks.orthogonal",
    "PCEN": "layers.pcen",
    "PortnoffBank": "banks.portnoff",
    "RandomEQ": "layers.augment",
    "StreamingAnalysis": "layers.streaming",
    "StreamingSpectrogram": "layers.streaming_spectrogram",
    "StreamingSynthesis": "layers.streaming",
    "SubbandLoss": "layers.loss",
    "VaryingBank": "banks.varying",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'torchbank' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchbank.{_ON_FIRST_USE[name]}"), name)
