"""The short-time Fourier transform of the exact front ends: padding, frames and their spectra."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import fft
from .magnitude import squared
from .modes import eager, exporting, matmul, readable, recorded, tracing, transforming
from .segments import reflected
from .signals import count_rows

Reader = Callable[[Tensor], Tensor]
"""From padded samples to the features of each whole frame in them."""

_CACHED_SAMPLES = 1 << 18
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
        spare = spare.clamp(min=0) if isinstance(spare, Tensor) else torch.sym_max(spare, 0)
        return spare // self.hop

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
        length, inside = x.shape[-1], x[..., max(start, 0) : max(stop, 0)]
        if not (most := max(-start, stop - length, 0)):
            return inside
        if self.mode == "reflect" and not self.zeros and most < inside.shape[-1]:
            return reflected(inside, most).narrow(-1, most + min(start, 0), stop - start)
        first, last = min(max(start, 0), stop), min(max(start, length), stop)
        return torch.cat([self._at(x, start, first), inside, self._at(x, last, stop)], -1)

    def _at(self, x: Tensor, start: int, stop: int, counts: Tensor | None = None) -> Tensor:
        if self.mode == "constant" and counts is None:
            return x.new_zeros(*x.shape[:-1], stop - start)
        places = torch.arange(stop - start, device=x.device) + (start + self.zeros)
        own = places.new_full((), x.shape[-1]) if counts is None else counts
        places = folded(places, own + 2 * self.zeros, self.mode) - self.zeros
        index = places.minimum(own - 1).clamp(min=0).expand(*x.shape[:-1], -1)
        return torch.where((places >= 0) & (places < own), x.gather(-1, index), 0)


def folded(places: Tensor, length: Tensor, mode: str) -> Tensor:
    """The samples that padding puts at `places`. A short signal is mirrored again and again."""
    if mode == "constant":
        return places
    if mode == "replicate":
        return places.clamp(min=0).minimum(length - 1)
    if mode == "circular":
        return places % length.clamp(min=1)
    repeated = int(mode == "symmetric")
    period = (2 * (length - 1 + repeated)).clamp(min=1)
    places = places % period
    return places.minimum(period - repeated - places)


def centred_cut(n_fft: int, win_length: int, hop: int, margin: int, mode: str, zeros: int) -> Cut:
    """The frames of `torch.stft`, with `margin` samples of padding in all.

    The zeros around a window shorter than `n_fft` turn only the phases, so frames leave them out.
    """
    spare = n_fft - win_length
    before, after = margin // 2 - spare // 2, (margin + 1) // 2 - (spare + 1) // 2
    return Cut(win_length, hop, before, after, mode, zeros)


def spectrum(frames: Tensor, n_fft: int, power: float) -> Tensor:
    """`abs(rfft(frames, n_fft)) ** power`, with a gradient of 0 at silence."""
    size, bins = frames.shape[-1], n_fft // 2 + 1
    if exporting() and torch.onnx.is_in_onnx_export() and size * n_fft <= _MOST_DFT:
        # onnxruntime's own DFT is several times slower than this product.
        angles = np.outer(np.arange(size), np.arange(bins)) % n_fft * (2 * math.pi / n_fft)
        real, imaginary = (matmul(frames, frames.new_tensor(f(angles))) for f in (np.cos, np.sin))
        squares = real * real + imaginary * imaginary
    else:
        squares = squared(fft.rfft(frames, n_fft))
    if power == 2:
        return squares
    if not recorded(squares) and not transforming():
        return squares ** (power / 2)
    silent = squares < torch.finfo(squares.dtype).tiny
    return (squares.masked_fill(silent, 1) ** (power / 2)).masked_fill(silent, 0)


def zero_frames_past(values: Tensor, counts: Tensor, axis: int) -> Tensor:
    """`values` with zeros from frame `counts`, `(..., 1)`, onward; frames are on `axis`."""
    own = torch.arange(values.shape[axis], device=values.device) < counts
    return torch.where(own.unsqueeze(-3 - axis), values, 0)


def framed(
    read: Reader, x: Tensor, cut: Cut, counts: Tensor | None, shape: tuple[int, int], learns: bool
) -> Tensor:
    """All frames of `x`, with zeros past those of a clip's own `counts`.

    Without gradients they are taken in blocks, so that memory stays level. A CPU then also leaves
    out each clip's padding.

    Args:
        read: What to make of the frames.
        x: `(..., time)`.
        cut: Where they lie.
        counts: `(..., 1)`: each clip's samples.
        shape: The last two axes of what `read` gives, with -1 for that of the frames.
        learns: Whether `read` depends on something that needs a gradient.
    """
    length, rows, axis = x.shape[-1], count_rows(x.shape[:-1]), -1 if shape[1] < 0 else -2
    count, most = cut.count(length), (_CACHED_SAMPLES if x.is_cpu else _DEVICE_SAMPLES) // cut.size
    plain = learns or recorded(x) or not eager(x)
    if plain or (rows * count <= most if counts is None else not readable(counts)):
        values = read(cut.padded(x, counts)).narrow(axis, 0, count)
        return values if counts is None else zero_frames_past(values, cut.count(counts), axis)
    shape = (shape[0], count) if axis == -1 else (count, shape[1])
    together = max(most // count, 1) if counts is None else 1
    ends = [length] * rows if counts is None else counts.expand_as(x[..., :1]).flatten().tolist()
    clips, result = x.reshape(rows, length), x.new_zeros(rows, *shape)
    for row in range(0, rows, together):
        clip, total = clips[row : row + together, : max(ends[row], 1)], cut.count(ends[row])
        clip = clip if ends[row] else torch.zeros_like(clip)
        for first in range(0, total, most):
            some, start = min(most, total - first), first * cut.hop - cut.lead
            values = read(cut.read(clip, start, start + (some - 1) * cut.hop + cut.size))
            result[row : row + together].narrow(axis, first, some).copy_(values)
    return result.view(*x.shape[:-1], *shape)
