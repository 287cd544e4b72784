"""`torchbank eq`."""

import argparse
import bisect
import math
from pathlib import Path

from ...banks.filterbank import FilterBank
from ..audio import reading, writing
from ..audio.filtering import BlockFilter
from ..outputs import Outputs, add_force, kind_of
from ..settings import bank_options, tables
from ..settings.quantities import decibels
from ..terminal import aligned, counted, say

SUMMARY = "apply a gain to each band"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_input(parser)
    parser.add_argument(
        "--gains",
        required=True,
        help="in dB: for the bands at some frequencies (125=3,4k=-6), for every band in order "
        "(3,0,-inf), or a CSV, JSON or TOML file",
    )
    parser.add_argument(
        "--preamp", type=decibels, default=0.0, metavar="DB", help="a gain for all bands"
    )
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=f"the result: .{', .'.join(writing.FORMATS)}",
    )
    writing.add_encoding(parser)
    add_force(parser)
    bank_options.add_arguments(parser)


def _band_gains(given: tables.Gains, bank: FilterBank) -> list[float]:
    """One gain in dB for every band of the bank."""
    edges, values = bank.edges.tolist(), [gain.value for gain in given.gains]
    if given.frequencies:
        chosen: dict[int, float] = {}
        for (hz, place), value in zip(given.frequencies, values, strict=True):
            bank_options.require_in_spectrum(hz, place, bank.sample_rate)
            band = min(bisect.bisect_right(edges, hz), len(bank)) - 1
            if band in chosen:
                raise ValueError(
                    f"{place}: the band from {edges[band]:.0f} to {edges[band + 1]:.0f} Hz has a "
                    f"gain already, and {hz:g} Hz is in it; use narrower bands, such as --octave 3"
                )
            chosen[band] = value
        return [chosen.get(band, 0.0) for band in range(len(bank))]
    if len(values) == len(bank):
        return values
    first, stop = bank.inner.start, bank.inner.stop
    if given.edges:
        first = int(given.edges[0].value > 0)
        stop = first + len(given.edges) - 1
    if len(values) != stop - first:
        inner = f", or {stop - first} from {edges[first]:.0f} to {edges[stop]:.0f} Hz"
        raise ValueError(
            f"{given.source} has {counted(len(values), 'gain')}, and the bank has "
            f"{counted(len(bank), 'band')}{inner if stop - first != len(bank) else ''}; give one "
            "gain a band, or say where each applies, as in 1k=-6"
        )
    return [0.0] * first + values + [0.0] * (len(bank) - stop)


def run(args: argparse.Namespace) -> None:
    kind_of(args.out, writing.FORMATS)
    given = tables.read_gains(args.gains)
    with (
        reading.Recording(args.file, allow_truncated=args.allow_truncated) as recording,
        Outputs([args.file, args.gains, args.edges, args.bank], force=args.force) as outputs,
    ):
        bank = bank_options.build(args, recording.sample_rate, edges=given.edges)
        gains = [gain + args.preamp for gain in _band_gains(given, bank)]
        drafts = [outputs.add(args.out)]
        engine = BlockFilter(bank)
        response = engine.mix([math.pow(10, gain / 20) for gain in gains])
        with writing.tracks(drafts, recording, args.encoding, preamp=args.preamp) as (track,):
            for spectra, count in engine.spectra(recording):
                track.write(engine.apply(response, spectra, count))
    edges = [f"{hz:.1f}" for hz in bank.edges.tolist()]
    rows = [(str(k), edges[k], edges[k + 1], f"{gain:+.2f}") for k, gain in enumerate(gains)]
    for line in aligned(("band", "low Hz", "high Hz", "gain dB"), rows):
        say(line)
    say(f"Wrote {args.out}")
