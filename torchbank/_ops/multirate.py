"""Which bands to compute in short blocks, and at which rate to compute the rest.

On a CPU a short FFT costs about half as much a sample as a long one, and has no plan to pay for.
Bands with short filters therefore go in blocks. Those with long filters are, as a rule, the lowest:
the same blocks give them a signal at a lower rate, whose one FFT is short too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .fft import power_of_two, round_up
from .modes import unwatched
from .plan import Filters, FilterSpec, Table, slots_around, table

_LEAST_BLOCK = 4096
_LEAST_LONG_BLOCK = 1 << 15
"""Where the low bands are apart, a long signal gains from losing less to the blocks' overlap."""
_MOST_OVERLAPS = 2048, 4096
"""The longest half of a filter that goes in blocks: the first of these that leaves low bands."""
_LEAST_HOP = 4
_MOST_CLIP_MARGIN = 4096
_CLIP_SPREAD = 1792
_LEAST_CLIP_HOP = 8
_LEAST_CLIP_SAVING = 1 << 14
"""The samples by which a clip's FFT must shrink to pay for the calls of a second FFT."""
_LEAST_STOPBAND_DB = 80
_SIGMAS = 4.3
"""Past this, `exp(-x^2)` and `erfc(x)` are under -160 dB."""


class LowRate(NamedTuple):
    """Bands that take the signal at every `hop`th sample."""

    bands: FilterSpec
    hop: int
    lowpass: Tensor
    """`(bins, 2)`: the gains of a block's first bins, which give that signal."""


class BlockPlan(NamedTuple):
    """The `high` bands, in blocks of `size` that lose `overlap` on each side, and those below."""

    high: FilterSpec
    max_hop: int
    """The largest hop of the high bands, which divides both sizes."""
    size: int
    overlap: int
    low: LowRate | None = None


