"""Banks whose bands are FIR filters on one time axis, and what other code may ask of them."""

import dataclasses
import warnings
import weakref
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from .._arguments import typed, whole
from .._ops.analysis import analyse
from .._ops.measures import centers_and_bandwidths
from .._ops.modes import symbolic, tracing
from .._ops.plan import Filters, Geometry
from .._ops.segments import fold, with_mirror
from .._ops.signals import Lengths, as_complex, as_lengths, as_signal, squared
from ..subbands import Subbands
from .base import Bank

_WARNED: "weakref.WeakSet[FilteringBank]" = weakref.WeakSet()


class FilteringBank(Bank):
    """A bank with `y_k[m] = (h_k * x)[start + m * D_k]`.

    A subclass says what its filters are, in `_filters`; the kernel runs them.
    """

    _geometry: Geometry
    _dual_geometry: Geometry
    """The sizes for synthesis, whose filters are longer."""
    _lookahead: int
    _filters: Callable[..., Filters]
    """Of a device; with `inner=True`, only those of the bands that were asked for."""
    _stream_reach: Callable[[], int]
    frequency_response: Callable[[int], Tensor]
    impulse_responses: Callable[[], list[Tensor]]
    _without_margins = "use longer signals or shorter filters"
    """What a user can do about margins that outweigh the signal."""

    def _counts(self, length: int) -> list[int]:
        return [self._geometry.steps(length, hop) for hop, _ in self._layout.hops]

    def _made(self, key: str) -> bool:
        # Only banks with fixed values name them, after a slash; a learnable one may have had any.
        theirs, ours = key.split("/"), self._layout.key.split("/")
        return theirs == ours if len(theirs) == len(ours) else theirs[0] == ours[0]

    @property
    def _device(self) -> torch.device:
        return self._like().device

    def _measured(self, device: torch.device) -> list[Tensor]:
        cycles = centers_and_bandwidths(self._filters(device), self.group_slices)
        return [values * self._layout.sample_rate for values in cycles]

    def measured_centers(self) -> Tensor:
        """The centroid of each band's present power response `|H|^2`, in Hz; differentiable.

        Returns:
            `(bands,)`, float64. For real signals it is taken from 0 Hz to Nyquist.

        Examples:
            >>> from torchbank import FilterBank
            >>> FilterBank([1000, 2000], 8000).measured_centers()[1].round().item()
            1500.0
        """
        return self._measured(self._device)[0]

    def measured_bandwidths(self) -> Tensor:
        """Each band's present equivalent rectangular bandwidth, in Hz; differentiable.

        That is the area under `|H|^2` divided by its peak: the width of the ideal band of the same
        peak gain that passes as much white noise.

        Returns:
            `(bands,)`, float64. For real signals it is taken from 0 Hz to Nyquist.

        Examples:
            >>> from torchbank import FilterBank
            >>> bank = FilterBank([1000, 2000], 8000, crossover="power")
            >>> bank.measured_bandwidths()[1].round(decimals=-2).item()
            1000.0
        """
        return self._measured(self._device)[1]

    @torch.no_grad()
    def _centers_on_host(self) -> Tensor:
        """The measured centres on the CPU, also of a bank that was built on the meta device."""
        with torch.device("cpu"):
            if self._like().is_meta:
                return self.frozen()._measured(torch.device("cpu"))[0]
            return self.measured_centers().cpu()

    def _passed_power(self, n_fft: int) -> Tensor:
        """`(bands, bins)`: `|H|^2` at an FFT's bins; for real signals, plus its mirror image."""
        power = squared(spectra_of(self.impulse_responses(), n_fft))
        if not self._geometry.real:
            return power
        return with_mirror(power)[:, : n_fft // 2 + 1]

    def redundancy_at(self, length: int) -> float:
        """Real numbers out for each real number in, margins and padding included.

        Args:
            length: The samples of a signal. As it grows, the result falls to `redundancy`.

        Examples:
            >>> from torchbank import FilterBank
            >>> bank = FilterBank.cqt(44_100)
            >>> round(bank.redundancy, 1), round(bank.redundancy_at(8192))
            (1.5, 32)
        """
        length = whole("length", length)
        steps = sum(self._geometry.steps(length, hop) for hop in self.hops)
        return (2 if self._geometry.real else 1) * steps / length

    def _warn_if_short(self, length: int) -> None:
        """Say, once for this bank, that the margins are most of a signal's bands."""
        if tracing() or symbolic(length):
            return
        margins, span = 2 * self._geometry.lead, self._geometry.span(length)
        if 2 * margins > span and self not in _WARNED:
            _WARNED.add(self)
            warnings.warn(
                f"the bands' margins are {margins / span:.0%} of the output for a signal of "
                f"{length:,} samples, which gets {self.redundancy_at(length):,.1f} numbers a "
                f"sample; {self._without_margins}",
                stacklevel=5,  # Past forward and nn.Module's two frames.
            )

    def forward(self, x: Tensor, *, crop: bool = False) -> Subbands:
        """Split a signal into its bands.

        Args:
            x: `(..., time)`, with at least one sample.
            crop: Whether to give `bank(x).crop()`, without computing the margins.

        Returns:
            The bands, each `(..., steps)`: complex64 for float32 and complex128 for float64.
        """
        x = signal_for(self, x)
        filters, layout = self._filters(x.device), self._layout
        if not crop:
            self._warn_if_short(x.shape[-1])
        elif layout.start:
            filters = filters.on(self._geometry.with_margin(0))
            layout = dataclasses.replace(layout, start=0)
        sub = Subbands._make(analyse(x, filters), x.shape[-1], layout)
        return sub.crop() if crop else sub


def require_filters(bank: object) -> FilteringBank:
    """Return `bank` if its bands are filters on one time axis."""
    wanted = "a FilterBank or FIRBank; pass one such as FilterBank.mel(16_000, 80)"
    return typed("bank", bank, FilteringBank, wanted)


def checked_n_fft(bank: Bank, n_fft: int) -> int:
    """The size of an FFT at whose bins all the bank's responses are wanted."""
    return whole("n_fft", n_fft, most=(1 << 30) // len(bank))


def spectra_of(filters: Iterable[Tensor], n_fft: int) -> Tensor:
    """`(bands, n_fft)`: the responses of filters of any lengths, each centred on time zero."""
    rings = [fold(taps, n_fft).roll(-(len(taps) // 2)) for taps in filters]
    return torch.fft.fft(torch.stack(rings))


def signal_for(bank: FilteringBank, x: Tensor, *, allow_no_samples: bool = False) -> Tensor:
    """Check a signal for this bank, and return it in the type to compute in."""
    real = bank._geometry.real
    x = as_signal(x, allow_complex=not real, allow_no_samples=allow_no_samples)
    return x if real else as_complex(x)


def lengths_for(banks: Iterable[Bank], lengths: Lengths, x: Tensor) -> Tensor:
    """`as_lengths(lengths, x)`, if zeros after a signal change nothing for these banks."""
    for bank in banks:
        if not isinstance(bank, FilteringBank) or bank._geometry.periodic:
            raise ValueError(
                "lengths needs a FIRBank, or a FilterBank with boundary='zeros', whose bands do "
                "not depend on the padding; use one, or pass the items one by one"
            )
    return as_lengths(lengths, x)
