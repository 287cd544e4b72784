"""Audio files in, a block at a time, with their faults found and placed.

libsndfile reads what there is of a file that was cut short, and stops early in one that is longer
than its header says, both without a word. So the container's own bytes are checked too.
"""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .terminal import clock, counted, tell

_PIECE = 1 << 14
"""Samples a read: the most that a decoder's error takes with it."""
_UNKNOWN_LENGTH = 1 << 62
_CONVERT = "convert it to WAV or FLAC, with ffmpeg for example"
# Programs that write to a pipe cannot go back to fill in a size, and leave one of these.
_OPEN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x7F000008, 0x80000000)
_TWO_OGG_PAGES = 2 * 65_307
_FLAC_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_LONG_TAG = re.compile(rb"APETAGEX|LYRICSBEGIN|ID3[\2-\4]\0")


def _audio_start(data: mmap) -> int:
    """The place after an ID3v2 tag at the start, if there is one."""
    size = sum(byte << 7 * place for place, byte in enumerate(data[9:5:-1]))
    return 10 + size if data[:3] == b"ID3" else 0


def _promised_end(data: mmap) -> int | None:
    """Where the samples should end, if the header says."""
    if (kind := data[:4]) == b"riff":
        return int.from_bytes(data[16:24], "little")
    if kind == b".snd" and int.from_bytes(data[8:12]) not in _OPEN_SIZES:
        return int.from_bytes(data[4:8]) + int.from_bytes(data[8:12])
    if kind not in (b"RIFF", b"RF64", b"BW64", b"RIFX", b"FORM"):
        return None
    order: Literal["big", "little"] = "big" if kind in (b"RIFX", b"FORM") else "little"
    position, long_size = 12, 0
    while len(head := data[position : position + 24]) >= 8 and any(head[:4]):
        size = int.from_bytes(head[4:8], order)
        if head[:4] == b"ds64":
            long_size = int.from_bytes(head[16:24], "little")
        elif head[:4] in (b"data", b"SSND") and (long_size or size not in _OPEN_SIZES):
            return position + 8 + (long_size if size in _OPEN_SIZES else size)
        position += 8 + size + size % 2
    return None


def _shortfall(data: mmap) -> str | None:
    """How the container shows that the file's end is missing, if it does."""
    if data[:4] == b"OggS":
        page = (tail := data[-_TWO_OGG_PAGES:])[tail.rfind(b"OggS\0") :]
        whole = len(page) >= 27 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
        return None if whole and page[5] & 4 else "its last Ogg page is missing"
    # Some writers count the byte that pads a chunk to an even size, and leave it out.
    short = (end := _promised_end(data) or 0) > len(data) + 1
    return f"its header promises {end:,} bytes and it has {len(data):,}" if short else None


def _surplus(data: mmap, position: int, kind: str) -> str | None:
    """What follows the `position` at which the decoder stopped, if it seems to be more sound."""
    rest, said = data[position : position + _TWO_OGG_PAGES], "where its header says it ends"
    # The FLAC decoder has read up to 64 kB ahead.
    back = max(_audio_start(data) + 1, position - (1 << 16))
    if rest and data[:4] == b"RIFF" and (end := _promised_end(data)):
        chunk_or_tag = re.match(rb"\0*\Z|.?([\w ]{4}|ID3|TAG)", data[end : end + 4096], re.DOTALL)
        if end + 4096 <= len(data) and not chunk_or_tag:
            return f"goes on after {{}}, {said}, as if the recorder had crashed"
    if (kind == "OGG" and b"OggS\0" in rest) or (kind == "FLAC" and _FLAC_START.search(data, back)):
        return f"holds several streams, and libsndfile stops after the first, at {{}}: {_CONVERT}"
    if kind == "FLAC" and len(rest[:8192].strip(b"\0")) > 4096 and not _LONG_TAG.search(data, back):
        return f"goes on after {{}}, {said}: {_CONVERT}"
    # More frames than padding, or a picture in a tag, would explain.
    frames = max(rest[: 1 << 16].count(bytes([0xFF, sync])) for sync in b"\xe2\xe3\xf2\xf3\xfa\xfb")
    if kind == "MPEG" and frames > 12:
        return f"does not state its whole length, and libsndfile stops early, at {{}}: {_CONVERT}"
    return None


