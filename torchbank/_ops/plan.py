"""From a bank's filters to the FFT sizes, bins and weights with which they are applied.

Off the CPU this takes one FFT a group and few operators besides, where `tables.py` takes a dozen a
group. A bank that learns makes its tables on every call.
"""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from . import fft
from .cache import TableCache
from .fft import fast_size, is_smooth, power_of_two, round_up, sparse_size
from .modes import compiling, eager, exporting, launching, operator, symbolic, tracing
from .segments import fold


class Table(NamedTuple):
    """The bins that a group of bands reads, and its responses there.

    Bin `b` goes to slot `b % size` of a band's inverse FFT. The weight has one of two forms:

    - `(bands, size, 2)`: each slot reads one bin, with a gain for its real and its imaginary part.
    - `(sets, size, folds, 2, 2 * bands)`: each slot sums `folds` bins, which a set of bands
      shares. A slot's complex responses are one real matrix.

    A real frame has only half a spectrum. There a negative bin reads its mirror image, and the
    sign of the weight on its imaginary part conjugates it.
    """

    index: Tensor  # type: ignore[assignment]
    """The bin of each band and slot, or of each set, slot and fold; flat."""
    weight: Tensor


class Frame(NamedTuple):
    """Where a signal lies in an FFT frame that is otherwise zero."""

    n_fft: int
    lead: int
    length: int
    real: bool


