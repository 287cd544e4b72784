"""The rules that turn edges and options into a FilterBank's design."""

import bisect
import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from .._arguments import argument, indices, one_of, sized, whole
from .duals import condition_bound, dual_reach, latency_budget, lookahead
from .scales import LEAST_HZ, checked_frequencies, complete_edges, is_sequence
from .specification import MOST_TAPS, Design, Request, supports
from .tapers import choose_taper

_FACTOR_ORDER = 4
# A larger factor could lift the stopband, against the band's own peak, by more than its headroom.
_LARGEST_RADIUS = 0.7
# A shallow stopband allows narrow bands. At the last, masks on 32 bands do as well as an STFT's.
_STOPBANDS = (80.0, 60.0, 50.0, 40.0, 30.0, 25.0)


class LatencyError(ValueError):
    """The filters would take longer than `max_latency`."""


class TooNarrowError(LatencyError):
    """Some bands are narrower than the `least` Hz that `max_latency` allows at `stopband_db`."""

    least: float
    stopband_db: float


def largest_hops(support: np.ndarray, sample_rate: float) -> np.ndarray:
    """The largest powers of two whose rates cover `support` Hz."""
    return 2 ** np.maximum(np.floor(np.log2(sample_rate / support) + 1e-9), 0).astype(int)


def _asked_hops(hops: Any, n_bands: int, inner: tuple[int, int]) -> tuple[int, ...] | str | None:
    """Check a `hops=` argument. In a list, 0 stands for a band whose hop was left open."""
    if hops is None or isinstance(hops, str):
        return None if hops is None else one_of("hops", hops, ("octave",))
    if not is_sequence(hops):
        raise TypeError(
            f"hops = {hops!r:.60} is not a list; pass one hop a band, 'octave', or use max_hop"
        )
    first, asked, above = inner[0], inner[1] - inner[0], n_bands - inner[1]
    others = f", or {n_bands} with those outside the edges" if asked < n_bands else ""
    sized("hops", hops, (asked, n_bands), f"give one a band: {asked}{others}")
    listed = hops.tolist() if hasattr(hops, "tolist") else hops
    chosen = [_power_of_two(f"hops[{k}]", hop, MOST_TAPS) for k, hop in enumerate(listed)]
    return tuple(chosen if len(chosen) == n_bands else [0] * first + chosen + [0] * above)


