import torchbank as tb
from tests.contract.cases import Case
from tests.contract.cases.filterbank import small

LAYERS = [
    Case("spectrogram-db", lambda: tb.BandSpectrogram(small(), 40, compression="db"), onnx=True),
    Case("spectrogram-magnitude", lambda: tb.BandSpectrogram(small(), 40, power=1), onnx=True),
    Case(
        "spectrogram-antialias", lambda: tb.BandSpectrogram(small(), 10, antialias=True), onnx=True
    ),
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
