"""A BandSpectrogram chunk by chunk."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.dsp.frames import Clock
from .._core.power.pooling import pooled
from ..banks.base import layout_of
from ..banks.filtering import geometry_of, inner_rows
from ..subbands import Subbands
from .pcen import PCEN
from .spectrogram import BandSpectrogram
from .streaming import StreamingAnalysis, require_state


class _Frames(NamedTuple):
    analysis: Any
    groups: tuple[Tensor, ...]
    """The inner bands from sample `first` on."""
    first: int
    done: int
    """The frames given out."""
    level: Tensor | None
    """PCEN's smoother."""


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
        return self.analysis.latency + self._half_window

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The frames, `(..., bands, frames)`, that `chunk` completes, and the next state."""
        if state is not None:
            require_state(state, _Frames, self)
        piece, taken = self.analysis(chunk, None if state is None else state.analysis)
        ready = 1 + (taken.seen - 1 - self.latency) // self.spectrogram.hop_length
        if state is None:
            state = _Frames(taken, (), piece.start, 0, None)
        return self._advance(state._replace(analysis=taken), piece, max(ready, 0))

    def flush(self, state: Any) -> Tensor:
        """The rest of the frames, as if silence followed."""
        require_state(state, _Frames, self)
        total = 1 + state.analysis.seen // self.spectrogram.hop_length
        return self._advance(state, self.analysis.flush(state.analysis), total)[0]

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
        power, level = pooled(groups, clocks, layer._framing, count), None
        if isinstance(layer.compression, PCEN):
            frames, level = layer.compression._resume(layer._uncompressed(power), state.level)
        else:
            frames = layer._compressed(power)
        needed = min(stop * layer.hop_length - self._half_window, state.analysis.done)
        first = max(needed // max_hop * max_hop, state.first)
        kept = [g[..., (first - state.first) // hop :] for g, hop in zip(groups, hops, strict=True)]
        return frames, _Frames(state.analysis, tuple(kept), first, stop, level)
