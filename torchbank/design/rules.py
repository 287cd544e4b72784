"""The rules that turn edges and options into a design."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arguments import flag, indices, number, one_of, whole
from .duals import condition_bound, latency_budget, least_reach, lookahead
from .hops import asked_hops, largest_hops, require_asked_hops, with_hops
from .partitions import LEAST_HZ, complete_edges, frequencies, is_sequence
from .specification import MOST_TAPS, Design, Request, supports
from .tapers import choose_taper

_FACTOR_ORDER = 4
# A larger factor could lift the stopband, against the band's own peak, by more than its headroom.
_LARGEST_RADIUS = 0.7


def make_design(
    edges: Any,
    sample_rate: float,
    *,
    stopband_db: float,
    overlap: float,
    transition: Any,
    crossover: str,
    window: str | Callable[[int], Any],
    learnable: bool | str | Sequence[str] | None,
    boundary: str,
    oversample: int,
    max_hop: int | None,
    max_latency: float | None,
    onesided: bool,
    max_stretch: float,
    max_condition: float,
    hops: Any,
    pinned_edges: Any,
    frozen_bands: Any,
) -> Design:
    """Check the arguments of `FilterBank` and resolve them."""
    whole_edges, inner = complete_edges(edges, sample_rate, onesided=flag("onesided", onesided))
    stopband_db = number("stopband_db", stopband_db, above=19, most=200)
    oversample = whole("oversample", oversample, most=1 << 30)
    if oversample & (oversample - 1):
        raise ValueError(
            f"oversample = {oversample} is no power of two, as hops are; use "
            f"{1 << oversample.bit_length()}"
        )
    if max_latency is not None:
        max_latency = number("max_latency", max_latency, above=0, most=1e15)
    request = Request(
        overlap=number("overlap", overlap, above=0, least=1e-12, most=8),
        transition=_per_edge(transition, len(whole_edges), inner),
        crossover=one_of("crossover", crossover, ("amplitude", "power")),
        oversample=oversample,
        max_hop=None if max_hop is None else whole("max_hop", max_hop),
        max_latency=max_latency,
        max_stretch=number("max_stretch", max_stretch, above=1, most=64),
        max_condition=number("max_condition", max_condition, above=1),
        hops=asked_hops(hops, len(whole_edges) - 1, inner),
    )
    names = learnable_names(learnable)
    frozen = indices("frozen_bands", frozen_bands, len(whole_edges) - 1)
    outer = {"f_min": inner[0], "f_max": inner[1]}
    pinned = {*indices("pinned_edges", pinned_edges, len(whole_edges), outer)}
    pinned |= {edge for k in frozen for edge in (k, k + 1)}
    blank = Design(
        sample_rate=float(sample_rate),
        edges=tuple(whole_edges.tolist()),
        inner=inner,
        scale="linear",
        onesided=onesided,
        boundary=one_of("boundary", boundary, ("zeros", "circular")),
        stopband_db=stopband_db,
        taper=choose_taper(window, stopband_db),
        half_lengths=(),
        transitions=(),
        widening=(),
        hops=(),
        request=request,
        learnable=names,
        # The ends of the spectrum never move, and naming them must not make another design.
        pinned_edges=tuple(sorted(pinned - {0, len(whole_edges) - 1})) if "edges" in names else (),
        frozen_bands=frozen if "response" in names else (),
    )
    return resolve(blank)


def learnable_names(learnable: Any) -> tuple[str, ...]:
    """What a `learnable=` argument asks for, in a fixed order."""
    if learnable is None or isinstance(learnable, bool):
        return ("response",) if learnable else ()
    names = learnable if isinstance(learnable, list | tuple | set) else [learnable]
    chosen = {one_of("learnable", name, ("response", "edges")) for name in names}
    return tuple(name for name in ("response", "edges") if name in chosen)


def _per_edge(transition: Any, n_edges: int, inner: tuple[int, int]) -> tuple[float, ...] | None:
    if transition is None:
        return None
    if not is_sequence(transition):
        return (number("transition", transition, above=0, least=LEAST_HZ),) * n_edges
    values = frequencies("transition", transition)
    asked = inner[1] - inner[0] + 1
    if len(values) not in (asked, n_edges):
        raise ValueError(
            f"transition has {len(values)} entries; give one number, or one an edge ({asked})"
        )
    for i, value in enumerate(values):
        number(f"transition[{i}]", value, above=0, least=LEAST_HZ)
    if len(values) == asked:
        values = np.pad(values, (inner[0], n_edges - asked - inner[0]), mode="edge")
    return tuple(values.tolist())


def asked_transitions(design: Design, edges: np.ndarray) -> np.ndarray:
    """Each edge's transition in Hz, from `overlap` or `transition`."""
    if design.request.transition is not None:
        transitions = np.array(design.request.transition)
    else:
        first, stop = design.inner
        widths = np.pad(np.diff(edges)[first:stop], 1, mode="edge")
        inner = design.request.overlap * np.minimum(widths[:-1], widths[1:])
        # A leftover band borrows its neighbour's transition, which costs neither taps nor rate.
        transitions = np.pad(inner, (first, len(edges) - 1 - stop), mode="edge")
    if not design.onesided:
        transitions[[0, -1]] = transitions[[0, -1]].min()
    return transitions.clip(LEAST_HZ, design.sample_rate / 4)


