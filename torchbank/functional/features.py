"""The bands' power without gradients: piece by piece, so that each pass finds its data in cache."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import fft
from .bands import Frame, Table, spectrum_of
from .envelopes import Runs, as_runs, in_pieces
from .fft import round_up
from .frames import Clock
from .pooling import power_of_blocks, window_span
from .scratch import Scratch
from .taps import Taps
from .tiers import LowTier, plan_tiers
from .transform import Geometry, fft_size, longest_whole

_CHUNK = 3 << 18
"""The samples of blocks to transform at once."""
_EVEN_FFT = 1 << 15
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

    hop_length: int
    win_length: int
    n_frames: int
    centre: int
    geometry: Geometry
    scratch: Scratch


def _one_block(signal: _Signal, taps: Taps, call: _Call) -> _Blocks:
    """The least FFT that holds the whole signal."""
    first, stop, size = signal.first, signal.stop, 0
    last_centre = call.centre + (call.n_frames - 1) * call.hop_length
    for hop, _, n_taps in taps.outline.groups:
        # The first and the last step that lie under a window.
        reach = math.ceil(window_span(hop, call.win_length) / 2) - 1
        low, high = round_up(call.centre - reach, hop), (last_centre + reach) // hop * hop
        first, stop = min(first, low), max(stop, high + 1)
        # An end of the signal may wrap around to anywhere outside them.
        size = max(size, max(high - signal.first, signal.stop - 1 - low) + n_taps * hop)
    first -= first % call.geometry.unit
    return _Blocks(first, fft_size(max(size, stop - first), call.geometry, len(signal.rows)))


def _spectra(signal: _Signal, blocks: _Blocks, scratch: Scratch) -> Tensor:
    """`(rows, blocks, bins)`.

    The rows follow one another, so that one stride reaches all blocks and the FFT needs no copy. A
    row's last block ends in the silence that leads the next row.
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
    key = "runs", taps.outline.text, n_fft
    return taps.cache.get(key, like, lambda: as_runs(taps.made(n_fft, like)))


def _pool(
    out: Tensor, spectra: Tensor, parts: Sequence[Table | Runs], blocks: _Blocks, call: _Call
) -> None:
    """Fill `(rows, bands, frames)` from the blocks' spectra."""
    band, framing = 0, (call.hop_length, call.win_length, call.n_frames)
    for y in in_pieces(spectra, parts, call.scratch):
        count, hop = y.shape[1], blocks.size // y.shape[-1]
        if blocks.context:
            y = y.narrow(-1, blocks.context // hop, blocks.step // hop)
        clock = Clock(blocks.first - call.centre, hop)
        out.narrow(1, band, count).copy_(power_of_blocks(y, clock, *framing, call.scratch))
        band += count
        del y


def _fill_at_once(out: Tensor, signal: _Signal, taps: Taps, call: _Call) -> None:
    whole = _one_block(signal, taps, call)
    parts = _parts(taps, whole.size, signal.rows)
    _pool(out, _spectra(signal, whole, call.scratch), parts, whole, call)


def _lowered(spectra: Tensor, blocks: _Blocks, low: LowTier) -> Tensor:
    """`(rows, samples)` at the low tier's rate."""
    bins = torch.view_as_real(spectra).narrow(-2, 0, len(low.lowpass)) * low.lowpass
    samples = fft.irfft(torch.view_as_complex(bins), blocks.size // low.hop, norm="forward")
    return samples.narrow(-1, blocks.context // low.hop, blocks.step // low.hop).flatten(1)


def _fill(out: Tensor, signal: _Signal, taps: Taps, call: _Call) -> None:
    """Fill `(rows, bands, frames)` from a signal at the full rate, in blocks if they pay."""
    x = signal.rows
    if not x.is_cpu:
        return _fill_at_once(out, signal, taps, call)
    key = "tiers", taps.outline.text
    high, unit, size, context, low = taps.cache.get(key, x, lambda: plan_tiers(taps, x))
    # The blocks hold all that the filters spread past the signal's ends.
    first = (signal.first - context) // unit * unit
    span = signal.stop + context - first
    blocks = _Blocks(first, size, context, -(-span // (size - 2 * context)))
    samples, n_fft = blocks.n_blocks * size, _one_block(signal, taps, call).size
    if samples > n_fft * (n_fft / _EVEN_FFT) ** 0.25:
        return _fill_at_once(out, signal, taps, call)

    parts, n_low, lowered = _parts(taps.of(high), size, x), out.shape[1] - high.n_bands, []
    chunks = min(-(-len(x) * samples // _CHUNK), len(x))
    for rows, room in zip(x.tensor_split(chunks), out[:, n_low:].tensor_split(chunks), strict=True):
        spectra = _spectra(_Signal(rows, signal.first), blocks, call.scratch)
        _pool(room, spectra, parts, blocks, call)
        if low:
            lowered.append(_lowered(spectra, blocks, low)[:, : -(-span // low.hop)])
        del spectra
    if low:
        below = _Signal(torch.cat(lowered), first, low.hop)
        _fill_at_once(out[:, :n_low], below, taps.of(low.bands), call)


def signal_power(
    x: Tensor, taps: Taps, geometry: Geometry, hop_length: int, win_length: int
) -> Tensor:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal that is not empty."""
    length, n_bands = x.shape[-1], taps.outline.n_bands
    rows, n_frames = x.reshape(-1, length), 1 + length // hop_length
    power = x.new_empty(*x.shape[:-1], n_bands, n_frames, dtype=x.dtype.to_real())
    call = _Call(hop_length, win_length, n_frames, 0, geometry, Scratch())
    context = geometry.margin + math.ceil(window_span(geometry.unit, win_length) / 2)
    most = longest_whole(context)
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
