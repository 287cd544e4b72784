"""A gain on each band, without making the bands.

Analysis, a constant gain on each band and synthesis are together one zero-phase filter. Its
response is the mean of the gains, each weighted by its band's share of the power at that frequency.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dsp import fft
from ..dsp.segments import Job, Stride, blockwise
from ..runtime.modes import tracing
from .tables import Slots
from .transform import (
    Geometry,
    block_batch,
    block_size,
    count_blocks,
    count_rows,
    fft_size,
    in_blocks,
)


class Shares(NamedTuple):
    """Each band's share of the power, at just the bins that the band covers."""

    indices: list[Tensor]
    """For each group, `(bands * size,)`: the bins."""
    values: list[Tensor]
    """For each group, `(bands, size)`. At each bin they sum to 1."""


def power_shares(slots: Sequence[Slots], responses: Sequence[Tensor], n_bins: int) -> Shares:
    """The shares of bands that have `responses` at `slots`."""
    indices = [group.index for group in slots]
    powers = [response * response for response in responses]
    total = powers[0].new_zeros(n_bins)
    for index, power in zip(indices, powers, strict=True):
        total = total.scatter_add(0, index, power.flatten())
    pairs = zip(indices, powers, strict=True)
    return Shares(indices, [power / total.gather(0, i).view_as(power) for i, power in pairs])


def gain_curve(gains: Tensor, shares: Shares, n_bins: int) -> Tensor:
    """`(..., n_bins)`: the response that linear `gains`, `(..., bands)`, make together."""
    curve = gains.new_zeros(*gains.shape[:-1], n_bins)
    parts = gains.split([share.shape[0] for share in shares.values], -1)
    for part, index, share in zip(parts, *shares, strict=True):
        weighted = (part[..., None] * share).flatten(-2)
        curve = curve.scatter_add(-1, index.expand_as(weighted), weighted)
    return curve


def _filtered(x: Tensor, curve: Tensor, real: bool) -> Tensor:
    spectrum = torch.view_as_real(fft.rfft(x) if real else fft.fft(x))
    # On a CPU, a product that broadcasts along a last axis of 2 is several times slower.
    product = torch.view_as_complex(spectrum * torch.stack([curve, curve], -1))
    return fft.irfft(product, x.shape[-1]) if real else fft.ifft(product)


def filter_signal(x: Tensor, geometry: Geometry, curve: Callable[[int], Tensor]) -> Tensor:
    """Filter `x`, `(..., time)`, by `curve(n_fft)`: real, `(..., bins)`, made by a bank's bands."""
    length, rows, real = x.shape[-1], count_rows(x.shape[:-1]), geometry.real
    span, reach = geometry.span(length), geometry.reach
    size = block_size(reach)
    # Setting up a large FFT costs more than running it, so blocks pay as soon as there are two.
    if not in_blocks(span, reach) and (tracing() or span <= size):
        n_fft = span if geometry.periodic else fft_size(span + geometry.guard, geometry, rows)
        return _filtered(pad(x, (0, n_fft - length)), curve(n_fft), real).narrow(-1, 0, length)

    step = size - 2 * reach

    def run(blocks: Sequence[Tensor], shared: Sequence[Tensor], _: int) -> list[Tensor]:
        return [_filtered(blocks[0], shared[0].unsqueeze(-2), real).narrow(-1, reach, step)]

    stride = Stride(-reach, step, size, span if geometry.periodic else None)
    job = Job(run, [stride], [length], count_blocks(length, step), block_batch(size, rows))
    return blockwise(job, [x], [curve(size)])[0]
