"""Streams of chunks of any size.

Each call transforms the samples that it holds, and keeps the part that their ends cannot reach.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._arguments import typed
from .._module import DesignedModule, Layer
from .._ops.analysis import analyse, synthesise
from .._ops.causal import buffered
from .._ops.fft import fast_size, round_up
from .._ops.frames import Clock, pooled
from .._ops.segments import read_segment
from .._ops.signals import as_signal
from ..banks.filtering import FilteringBank, require_filters, signal_for
from ..features.constant_q import ConstantQ
from ..features.front_end import FrontEnd
from ..features.pcen import PCEN
from ..subbands import Subbands


def design_key(module: nn.Module) -> int:
    """A checksum of the designs of a module and its parts."""
    parts = [part for part in module.modules() if isinstance(part, DesignedModule)]
    return zlib.crc32(b"".join(part.get_extra_state().numpy().tobytes() for part in parts))


def streamable(source: Any) -> Any:
    """Return a bank or front end, unless it needs the whole signal."""
    if isinstance(source, FrontEnd):
        if source._whole_clip:
            raise ValueError(
                f"this {type(source).__name__} cannot stream, since {source._whole_clip}; call it "
                "on whole clips"
            )
    elif require_filters(source)._geometry.periodic:
        raise ValueError("bank has boundary='circular', which needs the end; use boundary='zeros'")
    return source


def frame_latency(cut: Any) -> int:
    """How far past `t * hop` an STFT's frame `t` reads, mirrored or not, or needs the signal."""
    return max(cut.size - cut.lead - 1 - min(cut.zeros + cut.after, 0), cut.before)


class _State(NamedTuple):
    owner: tuple[str, int]
    held: Sequence[Tensor]
    """The input, or its bands, from sample `first` to sample `end`."""
    first: int
    end: int
    done: int
    """The sample or frame up to which results have been given out."""
    length: int = 0
    """The samples of the signal that the input so far stands for."""
    carried: Any = None
    """PCEN's smoother, or the reach with which a synthesis began."""


