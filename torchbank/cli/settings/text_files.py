"""Small text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path

_MOST_BYTES = 1 << 24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")


def read_text(path: Path) -> str:
    """The text of a file, with plain line ends and without invisible characters."""
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    text = text.rstrip("\0")
    if "\0" in text or len(data) > _MOST_BYTES:
        raise ValueError(f"{path} is not a small text file; pass CSV, JSON or TOML")
    text = re.sub(r"\r*\n|\r", "\n", _INVISIBLE.sub("", text).replace("\xa0", " "))
    # Text copied from a page may still have its code fence.
    return re.sub(r"(?m)^```\w* *$", "", text)
