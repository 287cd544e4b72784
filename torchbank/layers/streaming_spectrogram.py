"""A BandSpectrogram chunk by chunk."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.dsp.frames import Clock
from .._core.dsp.signals import as_signal
from .._core.power.pooling import pooled
from ..banks.base import layout_of
from ..banks.filtering import geometry_of, inner_rows
from ..subbands import Subbands
from .pcen import PCEN
from .spectrogram import BandSpectrogram
from .stft_frames import STFTFrames
from .streaming import StreamingAnalysis, require_same_stream, require_state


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
        if (stft := self.spectrogram._stft) is not None:
            return stft.size // 2
        return self.analysis.latency + self._half_window

    def forward(self, chunk: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """The frames, `(..., bands, frames)`, that `chunk` completes, and the next state."""
        if (stft := self.spectrogram._stft) is not None:
            chunk = as_signal(chunk, name="chunk", allow_no_samples=True, overhead=3 * stft.size)
            state = _Samples(chunk[..., :0], 0, 0, None) if state is None else state
            require_state(state, _Samples, self)
            require_same_stream("chunk", chunk, state.samples, 1)
            samples, seen = torch.cat([state.samples, chunk], -1), state.seen + chunk.shape[-1]
            ready = 1 + (seen - 1 - self.latency) // self.spectrogram.hop_length
            return self._read(stft, state._replace(samples=samples, seen=seen), max(ready, 0))
        if state is not None:
            require_state(state, _Frames, self)
        piece, taken = self.analysis(chunk, None if state is None else state.analysis)
        ready = 1 + (taken.seen - 1 - self.latency) // self.spectrogram.hop_length
        if state is None:
            state = _Frames(taken, (), piece.start, 0, None)
        return self._advance(state._replace(analysis=taken), piece, max(ready, 0))

    def flush(self, state: Any) -> Tensor:
        """The rest of the frames, as if silence followed; for `from_stft`, a reflection."""
        if (stft := self.spectrogram._stft) is not None:
            require_state(state, _Samples, self)
            return self._read(stft, state, self.spectrogram._count(state.seen) * (state.seen > 0))[
                0
            ]
        require_state(state, _Frames, self)
        total = 1 + state.analysis.seen // self.spectrogram.hop_length
        return self._advance(state, self.analysis.flush(state.analysis), total)[0]

    def _read(self, stft: STFTFrames, state: _Samples, stop: int) -> tuple[Tensor, _Samples]:
        layer, (samples, seen, done, level) = self.spectrogram, state
        frames = samples.new_empty(*samples.shape[:-1], layer.n_bands, 0)
        if stop > done:
            # Only at the signal's own ends does a frame reach the reflection.
            padded = stft.padded(samples, layer.hop_length)
            padded = padded[..., done * layer.hop_length - seen + samples.shape[-1] :]
            power = stft.power(
                padded, stft.matrices(layer.bank, samples), layer.hop_length, stop - done
            )
            frames, level = self._compressed(power, level)
        return frames, _Samples(samples[..., -stft.size - 1 :].clone(), seen, stop, level)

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