def double_ends(bins: Tensor, n_fft: int) -> Tensor:
    """Double DC and Nyquist, their own mirror images, in a temporary `(..., n_fft // 2 + 1, k)`."""
    if eager(bins):
        bins[..., :: n_fft // 2 if n_fft % 2 == 0 else n_fft, :].mul_(2)
        return bins
    index = torch.arange(bins.shape[-2], device=bins.device)
    return bins * (1 + ((index == 0) | (2 * index == n_fft)).to(bins.dtype))[:, None]


LONG = 1 << 19
"""Signals of more samples than this are processed in blocks."""
_BATCH_SAMPLES = 1 << 20
_FEW_ROWS = 4
DEVICE_SAMPLES = 1 << 26
"""Off the CPU, the most samples that all rows together take through the kernel at once."""
DEVICE_LONG = 1 << 22
"""And the most samples in one FFT, whose tables grow with it."""


class Geometry(NamedTuple):
    """The sizes of one transform and its adjoint, in samples; all are multiples of `max_hop`.

    Attributes:
        max_hop: The largest hop, which all others divide.
        margin: How far the bands reach past each end of the signal.
        pad: The zeros that one FFT needs besides, so that the signal's ends do not meet.
        overlap: What a block loses on each side in overlap-save.
        periodic: Whether the signal repeats, in which case the bands have no margins.
        real: Whether signals are real.
        block: A size of blocks to use as soon as a signal fills a few, or 0 for none.
    """

    max_hop: int
    margin: int
    pad: int
    overlap: int
    periodic: bool = False
    real: bool = True
    block: int = 0

    @property
    def lead(self) -> int:
        """How many samples before the signal its bands begin."""
        return 0 if self.periodic else self.margin

    def span(self, length: int) -> int:
        """The samples that the bands of a signal cover."""
        return round_up(length, self.max_hop) + 2 * self.lead

    def steps(self, length: int, hop: int) -> int:
        """The steps of a band with this hop."""
        max_hop = self.max_hop
        return ((length + max_hop - 1) // max_hop + 2 * self.lead // max_hop) * (max_hop // hop)

    def with_margin(self, margin: int) -> "Geometry":
        """The same transform, with bands that reach only this far past the signal."""
        pad = max(self.margin + self.pad - margin, 0)
        return Geometry(self.max_hop, margin, pad, self.overlap, False, self.real, self.block)


def _off_cpu(like: Tensor | None) -> bool:
    """Whether to choose sizes for few launches and plans, rather than for a CPU's caches."""
    return like is not None and not like.is_cpu and not tracing()


def fft_size(count: int, geometry: Geometry, rows: int, like: Tensor | None = None) -> int:
    """An FFT size of at least `count` that is a multiple of the largest hop.

    Few rows cannot pay for a new table, so they share sizes.
    """
    max_hop = geometry.max_hop
    if symbolic(count):
        return round_up(count + 1, max_hop * power_of_two(2 * geometry.margin // max_hop))
    if _off_cpu(like):
        return sparse_size(count, max(max_hop, 2))
    return fast_size(count, max(max_hop, 2), coarse=not symbolic(rows) and rows < _FEW_ROWS)


def whole_frame(geometry: Geometry, length: int, rows: int, like: Tensor | None = None) -> Frame:
    """The frame in which one FFT holds a signal and its bands."""
    span = geometry.span(length)
    n_fft = span if geometry.periodic else fft_size(span + geometry.pad, geometry, rows, like)
    return Frame(n_fft, geometry.lead, length, geometry.real)


def block_size(overlap: int, max_hop: int = 1) -> int:
    """The FFT size for blocks that lose `overlap` samples on each side."""
    least = max(min(12 * overlap, 1 << 20), 4 * overlap, 1 << 15)
    if exporting():
        least = max(3 * overlap, 4096)
    return max_hop * power_of_two((least + max_hop - 1) // max_hop)


def longest_whole(overlap: int) -> int:
    """The most samples to process at once, where a piece would lose `overlap` on each side."""
    return max(LONG, 2 * block_size(overlap))


def in_blocks(count: int, overlap: int, like: Tensor | None = None, rows: int = 1) -> bool:
    """Whether to process `count` samples in blocks. An exported graph always does, and no other."""
    if _off_cpu(like) and count <= DEVICE_LONG and rows * count <= DEVICE_SAMPLES:
        return False
    return exporting() or (not tracing() and count > longest_whole(overlap))


def blocking(geometry: Geometry, span: int, like: Tensor, rows: int = 1) -> int | None:
    """The size of the blocks in which to process a span of samples, or `None` for one FFT."""
    if geometry.block and not tracing():
        # Off the CPU blocks cost no more launches, and spare a table.
        whole = (
            span + geometry.pad <= geometry.block if _off_cpu(like) else span <= 2 * geometry.block
        )
        if not whole:
            return geometry.block
    if in_blocks(span, geometry.overlap, like, rows):
        return block_size(geometry.overlap, geometry.max_hop)
    single = like.dtype in (torch.float32, torch.complex64)
    if geometry.periodic and single and not tracing() and not is_smooth(span, 100):
        # An FFT of just this period would be three times as slow and 8 dB less accurate.
        return fast_size(span + 2 * geometry.overlap, max(geometry.max_hop, 2))
    return None


def least_block(rows: int, like: Tensor) -> int:
    """The smallest block for work that may have to go one block at a time."""
    if not _off_cpu(like):
        return 0
    return min(DEVICE_LONG // 4, power_of_two(DEVICE_SAMPLES // max(rows, 1)) // 4)


def block_batch(size: int, rows: int, like: Tensor | None = None) -> int:
    """How many blocks to transform at once."""
    # Twice the budget holds a signal that is within it, with its blocks' overlaps.
    samples = 2 * DEVICE_SAMPLES if _off_cpu(like) else _BATCH_SAMPLES
    return 1 if tracing() else max(1, samples // (size * max(rows, 1)))


def batched_blocks(total: int, step: int, size: int, rows: int, like: Tensor) -> tuple[int, int]:
    """The number of blocks that cover `total`, and how many to transform at once.

    An FFT plan is for one batch size, so off the CPU a single batch is filled up to a common one.
    """
    count, batch = count_blocks(total, step), block_batch(size, rows, like)
    if _off_cpu(like) and count <= batch:
        count = min(sparse_size(count), batch)
    return count, batch


def count_blocks(total: int, step: int) -> int:
    """The blocks that cover `total`, and a spare one if a graph might specialise on just one."""
    return (total + step - 1) // step + int(symbolic(total))


class Slots(NamedTuple):
    """The bins at which a group's responses are given: a row a band, or one row for them all."""

    index: Tensor  # type: ignore[assignment]
    """The rows' bins, flat."""
    sign: Tensor
    """`(rows, width)`: 1, or -1 where a bin is a mirror image, or 0 at DC and Nyquist."""


def slots_from(first_bin: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands that cover `size` bins from each `first_bin`, bin `b` in `b % size`."""
    # On a CPU, clamps of 32-bit integers are several times as fast as comparisons of 64-bit ones.
    dtype = torch.int32 if eager(first_bin) and n_fft < 1 << 29 else torch.int64
    slots = torch.arange(size, dtype=dtype, device=first_bin.device)
    first, shift = (first_bin % n_fft).to(dtype)[:, None], (first_bin % size).to(dtype)[:, None]
    bins = (slots + (first - shift)).sub((slots - shift).clamp(-1, 0), alpha=size)
    bins = bins.sub((bins - (n_fft - 1)).clamp(0, 1), alpha=n_fft)
    if not real:
        return Slots(bins.flatten().long(), torch.ones_like(bins, dtype=torch.float32))
    mirror = n_fft - bins
    # The zero keeps DC and Nyquist real in synthesis: devices disagree on their imaginary parts.
    sign = (mirror - bins).clamp(-1, 1) * bins.clamp(max=1)
    return Slots(torch.minimum(bins, mirror).flatten().long(), sign.float())


def slots_around(center_freqs: Tensor, size: int, n_fft: int, *, real: bool) -> Slots:
    """The slots of bands centred on `center_freqs`, in cycles per sample."""
    if compiling() and symbolic(n_fft):
        return Slots(*_opaque_slots(center_freqs.detach(), size, n_fft, real))
    return slots_from(first_bins(center_freqs.detach(), size, n_fft), size, n_fft, real=real)


def first_bins(center_freqs: Tensor, size: int | Tensor, n_fft: int) -> Tensor:
    """The lowest of `size` bins around each centre. It may be negative."""
    # The nudge keeps regular designs off a tie, where any change of an edge would move a slot.
    return torch.ceil(center_freqs * n_fft - (size / 2 + 0.0013)).long()


# Inductor spends minutes on this integer arithmetic when the sizes are symbols, so it is hidden.
@operator("slots")
def _opaque_slots(center_freqs: Tensor, size: int, n_fft: int, real: bool) -> tuple[Tensor, Tensor]:
    index, sign = slots_from(first_bins(center_freqs, size, n_fft), size, n_fft, real=real)
    return index, sign


@_opaque_slots.register_fake
def _(center_freqs: Tensor, size: int, n_fft: int, real: bool) -> tuple[Tensor, Tensor]:
    sign = center_freqs.new_empty(center_freqs.shape[0], size, dtype=torch.float32)
    return center_freqs.new_empty(center_freqs.shape[0] * size, dtype=torch.int64), sign


def zero_phase_responses(taps: Tensor, size: int) -> Tensor:
    """The `size`-point FFT of zero-phase filters, which is real.

    `taps` is `(..., taps, 2)`: twice the taps after time zero, and once the tap at it. MKL plans
    this complex FFT in a quarter of the time of the real one that would do.
    """
    count = taps.shape[-2]
    if count > size:  # The taps outlast a short periodic signal, and wrap around.
        taps = torch.stack([fold(part, size) for part in taps.unbind(-1)], -1)
    else:
        taps = pad(taps, (0, 0, 0, size - count))
    return torch.view_as_real(torch.fft.fft(torch.view_as_complex(taps)))[..., 0].contiguous()


def fir_responses(taps: Tensor, size: int) -> Tensor:
    """`(bands, size, 2)`: the FFT of complex filters `(bands, taps, 2)` centred on time zero."""
    count = taps.shape[-2]
    if count > size:
        taps = torch.stack([fold(part, size) for part in taps.unbind(-1)], -1)
    else:
        taps = pad(taps, (0, 0, 0, size - count))
    return torch.view_as_real(fft.fft(torch.view_as_complex(taps.roll(-(count // 2), -2))))


def table(slots: Slots, gains: Tensor) -> Table:
    """The table that applies real `gains`, `(bands, size)`, at `slots`."""
    if eager(gains):
        return Table(slots.index, torch.view_as_real(torch.complex(gains, gains * slots.sign)))
    return Table(slots.index, torch.stack([gains, gains * slots.sign], -1))


def folding_table(slots: Slots, gains: Tensor, size: int) -> Table:
    """The table that applies complex `gains`, `(bands, folds * size, 2)`, and folds to `size`."""
    pairs = gains.unflatten(1, (-1, size)).permute(2, 1, 0, 3)
    sign = slots.sign.view(-1, size).t()[..., None, None]
    turned = pairs.flip(-1) * torch.cat([-sign, sign], -1)
    index = slots.index.view(-1, size).t().flatten()
    return Table(index, torch.stack([pairs, turned], 2).flatten(-2)[None])


def joined_table(tables: Sequence[Table]) -> Table:
    """One table for folding tables of one size, with zeros where one has fewer folds or bands."""
    folds, columns = (max(one.weight.shape[axis] for one in tables) for axis in (2, 4))
    indices, weights = [], []
    for index, weight in tables:
        _, size, own, _, width = weight.shape
        index = index.view(size, own)
        indices.append(torch.cat([index, index[:, :1].expand(size, folds - own)], 1))
        weights.append(pad(weight, (0, columns - width, 0, 0, 0, folds - own)))
    return Table(torch.cat(indices).flatten(), torch.cat(weights))


def band_powers(slots: Slots, gains: Tensor) -> tuple[Tensor, Tensor]:
    """The bins of each band and `|H|^2` there, both `(bands, width)`."""
    power = gains * gains if gains.dim() == 2 else (gains * gains).sum(-1)
    return slots.index.view_as(slots.sign).expand_as(power), power


def power_sum(slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool) -> Tensor:
    """`sum |H(w)|^2` over the bands at each bin; for a real frame, plus `sum |H(-w)|^2`."""
    groups = [band_powers(*group) for group in zip(slots, gains, strict=True)]
    index, power = [torch.cat([group[i].flatten() for group in groups]) for i in (0, 1)]
    total = power.new_zeros(n_fft // 2 + 1 if real else n_fft).scatter_add(0, index, power)
    return double_ends(total[:, None], n_fft)[:, 0] if real else total


def dual_gains(
    slots: Sequence[Slots], gains: Sequence[Tensor], n_fft: int, *, real: bool
) -> list[Tensor]:
    """The real responses with which synthesis inverts an analysis in which no bins fold."""
    inverse = (2 if real else 1) / power_sum(slots, gains, n_fft, real=real)
    return [
        gain * inverse.gather(0, group.index).view_as(gain) / gain.shape[-1]
        for group, gain in zip(slots, gains, strict=True)
    ]


Groups = Sequence[tuple[int, int, int]]
"""Each group's hop, its number of bands, and the taps of each."""


class Row(NamedTuple):
    """Where the slots of band after band lie. It does not depend on the filters' values."""

    places: Tensor
    """The slot in which each tap starts. Taps that outlast a short period wrap around."""
    sizes: Tensor
    """Each band's number of slots."""
    band: Tensor
    """Each slot's band."""
    slot: Tensor
    """Each slot's number within its band."""
    size: Tensor
    """`sizes[band]`."""


class Reads(NamedTuple):
    """The bins that a row's slots read."""

    index: Tensor  # type: ignore[assignment]
    factors: Tensor
    """`(slots, 2)`: the scale of the FFTs, and for imaginary parts the sign that conjugates."""
    repeats: Tensor
    """2 at DC and Nyquist of a real frame, which are their own mirror images; otherwise 1."""


def numbering(groups: Groups, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each band's hop, each tap's band, and each tap's number within its band."""
    hops, counts = (
        torch.cat([torch.full((group[1],), group[i], device=device) for group in groups])
        for i in (0, 2)
    )
    return hops, *_counted(counts, sum(bands * taps for _, bands, taps in groups))


def _counted(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """For runs of these lengths: each entry's run, and its number within it."""
    ends, entries = counts.cumsum(0), torch.arange(total, device=counts.device)
    run = torch.searchsorted(ends, entries, right=True)
    return run, entries - (ends - counts).index_select(0, run)


def row_of(groups: Groups, numbers: tuple[Tensor, Tensor, Tensor], n_fft: int) -> Row:
    """The row for an FFT of this size, from the groups' `numbering`."""
    hops, tap_band, tap = numbers
    sizes = n_fft // hops
    band, slot = _counted(sizes, sum(bands * (n_fft // hop) for hop, bands, _ in groups))
    starts = (sizes.cumsum(0) - sizes).index_select(0, tap_band)
    places = starts + tap % sizes.index_select(0, tap_band)
    return Row(places, sizes, band, slot, sizes.index_select(0, band))


def reads_around(
    center_freqs: Tensor, row: Row, n_fft: int, dtype: torch.dtype, *, real: bool, dual: bool
) -> Reads:
    """What `tables.slots_around` gives, for a whole row."""
    first = first_bins(center_freqs.detach(), row.sizes.to(center_freqs.dtype), n_fft)
    first = first.index_select(0, row.band)
    bins = (first + (row.slot - first) % row.size) % n_fft
    ones = torch.ones_like(bins, dtype=dtype)
    scale = ones * (2 if real else 1) / row.size if dual else ones / n_fft
    if not real:
        return Reads(bins, torch.stack([scale, scale], -1), ones)
    mirror = n_fft - bins
    sign = ((mirror - bins) * bins).sign()
    repeats = 2 * ones - sign.abs() if dual else ones
    return Reads(torch.minimum(bins, mirror), torch.stack([scale, scale * sign], -1), repeats)


def _spectra(taps: Tensor, places: Tensor, shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    """Each group's `(bands, size, 2)`: the FFT of its taps, laid out at `places`."""
    counts = [bands * size for bands, size in shapes]
    spread = view_as_complex(taps.new_zeros(sum(counts), 2).index_add_(0, places, taps))
    parts = zip(spread.split(counts), shapes, strict=True)
    return [view_as_real(torch.fft.fft(part.view(shape))) for part, shape in parts]


def zero_phase_tables(
    taps: Tensor, groups: Groups, places: Tensor, reads: Reads, n_fft: int, *, dual: bool
) -> list[Table]:
    """The groups' tables, or their dual's, from the `(taps, 2)` of band after band."""
    shapes = [(bands, n_fft // hop) for hop, bands, _ in groups]
    counts = [bands * size for bands, size in shapes]
    gains = torch.cat([part.flatten(0, 1) for part in _spectra(taps, places, shapes)])[:, 0]
    if dual:
        power = taps.new_zeros(n_fft).index_add_(0, reads.index, gains * gains * reads.repeats)
        gains = gains / power.index_select(0, reads.index)
    weights = (gains[:, None] * reads.factors).split(counts)
    each = zip(reads.index.split(counts), weights, shapes, strict=True)
    return [Table(index, weight.view(*shape, 2)) for index, weight, shape in each]


def centred_places(groups: Groups, widths: Sequence[int], device: torch.device) -> Tensor:
    """Where in a row of `width` slots a band the taps go, if time zero is the middle one."""
    places, start = [], 0
    for (_, bands, count), width in zip(groups, widths, strict=True):
        starts = torch.arange(start, start + bands * width, width, device=device)
        times = torch.arange(-(count // 2), count - count // 2, device=device)
        places.append((starts[:, None] + times % width).flatten())
        start += bands * width
    return torch.cat(places)


def folding_frame(slots: Slots, size: int, n_fft: int, dtype: torch.dtype) -> Table:
    """A group's bins, and `(size, folds, 2, 1, 2, 2)` to make a matrix of each complex gain."""
    sign = slots.sign.view(-1, size).t().to(dtype)
    one, zero = torch.ones_like(sign), torch.zeros_like(sign)
    maps = torch.stack([one, zero, zero, one, zero, -sign, sign, zero], -1) / n_fft
    return Table(slots.index.view(-1, size).t().flatten(), maps.view(*sign.shape, 2, 1, 2, 2))


def folding_tables(
    taps: Tensor, groups: Groups, places: Tensor, frames: Sequence[Table]
) -> list[Table]:
    """What `tables.folding_table` gives for each group, from its `folding_frame`."""
    pairs = zip(groups, frames, strict=True)
    shapes = [(bands, len(frame.index)) for (_, bands, _), frame in pairs]
    tables = []
    for gains, (index, maps) in zip(_spectra(taps, places, shapes), frames, strict=True):
        gains = gains.unflatten(1, (-1, len(maps))).permute(2, 1, 0, 3)[:, :, None, :, None]
        tables.append(Table(index, (maps * gains).sum(-1).flatten(-2)[None]))
    return tables


@dataclasses.dataclass(frozen=True)
class FilterSpec:
    """Static metadata for a range of bands.

    Attributes:
        key: Names the bank's initial taps.
        groups: For each group: its hop, its number of bands, and the taps of each.
        folds: For each group, how many bins fold onto one; its taps lie `hop / folds` samples
            apart. Empty for zero-phase filters, which fit their rate and have one tap a hop.
        first_band: Where these bands begin among the bank's.
        first_tap: Where their taps do.
        stopband_db: How far down a band is where its bins end.
        learning: What changes between calls: `"response"`, `"edges"`, both or neither. Only
            `"edges"` moves the bins that a band reads.
        joined: Whether groups that fold, all of one hop, run as one. Each is filled up to the
            size of the first with bands of zeros.
        text: The fields above as one string, which an operator can take and `parsed` reads.
    """

    key: str
    groups: tuple[tuple[int, int, int], ...]
    folds: tuple[int, ...] = ()
    first_band: int = 0
    first_tap: int = 0
    stopband_db: float = 0.0
    learning: tuple[str, ...] = ()
    joined: bool = False
    text: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", json.dumps(list(vars(self).values())))

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def parsed(text: str) -> "FilterSpec":
        key, groups, folds, band, tap, stopband_db, learning, joined = json.loads(text)
        groups, folds, learning = tuple(map(tuple, groups)), tuple(folds), tuple(learning)
        return FilterSpec(key, groups, folds, band, tap, stopband_db, learning, joined)

    @property
    def n_bands(self) -> int:
        return sum([bands for _, bands, _ in self.groups])

    @property
    def hops(self) -> list[int]:
        """Each group's hop."""
        return [hop for hop, _, _ in self.groups]

    @property
    def outputs(self) -> list[tuple[int, int]]:
        """The hop and the number of bands of each tensor that analysis gives."""
        pairs = [(hop, bands) for hop, bands, _ in self.groups]
        return [(pairs[0][0], len(pairs) * pairs[0][1])] if self.joined else pairs

    @property
    def zero_phase(self) -> bool:
        return not self.folds

    def part(self, first: int, stop: int) -> "FilterSpec":
        """The bands of just these groups."""
        before = self.groups[:first]
        return dataclasses.replace(
            self,
            groups=self.groups[first:stop],
            folds=self.folds[first:stop],
            first_band=self.first_band + sum(bands for _, bands, _ in before),
            first_tap=self.first_tap + sum(bands * taps for _, bands, taps in before),
        )

    def divided(self, group: int, count: int) -> "FilterSpec":
        """The same zero-phase bands, with the first `count` of this group as a group apart."""
        (hop, bands, taps), groups = self.groups[group], list(self.groups)
        groups[group : group + 1] = (hop, count, taps), (hop, bands - count, taps)
        return dataclasses.replace(self, groups=tuple(groups))


@dataclasses.dataclass(frozen=True)
class Filters:
    """FIR filters as decimated taps, from which the tables for any FFT size follow.

    Attributes:
        taps: `(taps, 2)`, the complex taps of band after band. Zero-phase filters have only those
            from time zero on, the later ones doubled; other filters have time zero in the middle.
        center_freqs: The middle of the bins that each band reads, in cycles per sample. Bands
            that fold share their group's.
        cache: Where tables are kept. It is emptied when a fixed bank gets other filters.
        dual: Whether the tables are those of the canonical dual of zero-phase filters.
    """

    taps: Tensor
    center_freqs: Tensor
    spec: FilterSpec
    geometry: Geometry
    cache: TableCache
    dual: bool = False

    def of(self, spec: FilterSpec) -> "Filters":
        """The filters of other bands of the same bank."""
        return Filters(self.taps, self.center_freqs, spec, self.geometry, self.cache, self.dual)

    def on(self, geometry: Geometry, *, dual: bool = False) -> "Filters":
        """The same filters, or their dual, in a transform of other sizes."""
        return Filters(self.taps, self.center_freqs, self.spec, geometry, self.cache, dual)

    def with_taps(self, taps: Tensor) -> "Filters":
        """Filters of the same shapes with other values, whose tables are never kept."""
        spec = self.spec
        if not spec.learning:
            spec = dataclasses.replace(spec, learning=("response",))
        return Filters(taps, self.center_freqs, spec, self.geometry, self.cache, self.dual)

    def taps_by_group(self) -> list[Tensor]:
        """Each group's `(bands, taps, 2)`."""
        groups = self.spec.groups
        counts = [bands * taps for _, bands, taps in groups]
        parts = self.taps.narrow(0, self.spec.first_tap, sum(counts)).split(counts)
        return [part.unflatten(0, group[1:]) for part, group in zip(parts, groups, strict=True)]

    def center_freqs_by_group(self) -> Sequence[Tensor]:
        counts = [bands for _, bands, _ in self.spec.groups]
        return self.center_freqs.narrow(0, self.spec.first_band, sum(counts)).split(counts)

    def slots(self, n_fft: int) -> list[Slots]:
        """The bins that each group reads."""
        centers = self.center_freqs_by_group()
        if not self.spec.zero_phase:
            centers = [part[:1] for part in centers]
        pairs = zip(centers, self._widths(n_fft), strict=True)
        return [slots_around(part, width, n_fft, real=self.geometry.real) for part, width in pairs]

    def responses(self, n_fft: int, like: Tensor) -> tuple[list[Slots], list[Tensor]]:
        """Each group's bins, and its responses there in `like`'s precision.

        They are `(bands, width)` for zero-phase filters, and otherwise `(bands, width, 2)`.
        """
        spec = self.spec
        # Bins are worth keeping when they stay put and the tables around them do not.
        if spec.learning == ("response",):
            slots = self.cache.get(("slots", spec.text, n_fft), like, lambda: self.slots(n_fft))
        else:
            slots = self.slots(n_fft)
        dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
        transform = zero_phase_responses if spec.zero_phase else fir_responses
        pairs = zip(self.taps_by_group(), self._widths(n_fft), strict=True)
        return slots, [transform(taps.to(dtype), width) for taps, width in pairs]

    def tables(self, n_fft: int, like: Tensor) -> Sequence[Table]:
        """The kernel's tables for a signal or band like `like`; kept, unless the filters learn."""
        if self.spec.learning:
            return self.new_tables(n_fft, like)
        key = self.spec.text, n_fft, self.dual
        return self.cache.get(key, like, lambda: self.new_tables(n_fft, like))

    def new_tables(self, n_fft: int, like: Tensor) -> Sequence[Table]:
        """The same tables, made anew."""
        if launching(like, self.taps):
            if self.spec.zero_phase:
                return self._zero_phase_at_once(n_fft, like)
            if self.spec.learning == ("response",):
                return self._folding_at_once(n_fft, like)
        slots, gains = self.responses(n_fft, like)
        if self.dual:
            gains = dual_gains(slots, gains, n_fft, real=self.geometry.real)
        else:
            gains = [gain / n_fft for gain in gains]
        groups = zip(slots, gains, self.spec.hops, strict=True)
        if self.spec.zero_phase:
            return [table(bins, gain) for bins, gain, _ in groups]
        tables = [folding_table(bins, gain, n_fft // hop) for bins, gain, hop in groups]
        return [joined_table(tables)] if self.spec.joined else tables

    def _zero_phase_at_once(self, n_fft: int, like: Tensor) -> list[Table]:
        spec, cache, dual, dtype = self.spec, self.cache, self.dual, like.dtype.to_real()
        groups, real = spec.groups, self.geometry.real

        def row() -> Row:
            numbers = cache.get(("numbers", groups), like, lambda: numbering(groups, like.device))
            return row_of(groups, numbers, n_fft)

        def located(row: Row) -> tuple[Tensor, Reads]:
            centers = self.center_freqs.narrow(0, spec.first_band, spec.n_bands)
            return row.places, reads_around(centers, row, n_fft, dtype, real=real, dual=dual)

        if "edges" in spec.learning:
            places, reads = located(cache.get(("row", groups, n_fft), like, row))
        elif spec.learning:
            key = "reads", spec.text, n_fft, dual
            places, reads = cache.get(key, like, lambda: located(row()))
        else:
            places, reads = located(row())
        return zero_phase_tables(self._own_taps(dtype), groups, places, reads, n_fft, dual=dual)

    def _folding_at_once(self, n_fft: int, like: Tensor) -> list[Table]:
        spec, dtype = self.spec, like.dtype.to_real()

        def build() -> tuple[Tensor, list[Table]]:
            pairs = zip(self.slots(n_fft), spec.hops, strict=True)
            frames = [folding_frame(bins, n_fft // hop, n_fft, dtype) for bins, hop in pairs]
            return centred_places(spec.groups, self._widths(n_fft), like.device), frames

        places, frames = self.cache.get(("frames", spec.text, n_fft), like, build)
        tables = folding_tables(self._own_taps(dtype), spec.groups, places, frames)
        return [joined_table(tables)] if spec.joined else tables

    def _own_taps(self, dtype: torch.dtype) -> Tensor:
        count = sum(bands * taps for _, bands, taps in self.spec.groups)
        whole = count == len(self.taps)  # A slice would cost a launch in the backward pass.
        return (self.taps if whole else self.taps.narrow(0, self.spec.first_tap, count)).to(dtype)

    def _widths(self, n_fft: int) -> list[int]:
        hops = self.spec.hops
        folds = self.spec.folds or [1] * len(hops)
        return [count * (n_fft // hop) for count, hop in zip(folds, hops, strict=True)]
