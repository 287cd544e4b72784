"""The nonuniform FFT filter bank."""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import checked
from .._module import listed, require_frozen_alike
from .._ops.analysis import analyse, synthesise
from .._ops.fft import fast_size, round_up
from .._ops.modes import affordable, compiling, exporting, placed, tracing, widest
from .._ops.plan import Filters, FilterSpec, Geometry, longest_whole, power_sum
from .._ops.shares import split_signal
from .._ops.signals import widened
from .._stored import fingerprint
from ..design import filters, summary
from ..design.constructors import OnEdges
from ..design.duals import lookahead, ringing_length, stream_reach
from ..design.rules import TooNarrowError, outline, resolve, tighten, with_filters, with_learning
from ..design.scales import BARK_HZ, midpoints, scale_edges, widened_edges
from ..design.specification import Design, Request, group_taps, require_same_filters
from ..design.tapers import Taper
from ..layout import Layout
from ..subbands import Subbands
from .filtering import FilteringBank, checked_n_fft, signal_for, spectra_of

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


@functools.lru_cache(maxsize=128)
def _half_window(taper: Taper, half: int) -> np.ndarray:
    return taper.values(np.arange(half + 1), np.array(half))


class FilterBank(FilteringBank, OnEdges):
    """Splits a signal into bands of any widths, each at its own rate, and puts it back exactly.

    Band `k` is one complex, zero-phase FIR filter `h_k` and one hop `D_k`:
    `y_k[m] = (h_k * x)[start + m * D_k]`. The filter is an ideal band with a window on each edge,
    scaled so that a cosine of amplitude 1 in its flat part gives `|y| = 1`. The hop is the largest
    power of two whose rate covers the band and both its transitions.

    Args:
        edges: The band edges in Hz, ascending. What they leave out at either end of the spectrum
            becomes one more band, so that nothing is dropped.
        sample_rate: In Hz.
        stopband_db: How far down a band is outside its transitions, from 20 to 200. By default
            80, or less if `max_latency` leaves no room for that: see the `repr`.
        overlap: How far a band reaches past an edge before its stopband starts, as a fraction of
            the narrower band at that edge. More gives shorter filters and more coefficients.
        transition: That distance in Hz instead: one number, or one an edge.
        crossover: `"amplitude"`: neighbours cross at -6 dB and their responses sum to 1.
            `"power"`: they cross at -3 dB and their powers do, as level meters need.
        window: `"chebyshev"`, `"kaiser"`, `"blackmanharris"`, or a function from a length to a
            symmetric window. A function is called once, for 1,025 points, which are interpolated.
        learnable: `"response"` (or `True`), `"edges"`, or a tuple of both. Off the CPU, learned
            filters are made in the parameters' precision, so for float64 call `.double()`.
        boundary: `"zeros"`: the signal is zero outside its ends, and the bands have margins.
            `"circular"`: it is padded to a multiple of the largest hop and repeats; no margins.
        oversample: A power of two that divides every hop.
        max_hop: A cap on the hops.
        max_latency: The most seconds from a stream's input through analysis and synthesis to its
            output. Transitions widen to suit. With `.mel`, `.erb` and `.bark`, so do bands that
            would be too narrow; edges that you give never move.
        onesided: `False` takes complex signals, with edges from -Nyquist to Nyquist and gain 1.
        max_stretch: With learnable edges, the most that a band may widen or narrow, as a factor.
        max_condition: A learnable bank's `B / A` (see `frame_bounds`) can never pass this.
        hops: One power of two a band, each no larger than its default; the bands outside `edges`
            may be left out. Neighbours of equal hop share a group. Or `"octave"`: one group an
            octave, at the largest hop that all its bands allow. Octaves count up from the lowest
            of `edges`, or down from the highest if the lowest is 0.
        pinned_edges: Edges that never move: indices into `bank.edges`, `"f_min"` for the lowest of
            `edges` and `"f_max"` for the highest. The bands between two pins share that range.
        frozen_bands: Indices or a slice of bands that keep their initial filters, edges included.

    Attributes:
        redundancy: Real numbers out for each real number in, without the margins; see
            `redundancy_at`.
        shape: With `"response"`, the parameter `(bands, 9)`: each band's gain, and four cosine and
            four sine ripples across it. Zero is the initial design.
        stretch: With `"edges"`, the parameter `(bands,)`: positive widens a band at the others'
            expense. Zero is the initial design.

    Examples:
        >>> bank = FilterBank([0, 500, 2000, 8000], 16_000)
        >>> x = torch.randn(2, 16_000)
        >>> sub = bank(x)
        >>> bank.hops
        (16, 4, 1)
        >>> bool((bank.inverse(sub) - x).abs().max() < 1e-5)
        True
    """

    _design: Design
    _without_margins = 'use longer signals, or boundary="circular", which has no margins'
    _design_type = Design
    _trained = ("shape", "stretch")

    @checked("FilterBank")
    def __init__(
        self,
        edges: Sequence[float] | np.ndarray | Tensor,
        sample_rate: float,
        *,
        stopband_db: float | None = None,
        overlap: float = 0.5,
        transition: float | Sequence[float] | None = None,
        crossover: str = "amplitude",
        window: str | Callable[[int], Any] = "chebyshev",
        learnable: bool | str | Sequence[str] | None = None,
        boundary: str = "zeros",
        oversample: int = 1,
        max_hop: int | None = None,
        max_latency: float | None = None,
        onesided: bool = True,
        max_stretch: float = 2.0,
        max_condition: float = 100.0,
        hops: Sequence[int] | str | None = None,
        pinned_edges: Iterable[int | str] | int | str | slice | None = None,
        frozen_bands: Iterable[int] | int | slice | None = None,
    ) -> None:
        super().__init__()
        limits = max_hop, max_latency, max_stretch, max_condition
        request = Request(overlap, transition, crossover, oversample, *limits, hops)
        design = outline(edges, sample_rate, request, boundary, onesided)
        design = with_learning(design, learnable, pinned_edges, frozen_bands)
        self._start(with_filters(design, window, stopband_db))

    @classmethod
    def _from_edges(cls, scale: str, edges: np.ndarray, sample_rate: float, **options: Any) -> Self:
        defaults: dict[str, Any] = {"crossover": "power"} if scale == "octave" else {}
        bank = cls(edges, sample_rate, **defaults | options)
        bank._design = dataclasses.replace(bank._design, scale=scale)
        return bank

    @classmethod
    def _on_scale(cls, scale: str, sample_rate: float, *span: Any, **options: Any) -> Self:
        edges = scale_edges(scale, sample_rate, *span)
        while True:
            try:
                return cls._from_edges(scale, edges, sample_rate, **options)
            except TooNarrowError as error:
                # The least width depends a little on the edges, so it may take a few rounds.
                if (wider := widened_edges(scale, edges, 1.01 * error.least)) is None:
                    raise
                edges, options = wider, options | {"stopband_db": error.stopband_db}

    def _start(self, design: Design, anchor: Tensor | None = None) -> None:
        self._design = design
        like = torch.empty(0) if anchor is None else anchor
        if design.learned is None:
            for name, shape in design.parameter_shapes.items():
                self.register_parameter(_PARAMETERS[name], nn.Parameter(like.new_zeros(shape)))
        self._build(like)

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._design
        self.inner, self.redundancy = slice(*design.inner), summary.redundancy(design)
        described = design.to_dict()
        key = fingerprint({name: described[name] for name in _IDENTITY if name in described})
        if design.learned is not None:
            held = {name: described[name] for name in _HELD if name in described}
            key += "/" + fingerprint(described["learned"] | held)
        each = zip(design.group_starts, group_taps(design), strict=True)
        groups = tuple((design.hops[first], *shape) for first, shape in each)
        counts, ratios = tuple(n for _, n, _ in groups), tuple((hop, 1) for hop, _, _ in groups)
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
        rate, start = design.sample_rate, -self._geometry.lead
        self._layout = Layout(key, counts, ratios, rate, start=start, periodic=kind[0])
        self._names = design.learnable if design.learned is None else ()
        self._lookahead = lookahead(design)
        self._reach: int | None = None
        arrays = self._constant_arrays()
        made = arrays["taps"].tobytes() + arrays["center_freqs"].tobytes()
        digest = hashlib.sha256(made).hexdigest()[:32]
        whole = FilterSpec(digest, groups, learning=self._names)
        self._specs = whole, whole.part(self.inner)
        return arrays

    def _constant_arrays(self) -> dict[str, np.ndarray]:
        design, arrays = self._design, filters.constants(self._design)
        # A decimated tap stands for a hop's worth of taps, and for its mirror image in time.
        share = np.array(design.hops)[arrays["band"]] * (1 + (arrays.pop("step") > 0))
        arrays["amplitudes"] *= design.gain * share
        arrays["taps"], arrays["center_freqs"] = filters.stored_filters(design, arrays)
        arrays |= {f"stored_{name}": value for name, value in filters.stored_values(design).items()}
        arrays |= {"edges_hz": np.array(design.edges), "bark_hz": BARK_HZ}
        if "edges" in self._names:
            return arrays
        if self._names:
            arrays["basis"] = filters.basis(arrays)
        return {name: array for name, array in arrays.items() if name not in filters.SINES}

    def _adopt(self, design: dict[str, Any]) -> None:
        ours = self._describe()
        require_same_filters(design, ours)
        require_frozen_alike(design["learned"] is not None, ours["learned"] is not None)
        if design["learned"] != ours["learned"]:  # A frozen bank's values load as parameters do.
            self._design = Design.from_dict({**ours, "learned": design["learned"]})
            self._build()

    def _constants(self, device: torch.device, dtype: torch.dtype) -> dict[str, Tensor]:
        """The constants of the formulas, for taps in `dtype`."""
        dtypes = dict.fromkeys(filters.ROUNDED, dtype)
        return {name: self._constant(name, device, dtypes.get(name)) for name in self._placed}

    def _parameter_values(self, device: torch.device) -> dict[str, Tensor]:
        """The parameters, or a frozen bank's stored values, in the device's best precision."""
        if self._names:
            return {name: self._value(_PARAMETERS[name], device) for name in self._names}
        return {name: self._constant(f"stored_{name}", device) for name in self._design.learnable}

    def _snapshot(self) -> Design:
        """The design with the parameters' present values frozen into it."""
        if not self._names:
            return self._design
        learned = listed(self._parameter_values(self._device))
        return dataclasses.replace(self._design, learned=learned)

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        return {"_design": self._snapshot().to_dict()}

    def _stream_reach(self) -> int:
        if self._names or self._reach is None:
            self._reach = stream_reach(self._snapshot())
        return self._reach

    def _filters(self, device: torch.device, inner: bool = False) -> Filters:
        rest = self._specs[inner], self._geometry, self._cache
        if not self._names:
            taps, centers = self._constant("taps", device), self._constant("center_freqs", device)
            return Filters(taps, centers, *rest)
        present = self._values()
        dtype = affordable(widened(present[_PARAMETERS[self._names[0]]]))
        arrays = self._constants(device, dtype)
        values = {name: present[_PARAMETERS[name]].to(dtype) for name in self._names}
        if "edges" in values:
            taps, centers = filters.filters(torch, arrays, values, self._design)
            return Filters(taps, centers, *rest)
        weights = filters.factor_weights(torch, arrays, values["response"], self._design.radius)
        basis = arrays["basis"], arrays["band"]
        return Filters(weights, arrays["center_freqs"], *rest, basis=basis)

    def _full_rate(self) -> list[Tensor]:
        """Each band's present taps, in the device's best precision."""
        design, device = self._design, self._device
        arrays, values = self._constants(device, widest(device)), self._parameter_values(device)
        edges = filters.current_edges(torch, arrays, values, design.request.max_stretch)
        widening = [hz / design.sample_rate for hz in design.widening]
        bands = []
        for k, pair in enumerate(itertools.pairwise(design.half_lengths)):
            windows = [np.pad(_half_window(design.taper, h), (0, max(pair) - h)) for h in pair]
            time = torch.arange(max(pair) + 1, dtype=widest(device), device=device)
            there = [placed(torch.from_numpy(window), device) for window in windows]
            ends = edges[k] - widening[k], edges[k + 1] + widening[k + 1]
            half = torch.complex(*filters.band_taps(torch, time, *ends, *there))
            bands.append(design.gain * torch.cat([half[1:].flip(0).conj(), half]))
        if "response" not in values:
            return bands
        order = design.order
        weights = filters.factor_weights(torch, arrays, values["response"], design.radius)
        later = torch.complex(*weights[:, 1:].chunk(2, 1)) / 2
        factors = torch.cat([later.flip(1).conj(), weights[:, :1], later], 1)
        for k, gap in enumerate(design.spacings):
            lags = torch.arange(-order, order + 1, device=device) * gap
            turned = factors[k] * torch.exp(1j * math.pi * (edges[k] + edges[k + 1]) * lags)
            shifted = (pad(bands[k], (j * gap, (2 * order - j) * gap)) for j in range(len(lags)))
            bands[k] = sum(taps * weight for taps, weight in zip(shifted, turned, strict=True))  # type: ignore[assignment]
        return bands

    def _former_defaults(self, design: dict[str, Any]) -> dict[str, Any]:
        ours, was = self._design, design.get("request", {}).get("crossover")
        if (ours.scale, ours.request.crossover, was) != ("octave", "power", "amplitude"):
            return {}
        request = dataclasses.replace(ours.request, crossover=was)
        former = resolve(dataclasses.replace(ours.unresolved(), request=request))
        return {"_design": dataclasses.replace(former, learned=ours.learned)}

    def to_dict(self) -> dict[str, Any]:
        """The design in plain JSON types, with its hops and window lengths resolved.

        A learnable bank gives its initial design: its parameters are in `state_dict()`. A frozen
        bank includes its learned values.

        Examples:
            >>> FilterBank([0, 500, 2000, 8000], 16_000).to_dict()["hops"]
            [16, 4, 1]
        """
        return self._design.to_dict()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The bank that `to_dict` described.

        Args:
            data: What `to_dict` gave, perhaps by way of JSON.

        Examples:
            >>> len(FilterBank.from_dict(FilterBank.mel(16_000, 40).to_dict()))
            40
        """
        return cls._from_design(Design.from_dict(data))

    def tightened(self) -> Self:
        """A new bank whose inner edges have moved so that the bands fill their rates.

        It has the same options, number of bands and outer edges, and less `redundancy` where some
        can be saved. It starts from the present edges; learned responses do not carry over.

        Examples:
            >>> bank = FilterBank.mel(16_000, 80)
            >>> round(bank.redundancy, 1), round(bank.tightened().redundancy, 1)
            (2.9, 2.0)
        """
        design = self._design
        if design.learnable:
            edges = tuple(summary.edges(self._snapshot()).tolist())
            design = dataclasses.replace(design.unresolved(), edges=edges, learnable=self._names)
            design = resolve(design)
        return self._from_design(tighten(design), self._like())

    @property
    def edges(self) -> Tensor:
        """The present edges in Hz, of the whole spectrum, `(bands + 1,)` in float64.

        They are differentiable.
        """
        device = self._device
        arrays, values = self._constants(device, widest(device)), self._parameter_values(device)
        moved = filters.current_edges(torch, arrays, values, self._design.request.max_stretch)
        return arrays["edges_hz"] + (moved - arrays["edges"]) * self._design.sample_rate

    @property
    def centers(self) -> Tensor:
        """The present midpoints in Hz on the constructor's scale: `(bands,)`, float64.

        They follow `edges`, gradients included. A learned response moves neither: see
        `measured_centers`.
        """
        design, device = self._design, self._device
        if "edges" in self._names:
            return midpoints(design.scale, self.edges, torch, self._constant("bark_hz", device))
        return placed(torch.from_numpy(midpoints(design.scale, summary.edges(design))), device)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together, by the canonical dual of the present filters.

        Args:
            sub: Complex bands of this bank, changed or not.

        Returns:
            `(..., time)`: the input if the bands are unchanged, whatever the bank has learned.
        """
        groups, length = self._invertible(sub), sub.length
        analysis = self._filters(groups[0].device)
        dual = analysis.on(self._dual_geometry, dual=True)
        first = x = synthesise(groups, length, dual)
        if groups[0].dtype != torch.complex128:
            return x
        for _ in range(self._refinements(length)):
            x = first + (x - synthesise(analyse(x, analysis), length, dual))
        return x

    def _refinements(self, length: int) -> int:
        """The steps of iterative refinement that make a round trip exact in float64.

        Cutting the bands to their span, or the signal to blocks, loses about the square of the
        stopband. Each step gains that much again.
        """
        geometry = self._geometry
        if not geometry.periodic:
            return 1
        if tracing() and not compiling():
            return 2 if exporting() else 0
        return 2 if geometry.span(length) > longest_whole(geometry.overlap) else 0

    def split(self, x: Tensor) -> Tensor:
        """Split a signal into full-rate bands that sum to it.

        Args:
            x: `(..., time)`.

        Returns:
            `(..., bands, time)`: row `k` is the inverse of band `k` alone.

        Examples:
            >>> FilterBank.mel(16_000, 8).split(torch.randn(2, 1000)).shape
            torch.Size([2, 8, 1000])
        """
        x = signal_for(self, x)
        return split_signal(x, self._filters(x.device).on(self._dual_geometry))

    def frame_bounds(self) -> tuple[Tensor, Tensor]:
        """The tightest `(A, B)` with `A |x|^2 <= sum_k D_k |y_k|^2 <= B |x|^2`.

        Both are differentiable.
        `B / A` is the condition number: the spread of the bank's gain over frequency.

        Examples:
            >>> low, high = FilterBank.linear(8000, 4).frame_bounds()
            >>> round(float(high / low), 1)
            2.0
        """
        geometry = self._dual_geometry
        n_fft = fast_size(8 * 2 * geometry.pad, max(geometry.max_hop, 2))
        like = torch.empty(0, dtype=widest(self._device), device=self._device)
        responses = self._filters(like.device).responses(n_fft, like)
        power = power_sum(responses, n_fft, real=geometry.real) / (1 + geometry.real)
        bounds = []
        for place in (power.argmin(), power.argmax()):
            # A parabola finds the extreme between the points of the grid.
            around = (place + torch.arange(-1, 2, device=power.device)) % n_fft
            before, at, after = power.index_select(0, around).unbind()
            bend = before + after - 2 * at
            bend = torch.where(bend.abs() > 1e-12, bend, 1)
            bounds.append((at - (after - before) ** 2 / (8 * bend)).to(self._like().dtype))
        return bounds[0], bounds[1]

    def frequency_response(self, n_fft: int) -> Tensor:
        """The responses at the bins of an FFT, with their stopbands; differentiable.

        Args:
            n_fft: The size of the FFT, up to 2^30 divided by the number of bands.

        Returns:
            `(bands, n_fft // 2 + 1)`, or `(bands, n_fft)` in the FFT's order if `onesided=False`.
            The filters have zero phase, so the values are real: 2 in a band's flat part, or 1 if
            `onesided=False`.

        Examples:
            >>> FilterBank([0, 2000, 4000], 8000).frequency_response(8)[0, 1:3].round(decimals=2)
            tensor([2., 1.])
        """
        response = spectra_of(self._full_rate(), checked_n_fft(self, n_fft)).real
        n_bins = n_fft // 2 + 1 if self._geometry.real else n_fft
        return response[:, :n_bins].to(self._like().dtype).contiguous()

    def impulse_responses(self) -> list[Tensor]:
        """Each band's complex filter: odd in length, time zero in the middle; differentiable.

        Examples:
            >>> taps = FilterBank.linear(8000, 4).impulse_responses()
            >>> len(taps), taps[0].dtype
            (4, torch.complex64)
        """
        return [taps.to(self._like().dtype.to_complex()) for taps in self._full_rate()]

    def extra_repr(self) -> str:
        return summary.headline(self._design)

    def _repr_html_(self) -> str:
        return summary.html_table(self._snapshot())
