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
from .taps import Outline, Taps

_LEAST_BLOCK = 4096
_LEAST_LONG_BLOCK = 1 << 15
"""Above a low tier, whose filters set the context, a long signal gains from losing less of it."""
_MOST_CONTEXTS = 2048, 4096
"""The longest half of a filter that goes in blocks: the first of these that gives a low tier."""
_LEAST_HOP = 4
_LEAST_STOPBAND_DB = 80
_SIGMAS = 4.3
"""Past this, `exp(-x^2)` and `erfc(x)` are under -160 dB."""


class LowTier(NamedTuple):
    """Bands that take the signal at every `hop`th sample."""

    bands: Outline
    hop: int
    lowpass: Tensor
    """`(bins, 2)`: the gains of a block's first bins, which give that signal."""


class Tiers(NamedTuple):
    """The `high` bands, in blocks of `size` that lose `context` on each side, and those below."""

    high: Outline
    unit: int
    """The largest hop of the high bands, which divides both sizes."""
    size: int
    context: int
    low: LowTier | None = None


def _in_blocks(bands: Outline, least: int = _LEAST_BLOCK) -> Tiers:
    unit = max(hop for hop, _, _ in bands.groups)
    context = round_up(max(hop * taps for hop, _, taps in bands.groups), unit)
    return Tiers(bands, unit, max(power_of_two(8 * context), least), context)


def _low_tier(taps: Taps, above: Tiers, like: Tensor) -> LowTier | None:
    """The lowest rate that holds every bin of these bands, if it is low enough to pay."""
    groups = zip(taps.middles_by_group(), taps.outline.groups, strict=True)
    top = max(float(middles.abs().max()) + 0.5 / group[0] for middles, group in groups)
    # The lowpass is an ideal one under a Gaussian window, which must end inside the context.
    transition = 2 * _SIGMAS**2 / (math.pi * above.context)
    hop = min(2 ** math.floor(-math.log2(2 * (top + transition))), above.unit)
    if hop < _LEAST_HOP:
        return None
    bins = torch.arange(above.size // hop // 2 + 1, dtype=torch.float64, device="cpu")
    position = (bins / above.size - top) / (0.5 / hop - top)
    response = torch.erfc(_SIGMAS * (2 * position - 1)) / 2
    # The inverse FFT is not scaled, and one sample stands for `hop` in the bands' tables.
    gain = response * (hop / above.size)
    return LowTier(taps.outline, hop, gain[:, None].repeat(1, 2).to(like.dtype))


def plan_tiers(taps: Taps, like: Tensor, long: bool) -> Tiers | None:
    """The tiers for signals like `like`, or `None` if blocks do not suit them.

    Cut off at its slots, a filter has a faint tail past its taps, which blocks drop. Only in
    float32 and under a deep stopband is that too small to matter.
    """
    outline = taps.outline
    if not like.is_cpu or like.dtype.to_real() != torch.float32:
        return None
    if outline.stopband_db < _LEAST_STOPBAND_DB:
        return None
    # Learned edges move the low bands, and a complex signal's first bands are not near 0 Hz.
    if not outline.real or "edges" in outline.learning:
        return _in_blocks(outline)
    halves = [hop * count for hop, _, count in outline.groups]
    least = _LEAST_LONG_BLOCK if long else _LEAST_BLOCK
    for most in _MOST_CONTEXTS:
        most = max(most, halves[-1])  # The highest group is in blocks, whatever its length.
        if cut := max([g + 1 for g, half in enumerate(halves) if half > most], default=0):
            above = _in_blocks(outline.part(cut, len(halves)), least)
            if low := _low_tier(taps.of(outline.part(0, cut)), above, like):
                return above._replace(low=low)
    return _in_blocks(outline)
