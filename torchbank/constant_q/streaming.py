"""Constant-Q frames chunk by chunk."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..layers.streaming import require_state
from .frames import ConstantQ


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
