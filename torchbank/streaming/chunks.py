"""Streams of chunks of any size.

Each call transforms the samples it holds as one period of a periodic signal, and keeps the part
that the wrap-around cannot reach.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._ops.analysis import analyse_frame, analyse_signal, synthesise_frame, synthesise_signal
from .._ops.fft import fast_size, round_up
from .._ops.frames import Clock
from .._ops.plan import LONG, Frame
from .._ops.power import pooled
from .._ops.segments import read_segment
from .._ops.signals import as_signal
from ..banks.base import layout_of, made_by
from ..banks.filtering import (
    FilteringBank,
    analysis_latency,
    complex_groups,
    filters_of,
    geometry_of,
    inner_rows,
    require_filters,
    signal_for,
    synthesis_latency,
)
from ..features.constant_q import ConstantQ
from ..features.pcen import PCEN
from ..features.spectrogram import BandSpectrogram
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
            groups = analyse_frame(samples, filters.tables(size, samples), frame, steps)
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
            return synthesise_frame(state.groups, dual.tables(size, like), frame)
        groups = [
            read_segment(group, 0, size // hop)
            for group, hop in zip(state.groups, self._hops, strict=True)
        ]
        return synthesise_signal(groups, size, dual).narrow(-1, first, count)


class _Frames(NamedTuple):
    analysis: Any
    groups: tuple[Tensor, ...]
    """The inner bands from sample `first` on."""
    first: int
    done: int
    """The frames given out."""
    level: Tensor | None
    """PCEN's smoother."""


class _Samples(NamedTuple):
    """The state for a layer of `from_stft`, whose frames read the input itself."""

    samples: Tensor
    """The last input, as far back as a frame or a reflection may reach."""
    seen: int
    done: int
    level: Tensor | None


