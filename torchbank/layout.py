"""Everything about a set of subbands but their values and their length."""

import dataclasses
import itertools
import math
from fractions import Fraction
from typing import Any

from ._ops.frames import Clock


@dataclasses.dataclass(frozen=True)
class Layout:
    """Hashable and free of tensors, so that it can be a pytree's context.

    Attributes:
        key: Names the design that made the bands; `inverse` refuses any other.
        counts: The number of bands in each group.
        hops: Each group's hop, as a numerator and a denominator.
        sample_rate: In Hz; 1 for a bank that has none, whose times are then in samples.
        start: The sample at which the first interval of each band begins.
        phase: Where in its interval a band's sample falls, as a fraction of the hop.
        periodic: Whether the bands repeat past their ends rather than being zero there.
        framed: Whether the last leading dimension counts frames, each with its own samples.
        cropped: Whether the margins have been dropped, or separate clips joined.
        separable: Whether each sample depends on its own hop of the signal alone.
        head: Whether the bands hold the signal's beginning; a stream's later pieces do not.
        tail: Whether they hold its end.
        stride: How many of the bank's samples one sample stands for; `hops` include it.
        causal: Whether the bands belong to a `StreamingStep`, so that nothing may look ahead.
            Without `head` and `tail` they are one of its chunks, and `start` counts from that.
    """

    key: str
    counts: tuple[int, ...]
    hops: tuple[tuple[int, int], ...]
    sample_rate: float = 1.0
    start: int = 0
    phase: float = 0.0
    periodic: bool = False
    framed: bool = False
    cropped: bool = False
    separable: bool = False
    head: bool = True
    tail: bool = True
    stride: int = 1
    causal: bool = False

    @property
    def whole(self) -> bool:
        return self.head and self.tail

    @property
    def n_bands(self) -> int:
        return sum(self.counts)

    @property
    def group_slices(self) -> tuple[slice, ...]:
        ends = zip(self.counts, itertools.accumulate(self.counts), strict=True)
        return tuple([slice(stop - count, stop) for count, stop in ends])

    @property
    def band_hops(self) -> tuple[Any, ...]:
        """One hop a band: integers if all are whole, otherwise fractions."""
        whole = all(steps == 1 for _, steps in self.hops)
        hops = [samples if whole else Fraction(samples, steps) for samples, steps in self.hops]
        return tuple([hop for hop, n in zip(hops, self.counts, strict=True) for _ in range(n)])

    def clock(self, group: int) -> Clock:
        samples, steps = self.hops[group]
        return Clock(self.start + self.phase * samples / steps, samples, steps)

    def strided(self, stride: int) -> "Layout":
        """The layout of every `stride`th sample, from the first on."""
        if stride == 1:
            return self
        hops, phase = strided_hops(self.hops, stride), self.phase / stride
        return dataclasses.replace(self, hops=hops, phase=phase, stride=self.stride * stride)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Layout":
        hops = tuple((samples, steps) for samples, steps in fields["hops"])
        return cls(**{**fields, "counts": tuple(fields["counts"]), "hops": hops})


def strided_hops(hops: tuple[tuple[int, int], ...], stride: int) -> tuple[tuple[int, int], ...]:
    """A layout's `hops`, each `stride` times as long."""
    shared = [math.gcd(stride, steps) for _, steps in hops]
    return tuple([(a * stride // n, b // n) for (a, b), n in zip(hops, shared, strict=True)])


def runs(hops: Any) -> tuple[tuple[int, ...], tuple[tuple[int, int], ...]]:
    """Group one hop a band (ints or fractions) into the `counts` and `hops` of a layout."""
    found = [(Fraction(hop), len(list(run))) for hop, run in itertools.groupby(hops)]
    ratios = tuple((int(hop.numerator), int(hop.denominator)) for hop, _ in found)
    return tuple(count for _, count in found), ratios
