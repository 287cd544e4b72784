"""An OrthogonalBank's numbers: its grid of edges, and the angles of its rotations."""

import numpy as np

from .._arguments import RANGES, within
from .tapers import Taper

KNOTS = 1024
RIPPLES = 8

# An edge that must move at all moves little: by 1/1024 of the spectrum, and 1/8 of a band.
_LEAST_ROUNDED_BLOCK = 512
_MOST_SHIFT = 1 / 8
# The click's floor lies about 20 dB under the window's side lobes; a tone gathers some of it back.
HEADROOM_DB = 10.0


def choose_block(asked: np.ndarray) -> int:
    """The block for edges given as fractions of Nyquist: the least that fits them, or nearly."""
    widths = np.diff(asked)
    narrower, least = np.minimum(np.append(widths, 1), np.append(1, widths)), widths.min()
    block, most = _LEAST_ROUNDED_BLOCK, int(RANGES["OrthogonalBank", "block"][1])
    what = f"edges make a band of {least:.3g} of the spectrum, and so a block of {{}} or more"
    while (_off_grid(asked, block) > _MOST_SHIFT * narrower).any():
        block *= 2
        within(what, block, most, "widen it")
    candidates = np.arange(1, block + 1)
    for edge in asked:
        candidates = candidates[_off_grid(edge, candidates) < min(1e-7, least / 8)]
    return int(candidates[0]) if len(candidates) else block


def _off_grid(fraction: np.ndarray, block: int | np.ndarray) -> np.ndarray:
    return np.abs(fraction * block - np.round(fraction * block)) / block


def snap(
    edges: np.ndarray, inner: tuple[int, int], block: int | None
) -> tuple[list[int], tuple[int, int]]:
    """Whole-spectrum edges in Hz as points of the grid, and the range of the bands asked for.

    The last point is the block. A leftover band that rounds to nothing is dropped.
    """
    asked = edges[inner[0] : inner[1] + 1]
    fractions = asked / edges[-1]
    block = block or choose_block(fractions)
    cells = np.round(fractions * block).astype(int).tolist()
    for i in np.flatnonzero(np.diff(cells) == 0)[:1]:
        raise ValueError(
            f"block = {block} gives a grid of {edges[-1] / block:g} Hz, on which edges[{i}] = "
            f"{asked[i]:g} Hz and edges[{i + 1}] = {asked[i + 1]:g} Hz meet; raise block, or leave "
            "it out"
        )
    below, above = int(cells[0] > 0), int(cells[-1] < block)
    return [0] * below + cells + [block] * above, (below, below + len(cells) - 1)


def initial_angles(side_lobes_db: float) -> np.ndarray:
    """`(KNOTS + 1,)`: from 45 degrees at an edge to 0, as a Chebyshev window's running sum.

    The angle itself follows the sum. If its squared sine did, as in a Kaiser-Bessel-derived window,
    the root would lift the window's end points, and a click's floor with them, by some 50 dB.
    """
    window = Taper("chebyshev", side_lobes_db).values(np.arange(KNOTS + 1), np.array(KNOTS))
    remaining = np.append(np.cumsum((window[1:] + window[:-1])[::-1])[::-1], 0)
    return np.pi / 4 * remaining / remaining[0]


def ripples() -> np.ndarray:
    """`(RIPPLES, KNOTS + 1)`: what each parameter adds to the angles, in radians.

    They are odd about the edge and flat at the far end, so that the bands' responses stay smooth.
    """
    place, order = np.linspace(0, 1, KNOTS + 1), np.arange(1, RIPPLES + 1)[:, None]
    return np.sin(np.pi * order * place) * (1 - place**2) ** 2 / (2 * order)
