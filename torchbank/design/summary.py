"""A design in figures and words, for people."""

import html

import numpy as np

from .filters import current_edges, edge_constants, stored_values
from .scales import midpoints
from .specification import Design

COLUMNS = ("band", "low Hz", "centre Hz", "high Hz", "hop", "rate Hz", "taps")
_SCALE_NAMES = {
    "htk": "mel ",
    "slaney": "mel ",
    "erb": "ERB ",
    "bark": "Bark ",
    "log": "constant-Q ",
    "octave": "IEC 61260 ",
}


def edges(design: Design) -> np.ndarray:
    """The edges in Hz, where a frozen design has moved them."""
    arrays = edge_constants(np.array(design.edges), design.pinned_edges)
    return current_edges(np, arrays, stored_values(design), design.request.max_stretch)


def redundancy(design: Design) -> float:
    """Real numbers out for each real number in."""
    return design.gain * sum(1 / hop for hop in design.hops)


def headline(design: Design) -> str:
    """One line that says what the bank is."""
    first, stop = design.inner
    rest = len(design.hops) - (stop - first)
    words = [
        f"{stop - first} {_SCALE_NAMES.get(design.scale, '')}bands from {design.edges[first]:.5g} "
        f"to {design.edges[stop]:.5g} Hz" + (f" and {rest} for the rest" if rest else ""),
        f"sample_rate={design.sample_rate:g}",
        f"hops {min(design.hops)} to {max(design.hops)}",
        f"stopband {design.stopband_db:g} dB",
        f"redundancy {redundancy(design):.2f}",
    ]
    words += ["circular"] * (design.boundary == "circular") + ["complex"] * (not design.onesided)
    if design.learnable:
        state = "learnable" if design.learned is None else "learned"
        words.append(f"{state} {' and '.join(design.learnable)}")
    for what, held in (("pinned edge", design.pinned_edges), ("frozen band", design.frozen_bands)):
        words += [f"{len(held)} {what}{'s' * (len(held) > 1)}"] * bool(held)
    return ", ".join(words)


def rows(design: Design) -> list[tuple[str, ...]]:
    """One row of text for each band, under `COLUMNS`."""
    limits = edges(design)
    centers, taps = midpoints(design.scale, limits), 2 * design.band_half_lengths + 1
    rates = design.sample_rate / np.array(design.hops)
    low, center, high, rate = np.char.mod("%.1f", [limits[:-1], centers, limits[1:], rates])
    columns = range(len(taps)), low, center, high, design.hops, rate, taps
    return [tuple(map(str, row)) for row in zip(*columns, strict=True)]


def html_table(design: Design, most: int = 40) -> str:
    """The bands as a table for a notebook; the middle of a long one is left out."""
    body = rows(design)
    if len(body) > most:
        body = [*body[: most // 2], ("...",) * len(COLUMNS), *body[-most // 2 :]]
    head = "".join(f"<th>{name}</th>" for name in COLUMNS)
    cells = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in body)
    caption = html.escape(f"FilterBank: {headline(design)}")
    return f"<table><caption>{caption}</caption><tr>{head}</tr>{cells}</table>"
