"""The columns of a CSV, JSON or TOML file as people save it, each under the role that it plays."""

import csv
import itertools
import json
import re
import statistics
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .quantities import Cell, is_number

Columns = dict[str, list[Cell]]
"""Values by the keys of `_ROLES`. The keys width, setting and unknown hold columns' names."""
_Row = list[Cell]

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
_WIDTHS = {"q", "qfactor", "quality", "resonance", "bw", "bandwidth", "width"}
_SETTINGS = {"type", "shape", "slope", "order", "channel", "preamp", "phase", "polarity", "invert"}
_SETTINGS |= {"delay", "on", "enabled", "active", "bypass", "mute", "muted", "solo"}

_MOST_BYTES = 1 << 24
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Invisible characters, and the code fence that text copied from a page may still have.
_NOT_CONTENT = re.compile(r"(?m)^\ufeff?```\w* *$|[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")
_BETWEEN_WORDS = re.compile(r"\s+(?!\s|[(\[]?(?:k|khz|hz|db)\b)", re.IGNORECASE)
_UNITS = re.compile(r"(\W*(k?hz|db)\b)+\W*", re.IGNORECASE)
# A number, or what stands in the place of one that is missing.
_LIKE_DATA = re.compile(r"[^\w#/]*(\d|(inf|mute|nan|n/a)\b|#(n/a|[a-z/0]+[!?]))", re.IGNORECASE)


def read_text(path: Path) -> str:
    """The text of a small file, with plain line ends and spaces."""
    import chardet

    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    encoding = chardet.detect(data, max_bytes=_MOST_BYTES, include_encodings=_ENCODINGS)["encoding"]
    text = data.decode(encoding, "replace").rstrip("\0") if encoding else "\0"
    if "\0" in text or len(data) > _MOST_BYTES:
        raise ValueError(f"{path} is not a small text file; if it is a workbook, save it as CSV")
    return _NOT_CONTENT.sub("", re.sub(r"\r*\n|\r", "\n", text).replace("\xa0", " "))


def read_columns(path: Path, wanted: str) -> Columns:
    """The columns of a file. Values without a name are taken to be what is `wanted`."""
    text, kind = read_text(path), path.suffix.lower()
    if kind not in (".json", ".toml") and not re.match(r"\s*(\{|\[\s*[-\d\"{\[])", text):
        return _table(list(_lines(text, str(path))), str(path), wanted)
    try:
        data = tomllib.loads(text) if kind == ".toml" else _json(text)
        return _by_role(_document(data, str(path), wanted, top=True))
    except json.JSONDecodeError as error:
        fault = f", line {error.lineno}: not valid JSON at column {error.colno} ({error.msg})"
        fault += '; names and values such as "1k" need double quotes'
    except tomllib.TOMLDecodeError as error:
        fault = f' is not valid TOML: {error}; values such as "1k" or "1,5" need quotes'
    except KeyError as error:
        fault = f": {error} is given twice; remove one"
    except RecursionError:
        fault = " is too deeply nested"
    raise ValueError(f"{path}{fault}")


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()))


def _role(name: str) -> str | None:
    """The role of a name made wholly of known words.

    Examples:
        >>> _role("Lower edge (kHz)"), _role("gainDb"), _role("gain_linear")
        ('low', 'gain', None)
    """
    words = _words(name)
    return next((role for role, own in _ROLES.items() if words & own and words <= _KNOWN), None)


def _unusable(name: str) -> str | None:
    """The role of a name such as `Q` or `Filter type`, whose column must not be passed over."""
    words = _words(name) - _KNOWN - {"filter", "factor", "value", "oct", "octave", "octaves", "ms"}
    roles = {"width": _WIDTHS, "setting": _SETTINGS}
    return next((role for role, own in roles.items() if words and words <= own), None)


def _by_role(named: Iterable[_Row]) -> Columns:
    """Sort columns, each of which is its name and then its values."""
    columns: Columns = {}
    for name, *cells in named:
        if (role := _role(name.text)) is None:
            texts, role = [cell.text for cell in cells if cell.text], _unusable(name.text)
            if texts and (role or all(map(is_number, texts))):
                columns.setdefault(role or "unknown", []).append(name)
        elif role in columns:
            raise ValueError(f"{name.place}: two names here both mean {role!r}; remove one")
        else:
            scale = 1e3 if "khz" in _words(name.text) else name.scale
            columns[role] = cells if role == "gain" else [c._replace(scale=scale) for c in cells]
    return columns


