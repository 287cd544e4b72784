"""The smooth, bounded factor `1 + p` that a frame-wise bank learns across each ideal band.

The factor comes before the window, so the filters keep their length and their transitions.
"""

from typing import Any

import numpy as np

TERMS = 9
RADIUS = 0.5
"""`|p|` stays under this."""


def cosines(position: np.ndarray) -> np.ndarray:
    """`(TERMS, *position.shape)`: the terms of `p`, where a band runs from position 0 to 1."""
    return np.cos(np.pi * np.multiply.outer(np.arange(TERMS), position))


def bounded(shape: Any) -> Any:
    """The weights of the terms, `(bands, TERMS)`, whose magnitudes sum to less than `RADIUS`."""
    total = ((shape * shape + 1e-6) ** 0.5).sum(-1)[:, None]
    return shape * (RADIUS / (1 + total * total) ** 0.5)