class StreamingSpectrogram(nn.Module):
    """A `BandSpectrogram` for a signal that arrives in chunks of any size.

    The results, joined on the last axis with that of `flush`, are the offline frames, with any
    compression. The module shares the spectrogram's parameters, and holds no state.

    Examples:
        >>> offline = BandSpectrogram.mel(16_000, 40, hop_length=160)
        >>> stream = StreamingSpectrogram(offline)
        >>> first, state = stream(torch.randn(16_000))
        >>> torch.cat([first, stream.flush(state)], -1).shape
        torch.Size([40, 101])
    """

    def __init__(self, spectrogram: BandSpectrogram) -> None:
        super().__init__()
        if not isinstance(spectrogram, BandSpectrogram):
            raise TypeError(
                f"spectrogram is a {type(spectrogram).__name__}; pass "
                "BandSpectrogram(bank, hop_length)"
            )
        self.spectrogram = spectrogram
        self.analysis = StreamingAnalysis(spectrogram.bank)  # type: ignore[arg-type]

    @property
    def _half_window(self) -> int:
        bank = self.analysis.bank
        return self.spectrogram._framing.half(max(bank.hops[bank.inner]))

    @property
    def latency(self) -> int:
        """Frame `t` comes out with the input's sample `t * hop_length + latency`."""
        if (cut := self.spectrogram._cut) is not None:
            return max(cut.size - cut.lead - 1, cut.lead)
        return self.analysis.latency + self._half_window

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The frames, `(..., bands, frames)`, that `chunk` completes, and the next state."""
        if self.spectrogram._cut is not None:
            chunk = as_signal(chunk, name="chunk", allow_no_samples=True)
            state = _Samples(chunk[..., :0], 0, 0, None) if state is None else state
            require_state(state, _Samples, self)
            require_same_stream("chunk", chunk, state.samples, 1)
            samples, seen = torch.cat([state.samples, chunk], -1), state.seen + chunk.shape[-1]
            ready = 1 + (seen - 1 - self.latency) // self.spectrogram.hop_length
            return self._read(state._replace(samples=samples, seen=seen), max(ready, 0))
        if state is not None:
            require_state(state, _Frames, self)
        piece, taken = self.analysis(chunk, None if state is None else state.analysis)
        ready = 1 + (taken.seen - 1 - self.latency) // self.spectrogram.hop_length
        if state is None:
            state = _Frames(taken, (), piece.start, 0, None)
        return self._advance(state._replace(analysis=taken), piece, max(ready, 0))

    def flush(self, state: Any) -> Tensor:
        """The rest of the frames, as if silence followed; for `from_stft`, a reflection."""
        if self.spectrogram._cut is not None:
            require_state(state, _Samples, self)
            return self._read(state, self.spectrogram._count(state.seen) * (state.seen > 0))[0]
        require_state(state, _Frames, self)
        total = 1 + state.analysis.seen // self.spectrogram.hop_length
        return self._advance(state, self.analysis.flush(state.analysis), total)[0]

    def _read(self, state: _Samples, stop: int) -> tuple[Tensor, _Samples]:
        layer, (samples, seen, done, level) = self.spectrogram, state
        frames, cut = samples.new_empty(*samples.shape[:-1], layer.n_bands, 0), layer._cut
        assert cut is not None
        if stop > done:
            # Only at the signal's own ends does a frame reach the reflection.
            start = done * cut.hop - cut.lead - seen + samples.shape[-1]
            padded = cut.read(samples, start, start + (stop - done - 1) * cut.hop + cut.size)
            power = layer._reader(samples)(padded)
            frames, level = self._compressed(power, level)
        return frames, _Samples(samples[..., -cut.size - 1 :].clone(), seen, stop, level)

    def _compressed(self, power: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor | None]:
        layer = self.spectrogram
        if isinstance(layer.compression, PCEN):
            return layer.compression._resume(layer._uncompressed(power), level)
        return layer._compressed(power), None

    def _advance(self, state: _Frames, piece: Subbands, stop: int) -> tuple[Tensor, _Frames]:
        layer, bank = self.spectrogram, self.analysis.bank
        bands, max_hop = inner_rows(bank), geometry_of(bank).max_hop
        hops = [layout_of(bank).hops[g][0] for g, _, _ in bands]
        groups = [piece.groups[g].narrow(-2, first, count) for g, first, count in bands]
        if state.groups:
            groups = [torch.cat(pair, -1) for pair in zip(state.groups, groups, strict=True)]
        if stop == state.done:
            nothing = groups[0].real.new_empty(*groups[0].shape[:-2], layer.n_bands, 0)
            return nothing, state._replace(groups=tuple(groups))
        offset, count = state.first - state.done * layer.hop_length, stop - state.done
        clocks = [Clock(offset, hop) for hop in hops]
        frames, level = self._compressed(pooled(groups, clocks, layer._framing, count), state.level)
        needed = min(stop * layer.hop_length - self._half_window, state.analysis.done)
        first = max(needed // max_hop * max_hop, state.first)
        kept = [g[..., (first - state.first) // hop :] for g, hop in zip(groups, hops, strict=True)]
        return frames, _Frames(state.analysis, tuple(kept), first, stop, level)


class _Buffer(NamedTuple):
    samples: Tensor
    """The input from the centre of frame `first` on."""
    first: int
    done: int
    """The frames given out."""


class StreamingCQT(nn.Module):
    """A `CQT`, `HarmonicCQT` or `Chroma` for a signal that arrives in chunks of any size.

    The results, joined on the last axis with that of `flush`, are the offline frames. The module
    shares the transform's parameters, and holds no state.

    Args:
        cqt: The transform.

    Examples:
        >>> from torchbank import CQT
        >>> stream = StreamingCQT(CQT(22_050))
        >>> first, state = stream(torch.randn(22_050))
        >>> torch.cat([first, stream.flush(state)], -1).shape
        torch.Size([84, 44])
    """

    def __init__(self, cqt: ConstantQ) -> None:
        super().__init__()
        if not isinstance(cqt, ConstantQ):
            raise TypeError(f"cqt is a {type(cqt).__name__}; pass a CQT, HarmonicCQT or Chroma")
        self.cqt = cqt

    @property
    def latency(self) -> int:
        """Frame `m` comes out with the input's sample `m * hop_length + latency`."""
        return self.cqt._reach

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The frames that `chunk`, `(..., time)`, completes, and the next state."""
        samples, first, done = self.cqt._signal(chunk, allow_no_samples=True), 0, 0
        if state is not None:
            require_state(state, _Buffer, self)
            earlier, first, done = state
            if earlier.shape[:-1] != samples.shape[:-1]:
                raise ValueError(
                    f"chunk has shape {tuple(chunk.shape)}, but the stream began with the leading "
                    f"shape {tuple(earlier.shape[:-1])}; keep it, or start again with state=None"
                )
            samples = torch.cat([earlier, samples], -1)
        hop = self.cqt.hop_length
        stop = max(first + 1 + (samples.shape[-1] - 1 - self.latency) // hop, done)
        frames = self._between(_Buffer(samples, first, done), stop)
        # One frame more than the filters reach leaves enough to mirror at the end.
        keep = max(stop - 2 - self.latency // hop, first)
        return frames, _Buffer(samples[..., (keep - first) * hop :].clone(), keep, stop)

    def flush(self, state: Any) -> Tensor:
        """The rest of the frames, with the signal's end padded as offline."""
        require_state(state, _Buffer, self)
        count = state.samples.shape[-1]
        return self._between(state, state.first + (count > 0) + count // self.cqt.hop_length)

    def _between(self, state: _Buffer, stop: int) -> Tensor:
        samples, first, done = state
        if stop == done:
            shape = *samples.shape[:-1], len(self.cqt._bins.frequencies), 0
            return self.cqt._finished(samples.new_empty(shape, dtype=samples.dtype.to_complex()))
        return self.cqt._finished(self.cqt._frames(samples)[..., done - first : stop - first])
