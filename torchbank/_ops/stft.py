"""The short-time Fourier transform of the exact front ends: padding, frames and their spectra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from . import fft
from .modes import eager, exporting, matmul, readable, recorded, tracing, transforming
from .segments import folded, reflected
from .signals import count_rows, root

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
        if not any(ends := (max(-start, 0), max(stop - length, 0))):
            return inside
        if self.mode in ("reflect", "constant") and not self.zeros and max(ends) < inside.shape[-1]:
            return reflected(inside, *ends) if self.mode == "reflect" else pad(inside, ends)
        first, last = min(max(start, 0), stop), min(max(start, length), stop)
        return torch.cat([self._at(x, start, first), inside, self._at(x, last, stop)], -1)

    def _at(self, x: Tensor, start: int, stop: int, counts: Tensor | None = None) -> Tensor:
        places = torch.arange(stop - start, device=x.device) + (start + self.zeros)
        own = places.new_full((), x.shape[-1]) if counts is None else counts
        places = folded(places, own + 2 * self.zeros, self.mode) - self.zeros
        index = places.minimum(own - 1).clamp(min=0).expand(*x.shape[:-1], -1)
        return torch.where((places >= 0) & (places < own), x.gather(-1, index), 0)


def centred_cut(n_fft: int, win_length: int, hop: int, margin: int, mode: str, zeros: int) -> Cut:
    """The frames of `torch.stft`, with `margin` samples of padding in all.

    The zeros around a window shorter than `n_fft` turn only the phases, so frames leave them out.
    """
    spare = n_fft - win_length
    before, after = margin // 2 - spare // 2, (margin + 1) // 2 - (spare + 1) // 2
    return Cut(win_length, hop, before, after, mode, zeros)


def spectrum(samples: Tensor, cut: Cut, taper: Map, n_fft: int, power: float) -> Tensor:
    """`(..., frames, bins)`: `abs(rfft(taper(frame), n_fft)) ** power`, for a linear `taper`."""
    if exporting() and torch.onnx.is_in_onnx_export() and cut.size * n_fft <= _MOST_DFT:
        # onnxruntime's own DFT is several times slower. It makes these kernels as it loads.
        dft = np.fft.rfft(np.eye(cut.size), n_fft)
        tapered = taper(torch.eye(cut.size, dtype=samples.dtype, device=samples.device))
        kernels = matmul(tapered, samples.new_tensor(np.hstack([dft.real, dft.imag])))
        parts = conv1d(samples.reshape(-1, 1, samples.shape[-1]), kernels.T[:, None], None, cut.hop)
        squares = torch.add(*(parts * parts).chunk(2, 1))
        squares = squares.view(*samples.shape[:-1], *squares.shape[1:]).mT
    else:
        bins = fft.rfft(taper(samples.unfold(-1, cut.size, cut.hop)), n_fft)
        if power == 1 and not (recorded(bins) or transforming() or tracing()):
            return bins.abs()
        parts = torch.view_as_real(bins)
        squares = torch.add(*(parts * parts).unbind(-1))
    return squares if power == 2 else root(squares, power / 2)


def zero_frames_past(values: Tensor, counts: Tensor) -> Tensor:
    """`(..., frames, bands)` with zeros from frame `counts`, `(..., 1)`, onward."""
    own = torch.arange(values.shape[-2], device=values.device) < counts
    return torch.where(own.unsqueeze(-1), values, 0)


def framed(read: Map, x: Tensor, cut: Cut, counts: Tensor | None, bands: int, *used: Any) -> Tensor:
    """`(..., frames, bands)`: all frames of `x`, with zeros past those of a clip's own `counts`.

    Without gradients they are taken in blocks, so that memory stays level. A CPU then also leaves
    out each clip's padding.

    Args:
        read: From padded samples to the features of each whole frame in them.
        x: `(..., time)`.
        cut: Where the frames lie.
        counts: `(..., 1)`: each clip's samples.
        bands: The features of a frame.
        used: The tensors that `read` depends on.
    """
    length, rows = x.shape[-1], count_rows(x.shape[:-1])
    count, most = cut.count(length), (_CACHED_SAMPLES if x.is_cpu else _DEVICE_SAMPLES) // cut.size
    plain = not eager(x, *used) or recorded(x, *used)
    if plain or (rows * count <= most if counts is None else not readable(counts)):
        values = read(cut.padded(x, counts)).narrow(-2, 0, count)
        return values if counts is None else zero_frames_past(values, cut.count(counts))
    together = max(most // count, 1) if counts is None else 1
    ends = [length] * rows if counts is None else counts.expand_as(x[..., :1]).flatten().tolist()
    clips, result = x.reshape(rows, length), x.new_zeros(rows, count, bands)
    for row in range(0, rows, together):
        clip, total = clips[row : row + together, : ends[row]], cut.count(ends[row])
        clip = clip if ends[row] else x.new_zeros(1, 1)
        for first in range(0, total, most):
            some, start = min(most, total - first), first * cut.hop - cut.lead
            samples = cut.read(clip, start, start + (some - 1) * cut.hop + cut.size)
            result[row : row + together, first : first + some] = read(samples)
    return result.view(*x.shape[:-1], count, bands)
