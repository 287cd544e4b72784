"""A FilterBank's design and parameters, and the tables that follow from them."""

import dataclasses
import functools
import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.dsp.fft import round_up
from .._core.dsp.signals import widened
from .._core.kernel.filters import Filters, FilterSpec
from .._core.kernel.geometry import Geometry
from .._core.runtime.devices import launching, placed, widest
from .._core.runtime.modes import full_precision
from ..design import filters
from ..design.duals import lookahead, ringing_length, stream_reach
from ..design.scales import BARK_HZ
from ..design.specification import Design, group_taps
from ..design.tapers import Taper
from ..designed import fingerprint
from ..layout import Layout
from .checkpoints import require_same_filters
from .filtering import FilteringBank, inner_rows

_PARAMETERS = {"response": "shape", "edges": "stretch"}
# These fields, and no others, name the bands in stored subbands.
_IDENTITY = (
    "sample_rate",
    "edges",
    "onesided",
    "boundary",
    "halves",
    "widening",
    "hops",
    "order",
    "groups",
)
_HELD = ("pinned_edges", "frozen_bands")
_DERIVED = ("_geometry", "_dual_geometry", "_specs", "_names", "_limits", "_lookahead", "_reach")


class FilterState(FilteringBank):
    """The part of `FilterBank` that owns numbers.

    A fixed or frozen bank holds its taps, and keeps its recent tables. A learnable bank makes both
    on every call, since no cheap test sees every change of a parameter.
    """

    _design: Design
    shape: Tensor

    def _start(self, design: Design, anchor: Tensor | None = None) -> None:
        self._design = design
        like = torch.empty(0) if anchor is None else anchor
        if design.learned is None:
            for name, shape in design.parameter_shapes.items():
                self.register_parameter(_PARAMETERS[name], nn.Parameter(like.new_zeros(shape)))
        self._build(like)

    def _build(self, anchor: Tensor | None = None) -> None:
        design = self._design
        described = design.to_dict()
        key = fingerprint({name: described[name] for name in _IDENTITY if name in described})
        if design.learned is not None:
            held = {name: described[name] for name in _HELD if name in described}
            key += "/" + fingerprint(described["learned"] | held)
        counts = tuple(count for count, _ in group_taps(design))
        ratios = tuple((design.hops[first], 1) for first in design.group_starts)
        max_hop, scale = max(design.hops), ringing_length(design)
        # Learning can bring the power sum's zeros nearer, which makes the dual filters longer.
        slack = 2 if design.learnable else 1
        margin = round_up(int(design.band_half_lengths.max()), max_hop)
        kind = design.boundary == "circular", design.onesided
        # Without its stopband a filter has a faint tail past its taps. With no room for that, a
        # tone at the end of a band's bins would come back 10 to 25 dB worse in blocks.
        overlap = round_up(max(2 * margin, 2048), max_hop)
        self._geometry = Geometry(max_hop, margin, 0, overlap, *kind)
        # The overlap covers half the longest dual filter, down to the rounding of float32.
        overlap = round_up(max(slack * 2 * scale, 2048), max_hop)
        pad = round_up(scale // 2, max_hop)
        self._dual_geometry = Geometry(max_hop, margin, pad, overlap, *kind)
        self._layout = Layout(
            key,
            counts,
            ratios,
            design.sample_rate,
            start=-self._geometry.lead,
            periodic=self._geometry.periodic,
        )
        self._names = design.learnable if design.learned is None else ()
        self._limits = design.request.max_stretch, design.radius
        self._lookahead = lookahead(design)
        self._reach: int | None = None
        super()._build(anchor)
        made = self._host["taps"].numpy().tobytes() + self._host["center_freqs"].numpy().tobytes()
        digest = hashlib.sha256(made).hexdigest()[:32]
        every = [(g, 0, count) for g, count in enumerate(counts)]
        self._specs = self._spec(digest, every), self._spec(digest, inner_rows(self))

    def _arrays(self) -> dict[str, np.ndarray]:
        design = self._design
        arrays = filters.constants(design)
        stored = {f"stored_{name}": value for name, value in filters.stored_values(design).items()}
        stored["edges_hz"] = np.array(design.edges)
        if "edges" in design.learnable:
            stored["bark_hz"] = BARK_HZ
        # A decimated tap stands for a hop's worth of taps, and for its mirror image in time.
        share = np.array(design.hops)[arrays["band"]] * (1 + (arrays["time"] > 0))
        stored["tap_scale"] = design.gain * share[:, None]
        taps, stored["center_freqs"] = filters.stored_filters(design, arrays)
        stored["taps"] = taps * stored["tap_scale"]
        return arrays | stored

    def _describe(self) -> dict[str, Any]:
        return self._design.to_dict()

    def _adopt(self, design: dict[str, Any]) -> None:
        ours = self._describe()
        require_same_filters(design, ours)
        if design["learned"] != ours["learned"]:  # A frozen bank's values load as parameters do.
            self._design = Design.from_dict({**ours, "learned": design["learned"]})
            self._build(self._anchor)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key not in _DERIVED}
        return {**state, "_design": self._design.to_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_design": Design.from_dict(state["_design"])})

    @property
    def _device(self) -> torch.device:
        return (
            getattr(self, _PARAMETERS[self._names[0]]).device
            if self._names
            else self._anchor.device
        )

    @property
    def _dtype(self) -> torch.dtype:
        like = getattr(self, _PARAMETERS[self._names[0]]) if self._names else self._anchor
        return torch.float64 if like.dtype == torch.float64 else torch.float32

    def _constants(self, device: torch.device) -> dict[str, Tensor]:
        return {name: self._constant(name, device) for name in self._placed}

    def _values(self, device: torch.device) -> dict[str, Tensor]:
        """The parameters, or a frozen bank's stored values, in the device's best precision."""
        if self._names:
            dtype = widest(device)
            return {name: getattr(self, _PARAMETERS[name]).to(dtype) for name in self._names}
        return {name: self._constant(f"stored_{name}", device) for name in self._design.learnable}

    def _snapshot(self) -> Design:
        """The design with the parameters' present values frozen into it."""
        if not self._names:
            return self._design
        # On the meta device there are no values yet: a checkpoint will bring them.
        learned = {
            name: (np.zeros(value.shape) if value.is_meta else value).tolist()
            for name, value in self._values(self._device).items()
        }
        return dataclasses.replace(self._design, learned=learned)

    def _stream_reach(self) -> int:
        if self._names or self._reach is None:
            self._reach = stream_reach(self._snapshot())
        return self._reach

    def _filters(self, device: torch.device, inner: bool = False) -> Filters:
        if self._names == ("response",) and launching(response := self.shape):
            values, center_freqs = self._rippled(response), self._constant("center_freqs", device)
        elif self._names:
            arrays = self._constants(device)
            with full_precision(arrays["taps"]):
                values, center_freqs = filters.filters(
                    torch, arrays, self._values(device), *self._limits
                )
            values = values * arrays["tap_scale"]
        else:
            values, center_freqs = (
                self._constant("taps", device),
                self._constant("center_freqs", device),
            )
        return Filters(values, center_freqs, self._specs[inner], self._geometry, self._cache)

    def _rippled(self, response: Tensor) -> Tensor:
        """`filters.filters` for responses alone, in half the operators and without float64."""
        response = widened(response)
        device, dtype = response.device, response.dtype

        def build() -> tuple[Tensor, ...]:
            arrays = self._constants(device)
            members = arrays["to_harmonic"].T
            # The floor under each harmonic's root stands in a place that is not the harmonic's.
            floor = ((1 - members).cumsum(1) == 1) * (1 - members) * filters.FLOOR**0.5
            basis = arrays["basis"] * arrays["tap_scale"][..., None]
            parts = members, floor, arrays["unit_gain"], basis
            return tuple(part.to(dtype) for part in parts)

        members, floor, unit_gain, basis = self._cache.get("ripples", response, build)
        if "unfrozen" in self._placed:
            response = torch.where(self._constant("unfrozen", device), response, 0)
        harmonics = torch.addcmul(floor, response[:, None], members)
        total = torch.linalg.vector_norm(harmonics, dim=-1).sum(-1, keepdim=True)
        room = torch.hypot(total, unit_gain[:1])
        weights = torch.addcdiv(unit_gain, response, room, value=self._limits[1])
        return (basis * weights.index_select(0, self._constant("band", device))[:, None]).sum(-1)

    def _spec(self, key: str, rows: list[tuple[int, int, int]]) -> FilterSpec:
        shapes, (group, row, _) = group_taps(self._design), rows[0]
        return FilterSpec(
            key=key,
            groups=tuple((self._layout.hops[g][0], count, shapes[g][1]) for g, _, count in rows),
            first_band=sum(bands for bands, _ in shapes[:group]) + row,
            first_tap=sum(bands * taps for bands, taps in shapes[:group]) + row * shapes[group][1],
            stopband_db=self._design.stopband_db,
            learning=self._names,
        )

    def _full_rate(self) -> tuple[list[Tensor], Tensor | None]:
        """Each band's taps before its learned factor, and the factors' taps; all complex128."""
        design, device = self._design, self._device
        arrays, values = self._constants(device), self._values(device)
        edges = filters.current_edges(torch, arrays, values, self._limits[0])
        lower, upper = (edges - arrays["widening"]).unbind(), (edges + arrays["widening"]).unbind()
        bands = []
        for k, half_lengths in enumerate(
            zip(design.half_lengths, design.half_lengths[1:], strict=False)
        ):
            size = max(half_lengths) + 1
            windows = [
                np.pad(_half_window(design.taper, h), (0, size - h - 1)) for h in half_lengths
            ]
            time = torch.arange(size, dtype=widest(device), device=device)
            on_device = [placed(torch.from_numpy(window), device) for window in windows]
            half = torch.complex(
                *filters.band_taps(torch, time, lower[k], upper[k + 1], *on_device)
            )
            bands.append(design.gain * torch.cat([half[1:].flip(0).conj(), half]))
        if "response" not in values:
            return bands, None
        factor = filters.factor_taps(torch, arrays, values["response"], edges, design.radius)
        return bands, torch.complex(*factor)

    def _factor_response(self, factor: Tensor, n_fft: int, n_bins: int) -> Tensor:
        """`(bands, n_bins)`: the learned factors `1 + p` at the first bins of an FFT."""
        spacing = self._constant("delays", factor.device)[:, -1:] / self._design.order
        angle = spacing * (
            torch.arange(n_bins, device=factor.device).to(spacing.dtype) * (2 * math.pi / n_fft)
        )
        taps = factor[:, self._design.order :, None].unbind(1)
        total = taps[0].real
        for lag, tap in enumerate(taps[1:], 1):
            total = total + 2 * (
                tap.real * torch.cos(lag * angle) + tap.imag * torch.sin(lag * angle)
            )
        return total


@functools.lru_cache(maxsize=128)
def _half_window(taper: Taper, half: int) -> np.ndarray:
    return taper.values(np.arange(half + 1), np.array(half))
