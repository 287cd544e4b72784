"""`torchbank analyze`."""

import argparse
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...banks.filterbank import FilterBank
from .. import figures
from ..audio import reading
from ..audio.levels import Levels, measure
from ..outputs import Outputs, add_several, kind_of
from ..settings import bank_options
from ..terminal import aligned, printable, say

SUMMARY = "measure the level of each band, in dB relative to a full-scale sine"

_TEXTS = {"txt": "table", "csv": "csv", "json": "json"}
_PICTURE_COLUMNS = 1000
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
        "--format",
        choices=_TEXTS.values(),
        help="what to print (default: a table, or with --out nothing)",
    )
    add_several(parser, f"write .{', .'.join([*_TEXTS, *figures.KINDS])}")
    bank_options.add_arguments(parser, crossover="power")


def _records(bank: FilterBank, levels: Levels, timed: bool) -> Iterator[dict[str, Any]]:
    edges, centers = bank.edges.tolist(), bank.centers.tolist()
    for i, power in enumerate(levels.power):
        start, end = levels.borders[i : i + 2].round(6).tolist()
        with np.errstate(divide="ignore"):
            decibels = ((10 * np.log10(power.T)).round(2) + 0.0).tolist()
        for k, level in enumerate(decibels):
            yield ({"start_s": start, "end_s": end} if timed else {}) | {
                "band": k,
                "low_hz": round(edges[k], 3),
                "center_hz": round(centers[k], 3),
                "high_hz": round(edges[k + 1], 3),
                "level_db": level,
            }


def _lines(
    style: str, recording: reading.Recording, bank: FilterBank, levels: Levels, timed: bool
) -> Iterator[str]:
    records = _records(bank, levels if timed else levels.overall(), timed)
    names, channels = list(_DIGITS)[0 if timed else 2 :], range(1, recording.channels + 1)
    if style == "csv":
        yield ",".join([*names, *(f"ch{c}_db" for c in channels)])
        for record in records:
            yield ",".join(map(str, [*(record[name] for name in names), *record["level_db"]]))
    elif style == "json":
        about = {
            "file": str(recording.path),
            "sample_rate": recording.sample_rate,
            "channels": recording.channels,
            "length": recording.length,
        }
        # Written a record at a time, as there may be millions.
        line = json.dumps(about)[:-1] + ', "levels": ['
        for i, record in enumerate(records):
            yield line + ("," if i else "")
            level = [value if math.isfinite(value) else None for value in record["level_db"]]
            line = " " + json.dumps(record | {"level_db": level})
        yield from (line, "]}")
    else:
        yield printable(recording.describe(recording.length))
        rows = (
            [f"{record[name]:.{_DIGITS[name]}f}" for name in names]
            + [f"{value:.2f}" for value in record["level_db"]]
            for record in records
        )
        yield from aligned(
            [*map(_HEADINGS.__getitem__, names), *(f"ch{c} dB" for c in channels)], rows
        )


def run(args: argparse.Namespace) -> None:
    kinds = [kind_of(path, [*_TEXTS, *figures.KINDS]) for path in args.out]
    picture = figures.Picture((2, 3)) if set(kinds) & set(figures.KINDS) else None
    timed = args.interval is not None
    with (
        reading.Recording(args.file, allow_truncated=args.allow_truncated) as recording,
        Outputs([args.file, args.edges, args.bank], force=args.force) as outputs,
    ):
        rate = recording.sample_rate
        if timed and not 1 <= args.interval * rate < math.inf:
            raise ValueError(
                f"--interval {args.interval:g} is out of range; use a number of seconds from "
                f"{1 / rate:.2g}, which is one sample"
            )
        bank = bank_options.build(args, rate)
        drafts = [outputs.add(path) for path in args.out]
        length = recording.expected or _PICTURE_COLUMNS * rate
        columns = min(_PICTURE_COLUMNS, 1 + 1_000_000 // (recording.channels * len(bank)))
        interval = args.interval * rate if timed else math.ceil(length / columns)
        levels = measure(recording, bank, interval)
        if picture:
            picture.draw_levels(bank, levels, args.file.name)
        for kind, draft in zip(kinds, drafts, strict=True):
            if kind in _TEXTS:
                draft.write_lines(_lines(_TEXTS[kind], recording, bank, levels, timed))
            elif picture:
                draft.write(picture.render(kind))
    if args.format or not args.out:
        for line in _lines(args.format or "table", recording, bank, levels, timed):
            say(line)
    else:
        for path in args.out:
            say(f"Wrote {path}")
