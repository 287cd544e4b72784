"""Files that appear whole or not at all, and replace nothing unless told to."""

import argparse
import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Self

from .stopping import undisturbed


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace outputs that exist")


def add_several(parser: argparse.ArgumentParser, meaning: str) -> None:
    """Add an `--out` that may be repeated, and `--force`."""
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=f"{meaning}; may be repeated",
    )
    add_force(parser)


def kind_of(path: Path, kinds: Collection[str]) -> str:
    """The extension of an output, which must be one of `kinds`."""
    kind = path.suffix[1:].lower()
    if kind not in kinds:
        raise ValueError(f"--out {path} names no known format; end it in .{', .'.join(kinds)}")
    return kind


class Draft:
    """A hidden file beside `path`, which takes its name once it is complete."""

    def __init__(self, path: Path, target: Path) -> None:
        self.path = path
        # Replacing a symbolic link would leave the file that it names unchanged.
        self.target = target
        self.hidden = self.target.with_name(f".torchbank-{secrets.token_hex(6)}.part")
        with self.named_errors():
            self.file = self.hidden.open("x+b")

    @contextlib.contextmanager
    def named_errors(self) -> Iterator[None]:
        """Report failures under the name that the user gave."""
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), str(self.path)) from None

    def write(self, data: bytes) -> None:
        with self.named_errors():
            self.file.write(data)

    def write_lines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(f"{line}\n".encode())

    def finish(self) -> None:
        """Get the bytes onto the disk; some file systems only now find that it is full."""
        with self.named_errors():
            self.file.flush()
            os.fsync(self.file.fileno())
            self.file.close()

    def publish(self, force: bool) -> None:
        with self.named_errors():
            if force and self.target.exists():
                shutil.copymode(self.target, self.hidden)
            elif not force:
                try:
                    # Unlike a rename, a link fails if the name has been taken in the meantime.
                    return os.link(self.hidden, self.target)
                except OSError:
                    _require_free(self.path)
            os.replace(self.hidden, self.target)

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.file.close()
        with contextlib.suppress(OSError):
            self.hidden.unlink()


def _require_free(path: Path) -> None:
    if os.path.lexists(path) or os.path.exists(os.path.realpath(path)):
        raise ValueError(f"{path} exists; add --force to replace it, or choose another --out")


class Outputs:
    """The files of one command. They take their names together, when the `with` block succeeds.

    Args:
        inputs: Files that must not be replaced, even by force. Other values are passed over.
        force: Whether to replace other files.
    """

    def __init__(self, inputs: Iterable[Path | str | None], *, force: bool) -> None:
        self._inputs = [path for path in inputs if path and os.path.isfile(path)]
        self._force = force
        self._drafts: dict[Path, Draft] = {}
        self._folders: list[Path] = []

    def add(self, path: Path) -> Draft:
        """Check a name, make its folder, and start its file."""
        # The file that will be written. `new/../a.wav` is `a.wav`, though it cannot be opened yet.
        target = Path(os.path.realpath(path))
        if target.exists() or path.exists():
            if target.exists() and any(target.samefile(other) for other in self._inputs):
                raise ValueError(f"{path} is also an input; choose another --out")
            if not target.is_file():
                raise ValueError(f"{path} is a folder or a device; give --out a file's name")
        if not self._force:
            _require_free(path)
        if target in self._drafts:
            raise ValueError(f"{path} is named twice; give each --out once")
        with undisturbed():
            for folder in reversed(path.parents):
                if not folder.exists():
                    folder.mkdir()
                    self._folders.append(folder)
                elif not folder.is_dir():
                    raise ValueError(f"{folder} is a file, not a folder; choose another --out")
            self._drafts[target] = Draft(path, target)
        return self._drafts[target]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        drafts = self._drafts.values()
        try:
            if failure is None:
                for draft in drafts:
                    draft.finish()
                    if not self._force:
                        _require_free(draft.path)
                with undisturbed():
                    for draft in drafts:
                        draft.publish(self._force)
        finally:
            with undisturbed():
                for draft in drafts:
                    draft.discard()
                # Only folders that stayed empty can be removed.
                for folder in reversed(self._folders):
                    with contextlib.suppress(OSError):
                        folder.rmdir()
