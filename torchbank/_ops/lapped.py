"""A lapped transform along frequency: the DCT-IV, and rotations about each edge."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .fft import fft, ifft
from .modes import designing, eager, placed, recorded, symbolic


class _OwnTranspose(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fn: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        ctx.fn = fn
        # Autograd would forbid in-place changes to a result that is a view.
        return fn(x).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, own_transpose(ctx.fn, grad)


def own_transpose(fn: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`fn(x)` for a symmetric linear map, whose backward pass is `fn` again and saves nothing."""
    return _OwnTranspose.apply(fn, x) if eager(x) and recorded(x) else fn(x)


class CosineTable(NamedTuple):
    """The phasors on either side of the FFT, which has half the size if it can.

    `pattern` is then 1 at the even places and 0 at the odd; otherwise, the order of the results.
    """

    before: Tensor
    after: Tensor
    pattern: Tensor


def _smooth(size: int) -> bool:
    """Whether all prime factors are small."""
    for prime in (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47):
        while size % prime == 0:
            size //= prime
    return size == 1


def cosine_table(size: int, like: Tensor) -> CosineTable:
    """The table for a size, for signals with the device and precision of `like`."""
    if designing(like.device) != like.device:
        table = cosine_table(size, like.new_empty(0, device="cpu"))
        return CosineTable(*[placed(part, like.device) for part in table])
    # A large prime factor makes a float32 FFT up to 9 dB noisier, and the size is not ours to pick.
    dtype = like.dtype if not symbolic(size) and _smooth(size) else torch.float64
    halved = not symbolic(size) and size % 2 == 0
    index = torch.arange(size // 2 if halved else size, device=like.device)
    # As a tensor, a symbolic size stays a symbol through the division and the root.
    count = torch.full((), size, dtype=torch.float64, device=like.device)
    n, gain = index.double(), (2 / count).sqrt()

    def phasors(half_turns: Tensor, scale: "Tensor | float") -> Tensor:
        angle = math.pi * half_turns
        parts = [(part * scale).to(dtype) for part in (angle.cos(), angle.sin())]
        return torch.view_as_complex(torch.stack(parts, -1))

    if halved:
        even = (torch.arange(size, device=like.device) % 2 == 0).to(dtype)
        return CosineTable(phasors((n + 0.25) / count - 0.5, gain), phasors(n / count, 1), even)
    # A full-size FFT gives the even results, and past its middle the odd ones, negated.
    return CosineTable(
        phasors(-0.5 * n / count, 1),
        phasors(-(n + 0.25) / count, torch.where(2 * index < size, gain, -gain)),
        torch.where(index % 2 == 0, index // 2, size - 1 - index // 2),
    )


def _transform(x: Tensor, table: CosineTable) -> Tensor:
    before, after, pattern = table
    exact = x.dtype == torch.float64
    if before.shape[-1] == x.shape[-1]:
        return (fft(x * before, exact=exact) * after).real.to(x.dtype).index_select(-1, pattern)
    # Half as many complex numbers: x[N - 1 - 2 n] + j x[2 n] in, y[2 k] + j y[N - 1 - 2 k] out.
    if not eager(x):
        z = torch.complex(x.flip(-1)[..., ::2], x[..., ::2]) * before
        z = ifft(z, norm="forward", exact=exact) * after
        return torch.stack([z.real, z.imag.flip(-1)], -1).flatten(-2).to(x.dtype)
    # Blending with weights of 0 and 1 interleaves exactly, and far quicker than strided copies.
    wide = x.to(pattern.dtype)
    packed = wide.flip(-1).contiguous()
    packed[..., 1:].lerp_(wide[..., :-1], pattern[:-1])
    z = torch.view_as_complex(packed.view(*x.shape[:-1], len(before), 2))
    z = ifft(z.mul_(before), norm="forward", exact=exact).mul_(after)
    odd, even = [torch.view_as_real(part).reshape(x.shape) for part in (z.flip(-1), z)]
    return odd.lerp_(even, pattern).to(x.dtype)


def dct4(x: Tensor, table: CosineTable) -> Tensor:
    """`sqrt(2 / N) sum_n x[n] cos(pi (n + 1/2) (k + 1/2) / N)`, which is its own inverse."""
    return own_transpose(lambda values: _transform(values, table), x)


class Mirror(NamedTuple):
    """For each bin of a DCT-IV, all `(bins,)`.

    Attributes:
        partner: The bin opposite, or itself outside every transition.
        edge: The nearest edge.
        place: The distance from it, from 0 to 1 at the end of the transition and beyond.
        side: 1 above the edge and -1 below.
    """

    partner: Tensor
    edge: Tensor
    place: Tensor
    side: Tensor


def mirror(cells: Tensor, reaches: Tensor, block: int, count: int, dtype: torch.dtype) -> Mirror:
    """The pairs for `count` blocks. Edges and transitions are in steps of `count` bins."""
    bins = torch.arange(block * count, device=cells.device)
    # In half bins, edges and centres of bins are both whole, so partners agree exactly.
    centre, edges = 2 * bins + 1, cells * count
    edge = torch.searchsorted(edges[:-1] + edges[1:], centre)
    distance = centre - 2 * edges.index_select(0, edge)
    place = (distance.abs() / (reaches * (2 * count)).index_select(0, edge)).clamp(max=1)
    partner = torch.where(place < 1, bins - distance, bins)
    return Mirror(partner, edge, place.to(dtype), distance.sign().to(dtype))


def turns(pairs: Mirror, knots: Tensor) -> tuple[Tensor, Tensor]:
    """Each bin's weight for itself and for its partner.

    `knots` holds angles at even steps across a transition, ending in 0: `(knots,)` for all edges,
    or `(edges, knots)`.
    """
    last = knots.shape[-1] - 1
    position = pairs.place * last
    below = position.floor().clamp(max=last - 1)
    index = below.long() if knots.dim() == 1 else below.long() + pairs.edge * (last + 1)
    values = knots.flatten().to(position.dtype)
    angle = torch.lerp(values.gather(0, index), values.gather(0, index + 1), position - below)
    return angle.cos(), angle.sin() * pairs.side


def rotate(spectrum: Tensor, partner: Tensor, cos: Tensor, sin: Tensor, *, back: bool) -> Tensor:
    """Rotate the pairs of `(..., bins)`, or with `back` undo that."""
    sign = -1 if back else 1
    if not eager(spectrum, cos):
        return spectrum * cos + spectrum.index_select(-1, partner) * (sign * sin)
    opposite = own_transpose(lambda x: x.gather(-1, partner.expand(x.shape)), spectrum)
    if recorded(spectrum, cos):
        return torch.addcmul(spectrum * cos, opposite, sin, value=sign)
    return opposite.mul_(-sin if back else sin).addcmul_(spectrum, cos)
