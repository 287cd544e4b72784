"""Band edges and gains, from a list on the command line or from a file."""

import contextlib
import itertools
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from ..terminal import counted, tell
from . import delimited, structured
from .headings import Columns
from .quantities import Cell, Quantity, decimal_mark, parse
from .text_files import read_text


class Gains(NamedTuple):
    """Gains in dB: at `frequencies`, or between `edges`, or else for a bank's bands in order."""

    source: str
    gains: list[Quantity]
    frequencies: list[Quantity]
    edges: list[Quantity]


class _Table:
    """The columns of a file, or of a list such as `250,2k` or `125=3,4k=-6`."""

    def __init__(self, argument: str, option: str, wanted: str) -> None:
        # Whatever does not begin like a list is reported as the missing file it must be.
        listed = re.match(r"\s*([-+\u2212]?\.?\d|-inf|mute\b|$)", argument)
        named = re.search(r"\.[a-zA-Z]{3,4}$", argument)
        if os.path.exists(argument) or named or not listed:
            self.source, self.columns = argument, _from_file(Path(argument), wanted)
            self._mark = decimal_mark(itertools.chain(*self.columns.values()))
        else:
            self.source, self.columns = option, _from_list(argument, option, wanted)
            self._mark = None if ";" in argument else "."
        self._refuse_unusable()

    def _refuse_unusable(self) -> None:
        # Beside edges, a width only repeats what they say.
        widths = [] if {"edge", "low"} & set(self.columns) else self.columns.get("width", [])
        if cells := widths + self.columns.get("setting", []):
            names = " and ".join(dict.fromkeys(repr(cell.text) for cell in cells))
            raise ValueError(
                f"{cells[0].place}: {names} cannot be applied, since a band here has only edges "
                "and a gain; remove that, or describe the bands by low_hz, high_hz and gain_db"
            )

    def settle_mark(self, *roles: str) -> None:
        """Take `1,080` for 1080 if the edges ascend that way, and not as decimals."""
        columns, fitting = [self.columns.get(role, []) for role in roles], []
        for mark in ".," if self._mark is None else "":
            with contextlib.suppress(ValueError):
                for cells in columns:
                    _ascending([parse(cell, "Hz", mark) for cell in cells])
                fitting.append(mark)
        texts = "".join(str(cell.text) for cell in itertools.chain(*columns))
        if len(fitting) == 1 and fitting[0] not in texts:
            self._mark = fitting[0]

    def values(self, role: str) -> list[Quantity]:
        unit = "dB" if role == "gain" else "Hz"
        return [parse(cell, unit, self._mark) for cell in self.columns.get(role, [])]

    def edges(self) -> list[Quantity]:
        self.settle_mark("edge", "low", "high")
        if "edge" in self.columns or not ("low" in self.columns or "high" in self.columns):
            return _ascending(self.values("edge"))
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


def _from_file(path: Path, wanted: str) -> Columns:
    text, kind = read_text(path), path.suffix.lower()
    if kind in (".json", ".toml") or re.match(r"\s*(\{|\[\s*[-\d\"{\[])", text):
        return structured.read_columns(text, str(path), wanted, toml=kind == ".toml")
    return delimited.read_columns(text, str(path), wanted)


def _from_list(text: str, option: str, wanted: str) -> Columns:
    text = re.sub(r"\s*[=:]\s*", "=", text)
    items = delimited.split(text, next((s for s in ";," if s in text), " "))
    places = [f"{option}, value {i}" for i in range(1, len(items) + 1)]
    if wanted != "gain" or "=" not in text:
        return {wanted: list(map(Cell, items, places))}
    for item, place in zip(items, places, strict=True):
        if "=" not in item:
            raise ValueError(f"{place}: {item!r} lacks a frequency; write each value like 1k=-6")
    frequencies, gains = zip(*(item.split("=", 1) for item in items), strict=True)
    return {
        "frequency": list(map(Cell, frequencies, places)),
        "gain": list(map(Cell, gains, places)),
    }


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
    edges = table.edges()
    # Beside gains, frequencies are the middles of bands.
    if not edges and "gain" not in table.columns:
        table.settle_mark("frequency")
        edges = _ascending(table.values("frequency"))
    if not edges:
        raise ValueError(
            f"{table.source} has no band edges; list them under the name edge_hz, or under low_hz "
            "and high_hz"
        )
    return edges


def read_gains(argument: str) -> Gains:
    """What `--gains` gives."""
    table = _Table(argument, "--gains", "gain")
    edges, cells = table.edges(), table.columns.get("gain", [])
    # A column of edges is one longer than the column of gains beside it.
    if "edge" in table.columns and len(cells) == len(edges) > 0 and cells[-1].text == "":
        cells.pop()
    gains = table.values("gain")
    if not gains:
        raise ValueError(f"{table.source} has no gains; list them in dB under the name gain_db")
    frequencies = [] if edges else table.values("center") or table.values("frequency")
    if frequencies and len(frequencies) != len(gains):
        raise ValueError(
            f"{table.source} has {len(frequencies)} frequencies and {counted(len(gains), 'gain')}; "
            "give one gain a frequency"
        )
    if not edges and not frequencies:
        _require_in_order(table.columns)
    elif names := dict.fromkeys(repr(c.text) for c in table.columns.get("unknown", []) if c.text):
        tell(f"warning: {table.source}: the numbers under {' and '.join(names)} are not used")
    return Gains(table.source, gains, frequencies, edges)


def _require_in_order(columns: Columns) -> None:
    """Refuse to take gains in order when other numbers beside them may say where they belong."""
    for name, place, _ in columns.get("unknown", []):
        # A column without a name is the row numbers that pandas and R write.
        if name:
            raise ValueError(
                f"{place}: {name!r} is not a known name; call it frequency_hz, or remove it"
            )
    numbers = [cell for cell in columns.get("band", []) if re.match(r"\d", str(cell.text))]
    for before, cell in itertools.pairwise(numbers):
        if parse(cell, "Hz", ".").value != parse(before, "Hz", ".").value + 1:
            raise ValueError(
                f"{cell.place}: the bands are not numbered in a row; list every band in order, or "
                "call this column frequency_hz"
            )
