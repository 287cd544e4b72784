"""`torchbank analyze`."""

import argparse
import functools
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...banks.filterbank import FilterBank
from ...functional import CURVES
from .. import figures
from ..audio import reading
from ..audio.levels import Levels, measure
from ..outputs import Outputs, add_several, kind_of
from ..settings import bank_options
from ..terminal import aligned, clock, printable, say

SUMMARY = "measure the level of each band, in dB relative to a full-scale sine"

_TEXTS = {"txt": "table", "csv": "csv", "json": "json"}
_PICTURE_COLUMNS = 1000
_LONGEST_INTERVAL = 1 << 62
_DIGITS = {"start_s": 3, "end_s": 3, "band": 0, "low_hz": 1, "center_hz": 1, "high_hz": 1}
_HEADINGS = dict(
    zip(_DIGITS, ("start s", "end s", "band", "low Hz", "centre Hz", "high Hz"), strict=True)
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_input(parser)
    parser.add_argument(
        "--interval",
        type=float,
        metavar="SECONDS",
        help="give levels for each interval of this length (default: for the whole file)",
    )
    parser.add_argument(
        "--weighting",
        type=str.upper,
        choices=CURVES,
        help="apply this frequency weighting of IEC 61672, and give the total too",
    )
    parser.add_argument(
        "--steady",
        action="store_true",
        help="for sound that goes on past the file's ends: leave the ends out, where it is cut",
    )
    parser.add_argument(
        "--format",
        choices=_TEXTS.values(),
        help="what to print (default: a table, or with --out nothing)",
    )
    add_several(parser, f"write .{', .'.join([*_TEXTS, *figures.KINDS])}")
    bank_options.add_arguments(parser, crossover="power")


def _decibels(power: np.ndarray) -> list[Any]:
    with np.errstate(divide="ignore"):
        return ((10 * np.log10(power)).round(2) + 0.0).tolist()


def _records(bank: FilterBank, levels: Levels, timed: bool) -> Iterator[dict[str, Any]]:
    """For each interval its bands, and then its total if there is one."""
    edges, centers = bank.edges.tolist(), bank.centers.tolist()
    for i, power in enumerate(levels.power):
        start, end = levels.borders[i : i + 2].round(6).tolist()
        times = {"start_s": start, "end_s": end} if timed else {}
        for k, level in enumerate(_decibels(power.T)):
            yield times | {
                "band": k,
                "low_hz": round(edges[k], 3),
                "center_hz": round(centers[k], 3),
                "high_hz": round(edges[k + 1], 3),
                "level_db": level,
            }
        if levels.total is not None:
            yield times | {"band": "total", "level_db": _decibels(levels.total[i])}


def _json_items(records: Iterable[dict[str, Any]]) -> Iterator[str]:
    """The inside of a list, a record at a time, as there may be millions."""
    line = ""
    for record in records:
        if line:
            yield line + ","
        level = [value if math.isfinite(value) else None for value in record["level_db"]]
        line = " " + json.dumps(record | {"level_db": level})
    yield line


def _cell(record: dict[str, Any], name: str) -> str:
    value = record.get(name, "")
    return value if isinstance(value, str) else f"{value:.{_DIGITS[name]}f}"


def _lines(
    style: str,
    recording: reading.Recording,
    bank: FilterBank,
    levels: Levels,
    args: argparse.Namespace,
) -> Iterator[str]:
    timed = args.interval is not None
    records = functools.partial(_records, bank, levels if timed else levels.overall(), timed)
    names, channels = list(_DIGITS)[0 if timed else 2 :], range(1, recording.channels + 1)
    start, end = levels.borders[[0, -1]].round(6).tolist()
    if style == "csv":
        yield ",".join([*names, *(f"ch{c}_db" for c in channels)])
        for record in records():
            cells = [*(record.get(name, "") for name in names), *record["level_db"]]
            yield ",".join(map(str, cells))
    elif style == "json":
        about = {
            "file": str(recording.path),
            "sample_rate": recording.sample_rate,
            "channels": recording.channels,
            "length": recording.length,
            **({"weighting": args.weighting} if args.weighting else {}),
            **({"start_s": start, "end_s": end} if args.steady else {}),
        }
        yield json.dumps(about)[:-1] + ', "levels": ['
        yield from _json_items(record for record in records() if record["band"] != "total")
        if args.weighting:
            yield '], "totals": ['
            yield from _json_items(record for record in records() if record.pop("band") == "total")
        yield "]}"
    else:
        measured = f", measured from {clock(start)} to {clock(end)}" if args.steady else ""
        yield printable(recording.describe(recording.length)) + measured
        unit = f"dB({args.weighting})" if args.weighting else "dB"
        rows = (
            [_cell(record, name) for name in names]
            + [f"{value:.2f}" for value in record["level_db"]]
            for record in records()
        )
        headings = [*map(_HEADINGS.__getitem__, names), *(f"ch{c} {unit}" for c in channels)]
        if args.weighting:
            headings[names.index("band")] = " band"  # As wide as "total".
        yield from aligned(headings, rows)


def run(args: argparse.Namespace) -> None:
    kinds = [kind_of(path, [*_TEXTS, *figures.KINDS]) for path in args.out]
    picture = figures.Picture((2, 3)) if set(kinds) & set(figures.KINDS) else None
    timed = args.interval is not None
    with (
        reading.Recording(args.file, allow_truncated=args.allow_truncated) as recording,
        Outputs([args.file, args.edges, args.bank], force=args.force) as outputs,
    ):
        rate = recording.sample_rate
        if timed and not (args.interval * rate >= 1 and math.isfinite(args.interval)):
            raise ValueError(
                f"--interval {args.interval:g} is out of range; use a number of seconds from "
                f"{1 / rate:.2g}, which is one sample"
            )
        bank = bank_options.build(args, rate)
        drafts = [outputs.add(path) for path in args.out]
        length = recording.expected or _PICTURE_COLUMNS * rate
        columns = min(_PICTURE_COLUMNS, 1 + 1_000_000 // (recording.channels * len(bank)))
        interval = args.interval * rate if timed else math.ceil(length / columns)
        interval = min(interval, _LONGEST_INTERVAL)
        levels = measure(recording, bank, interval, weighting=args.weighting, steady=args.steady)
        if picture:
            weighted = f"{args.weighting}-weighted: " if args.weighting else ""
            picture.draw_levels(bank, levels, weighted + args.file.name)
        for kind, draft in zip(kinds, drafts, strict=True):
            if kind in _TEXTS:
                draft.write_lines(_lines(_TEXTS[kind], recording, bank, levels, args))
            elif picture:
                draft.write(picture.render(kind))
    if args.format or not args.out:
        for line in _lines(args.format or "table", recording, bank, levels, args):
            say(line)
    else:
        for path in args.out:
            say(f"Wrote {path}")
