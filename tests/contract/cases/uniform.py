import numpy as np
from scipy.signal import firwin

import torchbank as tb
from tests.contract.cases import Case

NYQUIST = firwin(21, 1 / 6)
SKEWED = np.eye(5) + 0.1 * np.arange(25).reshape(5, 5) % 0.3

BANKS = [
    Case("portnoff", lambda: tb.PortnoffBank(6, NYQUIST, hop_length=3), float64_db=280),
    Case(
        "portnoff-learnable-complex",
        lambda: tb.PortnoffBank(6, NYQUIST, hop_length=2, learnable=True, onesided=False),
        complex_input=True,
        float64_db=280,
    ),
    Case("portnoff-sum", lambda: tb.PortnoffBank(6, NYQUIST, synthesis="sum", learnable=True)),
    Case("blocktransform-dft", lambda: tb.BlockTransform.dft(8), float64_db=280),
    Case(
        "blocktransform-learnable",
        lambda: tb.BlockTransform(SKEWED, learnable=True),
        float64_db=280,
    ),
]
