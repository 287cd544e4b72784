"""The nonuniform FFT filter bank."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import one_of
from .._module import DesignedModule
from .._ops.analysis import analyse, synthesise
from .._ops.fft import fast_size, round_up
from .._ops.modes import compiling, exporting, full_precision, launching, placed, tracing, widest
from .._ops.plan import Filters, FilterSpec, Geometry, longest_whole, power_sum
from .._ops.shares import split_signal
from .._ops.signals import widened
from .._stored import difference, fingerprint
from ..design import filters, summary
from ..design.duals import lookahead, ringing_length, stream_reach
from ..design.rules import make_design, resolve, tighten
from ..design.scales import BARK_HZ, constant_q_edges, midpoints, nyquist, octave_edges, scale_edges
from ..design.specification import Design, group_taps
from ..design.tapers import Taper
from ..functional import alias
from ..layout import Layout
from ..subbands import Subbands
from .filtering import FilteringBank, checked_n_fft, empty_like, inner_rows, signal_for

_FILTERS = ("sample_rate", "edges", "inner", "onesided", "boundary", "stopband_db", "taper")
_RESOLVED = ("halves", "transitions", "widening")
_LEARNING = (
    "learnable",
    "hops",
    "spacings",
    "order",
    "radius",
    "groups",
    "pinned_edges",
    "frozen_bands",
)
_UNSET: dict[str, Any] = {"groups": [], "pinned_edges": [], "frozen_bands": []}


def _arguments(design: dict[str, Any]) -> dict[str, Any]:
    named = {name: design[name] for name in ("sample_rate", "edges", "stopband_db")}
    learnable = " and ".join(design["learnable"]) or None
    return named | {"window": design["taper"]["name"], "learnable": learnable} | design["request"]


def require_same_filters(theirs: Any, ours: dict[str, Any]) -> None:
    """Refuse a stored design under which the parameters would mean other filters.

    Two requests that resolve to the same numbers are one design. A fixed bank's checkpoint fits a
    learnable bank that starts from its filters.
    """
    if not isinstance(theirs, dict) or not set(ours) <= {*theirs, *_UNSET}:
        raise ValueError("it is not a FilterBank's; load it into the class that saved it")
    theirs, ours = _UNSET | theirs, _UNSET | ours
    fine_tuning = ours["learnable"] and not theirs["learnable"] and ours["learned"] is None
    names = _FILTERS + _RESOLVED + (() if fine_tuning else _LEARNING)
    pair = [{name: design[name] for name in names} for design in (theirs, ours)]
    if "edges" in theirs["learnable"]:
        for fields, design in zip(pair, (theirs, ours), strict=True):
            fields["max_stretch"] = design["request"]["max_stretch"]
    if found := difference(pair[0], pair[1]):
        cause = difference(_arguments(theirs), _arguments(ours)) or found
        raise ValueError(f"{cause}; build the module with the checkpoint's arguments")
    if theirs["learned"] is not None and ours["learned"] is None:
        raise ValueError("it is a frozen bank's; load it into bank.frozen()")
    if theirs["learned"] is None and ours["learned"] is not None:
        raise ValueError("it is a learnable bank's; load it into one, and then call frozen()")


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


class FilterState(FilteringBank):
    """The part of `FilterBank` that owns numbers.

    A fixed or frozen bank holds its taps, and keeps its recent tables. A learnable bank makes both
    on every call, since no cheap test sees every change of a parameter.
    """

    _design: Design
    _design_type = Design
    _trained = ("shape", "stretch")
    shape: Tensor

    def _start(self, design: Design, anchor: Tensor | None = None) -> None:
        self._design = design
        like = torch.empty(0) if anchor is None else anchor
        if design.learned is None:
            for name, shape in design.parameter_shapes.items():
                self.register_parameter(_PARAMETERS[name], nn.Parameter(like.new_zeros(shape)))
        self._build(like)

    def _derive(self) -> dict[str, np.ndarray]:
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
        arrays = self._constant_arrays()
        made = arrays["taps"].tobytes() + arrays["center_freqs"].tobytes()
        digest = hashlib.sha256(made).hexdigest()[:32]
        every = [(g, 0, count) for g, count in enumerate(counts)]
        self._specs = self._spec(digest, every), self._spec(digest, inner_rows(self))
        return arrays

    def _constant_arrays(self) -> dict[str, np.ndarray]:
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

    def _constants(self, device: torch.device) -> dict[str, Tensor]:
        return {name: self._constant(name, device) for name in self._placed}

    def _parameter_values(self, device: torch.device) -> dict[str, Tensor]:
        """The parameters, or a frozen bank's stored values, in the device's best precision."""
        if self._names:
            return {name: self._value(_PARAMETERS[name], device) for name in self._names}
        return {name: self._constant(f"stored_{name}", device) for name in self._design.learnable}

    def _snapshot(self) -> Design:
        """The design with the parameters' present values frozen into it."""
        if not self._names:
            return self._design
        # On the meta device there are no values yet: a checkpoint will bring them.
        learned = {
            name: (np.zeros(value.shape) if value.is_meta else value).tolist()
            for name, value in self._parameter_values(self._device).items()
        }
        return dataclasses.replace(self._design, learned=learned)

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        return {"_design": self._snapshot().to_dict()}

    def _stream_reach(self) -> int:
        if self._names or self._reach is None:
            self._reach = stream_reach(self._snapshot())
        return self._reach

    def _filters(self, device: torch.device, inner: bool = False) -> Filters:
        if self._names == ("response",) and launching(response := self._values()["shape"]):
            values, center_freqs = self._rippled(response), self._constant("center_freqs", device)
        elif self._names:
            arrays = self._constants(device)
            with full_precision(arrays["taps"]):
                values, center_freqs = filters.filters(
                    torch, arrays, self._parameter_values(device), *self._limits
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
        arrays, values = self._constants(device), self._parameter_values(device)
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


class FilterBank(FilterState):
    """Splits a signal into bands of any widths, each at its own rate, and puts it back exactly.

    Band `k` is one complex, zero-phase FIR filter `h_k` and one hop `D_k`:
    `y_k[m] = (h_k * x)[start + m * D_k]`. The filter is an ideal band with a window on each edge,
    scaled so that a cosine of amplitude 1 in its flat part gives `|y| = 1`. The hop is the largest
    power of two whose rate covers the band and both its transitions.

    Args:
        edges: The band edges in Hz, ascending. What they leave out at either end of the spectrum
            becomes one more band, so that nothing is dropped.
        sample_rate: In Hz.
        stopband_db: How far down a band is outside its transitions, from 20 to 200.
        overlap: How far a band reaches past an edge before its stopband starts, as a fraction of
            the narrower band at that edge. More gives shorter filters and more coefficients.
        transition: That distance in Hz instead: one number, or one an edge.
        crossover: `"amplitude"`: neighbours cross at -6 dB and their responses sum to 1.
            `"power"`: they cross at -3 dB and their powers do, as level meters need.
        window: `"chebyshev"`, `"kaiser"`, `"blackmanharris"`, or a function from a length to a
            symmetric window. A function is called once, for 1,025 points, which are interpolated.
        learnable: `"response"` (or `True`), `"edges"`, or a tuple of both.
        boundary: `"zeros"`: the signal is zero outside its ends, and the bands have margins.
            `"circular"`: it is padded to a multiple of the largest hop and repeats; no margins.
        oversample: A power of two that divides every hop.
        max_hop: A cap on the hops.
        max_latency: The most seconds from a stream's input through analysis and synthesis to its
            output. Transitions widen to suit.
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

    def __init__(
        self,
        edges: Sequence[float] | np.ndarray | Tensor,
        sample_rate: float,
        *,
        stopband_db: float = 80.0,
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
        design = make_design(
            edges,
            sample_rate,
            stopband_db=stopband_db,
            overlap=overlap,
            transition=transition,
            crossover=crossover,
            window=window,
            learnable=learnable,
            boundary=boundary,
            oversample=oversample,
            max_hop=max_hop,
            max_latency=max_latency,
            onesided=onesided,
            max_stretch=max_stretch,
            max_condition=max_condition,
            hops=hops,
            pinned_edges=pinned_edges,
            frozen_bands=frozen_bands,
        )
        self._start(design)

    @classmethod
    def _on_scale(cls, scale: str, edges: np.ndarray, sample_rate: float, **options: Any) -> Self:
        bank = cls(edges, sample_rate, **options)
        bank._design = dataclasses.replace(bank._design, scale=scale)
        return bank

    @classmethod
    def _from_design(cls, design: Design, anchor: Tensor | None = None) -> Self:
        bank = cls.__new__(cls)
        DesignedModule.__init__(bank)
        bank._start(design, anchor)
        return bank

    @classmethod
    def octave(
        cls,
        sample_rate: float,
        fraction: int = 1,
        *,
        f_min: float = 20.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """The octave or 1/`fraction`-octave bands of IEC 61260 (base ten).

        Args:
            sample_rate: In Hz.
            fraction: The bands in an octave.
            f_min: The lowest nominal centre in Hz.
            f_max: The highest. By default the last band is the last whole one; a band that `f_max`
                selects is cut at Nyquist.
            **options: `FilterBank`'s.

        Examples:
            >>> bank = FilterBank.octave(48_000, f_min=125, f_max=1000)
            >>> bank.centers[bank.inner].round().tolist()
            [126.0, 251.0, 501.0, 1000.0]
        """
        edges = octave_edges(sample_rate, fraction, f_min, f_max)
        return cls._on_scale("octave", edges, sample_rate, **options)

    @classmethod
    def mel(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        mel_scale: str = "htk",
        **options: Any,
    ) -> Self:
        """Bands equally wide in mel.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. What those leave out at either end is one
                more.
            f_min: The lowest edge in Hz.
            f_max: The highest edge in Hz; by default Nyquist.
            mel_scale: `"htk"` or `"slaney"`.
            **options: `FilterBank`'s.

        Examples:
            >>> FilterBank.mel(16_000, 3).edges.round().tolist()
            [0.0, 921.0, 3056.0, 8000.0]
        """
        scale = one_of("mel_scale", mel_scale, ("htk", "slaney"))
        edges = scale_edges(scale, sample_rate, n_bands, f_min, f_max)
        return cls._on_scale(scale, edges, sample_rate, **options)

    @classmethod
    def erb(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """Bands equally wide on the ERB-number scale, `21.4 log10(1 + 0.00437 f)`.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. What those leave out at either end is one
                more.
            f_min: The lowest edge in Hz.
            f_max: The highest edge in Hz; by default Nyquist.
            **options: `FilterBank`'s.

        Examples:
            >>> bank = FilterBank.erb(16_000, 32, f_min=50)
            >>> len(bank), bank.inner
            (33, slice(1, 33, None))
        """
        edges = scale_edges("erb", sample_rate, n_bands, f_min, f_max)
        return cls._on_scale("erb", edges, sample_rate, **options)

    @classmethod
    def bark(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """Bands equally wide in Bark: 24 of them up to 15,500 Hz are Zwicker's critical bands.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. What those leave out at either end is one
                more.
            f_min: The lowest edge in Hz.
            f_max: The highest edge in Hz; by default Nyquist.
            **options: `FilterBank`'s.

        Examples:
            >>> FilterBank.bark(32_000, 24, f_max=15_500).edges[4:8].round().tolist()
            [400.0, 510.0, 630.0, 770.0]
        """
        edges = scale_edges("bark", sample_rate, n_bands, f_min, f_max)
        return cls._on_scale("bark", edges, sample_rate, **options)

    @classmethod
    def linear(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float | None = None,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """Bands equally wide in Hz, by default over the whole spectrum.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. What those leave out at either end is one
                more.
            f_min: The lowest edge in Hz; by default 0, or -Nyquist if `onesided=False`.
            f_max: The highest edge in Hz; by default Nyquist.
            **options: `FilterBank`'s.

        Examples:
            >>> FilterBank.linear(8000, 4).centers.tolist()
            [500.0, 1500.0, 2500.0, 3500.0]
        """
        lowest = 0.0 if options.get("onesided", True) else -nyquist(sample_rate)
        f_min = lowest if f_min is None else f_min
        edges = scale_edges("linear", sample_rate, n_bands, f_min, f_max, lowest=lowest)
        return cls(edges, sample_rate, **options)

    @classmethod
    def cqt(
        cls,
        sample_rate: float,
        *,
        f_min: float = 440 * 2 ** (-45 / 12),
        n_bands: int = 84,
        bins_per_octave: int = 12,
        **options: Any,
    ) -> Self:
        """Constant-Q bands, with edges midway between their centres in log frequency.

        Args:
            sample_rate: In Hz.
            f_min: The lowest centre in Hz, by default the note C1 (32.70 Hz).
            n_bands: The number of centres. The rest of the spectrum makes one more band at each
                end.
            bins_per_octave: The bands in an octave.
            **options: `FilterBank`'s.

        Examples:
            >>> bank = FilterBank.cqt(16_000, f_min=220, n_bands=36, hops="octave")
            >>> [bands.stop - bands.start for bands in bank.group_slices]
            [1, 12, 12, 12, 1]
        """
        edges = constant_q_edges(sample_rate, f_min, n_bands, bins_per_octave)
        return cls._on_scale("log", edges, sample_rate, **options)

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
            design = dataclasses.replace(design, edges=edges, learned=None, order=0, spacings=())
            design = resolve(dataclasses.replace(design, learnable=self._names))
        return self._from_design(tighten(design), empty_like(self))

    @property
    def inner(self) -> slice:
        """The bands that were asked for, without those that only complete the spectrum."""
        return slice(*self._design.inner)

    @property
    def edges(self) -> Tensor:
        """The present edges in Hz, of the whole spectrum, `(bands + 1,)` in float64.

        They are differentiable.
        """
        arrays, values = self._constants(self._device), self._parameter_values(self._device)
        moved = filters.current_edges(torch, arrays, values, self._limits[0])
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

    @property
    def redundancy(self) -> float:
        """Real numbers out for each real number in, without the margins; see `redundancy_at`."""
        return summary.redundancy(self._design)

    def _without_margins(self) -> str:
        return 'use longer signals, or boundary="circular", which has no margins'

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together, by the canonical dual of the present filters.

        Args:
            sub: Complex bands of this bank, changed or not.

        Returns:
            `(..., time)`: the input if the bands are unchanged, whatever the bank has learned.
        """
        groups, length = self._whole_groups(sub), sub.length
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
        power = power_sum(*responses, n_fft, real=geometry.real)
        if geometry.real:
            power = torch.cat([power, power[1:-1].flip(0)]) / 2
        bounds = []
        for place in (power.argmin(), power.argmax()):
            # A parabola finds the extreme between the points of the grid.
            around = (place + torch.arange(-1, 2, device=power.device)) % n_fft
            before, at, after = power.index_select(0, around).unbind()
            bend = before + after - 2 * at
            bend = torch.where(bend.abs() > 1e-12, bend, 1)
            bounds.append((at - (after - before) ** 2 / (8 * bend)).to(self._dtype))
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
        n_fft = checked_n_fft(self, n_fft)
        n_bins = n_fft // 2 + 1 if self._geometry.real else n_fft
        bands, factor = self._full_rate()
        folded = torch.stack([alias(taps, n_fft).roll(-(len(taps) // 2)) for taps in bands])
        response = torch.fft.fft(folded).real[:, :n_bins]
        if factor is not None:
            response = response * self._factor_response(factor, n_fft, n_bins)
        return response.to(self._dtype).contiguous()

    def impulse_responses(self) -> list[Tensor]:
        """Each band's complex filter: odd in length, time zero in the middle; differentiable.

        Examples:
            >>> taps = FilterBank.linear(8000, 4).impulse_responses()
            >>> len(taps), taps[0].dtype
            (4, torch.complex64)
        """
        bands, factor = self._full_rate()
        if factor is not None:
            last = 2 * self._design.order
            bands = [
                torch.stack(
                    [pad(taps, (j * spacing, (last - j) * spacing)) for j in range(last + 1)], -1
                )
                @ weights
                for taps, weights, spacing in zip(bands, factor, self._design.spacings, strict=True)
            ]
        return [taps.to(self._dtype.to_complex()) for taps in bands]

    def extra_repr(self) -> str:
        return summary.headline(self._design)

    def _repr_html_(self) -> str:
        return summary.html_table(self._snapshot())


def design_of(bank: FilterBank) -> Design:
    """The bank's design; of a learnable bank, the initial one."""
    return bank._design


def bank_on_scale(scale: str, edges: np.ndarray, sample_rate: float, **options: Any) -> FilterBank:
    """A bank with these edges, whose centres are midpoints on a frequency scale."""
    return FilterBank._on_scale(scale, edges, sample_rate, **options)
