"""A FilterBank's hops, and the groups in which its bands come."""

import dataclasses
from typing import Any

import numpy as np

from .._arguments import one_of, whole
from .partitions import is_sequence
from .specification import MOST_TAPS, Design, supports


def largest_hops(support: np.ndarray, sample_rate: float) -> np.ndarray:
    """The largest powers of two whose rates cover `support` Hz."""
    return 2 ** np.maximum(np.floor(np.log2(sample_rate / support) + 1e-9), 0).astype(int)


def asked_hops(hops: Any, n_bands: int, inner: tuple[int, int]) -> tuple[int, ...] | str | None:
    """Check a `hops=` argument. In a list, 0 stands for a band whose hop was left open."""
    if hops is None or isinstance(hops, str):
        return None if hops is None else one_of("hops", hops, ("octave",))
    if not is_sequence(hops):
        raise TypeError(
            f"hops = {hops!r:.60} is not a list; pass one hop a band, 'octave', or use max_hop"
        )
    first, stop = inner
    if len(hops) not in (stop - first, n_bands):
        others = f", or {n_bands} with those outside the edges" if stop - first < n_bands else ""
        raise ValueError(f"hops has {len(hops)} entries; give one a band: {stop - first}{others}")
    listed = hops.tolist() if hasattr(hops, "tolist") else hops
    chosen = [whole(f"hops[{k}]", hop, most=MOST_TAPS) for k, hop in enumerate(listed)]
    for k, hop in enumerate(chosen):
        if hop & (hop - 1):
            raise ValueError(
                f"hops[{k}] = {hop} is no power of two; use {1 << (hop.bit_length() - 1)}"
            )
    return tuple(
        chosen if len(chosen) == n_bands else [0] * first + chosen + [0] * (n_bands - stop)
    )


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


def require_asked_hops(design: Design) -> None:
    """Refuse a finished design that could not have the hops that were listed."""
    if not isinstance(design.request.hops, tuple):
        return
    for k, (asked, hop) in enumerate(zip(design.request.hops, design.hops, strict=True)):
        if asked > hop:
            limited = design.request.oversample > 1 or design.request.max_hop is not None
            cause = "oversample and max_hop allow" if limited else "it can have without aliasing"
            raise ValueError(
                f"hops gives {asked} to band {k} ({design.edges[k]:g} to {design.edges[k + 1]:g} "
                f"Hz), more than {cause}; use {hop} or less"
            )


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
