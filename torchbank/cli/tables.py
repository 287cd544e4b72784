"""Band edges and gains, from a list on the command line or from a file."""

import bisect
import contextlib
import itertools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from .. import FilterBank
from .columns import Columns, fields, read_columns
from .quantities import Cell, Quantity, decimal_mark, parse
from .terminal import counted, tell


def in_spectrum(frequencies: Sequence[Quantity], sample_rate: float) -> list[float]:
    """The values, if they lie between 0 Hz and Nyquist."""
    for hz, place in frequencies:
        if not 0 <= hz <= sample_rate / 2:
            raise ValueError(
                f"{place}: {hz:g} Hz is outside the spectrum, 0 to {sample_rate / 2:g} Hz at a "
                f"sample rate of {sample_rate:g} Hz; change or remove it"
            )
    return [hz for hz, _ in frequencies]


class Gains:
    """The `gains` in dB that `--gains` gives.

    They apply at `frequencies`, or between `edges`, or else to a bank's bands in order.
    """

    def __init__(self, argument: str) -> None:
        table = _Table(argument, "--gains", "gain")
        self.source, self.edges, cells = table.source, table.edges(), table.columns.get("gain", [])
        # A column of edges is one longer than the column of gains beside it.
        if "edge" in table.columns and len(cells) == len(self.edges) > 0 and cells[-1].text == "":
            cells.pop()
        self.gains = [gain.value for gain in table.values("gain")]
        if not self.gains:
            raise ValueError(f"{self.source} has no gains; list them in dB under the name gain_db")
        self.frequencies = [] if self.edges else table.values("center") or table.values("frequency")
        if self.frequencies and len(self.frequencies) != len(self.gains):
            raise ValueError(
                f"{self.source} has {len(self.frequencies)} frequencies and "
                f"{counted(len(self.gains), 'gain')}; give one gain a frequency"
            )
        # A column without a name is the row numbers that pandas and R write.
        unknown = [name for name in table.columns.get("unknown", []) if name.text]
        if not self.edges and not self.frequencies:
            _require_in_order(unknown, table.columns.get("band", []))
        elif unknown:
            tell(f"warning: {self.source}: the numbers under {_listed(unknown)} are not used")

    def by_band(self, bank: FilterBank) -> list[float]:
        """One gain for every band of the bank."""
        edges, chosen = bank.edges.tolist(), {}
        for i, hz in enumerate(in_spectrum(self.frequencies, bank.sample_rate)):
            if (band := min(bisect.bisect_right(edges, hz), len(bank)) - 1) in chosen:
                raise ValueError(
                    f"{self.frequencies[i].place}: the band from {edges[band]:.0f} to "
                    f"{edges[band + 1]:.0f} Hz has a gain already, and {hz:g} Hz is in it; use "
                    "narrower bands, such as --octave 3"
                )
            chosen[band] = self.gains[i]
        if chosen:
            return [chosen.get(band, 0.0) for band in range(len(bank))]
        first = int(self.edges[0].value > 0) if self.edges else bank.inner.start
        stop = first + len(self.edges) - 1 if self.edges else bank.inner.stop
        if len(self.gains) == len(bank):
            return self.gains
        if len(self.gains) == stop - first:
            return [0.0] * first + self.gains + [0.0] * (len(bank) - stop)
        inner = f", or {stop - first} from {edges[first]:.0f} to {edges[stop]:.0f} Hz"
        raise ValueError(
            f"{self.source} has {counted(len(self.gains), 'gain')}, and the bank has "
            f"{counted(len(bank), 'band')}{inner * (stop - first != len(bank))}; give one gain a "
            "band, or say where each applies, as in 1k=-6"
        )


