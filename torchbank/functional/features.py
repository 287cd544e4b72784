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
from .taps import Taps
from .tiers import LowTier, Tiers, plan_tiers
from .transform import Geometry, fft_size, longest_whole

_CHUNK = 3 << 18
"""The samples of blocks to transform at once."""
_EVEN_FFT = 1 << 15
"""One FFT of this size costs as much a sample as blocks. That grows as the size's fourth root."""


class _Signal(NamedTuple):
    """`(rows, samples)` that fall `hop` apart from time `first`, with silence around them."""

    rows: Tensor
    first: int
    hop: int

    @property
    def stop(self) -> int:
        return self.first + self.rows.shape[1] * self.hop


class _Frames(NamedTuple):
    """`count` frames, of which the first is centred at time `centre`."""

    centre: int
    hop_length: int
    win_length: int
    count: int  # type: ignore[assignment]

    def steps(self, hop: int) -> tuple[int, int]:
        """The times of a band's first and last steps under a window."""
        reach = math.ceil(window_span(hop, self.win_length) / 2) - 1
        last = self.centre + (self.count - 1) * self.hop_length + reach
        return round_up(self.centre - reach, hop), last - last % hop


class _Blocks(NamedTuple):
    """FFTs of `size` that, less `context` on each side, follow one another from time `first`."""

    first: int
    size: int
    context: int = 0


def _parts(taps: Taps, n_fft: int, like: Tensor) -> Sequence[Table | Runs]:
    if taps.outline.learning or not like.is_cpu:
        return taps.tables(n_fft, like)
    key = "runs", taps.outline.text, n_fft
    return taps.cache.get(key, like, lambda: as_runs(taps.made(n_fft, like)))


