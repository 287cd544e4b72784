"""Nonuniform, learnable, exactly invertible FFT filter banks for PyTorch.

The public interface is what `__all__` lists here and in `design`, `filters`, `functional` and
`plot`.
"""

from . import design, filters, functional, plot
from .banks.block import BlockTransform
from .banks.filterbank import FilterBank
from .banks.fir import FIRBank
from .banks.frame import FrameBank
from .banks.orthogonal import OrthogonalBank
from .banks.portnoff import PortnoffBank
from .banks.varying import VaryingBank
from .constant_q.cqt import CQT
from .constant_q.features import Chroma, HarmonicCQT
from .constant_q.loss import CQTLoss
from .constant_q.streaming import StreamingCQT
from .layers.aliasing import Alias, Unalias
from .layers.augment import BandDropout, RandomEQ
from .layers.band_codec import BandDecoder, BandEncoder
from .layers.band_conv import BandConv
from .layers.band_map import BandMap
from .layers.band_norm import BandNorm
from .layers.directions import Analysis, Synthesis
from .layers.equalizer import Equalizer
from .layers.griffin_lim import GriffinLim
from .layers.leaf import Leaf
from .layers.loss import SubbandLoss
from .layers.pcen import PCEN
from .layers.spectrogram import BandSpectrogram
from .layers.streaming import StreamingAnalysis, StreamingSynthesis
from .layers.streaming_spectrogram import StreamingSpectrogram
from .realtime.step import StreamingStep
from .subbands import Subbands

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
    "FilterBank",
    "FrameBank",
    "GriffinLim",
    "HarmonicCQT",
    "Leaf",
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
