"""Filter design, in float64 and without audio."""

from .prototypes import (
    blackman_harris,
    chebyshev,
    cosine_modulated,
    gammatone,
    kaiser,
    main_lobe,
    monotone_chebyshev,
)

__all__ = [
    "blackman_harris",
    "chebyshev",
    "cosine_modulated",
    "gammatone",
    "kaiser",
    "main_lobe",
    "monotone_chebyshev",
]
