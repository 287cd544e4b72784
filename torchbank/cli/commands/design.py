"""`torchbank design`."""

import argparse
import json

from ...banks.filterbank import FilterBank, design_of
from ...design import summary
from ...streaming.chunks import StreamingAnalysis, StreamingSynthesis
from .. import figures
from ..outputs import Outputs, add_several, kind_of
from ..settings import bank_options
from ..settings.quantities import frequency
from ..terminal import aligned, say

SUMMARY = "print a bank's bands and figures; draw it, or save it for --bank"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-r", "--sample-rate", type=frequency, metavar="HZ", help="needed, except with --bank"
    )
    add_several(parser, f"write the bank (.json) or a picture (.{', .'.join(figures.KINDS)})")
    bank_options.add_arguments(parser, rates=True)


def print_bands(bank: FilterBank) -> None:
    """The bank's headline and one line a band."""
    say(summary.headline(design_of(bank)))
    say("")
    for line in aligned(summary.COLUMNS, summary.rows(design_of(bank))):
        say(line)
    say("")


def _figures(bank: FilterBank) -> dict[str, str]:
    def duration(samples: int) -> str:
        return f"{samples:,} samples ({1e3 * samples / bank.sample_rate:,.1f} ms)"

    lower, upper = map(float, bank.frame_bounds())
    latency = "none: a circular bank cannot stream"
    if design_of(bank).boundary == "zeros":
        analysis = StreamingAnalysis(bank).latency
        total = analysis + StreamingSynthesis(bank).latency
        latency = f"{duration(analysis)} for analysis, {duration(total)} with synthesis"
    return {
        "Redundancy": f"{bank.redundancy:.2f} real numbers out for each one in",
        "Longest filter": duration(2 * int(design_of(bank).band_half_lengths.max()) + 1),
        "Latency": latency,
        "Frame bounds": f"A = {lower:.3f}, B = {upper:.3f}, B / A = {upper / lower:.2f}",
    }


def run(args: argparse.Namespace) -> None:
    kinds = [kind_of(path, ["json", *figures.KINDS]) for path in args.out]
    picture = figures.Picture((1, 1)) if set(kinds) - {"json"} else None
    bank = bank_options.build(args, args.sample_rate)
    with Outputs([args.edges, args.bank], force=args.force) as outputs:
        drafts = [outputs.add(path) for path in args.out]
        if picture:
            picture.draw_design(bank)
        for kind, draft in zip(kinds, drafts, strict=True):
            if kind == "json":
                draft.write_lines([json.dumps(bank.to_dict(), indent=1)])
            elif picture:
                draft.write(picture.render(kind))
    print_bands(bank)
    for name, value in _figures(bank).items():
        say(f"{name + ':':16}{value}")
    for path in args.out:
        say(f"Wrote {path}")
