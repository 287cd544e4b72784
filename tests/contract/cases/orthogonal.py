import torchbank as tb
from tests.contract.cases import Case

BANKS = [
    Case("orthogonal", lambda: tb.OrthogonalBank.linear(8000, 4), float64_db=280),
    # An odd block, fractional hops, and bands of odd and even sizes.
    Case(
        "orthogonal-learnable",
        lambda: tb.OrthogonalBank([0, 400, 800, 2000, 4500], 9000, learnable=True),
        float64_db=280,
        deviation=2.0,
    ),
]
