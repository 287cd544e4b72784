import torchbank as tb
from tests.contract.cases import Case

SMALL = {"f_min": 500, "n_bands": 14, "bins_per_octave": 6}

LAYERS = [
    Case("cqt", lambda: tb.CQT(8000, 32, **SMALL), onnx=True),
    Case(
        "cqt-nnaudio", lambda: tb.CQT(8000, 21, **SMALL, convention="nnaudio", power=1), onnx=True
    ),
    Case(
        "cqt-learned",
        lambda: tb.CQT(8000, 40, **SMALL, power=2, learnable=True),
        float32_db=110,
        deviation=0.05,
        onnx=True,
    ),
    Case(
        "harmonic-cqt",
        lambda: tb.HarmonicCQT(8000, 32, harmonics=(1, 2, 3), f_min=500, n_bands=4, power=1),
        onnx=True,
    ),
    Case(
        "chroma",
        lambda: tb.Chroma(8000, 32, f_min=1000, n_octaves=1, bins_per_octave=12, norm=2),
        onnx=True,
    ),
]