class ClipSplit(NamedTuple):
    """For one clip: the `high` bands take a short FFT, which gives the `low` ones their signal.

    That signal is one more band, at every `hop`th sample. It is flat from 0 to `top`, in cycles per
    sample, and reaches `spread` samples past each end of the clip.
    """

    high: FilterSpec
    max_hop: int
    margin: int
    low: FilterSpec
    hop: int
    top: float
    spread: int = _CLIP_SPREAD

    def lowpass(self, n_fft: int, like: Tensor) -> Table:
        """The table of that band."""
        middle = torch.tensor([self.top / 2], dtype=torch.float64, device="cpu")
        slots = slots_around(middle, n_fft // self.hop, n_fft, real=True)
        distance = (slots.index.double() * slots.sign / n_fft - middle).abs()
        return table(slots, _lowpass_gains(distance, self.top / 2, self.hop, n_fft).to(like.dtype))


def _half_lengths(bands: FilterSpec) -> list[int]:
    return [hop * taps for hop, _, taps in bands.groups]


def _band_half_lengths(filters: Filters) -> list[int]:
    """For each band, the samples from time zero within which its taps end. Reads the values."""
    return [
        hop * (int(band.nonzero()[:, 0].max()) + 1) if band.any() else hop
        for hop, part in zip(filters.spec.hops, filters.taps_by_group(), strict=True)
        for band in part
    ]


def _max_hop(bands: FilterSpec) -> int:
    return max(bands.hops)


def _in_blocks(bands: FilterSpec, least: int = _LEAST_BLOCK) -> BlockPlan:
    max_hop = _max_hop(bands)
    overlap = round_up(max(_half_lengths(bands)), max_hop)
    return BlockPlan(bands, max_hop, max(power_of_two(8 * overlap), least), overlap)


def _cut(bands: FilterSpec, most: int) -> tuple[FilterSpec, FilterSpec] | None:
    """The groups up to the last whose half filter is longer than `most`, and those above them."""
    half_lengths = _half_lengths(bands)
    most = max(most, half_lengths[-1])  # The highest group stays above, whatever its length.
    cut = max([g + 1 for g, half in enumerate(half_lengths) if half > most], default=0)
    return (bands.part(0, cut), bands.part(cut, len(half_lengths))) if cut else None


def _top(filters: Filters) -> float:
    """The highest frequency that these bands read, in cycles per sample."""
    with unwatched():
        groups = zip(filters.center_freqs_by_group(), filters.spec.groups, strict=True)
        return max(float(centers.abs().max()) + 0.5 / group[0] for centers, group in groups)


def _transition(spread: int) -> float:
    """The lowpass is an ideal one under a Gaussian window, which must end within `spread`."""
    return 2 * _SIGMAS**2 / (math.pi * spread)


def _lowpass_gains(distance: Tensor, flat: float, hop: int, n_fft: int) -> Tensor:
    """At each `distance` from the lowpass's middle. They fall from `flat` to half of its rate."""
    position = (distance - flat) / (0.5 / hop - flat)
    # The inverse FFT is not scaled, and one sample stands for `hop` in the bands' tables.
    return torch.erfc(_SIGMAS * (2 * position - 1)) / 2 * (hop / n_fft)


def _low_rate(filters: Filters, above: BlockPlan, like: Tensor) -> LowRate | None:
    """The lowest rate that holds every bin of these bands, if it is low enough to pay."""
    top = _top(filters)
    hop = min(2 ** math.floor(-math.log2(2 * (top + _transition(above.overlap)))), above.max_hop)
    if hop < _LEAST_HOP:
        return None
    bins = torch.arange(above.size // hop // 2 + 1, dtype=torch.float64, device="cpu")
    gains = _lowpass_gains(bins / above.size, top, hop, above.size)
    return LowRate(filters.spec, hop, gains[:, None].repeat(1, 2).to(like.dtype))


def _with_less_overlap(
    filters: Filters, plan: BlockPlan, below: LowRate, like: Tensor
) -> BlockPlan:
    """Hand the longest high filters to the low bands, as far as their rate has room for them."""
    cut = len(below.bands.groups)
    with unwatched():
        half_lengths = _band_half_lengths(filters.of(plan.high))
    for count in range(1, plan.high.groups[0][1]):
        overlap = round_up(max(half_lengths[count:]), plan.max_hop)
        if overlap < plan.overlap:
            bands = filters.spec.divided(cut, count)
            above = plan._replace(high=bands.part(cut + 1, len(bands.groups)), overlap=overlap)
            low = _low_rate(filters.of(bands.part(0, cut + 1)), above, like)
            if low is None or low.hop < below.hop:
                break
            plan = above._replace(low=low)
    return plan


def _tails_are_faint(spec: FilterSpec, like: Tensor) -> bool:
    """Cut off at its slots, a filter has a faint tail past its taps, which a short FFT wraps.

    Only in float32 and under a deep stopband is that too small to matter.
    """
    return like.dtype.to_real() == torch.float32 and spec.stopband_db >= _LEAST_STOPBAND_DB


def plan_blocks(filters: Filters, like: Tensor, long: bool) -> BlockPlan | None:
    """The blocks for signals like `like`, or `None` if blocks do not suit them."""
    spec = filters.spec
    if not like.is_cpu or not _tails_are_faint(spec, like):
        return None
    # Learned edges move the low bands, and a complex signal's first bands are not near 0 Hz.
    if not filters.geometry.real or "edges" in spec.learning:
        return _in_blocks(spec)
    for most in _MOST_OVERLAPS:
        if parts := _cut(spec, most):
            above = _in_blocks(parts[1], _LEAST_LONG_BLOCK if long else _LEAST_BLOCK)
            if low := _low_rate(filters.of(parts[0]), above, like):
                plan = above._replace(low=low)
                return (
                    plan if long or spec.learning else _with_less_overlap(filters, plan, low, like)
                )
    return _in_blocks(spec)


def plan_split(filters: Filters, like: Tensor) -> ClipSplit | None:
    """The split for a clip like `like` under fixed filters, or `None` if one FFT is as quick."""
    spec = filters.spec
    if not like.is_cpu or not filters.geometry.real or not _tails_are_faint(spec, like):
        return None
    if not (parts := _cut(spec, _MOST_CLIP_MARGIN)):
        return None
    low, high = parts
    margin, top = max(_half_lengths(high)), _top(filters.of(low))
    hop = min(2 ** math.floor(-math.log2(top + 2 * _transition(_CLIP_SPREAD))), _max_hop(low))
    if hop < _LEAST_CLIP_HOP or max(_half_lengths(low)) - margin < _LEAST_CLIP_SAVING:
        return None
    return ClipSplit(high, max(_max_hop(high), hop), margin, low, hop, top)
