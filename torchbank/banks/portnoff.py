"""The uniform DFT bank with a prototype of any length."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import flag, number, one_of, whole
from .._ops import polyphase
from .._ops.fft import fast_size
from .._ops.modes import symbolic
from ..design.polyphase import dual_decay, gain_range, require_nyquist, room_to_learn
from ..design.scales import MOST_BANDS, nyquist
from ..layout import Layout
from ..subbands import Subbands
from .base import GivenBank, finite_array

_FIXED_CONDITION = 1e6
_MOST_BLOCKS = 4096
_MOST_WEIGHTS = 1 << 26


class PortnoffBank(GivenBank):
    """`n_bands` equally wide bands around the whole circle, each moved down to 0 Hz.

    With `N` bands and `h` the prototype, whose tap `len(h) // 2` is time zero, band `k` is

        y_k[m] = sum_n x[n] exp(-2j pi k n / N) h[start + m * hop_length - n]

    That is a short-time Fourier transform whose window may be longer than its FFT: each frame is
    folded in time to `N` samples first. The signal is zero outside its ends, and the bands cover
    every step that it reaches, rounded up to a multiple of `N` samples.

    Args:
        n_bands: The size of the FFT. Band `k` is centred on `k / n_bands` of the sample rate.
        prototype: A real lowpass filter of any length. It is used as given, without scaling.
        hop_length: A divisor of `n_bands`. By default the largest up to `n_bands / 2`, or 1 with
            `synthesis="sum"`.
        synthesis: `"dual"`: the canonical dual, which is exact wherever an inverse exists.
            `"sum"`: remodulate the bands and add them, for a Nyquist prototype at a hop of 1.
        learnable: Whether the prototype learns. It stays invertible, and Nyquist for `"sum"`.
        max_condition: The most that the bank's power gain may vary from one signal to another.
            `inverse` refuses a fixed bank above it (by default 1e6), and a learnable bank cannot
            pass it (by default 100).
        complex_input: Whether signals are complex. If not, `inverse` gives the real part.
        sample_rate: In Hz, for `Subbands.times` alone.

    Attributes:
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

    _trained = ("change",)

    def __init__(
        self,
        n_bands: int,
        prototype: Sequence[float] | np.ndarray | Tensor,
        *,
        hop_length: int | None = None,
        synthesis: str = "dual",
        learnable: bool | None = None,
        max_condition: float | None = None,
        complex_input: bool = False,
        sample_rate: float = 1.0,
    ) -> None:
        super().__init__()
        n_bands = whole("n_bands", n_bands, most=MOST_BANDS)
        synthesis = one_of("synthesis", synthesis, ("dual", "sum"))
        learnable = learnable is not None and flag("learnable", learnable)
        hop = _checked_hop(hop_length, n_bands, synthesis)
        taps = _checked_prototype(prototype, n_bands, hop)
        if synthesis == "sum":
            require_nyquist(taps, n_bands)
        if max_condition is None:
            max_condition = 100.0 if learnable else _FIXED_CONDITION
        self._hold(
            taps,
            n_bands=n_bands,
            hop_length=hop,
            synthesis=synthesis,
            learnable=learnable,
            max_condition=number("max_condition", max_condition, above=1, most=1e12),
            complex_input=flag("complex_input", complex_input),
            sample_rate=2 * nyquist(sample_rate),
        )
        self._build()
        if learnable:
            self._require_dual()
            self.change = nn.Parameter(torch.zeros(len(taps)))

    def _derive(self) -> dict[str, np.ndarray]:
        options, taps = self._options, self._given()
        n_bands, hop = options["n_bands"], options["hop_length"]
        middle = len(taps) // 2
        start = -(middle // hop * hop)
        self._layout = Layout(
            self._key(n_bands=n_bands, hop_length=hop),
            (n_bands,),
            ((hop, 1),),
            options["sample_rate"],
            start,
        )
        # The first window begins `_offset` samples into a block, `_lead` before the signal.
        first = start + middle - (len(taps) - 1)
        self._offset = first % n_bands
        self._lead = self._offset - first
        low, high = gain_range(taps, n_bands, hop)
        self._condition = high / low if low > 1e-14 * high else math.inf
        self._room = room_to_learn(low, high, options["max_condition"])
        self._decay_blocks = dual_decay(taps, n_bands, hop) if self._room > 0 else 0
        if options["learnable"]:
            # Learning can bring the gain's zeros nearer, which makes the dual longer.
            self._decay_blocks = 2 * self._decay_blocks + 8 * (len(taps) // n_bands)
        taps = self._given()
        free = np.ones(len(taps))
        if self._options["synthesis"] == "sum":
            free[len(taps) // 2 % len(self) :: len(self)] = 0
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
    def hop_length(self) -> int:
        """The samples between a band's steps."""
        return self._options["hop_length"]

    @property
    def prototype(self) -> Tensor:
        """The present prototype, `(taps,)`; differentiable."""
        like = self._like()
        return self._taps(like.device).to(like.dtype, copy=True)

    @property
    def redundancy(self) -> float:
        """Real numbers out for each real number in, without the margins."""
        return (1 if self.complex_input else 2) * len(self) / self.hop_length

    def _taps(self, device: torch.device) -> Tensor:
        taps = self._constant("prototype", device)
        if not self._options["learnable"]:
            return taps
        change = self._value("change", device) * self._constant("free", device)
        return taps + polyphase.bounded_change(change, len(self), self.hop_length, self._room)

    def _table(self, key: object, like: Tensor, make: Callable[[Tensor], Tensor]) -> Tensor:
        """`make(window)` in the precision of `like`; the window is the prototype, reversed."""

        def build() -> Tensor:
            return make(self._taps(like.device).flip(0)).to(like.real.dtype)

        return build() if self._options["learnable"] else self._cache.get(key, like, build)

    def _windows(self, like: Tensor) -> Tensor:
        sizes = len(self), self.hop_length, self._offset
        return self._table("windows", like, lambda w: polyphase.sliding_windows(w, *sizes))

    def _steps(self, length: int) -> int:
        span = length + (self._options["shape"][0] - 1) // 2 - self._layout.start
        return (span + len(self) - 1) // len(self) * (len(self) // self.hop_length)

    def forward(self, x: Tensor) -> Subbands:
        """Split a signal into its bands.

        Args:
            x: `(..., time)`.

        Returns:
            One complex group, `(..., n_bands, steps)`.
        """
        n_bands = len(self)
        x = self._signal(x)
        length, windows = x.shape[-1], self._windows(x)
        count = self._steps(length) // windows.shape[1] + len(windows) - 1
        padded = pad(x, (self._lead, count * n_bands - self._lead - length))
        bands = polyphase.analyse_blocks(padded.unflatten(-1, (count, n_bands)), windows)
        return Subbands._make([bands], length, self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together, or raise `ValueError` if the bank has no stable inverse.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`.
        """
        bands = self._only_group(sub, self._steps, is_complex=True)
        n_bands, start = len(self), self._layout.start
        folded = polyphase.remodulated(
            bands, n_bands // self.hop_length, real=not self.complex_input
        )
        if self._options["synthesis"] == "sum":
            # Step m is at time start + m, so it takes that entry of its inverse FFT.
            own = folded.roll(-start, -1).diagonal(0, -2, -1).flatten(-2)
            middle = self._constant("prototype", bands.device)[self._options["shape"][0] // 2]
            return own.narrow(-1, -start, sub.length) / (n_bands * middle).to(own.real.dtype)
        self._require_dual()
        blocks = self._equalised(polyphase.overlap_add(folded, self._windows(folded)))
        return blocks.flatten(-2).narrow(-1, self._lead, sub.length).contiguous()

    def _equalised(self, blocks: Tensor) -> Tensor:
        """Undo the gain of analysis and its adjoint.

        The blocks hold all of that filter's output, so division on any grid this long is exact.
        The room for the dual to ring keeps changes at one end from wrapping to the other.
        """
        sizes = len(self), self.hop_length, self._offset
        if self._options["shape"][0] <= len(self):
            gains = self._table("gains", blocks, lambda w: polyphase.block_gains(w, *sizes, 1))
            return blocks / gains[:, 0]
        half = (blocks.shape[-2] + self._decay_blocks + 1) // 2
        n_fft = 2 * (half if symbolic(half) else fast_size(half))
        response = self._table(n_fft, blocks, lambda w: 1 / polyphase.block_gains(w, *sizes, n_fft))
        return polyphase.filter_blocks(blocks, response, n_fft)

    def extra_repr(self) -> str:
        options = self._options
        words = [
            f"{len(self)} bands",
            f"prototype of {options['shape'][0]} taps",
            f"hop_length={self.hop_length}",
            f"synthesis={options['synthesis']!r}",
        ]
        words += ["no stable inverse"] * (self._room <= 0 and options["synthesis"] == "dual")
        return ", ".join(
            words + ["complex"] * self.complex_input + ["learnable"] * options["learnable"]
        )


def _checked_hop(hop_length: int | None, n_bands: int, synthesis: str) -> int:
    divisors = [hop for hop in range(1, n_bands + 1) if n_bands % hop == 0]
    if hop_length is None:
        return 1 if synthesis == "sum" or n_bands == 1 else divisors[-2]
    hop = whole("hop_length", hop_length)
    if hop not in divisors:
        raise ValueError(
            f"hop_length = {hop} does not divide n_bands = {n_bands}; use one of {divisors}"
        )
    if synthesis == "sum" and hop != 1:
        raise ValueError(
            f"hop_length = {hop}, but synthesis='sum' needs every sample of the bands; use "
            "hop_length=1 or synthesis='dual'"
        )
    return hop


def _checked_prototype(prototype: object, n_bands: int, hop: int) -> np.ndarray:
    taps = finite_array("prototype", prototype, _MOST_BLOCKS * n_bands)
    if np.iscomplexobj(taps):
        raise TypeError("prototype is complex; pass a real lowpass filter")
    if taps.ndim != 1:
        raise ValueError(f"prototype has shape {taps.shape}; pass one filter, (taps,)")
    if not taps.any():
        raise ValueError("prototype is empty or all zero; pass a lowpass filter or a window")
    if (len(taps) + n_bands) * n_bands > _MOST_WEIGHTS * hop:
        raise ValueError(
            f"prototype has {len(taps):,} taps, too many for n_bands = {n_bands} and hop_length = "
            f"{hop}; shorten it, or raise hop_length"
        )
    return taps
