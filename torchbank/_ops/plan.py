"""From a bank's filters to the FFT sizes, bins and weights with which they are applied."""

import ast
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from . import fft
from .fft import fast_size, is_smooth, power_of_two, round_up, sparse_size
from .modes import TableCache, compiling, eager, exporting, operator, symbolic, tracing
from .segments import add_bins, joined, with_mirror

T = TypeVar("T")


class Table(NamedTuple):
    """The bins that a bank's groups read at one FFT size, and their responses there.

    Bin `b` of the signal goes to bin `b % size` of a band's short FFT. A real signal has only half
    a spectrum. There a negative bin reads its mirror image, and the sign of the weight on its
    imaginary part conjugates it.

    Attributes:
        index: The bins of all groups, end to end. Unless they fold, it and the weights may have
            leading dimensions that broadcast against the signal's.
        weights: For real responses, one `(len(index), 2)`: a gain for each bin's real and
            imaginary part. For responses that fold, `(sets, size, folds, 2, 2 * bands)` for each
            group: a set of bands shares `folds` bins for each of its own, as one real matrix.
        shapes: Each group's part of the index: `(bands, size)`, or `(sets * size, folds)`.
        folds: Whether the responses fold.
    """

    index: Tensor  # type: ignore[assignment]
    weights: Sequence[Tensor]
    shapes: Sequence[tuple[int, int]]
    folds: bool = False

    # In torch 2.8, Dynamo traces neither a tuple's `_replace` nor a property of one that it made.
    def with_weights(self, weights: Sequence[Tensor]) -> "Table":
        return Table(self.index, weights, self.shapes, self.folds)

    def sizes(self) -> list[int]:
        """The size of each group's short FFT."""
        return [w.shape[1] for w in self.weights] if self.folds else [n for _, n in self.shapes]

    def parts(self, values: Tensor) -> list[Tensor]:
        """Each group's `(..., *shape, 2)` of `(..., len(index), 2)`."""
        return _parts(values, self.shapes)

    def by_group(self) -> list["Table"]:
        counts = [rows * width for rows, width in self.shapes]
        weights = self.weights if self.folds else self.weights[0].split(counts, -2)
        each = zip(self.index.split(counts, -1), weights, self.shapes, strict=True)
        return [Table(index, [weight], [shape], self.folds) for index, weight, shape in each]


