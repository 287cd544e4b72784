"""A bank of any FIR filters."""

import dataclasses
import inspect
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import argument, checked, typed
from .._module import DesignedModule, require_frozen_alike
from .._ops.fft import power_of_two, round_up
from .._ops.measures import frame_bounds
from .._ops.modes import exporting, full_precision, readable
from .._ops.plan import Filters, Geometry
from .._ops.signals import as_parts, widened
from .._ops.solving import LEAST_DB, IllConditionedError, least_squares, trial
from .._ops.taps import decimated, filter_spec, fixed_taps, resampled, with_hilbert
from .._stored import fingerprint, require_same
from ..design import fir_design
from ..design.fir_design import FIRDesign, band_limits, centers_of, largest_divisor, make_design
from ..layout import Layout
from ..subbands import Subbands
from .filtering import FilteringBank, checked_n_fft, spectra_of

Taps = Tensor | np.ndarray | Sequence[Tensor | np.ndarray | Sequence[complex]]


class FIRBank(FilteringBank):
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
        steps: The default for the iterations of `inverse`.

    Attributes:
        filters: The module, or `None` for fixed filters.
        steps: As given; it may be set.
        inner: Your own bands, in your order, without the fillers.
        redundancy: Real numbers out for each real number in, without the margins.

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

    _design: FIRDesign
    _design_type = FIRDesign

    @checked("FIRBank")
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
        module = filters if isinstance(filters, nn.Module) else None
        for part in [] if module is None else module.modules():
            theirs = getattr(part, "sample_rate", sample_rate)
            if isinstance(part, DesignedModule) and theirs != sample_rate:
                raise ValueError(
                    f"sample_rate = {sample_rate:g}, but filters was made for {theirs:g} Hz; use "
                    "one for both"
                )
        given = filters if isinstance(filters, Sequence) else [filters]
        if any(isinstance(row, Tensor) and row.requires_grad for row in given):
            raise ValueError(
                "filters requires grad, but the bank would hold a copy; to train the taps pass "
                "tb.filters.Free(filters), and otherwise filters.detach()"
            )
        taps, device = taps_of(filters)
        self.filters, self.steps, learns = module, steps, module is not None
        self._design = make_design(taps, sample_rate, hops, alias_db, accuracy_db, learning=learns)
        self._build(torch.empty(0, device=device))

    def _start(self, design: FIRDesign, anchor: Tensor | None = None) -> None:
        self._design, self.filters, self.steps = design, None, None
        self._build(anchor)

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._design
        groups, learns = design.groups, design.taps is None
        first, stop = design.n_below, design.n_below + len(groups) - len(design.fillers)
        max_hop = max(group.hop for group in groups)
        margin = round_up(max(1, *[group.reach(design.spread) for group in groups]), max_hop)
        # Tables grow with the FFT times the bands of a group. Those that learn are made each call.
        least = max((8 if learns else 16) * margin, 2048)
        block = max_hop * power_of_two(round_up(least, max_hop) // max_hop)
        self._geometry = Geometry(max_hop, margin, 0, margin, block=block)
        ringing = round_up(max(4 * margin, 2048), max_hop)  # That of `1 / sum |H|^2`.
        self._dual_geometry = Geometry(max_hop, margin, margin, ringing)
        self._lookahead = max(g.reach(design.spread) + max_hop - g.hop for g in groups)
        counts, hops = tuple(g.bands for g in groups), tuple((g.hop, 1) for g in groups)
        rate, lengths = design.arguments["sample_rate"], design.arguments["lengths"]
        key = fingerprint({"fir": [rate, lengths, counts, hops, margin]})
        if design.taps is not None:
            key += "/" + _signature(design.taps)
        self._layout = Layout(key, counts, hops, rate, start=-margin)
        self.inner = slice(first, first + len(lengths))
        self.redundancy = sum(2 / hop for hop in self.hops)
        self._own = groups[first:stop]
        rows = [fir_design.filler_taps(*filler) for filler in design.fillers]
        rows[first:first] = map(fir_design.analytic, design.taps or ())
        taps = fixed_taps(rows, groups[:first] + groups[stop:] if learns else groups, design.spread)
        arrays = {"taps": taps, "center_freqs": centers_of(groups)}
        if learns:
            # The fillers' taps are already decimated.
            arrays |= band_limits(self._own, design.spread)
            arrays["hilbert"] = fir_design.hilbert_taps(lengths[0] // 2)
        whole = filter_spec(groups, design.spread, arrays, learns)
        inner = whole.part(self.inner)
        self._specs = whole, dataclasses.replace(inner, first_tap=0) if learns else inner
        self._n_before = inner.first_tap
        return arrays

    def _adopt(self, design: dict[str, Any]) -> None:
        """A checkpoint brings its hops, fillers and fixed taps, which followed from its filters."""
        ours = json.loads(json.dumps(self._describe()))
        if set(design) != set(ours):
            raise ValueError("it is not an FIRBank's; load it into the class that saved it")
        require_same(design["arguments"], ours["arguments"])
        require_frozen_alike(design["taps"] is not None, ours["taps"] is not None)
        if design != ours:
            self._design = FIRDesign.from_dict(design)
            self._build()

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
        lengths, real = self._design.arguments["lengths"], self._design.arguments["real"][0]
        if taps.shape != (shape := (len(lengths), lengths[0])) or taps.is_complex() == real:
            raise ValueError(
                f"filters() now gives {taps.dtype} of shape {tuple(taps.shape)}, but gave "
                f"{'real' if real else 'complex'} {shape} when the bank was built; keep its shape "
                "by padding to the longest, or build a new bank"
            )
        if readable(taps) and not taps.isfinite().all():
            band = int(taps.isfinite().all(1).int().argmin())
            raise ValueError(
                f"filters() gives NaN or infinite taps in filter {band}; if training diverged, "
                "lower the learning rate or bound the filters' parameters"
            )
        return widened(taps)

    def _filters(self, device: torch.device, inner: bool = False) -> Filters:
        """Fixed filters keep their tables. A module is called every time, so nothing is stale."""
        centers, spec = self._constant("center_freqs", device), self._specs[inner]
        if self.filters is None:
            taps = self._constant("taps", device)
            return Filters(taps, centers, spec, self._geometry, self._cache)
        taps = self._module_taps().to(device)
        if taps.is_complex():
            taps = as_parts(taps)
        else:
            taps = with_hilbert(taps, self._constant("hilbert", device, taps.dtype))
        taps = pad(taps, (0, 0, 0, 1)) if taps.shape[1] % 2 == 0 else taps
        bins, mask = self._constant("bins", device), self._constant("mask", device, taps.dtype)
        bands = taps.split([group.bands for group in self._own])
        parts = decimated(bands, self._own, self._design.spread, bins, mask)
        if not inner:
            fillers = self._constant("taps", device, taps.dtype)
            parts = [fillers[: self._n_before], *parts, fillers[self._n_before :]]
        return Filters(torch.cat(parts), centers, spec, self._geometry, self._cache)

    def inverse(self, sub: Subbands, *, steps: int | None = None) -> Tensor:
        """The signal whose bands are nearest to `sub`, in the sum of `D_k |y_k - sub_k|^2`.

        That is synthesis by the canonical dual frame: the signal may reach past the clip's ends,
        and is then cut to its length. It is found by conjugate gradients on the bins of an FFT,
        with `1 / sum |H_k|^2` as the preconditioner. The backward pass is one more solve.

        Each set of values of the filters is first tried on noise, on the CPU. That tests their
        condition, and counts the iterations that reach the level of rounding.

        Args:
            sub: Complex bands of this bank, changed or not.
            steps: A fixed number of iterations, up to 200. An exported graph needs one. On a GPU
                it spares a learnable bank the trial, and so all waits for the host.

        Returns:
            `(..., time)`: the input, if the bands are unchanged.

        Raises:
            ValueError: If the present filters give noise back to less than 90 dB. The message
                names the cause, and hops that work if there are any.
        """
        groups, steps = self._invertible(sub), self.steps if steps is None else steps
        if steps is not None:
            steps = argument("FIRBank", "steps", steps)
        elif exporting():
            raise ValueError(
                "steps = None makes inverse try its filters to count its iterations, which an "
                "exported graph cannot; set bank.steps = 3, or pass inverse(sub, steps=3)"
            )
        try:
            return least_squares(groups, sub.length, self._filters(groups[0].device), steps)
        except IllConditionedError as error:
            cause = f"{error}. {self._remedy(groups[0].dtype.to_real())}"
            raise ValueError(f"this bank is too ill-conditioned to invert: {cause}") from None

    @torch.no_grad()
    def _remedy(self, dtype: torch.dtype) -> str:
        """Why the bank cannot be inverted, and what was tried and found to work."""
        taps, rate, n_fft = self._present_taps(), self.sample_rate, 8 * self._geometry.margin
        power = self._passed_power(n_fft).sum(0)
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
            limits = [fir_design.largest_hop(fir_design.analytic(row), alias_db) for row in taps]
            hops = [largest_divisor(max(own), min(pair)) for pair in zip(own, limits, strict=True)]
            hops = [largest_divisor(max(hops), hop) for hop in hops]
            other = FIRBank(taps, rate, hops=hops, accuracy_db=accuracy_db)
            if trial(other._filters(torch.device("cpu")), dtype)[0] >= LEAST_DB:
                return f"{cause}. A new FIRBank of the present filters inverts with hops={hops}"
        return cause

    def _present_taps(self) -> list[np.ndarray]:
        if self._design.taps is not None:
            return list(self._design.taps)
        taps = self._module_taps()
        # On the meta device there are no values yet: a checkpoint will bring them.
        taps = torch.ones_like(taps, device="cpu") if taps.is_meta else taps
        return list(taps.numpy(force=True).astype(complex if taps.is_complex() else float))

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        design = dataclasses.replace(self._design, taps=tuple(self._present_taps()))
        return {"_design": design.to_dict(), "filters": None, "_anchor": self._like()}

    def _present(self) -> Filters:
        filters = self._filters(self._device)
        return filters.with_taps(filters.taps.to(self._like().dtype))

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
        sizes = [(group.hop, 2 * group.reach(design.spread) + 1) for group in design.groups]
        return [taps for g, size in enumerate(sizes) for taps in resampled(filters, g, *size)]

    def frequency_response(self, n_fft: int) -> Tensor:
        """The complex responses at the bins of an FFT, `(bands, n_fft // 2 + 1)`; differentiable.

        A real filter's is twice its own, as for `FilterBank`: a cosine keeps its amplitude.
        """
        n_fft = checked_n_fft(self, n_fft)
        return spectra_of(self.impulse_responses(), n_fft)[:, : n_fft // 2 + 1].contiguous()

    def extra_repr(self) -> str:
        lengths, hops = self._design.arguments["lengths"], self.hops
        return (
            f"{len(lengths)} filters of up to {max(lengths)} taps and {len(self) - len(lengths)} "
            f"fillers at {self.sample_rate:g} Hz, hops {min(hops)} to {max(hops)}, "
            f"{self.redundancy:.1f} numbers a sample"
        )


def _signature(filters: tuple[np.ndarray, ...]) -> str:
    """A name for fixed taps that another machine's rounding of them does not change."""
    taps = np.concatenate(filters)
    norm = np.linalg.norm(taps)
    projection = taps @ np.exp(1j * (np.arange(len(taps)) ** 2 % 10_007)) / norm
    parts = np.round([projection.real, projection.imag, np.log(norm)], 3) + 0.0
    return fingerprint({"taps": parts.tolist()})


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
            filters = typed("filters()", filters(), Tensor, "a tensor; return (bands, taps)")
    wanted = "taps; pass a tensor (bands, taps), a list of 1-D tensors, or a module that gives taps"
    typed("filters", filters, Tensor | np.ndarray | list | tuple, wanted)
    rows, like = fir_design.checked_taps(filters), filters[0]
    return rows, like.device if isinstance(like, Tensor) else torch.get_default_device()
