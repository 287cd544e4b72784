import torchbank as tb
from tests.contract.cases import Case


def small(**options):
    return tb.FilterBank([300, 700, 1500, 3000], 8000, **options)


GAINS_DB = [1.3, -7.1, 4.9, -float("inf"), 0.2]

LAYERS = [
    Case("equalizer", lambda: tb.Equalizer(small(), GAINS_DB)),
    Case(
        "equalizer-learnable",
        lambda: tb.Equalizer(small(learnable=True), GAINS_DB, learnable=True),
    ),
]
