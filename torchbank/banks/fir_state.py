"""An FIRBank's design and its module, and the kernel's filters that follow from them."""

import dataclasses
import hashlib
import json
import math
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn
from torch.nn.functional import pad

from .._core.dsp.fft import power_of_two, round_up
from .._core.dsp.signals import widened
from .._core.kernel.filters import Filters, FilterSpec
from .._core.kernel.geometry import Geometry
from .._core.kernel.solving import smoothing_geometry
from .._core.kernel.taps import decimated, with_hilbert
from .._core.runtime.modes import full_precision, readable
from ..design.fir_design import FIRDesign, Group, band_limits
from ..design.fir_taps import hilbert_taps
from ..designed import difference, fingerprint
from ..layout import Layout
from .filtering import FilteringBank

_DERIVED = ("_geometry", "_dual_geometry", "_lookahead", "_specs", "_recipe", "_shape", "_inner")


class FIRState(FilteringBank):
    """The part of `FIRBank` that owns numbers.

    Fixed filters are decimated once, and keep their tables. A module is called on every use, so
    nothing can be stale.
    """

    _design: FIRDesign
    filters: nn.Module | None

    def _start(self, design: FIRDesign, module: nn.Module | None, anchor: Tensor) -> None:
        self._design, self.filters = design, module
        self._build(anchor)

    def _count(self, group: Group) -> int:
        """The taps of a group's filters at the rate of its bins."""
        return 2 * math.ceil(self._design.reach(group) * group.folds / group.hop) + 1

    def _build(self, anchor: Tensor | None = None) -> None:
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
        super()._build(anchor)
        made = b"".join(value.numpy().tobytes() for value in self._host.values())
        whole = FilterSpec(
            key=hashlib.sha256(made).hexdigest()[:32],
            groups=tuple((group.hop, group.bands, self._count(group)) for group in groups),
            folds=tuple(group.folds for group in groups),
            learning=("response",) * learns,
        )
        inner = whole.part(own.start, own.stop)
        self._specs = whole, dataclasses.replace(inner, first_tap=0) if learns else inner

    def _arrays(self) -> dict[str, np.ndarray]:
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

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key not in _DERIVED}
        return {**state, "_design": self._design.to_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_design": FIRDesign.from_dict(state["_design"])})

    def reset_parameters(self) -> None:
        """Reset each module among the filters that knows how."""
        for module in [] if self.filters is None else self.filters.modules():
            if callable(reset := getattr(module, "reset_parameters", None)):
                reset()

    @property
    def _device(self) -> torch.device:
        return next(self.parameters(), self._anchor).device

    @property
    def _dtype(self) -> torch.dtype:
        like = next(self.parameters(), self._anchor)
        return torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32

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
