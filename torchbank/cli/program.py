"""From the arguments to a command, and from whatever stops it to one line and a status."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch

from .. import __version__
from .commands import analyze, cqt, demo, design, eq, split
from .stopping import Stopped, stoppable
from .terminal import tell

_COMMANDS = {
    "demo": demo,
    "design": design,
    "split": split,
    "analyze": analyze,
    "eq": eq,
    "cqt": cqt,
}
_EXTRAS = ("soundfile", "tqdm", "matplotlib")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell(f"{message}; see {self.prog} --help")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchbank",
        description="Split, measure and equalise audio files with nonuniform filter banks.",
        epilog="Start with: torchbank demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchbank {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(
                name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
            )
        )
    return parser


def _joined(argv: Sequence[str]) -> list[str]:
    """Attach their values to the options in dB: argparse takes `-6,0,3` for another option."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in ("--gains", "--preamp") and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own.

    Returns:
        The exit status: 0 for success, 1 for a failure, 2 for a mistake in the options, and 128
        plus the signal's number if one stopped the command.

    Examples:
        >>> main(["--version"])  # doctest: +ELLIPSIS
        torchbank ...
        0
    """
    parser = _parser()
    try:
        args = parser.parse_args(_joined(sys.argv[1:] if argv is None else argv))
    except SystemExit as leaving:
        return int(leaving.code or 0)
    if args.command is None:
        parser.print_help()
        return 0
    try:
        with stoppable(), torch.no_grad():
            _COMMANDS[args.command].run(args)
            sys.stdout.flush()
    except Stopped as stop:
        tell(f"stopped by {signal.Signals(stop.number).name}; no partial file was left")
        return 128 + stop.number
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would complain on its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except ImportError as error:
        missing = (error.name or "").partition(".")[0]
        if missing not in _EXTRAS:
            raise
        tell(f'this command needs {missing}; run pip install ".[cli]" in the torchbank checkout')
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        tell("out of memory; use fewer or wider bands")
    except ValueError as error:
        tell(str(error))
    else:
        return 0
    return 1
