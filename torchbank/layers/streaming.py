"""Analysis and synthesis chunk by chunk.

Each call transforms the samples it holds as one period of a periodic signal, and keeps the part
that the wrap-around cannot reach.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.dsp.fft import fast_size, round_up
from .._core.dsp.segments import read_segment
from .._core.kernel.bands import Frame, analyse, synthesise
from .._core.kernel.geometry import LONG
from .._core.kernel.transform import analyse_signal, synthesise_signal
from ..banks.base import layout_of, made_by
from ..banks.filtering import (
    FilteringBank,
    analysis_latency,
    complex_groups,
    filters_of,
    geometry_of,
    require_filters,
    signal_for,
    synthesis_latency,
)
from ..subbands import Subbands


class _Input(NamedTuple):
    samples: Tensor
    """The input from a margin before `done` on."""
    done: int
    """The sample up to which bands have been given out."""
    seen: int
    key: str


class _Bands(NamedTuple):
    groups: tuple[Tensor, ...]
    """The bands from sample `first` to sample `end`."""
    first: int
    end: int
    done: int
    """The samples given out."""
    length: int
    """The samples of input that the pieces so far stand for."""
    reach: int
    key: str


def require_state(state: object, kind: type, module: nn.Module) -> None:
    """Refuse what is not a state of this kind of stream."""
    if not isinstance(state, kind):
        raise TypeError(
            f"state is {type(state).__name__}, not a state of {type(module).__name__}; pass the "
            "second result of its last call (and None only to its first)"
        )


def require_same_stream(name: str, new: Tensor, held: Tensor, axes: int) -> None:
    """Refuse a piece whose batch shape or dtype is not the stream's."""
    if new.shape[:-axes] != held.shape[:-axes] or new.dtype != held.dtype:
        raise ValueError(
            f"{name} has batch shape {tuple(new.shape[:-axes])} and dtype {new.dtype}, but the "
            f"stream began with {tuple(held.shape[:-axes])} and {held.dtype}; keep them, or start "
            "another stream with state=None"
        )


class _Stream(nn.Module):
    _state_type: type

    def __init__(self, bank: FilteringBank) -> None:
        super().__init__()
        self.bank = require_filters(bank)
        if geometry_of(bank).periodic:
            raise ValueError(
                "bank has boundary='circular', which needs the end; use boundary='zeros'"
            )

    @property
    def _hops(self) -> list[int]:
        return [hop for hop, _ in layout_of(self.bank).hops]

    def _check(self, state: Any) -> None:
        require_state(state, self._state_type, self)
        if not made_by(self.bank, state.key):
            raise ValueError("state comes from a stream on another bank; start with state=None")


