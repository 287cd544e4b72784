"""Nonuniform, learnable, exactly invertible FFT filter banks for PyTorch.

The public interface is what `__all__` lists here and in `design`, `filters`, `functional` and
`plot`.
"""

from . import design, filters, functional, plot
from ._stored import register_moved_modules
from .banks.block import BlockTransform
from .banks.filterbank import FilterBank
from .banks.fir import FIRBank
from .banks.frame import FrameBank
from .banks.orthogonal import OrthogonalBank
from .banks.portnoff import PortnoffBank
from .banks.varying import VaryingBank
from .features.cqt import CQT, Chroma, HarmonicCQT
from .features.extractor import FeatureExtractor
from .features.leaf import Leaf
from .features.mel import Fbank, MelSpectrogram
from .features.pcen import PCEN
from .features.spectrogram import BandSpectrogram
from .nn.band_layers import BandConv, BandDecoder, BandEncoder, BandNorm
from .nn.band_map import BandMap
from .nn.equalizer import BandDropout, Equalizer, RandomEQ
from .nn.griffin_lim import GriffinLim
from .nn.losses import CQTLoss, SubbandLoss
from .nn.wrappers import Alias, Analysis, Synthesis, Unalias
from .streaming.chunks import (
    StreamingAnalysis,
    StreamingCQT,
    StreamingSpectrogram,
    StreamingSynthesis,
)
from .streaming.step import StreamingStep
from .subbands import Subbands

register_moved_modules()

__version__ = "0.1.0"

__all__ = [
    "CQT",
    "PCEN",
    "Alias",
    "Analysis",
    "BandConv",
    "BandDecoder",
    "BandDropout",
    "BandEncoder",
    "BandMap",
    "BandNorm",
    "BandSpectrogram",
    "BlockTransform",
    "CQTLoss",
    "Chroma",
    "Equalizer",
    "FIRBank",
    "Fbank",
    "FeatureExtractor",
    "FilterBank",
    "FrameBank",
    "GriffinLim",
    "HarmonicCQT",
    "Leaf",
    "MelSpectrogram",
    "OrthogonalBank",
    "PortnoffBank",
    "RandomEQ",
    "StreamingAnalysis",
    "StreamingCQT",
    "StreamingSpectrogram",
    "StreamingStep",
    "StreamingSynthesis",
    "SubbandLoss",
    "Subbands",
    "Synthesis",
    "Unalias",
    "VaryingBank",
    "design",
    "filters",
    "functional",
    "plot",
]
