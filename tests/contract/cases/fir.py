import torchbank as tb
from tests.contract.cases import Case


def gabor():
    return tb.filters.Gabor.mel(8000, 4, f_min=200, n_taps=41)


def sinc():
    return tb.filters.Sinc.mel(8000, 3, f_min=200, n_taps=30)


BANKS = [
    Case("fir", lambda: tb.FIRBank(gabor()().detach(), 8000, steps=12), float32_db=115, onnx=True),
    Case("fir-gabor", lambda: tb.FIRBank(gabor(), 8000), float32_db=110, deviation=0.03),
    Case(
        "fir-free",
        lambda: tb.FIRBank(tb.filters.Free(sinc()), 8000),
        float32_db=110,
        deviation=0.003,
    ),
]
LAYERS = [
    Case(
        "leaf",
        lambda: tb.Leaf(8000, 4, hop_length=40, win_length=41),
        float32_db=110,
        deviation=0.05,
        onnx=True,
    )
]