class _Stream(Layer):
    """Holds on to as much of its input as later results need. A subclass says what those are."""

    _axes = 1
    """Those of its input after the batch's."""
    _ready: Callable[[_State], int]
    """Up to where the input completes the results."""
    _needed: Callable[[_State, int], int]
    """The first sample that the results from a given one on read."""
    _between: Callable[[_State, int], tuple[Any, Any]]
    """The results from `state.done` to a given one, and what is carried to the next."""

    @functools.cached_property
    def _owner(self) -> tuple[str, int]:
        return type(self).__name__, design_key(self)

    def _own(self, state: Any) -> _State:
        if not isinstance(state, _State) or state.owner[0] != type(self).__name__:
            found = f"a {state.owner[0]}'s" if isinstance(state, _State) else type(state).__name__
            raise TypeError(
                f"state is {found}, not a state of {type(self).__name__}; pass the second result "
                "of its last call (and None only to its first)"
            )
        if state.owner != self._owner:
            raise ValueError(
                "state comes from a stream on another bank or transform; start with state=None"
            )
        return state

    def _advance(
        self, state: _State, new: Sequence[Tensor], hops: Sequence[int], length: int
    ) -> tuple[Any, _State]:
        found, began = ((tuple(x.shape[: -self._axes]), x.dtype) for x in (new[0], state.held[0]))
        if found != began:
            raise ValueError(
                f"the input has batch shape and dtype {found}, but the stream began with {began}; "
                "keep them, or start another stream with state=None"
            )
        end = state.end + new[0].shape[-1] * hops[0]
        state = state._replace(end=end, length=state.length + length)
        stop = max(self._ready(state), state.done)
        first = min(max(self._needed(state, stop), state.first), end)
        counts = [(end - first) // hop for hop in hops]
        joined, held = zip(*map(buffered, state.held, new, counts), strict=True)
        result, carried = self._between(state._replace(held=joined), stop)
        kept = [tensor.clone() for tensor in held]  # A view would hold on to the whole chunk.
        return result, state._replace(held=kept, first=first, done=stop, carried=carried)

    def _take(self, chunk: Tensor, state: Any, done: int = 0) -> tuple[Any, _State]:
        """`_advance` for a chunk of a signal."""
        state = _State(self._owner, [chunk[..., :0]], 0, 0, done) if state is None else state
        return self._advance(self._own(state), [chunk], [1], chunk.shape[-1])


def _period(bank: FilteringBank, count: int) -> int:
    return fast_size(count, max(bank._geometry.max_hop, 2), coarse=True)


def _bands(bank: FilteringBank, state: _State, start: int, stop: int, inner: bool) -> list[Tensor]:
    """The groups from sample `start` to `stop`, which are multiples of the largest hop."""
    (samples,), geometry = state.held, bank._geometry
    size, margin = _period(bank, stop - start + 2 * geometry.margin), geometry.margin
    filters = bank._filters(samples.device, inner).on(geometry._replace(periodic=True))
    groups = analyse(read_segment(samples, start - margin - state.first, size), filters)
    pairs = zip(groups, filters.spec.hops, strict=True)
    return [y.narrow(-1, margin // hop, (stop - start) // hop).clone() for y, hop in pairs]


class _BankStream(_Stream):
    def __init__(self, bank: FilteringBank) -> None:
        super().__init__()
        self.bank: FilteringBank = streamable(require_filters(bank))


class StreamingAnalysis(_BankStream):
    """`bank(x)` for a signal that arrives in chunks of any size.

    `Subbands.cat` of all the pieces, with that of `flush`, is the offline result. A piece covers a
    whole number of the largest hop, often none. The module holds no state, so it serves any number
    of streams; a state is never changed by a call.

    Examples:
        >>> import torch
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

    @property
    def latency(self) -> int:
        """The most samples by which the bands given out lag behind the input taken in."""
        return self.bank._lookahead

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Subbands, Any]:
        """The bands that `chunk`, `(..., time)`, completes, and the state for the next call."""
        chunk = signal_for(self.bank, chunk, allow_no_samples=True)
        (groups, layout), state = self._take(chunk, state, self.bank._layout.start)
        return Subbands._make(groups, chunk.shape[-1], layout), state

    def flush(self, state: Any) -> Subbands:
        """The rest of the bands, as if silence followed."""
        state, geometry = self._own(state), self.bank._geometry
        groups, layout = self._between(state, geometry.span(state.end) - geometry.lead)[0]
        return Subbands._make(groups, 0, dataclasses.replace(layout, tail=True))

    def _ready(self, state: _State) -> int:
        return round_up(state.end - self.latency, self.bank._geometry.max_hop)

    def _needed(self, state: _State, stop: int) -> int:
        return stop - self.bank._geometry.margin

    def _between(self, state: _State, stop: int) -> tuple[Any, None]:
        layout, (x,), start = self.bank._layout, state.held, state.done
        layout = dataclasses.replace(layout, start=start, head=start == layout.start, tail=False)
        if stop > start:
            return (_bands(self.bank, state, start, stop, False), layout), None
        empty = x.new_empty(*x.shape[:-1], layout.n_bands, 0, dtype=x.dtype.to_complex())
        return (empty.split(list(layout.counts), -2), layout), None


class StreamingSynthesis(_BankStream):
    """`bank.inverse(sub)` for the pieces of a `StreamingAnalysis`, changed or not.

    The results, joined with that of `flush`, are the offline signal: of the same length, and not
    shifted. From input to output a stream lags by at most the sum of the two modules' `latency`.

    Examples:
        >>> import torch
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

    _axes = 2

    @property
    def latency(self) -> int:
        """The samples by which the signal given out lags behind the bands taken in.

        It is the reach of the dual filters, so learning changes it; a stream keeps its first.
        """
        return self.bank._stream_reach()

    def forward(self, sub: Subbands, state: Any = None) -> tuple[Tensor, Any]:
        """The samples, `(..., time)`, that `sub` completes, and the state for the next call."""
        groups, layout = self.bank._own_groups(sub), self.bank._layout
        if state is None:
            empty = [group[..., :0] for group in groups]
            state = _State(self._owner, empty, layout.start, layout.start, 0, 0, self.latency)
        if sub.start != self._own(state).end:
            raise ValueError(
                f"sub starts at sample {sub.start}, but the stream is at {state.end}; pass every "
                "piece once and in order, or start another stream with state=None"
            )
        return self._advance(state, groups, [hop for hop, _ in layout.hops], sub.length)

    def flush(self, state: Any) -> Tensor:
        """The rest of the signal. Pass the piece from the analysis' `flush` to `forward` first."""
        state, geometry = self._own(state), self.bank._geometry
        if state.end < geometry.span(state.length) - geometry.lead:
            raise ValueError(
                f"the bands end at sample {state.end}, short of the signal's {state.length} and "
                "its margin; first pass the piece from StreamingAnalysis.flush to this module"
            )
        return self._between(state, state.length)[0]

    def _ready(self, state: _State) -> int:
        return min(state.end - state.carried, state.length)

    def _needed(self, state: _State, stop: int) -> int:
        return -round_up(state.carried - stop, self.bank._geometry.max_hop)

    def _between(self, state: _State, stop: int) -> tuple[Tensor, int]:
        bank, like, reach = self.bank, state.held[0], state.carried
        if stop == state.done:
            like = like.real if bank._geometry.real else like
            return like.new_empty(*like.shape[:-2], 0), reach
        start = min(self._needed(state, state.done), state.first)
        size = _period(bank, max(state.end, stop + reach) - start)
        dual = bank._filters(like.device).on(bank._dual_geometry._replace(periodic=True), dual=True)
        pairs = zip(state.held, dual.spec.hops, strict=True)
        groups = [read_segment(y, (start - state.first) // hop, size // hop) for y, hop in pairs]
        return synthesise(groups, size, dual)[..., state.done - start : stop - start], reach


class StreamingSpectrogram(_Stream):
    """A front end for a signal that arrives in chunks of any size.

    The results, joined along their frames with that of `flush`, are the offline frames, with any
    compression. The module shares the front end's parameters, and holds no state.

    Args:
        spectrogram: A `BandSpectrogram`, `MelSpectrogram` or `Fbank`, or AST's `FeatureExtractor`,
            which then gives its frames as a tensor, neither cut nor padded to `max_length`. One
            that needs the whole clip is refused, with the reason.

    Examples:
        >>> import torch
        >>> from torchbank import BandSpectrogram
        >>> stream = StreamingSpectrogram(BandSpectrogram.mel(16_000, 40, hop_length=160))
        >>> first, state = stream(torch.randn(16_000))
        >>> torch.cat([first, stream.flush(state)], -1).shape
        torch.Size([40, 101])
    """

    def __init__(self, spectrogram: FrontEnd) -> None:
        super().__init__()
        typed("spectrogram", spectrogram, FrontEnd, "a front end; pass one such as MelSpectrogram")
        self.spectrogram: Any = streamable(spectrogram)
        if spectrogram._cut is None:
            streamable(spectrogram.bank)

    # Format 1 held the bank a second time, in `analysis`.
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.pop("analysis", None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for key in [key for key in state_dict if key.startswith(prefix + "analysis.")]:
            del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @functools.cached_property
    def _half_window(self) -> int:
        bank = self.spectrogram.bank
        return self.spectrogram._framing.half(max(bank.hops[bank.inner]))

    @property
    def latency(self) -> int:
        """Frame `t` comes out with the input's sample `t * hop_length + latency`."""
        if (cut := self.spectrogram._cut) is not None:
            return frame_latency(cut)
        return self.spectrogram.bank._lookahead + self._half_window

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The frames that `chunk`, `(..., time)`, completes, and the next state."""
        if self.spectrogram._cut is None:
            chunk = signal_for(self.spectrogram.bank, chunk, allow_no_samples=True)
            return self._take(chunk, state)
        return self._take(as_signal(chunk, name="chunk", allow_no_samples=True), state)

    def flush(self, state: Any) -> Tensor:
        """The rest of the frames, with the signal's end padded as offline."""
        layer, end = self.spectrogram, self._own(state).end
        total = layer._count(end) if layer._cut is None else layer._cut.count(end) * (end > 0)
        return self._between(state, total)[0]

    def _ready(self, state: _State) -> int:
        return 1 + (state.end - 1 - self.latency) // self.spectrogram._grid[0]

    def _needed(self, state: _State, stop: int) -> int:
        layer, cut = self.spectrogram, self.spectrogram._cut
        if cut is not None:  # A frame's length is enough to mirror at the end.
            return min(stop * cut.hop - cut.lead, state.end - cut.size - 1)
        geometry = layer.bank._geometry
        return stop * layer.hop_length - self._half_window - geometry.max_hop - geometry.margin

    def _between(self, state: _State, stop: int) -> tuple[Tensor, Tensor | None]:
        layer, (x,), count = self.spectrogram, state.held, stop - state.done
        if count <= 0:
            empty = x.real.new_empty(*x.shape[:-1], layer.n_bands, 0)
            return empty.movedim(-1, layer._time_axis), state.carried
        if (cut := layer._cut) is not None:
            start = state.done * cut.hop - cut.lead - state.first
            values = layer._reader(x)(cut.read(x, start, start + (count - 1) * cut.hop + cut.size))
        else:
            half, centre = self._half_window, state.done * layer.hop_length
            max_hop, margin = layer.bank._geometry.max_hop, layer.bank._geometry.margin
            start = max(-round_up(half - centre, max_hop), -margin)
            end = round_up(min((stop - 1) * layer.hop_length + half, state.end + margin), max_hop)
            groups = _bands(layer.bank, state, start, end, True)
            clocks = [Clock(start - centre, (end - start) // y.shape[-1]) for y in groups]
            values = pooled(groups, clocks, layer._framing, count)
        if isinstance(getattr(layer, "compression", None), PCEN):
            return layer.compression._resume(layer._uncompressed(values), state.carried)
        return layer._compressed(values), None


class StreamingCQT(_Stream):
    """A `CQT`, `HarmonicCQT` or `Chroma` for a signal that arrives in chunks of any size.

    The results, joined on the last axis with that of `flush`, are the offline frames. The module
    shares the transform's parameters, and holds no state.

    Args:
        cqt: The transform.

    Examples:
        >>> import torch
        >>> from torchbank import CQT
        >>> stream = StreamingCQT(CQT(22_050))
        >>> first, state = stream(torch.randn(22_050))
        >>> torch.cat([first, stream.flush(state)], -1).shape
        torch.Size([84, 44])
    """

    def __init__(self, cqt: ConstantQ) -> None:
        super().__init__()
        typed("cqt", cqt, ConstantQ, "constant-Q; pass a CQT, HarmonicCQT or Chroma")
        self.cqt = cqt

    @property
    def latency(self) -> int:
        """Frame `m` comes out with the input's sample `m * hop_length + latency`."""
        return self.cqt._reach

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The frames that `chunk`, `(..., time)`, completes, and the next state."""
        return self._take(as_signal(chunk, name="chunk", allow_no_samples=True), state)

    def flush(self, state: Any) -> Tensor:
        """The rest of the frames, with the signal's end padded as offline."""
        end = self._own(state).end
        return self._between(state, (end > 0) + end // self.cqt.hop_length)[0]

    def _ready(self, state: _State) -> int:
        return 1 + (state.end - 1 - self.latency) // self.cqt.hop_length

    def _needed(self, state: _State, stop: int) -> int:
        # One frame more than the filters reach leaves enough to mirror at the end.
        return (stop - 2 - self.latency // self.cqt.hop_length) * self.cqt.hop_length

    def _between(self, state: _State, stop: int) -> tuple[Tensor, None]:
        cqt, (x,), first = self.cqt, state.held, state.first // self.cqt.hop_length
        if stop > state.done:
            return cqt._finished(cqt._frames(x)[..., state.done - first : stop - first]), None
        shape = *x.shape[:-1], len(cqt._bins.frequencies), 0
        return cqt._finished(x.new_empty(shape, dtype=x.dtype.to_complex())), None
