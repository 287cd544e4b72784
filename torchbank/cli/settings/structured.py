"""Columns from JSON and TOML: lists, named lists, records, or a map from frequency to gain."""

import json
import re
import tomllib
from typing import Any

from .headings import Columns, add_column, heading, unnamed, unusable
from .quantities import Cell, is_number

_NAMES = ("unknown", "width", "setting")
_STRING = r'"(?:\\.|[^"\\\n])*"'


def read_columns(text: str, source: str, wanted: str, *, toml: bool) -> Columns:
    """The columns of a document. Values without a name are taken to be what is `wanted`."""
    try:
        data = tomllib.loads(text) if toml else json.loads(_strict(text), object_pairs_hook=_once)
        return _Document(text, source, wanted).columns(data, "")
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{source}, line {error.lineno}: not valid JSON at column {error.colno} ({error.msg}); "
            'names and values such as "1k" need double quotes'
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{source} is not valid TOML: {error}; values such as "1k" or "1,5" need quotes'
        ) from None
    except KeyError as error:
        place = _Document(text, source, wanted).place(error.args[0], "", last=True)
        raise ValueError(f"{place}: {error} is given twice; remove one") from None
    except (RecursionError, OverflowError):
        raise ValueError(f"{source} is too deeply nested, or has too long a number") from None


def _strict(text: str) -> str:
    """JSON without the comments and trailing commas that editors allow; lines keep their place."""
    for extra in (r"//[^\n]*|/\*[\s\S]*?\*/", r",(?=\s*[\]}])"):
        text = re.sub(f"({_STRING})|{extra}", lambda m: m[1] or re.sub(".", " ", m[0]), text)
    return text


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise KeyError(key)
        found[key] = value
    return found


class _Document:
    def __init__(self, text: str, source: str, wanted: str) -> None:
        self._source, self._wanted = source, wanted
        # The parsers keep no positions, so a value's line is known only if it is written once.
        self._lines: dict[str, list[int]] = {}
        for number, line in enumerate(text.split("\n"), 1):
            for word in re.findall(rf"{_STRING}|'[^']*'|[\w.+-]+", line):
                self._lines.setdefault(word.strip("\"'"), []).append(number)

    def place(self, value: object, path: str, *, last: bool = False) -> str:
        lines = self._lines.get(value if isinstance(value, str) else json.dumps(value), [])
        line = f"line {lines[-1]}" if lines and (last or len(set(lines)) == 1) else ""
        return ", ".join(filter(None, (self._source, line, path.lstrip("."))))

    def _cell(self, value: Any, path: str, scale: float = 1.0) -> Cell:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return Cell(float(value), self.place(value, path), scale)
        text = value if isinstance(value, str) else json.dumps(value, default=str)
        return Cell(text, self.place(text, path), scale)

    def _cells(self, values: Any, path: str, scale: float = 1.0) -> list[Cell]:
        if not isinstance(values, list):
            return [self._cell(values, path, scale)]
        return [self._cell(value, f"{path}[{i}]", scale) for i, value in enumerate(values)]

    def columns(self, data: Any, path: str) -> Columns:
        if isinstance(data, dict):
            return self._named(data, path)
        if not isinstance(data, list) or not data:
            return {}
        if all(isinstance(item, dict) for item in data):
            return self._records(data, path)
        rows = [self._cells(item, f"{path}[{i}]") for i, item in enumerate(data)]
        if len(rows) == 1 and len(rows[0]) == 2:
            return {role: cells[:1] for role, cells in unnamed(rows * 2, self._wanted).items()}
        return unnamed([row for row in rows if row], self._wanted)

    def _records(self, records: list[dict[str, Any]], path: str) -> Columns:
        each = [self._named(record, f"{path}[{i}]") for i, record in enumerate(records)]
        columns: Columns = {role: [] for found in each for role in found}
        for i, found in enumerate(each):
            for role, cells in columns.items():
                missing = [] if role in _NAMES else [Cell("", f"{self._source}, {path}[{i}]")]
                cells += found.get(role, missing)
        return columns

    def _named(self, data: dict[str, Any], path: str) -> Columns:
        if any(map(is_number, data)):
            return {
                "frequency": [self._cell(key, path) for key in data],
                "gain": [self._cell(value, f"{path}.{key}") for key, value in data.items()],
            }
        columns: Columns = {}
        unit = next((str(value) for key, value in data.items() if key in ("unit", "units")), "")
        if unit and not heading(unit):
            raise ValueError(f"{self.place(unit, path)}: {unit!r} is unknown; use Hz, kHz or dB")
        for key, value in data.items():
            found, inner = heading(key), f"{path}.{key}"
            items = value if isinstance(value, list) else [value]
            tables = any(isinstance(item, dict) for item in items)
            if tables or (found and any(isinstance(item, list) for item in items)):
                nested = self.columns(value, inner)
                if "khz" in f"{key} {unit}".lower():
                    nested = {
                        role: cells if role == "gain" else [c._replace(scale=1e3) for c in cells]
                        for role, cells in nested.items()
                    }
                for role in _NAMES:
                    columns.setdefault(role, []).extend(nested.pop(role, []))
                for role, cells in nested.items():
                    add_column(columns, role, cells, self.place(key, inner))
            elif found:
                scale = 1e3 if unit.lower() == "khz" and found.role != "gain" else found.scale
                cells = self._cells(value, inner, scale)
                add_column(columns, found.role, cells, self.place(key, inner))
            # A word at the top, as in "type": "graphic", describes the file and not a band.
            elif (other := unusable(key)) and (path or not isinstance(value, str)):
                columns.setdefault(other, []).append(Cell(key, self.place(key, path)))
            elif (path.endswith("]") or isinstance(value, list)) and all(
                is_number(str(item)) for item in items
            ):
                columns.setdefault("unknown", []).append(Cell(key, self.place(key, path)))
        return columns
