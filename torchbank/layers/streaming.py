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
from .._core.kernel.transform import LONG, analyse_signal, synthesise_signal
from ..banks.base import require_bank
from ..banks.filterbank import FilterBank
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


def _require_same_stream(name: str, new: Tensor, held: Tensor, axes: int) -> None:
    if new.shape[:-axes] != held.shape[:-axes] or new.dtype != held.dtype:
        raise ValueError(
            f"{name} has batch shape {tuple(new.shape[:-axes])} and dtype {new.dtype}, but the "
            f"stream began with {tuple(held.shape[:-axes])} and {held.dtype}; keep them, or start "
            "another stream with state=None"
        )


class _Stream(nn.Module):
    _state_type: type

    def __init__(self, bank: FilterBank) -> None:
        super().__init__()
        self.bank = require_bank(bank, FilterBank)
        if bank._geometry.periodic:
            raise ValueError(
                "bank has boundary='circular', which needs the end; use boundary='zeros'"
            )

    def _check(self, state: Any) -> None:
        require_state(state, self._state_type, self)
        if not self.bank._made(state.key):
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
        return self.bank._lookahead

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Subbands, Any]:
        """The bands that `chunk`, `(..., time)`, completes, and the state for the next call."""
        chunk = self.bank._signal(chunk, allow_no_samples=True)
        margin, unit = self.bank._geometry.margin, self.bank._geometry.unit
        if state is None:
            state = _Input(
                chunk.new_zeros(*chunk.shape[:-1], 2 * margin), -margin, 0, self.bank._layout.key
            )
        self._check(state)
        _require_same_stream("chunk", chunk, state.samples, 1)
        samples, seen = torch.cat([state.samples, chunk], -1), state.seen + chunk.shape[-1]
        end = max(round_up(seen - self.latency, unit), state.done)
        piece = self._piece(samples, state.done, end, chunk.shape[-1], last=False)
        return piece, _Input(samples[..., end - state.done :], end, seen, state.key)

    def flush(self, state: Any) -> Subbands:
        """The rest of the bands, as if silence followed."""
        self._check(state)
        geometry = self.bank._geometry
        return self._piece(
            state.samples, state.done, geometry.span(state.seen) - geometry.lead, 0, last=True
        )

    def _piece(self, samples: Tensor, start: int, end: int, length: int, *, last: bool) -> Subbands:
        bank, geometry = self.bank, self.bank._geometry
        layout = dataclasses.replace(
            bank._layout, start=start, head=start == -geometry.lead, tail=last
        )
        if end == start:
            dtype = torch.promote_types(samples.dtype, torch.complex64)
            shapes = [(*samples.shape[:-1], count, 0) for count in layout.counts]
            return Subbands._make(
                [samples.new_empty(s, dtype=dtype) for s in shapes], length, layout
            )
        needed = max(samples.shape[-1], end - start + 2 * geometry.margin)
        size = fast_size(needed, max(geometry.unit, 2), coarse=True)
        steps = [(end - start + geometry.margin) // hop for hop in geometry.hops]
        if size > LONG:
            periodic, x = geometry._replace(periodic=True), read_segment(samples, 0, size)
            groups = analyse_signal(x, periodic, lambda n_fft: bank._tables(n_fft, x))
        else:
            frame = Frame(size, 0, samples.shape[-1], geometry.real)
            groups = analyse(samples, bank._tables(size, samples), frame, steps)
        kept = [
            group[..., geometry.margin // hop : stop].clone()
            for group, hop, stop in zip(groups, geometry.hops, steps, strict=True)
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
        return self.bank._stream_reach()

    def forward(self, sub: Subbands, state: Any = None) -> tuple[Tensor, Any]:
        """The samples, `(..., time)`, that `sub` completes, and the state for the next call."""
        groups, geometry = self.bank._complex_groups(sub), self.bank._geometry
        if state is None:
            reach = self.latency
            first = -max(round_up(reach, geometry.unit), geometry.margin)
            silence = [
                group.new_zeros(*group.shape[:-1], (-geometry.margin - first) // hop)
                for group, hop in zip(groups, geometry.hops, strict=True)
            ]
            state = _Bands(
                tuple(silence), first, -geometry.margin, 0, 0, reach, self.bank._layout.key
            )
        self._check(state)
        _require_same_stream("sub", groups[0], state.groups[0], 2)
        if sub.start != state.end:
            raise ValueError(
                f"sub starts at sample {sub.start}, but the stream is at {state.end}; pass every "
                "piece once and in order, or start another stream with state=None"
            )
        state = state._replace(
            groups=tuple(torch.cat(pair, -1) for pair in zip(state.groups, groups, strict=True)),
            end=state.end + groups[0].shape[-1] * geometry.hops[0],
            length=state.length + sub.length,
        )
        stop = max(min(state.end - state.reach, state.length), state.done)
        first = max((stop - state.reach) // geometry.unit * geometry.unit, state.first)
        kept = tuple(
            group[..., (first - state.first) // hop :]
            for group, hop in zip(state.groups, geometry.hops, strict=True)
        )
        return self._samples(state, stop), state._replace(groups=kept, first=first, done=stop)

    def flush(self, state: Any) -> Tensor:
        """The rest of the signal. Pass the piece from the analysis' `flush` to `forward` first."""
        self._check(state)
        geometry = self.bank._geometry
        if state.end < geometry.span(state.length) - geometry.lead:
            raise ValueError(
                f"the bands end at sample {state.end}, short of the signal's {state.length} and "
                "its margin; first pass the piece from StreamingAnalysis.flush to this module"
            )
        return self._samples(state, state.length)

    def _samples(self, state: _Bands, stop: int) -> Tensor:
        bank, geometry, like = self.bank, self.bank._geometry, state.groups[0]
        if stop == state.done:
            return (like.real if geometry.real else like).new_empty(*like.shape[:-2], 0)
        needed = max(state.end, stop + state.reach) - state.first
        size = fast_size(needed, max(geometry.unit, 2), coarse=True)
        first, count = state.done - state.first, stop - state.done
        if size <= LONG:
            frame = Frame(size, first, count, geometry.real)
            return synthesise(state.groups, bank._tables(size, like, dual=True), frame)
        groups = [
            read_segment(group, 0, size // hop)
            for group, hop in zip(state.groups, geometry.hops, strict=True)
        ]
        periodic = geometry._replace(periodic=True)
        x = synthesise_signal(groups, size, periodic, lambda n: bank._tables(n, like, dual=True))
        return x.narrow(-1, first, count)
