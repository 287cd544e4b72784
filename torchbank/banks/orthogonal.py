"""The real, nonuniform, critically sampled and orthogonal bank."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import checked
from .._ops.fft import ifft, is_smooth
from .._ops.modes import designing, placed, symbolic
from .._ops.segments import cut_to, joined, padded_to
from .._ops.signals import as_signal
from .._stored import fingerprint
from ..design import lapped
from ..design.constructors import OnEdges
from ..design.scales import complete_edges, midpoints
from ..layout import Layout, runs
from ..subbands import Subbands
from .base import Bank

# Tables take several times the signal's own memory, so those of long signals are not kept.
_MOST_KEPT_SAMPLES = 1 << 21


class OrthogonalBank(Bank, OnEdges):
    """Real bands of any widths, with one number for each sample, and an exact inverse.

    Analysis takes a DCT-IV of the whole signal, rotates the pairs of bins that mirror each other
    about each edge, and takes a DCT-IV of each band's own bins: local cosines, or Meyer wavelet
    packets, along frequency. The angle falls from 45 degrees at an edge to 0 at the end of its
    transition, as the running sum of a Chebyshev window. Every stage is orthogonal for any angles,
    so energy is preserved and `inverse` is the transpose. Neighbouring bands alias into each
    other; only unchanged bands cancel that. A gain, mask or quantiser spoils it in proportion.

    The bank takes the whole signal: it neither streams nor exports to ONNX. The signal is in effect
    mirrored at its padded ends, which spreads a tone into other bands there. A band rings for
    longer by the ratio of its width to that of a narrower neighbour.

    A band's lower edge moves to 0 Hz, and none is inverted in frequency. A tone of amplitude 1 at
    its centre has an amplitude of `sqrt(hop)`. A band `w` cells of the grid wide has the hop
    `block / w`, which may be a `Fraction`. Its sample `m` falls at `(m + 0.5) * hop`, counted from
    half a sample before the signal's first. Neighbours of equal width form a group. Masks must be
    real.

    The padded length sets the sizes of the FFTs. One with a prime factor above 47 is slow, and runs
    in float64 to keep the round trip exact, as does a graph traced for a dynamic length. Crops of
    a round length avoid that, and so does a large `block` such as 4,096.

    `.mel`, `.erb`, `.bark`, `.octave`, `.cqt` and `.linear` give `FilterBank`'s bands, on the grid.

    Args:
        edges: The band edges in Hz, ascending. They move to the nearest multiple of
            `sample_rate / (2 * block)`. What they leave out at either end becomes one more band.
        sample_rate: In Hz.
        block: Signals are padded with zeros to a multiple of this. By default it is the least
            power of two from 512 on that moves no edge by more than an eighth of a band beside it,
            or the least smaller number that moves none at all. For `.linear` over the whole
            spectrum it is the number of bands, which are then one group.
        overlap: How far a band reaches past an edge, as a fraction of the narrower band there. At
            most 0.5, where a band's transitions meet. Half of it doubles the time a click rings.
        stopband_db: How far down a lasting tone is outside a band and its transitions, from 20 to
            200. More lowers the far tail of a click, and widens its peak.
        learnable: Whether the angles learn, and with them the shape of each transition. It never
            widens, but a click may decay more slowly. The edges do not learn.

    Attributes:
        block: Signals are padded to a multiple of this many samples.
        redundancy: Real numbers out for each real number in, without the padding: always 1.
        angles: If learnable, the parameter `(bands - 1, 8)`: smooth ripples on the angles across
            each inner edge's transition. Zero is the initial design.

    Examples:
        >>> bank = OrthogonalBank([0, 1000, 2000, 8000], 16_000)
        >>> x = torch.randn(2, 16_000)
        >>> sub = bank(x)
        >>> [band.shape[-1] for band in sub], sub.pack().shape
        ([2000, 2000, 12000], torch.Size([2, 16000]))
        >>> bool((bank.inverse(sub) - x).abs().max() < 1e-5)
        True
    """

    _shown = ("sample_rate", "block", "overlap", "stopband_db", "learnable")
    _trained = ("angles",)
    _unrecorded = ("stopband_db",)

    @checked("OrthogonalBank")
    def __init__(
        self,
        edges: Sequence[float] | np.ndarray | Tensor,
        sample_rate: float,
        *,
        block: int | None = None,
        overlap: float = 0.5,
        stopband_db: float = 80.0,
        learnable: bool | None = None,
    ) -> None:
        super().__init__()
        cells, inner = lapped.snap(*complete_edges(edges, sample_rate), block)
        self._design: dict[str, Any] = {
            "sample_rate": sample_rate,
            "cells": cells,
            "inner": list(inner),
            "overlap": overlap,
            "side_lobes_db": stopband_db + lapped.HEADROOM_DB,
            "learnable": bool(learnable),
        }
        self._scale = "linear"
        if learnable:
            self.angles = nn.Parameter(torch.zeros(len(cells) - 2, lapped.RIPPLES))
        self._build()

    @classmethod
    def _from_edges(cls, scale: str, edges: np.ndarray, sample_rate: float, **options: Any) -> Self:
        whole = scale == "linear" and edges[0] == 0 and edges[-1] == sample_rate / 2
        if whole and options.get("block") is None:
            options["block"] = len(edges) - 1
        bank = cls(edges, sample_rate, **options)
        bank._scale = scale
        return bank

    def _derive(self) -> dict[str, np.ndarray]:
        design, cells = self._design, np.array(self._design["cells"], dtype=np.int64)
        self.block, self.inner, self.redundancy = int(cells[-1]), slice(*design["inner"]), 1.0
        widths = np.diff(cells)
        counts, hops = runs(Fraction(self.block, width) for width in widths.tolist())
        key = fingerprint({name: design[name] for name in design.keys() - {"inner", "learnable"}})
        self._layout = Layout(key, counts, hops, design["sample_rate"], phase=0.5)
        # The cells that each edge's transition covers on either side; none at the ends.
        reaches = np.pad(design["overlap"] * np.minimum(widths[:-1], widths[1:]), 1)
        return {
            "cells": cells,
            "reaches": reaches,
            "edges": cells / self.block * (self.sample_rate / 2),
            "transitions": reaches / self.block * (self.sample_rate / 2),
            "knots": lapped.initial_angles(design["side_lobes_db"]),
            "ripples": lapped.ripples(),
        }

    def _describe(self) -> dict[str, Any]:
        stopband_db = self._design["side_lobes_db"] - lapped.HEADROOM_DB
        return {"block": self.block, "stopband_db": stopband_db, **self._design}

    @property
    def edges(self) -> Tensor:
        """The edges in Hz on the grid, from 0 to Nyquist: `(bands + 1,)`, float64."""
        return self._placed["edges"].clone()

    @property
    def centers(self) -> Tensor:
        """The midpoints in Hz on the constructor's scale: `(bands,)`, float64."""
        centers = midpoints(self._scale, self._host["edges"].numpy())
        return placed(torch.from_numpy(centers), self._anchor.device)

    @property
    def transitions(self) -> Tensor:
        """How many Hz past each edge its two bands reach: `(bands + 1,)`, float64."""
        return self._placed["transitions"].clone()

    def _shapes(self, count: int) -> list[tuple[int, int]]:
        """Each group's bands and samples, for a signal of `count` blocks."""
        groups = zip(self._layout.counts, self._layout.hops, strict=True)
        return [(bands, self.block * per // hop * count) for bands, (hop, per) in groups]

    def _counts(self, length: int) -> list[int]:
        return [size for _, size in self._shapes((length + self.block - 1) // self.block)]

    def _tables(self, count: int, like: Tensor) -> tuple[Any, ...]:
        """The rotations of `count` blocks, then the DCT-IV of the whole and those of the groups."""

        def build() -> tuple[Any, ...]:
            cells, reaches = [self._constant(name, like.device) for name in ("cells", "reaches")]
            partner, *places = _pairs(cells * count, reaches * count, self.block * count, like)
            sizes = [count * self.block] + [size for _, size in self._shapes(count)]
            turns = places if self._learns else self._turns(*places)
            return partner, turns, *[_cosine_table(size, like) for size in sizes]

        keep = not symbolic(count) and count * self.block <= _MOST_KEPT_SAMPLES
        partner, turns, *cosines = self._cache.get(count, like, build) if keep else build()
        return (partner, *(self._turns(*turns) if self._learns else turns)), *cosines

    def _turns(self, knot: Tensor, fraction: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """Each bin's weight for itself and for its partner, from the present angles."""
        knots = self._constant("knots", knot.device)
        if self._design["learnable"]:
            angles = self._value("angles", knot.device).reshape(len(self) - 1, lapped.RIPPLES)
            knots = knots + pad(angles, (0, 0, 1, 1)) @ self._constant("ripples", knot.device)
        else:
            knot = knot % len(knots)  # All edges share one row.
        knots = knots.flatten().to(fraction.dtype)
        angle = torch.lerp(knots.gather(0, knot), knots.gather(0, knot + 1), fraction)
        return angle.cos(), angle.sin() * side

    def _tone_gains(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each band, cycles per sample and the root of its share of a lasting tone there."""
        widths = np.diff(self._design["cells"])
        count = min(max(64 // int(widths.min()), 8192 // self.block), (1 << 22) // self.block) + 1
        owners = np.repeat(np.arange(len(self)), widths * count)
        cycles = (np.arange(len(owners)) + 0.5) / (2 * len(owners))
        # Only neighbours overlap, so all even bands turn at once, and all odd ones.
        alternate = torch.from_numpy(np.stack([1.0 - owners % 2, owners % 2]))
        gains = _rotated(alternate, self._tables(count, alternate)[0], -1).abs().numpy()
        cells = np.array(self._design["cells"]) * count
        centers = [0, *(cells[:-1] + cells[1:]) // 2, cells[-1]]
        for k in range(len(self)):
            reach = slice(centers[k], centers[k + 2])
            yield cycles[reach], gains[k % 2, reach]

    def forward(self, x: Tensor) -> Subbands:
        """Split a signal into real bands.

        Args:
            x: `(..., time)`.

        Returns:
            The bands, each `(..., samples)`: as many in all as `x` has when padded to whole blocks.
        """
        x = as_signal(x)
        count = (x.shape[-1] + self.block - 1) // self.block
        (rotations, whole, *tables), shapes = self._tables(count, x), self._shapes(count)
        spectrum = _rotated(_dct4(padded_to(x, count * self.block), *whole), rotations, 1)
        sizes = [bands * size for bands, size in shapes]
        parts = spectrum.split(sizes, -1) if len(sizes) > 1 else [spectrum]
        each = zip(parts, shapes, tables, strict=True)
        groups = [_dct4(part.unflatten(-1, shape), *table) for part, shape, table in each]
        return Subbands._make(groups, x.shape[-1], self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together by the transpose of analysis, whatever the bank has learned.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`.
        """
        groups, length = self._invertible(sub, is_complex=False), sub.length
        count = (length + self.block - 1) // self.block
        rotations, whole, *tables = self._tables(count, groups[0])
        parts = [_dct4(g, *table).flatten(-2) for g, table in zip(groups, tables, strict=True)]
        return cut_to(_dct4(_rotated(joined(parts, -1), rotations, -1), *whole), length)


def _cosine_table(size: int, like: Tensor) -> list[Tensor]:
    """For `_dct4`: the order of the samples, phasors on each side of the FFT, and the results'."""
    # A large prime factor makes a float32 FFT up to 9 dB noisier, and the size is not ours to pick.
    dtype = like.dtype if not symbolic(size) and is_smooth(size, 47) else torch.float64
    index = torch.arange(size, device=designing(like.device))
    # As a tensor, a symbolic size stays a symbol through the division and the root.
    count = torch.full((), size, dtype=torch.float64, device=index.device)
    n, gain, even = index.double(), (2 / count).sqrt(), index % 2 == 0

    def phasors(half_turns: Tensor, scale: "Tensor | float") -> Tensor:
        parts = (math.pi * half_turns).cos() * scale, (math.pi * half_turns).sin() * scale
        return torch.view_as_complex(torch.stack(parts, -1).to(dtype))

    if not symbolic(size) and size % 2 == 0:
        # Half as many complex numbers: x[N - 1 - 2n] + j x[2n] in, y[2k] + j y[N - 1 - 2k] out.
        n, order = n[: size // 2], torch.where(even, index, size - index)
        before, after = phasors((n + 0.25) / count - 0.5, gain), phasors(n / count, 1)
        table = torch.where(even, size - 1 - index, index - 1), before, after, order
    else:
        # The real parts of a full-size FFT are the even results, and then the odd ones, negated.
        after = phasors((n + 0.25) / count, torch.where(2 * index < size, gain, -gain))
        order = torch.where(even, index, 2 * size - 1 - index)
        table = index, phasors(0.5 * n / count, 1), after, order
    return [placed(part, like.device) for part in table]


def _dct4(x: Tensor, packing: Tensor, before: Tensor, after: Tensor, order: Tensor) -> Tensor:
    """`sqrt(2 / N) sum_n x[n] cos(pi (n + 1/2) (k + 1/2) / N)`, which is its own inverse."""
    z = x
    # On a CPU, gather is several times as fast as index_select along the last axis.
    if before.shape[0] != x.shape[-1]:
        z = torch.view_as_complex(x.gather(-1, packing.expand_as(x)).unflatten(-1, (-1, 2)))
    z = ifft(z * before, norm="forward") * after
    return torch.view_as_real(z).flatten(-2).gather(-1, order.expand_as(x)).to(x.dtype)


def _pairs(edges: Tensor, reaches: Tensor, size: int, like: Tensor) -> tuple[Tensor, ...]:
    """Where each of `size` bins lies among transitions that reach so many bins past their edges.

    Returns:
        The bin opposite, or itself outside every transition. The knot before it, counted through
        the edges' rows of angles, and how far it is towards the next. 1 above the edge, -1 below.
    """
    bins = torch.arange(size, device=edges.device)
    # In half bins, edges and centres of bins are both whole, so partners agree exactly.
    edge = torch.searchsorted(edges[:-1] + edges[1:], 2 * bins + 1)
    distance = 2 * bins + 1 - 2 * edges.index_select(0, edge)
    place = (distance.abs() / (2 * reaches).index_select(0, edge)).clamp(max=1) * lapped.KNOTS
    partner = torch.where(place < lapped.KNOTS, bins - distance, bins)
    below = place.floor().clamp(max=lapped.KNOTS - 1)
    knot = below.long() + edge * (lapped.KNOTS + 1)
    return partner, knot, (place - below).to(like.dtype), distance.sign().to(like.dtype)


def _rotated(spectrum: Tensor, rotations: Sequence[Tensor], way: int) -> Tensor:
    """Rotate the pairs of `(..., bins)`; a `way` of -1 undoes one of 1."""
    partner, cos, sin = rotations
    # Partners swap, so a scatter does what a gather would, and has the simpler backward pass.
    opposite = spectrum.detach().scatter(-1, partner.expand_as(spectrum), spectrum)
    return torch.addcmul(spectrum * cos, opposite, sin, value=way)