def _parts(values: Tensor, shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    counts = [rows * width for rows, width in shapes]
    parts = values.split(counts, -2) if len(counts) > 1 else [values]
    return [part.unflatten(-2, shape) for part, shape in zip(parts, shapes, strict=True)]


class Frame(NamedTuple):
    """Where a signal lies in an FFT frame that is otherwise zero."""

    n_fft: int
    lead: int
    length: int
    real: bool


LONG = 1 << 19
"""Signals of more samples than this are processed in blocks."""
_BATCH_SAMPLES = 1 << 20
_FEW_ROWS = 4
# This many bins keep regular designs off a tie, where any change of an edge would move a bin.
_NUDGE = 0.0013
# The responses of a basis are kept for tables of up to this many bins, where launches count.
_MOST_MIXED = 1 << 19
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
        """The number of samples in a band with this hop."""
        max_hop = self.max_hop
        return ((length + max_hop - 1) // max_hop + 2 * self.lead // max_hop) * (max_hop // hop)

    def period(self, length: int, hop: int = 1) -> int | None:
        """The samples after which a band with this hop repeats, if it does."""
        return self.steps(length, hop) if self.periodic else None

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
    # Off the CPU blocks cost no more launches, and spare a table.
    most = geometry.block - geometry.pad if _off_cpu(like) else 2 * geometry.block
    if geometry.block and not tracing() and span > most:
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


def mirrored(bins: Tensor, n_fft: int, *, real: bool) -> tuple[Tensor, Tensor]:
    """Where a signal's spectrum holds these bins, which may be any integers, and their sign.

    That is 1, or -1 for a mirror image, or 0 at DC and Nyquist of a real signal. The zero keeps
    those real in synthesis: devices disagree on their imaginary parts.
    """
    bins = bins % n_fft
    if not real:
        return bins, torch.ones_like(bins, dtype=torch.float32)
    mirror = n_fft - bins
    return torch.minimum(bins, mirror), ((mirror - bins) * bins).float().sign()


def real_table(bins: Sequence[Tensor], gains: Sequence[Tensor], n_fft: int, *, real: bool) -> Table:
    """The table that applies each group's real `gains` at its `bins`, both `(bands, size)`."""
    index, sign = mirrored(joined([part.flatten() for part in bins]), n_fft, real=real)
    gain = joined([part.flatten() for part in gains])
    shapes = [(part.shape[0], part.shape[1]) for part in gains]
    return Table(index, [torch.stack([gain, gain * sign], -1)], shapes)


def first_bins(center_freqs: Tensor, size: int | Tensor, n_fft: int) -> Tensor:
    """The lowest of `size` bins around each centre. It may be negative."""
    return torch.ceil(center_freqs * n_fft - (size / 2 + _NUDGE)).long()


def bins_around(center_freqs: Tensor, size: int, n_fft: int) -> Tensor:
    """`(bands, size)`: the bins around each centre, bin `b` in column `b % size`."""
    first = first_bins(center_freqs.detach(), size, n_fft)[:, None]
    return (first + (torch.arange(size, device=first.device) - first) % size) % n_fft


# Inductor spends minutes on this integer arithmetic when the sizes are symbols, so it is hidden.
_opaque_bins = operator("bins")(bins_around)
_opaque_bins.register_fake(lambda c, size, _: c.new_empty(c.shape[0], size, dtype=torch.int64))


def power_sum(responses: Sequence[Sequence[Tensor]], n_fft: int, *, real: bool) -> Tensor:
    """`(n_fft,)`: `sum |H(w)|^2` of `Filters.responses`; if `real`, plus `sum |H(-w)|^2`."""
    bins, power = [joined([group[i].flatten() for group in responses]) for i in (0, 1)]
    total = power.new_zeros(n_fft).scatter_add(0, bins, power)
    return with_mirror(total) if real else total


@dataclasses.dataclass
class FilterSpec:
    """Static metadata for a range of bands.

    Attributes:
        key: Names the bank's initial taps.
        groups: For each group: its hop, its number of bands, and the taps of each.
        folds: For each group, how many bins fold onto one; its taps lie `hop / folds` samples
            apart. Empty for zero-phase filters, which fit their rate and have one tap a hop.
        first_band: Where these bands begin among the bank's.
        first_tap: Where their taps do.
        learning: What changes between calls: `"response"`, `"edges"`, both or neither. Only
            `"edges"` moves the bins that a band reads.
        joined: Whether groups that fold, all of one hop, run as one. Each is filled up to the
            size of the first with bands of zeros.
        text: The fields above as one string, which an operator can take and `parsed` reads.
        hops: Each group's hop.
        period: The least number of samples that every hop divides.
        outputs: The hop and the number of bands of each tensor that analysis gives.
    """

    key: str
    groups: tuple[tuple[int, int, int], ...]
    folds: tuple[int, ...] = ()
    first_band: int = 0
    first_tap: int = 0
    learning: tuple[str, ...] = ()
    joined: bool = False

    def __post_init__(self) -> None:
        self.text = repr(tuple(vars(self).values()))
        self.hops = [hop for hop, _, _ in self.groups]
        self.n_bands = sum([bands for _, bands, _ in self.groups])
        self.period, self.zero_phase = math.lcm(*self.hops), not self.folds
        pairs = [(hop, bands) for hop, bands, _ in self.groups]
        self.outputs = [(pairs[0][0], len(pairs) * pairs[0][1])] if self.joined else pairs

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def parsed(text: str) -> "FilterSpec":
        return FilterSpec(*ast.literal_eval(text))

    def part(self, bands: slice) -> "FilterSpec":
        """Just these of a whole bank's bands."""
        groups, folds, first, first_tap = [], self.folds[:0], 0, 0
        for g, (hop, count, taps) in enumerate(self.groups):
            start, stop = [min(max(end - first, 0), count) for end in (bands.start, bands.stop)]
            first, first_tap = first + count, first_tap + start * taps
            if start < stop:
                groups.append((hop, stop - start, taps))
                folds += self.folds[g : g + 1]
        return FilterSpec(self.key, tuple(groups), folds, bands.start, first_tap, self.learning)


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
        basis: If the filters are sums of `n` fixed ones: those, `(n, taps, 2)`, and each tap's
            band. `taps` then holds the bands' weights `(bands, n)`, and a table needs no FFT.
    """

    taps: Tensor
    center_freqs: Tensor
    spec: FilterSpec
    geometry: Geometry
    cache: TableCache
    dual: bool = False
    basis: tuple[Tensor, Tensor] | None = None

    def on(self, geometry: Geometry, *, dual: bool = False) -> "Filters":
        """The same filters, or their dual, in a transform of other sizes."""
        taps, centers = self.taps, self.center_freqs
        return Filters(taps, centers, self.spec, geometry, self.cache, dual, self.basis)

    def with_taps(self, taps: Tensor) -> "Filters":
        """Filters of the same shapes with other values, whose tables are never kept."""
        spec = self.spec
        spec = spec if spec.learning else dataclasses.replace(spec, learning=("response",))
        return Filters(taps, self.center_freqs, spec, self.geometry, self.cache, self.dual)

    def all_taps(self) -> Tensor:
        """`(taps, 2)`, with or without a basis."""
        if self.basis is None:
            return self.taps
        basis, band = self.basis
        return (basis * self.taps.index_select(0, band).T[..., None]).sum(0)

    def taps_by_group(self) -> list[Tensor]:
        """Each group's `(bands, taps, 2)`."""
        groups = self.spec.groups
        counts = [bands * taps for _, bands, taps in groups]
        parts = self.taps.narrow(0, self.spec.first_tap, sum(counts)).split(counts)
        return [part.unflatten(0, group[1:]) for part, group in zip(parts, groups, strict=True)]

    def center_freqs_by_group(self) -> Sequence[Tensor]:
        counts = [bands for _, bands, _ in self.spec.groups]
        return self.center_freqs.narrow(0, self.spec.first_band, sum(counts)).split(counts)

    def responses(self, n_fft: int, like: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each group: its bands' bins, `|H|^2` there, and `H`, in `like`'s precision.

        All are `(bands, width)`, but `H` has a last axis of 2 unless the filters have zero phase.
        """
        spec, shapes = self.spec, self._shapes(n_fft)

        def located() -> list[Tensor]:
            around = _opaque_bins if compiling() and symbolic(n_fft) else bins_around
            pairs = zip(self.center_freqs_by_group(), shapes, strict=True)
            return [around(centers.detach(), width, n_fft) for centers, (_, width) in pairs]

        bins = located() if "edges" in spec.learning else self._kept("bins", n_fft, like, located)
        gains = _parts(self._spectra(self.all_taps(), n_fft, like), shapes)
        gains = [part[..., 0] for part in gains] if spec.zero_phase else gains
        power = [h * h if spec.zero_phase else (h * h).sum(-1) for h in gains]
        return list(zip(bins, power, gains, strict=True))

    def tables(self, n_fft: int, like: Tensor) -> Table:
        """The table for a signal or band like `like`; kept, unless the filters learn."""
        build = self._real_table if self.spec.zero_phase else self._folding_table
        if self.spec.learning:
            return build(n_fft, like)
        return self.cache.get((self.spec.text, n_fft, self.dual), like, lambda: build(n_fft, like))

    def _kept(self, name: str, n_fft: int, like: Tensor, build: Callable[[], T]) -> T:
        """What filters that learn need for each new table, whatever their values."""
        if not self.spec.learning:
            return build()
        dual = self.dual and name in ("grid", "reads")
        return self.cache.get((name, self.spec.text, n_fft, dual), like, build)

    def _shapes(self, n_fft: int) -> list[tuple[int, int]]:
        """Each group's bands, and the bins that each of them reads."""
        groups = self.spec.groups
        pairs = zip(groups, self.spec.folds or [1] * len(groups), strict=True)
        return [(bands, folds * (n_fft // hop)) for (hop, bands, _), folds in pairs]

    def _numbering(self, like: Tensor) -> list[tuple[Tensor, ...]]:
        """The bands' `_numbered` taps, and their rows of `n_fft / spec.period` bins."""
        spec = self.spec

        def build() -> list[tuple[Tensor, ...]]:
            taps = [(bands, count) for _, bands, count in spec.groups]
            return [_numbered(shapes, like.device) for shapes in (taps, self._shapes(spec.period))]

        return self.cache.get(("numbering", spec.groups, spec.folds), like, build)

    def _spectra(self, taps: Tensor, n_fft: int, like: Tensor) -> Tensor:
        """`(..., bins, 2)`: the FFT of each band's part of `(..., taps, 2)`, band after band."""
        spec, shapes = self.spec, self._shapes(n_fft)

        def places() -> Tensor:
            (counts, band, times), (rows, _, _) = self._numbering(like)
            widths = rows.long() * (n_fft // spec.period)
            if not spec.zero_phase:
                times = times - (counts // 2).index_select(0, band)
            # Taps that outlast a short period wrap around.
            starts = (widths.cumsum(0) - widths).index_select(0, band)
            return starts + times % widths.index_select(0, band)

        runs = [shapes[0]]  # Neighbours of one width share an FFT.
        for bands, width in shapes[1:]:
            shared = not symbolic(width) and width == runs[-1][1]
            runs.append((bands + (runs.pop()[0] if shared else 0), width))
        index = self._kept("places", n_fft, like, places)
        if index.shape[0] != taps.shape[-2]:
            taps = taps.narrow(-2, spec.first_tap, index.shape[0])
        taps, total = taps.to(_precision(like)), sum([bands * width for bands, width in shapes])
        spread = add_bins(taps.new_zeros(*taps.shape[:-2], total, 2), index, taps)
        spectra = [fft.fft(view_as_complex(part)) for part in _parts(spread, runs)]
        return joined([view_as_real(part).flatten(-3, -2) for part in spectra], -2)

    def _grid(self, n_fft: int, like: Tensor) -> tuple[Tensor, ...]:
        """What `_reads` needs besides the centres."""
        (rows, band, place), unit = self._numbering(like)[1], n_fft // self.spec.period
        column = torch.arange(unit, dtype=torch.int32, device=like.device)
        column = column.add(place[:, None], alpha=unit).flatten()
        sizes, band = rows * unit, band[:, None].expand(-1, unit).flatten()
        # Bins are counted from -n_fft, so that none is negative, and then looked up.
        offsets = n_fft + 1 - _NUDGE - sizes.to(self.center_freqs.dtype) / 2
        every = torch.arange(2 * n_fft + 2, device=like.device)
        index, sign = mirrored(every, n_fft, real=self.geometry.real)
        # Whole divisors leave no bias, as rounded factors would. A sign of zero makes one infinite.
        signs = torch.stack([torch.ones_like(sign), sign], -1).to(_precision(like))
        if self.dual and self.geometry.real:
            signs = signs * (1 + sign.abs())[:, None]  # A bin stands for its mirror image too.
        divisors = (1 if self.dual else n_fft) / signs
        return offsets, band, column, sizes.index_select(0, band), index, divisors

    def _reads(self, n_fft: int, grid: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The bins around the bands' centres, and `(bins, 2)` by which to divide their gains."""
        offsets, band, column, size, index, divisors = grid
        centers = self.center_freqs.detach().narrow(0, self.spec.first_band, self.spec.n_bands)
        first = offsets.add(centers, alpha=n_fft).int().index_select(0, band)
        bins = first + (column - first) % size
        divisors = divisors.index_select(0, bins)
        return index.index_select(0, bins), divisors * size[:, None] if self.dual else divisors

    def _real_table(self, n_fft: int, like: Tensor) -> Table:
        grid = functools.partial(self._grid, n_fft, like)
        if "edges" in self.spec.learning:
            index, divisors = self._reads(n_fft, self._kept("grid", n_fft, like, grid))
        else:
            index, divisors = self._kept("reads", n_fft, like, lambda: self._reads(n_fft, grid()))
        gains = self._gains(n_fft, like, index.shape[0])
        if self.dual:
            power = gains.new_zeros(n_fft).scatter_add(0, index, gains * gains)
            gains = gains / power.index_select(0, index)
        return Table(index, [gains[:, None] / divisors], self._shapes(n_fft))

    def _gains(self, n_fft: int, like: Tensor, count: int) -> Tensor:
        """`(count,)`: the responses of zero-phase filters, band after band."""
        if self.basis is None or not eager(like, self.taps) or count > _MOST_MIXED:
            return self._spectra(self.all_taps(), n_fft, like)[:, 0]
        basis, unit = self.basis[0], n_fft // self.spec.period

        def build() -> tuple[Tensor, Tensor]:
            # Every band is a whole number of rows of `unit` bins.
            rows = self._spectra(basis, n_fft, like)[..., 0].unflatten(1, (-1, unit))
            band = self._numbering(like)[1][1] + self.spec.first_band
            return band, rows.transpose(0, 1).contiguous()

        band, rows = self._kept("basis", n_fft, like, build)
        # A matrix product would add up the gradient in a way that rounds 13 dB worse.
        return (self.taps.to(rows.dtype).index_select(0, band)[..., None] * rows).sum(1).flatten()

    def _folding_table(self, n_fft: int, like: Tensor) -> Table:
        spec, shapes = self.spec, self._shapes(n_fft)
        sizes = [n_fft // hop for hop in spec.hops]

        def reads() -> tuple[Tensor, list[Tensor]]:
            each = zip(self.center_freqs_by_group(), shapes, sizes, spec.folds, strict=True)
            bins = [
                bins_around(centers[:1], width, n_fft).view(1, folds, size).mT
                for centers, (_, width), size, folds in each
            ]
            if spec.joined:
                columns = torch.arange(max(spec.folds), device=like.device)
                bins = [joined([b.index_select(2, columns % b.shape[2]) for b in bins])]
            flat = joined([part.flatten() for part in bins])
            index, sign = mirrored(flat, n_fft, real=self.geometry.real)
            # A gain times these, 1 and i or -i, is what a bin's real and imaginary parts add.
            sign = sign.to(_precision(like))
            zero = torch.zeros_like(sign)
            turns = torch.stack([zero + 1, zero, zero, sign], -1) / n_fft
            parts = zip(turns.split([part.numel() for part in bins]), bins, strict=True)
            return index, [part.view(*own.shape, 2, 1, 2) for part, own in parts]

        index, turns = self._kept("reads", n_fft, like, reads)
        parts = zip(_parts(self._spectra(self.all_taps(), n_fft, like), shapes), sizes, strict=True)
        gains = [part.unflatten(1, (-1, size)).permute(2, 1, 0, 3)[None] for part, size in parts]
        if spec.joined:
            folds, bands = max(spec.folds), shapes[0][0]
            gaps = [(0, 0, 0, bands - g.shape[3], 0, folds - g.shape[2]) for g in gains]
            pairs = zip(gains, gaps, strict=True)
            gains = [joined([pad(part, gap) if any(gap) else part for part, gap in pairs])]
        weights = [
            view_as_real(view_as_complex(gain.contiguous().unsqueeze(3)) * view_as_complex(turn))
            for gain, turn in zip(gains, turns, strict=True)
        ]
        weights = [weight.flatten(-2) for weight in weights]
        shapes = [(w.shape[0] * w.shape[1], w.shape[2]) for w in weights]
        return Table(index, weights, shapes, folds=True)


def _numbered(shapes: Sequence[tuple[int, int]], device: torch.device) -> tuple[Tensor, ...]:
    """For groups `(bands, count)` end to end: each band's count, each entry's band and number."""
    counts = joined([torch.full((bands,), count, device=device) for bands, count in shapes])
    bands = torch.arange(len(counts), device=device).split([bands for bands, _ in shapes])
    pairs = zip(bands, shapes, strict=True)
    band = joined([part[:, None].expand(shape).flatten() for part, shape in pairs])
    starts = (counts.cumsum(0) - counts).index_select(0, band)
    return counts.int(), band.int(), (torch.arange(len(band), device=device) - starts).int()


def _precision(like: Tensor) -> torch.dtype:
    return torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
