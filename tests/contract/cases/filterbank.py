import torchbank as tb
from tests.contract.cases import Case
from tests.support import shaken

EDGES = [300, 700, 1500, 3000]


def small(**options):
    return tb.FilterBank(EDGES, 8000, **options)


def frozen():
    return shaken(small(learnable=("response", "edges"))).frozen()


BANKS = [
    Case("filterbank", small, onnx=True),
    Case("filterbank-circular", lambda: small(boundary="circular"), float64_db=280, onnx=True),
    Case(
        "filterbank-complex",
        lambda: tb.FilterBank([-2500, -500, 400, 1500], 8000, onesided=False),
        complex_input=True,
    ),
    Case("filterbank-response", lambda: small(learnable=True), float32_db=115, onnx=True),
    Case(
        "filterbank-edges-response",
        lambda: small(learnable=("response", "edges")),
        float32_db=115,
        onnx=True,
    ),
    Case(
        "filterbank-pinned-octaves",
        lambda: small(learnable=("response", "edges"), frozen_bands=[2], hops="octave"),
        float32_db=115,
        onnx=True,
    ),
    Case("filterbank-frozen", frozen, float32_db=115),
]
