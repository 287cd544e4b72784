"""Results as lines of text, and as the bytes of a file of one of the `PICTURES`."""

import io
import itertools
import json
import math
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .. import CQT, FilterBank, StreamingAnalysis, StreamingSynthesis, Subbands, plot
from ..design import summary
from .levels import Levels
from .outputs import Draft
from .reading import Recording
from .terminal import aligned, clock, printable

PICTURES = ("png", "svg", "pdf")
_BAND = {"band": 0, "low_hz": 1, "center_hz": 1, "high_hz": 1}
_DIGITS = {"start_s": 3, "end_s": 3} | _BAND
_HEADINGS = ("start s", "end s", "band", "low Hz", "centre Hz", "high Hz")


def bands(bank: FilterBank) -> list[str]:
    """The bank's headline and one line a band."""
    return [bank.extra_repr(), "", *aligned(summary.COLUMNS, summary.rows(bank._design)), ""]


def costs(bank: FilterBank) -> Iterator[str]:
    def duration(samples: int) -> str:
        return f"{samples:,} samples ({1e3 * samples / bank.sample_rate:,.1f} ms)"

    lower, upper = map(float, bank.frame_bounds())
    latency = "none: a circular bank cannot stream"
    if bank._design.boundary == "zeros":
        analysis = StreamingAnalysis(bank).latency
        total = analysis + StreamingSynthesis(bank).latency
        latency = f"{duration(analysis)} for analysis, {duration(total)} with synthesis"
    yield f"Redundancy:     {bank.redundancy:.2f} real numbers out for each one in"
    yield f"Longest filter: {duration(2 * int(bank._design.band_half_lengths.max()) + 1)}"
    yield f"Latency:        {latency}"
    yield f"Frame bounds:   A = {lower:.3f}, B = {upper:.3f}, B / A = {upper / lower:.2f}"


def _records(bank: FilterBank, levels: Levels, timed: bool) -> Iterator[dict[str, Any]]:
    """For each interval its bands, and then its total if there is one."""
    spans = np.c_[bank.edges[:-1], bank.centers, bank.edges[1:]].round(3).tolist()
    labels: list[Any] = [dict(zip(_BAND, [k, *hz], strict=True)) for k, hz in enumerate(spans)]
    for i, power in enumerate(levels.power):
        start, end = levels.borders[i : i + 2].round(6).tolist()
        with np.errstate(divide="ignore"):
            decibels = ((10 * np.log10(power.T)).round(2) + 0.0).tolist()
        for label, level in zip([*labels, {"band": "total"}], decibels, strict=False):
            yield ({"start_s": start, "end_s": end} if timed else {}) | label | {"level_db": level}


def _json_items(records: Iterable[dict[str, Any]]) -> Iterator[str]:
    """The inside of a list, a record at a time, as there may be millions."""
    for record, following in itertools.pairwise(itertools.chain(records, [{}])):
        level = [value if math.isfinite(value) else None for value in record["level_db"]]
        yield " " + json.dumps(record | {"level_db": level}) + ("," if following else "")


def _cells(record: dict[str, Any], names: list[str]) -> list[str]:
    given = [(record.get(name, ""), _DIGITS[name]) for name in names]
    given += [(level, 2) for level in record["level_db"]]
    return [value if isinstance(value, str) else f"{value:.{digits}f}" for value, digits in given]


def level_lines(
    style: str, recording: Recording, bank: FilterBank, levels: Levels, args: Namespace
) -> Iterator[str]:
    """As `"csv"`, as `"json"`, or else as a table."""
    timed, channels = args.interval is not None, range(1, recording.channels + 1)
    start, end = levels.borders[[0, -1]].round(6).tolist()
    levels, names = (levels, [*_DIGITS]) if timed else (levels.pooled(1), [*_BAND])
    records = _records(bank, levels, timed)
    if style == "csv":
        yield ",".join([*names, *(f"ch{c}_db" for c in channels)])
        for record in records:
            yield ",".join(map(str, [*(record.get(n, "") for n in names), *record["level_db"]]))
    elif style == "json":
        about: dict[str, Any] = {"file": str(recording.path)}
        about |= {name: getattr(recording, name) for name in ("sample_rate", "channels", "length")}
        about |= {"weighting": args.weighting} if args.weighting else {}
        about |= {"start_s": start, "end_s": end} if args.steady else {}
        yield json.dumps(about)[:-1] + ', "levels": ['
        yield from _json_items(record for record in records if record["band"] != "total")
        if args.weighting:
            yield '], "totals": ['
            records = _records(bank, levels, timed)
            yield from _json_items(record for record in records if record.pop("band") == "total")
        yield "]}"
    else:
        measured = f", measured from {clock(start)} to {clock(end)}" if args.steady else ""
        yield printable(recording.describe(recording.length)) + measured
        unit = f"dB({args.weighting})" if args.weighting else "dB"
        headings = [*_HEADINGS[-len(names) :], *(f"ch{c} {unit}" for c in channels)]
        if args.weighting:
            headings[names.index("band")] = " band"  # As wide as "total".
        yield from aligned(headings, (_cells(record, names) for record in records))


def require_matplotlib(drafts: list[Draft]) -> None:
    """Fail before long work, and not after it, if a picture cannot be drawn."""
    if any(draft.kind in PICTURES for draft in drafts):
        _axes(1)


def _axes(*widths: float) -> list[Any]:
    """Axes in a row, on a figure of their own, which needs no display whatever the backend."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    return list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])


def _rendered(kind: str, titles: dict[Any, str]) -> bytes:
    for ax, title in zip(titles, map(printable, titles.values()), strict=True):
        short = title if len(title) <= 64 else f"{title[:61]}..."
        ax.set_title(short, parse_math=False, usetex=False)
    with warnings.catch_warnings(), io.BytesIO() as buffer:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        ax.figure.savefig(buffer, format=kind, dpi=120)
        return buffer.getvalue()


def cqt_picture(kind: str, frames: Tensor, cqt: CQT, name: str) -> bytes:
    return _rendered(kind, {plot.cqt(frames, cqt, ax=_axes(1)[0]): name})


def bank_picture(kind: str, bank: FilterBank, sub: Subbands | None = None, name: str = "") -> bytes:
    """The responses, beside the subbands of a sound or else the tiling."""
    left, right = _axes(1, 1)
    titles = {plot.responses(bank, ax=left): f"Responses of {len(bank)} bands"}
    if sub is None:
        return _rendered(kind, titles | {plot.tiling(bank, ax=right): "One tile a coefficient"})
    return _rendered(kind, titles | {plot.subbands(sub, bank, ax=right): f"Subbands of {name}"})


def level_picture(kind: str, bank: FilterBank, levels: Levels, name: str) -> bytes:
    """Each channel's levels over the whole file, beside their mean power against time."""
    left, right = _axes(2, 3)
    overall = 10 * np.log10(levels.pooled(1).power[0, :, : len(bank)] + 1e-30)
    for channel, level in enumerate(overall, 1):
        left.stairs(level, bank.edges.numpy(), baseline=None, label=f"channel {channel}")
    if 1 < len(overall) <= 10:
        left.legend()
    plot._frequency_axis(left, "x", bank)
    top = max(overall.max(), -120)
    left.set(ylabel="Level (dB)", ylim=(np.clip(overall.min(), top - 100, top - 20) - 3, top + 3))
    left.grid(alpha=0.3)
    borders, power = levels.pooled(plot._COLUMNS)
    plot._levels(right, bank, [(borders, slice(0, len(bank)), power.mean(1).T[: len(bank)])])
    return _rendered(kind, {left: "Over the whole file", right: name})
