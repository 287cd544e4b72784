"""What a step needs to know of a bank or a constant-Q transform."""

import copy
from typing import Any, NamedTuple

import torch

from .._core.kernel.filters import Filters
from ..banks.base import layout_of
from ..banks.filterbank import FilterBank, design_of
from ..banks.filtering import FilteringBank, filters_of, geometry_of, synthesis_latency
from ..constant_q.frames import ConstantQ, key_of, lookahead, mirrors, streamed_filters
from ..design.duals import latency_budget
from ..layout import Layout

# The filters are worked out a group at a time, at four times their reach, in complex128.
_MOST_TAPS = 1 << 23


class Source(NamedTuple):
    """A fixed bank or transform, as a step sees it.

    Attributes:
        key: Names its filters.
        layout: That of its bands, or `None` if it gives frames.
        ahead: How far analysis looks ahead, in whole largest hops. A bank's bands begin that long
            before the signal, so a stream's first step is the first one offline too.
        dual: How far synthesis may reach ahead and behind, or `None` for no synthesis.
        remedy: What would make a step more accurate.
    """

    bank: Any
    key: str
    layout: Layout | None
    max_hop: int
    real: bool
    ahead: int
    dual: tuple[int, int] | None = None
    remedy: str = "raise the bank's accuracy_db"

    def filters(self) -> Filters:
        if self.layout is None:
            filters = streamed_filters(self.bank)
        else:
            filters = filters_of(self.bank, torch.device("cpu"))
        reach, bands = max(self.ahead, *(self.dual or (0,))), max(g[1] for g in filters.spec.groups)
        if reach * bands > _MOST_TAPS or reach * filters.spec.n_bands > 8 * _MOST_TAPS:
            raise ValueError(
                f"bank has {filters.spec.n_bands} filters that reach up to {reach:,} samples, too "
                "many for a step; use fewer or wider bands, or the streams of any chunk size"
            )
        return filters


def fixed_copy(bank: Any) -> Any:
    """The bank itself if it is fixed, and otherwise one with its present filters."""
    if not isinstance(bank, FilteringBank | ConstantQ):
        raise TypeError(
            f"bank is a {type(bank).__name__}, not a FilterBank, FIRBank or CQT; pass one such as "
            "FilterBank.mel(16_000, 16, max_latency=0.032)"
        )
    if isinstance(bank, ConstantQ):
        return bank if bank.filters is None else copy.deepcopy(bank).requires_grad_(False)
    changes = any(True for _ in bank.parameters()) or any(True for _ in bank.children())
    return bank.frozen() if changes else bank  # type: ignore[operator]


def source_of(bank: Any, synthesis: bool | None) -> Source:
    """Refuses what cannot stream."""
    if synthesis and not isinstance(bank, FilterBank):
        raise ValueError(
            f"synthesis = True, but the inverse of a {type(bank).__name__} iterates over the whole "
            "signal; stream its analysis alone, or use a FilterBank"
        )
    if isinstance(bank, ConstantQ):
        if mirrors(bank):
            raise ValueError(
                "bank has pad_mode='reflect', which mirrors a start that a step has not yet "
                "heard; use pad_mode='constant', or StreamingCQT"
            )
        return Source(bank, key_of(bank), None, bank.hop_length, True, lookahead(bank))
    geometry, layout = geometry_of(bank), layout_of(bank)
    if geometry.periodic:
        raise ValueError("bank has boundary='circular', which needs the end; use boundary='zeros'")
    source = Source(bank, layout.key, layout, geometry.max_hop, geometry.real, geometry.margin)
    if not isinstance(bank, FilterBank):
        return source
    max_latency = design_of(bank).request.max_latency
    remedy = "raise the bank's " + ("max_latency or " if max_latency else "") + "stopband_db"
    if synthesis is False:
        return source._replace(remedy=remedy)
    ahead = behind = min(2 * synthesis_latency(bank), geometry_of(bank, dual=True).overlap)
    if max_latency is not None:
        ahead = min(ahead, latency_budget(max_latency, bank.sample_rate) - geometry.margin)
    return source._replace(dual=(ahead, behind), remedy=remedy)
