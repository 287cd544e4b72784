"""Frequencies and gains as people write them: `1k`, `1,5 kHz`, `16 000`, `+3 dB`."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_UNITS = {"Hz": {"hz": 1.0, "k": 1e3, "khz": 1e3}, "dB": {"db": 1.0}}
_LIKE = {"Hz": "a frequency, like 250, 31.5 or 1 kHz", "dB": "a gain, like 3, -4.5 dB or -inf"}
_NUMBER = re.compile(r"([+-]?) ?([.,]?\d(?:[\d.,' _]*\d)?[.,]?)(e[+-]?\d+)? ?([a-z]*)")
_SILENCE = re.compile(r"- ?(inf|infinity|\u221e)( ?db)?|mute")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2019": "'"})


class Cell(NamedTuple):
    """A value as it stands in a file, and where; `scale` is 1,000 under a heading in kHz."""

    text: str
    place: str
    scale: float = 1.0


class Quantity(NamedTuple):
    """A value in Hz or dB, and where it stood."""

    value: float
    place: str


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    # Spreadsheets mark text that looks like a number as '123 or ="123".
    return " ".join(text.lower().split()).lstrip("=").strip("\"'")


def is_number(text: str) -> bool:
    """Whether `text` is a number, with or without a unit."""
    match = _NUMBER.fullmatch(_plain(text))
    units = ("", *_UNITS["Hz"], *_UNITS["dB"])
    return bool((match and match[4] in units) or _SILENCE.fullmatch(_plain(text)))


def _own_mark(digits: str) -> str | None:
    """The decimal mark that a number shows by itself; `1.000` and `25` show none."""
    marks = re.findall("[.,]", digits)
    if not marks or _THOUSANDS.fullmatch(digits):
        return None
    return {".": ",", ",": "."}[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of a file, if the numbers that show one agree."""
    matches = [_NUMBER.fullmatch(_plain(c.text)) for c in cells]
    marks = {_own_mark(match[2]) for match in matches if match} - {None}
    return marks.pop() if len(marks) == 1 else None


def parse(cell: Cell, unit: str, mark: str | None = None) -> Quantity:
    """Read a cell in `"Hz"` or `"dB"`. `mark` is the decimal mark, where the file shows it.

    Examples:
        >>> [parse(Cell(text, ""), "Hz").value for text in ("1k", "1,5 kHz", "16 000", "1.250,5")]
        [1000.0, 1500.0, 16000.0, 1250.5]
    """
    value = _value(cell, unit, mark)
    if value is None or (unit == "Hz" and math.isinf(value)):
        shown = "an empty value" if cell.text == "" else f"{cell.text!r:.40}"
        raise ValueError(f"{cell.place}: {shown} is not {_LIKE[unit]}")
    if unit == "dB" and value > 120:
        raise ValueError(f"{cell.place}: a gain of {value:g} dB is too large; use 120 or less")
    return Quantity(value, cell.place)


def _value(cell: Cell, unit: str, mark: str | None) -> float | None:
    text = _plain(cell.text)
    if _SILENCE.fullmatch(text):
        return -math.inf
    match = _NUMBER.fullmatch(re.sub(r"^(\d+)k(\d+)$", r"\1.\2k", text))
    if not match or match[4] not in ("", *_UNITS[unit]):
        return None
    sign, digits, exponent, suffix = match.groups("")
    scale = _UNITS[unit].get(suffix, cell.scale)
    if not _THOUSANDS.fullmatch(digits):
        mark = _own_mark(digits) or "."
    elif unit == "dB" or scale > 1 or exponent:
        # Nobody means a thousand dB, or a thousand kHz.
        mark = digits[-4]
    elif mark is None:
        whole = digits[:-4] + digits[-3:]
        raise ValueError(
            f"{cell.place}: {cell.text!r} could be {whole} Hz or {int(whole) / 1e3:g} Hz; write "
            f"{whole} or {digits}0"
        )
    whole, _, fraction = digits.partition(mark)
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' _]\d{3})+", whole) or re.search(r"\D", fraction):
        return None
    # Shifting the exponent keeps 22.05k exactly 22050.
    power = int(exponent[1:] or 0) + round(math.log10(scale))
    return float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}0e{power}")
