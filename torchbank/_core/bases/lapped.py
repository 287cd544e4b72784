"""A lapped transform along frequency: rotations of the bins that mirror each other about edges."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.modes import eager, recorded
from .cosine import own_transpose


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