def _unnamed(rows: list[_Row], wanted: str, *, paired: bool = False) -> list[_Row]:
    """Name a list of what is `wanted`, or pairs: a frequency and its gain, or a band's edges."""
    if not paired and (len(rows) == 1 or all(len(row) == 1 for row in rows)):
        return [[Cell(wanted, rows[0][0].place), *(cell for row in rows for cell in row)]]
    for row in rows:
        if len(row) != 2:
            raise ValueError(
                f"{row[0].place}: it is not clear what each value is; put names above the "
                "columns, such as edge_hz, or frequency_hz and gain_db"
            )
    names = ("frequency", "gain") if wanted == "gain" else ("low", "high")
    return [[Cell(n, rows[0][0].place), *(row[i] for row in rows)] for i, n in enumerate(names)]


def fields(line: str, separator: str | None) -> list[str]:
    """The fields of a line, without empty ones at its end. A unit stays with its number."""
    if separator == " ":
        found = _BETWEEN_WORDS.split(line.strip())
    elif separator:
        found = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    else:
        found = [line.strip(" \t;|,")]
    found = [field.strip().strip("\"'\u201c\u201d").strip() for field in found]
    while len(found) > 1 and not found[-1]:
        found.pop()
    return found


def _lines(text: str, source: str) -> Iterator[tuple[str, str]]:
    """The place and text of each line that holds something."""
    number, begun = 1, False
    # A line break inside a quoted field does not end the row.
    for row in re.findall(r'(?:(?<![^\n\t;|,])"[^"]*(?:""[^"]*)*"|[^\n])*\n', text + "\n"):
        place, line = f"{source}, line {number}", row[:-1].replace("\n", " ")
        number += row.count("\n")
        if line.lstrip().startswith(("#", "//")) and not _LIKE_DATA.match(line.strip()):
            # NumPy writes the names of the columns as a comment.
            line = line.lstrip(" #/") if _role(line) and not begun else ""
        line = re.sub(r"\s#\s.*", "", line)
        # Rules and rows of bare separators hold nothing; "" is an empty cell of a lone column.
        if re.search(r"[^\s,;|\"':=+-]", line) or line == '""':
            begun = begun or bool(_LIKE_DATA.match(line))
            yield place, line


def _separator(sample: str) -> str | None:
    """That of one line. Titles and ragged rows would mislead the sniffer about a whole table."""
    sniffer = csv.Sniffer()
    sniffer.preferred = [*"\t;|,"]  # A comma comes last, as it may be a decimal mark.
    try:
        return sniffer.sniff(sample[:1000], "\t;|,").delimiter
    except csv.Error:
        return None


def _table(lines: list[tuple[str, str]], source: str, wanted: str) -> Columns:
    def rows_by(separator: str | None) -> list[_Row]:
        return [[Cell(text, place) for text in fields(line, separator)] for place, line in lines]

    texts = [line.strip() for _, line in lines]
    names = [text for text in texts if _words(text) & _KNOWN][:30]
    # Titles come first, so the names are sought from below. A lone column's name may have spaces.
    for separator in dict.fromkeys([*filter(None, map(_separator, names[::-1])), None, " "]):
        rows = rows_by(separator)
        if named := _under_names(rows, 1 + bool(separator)) or _beside_names(rows):
            return _by_role(named)
    # Without names, the data begin at the first line that begins like a number.
    first = next((i for i, text in enumerate(texts) if _LIKE_DATA.match(text)), None)
    if first is None:
        raise ValueError(f"{source} has no column of numbers under a name such as {wanted!r}")
    data = texts[first:]
    separator = _separator(" ".join(data)) or (" " if " " in "".join(data) else None)
    if len(data) > 1 and all(re.fullmatch(r"\W?\d+(,\d+)? ?[a-zA-Z]*", text) for text in data):
        if all("," in text for text in data):
            raise ValueError(
                f"{lines[first][0]}: {data[0]!r} could be one number or two; put names above the "
                "columns, such as edge_hz, or frequency_hz,gain_db"
            )
        separator = None if "," in "".join(data) else separator
    rows = rows_by(separator)
    if first and len(rows[first - 1]) == len(rows[first]) > 1 and separator != " ":
        raise ValueError(
            f"{lines[first - 1][0]}: none of {fields(texts[first - 1], separator)} is a known "
            "name; use edge_hz, low_hz, high_hz, frequency_hz or gain_db"
        )
    return _by_role(_unnamed(rows[first:], wanted))


def _has_number(row: _Row) -> bool:
    return any(is_number(cell.text) for cell in row)


