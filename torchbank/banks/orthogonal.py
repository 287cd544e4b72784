"""The real, nonuniform, critically sampled and orthogonal bank."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import flag, number, one_of
from .._ops.lapped import CosineTable, Mirror, cosine_table, dct4, mirror, rotate, turns
from .._ops.modes import eager, placed
from .._ops.segments import cut_to, padded_to
from .._ops.signals import as_signal
from .._stored import fingerprint
from ..design import lapped
from ..design.scales import complete_edges, midpoints, octave_edges, scale_edges
from ..layout import Layout, runs
from ..subbands import Subbands
from .base import Bank

# Tables take several times the signal's own memory, so those of long signals are not kept.
_MOST_KEPT_SAMPLES = 1 << 21


class _Tables(NamedTuple):
    whole: CosineTable
    groups: tuple[CosineTable, ...]
    pairs: Mirror
    turns: tuple[Tensor, Tensor] | None


class OrthogonalBank(Bank):
    """Real bands of any widths, with one number for each sample, and an exact inverse.

    Analysis takes a DCT-IV of the whole signal, rotates the pairs of bins that mirror each other
    about each edge, and takes a DCT-IV of each band's own bins. Every step is orthogonal for any
    angles, so energy is preserved and `inverse` is the transpose. Step `m` of a band falls at
    `(m + 0.5) * hop`. Neighbouring bands alias into each other; only unchanged bands cancel that.

    Args:
        edges: The band edges in Hz, ascending. They move to the nearest multiple of
            `sample_rate / (2 * block)`. What they leave out at either end becomes one more band.
        sample_rate: In Hz.
        block: Signals are padded with zeros to a multiple of this. By default it is the least
            power of two from 512 on that moves no edge by more than an eighth of a band beside it,
            or the least smaller number that moves none at all.
        overlap: How far a band reaches past an edge, as a fraction of the narrower band there. At
            most 0.5, where a band's transitions meet. Less makes the bands ring for longer.
        stopband_db: How far down a lasting tone is outside a band and its transitions, from 20 to
            200. More lowers the far tail of a click, and widens its peak.
        learnable: Whether the angles learn, and with them the shape of each transition.

    Attributes:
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

    _trained = ("angles",)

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
        stopband_db = number("stopband_db", stopband_db, most=200)
        if stopband_db < 20:
            raise ValueError(f"stopband_db = {stopband_db:g} is too small; use 20 or more")
        self._design: dict[str, Any] = {
            "sample_rate": float(sample_rate),
            "cells": cells,
            "inner": list(inner),
            "overlap": number("overlap", overlap, above=0, least=1e-12, most=0.5),
            "side_lobes_db": lapped.side_lobes(stopband_db),
            "learnable": learnable is not None and flag("learnable", learnable),
        }
        self._scale = "linear"
        if self._design["learnable"]:
            self.angles = nn.Parameter(torch.zeros(len(cells) - 2, lapped.RIPPLES))
        self._build()

    @classmethod
    def _on_scale(cls, scale: str, edges: np.ndarray, sample_rate: float, **options: Any) -> Self:
        bank = cls(edges, sample_rate, **options)
        bank._scale = scale
        return bank

    @classmethod
    def octave(
        cls,
        sample_rate: float,
        fraction: int = 1,
        *,
        f_min: float = 20.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """The bands of `FilterBank.octave`, with their edges moved onto the grid.

        Args:
            sample_rate: In Hz.
            fraction: The bands in an octave.
            f_min: The lowest nominal centre in Hz.
            f_max: The highest. By default the last band is the last whole one; a band that `f_max`
                selects is cut at Nyquist.
            **options: `OrthogonalBank`'s.

        Examples:
            >>> OrthogonalBank.octave(16_000, f_min=500).inner
            slice(1, 5, None)
        """
        bands = octave_edges(sample_rate, fraction, f_min, f_max)
        return cls._on_scale("log", bands, sample_rate, **options)

    @classmethod
    def mel(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        mel_scale: str = "htk",
        **options: Any,
    ) -> Self:
        """The bands of `FilterBank.mel`, with their edges moved onto the grid.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. What those leave out at either end is one
                more.
            f_min: The lowest edge in Hz.
            f_max: The highest edge in Hz; by default Nyquist.
            mel_scale: `"htk"` or `"slaney"`.
            **options: `OrthogonalBank`'s.

        Examples:
            >>> OrthogonalBank.mel(16_000, 20)(torch.randn(2048)).pack().shape
            torch.Size([2048])
        """
        scale = one_of("mel_scale", mel_scale, ("htk", "slaney"))
        bands = scale_edges(scale, sample_rate, n_bands, f_min, f_max)
        return cls._on_scale(scale, bands, sample_rate, **options)

    @classmethod
    def linear(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """Bands equally wide in Hz. Over the whole spectrum they are one group of hop `n_bands`.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. What those leave out at either end is one
                more.
            f_min: The lowest edge in Hz.
            f_max: The highest edge in Hz; by default Nyquist.
            **options: `OrthogonalBank`'s.

        Examples:
            >>> OrthogonalBank.linear(16_000, 16)(torch.zeros(3, 1600)).groups[0].shape
            torch.Size([3, 16, 100])
        """
        bands = scale_edges("linear", sample_rate, n_bands, f_min, f_max)
        if options.get("block") is None and bands[0] == 0 and bands[-1] == sample_rate / 2:
            options["block"] = n_bands
        return cls(bands, sample_rate, **options)

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._design
        widths = np.diff(design["cells"]).tolist()
        counts, hops = runs(Fraction(self.block, width) for width in widths)
        key = fingerprint({name: design[name] for name in design.keys() - {"inner", "learnable"}})
        self._layout = Layout(key, counts, hops, design["sample_rate"], phase=0.5)
        return {
            "cells": np.array(design["cells"], dtype=np.int64),
            "reaches": lapped.reaches(design["cells"], design["overlap"]),
            "knots": lapped.initial_angles(design["side_lobes_db"]),
            "ripples": lapped.ripples(),
        }

    def _describe(self) -> dict[str, Any]:
        return {"block": self.block, **self._design}

    @property
    def block(self) -> int:
        """Signals are padded to a multiple of this many samples."""
        return self._design["cells"][-1]

    @property
    def inner(self) -> slice:
        """The bands that were asked for, without those that only complete the spectrum."""
        return slice(*self._design["inner"])

    @property
    def edges(self) -> Tensor:
        """The edges in Hz on the grid, from 0 to Nyquist: `(bands + 1,)`, float64."""
        return placed(torch.from_numpy(self._hertz(self._design["cells"])), self._anchor.device)

    @property
    def centers(self) -> Tensor:
        """The midpoints in Hz on the constructor's scale: `(bands,)`, float64."""
        centers = midpoints(self._scale, self._hertz(self._design["cells"]))
        return placed(torch.from_numpy(centers), self._anchor.device)

    @property
    def transitions(self) -> Tensor:
        """How many Hz past each edge its two bands reach: `(bands + 1,)`, float64."""
        reaches = lapped.reaches(self._design["cells"], self._design["overlap"])
        return placed(torch.from_numpy(self._hertz(reaches)), self._anchor.device)

    @property
    def redundancy(self) -> float:
        """Real numbers out for each real number in, without the padding: always 1."""
        return 1.0

    def _hertz(self, cells: Any) -> np.ndarray:
        return np.array(cells) / self.block * (self.sample_rate / 2)

    def _shapes(self, count: int) -> list[tuple[int, int]]:
        """Each group's bands and steps, for a signal of `count` blocks."""
        groups = zip(self._layout.counts, self._layout.hops, strict=True)
        return [
            (bands, self.block * steps // samples * count) for bands, (samples, steps) in groups
        ]

    def _tables(self, count: int, like: Tensor) -> _Tables:
        def build() -> _Tables:
            cells, reaches = [self._constant(name, like.device) for name in ("cells", "reaches")]
            pairs = mirror(cells, reaches, self.block, count, like.dtype)
            return _Tables(
                cosine_table(count * self.block, like),
                tuple([cosine_table(steps, like) for _, steps in self._shapes(count)]),
                pairs,
                None if self._learns else turns(pairs, self._knots(like.device)),
            )

        keep = eager(like) and count * self.block <= _MOST_KEPT_SAMPLES
        return self._cache.get(count, like, build) if keep else build()

    def _knots(self, device: torch.device) -> Tensor:
        """The present angles across a transition: one row for all edges, or one an edge."""
        knots = self._constant("knots", device)
        if not self._design["learnable"]:
            return knots
        ripples = self._constant("ripples", device)
        angles = self._value("angles", device).reshape(len(self) - 1, lapped.RIPPLES)
        return knots + pad(angles, (0, 0, 1, 1)) @ ripples

    def _rotated(self, spectrum: Tensor, tables: _Tables, *, back: bool) -> Tensor:
        weights = tables.turns
        if weights is None:
            weights = turns(tables.pairs, self._knots(spectrum.device))
        return rotate(spectrum, tables.pairs.partner, *weights, back=back)

    def _tone_gains(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each band, cycles per sample and the root of its share of a lasting tone there."""
        widths = np.diff(self._design["cells"])
        count = min(max(64 // int(widths.min()), 8192 // self.block), (1 << 22) // self.block) + 1
        owners = np.repeat(np.arange(len(self)), widths * count)
        cycles = (np.arange(len(owners)) + 0.5) / (2 * len(owners))
        # Only neighbours overlap, so all even bands turn at once, and all odd ones.
        alternate = torch.from_numpy(np.stack([1.0 - owners % 2, owners % 2]))
        gains = self._rotated(alternate, self._tables(count, alternate), back=True).abs().numpy()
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
            The bands, each `(..., steps)`: as many numbers as `x` has when padded to whole blocks.
        """
        x = as_signal(x)
        length = x.shape[-1]
        count = (length + self.block - 1) // self.block
        x = padded_to(x, count * self.block)
        tables, shapes = self._tables(count, x), self._shapes(count)
        spectrum = self._rotated(dct4(x, tables.whole), tables, back=False)
        sizes = [bands * steps for bands, steps in shapes]
        parts = spectrum.split(sizes, -1) if len(sizes) > 1 else [spectrum]
        groups = [
            dct4(part.unflatten(-1, shape), table)
            for part, shape, table in zip(parts, shapes, tables.groups, strict=True)
        ]
        return Subbands._make(groups, length, self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together by the transpose of analysis, whatever the bank has learned.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`.
        """
        groups, length = self._own_groups(sub), sub.length
        count = (length + self.block - 1) // self.block
        for g, (group, (_, steps)) in enumerate(zip(groups, self._shapes(count), strict=True)):
            if not group.is_floating_point():
                raise TypeError(
                    f"sub has dtype {group.dtype}, but this bank's bands are real floats; use real "
                    "gains and masks, and convert quantised bands with sub.to(torch.float32)"
                )
            if group.shape[-1] != steps:
                raise ValueError(
                    f"group {g} has {group.shape[-1]} steps where a signal of {length} samples has "
                    f"{steps}; invert each clip's bands apart, and join the audio"
                )
        if len({group.dtype for group in groups}) > 1:
            groups = [group.double() for group in groups]
        tables = self._tables(count, groups[0])
        parts = [dct4(*pair).flatten(-2) for pair in zip(groups, tables.groups, strict=True)]
        spectrum = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        return cut_to(dct4(self._rotated(spectrum, tables, back=True), tables.whole), length)

    def extra_repr(self) -> str:
        edges, inner = self._hertz(self._design["cells"]), self.inner
        rest = len(self) - (inner.stop - inner.start)
        words = [
            f"{len(self) - rest} bands from {edges[inner.start]:.5g} to {edges[inner.stop]:.5g} Hz"
            + (f" and {rest} for the rest" if rest else ""),
            f"sample_rate={self.sample_rate:g}",
            f"block={self.block}",
            f"hops {float(min(self.hops)):.4g} to {float(max(self.hops)):.4g}",
        ]
        state = "learnable" if self._learns else "learned"
        return ", ".join(words + [state] * self._design["learnable"])
