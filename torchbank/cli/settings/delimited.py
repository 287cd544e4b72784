"""Columns from CSV and its relatives: any usual separator, titles, comments, rows for columns."""

import csv
import itertools
import re
from typing import NamedTuple

from .headings import Columns, add_column, heading, unnamed, unusable
from .quantities import Cell, is_number

_SEPARATORS = ("\t", ";", "|", ",", " ")
_BETWEEN_WORDS = re.compile(r"\s+(?!\s|[(\[]?(?:k|khz|hz|db)\b)", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(^|[\t;|,])"([^"]|"")*$')
# A number, or what stands in the place of one that is missing.
_LIKE_DATA = re.compile(r"[^\w#/]*(\d|(inf|mute|nan|n/a)\b|#(n/a|[a-z/0]+[!?]))", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"\W?\d+(,\d+)? ?[a-zA-Z]*")


class _Row(NamedTuple):
    place: str
    texts: list[str]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.texts))

    def cells(self) -> list[Cell]:
        return [Cell(text, self.place) for text in self.texts]


def split(line: str, separator: str | None) -> list[str]:
    """The fields of a line, without empty ones at its end. A unit stays with its number."""
    if separator == " ":
        fields = _BETWEEN_WORDS.split(line.strip())
    elif separator is None:
        fields = [line.strip(" \t;|,")]
    else:
        fields = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    fields = [field.strip().strip("\"'\u201c\u201d").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _lines(text: str, source: str) -> list[tuple[str, str]]:
    """The place and text of each line that holds something."""
    lines: list[tuple[str, str]] = []
    begun = False
    for number, line in enumerate(text.split("\n"), 1):
        if lines and _OPEN_QUOTE.search(lines[-1][1]) and lines[-1][1].count('"') % 2:
            lines[-1] = lines[-1][0], f"{lines[-1][1]} {line}"
            continue
        if line.lstrip().startswith(("#", "//")) and not _LIKE_DATA.match(line.strip()):
            # NumPy writes the names of the columns as a comment.
            line = line.lstrip(" #/")
            if begun or not heading(line):
                continue
        line = re.sub(r"\s+#\s.*", "", line)
        # Rules and rows of bare separators hold nothing; "" is an empty cell of a lone column.
        if re.search(r"[^\s,;|\"':=+-]", line) or line == '""':
            lines.append((f"{source}, line {number}", line))
            begun = begun or bool(_LIKE_DATA.match(line))
    return lines


def read_columns(text: str, source: str, wanted: str) -> Columns:
    """The columns of a table. Values without a heading are taken to be what is `wanted`."""
    lines = _lines(text, source)

    def rows_by(separator: str | None) -> list[_Row]:
        return [_Row(place, split(line, separator)) for place, line in lines]

    for separator in (*_SEPARATORS[:-1], None, " "):
        rows = rows_by(separator)
        if columns := _by_heading(rows, several=separator is not None) or _by_label(rows):
            return columns

    # Without a heading, the data begin at the first line that begins like a number.
    starts = [bool(_LIKE_DATA.match(line)) for _, line in lines]
    if True not in starts:
        raise ValueError(f"{source} has no column of numbers under a name such as {wanted!r}")
    first = starts.index(True)
    data = [line.strip() for _, line in lines[first:]]
    separator = next((s for s in _SEPARATORS if any(s in line for line in data)), None)
    if separator == "," and len(data) > 1 and all(map(_DECIMAL_COMMA.fullmatch, data)):
        if all("," in line for line in data):
            raise ValueError(
                f"{lines[first][0]}: {data[0]!r} could be one number or two; put names above the "
                "columns, such as edge_hz, or frequency_hz,gain_db"
            )
        separator = None
    rows = rows_by(separator)
    if first and len(rows[first - 1].texts) == len(rows[first].texts) > 1 and separator != " ":
        raise ValueError(
            f"{rows[first - 1].place}: none of {rows[first - 1].texts} is a known name; use "
            "edge_hz, low_hz, high_hz, frequency_hz or gain_db"
        )
    return unnamed([row.cells() for row in rows[first:]], wanted)


def _by_heading(rows: list[_Row], *, several: bool) -> Columns:
    """The columns under the first row of known names that has numbers under it."""
    for i, (row, below) in enumerate(itertools.pairwise(rows)):
        if len(row.texts) < 1 + several or not any(map(heading, row.texts)) or row.has_number:
            continue
        names, body = row.texts, rows[i + 1 :]
        if re.fullmatch(r"(\W*(k?hz|db)\b)+\W*", " ".join(below.texts).lower()):
            units = below.texts + [""] * len(names)
            names = [f"{name} {unit}" for name, unit in zip(names, units, strict=False)]
            body = body[1:]
        # A title can be made of known words too, but then the real names are under it.
        telling = (r for r in body if r.has_number or any(map(heading, r.texts)))
        if next(telling, row).has_number:
            return _under(_Row(row.place, names), [r for r in body if r.texts != row.texts])
    return {}


def _under(header: _Row, body: list[_Row]) -> Columns:
    for row in body:
        if len(row.texts) > len(header.texts):
            raise ValueError(
                f"{row.place}: {len(row.texts)} values stand under {len(header.texts)} names; name "
                "every column, and with decimal commas separate the values by semicolons"
            )
    columns: Columns = {}
    for i, name in enumerate(header.texts):
        texts = [row.texts[i] if i < len(row.texts) else "" for row in body]
        if found := heading(name):
            cells = [Cell(t, row.place, found.scale) for t, row in zip(texts, body, strict=True)]
            add_column(columns, found.role, cells, header.place)
        elif (role := unusable(name)) and any(texts):
            columns.setdefault(role, []).append(Cell(name, header.place))
        elif all(map(is_number, texts)):
            columns.setdefault("unknown", []).append(Cell(name, header.place))
    return columns


def _by_label(rows: list[_Row]) -> Columns:
    """A table on its side: each row is a known name and its values."""
    columns: Columns = {}
    others: Columns = {}
    for row in rows:
        found = heading(row.texts[0]) if len(row.texts) > 1 else None
        if found and is_number(row.texts[1]):
            cells = [Cell(text, row.place, found.scale) for text in row.texts[1:]]
            add_column(columns, found.role, cells, row.place)
        elif len(row.texts) > 1 and (role := unusable(row.texts[0])):
            others.setdefault(role, []).append(Cell(row.texts[0], row.place))
        elif row.has_number:
            return {}
    return columns and columns | others
