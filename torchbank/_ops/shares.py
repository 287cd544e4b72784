"""Each band's share of a signal at the full rate, without making the bands.

Where nothing aliases, analysis of one band followed by synthesis is a zero-phase filter, whose
response is the band's share of the power, `|H_k|^2 / sum |H|^2`. With a constant gain on each band,
all of them together are one such filter too.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from . import fft, plan
from .modes import tracing
from .plan import Filters, Geometry, power_sum
from .segments import Job, Stride, blockwise, padded_to

Shares = list[tuple[Tensor, Tensor]]
"""For each group, its bands' bins and their shares there, both `(bands, width)`."""


def count_bins(geometry: Geometry, n_fft: int) -> int:
    return n_fft // 2 + 1 if geometry.real else n_fft


def power_shares(filters: Filters, n_fft: int, like: Tensor) -> Shares:
    """The shares at the bins of an FFT, in `like`'s precision. At each bin they sum to 1."""
    real, responses = filters.geometry.real, filters.responses(n_fft, like)
    parts = [(bins.minimum(n_fft - bins) if real else bins, power) for bins, power, _ in responses]
    total = power_sum(parts, n_fft, real=False)
    return [(bins, power / total.gather(0, bins.flatten()).view_as(power)) for bins, power in parts]


def gain_curve(gains: Tensor, shares: Shares, n_bins: int) -> Tensor:
    """`(..., n_bins)`: the response that linear `gains`, `(..., bands)`, make together."""
    curve = gains.new_zeros(*gains.shape[:-1], n_bins)
    parts = gains.split([index.shape[0] for index, _ in shares], -1)
    for part, (index, share) in zip(parts, shares, strict=True):
        weighted = (part[..., None] * share).flatten(-2)
        curve = curve.scatter_add(-1, index.flatten().expand_as(weighted), weighted)
    return curve


def filtered(x: Tensor, curve: Tensor, n_fft: int) -> Tensor:
    """`x` through a real response at the bins of an FFT: for a real signal, half of them."""
    length, real, x = x.shape[-1], not x.is_complex(), padded_to(x, n_fft)
    spectrum = torch.view_as_real(fft.rfft(x) if real else fft.fft(x))
    # On a CPU, a product that broadcasts along a last axis of 2 is several times slower.
    product = torch.view_as_complex(spectrum * torch.stack([curve, curve], -1))
    return (fft.irfft(product, n_fft) if real else fft.ifft(product)).narrow(-1, 0, length)


def _zero_phase(
    x: Tensor, geometry: Geometry, curve: Callable[[int], Tensor], size: int | None, copies: int = 1
) -> Tensor:
    """Filter in blocks of `size`, or else in one FFT. The curves make `copies` of each row."""
    length, rows = x.shape[-1], math.prod(x.shape[:-1])
    if size is None:
        n_fft = plan.whole_frame(geometry, length, rows, x).n_fft
        return filtered(x, curve(n_fft), n_fft)

    overlap = geometry.overlap
    step = size - 2 * overlap

    def run(blocks: Sequence[Tensor], shared: Sequence[Tensor], _: int) -> list[Tensor]:
        return [filtered(blocks[0], shared[0].unsqueeze(-2), size).narrow(-1, overlap, step)]

    stride = Stride(-overlap, step, size, geometry.period(length))
    job = Job(run, [stride], [length], *plan.batched_blocks(length, step, size, rows * copies, x))
    return blockwise(job, [x], [curve(size)])[0]


def filter_signal(x: Tensor, geometry: Geometry, curve: Callable[[int], Tensor]) -> Tensor:
    """Filter `x`, `(..., time)`, by `curve(n_fft)`: real, `(..., bins)`, made of shares."""
    span, size = geometry.span(x.shape[-1]), plan.block_size(geometry.overlap, geometry.max_hop)
    # Setting up a large FFT costs more than running it, so blocks pay as soon as there are two.
    whole = not plan.in_blocks(span, geometry.overlap) and (tracing() or span <= size)
    return _zero_phase(x, geometry, curve, None if whole else size)


def split_signal(x: Tensor, filters: Filters) -> Tensor:
    """`(..., bands, time)`: what synthesis makes of each band of `x` alone."""
    geometry = filters.geometry

    def curves(n_fft: int) -> Tensor:
        n_bins = count_bins(geometry, n_fft)
        rows = [
            share.new_zeros(share.shape[0], n_bins).scatter_add(1, index, share)
            for index, share in power_shares(filters, n_fft, x)
        ]
        return torch.cat(rows)

    n_bands, rows = filters.spec.n_bands, math.prod(x.shape[:-1])
    size = plan.blocking(geometry, geometry.span(x.shape[-1]), x, rows * n_bands)
    return _zero_phase(x.unsqueeze(-2), geometry, curves, size, n_bands).contiguous()