def with_hops(design: Design) -> Design:
    """Give each band the hop that was asked for, or the largest that its width allows."""
    request = design.request
    hops = np.maximum(largest_hops(supports(design), design.sample_rate) // request.oversample, 1)
    if request.max_hop is not None:
        hops = np.minimum(hops, 1 << (min(request.max_hop, MOST_TAPS).bit_length() - 1))
    groups: list[int] = []
    if request.hops == "octave":
        starts = _octave_starts(np.array(design.edges), design.inner)
        groups = np.diff(starts, append=len(hops)).tolist()
        hops = np.repeat(np.minimum.reduceat(hops, starts), groups)
    elif request.hops is not None:
        asked = np.array(request.hops)
        hops = np.where(asked > 0, np.minimum(asked, hops), hops)
    return dataclasses.replace(design, hops=tuple(hops.tolist()), groups=tuple(groups))


def _octave_starts(edges: np.ndarray, inner: tuple[int, int]) -> np.ndarray:
    """The first band of each octave, and each band that only completes the spectrum.

    Octaves count up from the lowest edge that was asked for, or, if that is not above 0 Hz, down
    from the highest. A band belongs to the octave that holds its middle.
    """
    first, stop = inner
    asked = edges[first : stop + 1]
    origin = asked[0] if asked[0] > 0 else np.abs(asked).max()
    center_freqs = (asked[:-1] + asked[1:]) / 2
    octaves = np.floor(np.log2(np.abs(center_freqs) / origin + 1e-30) + 1e-9)
    changes = np.flatnonzero((np.diff(octaves) != 0) | (np.diff(np.sign(center_freqs)) != 0))
    starts = np.unique([0, first, *(first + 1 + changes), stop])
    return starts[starts < len(edges) - 1]


def outline(
    edges: Any, sample_rate: float, request: Request, boundary: str, onesided: bool
) -> Design:
    """A design of checked edges and lists, which has no filters yet."""
    whole_edges, inner = complete_edges(edges, sample_rate, onesided=onesided)
    _power_of_two("oversample", request.oversample)
    transition = _per_edge(request.transition, len(whole_edges), inner)
    hops = _asked_hops(request.hops, len(whole_edges) - 1, inner)
    request = dataclasses.replace(request, transition=transition, hops=hops)
    return Design(sample_rate, tuple(whole_edges.tolist()), inner, onesided, boundary, request)


def with_learning(design: Design, learnable: Any, pinned_edges: Any, frozen_bands: Any) -> Design:
    """The design with what may move, and what must not."""
    names, last = learnable_names(learnable), len(design.edges) - 1
    frozen = indices("frozen_bands", frozen_bands, last)
    outer = {"f_min": design.inner[0], "f_max": design.inner[1]}
    pinned = {*indices("pinned_edges", pinned_edges, last + 1, outer)}
    pinned |= {edge for k in frozen for edge in (k, k + 1)}
    # The ends of the spectrum never move, and naming them must not make another design.
    pins = tuple(sorted(pinned - {0, last})) if "edges" in names else ()
    frozen = frozen if "response" in names else ()
    return dataclasses.replace(design, learnable=names, pinned_edges=pins, frozen_bands=frozen)


def with_filters(design: Design, window: Any, stopband_db: float | None) -> Design:
    """The resolved design; without a `stopband_db`, at the deepest that its latency allows."""

    def at(depth: float) -> Design:
        taper = choose_taper(window, depth)
        return resolve(dataclasses.replace(design, stopband_db=depth, taper=taper))

    *deeper, last = _STOPBANDS if stopband_db is None else [stopband_db]
    for depth in deeper:
        with contextlib.suppress(LatencyError):
            return at(depth)
    return at(last)


def _power_of_two(name: str, value: Any, most: float = math.inf) -> int:
    value = whole(name, value, most=most)
    if value & (value - 1):
        raise ValueError(
            f"{name} = {value} is no power of two, as hops are; use {1 << value.bit_length() - 1}"
        )
    return value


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
        return (argument("FilterBank", "transition", transition),) * n_edges
    values = checked_frequencies("transition", transition)
    asked = inner[1] - inner[0] + 1
    sized("transition", values, (asked, n_edges), f"give one number, or one an edge ({asked})")
    for i, value in enumerate(values):
        argument("FilterBank", "transition", value, f"transition[{i}]")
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
    listed = design.request.hops if isinstance(design.request.hops, tuple) else ()
    for k, (asked, hop) in enumerate(zip(listed, design.hops, strict=False)):
        if asked > hop:
            limited = design.request.oversample > 1 or design.request.max_hop is not None
            cause = "oversample and max_hop allow" if limited else "it can have without aliasing"
            raise ValueError(
                f"hops gives {asked} to band {k} ({design.edges[k]:g} to {design.edges[k + 1]:g} "
                f"Hz), more than {cause}; use {hop} or less"
            )
    return _with_radius(design) if design.learnable else design


def _with_transitions(design: Design, transitions: np.ndarray) -> Design:
    rate, request = design.sample_rate, design.request
    shift = design.taper.half_power_shift(design.stopband_db) * (request.crossover == "power")
    # The widening comes out of the transition, so `overlap` means the same for both crossovers.
    cycles = transitions / rate
    plain = design.taper.half_lengths(cycles, design.stopband_db)
    exact = design.taper.half_lengths(cycles / (1 + shift / (cycles * plain)), design.stopband_db)
    worst = int(np.argmax(exact))
    if (taps := 2 * exact[worst]) + 3 > MOST_TAPS:
        raise ValueError(
            f"the edge at {design.edges[worst]:g} Hz has a transition of {transitions[worst]:.3g} "
            f"Hz, which needs {taps:,.0f} taps, above the limit of {MOST_TAPS:,}; widen its bands, "
            "or raise overlap or transition, to give it over "
            f"{transitions[worst] * taps / MOST_TAPS:.2g} Hz"
        )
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


def _within_latency(design: Design, transitions: np.ndarray, max_latency: float) -> Design:
    """Widen the sharpest transitions, no more than it takes to fit analysis and synthesis."""
    rate = design.sample_rate
    budget = latency_budget(max_latency, rate)

    def fitted(least: float) -> Design | None:
        if design.taper.half_lengths(np.array(least / rate), design.stopband_db) > budget:
            return None
        trial = _with_transitions(design, np.maximum(transitions, least))
        return trial if lookahead(trial) + dual_reach(trial, trial.stopband_db) <= budget else None

    low, high = float(transitions.min()), rate / 4
    if best := fitted(low):
        return best
    if not (best := fitted(high)):
        raise LatencyError(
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
        error = TooNarrowError(
            f"max_latency = {max_latency:g} s allows no band narrower than {high / 2:.0f} Hz, so "
            f"{which} ({design.edges[lost[0]]:.0f} to {design.edges[lost[-1] + 1]:.0f} Hz, the "
            f"narrowest {widths[lost].min():.3g} Hz wide) cannot be had; use fewer or wider bands "
            "there, raise max_latency or lower stopband_db"
        )
        error.least, error.stopband_db = high / 2, design.stopband_db
        raise error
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


def tighten(design: Design) -> Design:
    """A design with the same bands and outer edges that needs fewer numbers, or else `design`.

    Every band first drops to half its rate. The fullest then get their rate back, one by one,
    until the bands, each as wide as its rate allows, again span the range between the outer edges.
    """
    first, stop = design.inner
    if inside := [edge for edge in design.pinned_edges if first < edge < stop]:
        raise ValueError(
            f"edge {inside[0]} is pinned, and tightening would move it; tighten a bank without "
            "pinned_edges and frozen_bands, and build one with them on its edges"
        )
    rate, edges = design.sample_rate, np.array(design.edges)
    span = edges[stop] - edges[first]
    needed = supports(design)[first:stop]
    rates = rate / largest_hops(needed, rate)
    fullest = np.lexsort((-np.arange(len(rates)), -np.round(needed / rates, 9)))
    # Transitions that a latency limit has widened cannot shrink with their bands.
    least = min(design.transitions) if design.request.max_latency is not None else 0.0

    def placed(widths: np.ndarray) -> np.ndarray:
        return np.r_[edges[: first + 1], edges[first] + np.cumsum(widths), edges[stop + 1 :]]

    def capacities(restored: int) -> np.ndarray:
        room = rates / 2
        room[fullest[:restored]] *= 2
        widths = np.diff(edges)[first:stop]
        for attempt in range(80):
            moved = placed(widths)
            transitions = np.maximum(asked_transitions(design, moved), least)
            trial = dataclasses.replace(design, edges=tuple(moved), transitions=tuple(transitions))
            fit = room / supports(trial)[first:stop]
            # The last rounds only shrink, so that every band ends inside its rate.
            widths = widths * (fit if attempt < 60 else np.minimum(fit, 1))
        return widths

    def usable(widths: np.ndarray) -> bool:
        narrowest = np.maximum(np.diff(edges)[first:stop] / 4, 0.55 * least)
        return bool(widths.sum() >= span and (widths * span / widths.sum() > narrowest).all())

    restored = bisect.bisect_left(range(len(rates)), True, key=lambda k: usable(capacities(k)))
    widths = capacities(restored)
    if not usable(widths):
        return design
    moved = placed(widths * span / widths.sum())
    moved[stop] = edges[stop]
    try:
        tight = resolve(dataclasses.replace(design, edges=tuple(moved.tolist())))
    except ValueError:  # The narrower bands pass a limit of length, latency or condition.
        return design
    saves = sum(1 / hop for hop in tight.hops) < sum(1 / hop for hop in design.hops)
    return tight if saves else design
