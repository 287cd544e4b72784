"""A bank's filters as the few numbers from which its tables for any FFT size follow."""

import dataclasses
import functools
import json
from collections.abc import Sequence

import torch
from torch import Tensor

from .bands import Table
from .cache import TableCache
from .tables import Slots, analysis_tables, dual_tables, responses, slots_around


@dataclasses.dataclass(frozen=True)
class Outline:
    """Which of a bank's bands are meant, and what about them never changes.

    Attributes:
        key: Names the bank's initial taps.
        groups: For each group: its hop, its bands, and the taps of each from time zero on.
        first_band: Where these bands begin among the bank's.
        first_tap: Where their taps do.
        real: Whether signals are real.
        learning: What changes between calls: `"response"`, `"edges"`, both or neither.
        text: The fields above as one string, which an operator can take and `parsed` reads.
    """

    key: str
    groups: tuple[tuple[int, int, int], ...]
    first_band: int
    first_tap: int
    real: bool
    learning: tuple[str, ...]
    text: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", json.dumps(list(vars(self).values())))

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def parsed(text: str) -> "Outline":
        key, groups, first_band, first_tap, real, learning = json.loads(text)
        return Outline(key, tuple(map(tuple, groups)), first_band, first_tap, real, tuple(learning))


@dataclasses.dataclass(frozen=True)
class Taps:
    """Zero-phase filters at their bands' rates, and a store for what is made of them.

    Attributes:
        values: `(taps, 2)`, band after band, as `tables.responses` takes them.
        middles: The middle of each band's support, in cycles per sample.
    """

    values: Tensor
    middles: Tensor
    outline: Outline
    cache: TableCache

    def slots(self, n_fft: int, like: Tensor) -> Sequence[Slots]:
        """Where each group's bands lie in the spectrum."""
        outline = self.outline

        def build() -> list[Slots]:
            counts = [bands for _, bands, _ in outline.groups]
            parts = self.middles.narrow(0, outline.first_band, sum(counts)).split(counts)
            return [
                slots_around(part, n_fft // group[0], n_fft, real=outline.real)
                for part, group in zip(parts, outline.groups, strict=True)
            ]

        if outline.learning == ("response",):
            return self.cache.get(("slots", outline.text, n_fft), like, build)
        return build()

    def responses(self, n_fft: int, like: Tensor) -> Sequence[Tensor]:
        """Each group's responses at its slots, `(bands, size)`, in `like`'s precision."""
        groups = self.outline.groups
        dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
        counts = [bands * taps for _, bands, taps in groups]
        parts = self.values.narrow(0, self.outline.first_tap, sum(counts)).to(dtype).split(counts)
        return [
            responses(part.unflatten(0, (bands, taps)), n_fft // hop)
            for part, (hop, bands, taps) in zip(parts, groups, strict=True)
        ]

    def tables(self, n_fft: int, like: Tensor, dual: bool = False) -> Sequence[Table]:
        """The kernel's tables for a signal or band like `like`."""

        def build() -> list[Table]:
            slots, gains = self.slots(n_fft, like), self.responses(n_fft, like)
            if dual:
                return dual_tables(slots, gains, n_fft, real=self.outline.real)
            return analysis_tables(slots, gains, n_fft)

        if self.outline.learning:
            return build()
        return self.cache.get((self.outline.text, n_fft, dual), like, build)
