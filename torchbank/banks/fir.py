"""A bank of any FIR filters."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import number, whole
from .._core.dsp.fft import fast_size
from .._core.dsp.signals import widened
from .._core.kernel import bounds, solving
from .._core.kernel.filters import Filters
from .._core.kernel.inverse import least_squares
from .._core.kernel.taps import full_rate
from .._core.runtime.modes import tracing
from ..design import fir_taps, partitions
from ..design.fir_design import FIRDesign, checked_hops, make_design
from ..design.fir_spectra import largest_divisor, largest_hop
from ..functional import alias
from ..subbands import Subbands
from .filtering import empty_like
from .fir_state import FIRState

Taps = Tensor | np.ndarray | Sequence[Tensor | np.ndarray | Sequence[complex]]


class FIRBank(FIRState):
    """Runs any FIR filters, each at its own rate, and inverts them exactly.

    Band `k` is `y_k[m] = (h_k * x)[start + m * D_k]`, a convolution with time zero at tap
    `length // 2`. A real filter is kept by its positive frequencies, so its band is complex too,
    and `y_k.real` is the real convolution. Where the filters leave a gap between 0 and Nyquist,
    the bank adds a filler band: one before your bands for a gap at 0, any others after them.

    Args:
        filters: A tensor `(bands, taps)`, a list of 1-D tensors of any lengths, or a module whose
            `forward()` takes nothing and returns `(bands, taps)`. Real or complex. A module is
            called on every use, and its parameters train.
        sample_rate: In Hz.
        hops: By default each band gets the largest power of two that `alias_db` allows. Or one hop
            for all; one for each filter, all dividing the largest; or `"octave"`, for one group
            an octave. They never change.
        alias_db: How far the energy that folds onto a band is under the band's, from 1 to 120.
        accuracy_db: Fixed filters leave out bins while the bands of white noise stay this close
            to the direct convolution, from 20 to 200. `None` keeps every bin. A module's filters
            always do, so they may move anywhere.
        steps: The default for `inverse`.

    Attributes:
        filters: The module, or `None` for fixed filters.
        steps: As given; it may be set.

    Examples:
        >>> time = torch.arange(-100, 101)
        >>> waves = torch.cos(2 * torch.pi * torch.tensor([[0.1], [0.11], [0.12]]) * time)
        >>> bank = FIRBank(waves * torch.hann_window(201, False), 16_000)
        >>> bank.hops, bank.inner
        ((8, 32, 32, 32, 2), slice(1, 4, None))
        >>> x = torch.randn(2, 16_000)
        >>> bool((bank.inverse(bank(x)) - x).abs().max() < 1e-4)
        True
    """

    def __init__(
        self,
        filters: Taps | nn.Module,
        sample_rate: float,
        *,
        hops: int | Sequence[int] | str | None = None,
        alias_db: float = 40.0,
        accuracy_db: float | None = 60.0,
        steps: int | None = None,
    ) -> None:
        super().__init__()
        self.steps = _checked_steps(steps)
        self._start(*_resolved(filters, sample_rate, hops, alias_db, accuracy_db))

    @classmethod
    def _from_design(cls, design: FIRDesign, module: nn.Module | None, anchor: Tensor) -> Self:
        bank = cls.__new__(cls)
        nn.Module.__init__(bank)
        bank.steps = None
        bank._start(design, module, anchor)
        return bank

    @property
    def inner(self) -> slice:
        """Your own bands, in your order, without the fillers."""
        return slice(*self._inner)

    @property
    def redundancy(self) -> float:
        """Real numbers out for each real number in, without the margins."""
        return sum(2 / hop for hop in self.hops)

    def inverse(self, sub: Subbands, *, steps: int | None = None) -> Tensor:
        """The signal whose bands are nearest to `sub`, in the sum of `D_k |y_k - sub_k|^2`.

        It is found by conjugate gradients. The backward pass is one more solve.

        Args:
            sub: Complex bands of this bank, changed or not.
            steps: A fixed number of steps, up to 200, in place of as many as reach the level of
                rounding. An exported graph needs one. On a GPU it spares a learnable bank all
                waits for the host, and so also the test of its condition.

        Returns:
            `(..., time)`: the input, if the bands are unchanged.

        Raises:
            ValueError: If the present filters give noise back to less than 90 dB. The message
                names the cause, and hops that work if there are any.
        """
        groups = self._whole_groups(sub)
        steps = _checked_steps(self.steps if steps is None else steps)
        filters = self._filters(groups[0].device)
        if tracing():
            return least_squares(groups, sub.length, filters, steps)
        try:
            return least_squares(groups, sub.length, filters, steps)
        except solving.IllConditionedError as error:
            raise ValueError(f"{error}. {self._remedy(groups[0].dtype.to_real())}") from None

    @torch.no_grad()
    def _remedy(self, dtype: torch.dtype) -> str:
        """Why the bank cannot be inverted, and what was tried and found to work."""
        taps, rate = self._present_taps(), self.sample_rate
        filters = self._filters(self._device)
        n_fft = fast_size(8 * filters.geometry.margin, 2 * filters.geometry.max_hop)
        power = solving.total_power(filters, n_fft, empty_like(self))
        depth = float(10 * torch.log10(power.max() / power.min()))
        cause = "Its hops are too long for its filters"
        if not depth < 50:
            cause = (
                f"At {int(power.argmin()) * rate / n_fft:.0f} Hz the filters pass {depth:.0f} dB "
                "less than at their peak; give them like gains, or in training keep frame_bounds() "
                "close with a penalty"
            )
        own, accuracy_db = self.hops[self.inner], self._design.arguments["accuracy_db"]
        for alias_db in (40, 80) if all(row.any() for row in taps) else ():
            limits = [largest_hop(fir_taps.analytic(row), alias_db) for row in taps]
            hops = [largest_divisor(max(own), min(pair)) for pair in zip(own, limits, strict=True)]
            hops = [largest_divisor(max(hops), hop) for hop in hops]
            design = make_design(taps, rate, hops=hops, alias_db=40, accuracy_db=accuracy_db)
            other = self._from_design(design, None, torch.empty(0, device="cpu"))
            if solving.trial(other._filters(other._device), dtype)[0] >= solving.LEAST_DB:
                return f"{cause}. A new FIRBank of the present filters inverts with hops={hops}"
        return cause

    def _present_taps(self) -> list[np.ndarray]:
        if self._design.taps is not None:
            return list(self._design.taps)
        taps = self._module_taps().detach()
        taps = torch.ones_like(taps, device="cpu") if taps.is_meta else taps
        return list(_array(taps).astype(complex if taps.is_complex() else float))

    def frozen(self) -> Self:
        """A fixed bank with the present filters, the same hops and fillers, and no parameters."""
        design = dataclasses.replace(self._design, taps=tuple(self._present_taps()))
        bank = self._from_design(design, None, empty_like(self))
        bank.steps = self.steps
        return bank

    def _present(self) -> Filters:
        filters = self._filters(self._device)
        return filters.with_taps(filters.taps.to(self._dtype))

    def frame_bounds(self) -> tuple[Tensor, Tensor]:
        """`(A, B)` with `A |x|^2 <= sum_k D_k |y_k|^2 <= B |x|^2`, aliasing included.

        Both are differentiable, so `B / A`, the condition number, can be a penalty. They are the
        tightest if the hops are at most 128. Aliasing at longer hops is counted at its worst.
        """
        return bounds.frame_bounds(self._present())

    def impulse_responses(self) -> list[Tensor]:
        """Each band's complex filter: odd in length, time zero in the middle; differentiable.

        They are the filters as applied, so leaving out bins makes them a little longer than yours.
        """
        filters, design = self._present(), self._design
        groups = [full_rate(filters, g, design.reach(one)) for g, one in enumerate(design.groups)]
        return [taps for group in groups for taps in group.unbind()]

    def frequency_response(self, n_fft: int) -> Tensor:
        """The complex responses at the bins of an FFT, `(bands, n_fft // 2 + 1)`; differentiable.

        A real filter's is twice its own, as for `FilterBank`: a cosine keeps its amplitude.
        """
        n_fft = whole("n_fft", n_fft, most=1 << 24)
        rings = [alias(taps, n_fft).roll(-(len(taps) // 2)) for taps in self.impulse_responses()]
        return torch.fft.fft(torch.stack(rings))[:, : n_fft // 2 + 1].contiguous()

    def extra_repr(self) -> str:
        design, hops = self._design, self.hops
        return (
            f"{design.n_inner} filters of up to {max(design.arguments['lengths'])} taps and "
            f"{len(design.fillers)} fillers at {self.sample_rate:g} Hz, hops {min(hops)} to "
            f"{max(hops)}, {self.redundancy:.1f} numbers a sample"
        )


def bank_of_design(design: FIRDesign, module: nn.Module | None, anchor: Tensor) -> FIRBank:
    """The bank of a finished design, on the device and in the type of the empty `anchor`."""
    return FIRBank._from_design(design, module, anchor)


def bank_taps(bank: FIRBank) -> Tensor | None:
    """The present `(bands, taps)` as they were given, or `None` if their lengths differ."""
    if bank._design.taps is None:
        return bank._module_taps()
    alike = len(set(bank._design.arguments["lengths"])) == 1
    return torch.from_numpy(np.stack(bank._design.taps)) if alike else None


def _checked_steps(steps: Any) -> int | None:
    return None if steps is None else whole("steps", steps, most=solving.MOST_STEPS)


def _array(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    if value.is_meta:
        raise ValueError(
            "filters is on the meta device, but hops follow from its values; make it on the CPU"
        )
    return widened(value).numpy(force=True)


def taps_of(filters: Any) -> tuple[list[np.ndarray], torch.device]:
    """The checked values of a tensor, a list or a module of filters, and where they are."""
    if isinstance(filters, nn.Module):
        with torch.no_grad():
            filters = filters()
        if not isinstance(filters, Tensor):
            raise TypeError(
                f"filters() gives a {type(filters).__name__}; return a tensor (bands, taps)"
            )
    if not isinstance(filters, Tensor | np.ndarray | Sequence) or isinstance(filters, str):
        raise TypeError(
            f"filters is a {type(filters).__name__}; pass a tensor (bands, taps), a list of 1-D "
            "tensors, or an nn.Module that returns (bands, taps)"
        )
    if isinstance(filters, Sequence):
        like = filters[0] if len(filters) else None
        rows = [_array(row) for row in filters]
    else:
        if filters.ndim != 2:
            raise ValueError(
                f"filters has shape {tuple(filters.shape)}; pass (bands, taps): taps[None] for "
                "one filter, weight[:, 0] for a Conv1d's"
            )
        n_bands, n_taps = filters.shape
        fir_taps.require_size(n_bands, n_taps, n_bands * n_taps)
        like, rows = filters, list(_array(filters))
    device = like.device if isinstance(like, Tensor) else torch.get_default_device()
    return fir_taps.checked(rows), device


def _resolved(
    filters: Any, sample_rate: Any, hops: Any, alias_db: Any, accuracy_db: Any
) -> tuple[FIRDesign, nn.Module | None, Tensor]:
    """The design, the module if there is one, and an empty tensor on the filters' device."""
    rate = 2 * partitions.nyquist(sample_rate)
    alias_db = number("alias_db", alias_db, above=0.999, most=120)
    if accuracy_db is not None:
        accuracy_db = number("accuracy_db", accuracy_db, above=19.999, most=200)
    module = filters if isinstance(filters, nn.Module) else None
    given = filters if isinstance(filters, Sequence) else [filters]
    if any(isinstance(row, Tensor) and row.requires_grad for row in given):
        raise ValueError(
            "filters requires grad, but the bank would hold a copy; to train the taps pass "
            "tb.filters.Free(filters), and otherwise filters.detach()"
        )
    taps, device = taps_of(filters)
    design = make_design(
        taps,
        rate,
        hops=checked_hops(hops, len(taps)),
        alias_db=alias_db,
        accuracy_db=accuracy_db,
        learning=module is not None,
    )
    return design, module, torch.empty(0, device=device)