def resolve(design: Design) -> Design:
    """Work out windows, hops and bounds from a design's edges and request."""
    transitions = asked_transitions(design, np.array(design.edges))
    if design.request.max_latency is None:
        design = _with_transitions(design, transitions)
    else:
        design = _within_latency(design, transitions, design.request.max_latency)
    require_asked_hops(design)
    return _with_radius(design) if design.learnable else design


def _with_transitions(design: Design, transitions: np.ndarray) -> Design:
    rate, request = design.sample_rate, design.request
    shift = design.taper.half_power_shift(design.stopband_db) * (request.crossover == "power")
    # The widening comes out of the transition, so `overlap` means the same for both crossovers.
    cycles = transitions / rate
    plain = design.taper.half_lengths(cycles, design.stopband_db)
    exact = design.taper.half_lengths(cycles / (1 + shift / (cycles * plain)), design.stopband_db)
    _check_length(design, transitions, exact)
    # A Chebyshev window ends in a spike. At an odd distance no decimated tap falls on it, where
    # it would count as many times as the hop is long.
    half_lengths = np.ceil(exact).astype(int) | 1
    design = dataclasses.replace(
        design,
        half_lengths=tuple(half_lengths.tolist()),
        transitions=tuple(transitions.tolist()),
        widening=tuple((shift * rate / half_lengths).tolist()),
    )
    design = with_hops(design)
    if "response" in design.learnable:
        spacings = tuple(largest_hops(supports(design, 1.0), rate).tolist())
        design = dataclasses.replace(design, spacings=spacings, order=_FACTOR_ORDER)
    design.check_size()
    return design


def _check_length(design: Design, transitions: np.ndarray, half_lengths: np.ndarray) -> None:
    worst = int(np.argmax(half_lengths))
    if 2 * half_lengths[worst] + 3 > MOST_TAPS:
        least = transitions[worst] * 2 * half_lengths[worst] / MOST_TAPS
        raise ValueError(
            f"the edge at {design.edges[worst]:g} Hz has a transition of {transitions[worst]:.3g} "
            f"Hz, which needs {2 * half_lengths[worst]:,.0f} taps, above the limit of "
            f"{MOST_TAPS:,}; widen its bands, or raise overlap or transition, to give it over "
            f"{least:.2g} Hz"
        )


def _within_latency(design: Design, transitions: np.ndarray, max_latency: float) -> Design:
    """Widen the sharpest transitions, no more than it takes to fit analysis and synthesis."""
    rate = design.sample_rate
    budget = latency_budget(max_latency, rate)

    def fitted(least: float) -> Design | None:
        if design.taper.half_lengths(np.array(least / rate), design.stopband_db) > budget:
            return None
        trial = _with_transitions(design, np.maximum(transitions, least))
        return trial if lookahead(trial) + least_reach(trial) <= budget else None

    low, high = float(transitions.min()), rate / 4
    if best := fitted(low):
        return best
    if not (best := fitted(high)):
        raise ValueError(
            f"max_latency = {max_latency:g} s is {budget} samples, too few for any filter with "
            f"stopband_db = {design.stopband_db:g}; raise max_latency or lower stopband_db"
        )
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        if trial := fitted(middle):
            best, high = trial, middle
        else:
            low = middle
    # Under half a transition, a band's peak is 3 dB down and it is mostly its neighbours.
    widths, widened = np.diff(design.edges), np.minimum(transitions[:-1], transitions[1:]) < high
    lost = [k for k in range(*design.inner) if widened[k] and widths[k] < high / 2]
    if lost:
        which = f"bands {lost[0]} to {lost[-1]}" if len(lost) > 1 else f"band {lost[0]}"
        raise ValueError(
            f"max_latency = {max_latency:g} s allows no band narrower than {high / 2:.0f} Hz, so "
            f"{which} ({design.edges[lost[0]]:.0f} to {design.edges[lost[-1] + 1]:.0f} Hz, the "
            f"narrowest {widths[lost].min():.3g} Hz wide) cannot be had; use fewer or wider bands "
            "there, raise max_latency or lower stopband_db"
        )
    return best


def _with_radius(design: Design) -> Design:
    """Give the learned factor what is left of `max_condition`."""
    limit, bound = design.request.max_condition, condition_bound(design)
    room = math.sqrt(limit / bound)
    radius = min(math.floor(1e3 * (room - 1) / (room + 1)) / 1e3, _LARGEST_RADIUS)
    if radius <= 0:
        other = ", or lower max_stretch or overlap" if "edges" in design.learnable else ""
        raise ValueError(
            f"max_condition = {limit:g} leaves this bank no room to learn: its design alone may "
            f"reach {bound:.3g}; raise max_condition above that{other}"
        )
    return dataclasses.replace(design, radius=radius if design.order else 0.0)
