"""Moving edges so that bands fill their rates (Smith, "Audio FFT Filter Banks", section 3.4.1)."""

import dataclasses

import numpy as np

from .hops import largest_hops
from .rules import asked_transitions, resolve
from .specification import Design, supports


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

    low, high = 0, len(rates)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if usable(capacities(middle)) else (middle + 1, high)
    widths = capacities(high)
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
