"""The options of every command, and their help."""

import argparse
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..design.tapers import NAMES
from . import commands, quantities, writing
from .banks import SCALES
from .terminal import tell


def _quantity(unit: str, text: str) -> float:
    try:
        return quantities.parse(quantities.Cell(text, ""), unit, "." if "." in text else None).value
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix(": ")) from None


_N: dict[str, Any] = {"type": int, "metavar": "N"}
_HZ: dict[str, Any] = {"type": partial(_quantity, "Hz"), "metavar": "HZ"}
_DB: dict[str, Any] = {"type": partial(_quantity, "dB"), "metavar": "DB"}
_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}
_SEVERAL: dict[str, Any] = {"type": Path, "metavar": "FILE", "action": "append", "default": []}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell(f"{message}; see {self.prog} --help")
        raise SystemExit(2)


def _add_command(parsers: Any, run: Callable[..., None]) -> Callable[..., Any]:
    """Add a command, with its docstring and the options that it shares; give its `add_argument`."""
    summary, _, details = (inspect.getdoc(run) or "").partition("\n\n")
    parser = parsers.add_parser(run.__name__, help=summary, description=summary, epilog=details)
    parser.formatter_class, parser.allow_abbrev = argparse.RawDescriptionHelpFormatter, False
    parser.set_defaults(run=run)
    add = parser.add_argument
    if run is not commands.design:
        count = "?" if run is commands.demo else None
        add("file", type=Path, nargs=count, metavar="FILE", help="WAV, FLAC, AIFF, Ogg, Opus, MP3")
        add("--allow-truncated", action="store_true", help="use what can be read of a damaged file")
    add("--force", action="store_true", help="replace outputs that exist")
    if run in (commands.split, commands.eq):
        add("--encoding", choices=writing.ENCODINGS, help="default: float; 24 bits in FLAC")
    if run is not commands.cqt:
        _add_bank(parser, run)
    return add


def _add_bank(parser: argparse.ArgumentParser, run: Callable[..., None]) -> None:
    bands = ("erb", 32) if run is commands.demo else ("octave", 1)
    parser.set_defaults(default_bands=bands)
    group = parser.add_argument_group(f"bands (default: --{bands[0]} {bands[1]})")
    add = group.add_mutually_exclusive_group().add_argument
    for name, meaning in SCALES.items():
        add(f"--{name}", **_N, help=meaning)
    add("--edges", help="where bands meet, in Hz: a list (250,2k) or a CSV, JSON or TOML file")
    add("--bank", type=Path, metavar="JSON", help="a bank from torchbank design")
    add = group.add_argument
    add("--f-min", **_HZ, help="the lowest edge; for --octave and --cqt, centre")
    add("--f-max", **_HZ, help="the highest edge; for --octave, centre")
    add("--bins-per-octave", **_N, help="for --cqt (default: 12)")
    add = parser.add_argument_group("filters").add_argument
    add("--stopband-db", type=float, metavar="DB", help="the attenuation, 20 to 200 (default: 80)")
    reach = "how far a band reaches past an edge, in widths of the narrower band"
    add("--overlap", type=float, metavar="X", help=f"{reach} (default: 0.5)")
    add("--transition", **_HZ, help="that distance in Hz instead")
    crossing = "at -6 or at -3 dB (default: power for --octave and in analyze, else amplitude)"
    add("--crossover", choices=("amplitude", "power"), help=f"whether neighbours cross {crossing}")
    add("--window", choices=NAMES, help="the window on each edge (default: chebyshev)")
    if run is commands.design:  # These matter only to users of the subbands.
        add("--max-latency", **_SECONDS, help="a stream's longest delay; may lower the stopband")
        add("--oversample", **_N, help="a power of two that divides every hop")
        add("--max-hop", **_N, help="a cap on the hops")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, with the command's function as `run`."""
    about = "Split, measure and equalise audio files with nonuniform filter banks."
    parser = _Parser("torchbank", None, about, "Start with: torchbank demo", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchbank {__version__}")
    parser.set_defaults(run=lambda _: parser.print_help())
    command = partial(_add_command, parser.add_subparsers(title="commands", metavar="COMMAND"))

    add = command(commands.demo)
    add("-o", "--out", type=Path, metavar="PICTURE", help="a .png, .svg or .pdf file")

    add = command(commands.design)
    add("-r", "--sample-rate", **_HZ, help="needed, except with --bank")
    add("-o", "--out", **_SEVERAL, help="the bank (.json), or .png, .svg, .pdf; may be repeated")

    add = command(commands.split)
    add("-o", "--out", type=Path, required=True, metavar="DIR", help="the folder for the files")
    add("--format", choices=writing.FORMATS, default="wav", help="their format (default: wav)")

    add = command(commands.analyze)
    add("--interval", **_SECONDS, help="levels for each interval, from one sample up")
    add("--weighting", type=str.upper, choices=[*"ACZ"], help="a curve of IEC 61672, with a total")
    add("--steady", action="store_true", help="leave out the ends, where steady sound is cut off")
    add("--format", choices=("table", "csv", "json"), help="what to print (with --out, nothing)")
    add("-o", "--out", **_SEVERAL, help=".txt, .csv, .json, .png, .svg or .pdf; may be repeated")

    add = command(commands.eq)
    add("--gains", required=True, help="in dB: 125=3,4k=-6, or 3,0,-inf, or a file; see below")
    add("--preamp", **_DB, default=0.0, help="a gain for all bands")
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="the result; see below")

    add = command(commands.cqt)
    add("-o", "--out", **_SEVERAL, help=".npy, .png, .svg or .pdf; may be repeated")
    add("--hop-length", **_N, default=512, help="in samples (default: 512)")
    add("--f-min", **_HZ, default=440 * 2 ** (-45 / 12), help="the lowest centre (default: C1)")
    add("--n-bands", **_N, help="default: 7 octaves, or what fits under Nyquist")
    add("--bins-per-octave", **_N, default=12, help="default: 12")
    add("--gamma", **_HZ, default=0.0, help="added to each bandwidth")
    add("--convention", choices=("librosa", "nnaudio"), default="librosa", help="default: librosa")
    add("--power", type=float, metavar="P", help="1 for magnitudes (default: complex values)")
    add("--channel", **_N, help="counted from 1 (default: the mean of all)")

    words: list[str] = []
    for word in argv:
        # Apart from its option, argparse would take `-6,0,3` for another one.
        if words and words[-1] in ("--gains", "--preamp") and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return parser.parse_args(words)
