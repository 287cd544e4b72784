"""The bands' power without gradients: piece by piece, so that each pass finds its data in cache."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..dsp import fft
from ..dsp.fft import round_up
from ..dsp.frames import Clock
from ..kernel.bands import Frame, Table, spectrum_of
from ..kernel.taps import Taps
from ..kernel.transform import LONG, Geometry, count_blocks, fft_size, longest_whole
from ..runtime.modes import full_precision, unwatched
from ..runtime.scratch import Scratch
from .envelopes import Runs, as_runs, in_pieces
from .pooling import power_of_blocks
from .stages import row_spectrum, staged
from .tiers import LowTier, Tiers, plan_tiers
from .windows import Framing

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
    """FFTs of `size` that, less `context` on each side, follow one another from time `first`."""

    first: int
    size: int
    context: int = 0
    n_blocks: int = 1

    @property
    def step(self) -> int:
        return self.size - 2 * self.context


class _Call(NamedTuple):
    """What the steps of a call share. The first frame is centred at time `centre`."""

    framing: Framing
    n_frames: int
    centre: int
    geometry: Geometry
    scratch: Scratch


def _one_block(signal: _Signal, taps: Taps, call: _Call) -> _Blocks:
    """The least FFT that holds the whole signal."""
    first, stop, size = signal.first, signal.stop, 0
    last_centre = call.centre + (call.n_frames - 1) * call.framing.hop_length
    for hop, _, n_taps in taps.outline.groups:
        # The first and the last step that lie under a window.
        reach = call.framing.half(hop) - 1
        low, high = round_up(call.centre - reach, hop), (last_centre + reach) // hop * hop
        first, stop = min(first, low), max(stop, high + 1)
        # An end of the signal may wrap around to anywhere outside them.
        size = max(size, max(high - signal.first, signal.stop - 1 - low) + n_taps * hop)
    first -= first % call.geometry.unit
    return _Blocks(first, fft_size(max(size, stop - first), call.geometry, len(signal.rows)))


def _spectra(signal: _Signal, blocks: _Blocks, scratch: Scratch) -> Tensor:
    """`(rows, blocks, bins)`.

    The rows follow one another, so that one stride reaches all blocks and the FFT needs no copy.
    The silence after one row is thus also the silence before the next. It keeps them apart, given
    blocks that reach at least their context past each end of the signal.
    """
    (x, first, hop), (rows, length) = signal, signal.rows.shape
    lead = (first - blocks.first + blocks.context) // hop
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


def _parts(taps: Taps, n_fft: int, like: Tensor) -> Sequence[Table | Runs]:
    if taps.outline.learning or not like.is_cpu:
        return taps.tables(n_fft, like)

    def build() -> list[Table | Runs]:
        with unwatched():
            return as_runs(taps.made(n_fft, like))

    return taps.cache.get(("runs", taps.outline.text, n_fft), like, build)


def _pool(
    out: Tensor, spectra: Tensor, parts: Sequence[Table | Runs], blocks: _Blocks, call: _Call
) -> None:
    """Fill `(rows, bands, frames)` from the blocks' spectra."""
    band, framing, n_frames = 0, call.framing, call.n_frames
    with full_precision(out):
        for y in in_pieces(spectra, parts, call.scratch):
            count, hop = y.shape[1], blocks.size // y.shape[-1]
            if blocks.context:
                y = y.narrow(-1, blocks.context // hop, blocks.step // hop)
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


def _fill_in_stages(out: Tensor, signal: _Signal, taps: Taps, call: _Call) -> None:
    """Fill `(1, bands, frames)` from one real row, with filters that do not learn."""
    whole, (row,) = _one_block(signal, taps, call), signal.rows
    size = whole.size // signal.hop
    key = "staged", taps.outline.text, whole.size, size
    tables, twiddles = taps.cache.get(
        key, row, lambda: staged(taps.made(whole.size, row), size, row)
    )
    frame = Frame(size, (signal.first - whole.first) // signal.hop, len(row), True)
    _pool(out, row_spectrum(row, frame, twiddles)[None, None], tables, whole, call)


def _fill_whole(out: Tensor, signal: _Signal, taps: Taps, call: _Call) -> None:
    """Fill `(rows, bands, frames)` with one FFT for each row."""
    whole = _one_block(signal, taps, call)
    parts = _parts(taps, whole.size, signal.rows)
    for rows, room in _chunks(signal.rows, out, whole.size // signal.hop):
        _pool(room, _spectra(signal._replace(rows=rows), whole, call.scratch), parts, whole, call)


def _lowered(spectra: Tensor, blocks: _Blocks, low: LowTier) -> Tensor:
    """`(rows, samples)` at the low tier's rate."""
    bins = torch.view_as_real(spectra).narrow(-2, 0, len(low.lowpass)) * low.lowpass
    samples = fft.irfft(torch.view_as_complex(bins), blocks.size // low.hop, norm="forward")
    return samples.narrow(-1, blocks.context // low.hop, blocks.step // low.hop).flatten(1)


def _tiers(taps: Taps, like: Tensor, *, long: bool) -> Tiers | None:
    key = "tiers", taps.outline.text, long
    return taps.cache.get(key, like, lambda: plan_tiers(taps, like, long))


def _fill(out: Tensor, signal: _Signal, taps: Taps, call: _Call) -> None:
    """Fill `(rows, bands, frames)` from a signal at the full rate, in blocks if they pay."""
    x = signal.rows
    tiers = _tiers(taps, x, long=x.shape[1] > LONG)
    if tiers is None:
        return _fill_whole(out, signal, taps, call)
    high, unit, size, context, low = tiers
    # The blocks hold all that the filters spread past the signal's ends.
    first = (signal.first - context) // unit * unit
    span = signal.stop + context - first
    blocks = _Blocks(first, size, context, count_blocks(span, size - 2 * context))
    samples, n_fft = blocks.n_blocks * size, _one_block(signal, taps, call).size
    cost_of_one_fft = n_fft * (n_fft / _BREAK_EVEN) ** 0.25
    if samples > cost_of_one_fft:
        return _fill_whole(out, signal, taps, call)

    parts, n_low, lowered = _parts(taps.of(high), size, x), out.shape[1] - high.n_bands, []
    for rows, room in _chunks(x, out[:, n_low:], samples):
        spectra = _spectra(signal._replace(rows=rows), blocks, call.scratch)
        _pool(room, spectra, parts, blocks, call)
        if low:
            lowered.append(_lowered(spectra, blocks, low)[:, : -(-span // low.hop)])
        del spectra  # The next chunk's take their place.
    if low:
        below = _Signal(torch.cat(lowered), first, low.hop)
        fill = _fill_whole if len(x) > 1 or taps.outline.learning else _fill_in_stages
        fill(out[:, :n_low], below, taps.of(low.bands), call)


def _longest_stretch(taps: Taps, like: Tensor, context: int) -> int:
    """The most samples to take at once, where a stretch loses `context` on each side.

    With a low tier no FFT is of the whole stretch, so it can be longer, and lose less.
    """
    most, tiers = longest_whole(context), _tiers(taps, like, long=True)
    return max(most, min(64 * context, _MOST_STRETCH)) if tiers and tiers.low else most


def signal_power(x: Tensor, taps: Taps, geometry: Geometry, framing: Framing) -> Tensor:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal that is not empty."""
    length, n_bands, hop_length = x.shape[-1], taps.outline.n_bands, framing.hop_length
    rows, n_frames = x.reshape(-1, length), 1 + length // hop_length
    power = x.new_empty(*x.shape[:-1], n_bands, n_frames, dtype=x.dtype.to_real())
    call = _Call(framing, n_frames, 0, geometry, Scratch())
    context = geometry.margin + framing.half(geometry.unit)
    most = _longest_stretch(taps, x, context)
    if length <= most:
        _fill(power.view(-1, n_bands, n_frames), _Signal(rows), taps, call)
        return power
    run = max((most - 2 * context) // hop_length, 1)
    for row, out in zip(rows.split(1), power.view(-1, n_frames).split(n_bands), strict=True):
        for t in range(0, n_frames, run):
            some = call._replace(centre=t * hop_length, n_frames=min(run, n_frames - t))
            first = max(some.centre - context, 0)
            stop = some.centre + (some.n_frames - 1) * hop_length + context + 1
            _fill(out[:, t : t + run][None], _Signal(row[:, first:stop], first), taps, some)
    return power
