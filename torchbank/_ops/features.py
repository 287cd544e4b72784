"""The bands' power without gradients: piece by piece, so that each pass finds its data in cache."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import fft
from .analysis import spectrum_of
from .envelopes import Runs, as_runs, in_pieces
from .fft import round_up
from .frames import Clock, Framing
from .modes import full_precision, unwatched
from .multirate import BlockPlan, LowRate, plan_blocks
from .plan import LONG, Filters, Frame, Table, count_blocks, fft_size, longest_whole
from .pooling import power_of_blocks
from .scratch import Scratch

_CHUNK = 1 << 21
"""The samples to transform at once. Each chunk plans its FFTs anew, and calls every operator."""
_MOST_STRETCH = 1 << 22
_BREAK_EVEN = 3 << 14
"""One FFT of this size costs as much a sample as blocks. That grows as the size's fourth root."""


class _Signal(NamedTuple):
    """`(rows, samples)` that fall `hop` apart from time `first`, with silence around them."""

    rows: Tensor
    first: int = 0
    hop: int = 1

    @property
    def stop(self) -> int:
        return self.first + self.rows.shape[1] * self.hop


class _Blocks(NamedTuple):
    """FFTs of `size` that, less `overlap` on each side, follow one another from time `first`."""

    first: int
    size: int
    overlap: int = 0
    n_blocks: int = 1

    @property
    def step(self) -> int:
        return self.size - 2 * self.overlap


class _Call(NamedTuple):
    """What the steps of a call share. The first frame is centred at time `centre`."""

    framing: Framing
    n_frames: int
    centre: int
    scratch: Scratch


def _one_block(signal: _Signal, filters: Filters, call: _Call) -> _Blocks:
    """The least FFT that holds the whole signal."""
    first, stop, size = signal.first, signal.stop, 0
    last_centre = call.centre + (call.n_frames - 1) * call.framing.hop_length
    for hop, _, n_taps in filters.spec.groups:
        # The first and the last step that lie under a window.
        reach = call.framing.half(hop) - 1
        low, high = round_up(call.centre - reach, hop), (last_centre + reach) // hop * hop
        first, stop = min(first, low), max(stop, high + 1)
        # An end of the signal may wrap around to anywhere outside them.
        size = max(size, max(high - signal.first, signal.stop - 1 - low) + n_taps * hop)
    first -= first % filters.geometry.max_hop
    return _Blocks(first, fft_size(max(size, stop - first), filters.geometry, len(signal.rows)))


def _spectra(signal: _Signal, blocks: _Blocks, scratch: Scratch) -> Tensor:
    """`(rows, blocks, bins)`.

    The rows follow one another, so that one stride reaches all blocks and the FFT needs no copy.
    The silence after one row is thus also the silence before the next. It keeps them apart, given
    blocks that reach at least their overlap past each end of the signal.
    """
    (x, first, hop), (rows, length) = signal, signal.rows.shape
    lead = (first - blocks.first + blocks.overlap) // hop
    size, step, total = blocks.size // hop, blocks.step // hop, rows * blocks.n_blocks
    if total == 1:
        return spectrum_of(x, Frame(size, lead, length, not x.is_complex()))[:, None]
    flat = scratch.take(x, lead + total * step)
    flat[:lead].zero_()
    body = flat.narrow(0, lead, total * step).view(rows, -1)
    body[:, :length].copy_(x)
    body[:, length:].zero_()
    transform = fft.fft if x.is_complex() else fft.rfft
    return transform(flat.as_strided((total, size), (step, 1))).unflatten(0, (rows, -1))


def _parts(filters: Filters, n_fft: int, like: Tensor) -> Sequence[Table | Runs]:
    if filters.spec.learning or not like.is_cpu:
        return filters.tables(n_fft, like)

    def build() -> list[Table | Runs]:
        with unwatched():
            return as_runs(filters.new_tables(n_fft, like))

    return filters.cache.get(("runs", filters.spec.text, n_fft), like, build)


