"""Smith's FFT filter bank, frame by frame ("Audio FFT Filter Banks", sections 2 and 3)."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import checked
from .._ops import fft
from .._ops.analysis import analyse_frame, synthesise_frame
from .._ops.modes import precise
from .._ops.plan import Frame, Table, real_table
from .._ops.segments import overlap_add, padded_to
from .._ops.signals import as_complex, as_signal
from ..design import frames
from ..design.rules import learnable_names
from ..subbands import Subbands
from .base import FramedBank


class FrameBank(FramedBank):
    """Cuts a signal into frames, and gives each band of a frame's FFT a small inverse FFT.

    With `X` the FFT of a frame padded with zeros to `n_fft`, band `k` is `ifft(responses[k] * X)`
    at `sizes[k]` equally spaced times: `(..., frames, sizes[k])`, complex. Its first sample is at
    the frame's start. Time is circular, so what a zero-phase filter puts before that is at the end.

    That is the full-rate band decimated, without the factor `n_fft / size` that the paper's code
    leaves in. Since the frames stay apart, `sub.power`, `apply_mask` and `crop` do not apply. A
    real signal comes back real from `inverse` and `split`, and a complex one complex.

    All frames are transformed at once, so memory grows with the signal. The bank neither streams
    nor exports to ONNX.

    | Section of the paper | System | Arguments |
    |---|---|---|
    | 2.2, 3 | Ideal bands, critically sampled | `window=None, sizes="critical"` |
    | 2.2 | Rates in between | `sizes=[...]` |
    | 2.3, 3.2 | Windowed filters | `window=` |
    | 3.1 | Real octaves by a half-bin rotation | `onesided=True, half_bin=True` |
    | 3.3 | Windowed and critically sampled | `sizes="critical", stopband="alias"` |
    | 3.4 | Aliasing kept to the stopband | `sizes="auto"` |
    | 3.4 | Any responses | `FrameBank.from_responses` |
    | 3.4.1 | Quasi-octave bank | `bank.tightened()` |
    | 3.4.2 | Real signals | `onesided=True` |
    | 4 | Moving bands | `VaryingBank` |

    Two numbers differ from the paper's, and neither changes a size: the residual band of its Figure
    9, the example below, has 15 bins and not 14, and a transition is 6.40 bins and not 6.35.
    With other windows from `torchbank.design`, that bank has these figures. The stopband is the
    highest response of any band on a bin outside its transitions.

    | Window | What it offers | Transition (bins) | Stopband (dB) |
    |---|---|---|---|
    | `chebyshev(127, 80)` | The narrowest transition for its side lobes | 6.40 | 93 |
    | `monotone_chebyshev(127, 80)` | No impulses at its ends | 6.41 | 89 |
    | `kaiser(127, 80)` | Side lobes that fall away | 7.14 | 104 |
    | `blackman_harris(127)` | Three or four cosine terms | 5.96 | 81 |
    | `cosine_modulated(127, 10)` | A pseudo-QMF bank's lowpass | 12.47 | 102 |

    Args:
        n_fft: The size of a frame's FFT.
        passbands: Half-open ranges `(first, stop)` of bins that do not overlap; `first` may be
            negative. The bins that none covers form one last, residual band.
        window: The prototype: symmetric and of odd length, such as `design.chebyshev(127, 80)`.
            The ideal bands are convolved with its transform; `None` leaves them ideal. A function
            is called with the longest odd length that `frame_length` leaves room for, or that is
            at most `n_fft // 2`.
        frame_length: The samples in a frame; frames do not overlap. The default,
            `n_fft - len(window) + 1`, is the most for which the filtering is linear convolution.
        sizes: Of the inverse FFTs. `"auto"`: the least power of two that holds the passband and
            both transitions. `"critical"`: the passband's width, so that transitions alias. Or a
            list of any sizes from that up to `n_fft`, the residual band's included.
        stopband: What becomes of the stopband outside a band's span. `"zero"` drops it, which is
            quicker; `"alias"` folds it in, as decimating the full-rate band would. Transitions
            are never dropped: if a size is too small for them, they alias.
        synthesis: `"sum"` puts each band back on its span and adds them, which with a window is
            exact only down to the stopband. `"dual"` weights each band by its own response and is
            exact. It is refused if transitions alias, and with `stopband="alias"` it iterates.
        learnable: `"response"` (or `True`): each ideal band is multiplied by a smooth factor
            between 0.5 and 1.5 before the window applies. Synthesis follows.
        onesided: `True` takes only real signals, and passbands up to Nyquist that stand for their
            mirror images too. The gain is 2, and each run of uncovered bins is a residual band.
        half_bin: Puts bin `b` at `b + 1/2`, so that a real signal has `n_fft / 2` bins on each
            side of 0 Hz and none at 0 Hz or Nyquist.

    Attributes:
        n_fft: The size of each frame's FFT.
        frame_length: The samples in a frame, and from one frame to the next.
        sizes: The size of each band's inverse FFT: its samples in a frame.
        passbands: Each band's half-open range of bins; for a residual band, the range that
            encloses it.
        transition: The bins by which a band reaches past each end of its passband.
        spans: The half-open range of bins of each band's inverse FFT; bins count modulo `n_fft`.
        inner: The bands that were asked for, without the residual ones.
        redundancy: Real numbers out for each real number in; unless `onesided`, of a complex
            signal.
        shape: If learnable, the parameter `(bands, 9)`: the weights of 0 to 8 half-periods of a
            cosine across each band. Zero is the initial design.

    Examples:
        >>> from torchbank.design import chebyshev
        >>> octaves = [(7, 15), (15, 31), (31, 63), (63, 127), (127, 248)]
        >>> bank = FrameBank(256, octaves, window=chebyshev(127, 80))
        >>> bank.sizes
        (32, 32, 64, 128, 256, 32)
        >>> x = torch.randn(2, 1300)
        >>> bank(x)[2].shape
        torch.Size([2, 10, 64])
        >>> bool((bank.inverse(bank(x)) - x).abs().max() < 1e-3)
        True
    """

    _shown = ("n_fft", "frame_length", "stopband", "synthesis", "onesided", "half_bin", "learnable")
    _trained = ("shape",)
    _unrecorded = ("responses", "passbands above stopband_db", "sizes")

    @checked("FrameBank")
    def __init__(
        self,
        n_fft: int,
        passbands: Sequence[tuple[int, int]],
        *,
        window: Tensor | np.ndarray | Callable[[int], Any] | None = None,
        frame_length: int | None = None,
        sizes: str | Sequence[int] = "auto",
        stopband: str = "zero",
        synthesis: str = "sum",
        learnable: bool | str | None = None,
        onesided: bool = False,
        half_bin: bool = False,
    ) -> None:
        super().__init__()
        options = _options(stopband, synthesis, learnable, onesided) | {"half_bin": half_bin}
        self._start(frames.from_passbands(n_fft, passbands, window, frame_length, sizes, **options))

    @classmethod
    @checked("FrameBank")
    def from_responses(
        cls,
        responses: Tensor | np.ndarray,
        *,
        stopband_db: float = 80.0,
        frame_length: int | None = None,
        sizes: str | Sequence[int] = "auto",
        stopband: str = "zero",
        synthesis: str = "sum",
        learnable: bool | str | None = None,
        onesided: bool = False,
    ) -> Self:
        """A bank of any responses that together cover the spectrum.

        They need not sum to 1: `synthesis="sum"` divides by their sum.

        Args:
            responses: `(bands, n_fft)` in the FFT's order, real or complex. They are copied.
            stopband_db: A band's passband is where it is less than this far under its own peak.
            frame_length: By default `n_fft // 2`. The rest of `n_fft` is room for the ringing;
                filters that ring for longer wrap around.
            sizes: As for `FrameBank`.
            stopband: As for `FrameBank`.
            synthesis: As for `FrameBank`.
            learnable: As for `FrameBank`; the factor multiplies the response itself.
            onesided: `True` takes only real signals, so that the responses need to cover only one
                of each pair of mirror bins.

        Examples:
            >>> from torchbank.design import gammatone
            >>> responses = gammatone(range(0, 4001, 100), 8000, 1024)
            >>> bank = FrameBank.from_responses(responses, synthesis="dual", onesided=True)
            >>> x = torch.randn(3000)
            >>> bool((bank.inverse(bank(x)) - x).abs().max() < 1e-5)
            True
        """
        options = _options(stopband, synthesis, learnable, onesided)
        design = frames.from_responses(responses, stopband_db, frame_length, sizes, **options)
        return cls._from_design(design)

    def tightened(self) -> Self:
        """A new bank whose bands are narrowed until they fill inverse FFTs of a power of two.

        From octaves this makes the quasi-octave bank. It keeps the number of bands and the outer
        edges, so the lowest bands take what is left. Sizes are chosen anew, as by `"auto"`, and
        learned responses do not carry over.

        Examples:
            >>> from torchbank.design import chebyshev
            >>> octaves = [(7, 15), (15, 31), (31, 63), (63, 127), (127, 248)]
            >>> FrameBank(256, octaves, window=chebyshev(127, 80)).tightened().sizes
            (32, 32, 64, 64, 128, 32)
        """
        return self._from_design(frames.tighten(self._plan), self._anchor)

    def _start(self, design: frames.FrameDesign, anchor: Tensor | None = None) -> None:
        self._design, like = vars(design), self._anchor if anchor is None else anchor
        if design.learnable:
            self.shape = nn.Parameter(like.new_zeros(len(design.spans), frames.RIPPLES))
        self._build(like)

    def _describe(self) -> dict[str, Any]:
        # A refusal names the first difference, so the arguments come before what follows from them.
        design = self._plan.describe()
        named = {name: design[name] for name in ("n_fft", "window", "passbands")}
        if design["given"]:
            named = {"responses": design["given"], "passbands above stopband_db": self.passbands}
        return named | {"sizes": self.sizes} | design

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._plan = frames.FrameDesign(**self._design)
        self.n_fft, self.frame_length, self.sizes = design.n_fft, design.frame_length, design.sizes
        self.passbands, self.spans = design.passbands, design.spans
        self.inner, self.transition = slice(0, design.asked), design.transition
        self.redundancy = sum(design.sizes) * (1 + design.onesided) / design.frame_length
        self._leakage = design.leakage()
        hops = [Fraction(design.n_fft, size) for size in design.sizes]
        self._set_layout(design.describe(), hops, periodic=True)
        arrays = {
            "responses": design.responses(),
            "restored": design.inside(design.spans) | (design.synthesis == "sum"),
            "kept": np.array(design.kept),
            "spans": np.array(design.spans),
        }
        widths = np.diff(arrays["kept"])
        # A group that reads more bins than its size is computed at a higher rate, and decimated.
        self._wide = [
            fft.round_up(int(widths[bands].max()), design.sizes[bands.start])
            for bands in self.group_slices
        ]
        return arrays | ({"changes": design.changes()} if design.learnable else {})

    @property
    def responses(self) -> Tensor:
        """The present responses with their stopbands, `(bands, n_fft)`; differentiable.

        They are float64, or complex128 if complex ones were given.
        """
        return self._responses(self._like().device).clone()

    def _responses(self, device: torch.device) -> Tensor:
        responses = self._constant("responses", device)
        if not self._plan.learnable:
            return responses
        weights = frames.bounded_ripples(self._value("shape", device)).T[..., None]
        return responses + (weights * self._constant("changes", device)).sum(0)

    def _synthesis_gains(self, responses: Tensor) -> Tensor:
        """`(bands, n_fft)`: the gains with which bands of these responses add up to the input."""
        dual = self._plan.synthesis == "dual"
        gains = responses.conj() if dual else torch.ones_like(responses)
        total = (gains * responses).sum(0)
        if self._plan.onesided:
            total = (total + total.flip(0).roll(1 - self._plan.half_bin).conj()) / 2
        return gains / total

    def _table(self, like: Tensor, frame: Frame, *, synthesis: bool) -> Table:
        """A table has real gains, so for complex ones it has every group a second time."""
        n_fft, device = self.n_fft, like.device

        def build() -> Table:
            gains, ranges = self._responses(device), self._constant("kept", device)
            if synthesis:
                gains = self._synthesis_gains(gains * self._constant("restored", device))
                ranges = self._constant("spans", device)
            bins, weights = [], []
            for part in [gains.real, gains.imag] if gains.is_complex() else [gains]:
                for bands, wide in zip(self.group_slices, self._wide, strict=True):
                    width = self.sizes[bands.start] if synthesis else wide
                    first, stop = ranges[bands].split(1, -1)
                    bins.append(first + (torch.arange(width, device=device) - first) % width)
                    gain = part[bands].gather(-1, bins[-1] % n_fft) * (bins[-1] < stop)
                    weights.append((gain / (width if synthesis else n_fft)).to(like.real.dtype))
            return real_table(bins, weights, n_fft, real=frame.real)

        return build() if self._learns else self._cache.get((frame.real, synthesis), like, build)

    def _turned(self, values: Tensor, direction: int) -> Tensor:
        """Shift a frame's spectrum up (1) or down (-1) by half a bin, if the bank does that."""
        if not self._plan.half_bin:
            return values
        size, n_fft = values.shape[-1], self.n_fft
        time = torch.arange(size, device=values.device)
        # The last samples come before the frame, and half a bin does not repeat after `n_fft`.
        time = torch.where(time * n_fft < (n_fft - self._plan.lead) * size, time, time - size)
        angle = precise(time) * (direction * math.pi / size)
        return values * torch.complex(angle.cos(), angle.sin()).to(as_complex(values).dtype)

    def _counts(self, length: int) -> list[int]:
        return [(length + self.frame_length - 1) // self.frame_length] * len(self._layout.counts)

    def _padded_frames(self, x: Tensor) -> Tensor:
        """`(..., frames, n_fft)`: the frames of `x`, each followed by zeros."""
        x, hop = as_signal(x, allow_complex=not self._plan.onesided), self.frame_length
        count = self._counts(x.shape[-1])[0]
        return padded_to(padded_to(x, count * hop).unflatten(-1, (count, hop)), self.n_fft)

    def _signal(self, buffers: Tensor, length: int) -> Tensor:
        lead = self._plan.lead
        total = overlap_add(buffers.roll(lead, -1), self.frame_length)
        return total.narrow(-1, lead, length).contiguous()

    def _analyse(self, buffers: Tensor) -> list[Tensor]:
        buffers = self._turned(buffers, -1)
        frame = Frame(self.n_fft, 0, self.n_fft, not buffers.is_complex())
        table, count = self._table(buffers, frame, synthesis=False), len(self._wide)
        parts, groups = analyse_frame(buffers, table, frame, table.sizes()), []
        for g, bands in enumerate(self.group_slices):
            group = parts[g] + 1j * parts[count + g] if len(parts) > count else parts[g]
            group = group[..., :: self._wide[g] // self.sizes[bands.start]].contiguous()
            groups.append(self._turned(group, 1))
        return groups

    def _synthesise(self, groups: Sequence[Tensor], real: bool) -> Tensor:
        groups = [self._turned(group, -1) for group in groups]
        frame = Frame(self.n_fft, 0, self.n_fft, real and not self._plan.half_bin)
        table = self._table(groups[0], frame, synthesis=True)
        if len(table.shapes) > len(groups):
            groups = groups + [1j * group for group in groups]
        buffers = self._turned(synthesise_frame(groups, table, frame), 1)
        return buffers.real if real else buffers

    def forward(self, x: Tensor) -> Subbands:
        """Split a signal into its bands, frame by frame.

        Args:
            x: `(..., time)`; real if the bank is `onesided`.

        Returns:
            Complex bands, band `k` being `(..., frames, sizes[k])`. There are `ceil(time /
            frame_length)` frames, the last one padded with zeros.
        """
        groups = self._analyse(self._padded_frames(x))
        return Subbands._make(groups, x.shape[-1], self._marked if x.is_complex() else self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together, and overlap-add the frames.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`; the real part if the signal that was analysed was real.
        """
        groups = self._invertible(sub)
        was_complex = sub._layout.key == self._marked.key
        buffers = self._synthesise(groups, not was_complex)
        if self._leakage:
            # Aliased stopbands leave an error, which each pass multiplies by at most the leakage.
            precision = 1e-16 if groups[0].dtype == torch.complex128 else 1e-7
            for _ in range(int(math.log(precision) / math.log(self._leakage))):
                errors = [a - b for a, b in zip(groups, self._analyse(buffers), strict=True)]
                buffers = buffers + self._synthesise(errors, not was_complex)
        return self._signal(buffers, sub.length)

    def split(self, x: Tensor) -> Tensor:
        """Split a signal into full-rate bands that sum to it, with the frames overlap-added.

        Row `k` is what `inverse` would make of band `k` alone if decimation lost nothing. With a
        window and `synthesis="sum"` that is `x` convolved with the band's filter. The rows of a
        real `x` are the real parts: pass a complex `x` to get both.

        Args:
            x: `(..., time)`.

        Returns:
            `(..., bands, time)`.

        Examples:
            >>> FrameBank(64, [(0, 8), (8, 32)]).split(torch.randn(200)).shape
            torch.Size([3, 200])
        """
        spectrum = fft.fft(self._turned(self._padded_frames(x), -1))
        responses = self._responses(x.device)
        gains = (responses * self._synthesis_gains(responses)).to(spectrum.dtype)
        buffers = self._turned(fft.ifft(spectrum[..., None, :, :] * gains[:, None]), 1)
        return self._signal(buffers if x.is_complex() else buffers.real, x.shape[-1])


def _options(stopband: str, synthesis: str, learnable: Any, onesided: bool) -> dict[str, Any]:
    if "edges" in learnable_names(learnable):
        raise ValueError(
            f"learnable = {learnable!r} is not offered; use 'response' or True, or a VaryingBank "
            "or FilterBank to learn edges"
        )
    options = {"stopband": stopband, "synthesis": synthesis, "onesided": onesided}
    return options | {"learnable": bool(learnable)}
