"""Text for people: messages, times and aligned columns."""

import sys
from collections.abc import Iterable, Iterator, Sequence


def printable(text: object) -> str:
    """`text` with line breaks, terminal codes and undecodable bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(lines: Iterable[str]) -> None:
    """Print the lines of a result, whatever the encoding of standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def tell(message: str) -> None:
    """Print one line on standard error, over the progress bar if there is one."""
    start = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{start}torchbank: {printable(message)}", file=sys.stderr)


def clock(seconds: float) -> str:
    """A time as an editor shows it.

    Examples:
        >>> clock(1.5), clock(3725.25)
        ('0:01.500', '1:02:05.250')
    """
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02}" if hours else f"{minutes}") + f":{milliseconds / 1000:06.3f}"


def counted(count: int, noun: str) -> str:
    """`1 band`, `2 bands`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(names: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """The lines of a table. Its widths are fixed, so that the rows need not all be in memory."""
    widths = [max(len(name), 4 if name == "band" else 8) for name in names]
    for part in ([names], rows):
        for row in part:
            yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
