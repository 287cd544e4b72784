"""The short-time Fourier transform of the exact front ends: padding, frames and their spectra."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import fft
from .modes import eager, for_onnx, matmul, readable, recorded, tracing, writable
from .segments import cut_blocks, folded, padded
from .signals import root

Map = Callable[[Tensor], Tensor]

_CACHED_SAMPLES = 1 << 19
"""The frames of a block hold so many samples on a CPU, and so stay in its cache."""
_DEVICE_SAMPLES = 1 << 27
_MOST_DFT = 1 << 22
"""The entries of a DFT matrix in an ONNX graph."""


class Cut(NamedTuple):
    """Where the frames of a signal lie.

    The signal gets `zeros` zeros at each end. Then it is extended by `before` and `after` samples,
    or shortened where those are negative. `mode` is one of `torch.nn.functional.pad`'s, or
    `"symmetric"`, which unlike `"reflect"` repeats the last sample.
    """

    size: int
    hop: int
    before: int = 0
    after: int = 0
    mode: str = "reflect"
    zeros: int = 0

    @property
    def lead(self) -> int:
        """Frame `t` begins at sample `t * hop - lead`."""
        return self.before + self.zeros

    def count(self, length: Any) -> Any:
        """The frames of a signal, for a length or a tensor of them."""
        spare = length + (self.lead + self.zeros + self.after - self.size + self.hop)
        spare = spare.clamp(min=0) if isinstance(spare, Tensor) else max(spare, 0)
        return spare // self.hop

    def frames(self, samples: Tensor) -> Tensor:
        """`(..., frames, size)`: the whole frames in padded samples."""
        return cut_blocks(samples, self.size, self.hop)

    def padded(self, x: Tensor, counts: Tensor | None = None) -> Tensor:
        """The padded signal, and at least one frame of it. Its rows end at `counts`, `(..., 1)`."""
        length, after = x.shape[-1], self.zeros + self.after
        if not tracing() and counts is None:
            return self.read(x, -self.lead, max(length + after, self.size - self.lead))
        # A graph cannot compare sizes, so it pads as the shortest signal needs.
        stop = length + max(after, self.size - self.lead - 1, 0)
        if counts is not None:
            return self._at(x, -self.lead, stop, counts)
        ends = self._at(x, -max(self.lead, 0), 0), self._at(x, length, stop)
        return torch.cat([ends[0], x, ends[1]], -1)[..., max(-self.lead, 0) :]

    def read(self, x: Tensor, start: int, stop: int) -> Tensor:
        """Samples `start` to `stop` of `x`, and of its padding where they lie outside it."""
        length = x.shape[-1]
        inside = x if start <= 0 and stop >= length else x[..., max(start, 0) : max(stop, 0)]
        before, after = max(-start - self.zeros, 0), max(stop - length - self.zeros, 0)
        # A circle is padded with its far end, which a part of the signal lacks.
        part = self.mode == "circular" and min(-start, stop - length) < self.zeros
        if inside.shape[-1] > max(before, after) + 2 and not (part and before + after):
            if self.zeros:
                inside = padded(inside, max(-start, 0) - before, max(stop - length, 0) - after)
            return _extended(inside, before, after, self.mode)
        first, last = min(max(start, 0), stop), min(max(start, length), stop)
        return torch.cat([self._at(x, start, first), inside, self._at(x, last, stop)], -1)

    def _at(self, x: Tensor, start: int, stop: int, counts: Tensor | None = None) -> Tensor:
        places = torch.arange(stop - start, device=x.device) + (start + self.zeros)
        own = places.new_full((), x.shape[-1]) if counts is None else counts
        places = folded(places, own + 2 * self.zeros, self.mode) - self.zeros
        index = places.minimum(own - 1).clamp(min=0).expand(*x.shape[:-1], -1)
        return torch.where((places >= 0) & (places < own), x.gather(-1, index), 0)


def _extended(x: Tensor, before: int, after: int, mode: str) -> Tensor:
    """`x` with fewer samples at each end than it has itself.

    torch's own reflection has wrong gradients on MPS past 65,536 samples, and none that repeat on
    CUDA.
    """
    most = max(before, after)
    if mode == "constant" or not most:
        return padded(x, before, after)
    if mode == "circular":
        first, last = x[..., -most:], x[..., :most]
    elif mode == "replicate":
        first, last = [end.expand_as(x[..., :most]) for end in (x[..., :1], x[..., -1:])]
    else:
        inner = x[..., 1:-1] if mode == "reflect" else x
        first, last = inner.unfold(-1, most, inner.shape[-1] - most).flip(-1).unbind(-2)
    if before != after:
        first, last = first[..., most - before :], last[..., :after]
    return torch.cat([first, x, last], -1)


def centred_cut(n_fft: int, win_length: int, hop: int, margin: int, mode: str, zeros: int) -> Cut:
    """The frames of `torch.stft`, with `margin` samples of padding in all.

    The zeros around a window shorter than `n_fft` turn only the phases, so frames leave them out.
    """
    spare = n_fft - win_length
    before, after = margin // 2 - spare // 2, (margin + 1) // 2 - (spare + 1) // 2
    return Cut(win_length, hop, before, after, mode, zeros)


def spectrum(frames: Tensor, n_fft: int, power: float) -> Tensor:
    """`abs(rfft(frames, n_fft)) ** power`."""
    if for_onnx() and frames.shape[-1] * n_fft <= _MOST_DFT:
        squares = _squares_by_products(frames, n_fft)
    else:
        bins = fft.rfft(frames, n_fft)
        parts, spare = torch.view_as_real(bins), writable(bins)
        if power == 1 and spare:
            return bins.abs()
        squares = torch.add(*(parts.mul_(parts) if spare else parts * parts).unbind(-1))
    return squares if power == 2 else root(squares, power / 2)


def _squares_by_products(frames: Tensor, n_fft: int) -> Tensor:
    """For onnxruntime, whose own DFT is several times slower.

    About its middle, a frame's even part meets only the cosines, and its odd part the sines.
    """
    size = frames.shape[-1]
    time = np.arange(half := (size + 1) // 2)[:, None] - (size - 1) / 2
    waves = np.exp(2j * np.pi / n_fft * time * np.arange(n_fft // 2 + 1)) / (1 + (time == 0))
    early, late = frames[..., :half], frames[..., -half:].flip(-1)
    real = matmul(early + late, frames.new_tensor(waves.real))
    imag = matmul(early - late, frames.new_tensor(waves.imag))
    return real * real + imag * imag


def zero_frames_past(values: Tensor, counts: Tensor) -> Tensor:
    """`(..., frames, bands)` with zeros from frame `counts`, `(..., 1)`, onward."""
    own = torch.arange(values.shape[-2], device=values.device) < counts
    return torch.where(own.unsqueeze(-1), values, 0)


def framed(read: Map, x: Tensor, cut: Cut, counts: Tensor | None, bands: int, *used: Any) -> Tensor:
    """`(..., frames, bands)`: all frames of `x`, with zeros past those of a clip's own `counts`.

    Unless `x` needs a gradient they are taken in blocks, so that spare memory stays level. A CPU
    then also leaves out each clip's padding, if nothing learns.

    Args:
        read: From frames to their features.
        x: `(..., time)`.
        cut: Where the frames lie.
        counts: `(..., 1)`: each clip's samples.
        bands: The features of a frame.
        used: The tensors that `read` depends on.
    """
    length, rows = x.shape[-1], math.prod(x.shape[:-1])
    count, most = cut.count(length), (_CACHED_SAMPLES if x.is_cpu else _DEVICE_SAMPLES) // cut.size
    learns = recorded(*used)
    plain = not eager(x, *used) or recorded(x)
    if plain or (rows * count <= most if counts is None else learns or not readable(counts)):
        values = read(cut.frames(cut.padded(x, counts)))
        values = values.narrow(-2, 0, count) if tracing() or values.shape[-2] > count else values
        return values if counts is None else zero_frames_past(values, cut.count(counts))
    together, pieces = max(most // count, 1) if counts is None else 1, []
    ends = [length] * rows if counts is None else counts.expand_as(x[..., :1]).flatten().tolist()
    clips, result = x.reshape(rows, length), x.new_zeros(rows * (not learns), count, bands)
    for row in range(0, rows, together):
        clip, total = clips[row : row + together, : ends[row]], cut.count(ends[row])
        clip = clip if ends[row] else x.new_zeros(1, 1)
        for first in range(0, total, most):
            some, start = min(most, total - first), first * cut.hop - cut.lead
            samples = cut.read(clip, start, start + (some - 1) * cut.hop + cut.size)
            values = read(cut.frames(samples))
            if learns:  # The backward pass of each write would copy the whole gradient.
                pieces.append(values.flatten(0, 1))
            else:
                result[row : row + together, first : first + some] = values
    return (torch.cat(pieces) if learns else result).view(*x.shape[:-1], count, bands)