def _unreadable(data: mmap, cause: str) -> str:
    """Why libsndfile cannot open a file, and the way out."""
    head = data[_audio_start(data) : _audio_start(data) + 22]
    bits = (int.from_bytes(head[20:]) >> 4 & 31) + 1
    if _FLAC_START.match(head) and bits not in (8, 16, 24):
        way = "convert it without loss: ffmpeg -i IN.flac -c:a pcm_s32le OUT.wav"
        return f"is FLAC with {bits}-bit samples, and libsndfile reads only 8, 16 and 24; {way}"
    if data[4:8] == b"ftyp" or data[:4] == b"\x30\x26\xb2\x75":
        kind = "an MP4 file (AAC or ALAC)" if data[4:8] == b"ftyp" else "a Windows Media file"
        return f"is {kind}, which libsndfile cannot read; {_CONVERT}"
    return f"cannot be read as audio ({cause}); {_CONVERT}"


def load_soundfile() -> Any:
    """The `soundfile` module, which raises OSError if it lacks its C library."""
    try:
        import soundfile
    except OSError:
        raise ValueError("soundfile cannot load libsndfile; install that system package") from None
    return soundfile


def reason(error: Any) -> str:
    """libsndfile's words for an error."""
    return error.error_string.removeprefix("Error : ").rstrip(".")


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Hide what the MP3 decoder prints on standard error."""
    with open(os.dup(2), "wb") as kept, open(os.devnull, "wb") as nowhere:
        try:
            os.dup2(nowhere.fileno(), 2)
            yield
        finally:
            os.dup2(kept.fileno(), 2)


class Recording:
    """An audio file that is read once, from start to end, and then closed.

    Attributes:
        expected: The number of samples in each channel by the header, or None if it has none.
        length: The number read so far.
    """

    def __init__(self, path: Path, *, allow_truncated: bool = False) -> None:
        self.path, self.length, self._lenient, self._warned = path, 0, allow_truncated, False
        soundfile, status = load_soundfile(), path.stat()
        if not (regular := stat.S_ISREG(status.st_mode)) or not status.st_size:
            fault = "empty" if regular else "a folder, a pipe or a device"
            raise ValueError(f"{path} is {fault}; pass an audio file")

        class Forward(soundfile.SoundFile):  # type: ignore[name-defined]
            # Otherwise soundfile seeks after every read, which fails near damage and hides why.
            def seekable(self) -> bool:
                return False

        # The position of the decoder's descriptor shows how far it has come.
        self._descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        with self._bytes() as data, contextlib.ExitStack() as stack:
            try:
                with _silenced():
                    self._sound = sound = stack.enter_context(Forward(self._descriptor))
            except soundfile.LibsndfileError as error:
                raise ValueError(f"{path} {_unreadable(data, reason(error))}") from None
            self.sample_rate, self.channels = sound.samplerate, sound.channels
            self.expected = sound.frames if sound.frames < _UNKNOWN_LENGTH else None
            self.subtype, mpeg = sound.subtype, sound.subtype.startswith("MPEG")
            self._kind, start = "MPEG" if mpeg else sound.format, _audio_start(data)
            # Unless the first frame of an MP3 counts the others, the decoder's length is a guess.
            self._guessed = mpeg and not re.search(b"Xing|Info", data[start : start + 64])
            if data[:4] in (b"RIFF", b"RIFX", b"FORM") and len(data) > 2**32 + 8:
                raise ValueError(f"{path} outgrew its header's 4 GB; convert it to RF64 or FLAC")
            if cause := _shortfall(data):
                place = "" if mpeg or self.expected is None else f" at {self._place(sound.frames)}"
                self._incomplete(f"is cut short{place}: {cause}")
            self.close = stack.pop_all().close

    def _bytes(self) -> mmap:
        return mmap(self._descriptor, 0, access=ACCESS_READ)

    def describe(self, length: int) -> str:
        """One line about `length` samples of the file."""
        channels = f"{counted(self.channels, 'channel')} at {self.sample_rate} Hz"
        return f"{self.path}: {clock(length / self.sample_rate)}, {channels}"

    def _place(self, sample: int) -> str:
        return f"{clock(sample / self.sample_rate)} (sample {sample:,})"

    def _incomplete(self, fault: str) -> None:
        """Refuse the file, or warn once. `{}` stands for the place that has been reached."""
        fault = f"{self.path} {fault.replace('{}', self._place(self.length))}"
        if not self._lenient:
            raise ValueError(f"{fault}; add --allow-truncated to use what is there")
        if not self._warned:
            tell(f"warning: {fault}")
        self._warned = True

    def _pieces(self) -> Iterator[np.ndarray]:
        """`(channels, samples)`, as they are decoded."""
        holes, flac = self._sound.extra_info.count("Corrupted bitstream"), self._kind == "FLAC"
        # Asked for more than there is, the FLAC decoder takes a tag at the end for damage.
        end = self.expected if flac and self.expected else _UNKNOWN_LENGTH
        while self.length < end:
            piece = np.full((min(_PIECE, end - self.length), self.channels), np.nan)
            try:
                with _silenced():
                    piece = self._sound.read(out=piece)
            except load_soundfile().LibsndfileError as error:
                # A FLAC file that states no length ends only when the decoder has run into its tag.
                with self._bytes() as data:
                    tagged = self._position() == len(data) and data[-128:].startswith(b"TAG")
                if not (flac and self.expected is None and tagged):
                    fault = f"is cut short or damaged just after {{}}: {reason(error)}"
                    return self._incomplete(fault)
                piece = piece[~np.isnan(piece[:, 0])]
            # An Ogg decoder skips a damaged page, and says so only in its log.
            if self._sound.extra_info.count("Corrupted bitstream") > holes:
                self._incomplete("is damaged just after {}")
            if not len(piece):
                break
            if not (sound := np.abs(piece) < 1e12).all():
                sample, channel = np.argwhere(~sound)[0]
                value = f"{piece[sample, channel]:g}".replace("nan", "NaN")
                raise ValueError(
                    f"{self.path} has a sample of {value} at {self._place(self.length + sample)} "
                    f"in channel {channel + 1}; repair it or cut it out, as filters would spread it"
                )
            self.length += len(piece)
            yield piece.T
        with self._bytes() as data:
            if surplus := _surplus(data, self._position(), self._kind):
                self._incomplete(surplus)
        if self.expected and self.length < self.expected and not self._guessed:
            whole = clock(self.expected / self.sample_rate)
            self._incomplete(f"is cut short or damaged: it ends at {{}} instead of {whole}")

    def _position(self) -> int:
        return os.lseek(self._descriptor, 0, os.SEEK_CUR)

    def blocks(self, size: int, context: int = 0) -> Iterator[np.ndarray]:
        """`size` samples at a time, and at last fewer, with `context` more on each side.

        Each is `(channels, time)` in float64, with zeros past the ends. A terminal shows progress.
        """
        from tqdm import tqdm

        form = "{l_bar}{bar}| {elapsed}, {remaining} to go" if self.expected else None
        silence, done = np.zeros((self.channels, context)), 0
        held = [silence]
        with tqdm(total=self.expected, bar_format=form, disable=None, leave=False, delay=1) as bar:
            for piece in self._pieces():
                held.append(piece)
                while self.length >= done + size + context:
                    joined = np.hstack(held)
                    yield np.ascontiguousarray(joined[:, : size + 2 * context])
                    held, done = [joined[:, size:]], done + size
                    bar.update(size)
            if not self.length:
                raise ValueError(f"{self.path} has no samples; pass a file with at least one")
            joined = np.hstack([*held, silence])
            for start in range(0, self.length - done, size):
                yield np.ascontiguousarray(joined[:, start : start + size + 2 * context])
