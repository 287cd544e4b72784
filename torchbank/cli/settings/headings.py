"""What the name of a column, or a key, says about its values."""

import re
from typing import NamedTuple

from .quantities import Cell

Columns = dict[str, list[Cell]]
"""A file's values by role: edge, low, high, center, frequency, gain or band.

The roles unknown, width and setting hold the names of other columns instead.
"""

# The first role with a word in the name wins, so that "lower band edge" is a low.
_ROLES = {
    "gain": {"gain", "gains", "db", "boost"},
    "low": {"low", "lower", "lo", "from", "start", "min", "fmin"},
    "high": {"high", "upper", "hi", "to", "stop", "end", "max", "fmax"},
    "edge": {"edge", "edges", "crossover", "crossovers", "cutoff", "cutoffs"},
    "center": {"center", "centre", "centers", "centres", "nominal", "fc"},
    "frequency": {"frequency", "frequencies", "freq", "freqs", "f", "hz", "khz"},
    "band": {"band", "bands"},
}
_KNOWN = {"in", "eq"}.union(*_ROLES.values())
# Columns that cannot be applied, and without which the others would mean something else.
_UNUSABLE = {
    "width": {"q", "qfactor", "quality", "resonance", "bw", "bandwidth", "width"},
    "setting": {
        *("type", "shape", "slope", "order", "channel", "preamp", "phase", "polarity", "invert"),
        *("delay", "on", "enabled", "active", "bypass", "mute", "muted", "solo"),
    },
}


class Heading(NamedTuple):
    role: str
    scale: float


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()))


def unusable(name: str) -> str | None:
    """The role of a name such as `Q` or `Filter type`, whose column must not be passed over."""
    words = _words(name) - _KNOWN - {"filter", "factor", "value", "oct", "octave", "octaves", "ms"}
    return next((role for role, known in _UNUSABLE.items() if words and words <= known), None)


def heading(name: str) -> Heading | None:
    """The role of a name made wholly of known words, and the factor to Hz.

    Examples:
        >>> heading("Lower edge (kHz)"), heading("gainDb").role, heading("gain_linear")
        (Heading(role='low', scale=1000.0), 'gain', None)
    """
    words = _words(name)
    role = next((role for role, known in _ROLES.items() if words & known), None)
    if role is None or not words <= _KNOWN:
        return None
    return Heading(role, 1e3 if "khz" in words and role != "gain" else 1.0)


def add_column(columns: Columns, role: str, cells: list[Cell], place: str) -> None:
    if role in columns:
        raise ValueError(f"{place}: two names here both mean {role!r}; remove or rename one")
    columns[role] = cells


def unnamed(rows: list[list[Cell]], wanted: str) -> Columns:
    """Values without names: a list of what is `wanted`, or pairs.

    A pair is a frequency and its gain, or a band's two edges.
    """
    if len(rows) == 1 or all(len(row) == 1 for row in rows):
        return {wanted: [cell for row in rows for cell in row]}
    for row in rows:
        if len(row) != 2:
            raise ValueError(
                f"{row[0].place}: it is not clear what each value is; put names above the "
                "columns, such as edge_hz, or frequency_hz and gain_db"
            )
    roles = ("frequency", "gain") if wanted == "gain" else ("low", "high")
    return {role: [row[i] for row in rows] for i, role in enumerate(roles)}
