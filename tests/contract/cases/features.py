import numpy as np

import torchbank as tb
from tests.contract.cases import Case
from tests.contract.cases.filterbank import small
from tests.contract.cases.fir import gabor


def from_stft(**options):
    weights = (1 - abs(np.arange(33)[:, None] / 6 - np.arange(1, 5))).clip(0)
    return tb.BandSpectrogram.from_stft(weights, np.hanning(65)[:-1], 24, 8000, **options)


LAYERS = [
    Case("spectrogram-stft", from_stft, onnx=True),
    Case("spectrogram-stft-learned", lambda: from_stft(learnable=True), deviation=0.1, onnx=True),
    Case("spectrogram-stft-taps", lambda: from_stft(learnable="taps"), deviation=0.01, onnx=True),
    Case(
        "spectrogram-fir",
        lambda: tb.BandSpectrogram(tb.FIRBank(gabor(), 8000), 40),
        float32_db=110,
        deviation=0.03,
        onnx=True,
    ),
    Case("spectrogram-db", lambda: tb.BandSpectrogram(small(), 40, compression="db"), onnx=True),
    Case("spectrogram-magnitude", lambda: tb.BandSpectrogram(small(), 40, power=1), onnx=True),
    Case("spectrogram-antialias", lambda: tb.BandSpectrogram(small(), 10), onnx=True),
    Case(
        "spectrogram-learned-pcen",
        lambda: tb.BandSpectrogram(small(learnable=True), 40, compression="pcen"),
        onnx=True,
    ),
    Case(
        "spectrogram-pcen-warmup",
        lambda: tb.BandSpectrogram(small(), 40, compression=tb.PCEN(3, warmup=3)),
        onnx=True,
    ),
]