def _pool(
    out: Tensor, spectra: Tensor, parts: Sequence[Table | Runs], blocks: _Blocks, call: _Call
) -> None:
    """Fill `(rows, bands, frames)` from the blocks' spectra."""
    band, framing, n_frames = 0, call.framing, call.n_frames
    with full_precision(out):
        for y in in_pieces(spectra, parts, call.scratch):
            count, hop = y.shape[1], blocks.size // y.shape[-1]
            if blocks.overlap:
                y = y.narrow(-1, blocks.overlap // hop, blocks.step // hop)
            clock = Clock(blocks.first - call.centre, hop)
            out.narrow(1, band, count).copy_(
                power_of_blocks(y, clock, framing, n_frames, call.scratch)
            )
            band += count
            del y  # The next piece takes its place.


def _chunks(x: Tensor, out: Tensor, samples: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The rows and their results, on a CPU a chunk at a time, if a row's FFTs have `samples`."""
    count = min(-(-len(x) * samples // _CHUNK), len(x)) if x.is_cpu else 1
    return zip(x.tensor_split(count), out.tensor_split(count), strict=True)


def _fill_whole(out: Tensor, signal: _Signal, filters: Filters, call: _Call) -> None:
    """Fill `(rows, bands, frames)` with one FFT for each row."""
    whole = _one_block(signal, filters, call)
    parts = _parts(filters, whole.size, signal.rows)
    for rows, room in _chunks(signal.rows, out, whole.size // signal.hop):
        _pool(room, _spectra(signal._replace(rows=rows), whole, call.scratch), parts, whole, call)


def _lowered(spectra: Tensor, blocks: _Blocks, low: LowRate) -> Tensor:
    """`(rows, samples)` at the low bands' rate."""
    bins = torch.view_as_real(spectra).narrow(-2, 0, len(low.lowpass)) * low.lowpass
    samples = fft.irfft(torch.view_as_complex(bins), blocks.size // low.hop, norm="forward")
    return samples.narrow(-1, blocks.overlap // low.hop, blocks.step // low.hop).flatten(1)


def _block_plan(filters: Filters, like: Tensor, *, long: bool) -> BlockPlan | None:
    key = "blocks", filters.spec.text, long
    return filters.cache.get(key, like, lambda: plan_blocks(filters, like, long))


def _fill(out: Tensor, signal: _Signal, filters: Filters, call: _Call) -> None:
    """Fill `(rows, bands, frames)` from a signal at the full rate, in blocks if they pay."""
    x = signal.rows
    plan = _block_plan(filters, x, long=x.shape[1] > LONG)
    if plan is None:
        return _fill_whole(out, signal, filters, call)
    high, max_hop, size, overlap, low = plan
    # The blocks hold all that the filters spread past the signal's ends.
    first = (signal.first - overlap) // max_hop * max_hop
    span = signal.stop + overlap - first
    blocks = _Blocks(first, size, overlap, count_blocks(span, size - 2 * overlap))
    samples, n_fft = blocks.n_blocks * size, _one_block(signal, filters, call).size
    cost_of_one_fft = n_fft * (n_fft / _BREAK_EVEN) ** 0.25
    if samples > cost_of_one_fft:
        return _fill_whole(out, signal, filters, call)

    parts, n_low, lowered = _parts(filters.of(high), size, x), out.shape[1] - high.n_bands, []
    for rows, room in _chunks(x, out[:, n_low:], samples):
        spectra = _spectra(signal._replace(rows=rows), blocks, call.scratch)
        _pool(room, spectra, parts, blocks, call)
        if low:
            lowered.append(_lowered(spectra, blocks, low)[:, : -(-span // low.hop)])
        del spectra  # The next chunk's take their place.
    if low:
        below = _Signal(torch.cat(lowered), first, low.hop)
        _fill_whole(out[:, :n_low], below, filters.of(low.bands), call)


def _longest_stretch(filters: Filters, like: Tensor, overlap: int) -> int:
    """The most samples to take at once, where a stretch loses `overlap` on each side.

    With the low bands apart no FFT is of the whole stretch, so it can be longer, and lose less.
    """
    most, plan = longest_whole(overlap), _block_plan(filters, like, long=True)
    return max(most, min(64 * overlap, _MOST_STRETCH)) if plan and plan.low else most


def signal_power(x: Tensor, filters: Filters, framing: Framing) -> Tensor:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal that is not empty."""
    length, n_bands, hop_length = x.shape[-1], filters.spec.n_bands, framing.hop_length
    rows, n_frames = x.reshape(-1, length), 1 + length // hop_length
    power = x.new_empty(*x.shape[:-1], n_bands, n_frames, dtype=x.dtype.to_real())
    call = _Call(framing, n_frames, 0, Scratch())
    geometry = filters.geometry
    overlap = geometry.margin + framing.half(geometry.max_hop)
    most = _longest_stretch(filters, x, overlap)
    if length <= most:
        _fill(power.view(-1, n_bands, n_frames), _Signal(rows), filters, call)
        return power
    run = max((most - 2 * overlap) // hop_length, 1)
    for row, out in zip(rows.split(1), power.view(-1, n_frames).split(n_bands), strict=True):
        for t in range(0, n_frames, run):
            some = call._replace(centre=t * hop_length, n_frames=min(run, n_frames - t))
            first = max(some.centre - overlap, 0)
            stop = some.centre + (some.n_frames - 1) * hop_length + overlap + 1
            _fill(out[:, t : t + run][None], _Signal(row[:, first:stop], first), filters, some)
    return power
