import torchbank as tb
from tests.contract.cases import Case
from tests.support import shaken
from torchbank.design import chebyshev, gammatone

PASSBANDS = [(2, 8), (8, 16), (16, 30)]


def frame(**options):
    return tb.FrameBank(64, PASSBANDS, window=chebyshev(31, 60), synthesis="dual", **options)


def auditory():
    responses = gammatone(range(0, 1001, 125), 2000, 64)
    return tb.FrameBank.from_responses(responses, stopband_db=30, synthesis="dual", onesided=True)


def varying(**options):
    return tb.VaryingBank([500, 900, 1500], 8000, n_fft=128, **options)


BANKS = [
    Case(
        "framebank-half-bin",
        lambda: tb.FrameBank(64, PASSBANDS, sizes="critical", half_bin=True),
        complex_input=True,
        float64_db=280,
    ),
    Case("framebank-learnable", lambda: frame(learnable=True, onesided=True), float64_db=280),
    Case("framebank-gammatone", auditory, float32_db=120, float64_db=280),
    Case("varyingbank", varying, float64_db=280),
    Case("varyingbank-learnable", lambda: varying(learnable=("response", "edges")), float64_db=280),
    Case(
        "varyingbank-frozen",
        lambda: shaken(varying(learnable=("response", "edges"))).frozen(),
        float64_db=280,
    ),
]
