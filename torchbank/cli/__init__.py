"""The `torchbank` command. Its options are public; the modules of this package are not."""

import os
import signal
import sys
from collections.abc import Sequence

import torch

from .options import parse
from .outputs import Stopped, stoppable
from .terminal import tell

_EXTRAS = ("chardet", "matplotlib", "soundfile", "tqdm")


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
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        with stoppable(), torch.no_grad():
            args.run(args)
            sys.stdout.flush()
        return 0
    except SystemExit as leaving:
        return int(leaving.code or 0)
    except Stopped as stop:
        tell(f"stopped by {signal.Signals(stop.args[0]).name}; no partial file was left")
        return 128 + stop.args[0]
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would complain on its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ImportError as error:
        if (missing := (error.name or "").partition(".")[0]) not in _EXTRAS:
            raise
        tell(f'this command needs {missing}; run pip install ".[cli]" in the torchbank checkout')
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        tell("out of memory; use fewer or wider bands")
    except ValueError as error:
        tell(str(error))
    return 1