class StreamingAnalysis(_Stream):
    """`bank(x)` for a signal that arrives in chunks of any size.

    `Subbands.cat` of all the pieces, with that of `flush`, is the offline result. A piece covers a
    whole number of the largest hop, often none. The module holds no state, so it serves any number
    of streams; a state is never changed by a call.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 16, max_latency=0.032)
        >>> analysis, x, state, pieces = StreamingAnalysis(bank), torch.randn(1000), None, []
        >>> for chunk in x.split(128):
        ...     piece, state = analysis(chunk, state)
        ...     pieces.append(piece)
        >>> sub = Subbands.cat([*pieces, analysis.flush(state)])
        >>> torch.allclose(sub.pack(), bank(x).pack(), atol=1e-4)
        True
    """

    _state_type = _Input

    @property
    def latency(self) -> int:
        """The most samples by which the bands given out lag behind the input taken in."""
        return analysis_latency(self.bank)

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Subbands, Any]:
        """The bands that `chunk`, `(..., time)`, completes, and the state for the next call."""
        chunk = signal_for(self.bank, chunk, allow_no_samples=True)
        margin, max_hop = geometry_of(self.bank).margin, geometry_of(self.bank).max_hop
        if state is None:
            state = _Input(
                chunk.new_zeros(*chunk.shape[:-1], 2 * margin), -margin, 0, layout_of(self.bank).key
            )
        self._check(state)
        require_same_stream("chunk", chunk, state.samples, 1)
        samples, seen = torch.cat([state.samples, chunk], -1), state.seen + chunk.shape[-1]
        end = max(round_up(seen - self.latency, max_hop), state.done)
        piece = self._piece(samples, state.done, end, chunk.shape[-1], last=False)
        return piece, _Input(samples[..., end - state.done :], end, seen, state.key)

    def flush(self, state: Any) -> Subbands:
        """The rest of the bands, as if silence followed."""
        self._check(state)
        geometry = geometry_of(self.bank)
        return self._piece(
            state.samples, state.done, geometry.span(state.seen) - geometry.lead, 0, last=True
        )

    def _piece(self, samples: Tensor, start: int, end: int, length: int, *, last: bool) -> Subbands:
        bank, geometry = self.bank, geometry_of(self.bank)
        layout = dataclasses.replace(
            layout_of(bank), start=start, head=start == -geometry.lead, tail=last
        )
        if end == start:
            dtype = torch.promote_types(samples.dtype, torch.complex64)
            shapes = [(*samples.shape[:-1], count, 0) for count in layout.counts]
            return Subbands._make(
                [samples.new_empty(s, dtype=dtype) for s in shapes], length, layout
            )
        needed = max(samples.shape[-1], end - start + 2 * geometry.margin)
        size = fast_size(needed, max(geometry.max_hop, 2), coarse=True)
        steps = [(end - start + geometry.margin) // hop for hop in self._hops]
        filters = filters_of(bank, samples.device)
        if size > LONG:
            periodic, x = geometry._replace(periodic=True), read_segment(samples, 0, size)
            groups = analyse_signal(x, filters.on(periodic))
        else:
            frame = Frame(size, 0, samples.shape[-1], geometry.real)
            groups = analyse(samples, filters.tables(size, samples), frame, steps)
        kept = [
            group[..., geometry.margin // hop : stop].clone()
            for group, hop, stop in zip(groups, self._hops, steps, strict=True)
        ]
        return Subbands._make(kept, length, layout)


class StreamingSynthesis(_Stream):
    """`bank.inverse(sub)` for the pieces of a `StreamingAnalysis`, changed or not.

    The results, joined with that of `flush`, are the offline signal: of the same length, and not
    shifted. From input to output a stream lags by at most the sum of the two modules' `latency`.

    Examples:
        >>> import torchbank as tb
        >>> bank, x = tb.FilterBank.mel(16_000, 16), torch.randn(4000)
        >>> analysis, synthesis = StreamingAnalysis(bank), StreamingSynthesis(bank)
        >>> piece, taken = analysis(x)
        >>> first, given = synthesis(piece)
        >>> len(x) - len(first) <= analysis.latency + synthesis.latency
        True
        >>> second, given = synthesis(analysis.flush(taken), given)
        >>> torch.allclose(torch.cat([first, second, synthesis.flush(given)]), x, atol=1e-4)
        True
    """

    _state_type = _Bands

    @property
    def latency(self) -> int:
        """The samples by which the signal given out lags behind the bands taken in.

        It is the reach of the dual filters, so learning changes it; a stream keeps its first.
        """
        return synthesis_latency(self.bank)

    def forward(self, sub: Subbands, state: Any = None) -> tuple[Tensor, Any]:
        """The samples, `(..., time)`, that `sub` completes, and the state for the next call."""
        groups, geometry = complex_groups(self.bank, sub), geometry_of(self.bank)
        if state is None:
            reach = self.latency
            first = -max(round_up(reach, geometry.max_hop), geometry.margin)
            silence = [
                group.new_zeros(*group.shape[:-1], (-geometry.margin - first) // hop)
                for group, hop in zip(groups, self._hops, strict=True)
            ]
            state = _Bands(
                tuple(silence), first, -geometry.margin, 0, 0, reach, layout_of(self.bank).key
            )
        self._check(state)
        require_same_stream("sub", groups[0], state.groups[0], 2)
        if sub.start != state.end:
            raise ValueError(
                f"sub starts at sample {sub.start}, but the stream is at {state.end}; pass every "
                "piece once and in order, or start another stream with state=None"
            )
        state = state._replace(
            groups=tuple(torch.cat(pair, -1) for pair in zip(state.groups, groups, strict=True)),
            end=state.end + groups[0].shape[-1] * self._hops[0],
            length=state.length + sub.length,
        )
        stop = max(min(state.end - state.reach, state.length), state.done)
        first = max((stop - state.reach) // geometry.max_hop * geometry.max_hop, state.first)
        kept = tuple(
            group[..., (first - state.first) // hop :]
            for group, hop in zip(state.groups, self._hops, strict=True)
        )
        return self._samples(state, stop), state._replace(groups=kept, first=first, done=stop)

    def flush(self, state: Any) -> Tensor:
        """The rest of the signal. Pass the piece from the analysis' `flush` to `forward` first."""
        self._check(state)
        geometry = geometry_of(self.bank)
        if state.end < geometry.span(state.length) - geometry.lead:
            raise ValueError(
                f"the bands end at sample {state.end}, short of the signal's {state.length} and "
                "its margin; first pass the piece from StreamingAnalysis.flush to this module"
            )
        return self._samples(state, state.length)

    def _samples(self, state: _Bands, stop: int) -> Tensor:
        bank, geometry, like = self.bank, geometry_of(self.bank), state.groups[0]
        if stop == state.done:
            return (like.real if geometry.real else like).new_empty(*like.shape[:-2], 0)
        needed = max(state.end, stop + state.reach) - state.first
        size = fast_size(needed, max(geometry.max_hop, 2), coarse=True)
        first, count = state.done - state.first, stop - state.done
        periodic = geometry_of(bank, dual=True)._replace(periodic=True)
        dual = filters_of(bank, like.device).on(periodic, dual=True)
        if size <= LONG:
            frame = Frame(size, first, count, geometry.real)
            return synthesise(state.groups, dual.tables(size, like), frame)
        groups = [
            read_segment(group, 0, size // hop)
            for group, hop in zip(state.groups, self._hops, strict=True)
        ]
        return synthesise_signal(groups, size, dual).narrow(-1, first, count)
