"""A bank of any FIR filters."""

import dataclasses
import hashlib
import inspect
import json
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import number, whole
from .._module import DesignedModule
from .._ops import solving
from .._ops.fft import fast_size, power_of_two, round_up
from .._ops.measures import frame_bounds
from .._ops.modes import full_precision, readable, tracing
from .._ops.plan import Filters, FilterSpec, Geometry
from .._ops.signals import widened
from .._ops.solving import least_squares, smoothing_geometry
from .._ops.taps import decimated, full_rate, with_hilbert
from .._stored import difference, fingerprint
from ..design.fir_design import FIRDesign, Group, band_limits, checked_hops, make_design
from ..design.fir_spectra import (
    analytic,
    checked_taps,
    hilbert_taps,
    largest_divisor,
    largest_hop,
    require_size,
)
from ..design.scales import nyquist
from ..functional import alias
from ..layout import Layout
from ..subbands import Subbands
from .filtering import FilteringBank, empty_like


class FIRState(FilteringBank):
    """The part of `FIRBank` that owns numbers.

    Fixed filters are decimated once, and keep their tables. A module is called on every use, so
    nothing can be stale.
    """

    _design: FIRDesign
    _design_type = FIRDesign
    filters: nn.Module | None

    def _start(self, design: FIRDesign, module: nn.Module | None, anchor: Tensor) -> None:
        self._design, self.filters = design, module
        self._build(anchor)

    def _count(self, group: Group) -> int:
        """The taps of a group's filters at the rate of its bins."""
        return 2 * math.ceil(self._design.reach(group) * group.folds / group.hop) + 1

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._design
        groups, own, learns = design.groups, design.inner_groups, design.taps is None
        max_hop = max(group.hop for group in groups)
        margin = round_up(max(1, *map(design.reach, groups)), max_hop)
        # Tables grow with the FFT times the bands of a group. Those that learn are made each call.
        least = max((8 if learns else 16) * margin, 2048)
        block = max_hop * power_of_two(round_up(least, max_hop) // max_hop)
        self._geometry = Geometry(max_hop, margin, 0, margin, block=block)
        self._dual_geometry = smoothing_geometry(self._geometry)
        self._lookahead = max(design.reach(group) + max_hop - group.hop for group in groups)
        self._inner = design.n_below, design.n_below + design.n_inner
        counts, hops = tuple(g.bands for g in groups), tuple((g.hop, 1) for g in groups)
        rate, lengths = design.arguments["sample_rate"], design.arguments["lengths"]
        key = fingerprint({"fir": [rate, lengths, counts, hops, margin]})
        if design.taps is not None:
            key += "/" + _signature(design.taps)
        self._layout = Layout(key, counts, hops, rate, start=-margin)
        real = design.arguments["real"][0]
        self._shape = design.n_inner, lengths[0], real
        # For each of a module's groups: its number, and if it is decimated, the FFT size and taps.
        self._recipe = tuple(
            (g, 0, 0)
            if groups[g].folds == groups[g].hop
            else (g, band_limits(groups[g], design.spread)[0], self._count(groups[g]))
            for g in own
        )
        arrays = self._constant_arrays()
        made = b"".join(value.tobytes() for value in arrays.values())
        whole = FilterSpec(
            key=hashlib.sha256(made).hexdigest()[:32],
            groups=tuple((group.hop, group.bands, self._count(group)) for group in groups),
            folds=tuple(group.folds for group in groups),
            learning=("response",) * learns,
        )
        inner = whole.part(own.start, own.stop)
        self._specs = whole, dataclasses.replace(inner, first_tap=0) if learns else inner
        return arrays

    def _constant_arrays(self) -> dict[str, np.ndarray]:
        design = self._design
        groups, own = design.groups, design.inner_groups
        arrays = {"center_freqs": np.repeat([g.center for g in groups], [g.bands for g in groups])}
        fixed = {}
        for g, taps in design.fixed_taps().items():
            if groups[g].folds != groups[g].hop:
                size, *limits = band_limits(groups[g], design.spread)
                bins, mask = map(torch.from_numpy, limits)
                count = self._count(groups[g])
                taps = decimated(torch.from_numpy(taps), size, bins, mask, count).numpy()
            fixed[g] = taps.reshape(-1, 2)
        if design.taps is not None:
            return arrays | {"taps": np.concatenate(list(fixed.values()))}
        for name, side in [("below", range(own.start)), ("after", range(own.stop, len(groups)))]:
            arrays[name] = np.concatenate([np.zeros((0, 2)), *[fixed[g] for g in side]])
        for g, size, _ in self._recipe:
            if size:
                _, arrays[f"bins_{g}"], arrays[f"mask_{g}"] = band_limits(groups[g], design.spread)
        _, length, real = self._shape
        if real:
            hilbert, size = hilbert_taps(length // 2), power_of_two(2 * groups[own[0]].half + 1)
            ring = np.roll(np.pad(hilbert, (0, size - len(hilbert))), -(len(hilbert) // 2))
            sign = -fft.rfft(ring).imag
            arrays["turn"] = np.stack([sign, -sign], -1)
        return arrays

    def _describe(self) -> dict[str, Any]:
        return self._design.to_dict()

    def _adopt(self, design: dict[str, Any]) -> None:
        """A checkpoint brings its hops, fillers and fixed taps, which followed from its filters."""
        ours = json.loads(json.dumps(self._describe()))
        if not isinstance(design, dict) or set(design) != set(ours):
            raise ValueError("it is not an FIRBank's; load it into the class that saved it")
        if found := difference(design["arguments"], ours["arguments"]):
            raise ValueError(f"{found}; build the module with the checkpoint's arguments")
        if design["taps"] is None and ours["taps"] is not None:
            raise ValueError("its filters are a module's; load it into that, then call frozen()")
        if design["taps"] is not None and ours["taps"] is None:
            raise ValueError("its filters are fixed; load it into bank.frozen()")
        if design != ours:
            self._design = FIRDesign.from_dict(design)
            self._build(self._anchor)

    def reset_parameters(self) -> None:
        """Reset each module among the filters that knows how."""
        for module in [] if self.filters is None else self.filters.modules():
            if callable(reset := getattr(module, "reset_parameters", None)):
                reset()

    def _like(self) -> Tensor:
        like = next(self.parameters(), self._anchor)
        double = like.dtype in (torch.float64, torch.complex128)
        return like.new_empty(0, dtype=torch.float64 if double else torch.float32)

    def _stream_reach(self) -> int:
        raise ValueError(
            "bank is an FIRBank, whose inverse iterates over the whole signal and so cannot "
            "stream; stream its analysis alone, or use a FilterBank"
        )

    def _module_taps(self) -> Tensor:
        """What the module gives now, if that still fits the bank."""
        assert self.filters is not None
        with full_precision(self._anchor):
            taps = self.filters()
        n_bands, length, real = self._shape
        if taps.shape != (n_bands, length) or taps.is_complex() == real:
            raise ValueError(
                f"filters() now gives {taps.dtype} of shape {tuple(taps.shape)}, but gave "
                f"{'real' if real else 'complex'} ({n_bands}, {length}) when the bank was built; "
                "keep its shape by padding to the longest, or build a new bank"
            )
        if readable(taps) and not taps.isfinite().all():
            band = int(taps.isfinite().all(1).int().argmin())
            raise ValueError(
                f"filters() gives NaN or infinite taps in filter {band}; if training diverged, "
                "lower the learning rate or bound the filters' parameters"
            )
        return widened(taps)

    def _filters(self, device: torch.device, inner: bool = False) -> Filters:
        centers, spec = self._constant("center_freqs", device), self._specs[inner]
        if self.filters is None:
            taps = self._constant("taps", device)
            return Filters(taps, centers, spec, self._geometry, self._cache)
        taps = self._module_taps().to(device)
        _, length, real = self._shape
        if real:
            taps = pad(taps, (0, 1)) if length % 2 == 0 else taps
            turn = self._constant("turn", device, taps.dtype)
            taps = with_hilbert(taps, turn, max(length // 2, 64))
        else:
            taps = torch.view_as_real(taps.resolve_conj())
            taps = pad(taps, (0, 0, 0, 1)) if length % 2 == 0 else taps
        parts = []
        groups = taps.split([bands for _, bands, _ in self._specs[True].groups])
        for (g, size, count), part in zip(self._recipe, groups, strict=True):
            if size:
                mask = self._constant(f"mask_{g}", device, taps.dtype)
                part = decimated(part, size, self._constant(f"bins_{g}", device), mask, count)
            parts.append(part.flatten(0, 1))
        if not inner:
            below, after = (self._constant(n, device, taps.dtype) for n in ("below", "after"))
            parts = [below, *parts, after]
        return Filters(torch.cat(parts), centers, spec, self._geometry, self._cache)


def _signature(filters: tuple[np.ndarray, ...]) -> str:
    """A name for fixed taps that another machine's rounding of them does not change."""
    taps = np.concatenate(filters)
    norm = np.linalg.norm(taps)
    projection = taps @ np.exp(1j * (np.arange(len(taps)) ** 2 % 10_007)) / norm
    parts = np.round([projection.real, projection.imag, np.log(norm)], 3) + 0.0
    return fingerprint({"taps": parts.tolist()})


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
        DesignedModule.__init__(bank)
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
            limits = [largest_hop(analytic(row), alias_db) for row in taps]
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

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        design = dataclasses.replace(self._design, taps=tuple(self._present_taps()))
        return {"_design": design.to_dict(), "filters": None, "_anchor": self._like()}

    def _present(self) -> Filters:
        filters = self._filters(self._device)
        return filters.with_taps(filters.taps.to(self._dtype))

    def frame_bounds(self) -> tuple[Tensor, Tensor]:
        """`(A, B)` with `A |x|^2 <= sum_k D_k |y_k|^2 <= B |x|^2`, aliasing included.

        Both are differentiable, so `B / A`, the condition number, can be a penalty. They are the
        tightest if the hops are at most 128. Aliasing at longer hops is counted at its worst.
        """
        return frame_bounds(self._present())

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
        try:
            inspect.signature(filters.forward).bind()
        except TypeError:
            raise TypeError(
                f"filters is a {type(filters).__name__}, whose forward needs an input; pass a "
                "module that takes nothing and returns (bands, taps), or for a Conv1d, "
                "tb.filters.Free(conv.weight[:, 0].flip(-1))"
            ) from None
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
        require_size(n_bands, n_taps, n_bands * n_taps)
        like, rows = filters, list(_array(filters))
    device = like.device if isinstance(like, Tensor) else torch.get_default_device()
    return checked_taps(rows), device


def _resolved(
    filters: Any, sample_rate: Any, hops: Any, alias_db: Any, accuracy_db: Any
) -> tuple[FIRDesign, nn.Module | None, Tensor]:
    """The design, the module if there is one, and an empty tensor on the filters' device."""
    rate = 2 * nyquist(sample_rate)
    alias_db = number("alias_db", alias_db, above=0.999, most=120)
    if accuracy_db is not None:
        accuracy_db = number("accuracy_db", accuracy_db, above=19.999, most=200)
    module = filters if isinstance(filters, nn.Module) else None
    for part in [] if module is None else module.modules():
        theirs = getattr(part, "sample_rate", rate) if isinstance(part, DesignedModule) else rate
        if theirs != rate:
            raise ValueError(
                f"sample_rate = {rate:g}, but filters was made for {theirs:g} Hz; use one for both"
            )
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
