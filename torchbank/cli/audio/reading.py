"""Audio files in, a block at a time, with their faults found and placed."""

import argparse
import contextlib
import os
import stat
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..terminal import clock, counted, tell
from . import containers

_PIECE = 1 << 14
"""Samples a read: the most that a decoder's error takes with it."""
_UNKNOWN_LENGTH = 1 << 62
_LARGEST_SAMPLE = 1e12
_CONVERT = "convert it to WAV or FLAC, with ffmpeg for example"


def add_input(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="?" if optional else None,
        metavar="FILE",
        help="a WAV, FLAC, AIFF, Ogg, Opus or MP3 file",
    )
    parser.add_argument(
        "--allow-truncated",
        action="store_true",
        help="use what can be read of a file that is cut short or damaged",
    )


def load_soundfile() -> Any:
    """The `soundfile` module, which raises OSError if it lacks its C library."""
    try:
        import soundfile
    except OSError:
        raise ValueError("soundfile cannot load libsndfile; install that system package") from None
    return soundfile


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Hide what the MP3 decoder prints on standard error."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


class Recording:
    """An audio file that is read once, from start to end.

    Attributes:
        expected: The number of samples in each channel by the header, or None if it has none.
        length: The number read so far.
    """

    def __init__(self, path: Path, *, allow_truncated: bool = False) -> None:
        self.path, self.length = path, 0
        self._allow_truncated, self._warned = allow_truncated, False
        self._soundfile = load_soundfile()
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ValueError(f"{path} is a folder, a pipe or a device; pass an audio file")
        if not status.st_size:
            raise ValueError(f"{path} is empty; pass an audio file")
        with contextlib.ExitStack() as stack:
            self._bytes = stack.enter_context(path.open("rb"))
            # The decoder has its own descriptor, whose position shows how far it has come.
            self._descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
            self._sound = stack.enter_context(self._open())
            self.sample_rate: int = self._sound.samplerate
            self.channels: int = self._sound.channels
            self.subtype: str = self._sound.subtype
            frames = self._sound.frames
            self.expected: int | None = frames if frames < _UNKNOWN_LENGTH else None
            mpeg = self.subtype.startswith("MPEG")
            self._guessed = mpeg and not containers.mp3_states_length(self._bytes)
            if containers.overflows(self._bytes):
                raise ValueError(
                    f"{path} is larger than the 4 GB that its header can describe; convert it to "
                    "RF64 or FLAC"
                )
            if cause := containers.shortfall(self._bytes):
                place = "" if mpeg or self.expected is None else f" at {self._place(frames)}"
                self._incomplete(f"is cut short{place}: {cause}")
            self._closing = stack.pop_all()

    def _open(self) -> Any:
        class Forward(self._soundfile.SoundFile):  # type: ignore[name-defined]
            # Otherwise soundfile seeks after every read, which fails near damage and hides why.
            def seekable(self) -> bool:
                return False

        try:
            with _silenced():
                return Forward(self._descriptor)
        except self._soundfile.LibsndfileError as error:
            head = self._bytes.read(12)
            if (bits := containers.flac_bits(self._bytes)) not in (None, 8, 16, 24):
                raise ValueError(
                    f"{self.path} is FLAC with {bits}-bit samples, and libsndfile reads only 8, 16 "
                    "and 24; convert it without loss: ffmpeg -i IN.flac -c:a pcm_s32le OUT.wav"
                ) from None
            if head[4:8] == b"ftyp":
                cause = "is an MP4 file (AAC or ALAC), which libsndfile cannot read"
            elif head[:4] == b"\x30\x26\xb2\x75":
                cause = "is a Windows Media file, which libsndfile cannot read"
            else:
                cause = f"cannot be read as audio ({error.error_string.rstrip('.')})"
            raise ValueError(f"{self.path} {cause}; {_CONVERT}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def describe(self, length: int) -> str:
        """One line about `length` samples of the file."""
        return (
            f"{self.path}: {clock(length / self.sample_rate)}, "
            f"{counted(self.channels, 'channel')} at {self.sample_rate} Hz"
        )

    def _place(self, sample: int) -> str:
        return f"{clock(sample / self.sample_rate)} (sample {sample:,})"

    def _incomplete(self, fault: str) -> None:
        if not self._allow_truncated:
            raise ValueError(f"{self.path} {fault}; add --allow-truncated to use what is there")
        if not self._warned:
            tell(f"warning: {self.path} {fault}")
        self._warned = True

    def _pieces(self) -> Iterator[np.ndarray]:
        holes = self._sound.extra_info.count("Corrupted bitstream")
        # Asked for more than there is, the FLAC decoder takes a tag at the end for damage.
        end = self.expected if self._sound.format == "FLAC" and self.expected else _UNKNOWN_LENGTH
        while True:
            try:
                piece = self._read(min(_PIECE, end - self.length))
            except self._soundfile.LibsndfileError as error:
                reason = error.error_string.removeprefix("Error : ").rstrip(".")
                return self._incomplete(
                    f"is cut short or damaged just after {self._place(self.length)}: {reason}"
                )
            # An Ogg decoder skips a damaged page, and says so only in its log.
            if self._sound.extra_info.count("Corrupted bitstream") > holes:
                self._incomplete(f"is damaged just after {self._place(self.length)}")
            if not len(piece):
                return self._check_end()
            self._check_samples(piece)
            self.length += len(piece)
            yield piece

    def _read(self, count: int) -> np.ndarray:
        piece = np.full((count, self.channels), np.nan)
        try:
            with _silenced():
                return self._sound.read(out=piece) if count else piece
        except self._soundfile.LibsndfileError:
            # A FLAC file that states no length ends only when the decoder has run into its tag.
            unread = os.fstat(self._descriptor).st_size - os.lseek(self._descriptor, 0, os.SEEK_CUR)
            open_ended = self._sound.format == "FLAC" and self.expected is None
            if unread or not (open_ended and containers.ends_in_tag(self._bytes)):
                raise
            return piece[~np.isnan(piece[:, 0])]

    def _check_samples(self, piece: np.ndarray) -> None:
        if not np.abs(piece).max() < _LARGEST_SAMPLE:
            sample, channel = np.argwhere(~(np.abs(piece) < _LARGEST_SAMPLE))[0]
            value = f"{piece[sample, channel]:g}".replace("nan", "NaN")
            raise ValueError(
                f"{self.path} has a sample of {value} at {self._place(self.length + sample)} in "
                f"channel {channel + 1}; repair it or cut it out, since filters would spread it"
            )

    def _check_end(self) -> None:
        position = os.lseek(self._descriptor, 0, os.SEEK_CUR)
        if position < os.fstat(self._descriptor).st_size and containers.wav_continues(self._bytes):
            self._incomplete(
                f"goes on after {self._place(self.length)}, where its header says it ends, as if "
                "the recorder had crashed"
            )
        elif (self._sound.format == "OGG" and containers.ogg_continues(self._bytes, position)) or (
            self._sound.format == "FLAC" and containers.flac_continues(self._bytes, position)
        ):
            self._incomplete(
                f"holds several streams, and libsndfile stops after the first, at "
                f"{self._place(self.length)}: {_CONVERT}"
            )
        elif self._sound.format == "FLAC" and containers.flac_outlasts_header(
            self._bytes, position
        ):
            self._incomplete(
                f"goes on after {self._place(self.length)}, where its header says it ends: "
                f"{_CONVERT}"
            )
        elif self.subtype.startswith("MPEG") and containers.mp3_continues(self._bytes, position):
            self._incomplete(
                f"does not state its whole length, and libsndfile stops early, at "
                f"{self._place(self.length)}: {_CONVERT}"
            )
        elif self.expected and self.length < self.expected and not self._guessed:
            self._incomplete(
                f"is cut short or damaged: it ends at {self._place(self.length)} instead of "
                f"{clock(self.expected / self.sample_rate)}"
            )

    def blocks(self, size: int) -> Generator[np.ndarray, None, None]:
        """Blocks `(channels, size)` in float64, then a shorter one. A terminal shows progress."""
        from tqdm import tqdm

        block, filled = np.empty((self.channels, size)), 0
        with tqdm(
            total=self.expected,
            bar_format="{l_bar}{bar}| {elapsed}, {remaining} to go" if self.expected else None,
            disable=None,
            leave=False,
            delay=0.5,
        ) as progress:
            for piece in self._pieces():
                while len(piece):
                    count = min(size - filled, len(piece))
                    block[:, filled : filled + count] = piece[:count].T
                    filled, piece = filled + count, piece[count:]
                    if filled == size:
                        yield block
                        progress.update(size)
                        block, filled = np.empty_like(block), 0
            if not self.length:
                raise ValueError(f"{self.path} has no samples; pass a file with at least one")
            if filled:
                yield block[:, :filled]
