"""`torchbank split`."""

import argparse
import os
import re
from pathlib import Path

from ..audio import reading, writing
from ..audio.filtering import BlockFilter
from ..outputs import Outputs, add_force
from ..settings import bank_options
from ..terminal import counted, say, tell

SUMMARY = "write one audio file a band; the files sum to the input"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_input(parser)
    parser.add_argument(
        "-o", "--out", type=Path, required=True, metavar="DIR", help="the folder for the files"
    )
    parser.add_argument(
        "--format", choices=writing.FORMATS, default="wav", help="their format (default: wav)"
    )
    writing.add_encoding(parser)
    add_force(parser)
    bank_options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    with (
        reading.Recording(args.file, allow_truncated=args.allow_truncated) as recording,
        Outputs([args.file, args.edges, args.bank], force=args.force) as outputs,
    ):
        bank = bank_options.build(args, recording.sample_rate)
        edges, digits = bank.edges.tolist(), max(2, len(str(len(bank) - 1)))
        paths = [
            args.out
            / f"{args.file.stem}_{k:0{digits}}_{edges[k]:.0f}-{edges[k + 1]:.0f}Hz.{args.format}"
            for k in range(len(bank))
        ]
        drafts = [outputs.add(path) for path in paths]
        engine = BlockFilter(bank)
        with writing.tracks(drafts, recording, args.encoding) as tracks:
            for spectra, count in engine.spectra(recording):
                for band, track in enumerate(tracks):
                    track.write(engine.apply(engine.share(band), spectra, count))
    for path in paths:
        say(str(path))
    ours = re.compile(re.escape(args.file.stem) + r"_\d+_\d+-\d+Hz\.\w+")
    names = set(os.listdir(os.path.realpath(args.out))) - {path.name for path in paths}
    if stale := set(filter(ours.fullmatch, names)):
        tell(
            f"warning: {args.out} also holds {counted(len(stale), 'file')} of an earlier split, "
            f"such as {min(stale)}; leave those out of the sum"
        )
