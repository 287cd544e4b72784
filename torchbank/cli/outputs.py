"""Files that appear whole or not at all, whatever happens, and replace nothing unasked."""

import contextlib
import os
import secrets
import shutil
import signal
import threading
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Stopped(BaseException):
    """A signal, whose number is the argument, asked the command to stop."""


def _stop(number: int, _: object) -> None:
    raise Stopped(number)


@contextlib.contextmanager
def stoppable(handler: Callable[[int, object], None] = _stop) -> Iterator[None]:
    """Raise `Stopped` on a signal, unless it is being ignored, as under `nohup`."""
    with contextlib.ExitStack() as stack:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Put off a signal until the block has ended.

    For steps that must not be left half done, and for C code that calls back into Python, where
    an exception would be printed and lost.
    """
    caught: list[int] = []
    try:
        with stoppable(lambda number, _: caught.append(number)):
            yield
    finally:
        if caught:
            signal.raise_signal(caught[0])


class Draft:
    """A hidden file beside `path`, which takes its name once it is complete."""

    def __init__(self, path: Path, target: Path) -> None:
        self.path, self.target, self.kind = path, target, path.suffix[1:].lower()
        self.hidden = target.with_name(f".torchbank-{secrets.token_hex(6)}.part")
        with self.named_errors():
            self.file = self.hidden.open("x+b")

    @contextlib.contextmanager
    def named_errors(self) -> Iterator[None]:
        """Report failures under the name that the user gave."""
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(self.path)) from None

    def write(self, content: bytes | Iterable[str]) -> None:
        """Append bytes, or lines of text."""
        with self.named_errors():
            for part in [content] if isinstance(content, bytes) else content:
                self.file.write(part if isinstance(part, bytes) else f"{part}\n".encode())

    def publish(self, force: bool) -> None:
        with self.named_errors():
            if force and self.target.exists():
                shutil.copymode(self.target, self.hidden)
            elif not force:
                # Unlike a rename, a link fails if the name has been taken in the meantime.
                with contextlib.suppress(OSError):
                    return os.link(self.hidden, self.target)
                _require_free(self.path, force)
            os.replace(self.hidden, self.target)


def _require_free(path: Path, force: bool) -> None:
    if not force and (os.path.lexists(path) or os.path.exists(os.path.realpath(path))):
        raise ValueError(f"{path} exists; add --force to replace it, or choose another --out")


def _target(path: Path, kinds: Collection[str], args: Namespace) -> Path:
    """The file that `path` leads to, past links and missing folders, if it may be written."""
    if path.suffix[1:].lower() not in kinds:
        raise ValueError(f"--out {path} names no known format; end it in .{', .'.join(kinds)}")
    target = Path(os.path.realpath(path))
    if (target.exists() or path.exists()) and not target.is_file():
        raise ValueError(f"{path} is a folder or a device; give --out a file's name")
    for source in filter(None, map(vars(args).get, ("file", "gains", "edges", "bank"))):
        if target.exists() and os.path.isfile(source) and target.samefile(source):
            raise ValueError(f"{path} is also an input; choose another --out")
    _require_free(path, args.force)
    return target


@contextlib.contextmanager
def drafted(paths: list[Path], kinds: Collection[str], args: Namespace) -> Iterator[list[Draft]]:
    """Start a command's files. They take their names together, when the `with` block succeeds.

    Args:
        paths: Their names. Missing folders are made.
        kinds: The extensions that they may have.
        args: The options, for `--force` and for the inputs, which not even that replaces.
    """
    drafts: dict[Path, Draft] = {}
    leftovers: list[Callable[[], None]] = []
    try:
        for path in paths:
            if (target := _target(path, kinds, args)) in drafts:
                raise ValueError(f"{path} is named twice; give each --out once")
            with undisturbed():
                for folder in reversed(path.parents):
                    if not folder.exists():
                        folder.mkdir()
                        leftovers.append(folder.rmdir)  # That fails once it holds a result.
                    elif not folder.is_dir():
                        raise ValueError(f"{folder} is a file, not a folder; choose another --out")
                drafts[target] = draft = Draft(path, target)
                leftovers += draft.hidden.unlink, draft.file.close
        yield list(drafts.values())
        for draft in drafts.values():
            # Some file systems only now find that the disk is full.
            with draft.named_errors(), draft.file as file:
                file.flush()
                os.fsync(file.fileno())
            _require_free(draft.path, args.force)
        with undisturbed():
            for draft in drafts.values():
                draft.publish(args.force)
    finally:
        with undisturbed():
            for remove in reversed(leftovers):
                with contextlib.suppress(OSError):
                    remove()