class _Table:
    """The columns of a file, or of a list such as `250,2k` or `125=3,4k=-6`."""

    def __init__(self, argument: str, option: str, wanted: str) -> None:
        # Whatever does not begin like a list is reported as the missing file it must be.
        listed = re.match(r"\s*([-+\u2212]?\.?\d|-inf|mute\b|$)", argument)
        if os.path.exists(argument) or re.search(r"\.[a-zA-Z]{3,4}$", argument) or not listed:
            self.source, self.columns = argument, read_columns(Path(argument), wanted)
            self._mark = decimal_mark(itertools.chain(*self.columns.values()))
        else:
            self.source, self.columns = option, _from_list(argument, option, wanted)
            self._mark = None if ";" in argument else "."
        # Beside edges, a width only repeats what they say.
        widths = [] if {"edge", "low"} & set(self.columns) else self.columns.get("width", [])
        if cells := widths + self.columns.get("setting", []):
            raise ValueError(
                f"{cells[0].place}: {_listed(cells)} cannot be applied, since a band here has only "
                "edges and a gain; remove that, or give each band low_hz, high_hz and gain_db"
            )

    def values(self, role: str, mark: str | None = None) -> list[Quantity]:
        unit = "dB" if role == "gain" else "Hz"
        return [parse(cell, unit, mark or self._mark) for cell in self.columns.get(role, [])]

    def edges(self, role: str = "edge") -> list[Quantity]:
        """Those of the column of `role`, or else of the lower and upper edges."""
        # `1,080` is 1080 if the edges ascend that way, and not as decimals.
        roles, fitting = (role, "low", "high"), []
        for mark in ".," if self._mark is None else "":
            with contextlib.suppress(ValueError):
                fitting += [(mark, [_ascending(self.values(name, mark)) for name in roles])]
        texts = "".join(cell.text for name in roles for cell in self.columns.get(name, []))
        if len(fitting) == 1 and fitting[0][0] not in texts:
            self._mark = fitting[0][0]
        if role in self.columns:
            return _ascending(self.values(role))
        lows, highs = self.values("low"), self.values("high")
        if len(lows) != len(highs):
            raise ValueError(
                f"{self.source} has {counted(len(lows), 'lower edge')} and {len(highs)} upper; "
                "give low_hz and high_hz for each band, or one column of edge_hz"
            )
        for low, high in zip(lows[1:], highs, strict=False):
            if not math.isclose(low.value, high.value, rel_tol=1e-3):
                raise ValueError(
                    f"{low.place}: this band starts at {low.value:g} Hz, but the one before ends "
                    f"at {high.value:g} Hz; list the bands from low to high, without gaps"
                )
        return _ascending(lows + highs[-1:])


def _listed(names: list[Cell]) -> str:
    return " and ".join(dict.fromkeys(repr(name.text) for name in names))


def _from_list(text: str, option: str, wanted: str) -> Columns:
    text = re.sub(r"\s*[=:]\s*", "=", text)
    columns: Columns = {}
    for i, item in enumerate(fields(text, next((s for s in ";," if s in text), " ")), 1):
        place, roles = f"{option}, value {i}", ["frequency"] * (wanted == "gain" and "=" in text)
        if roles and "=" not in item:
            raise ValueError(f"{place}: {item!r} lacks a frequency; write each value like 1k=-6")
        for role, part in zip([*roles, wanted], item.split("=", len(roles)), strict=True):
            columns.setdefault(role, []).append(Cell(part, place))
    return columns


def _ascending(edges: list[Quantity]) -> list[Quantity]:
    for before, edge in itertools.pairwise(edges):
        if edge.value <= before.value:
            raise ValueError(
                f"{edge.place}: {edge.value:g} Hz is not above the edge before it, "
                f"{before.value:g} Hz; list the edges from low to high, each once"
            )
    return edges


def read_edges(argument: str) -> list[Quantity]:
    """The edges in Hz that `--edges` gives, ascending."""
    table = _Table(argument, "--edges", "edge")
    # Beside gains, frequencies are the middles of bands.
    if edges := table.edges() or ([] if "gain" in table.columns else table.edges("frequency")):
        return edges
    raise ValueError(f"{table.source} has no band edges; name them edge_hz, or low_hz and high_hz")


def _require_in_order(unknown: list[Cell], bands: list[Cell]) -> None:
    """Refuse to take gains in order when other numbers beside them may say where they belong."""
    for name, place, _ in unknown:
        raise ValueError(f"{place}: {name!r} is not a known name; remove it, or call it frequency")
    numbers = [parse(cell, "Hz", ".") for cell in bands if re.match(r"\d", cell.text)]
    for before, number in itertools.pairwise(numbers):
        if number.value != before.value + 1:
            raise ValueError(
                f"{number.place}: the bands are not numbered in a row; list every band in order, "
                "or call this column frequency_hz"
            )
