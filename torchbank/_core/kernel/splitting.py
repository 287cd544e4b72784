"""A signal as a sum of full-rate bands.

Analysis followed by synthesis is time-invariant for each band, so a band's share of the signal is
one product with the spectrum, and no subbands are made.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp import fft
from ..dsp.segments import Job, Stride, blockwise
from .tables import Slots
from .transform import Geometry, block_batch, blocking, count_blocks, count_rows, fft_size

Responses = Callable[[int], tuple[Sequence[Slots], Sequence[Tensor]]]
"""Gives each group's slots and responses for an FFT size."""


def _shares(responses: Responses, n_fft: int, real: bool) -> Tensor:
    """`(bands, bins)`: each band's share of the power. Dense, as the split signal is."""
    rows = []
    for slots, gains in zip(*responses(n_fft), strict=True):
        empty = gains.new_zeros(gains.shape[0], n_fft // 2 + 1 if real else n_fft)
        rows.append(empty.scatter_add(1, slots.index.view_as(gains), gains * gains))
    power = torch.cat(rows)
    return power / power.sum(0)


def _filtered(x: Tensor, shares: Tensor, real: bool) -> Tensor:
    """`(..., bands, time)` from frames `(..., time)`."""
    spectrum = torch.view_as_real(fft.rfft(x) if real else fft.fft(x))
    bands = torch.view_as_complex(spectrum.unsqueeze(-3) * shares[..., None])
    return fft.irfft(bands, x.shape[-1]) if real else fft.ifft(bands)


def split_signal(x: Tensor, geometry: Geometry, responses: Responses) -> Tensor:
    """`(..., bands, time)`: what synthesis makes of each band of `x` alone."""
    length, rows, real = x.shape[-1], count_rows(x.shape[:-1]), geometry.real
    span, reach = geometry.span(length), geometry.reach
    size = blocking(geometry, span, reach, x)
    if size is None:
        n_fft = span if geometry.periodic else fft_size(span + geometry.guard, geometry, rows)
        bands = _filtered(pad(x, (0, n_fft - length)), _shares(responses, n_fft, real), real)
        return bands.narrow(-1, 0, length).contiguous()

    step, shares = size - 2 * reach, _shares(responses, size, real)

    def run(blocks: Sequence[Tensor], shared: Sequence[Tensor], _: int) -> list[Tensor]:
        return [_filtered(blocks[0], shared[0], real).narrow(-1, reach, step).transpose(-2, -3)]

    stride = Stride(-reach, step, size, span if geometry.periodic else None)
    batch = block_batch(size, rows * shares.shape[0])
    return blockwise(
        Job(run, [stride], [length], count_blocks(length, step), batch), [x], [shares]
    )[0]
