"""Which bands to compute in short blocks, and at which rate to compute the rest.

On a CPU a short FFT costs about half as much a sample as a long one, and has no plan to pay for.
Bands with short filters therefore go in blocks. Those with long filters are, as a rule, the lowest:
the same blocks give them a signal at a lower rate, whose one FFT is short too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..dsp.fft import power_of_two, round_up
from ..kernel.bands import Table
from ..kernel.tables import slots_around, table
from ..kernel.taps import Outline, Taps
from ..runtime.modes import unwatched

_LEAST_BLOCK = 4096
_LEAST_LONG_BLOCK = 1 << 15
"""Above a low tier, whose filters set the context, a long signal gains from losing less of it."""
_MOST_CONTEXTS = 2048, 4096
"""The longest half of a filter that goes in blocks: the first of these that gives a low tier."""
_LEAST_HOP = 4
_MOST_CLIP_MARGIN = 4096
_CLIP_SPREAD = 1792
_LEAST_CLIP_HOP = 8
_LEAST_CLIP_SAVING = 1 << 14
"""The samples by which a clip's FFT must shrink to pay for the calls of a second tier."""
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


class Split(NamedTuple):
    """For one clip: the `high` bands take a short FFT, which gives the `low` ones their signal.

    That signal is one more band, at every `hop`th sample. It is flat from 0 to `top`, in cycles per
    sample, and reaches `spread` samples past each end of the clip.
    """

    high: Outline
    unit: int
    margin: int
    low: Outline
    hop: int
    top: float
    spread: int = _CLIP_SPREAD

    def lowpass(self, n_fft: int, like: Tensor) -> Table:
        """The table of that band."""
        middle = torch.tensor([self.top / 2], dtype=torch.float64, device="cpu")
        slots = slots_around(middle, n_fft // self.hop, n_fft, real=True)
        distance = (slots.index.double() * slots.sign / n_fft - middle).abs()
        return table(slots, _lowpass_gains(distance, self.top / 2, self.hop, n_fft).to(like.dtype))


def _halves(bands: Outline) -> list[int]:
    return [hop * taps for hop, _, taps in bands.groups]


def _unit(bands: Outline) -> int:
    return max(hop for hop, _, _ in bands.groups)


def _in_blocks(bands: Outline, least: int = _LEAST_BLOCK) -> Tiers:
    unit = _unit(bands)
    context = round_up(max(_halves(bands)), unit)
    return Tiers(bands, unit, max(power_of_two(8 * context), least), context)


def _cut(bands: Outline, most: int) -> tuple[Outline, Outline] | None:
    """The groups up to the last whose half filter is longer than `most`, and those above them."""
    halves = _halves(bands)
    most = max(most, halves[-1])  # The highest group stays above, whatever its length.
    cut = max([g + 1 for g, half in enumerate(halves) if half > most], default=0)
    return (bands.part(0, cut), bands.part(cut, len(halves))) if cut else None


def _top(taps: Taps) -> float:
    """The highest frequency that these bands read, in cycles per sample."""
    with unwatched():
        groups = zip(taps.middles_by_group(), taps.outline.groups, strict=True)
        return max(float(middles.abs().max()) + 0.5 / group[0] for middles, group in groups)


def _transition(spread: int) -> float:
    """The lowpass is an ideal one under a Gaussian window, which must end within `spread`."""
    return 2 * _SIGMAS**2 / (math.pi * spread)


def _lowpass_gains(distance: Tensor, flat: float, hop: int, n_fft: int) -> Tensor:
    """At each `distance` from the lowpass's middle. They fall from `flat` to half of its rate."""
    position = (distance - flat) / (0.5 / hop - flat)
    # The inverse FFT is not scaled, and one sample stands for `hop` in the bands' tables.
    return torch.erfc(_SIGMAS * (2 * position - 1)) / 2 * (hop / n_fft)


def _low_tier(taps: Taps, above: Tiers, like: Tensor) -> LowTier | None:
    """The lowest rate that holds every bin of these bands, if it is low enough to pay."""
    top = _top(taps)
    hop = min(2 ** math.floor(-math.log2(2 * (top + _transition(above.context)))), above.unit)
    if hop < _LEAST_HOP:
        return None
    bins = torch.arange(above.size // hop // 2 + 1, dtype=torch.float64, device="cpu")
    gains = _lowpass_gains(bins / above.size, top, hop, above.size)
    return LowTier(taps.outline, hop, gains[:, None].repeat(1, 2).to(like.dtype))


def _with_less_context(taps: Taps, tiers: Tiers, below: LowTier, like: Tensor) -> Tiers:
    """Hand the longest high filters to the low tier, as far as its rate has room for them."""
    cut = len(below.bands.groups)
    with unwatched():
        halves = taps.of(tiers.high).halves()
    for count in range(1, tiers.high.groups[0][1]):
        context = round_up(max(halves[count:]), tiers.unit)
        if context < tiers.context:
            bands = taps.outline.divided(cut, count)
            above = tiers._replace(high=bands.part(cut + 1, len(bands.groups)), context=context)
            low = _low_tier(taps.of(bands.part(0, cut + 1)), above, like)
            if low is None or low.hop < below.hop:
                break
            tiers = above._replace(low=low)
    return tiers


def _tails_are_faint(outline: Outline, like: Tensor) -> bool:
    """Cut off at its slots, a filter has a faint tail past its taps, which a short FFT wraps.

    Only in float32 and under a deep stopband is that too small to matter.
    """
    return like.dtype.to_real() == torch.float32 and outline.stopband_db >= _LEAST_STOPBAND_DB


def plan_tiers(taps: Taps, like: Tensor, long: bool) -> Tiers | None:
    """The tiers for signals like `like`, or `None` if blocks do not suit them."""
    outline = taps.outline
    if not like.is_cpu or not _tails_are_faint(outline, like):
        return None
    # Learned edges move the low bands, and a complex signal's first bands are not near 0 Hz.
    if not outline.real or "edges" in outline.learning:
        return _in_blocks(outline)
    for most in _MOST_CONTEXTS:
        if parts := _cut(outline, most):
            above = _in_blocks(parts[1], _LEAST_LONG_BLOCK if long else _LEAST_BLOCK)
            if low := _low_tier(taps.of(parts[0]), above, like):
                tiers = above._replace(low=low)
                return (
                    tiers
                    if long or outline.learning
                    else _with_less_context(taps, tiers, low, like)
                )
    return _in_blocks(outline)


def plan_split(taps: Taps, like: Tensor) -> Split | None:
    """The split for a clip like `like` under fixed filters, or `None` if one FFT is as quick."""
    outline = taps.outline
    if not like.is_cpu or not outline.real or not _tails_are_faint(outline, like):
        return None
    if not (parts := _cut(outline, _MOST_CLIP_MARGIN)):
        return None
    low, high = parts
    margin, top = max(_halves(high)), _top(taps.of(low))
    hop = min(2 ** math.floor(-math.log2(top + 2 * _transition(_CLIP_SPREAD))), _unit(low))
    if hop < _LEAST_CLIP_HOP or max(_halves(low)) - margin < _LEAST_CLIP_SAVING:
        return None
    return Split(high, max(_unit(high), hop), margin, low, hop, top)
