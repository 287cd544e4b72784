"""The uniform DFT bank with a prototype of any length, in polyphase form.

The signal is cut into blocks of `n_bands` samples that stay put while the window slides over them.
Each sample is then folded to its own time modulo `n_bands`, so one FFT gives demodulated bands.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import checked, finite_array, within
from .._ops import fft
from .._ops.modes import symbolic
from ..design import polyphase
from ..subbands import Subbands
from .base import GivenBank

_FIXED_CONDITION = 1e6
_MOST_BLOCKS = 4096
_MOST_WEIGHTS = 1 << 26


class PortnoffBank(GivenBank):
    """`n_bands` equally wide bands around the whole circle, each moved down to 0 Hz.

    With `N` bands and `h` the prototype, whose tap `len(h) // 2` is time zero, band `k` is

        y_k[m] = sum_n x[n] exp(-2j pi k n / N) h[start + m * hop_length - n]

    That is a short-time Fourier transform whose window may be longer than its FFT: each frame is
    folded in time to `N` samples first. The signal is zero outside its ends, and the bands cover
    all that it reaches, rounded up to a multiple of `N` samples; `sub.crop()` drops the margins.
    With a periodic window of `N` points the bands are those of `torch.stft`, except that phase
    counts from the signal's first sample and not from each frame's.

    Not every bank has a dual: the hop may be longer than the prototype, or its polyphase components
    may share a zero, as a symmetric lowpass's usually do at `hop_length=N`. Such a bank analyses,
    its `repr` says `no stable inverse`, and `inverse` raises.

    A checkpoint records the given prototype, and loads only into a bank built from the same one.

    Args:
        n_bands: The size of the FFT. Band `k` is centred on `k / n_bands` of the sample rate.
        prototype: A real lowpass filter of any length. It is used as given, without scaling.
        hop_length: A divisor of `n_bands`. By default the largest up to `n_bands / 2`, or 1 with
            `synthesis="sum"`.
        synthesis: `"dual"`: the canonical dual, which is exact for unchanged bands and least
            squares for changed ones. `"sum"`: remodulate the bands, add them and divide by
            `N h[0]`. That needs a hop of 1 and a Nyquist prototype: zero at every other multiple
            of `N` taps from time zero.
        learnable: Whether the prototype learns. It stays invertible, and Nyquist for `"sum"`.
            Nothing holds its stopband down: put that in the loss if you need it.
        max_condition: The most that the bank's power gain may vary from one signal to another.
            `inverse` refuses a fixed bank above it (by default 1e6), and a learnable bank cannot
            pass it (by default 100). A round trip loses precision as the ratio grows, so use
            float64 near the limit.
        onesided: `True` takes only real signals, and `inverse` gives the real part. There are
            still `N` bands, of which band `N - k` is the conjugate of band `k`. `False` is for
            complex signals.
        sample_rate: In Hz, for `Subbands.times` alone.

    Attributes:
        hop_length: The samples from one of a band's samples to the next.
        onesided: Whether the bank is for real signals alone, and so `inverse` gives real ones.
        redundancy: Real numbers out for each real number in, without the margins.
        change: If learnable, the parameter `(taps,)`, which is added to the prototype after it is
            scaled and bounded. Zero is the given prototype.

    Examples:
        >>> taps = torch.sinc(torch.arange(-32, 33) / 8) * torch.hann_window(65, False) / 8
        >>> bank = PortnoffBank(8, taps, hop_length=4)
        >>> x = torch.randn(2, 1000)
        >>> sub = bank(x)
        >>> sub.groups[0].shape, sub.start
        (torch.Size([2, 8, 266]), -32)
        >>> bool((bank.inverse(sub) - x).abs().max() < 1e-5)
        True
    """

    _shown = ("prototype", "hop_length", "synthesis", "onesided", "learnable")
    _trained = ("change",)
    _array = "prototype"

    @checked("PortnoffBank")
    def __init__(
        self,
        n_bands: int,
        prototype: Sequence[float] | np.ndarray | Tensor,
        *,
        hop_length: int | None = None,
        synthesis: str = "dual",
        learnable: bool | None = None,
        max_condition: float | None = None,
        onesided: bool = True,
        sample_rate: float = 1.0,
    ) -> None:
        super().__init__()
        hop = _checked_hop(hop_length, n_bands, synthesis)
        taps = _checked_prototype(prototype, n_bands, hop)
        if synthesis == "sum":
            polyphase.require_nyquist(taps, n_bands)
        self._hold(
            taps,
            n_bands=n_bands,
            hop_length=hop,
            synthesis=synthesis,
            learnable=bool(learnable),
            max_condition=max_condition or (100.0 if learnable else _FIXED_CONDITION),
            complex_input=not onesided,
            sample_rate=sample_rate,
        )
        self._build()
        if learnable:
            self._require_dual()
            self.change = nn.Parameter(torch.zeros(len(taps)))

    def _derive(self) -> dict[str, np.ndarray]:
        options, taps = self._options, self._given()
        n_bands, hop, middle = options["n_bands"], options["hop_length"], len(taps) // 2
        start = -(middle // hop * hop)
        self._set_layout(n_bands, hop, {"n_bands": n_bands, "hop_length": hop}, start=start)
        self.hop_length, self.redundancy = hop, (2 if self.onesided else 1) * n_bands / hop
        # The first window begins `_offset` samples into a block, `_lead` before the signal.
        first = start + middle - (len(taps) - 1)
        self._offset, self._lead = first % n_bands, first % n_bands - first
        low, high = polyphase.gain_range(taps, n_bands, hop)
        self._condition = high / low if low > 1e-14 * high else math.inf
        # The largest `sqrt(B)` of an added prototype that keeps `B / A` under `max_condition`.
        ratio = math.sqrt(options["max_condition"])
        self._room = (ratio * math.sqrt(low) - math.sqrt(high)) / (ratio + 1)
        self._decay_blocks = polyphase.dual_decay(taps, n_bands, hop) if self._room > 0 else 0
        if options["learnable"]:
            # Learning can bring the gain's zeros nearer, which makes the dual longer.
            self._decay_blocks = 2 * self._decay_blocks + 8 * (len(taps) // n_bands)
        # A Nyquist prototype keeps its middle and its zeros.
        held = np.arange(len(taps)) % n_bands == middle % n_bands
        free = 1.0 - held * (options["synthesis"] == "sum")
        return {"prototype": taps, "free": free}

    def _require_dual(self) -> None:
        if self._room > 0:
            return
        bank = f"this prototype with n_bands = {len(self)} and hop_length = {self.hop_length}"
        way_out = "lower hop_length, or use a prototype whose neighbouring bands overlap"
        if self._condition == math.inf:
            raise ValueError(f"{bank} loses some signals, so no inverse exists; {way_out}")
        raise ValueError(
            f"{bank} has a condition number of {self._condition:.3g}, above max_condition = "
            f"{self._options['max_condition']:g}; raise that, {way_out}"
        )

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        limit = max(self._options["max_condition"], _FIXED_CONDITION)
        device = self._like().device
        return self._frozen_to(lambda: self._taps(device), learnable=False, max_condition=limit)

    @property
    def prototype(self) -> Tensor:
        """The present prototype, `(taps,)`; differentiable."""
        like = self._like()
        return self._taps(like.device).to(like.dtype, copy=True)

    def _taps(self, device: torch.device) -> Tensor:
        taps = self._constant("prototype", device)
        if not self._options["learnable"]:
            return taps
        change = self._value("change", device) * self._constant("free", device)
        parts = pad(change, (0, -len(taps) % len(self)))
        parts = parts.view(-1, len(self) // self.hop_length, self.hop_length)
        # A component's response is at most the sum of its magnitudes. All ones reach `usual`, and
        # the change, as a prototype, keeps a `sqrt(B)` under the room.
        reach, usual = parts.abs().sum(0).square().sum(0).amax(), len(parts) ** 2 * parts.shape[1]
        return taps + change * (self._room * torch.rsqrt(len(self) * (usual + reach)))

    def _table(self, key: object, like: Tensor, make: Callable[[Tensor], Tensor]) -> Tensor:
        """`make(window)` in the precision of `like`; the window is the prototype, reversed."""

        def build() -> Tensor:
            return make(self._taps(like.device).flip(0)).to(like.real.dtype)

        return build() if self._options["learnable"] else self._cache.get(key, like, build)

    def _slid(self, window: Tensor) -> Tensor:
        """`(blocks, n_bands // hop, n_bands)`: the window, delayed by each hop of a block."""
        n_bands, hop, offset, device = len(self), self.hop_length, self._offset, window.device
        count = (offset + len(window) + 2 * n_bands - hop - 1) // n_bands
        delays = torch.arange(offset, offset + n_bands, hop, device=device)[:, None]
        index = torch.arange(count * n_bands, device=device).view(count, 1, n_bands) - delays
        index = (index + 1).clamp(0, len(window) + 1)
        return pad(window, (1, 1)).index_select(0, index.flatten()).view(index.shape)

    def _power(self, window: Tensor, n_fft: int) -> Tensor:
        """`(n_bands, n_fft // 2 + 1)`: the response, block to block, of analysis and adjoint."""
        n_bands, hop, offset = len(self), self.hop_length, self._offset
        parts = pad(window, (offset, -(offset + len(window)) % n_bands)).view(-1, n_bands)
        power = torch.view_as_real(fft.rfft(parts.T, n_fft)).square().sum(-1)
        return n_bands * power.unflatten(0, (-1, hop)).sum(0).repeat(n_bands // hop, 1)

    def _counts(self, length: int) -> list[int]:
        span = length + (self._options["shape"][0] - 1) // 2 - self._layout.start
        return [(span + len(self) - 1) // len(self) * (len(self) // self.hop_length)]

    def forward(self, x: Tensor) -> Subbands:
        """Split a signal into its bands.

        Args:
            x: `(..., time)`.

        Returns:
            One complex group, `(..., n_bands, samples)`.
        """
        x, n_bands = self._signal(x), len(self)
        length, windows = x.shape[-1], self._table("windows", x, self._slid)
        count = self._counts(length)[0] // windows.shape[1]
        total = count + len(windows) - 1
        padded = pad(x, (self._lead, total * n_bands - self._lead - length))
        blocks = padded.unflatten(-1, (total, 1, n_bands))
        folded = blocks.narrow(-3, 0, count) * windows[0]
        for tap in range(1, len(windows)):
            folded = torch.addcmul(folded, blocks.narrow(-3, tap, count), windows[tap])
        bands = fft.fft(folded.flatten(-3, -2)).mT.contiguous()
        return Subbands._make([bands], length, self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together, or raise `ValueError` if the bank has no stable inverse.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`.
        """
        (bands,) = self._invertible(sub)
        n_bands, start, hops = len(self), self._layout.start, len(self) // self.hop_length
        folded = fft.ifft(bands.mT, norm="forward")
        folded = folded.real.contiguous() if self.onesided else folded
        folded = folded.unflatten(-2, (folded.shape[-2] // hops, hops))
        if self._options["synthesis"] == "sum":
            # Sample m is at time start + m, so it takes that entry of its inverse FFT.
            own = folded.roll(-start, -1).diagonal(0, -2, -1).flatten(-2)
            middle = self._constant("prototype", bands.device)[self._options["shape"][0] // 2]
            return own.narrow(-1, -start, sub.length) / (n_bands * middle).to(own.real.dtype)
        self._require_dual()
        windows = self._table("windows", folded, self._slid)
        last = len(windows) - 1
        total = pad((folded * windows[0]).sum(-2), (0, 0, 0, last))
        for tap in range(1, last + 1):
            total = total + pad((folded * windows[tap]).sum(-2), (0, 0, tap, last - tap))
        # This makes the gradient contiguous. Compiled, torch 2.8 mistakes a padded one's strides.
        blocks = self._equalised(total.flatten(-2).unflatten(-1, total.shape[-2:]))
        return blocks.flatten(-2).narrow(-1, self._lead, sub.length).contiguous()

    def _equalised(self, blocks: Tensor) -> Tensor:
        """Undo the gain of analysis and its adjoint.

        The blocks hold all of that filter's output, so division on any grid this long is exact.
        The room for the dual to ring keeps changes at one end from wrapping to the other.
        """
        if self._options["shape"][0] <= len(self):
            return blocks / self._table("gains", blocks, lambda w: self._power(w, 2))[:, 0]
        half = (blocks.shape[-2] + self._decay_blocks + 1) // 2
        n_fft = 2 * (half if symbolic(half) else fft.fast_size(half))
        response = self._table(n_fft, blocks, lambda w: 1 / self._power(w, n_fft))
        if self.onesided:
            columns = fft.irfft(fft.rfft(blocks.mT, n_fft) * response, n_fft)
        else:
            response = torch.cat([response, response[:, 1:-1].flip(-1)], -1)
            columns = fft.ifft(fft.fft(blocks.mT, n_fft) * response)
        return columns.narrow(-1, 0, blocks.shape[-2]).mT

    def extra_repr(self) -> str:
        unstable = self._room <= 0 and self._options["synthesis"] == "dual"
        return super().extra_repr() + ", no stable inverse" * unstable


def _checked_hop(hop: int | None, n_bands: int, synthesis: str) -> int:
    divisors = [size for size in range(1, n_bands + 1) if n_bands % size == 0]
    if hop is None:
        return 1 if synthesis == "sum" or n_bands == 1 else divisors[-2]
    if hop not in ([1] if synthesis == "sum" else divisors):
        raise ValueError(
            f"hop_length = {hop} does not suit n_bands = {n_bands} and synthesis = {synthesis!r}; "
            f"use one of {divisors} with 'dual', or hop_length=1 with 'sum'"
        )
    return hop


def _checked_prototype(prototype: object, n_bands: int, hop: int) -> np.ndarray:
    taps = finite_array("prototype", prototype, _MOST_BLOCKS * n_bands, "one filter", ndim=1)
    if np.iscomplexobj(taps):
        raise TypeError("prototype is complex; pass a real lowpass filter")
    if not taps.any():
        raise ValueError("prototype is all zero; pass a lowpass filter or a window")
    what = f"prototype, n_bands = {n_bands} and hop_length = {hop} make {{}} weights"
    way = "shorten the prototype, or raise hop_length"
    within(what, (len(taps) + n_bands) * n_bands // hop, _MOST_WEIGHTS, way)
    return taps