def _under_names(rows: list[_Row], least: int) -> list[_Row]:
    """The columns under the first row of `least` names or more that has numbers under it."""
    texts = [[cell.text for cell in row] for row in rows]
    for i, header in enumerate(rows[:-1]):
        if len(header) < least or not any(map(_role, texts[i])) or _has_number(header):
            continue
        units = texts[i + 1] if _UNITS.fullmatch(" ".join(texts[i + 1])) else []
        below = range(i + 1 + bool(units), len(rows))
        # A title can be made of known words too, but then the real names are under it.
        telling = (rows[j] for j in below if _has_number(rows[j]) or any(map(_role, texts[j])))
        if _has_number(next(telling, header)):
            break
    else:
        return []
    for k, unit in enumerate(units[: len(header)]):
        header[k] = header[k]._replace(text=f"{header[k].text} {unit}")
    body = [rows[j] for j in below if texts[j] != texts[i]]
    for row in body:
        if len(row) > len(header):
            raise ValueError(
                f"{row[0].place}: {len(row)} values stand under {len(header)} names; name every "
                "column, and with decimal commas separate the values by semicolons"
            )
        row += [Cell("", row[0].place)] * (len(header) - len(row))
    return list(map(list, zip(header, *body, strict=True)))


def _beside_names(rows: list[_Row]) -> list[_Row]:
    """A table on its side: each row with numbers is a known name and its values."""
    known = [len(row) > 1 and bool(_role(row[0].text)) and _has_number(row[1:2]) for row in rows]
    kept = [k or (len(r) > 1 and _unusable(r[0].text)) for k, r in zip(known, rows, strict=True)]
    if not any(known) or any(_has_number(r) and not k for k, r in zip(kept, rows, strict=True)):
        return []
    return list(itertools.compress(rows, kept))


def _json(text: str) -> Any:
    """With the comments and trailing commas that editors allow, and without repeated keys."""

    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise KeyError(statistics.mode(key for key, _ in pairs))
        return dict(pairs)

    for extra in (r"//[^\n]*|/\*[\s\S]*?\*/", r",(?=\s*[\]}])"):
        pattern = rf'("(?:\\.|[^"\\\n])*")|{extra}'
        text = re.sub(pattern, lambda m: m[1] or re.sub(".", " ", m[0]), text)
    return json.loads(text, object_pairs_hook=once)


def _cells(values: Any, place: str) -> _Row:
    """Those of a list, or of one value."""
    if isinstance(values, list):
        return [_cell(value, f"{place}[{i}]") for i, value in enumerate(values)]
    return [_cell(values, place)]


def _cell(value: Any, place: str) -> Cell:
    # A number's point says nothing of the decimal mark in strings, so 1.125 becomes 1125e-3.
    text = re.sub(r"\.(\d+)$", lambda m: f"{m[1]}e-{len(m[1])}", json.dumps(value, default=str))
    return Cell(value if isinstance(value, str) else text, place)


def _document(data: Any, place: str, wanted: str, *, top: bool = False) -> Iterator[_Row]:
    """The columns of lists, of named lists, of records, or of a map from frequency to gain."""
    if isinstance(data, list) and all(isinstance(item, dict) for item in data):
        records = [list(_document(item, f"{place}[{i}]", wanted)) for i, item in enumerate(data)]
        for text, name in {row[0].text: row[0] for rows in records for row in rows}.items():
            own = [[row[1:] for row in rows if row[0].text == text] for rows in records]
            # A name that a record has twice makes two columns, and one that it lacks a gap.
            for parts in itertools.zip_longest(*own):
                gaps = (part or [Cell("", f"{place}[{i}]")] for i, part in enumerate(parts))
                yield [name, *itertools.chain(*gaps)]
    elif isinstance(data, list):
        if rows := [row for i, item in enumerate(data) if (row := _cells(item, f"{place}[{i}]"))]:
            yield from _unnamed(rows, wanted, paired=len(rows[0]) == 2)
    elif isinstance(data, dict):
        at = {key: f"{place}{', ' if top else '.'}{key}" for key in data}
        if any(map(is_number, data)):
            pairs = [[Cell(key, at[key]), _cell(data[key], at[key])] for key in data]
            yield from _unnamed(pairs, "gain", paired=True)
            return
        if (unit := data.get("unit", data.get("units")) or "Hz") and not _role(str(unit)):
            raise ValueError(f"{place}: the unit {unit!r} is unknown; use Hz, kHz or dB")
        for key, value in data.items():
            kinds = set(map(type, value if isinstance(value, list) else [value]))
            scale = 1e3 if "khz" in f"{key} {unit}".lower() else 1.0
            several = isinstance(value, list) or place.endswith("]")
            if dict in kinds or (list in kinds and _role(key)):
                for name, *cells in _document(value, at[key], wanted):
                    yield [name._replace(scale=max(scale, name.scale)), *cells]
            # A word at the top, as in "type": "graphic", describes the file and not a band.
            elif _role(key) or several or (_unusable(key) and not (top and isinstance(value, str))):
                yield [Cell(key, at[key], scale), *_cells(value, at[key])]