def _pool(
    out: Tensor,
    spectra: Tensor,
    parts: Sequence[Table | Runs],
    blocks: _Blocks,
    frames: _Frames,
) -> None:
    """Fill `(rows, bands, frames)` from the blocks' spectra, `(rows, blocks, bins)`."""
    (first, size, context), band = blocks, 0
    for part in parts:
        for y in in_pieces(spectra, part):
            count, hop = y.shape[1], size // y.shape[-1]
            if context:
                y = y.narrow(-1, context // hop, (size - 2 * context) // hop)
            clock = Clock(first - frames.centre, hop)
            out.narrow(1, band, count).copy_(power_of_blocks(y, clock, *frames[1:]))
            band += count
            del y


def _whole_frame(signal: _Signal, taps: Taps, geometry: Geometry, frames: _Frames) -> _Blocks:
    """One FFT for the whole signal."""
    first, stop, count = signal.first, signal.stop, 0
    for hop, _, n_taps in taps.outline.groups:
        low, high = frames.steps(hop)
        first, stop = min(first, low), max(stop, high + 1)
        # One end of the signal may wrap around to anywhere but the steps that lie under a window.
        count = max(count, max(high - signal.first, signal.stop - 1 - low) + n_taps * hop)
    first -= first % geometry.unit
    return _Blocks(first, fft_size(max(count, stop - first), geometry, len(signal.rows)))


def _fill_whole(out: Tensor, signal: _Signal, taps: Taps, whole: _Blocks, frames: _Frames) -> None:
    x, first, hop = signal
    frame = Frame(whole.size // hop, (first - whole.first) // hop, x.shape[1], taps.outline.real)
    parts = _parts(taps, whole.size, x)
    _pool(out, spectrum_of(x, frame)[:, None], parts, whole, frames)


def _block_spectra(x: Tensor, lead: int, count: int, tiers: Tiers) -> Tensor:
    """`(rows, count, bins)` for rows that begin `lead` into their first block.

    The rows follow one another, so that one stride reaches all blocks and the FFT needs no copy. A
    row's last block ends in the silence that leads the next row.
    """
    rows, length = x.shape
    flat = x.new_empty(lead + rows * count * tiers.step)
    flat[:lead].zero_()
    body = flat[lead:].view(rows, -1)
    body[:, :length].copy_(x)
    body[:, length:].zero_()
    blocks = flat.as_strided((rows * count, tiers.size), (tiers.step, 1))
    spectra = fft.fft(blocks) if x.is_complex() else fft.rfft(blocks)
    return spectra.unflatten(0, (rows, count))


def _lowered(spectra: Tensor, tiers: Tiers, low: LowTier) -> Tensor:
    """`(rows, samples)` at the low tier's rate."""
    bins = torch.view_as_real(spectra).narrow(-2, 0, len(low.lowpass)) * low.lowpass
    blocks = fft.irfft(torch.view_as_complex(bins), tiers.size // low.hop, norm="forward")
    return blocks.narrow(-1, tiers.context // low.hop, tiers.step // low.hop).flatten(1)


def _fill(out: Tensor, signal: _Signal, taps: Taps, geometry: Geometry, frames: _Frames) -> None:
    """Fill `(rows, bands, frames)` from a signal at the full rate."""
    x, whole = signal.rows, _whole_frame(signal, taps, geometry, frames)
    if not x.is_cpu:
        return _fill_whole(out, signal, taps, whole, frames)
    tiers = taps.cache.get(("tiers", taps.outline.text), x, lambda: plan_tiers(taps, x))
    high, unit, size, context, low = tiers
    # The blocks hold all that the filters spread past the signal's ends.
    first = (signal.first - context) // unit * unit
    span = signal.stop + context - first
    count = -(-span // tiers.step)
    if count * size > whole.size * (whole.size / _EVEN_FFT) ** 0.25:
        return _fill_whole(out, signal, taps, whole, frames)
    parts, n_low, lowered = _parts(taps.of(high), size, x), out.shape[1] - high.n_bands, []
    chunks = min(-(-len(x) * count * size // _CHUNK), len(x))
    for rows, room in zip(x.tensor_split(chunks), out[:, n_low:].tensor_split(chunks), strict=True):
        spectra = _block_spectra(rows, signal.first - first + context, count, tiers)
        _pool(room, spectra, parts, _Blocks(first, size, context), frames)
        if low:
            lowered.append(_lowered(spectra, tiers, low)[:, : -(-span // low.hop)])
        del spectra
    if low:
        signal, taps = _Signal(torch.cat(lowered), first, low.hop), taps.of(low.bands)
        _fill_whole(
            out[:, :n_low], signal, taps, _whole_frame(signal, taps, geometry, frames), frames
        )


def signal_power(
    x: Tensor, taps: Taps, geometry: Geometry, hop_length: int, win_length: int
) -> Tensor:
    """`(..., bands, 1 + time // hop_length)` from an ordinary signal that is not empty."""
    rows, length, n_bands = x.reshape(-1, x.shape[-1]), x.shape[-1], taps.outline.n_bands
    frames = _Frames(0, hop_length, win_length, 1 + length // hop_length)
    power = x.new_empty(*x.shape[:-1], n_bands, frames.count, dtype=x.dtype.to_real())
    context = geometry.margin + math.ceil(window_span(geometry.unit, win_length) / 2)
    most = longest_whole(context)
    if length <= most:
        _fill(power.view(-1, n_bands, frames.count), _Signal(rows, 0, 1), taps, geometry, frames)
        return power
    run = max((most - 2 * context) // hop_length, 1)
    for row, out in zip(rows.split(1), power.view(-1, frames.count).split(n_bands), strict=True):
        for t in range(0, frames.count, run):
            some = frames._replace(centre=t * hop_length, count=min(run, frames.count - t))
            first = max(some.centre - context, 0)
            stretch = row[:, first : some.centre + (some.count - 1) * hop_length + context + 1]
            _fill(out[:, t : t + run][None], _Signal(stretch, first, 1), taps, geometry, some)
    return power
