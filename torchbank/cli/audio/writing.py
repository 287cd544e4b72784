"""Audio files out, a block at a time, without clipping and without passing a format's limits."""

import argparse
import contextlib
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..outputs import Draft, kind_of
from ..stopping import undisturbed
from ..terminal import clock, tell
from .reading import Recording, load_soundfile

_SUBTYPES = {"16": "PCM_16", "24": "PCM_24", "32": "PCM_32", "float": "FLOAT", "double": "DOUBLE"}
_WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
FORMATS = {
    "wav": ("WAV", "FLOAT"),
    "flac": ("FLAC", "PCM_24"),
    "aiff": ("AIFF", "FLOAT"),
    "ogg": ("OGG", "VORBIS"),
    "opus": ("OGG", "OPUS"),
    "mp3": ("MP3", "MPEG_LAYER_III"),
}
"""For each extension, libsndfile's format and the default subtype."""
_MOST_BYTES = 2**32 - 2**16
"""The samples that fit, with a header, in the 32-bit sizes of WAV and AIFF."""
_VORBIS_RATE, _VORBIS_CHANNELS = 200_000, 255
"""The most that Vorbis takes. Past either, libsndfile opens the file and then crashes."""
_LOSSY = ("VORBIS", "OPUS", "MPEG_LAYER_III")
_HEADROOM_DB = 3
"""What to leave for a lossy encoder, whose errors add to the peaks."""
_SAFE_PEAK = 0.1
"""Lossy output that is quieter than this is not decoded to look for clipping."""
_PIECE = 1 << 15
"""Samples a write: the Vorbis encoder overflows its stack on long ones."""


def add_encoding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--encoding",
        choices=_SUBTYPES,
        help="integer bits or floating point (default: float, which cannot clip; 24 in FLAC)",
    )


class _Sink:
    """A file for libsndfile that keeps its first error, as some encoders ignore failed writes."""

    def __init__(self, draft: Draft) -> None:
        self._file = draft.file
        self.error: OSError | None = None

    def _try(self, method: str, *args: Any) -> int:
        try:
            return getattr(self._file, method)(*args)
        except OSError as error:
            self.error = self.error or error
            return 0

    def write(self, data: bytes) -> int:
        if self.error is None:
            self._try("write", data)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        return self._try("readinto", buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._try("seek", offset, whence)

    def tell(self) -> int:
        return self._try("tell")


class Track:
    """One output file, with the sample rate and channels of `source`.

    Attributes:
        peak: The largest magnitude so far.
        clipped: The first sample that the encoding cannot hold. Writing stops there, but `peak`
            goes on, so that the message can say how much too loud the whole is.
        size: The bytes to expect, or 0 if that is not known.
        lossy: Whether the file decodes to other samples than were written.
    """

    def __init__(self, draft: Draft, source: Recording, encoding: str | None) -> None:
        self._soundfile = load_soundfile()
        self.draft, self.peak, self._length = draft, 0.0, 0
        self.clipped: int | None = None
        kind = kind_of(draft.path, FORMATS)
        self._format, self._subtype = FORMATS[kind]
        if encoding is not None:
            self._subtype = _SUBTYPES[encoding]
            if not self._soundfile.check_format(self._format, self._subtype):
                raise ValueError(f"a .{kind} file cannot have --encoding {encoding}; leave it out")
        elif self._subtype == "FLOAT" and source.subtype == "DOUBLE":
            self._subtype = "DOUBLE"
        self.lossy = self._subtype in _LOSSY
        self._frame = source.channels * _WIDTHS[self._subtype] if kind in ("wav", "aiff") else 0
        self.size = self._frame * (source.expected or 0)
        if kind == "wav" and (source.expected is None or self.size > _MOST_BYTES):
            self._format = "RF64"
        self._require_fit(self.size)
        how = f"as {source.channels} channels at {source.sample_rate} Hz"
        if self._subtype == "VORBIS" and (
            source.sample_rate > _VORBIS_RATE or source.channels > _VORBIS_CHANNELS
        ):
            raise ValueError(
                f"{draft.path} cannot be written {how} (Vorbis takes up to {_VORBIS_CHANNELS} "
                f"channels and {_VORBIS_RATE} Hz); write WAV"
            )
        self._sink = _Sink(draft)
        with self._checked(how):
            self._sound = self._soundfile.SoundFile(
                self._sink,
                "w",
                source.sample_rate,
                source.channels,
                self._subtype,
                format=self._format,
            )

    def _require_fit(self, size: int) -> None:
        if self._format in ("WAV", "AIFF") and size > _MOST_BYTES:
            other = "FLAC" if self._format == "WAV" else "WAV or FLAC"
            raise ValueError(
                f"{self.draft.path} would pass the 4 GB limit of {self._format}; write {other}"
            )

    @contextlib.contextmanager
    def _checked(self, how: str = "in this format") -> Iterator[None]:
        with undisturbed(), self.draft.named_errors():
            try:
                yield
            except self._soundfile.LibsndfileError as error:
                if self._sink.error is None:
                    reason = error.error_string.removeprefix("Error : ").rstrip(".")
                    raise ValueError(
                        f"{self.draft.path} cannot be written {how} ({reason}); write WAV"
                    ) from None
            if self._sink.error is not None:
                raise self._sink.error

    def write(self, block: np.ndarray) -> None:
        """Append `(channels, samples)`."""
        self.peak = max(self.peak, block.max(), -block.min())
        # The allowance is for rounding in the filters, when the input touches full scale.
        limit = math.inf if self._subtype in ("FLOAT", "DOUBLE") else 1 + 1e-9
        if self.clipped is None and self.peak > limit:
            self.clipped = self._length + int((np.abs(block) > limit).any(0).argmax())
        self._length += block.shape[1]
        if self.clipped is None:
            self._require_fit(self._length * self._frame)
            with self._checked():
                for first in range(0, block.shape[1], _PIECE):
                    self._sound.write(self._encoded(block[:, first : first + _PIECE]))

    def _encoded(self, piece: np.ndarray) -> np.ndarray:
        if not self._subtype.startswith("PCM"):
            return np.stack(list(piece), 1)
        # Rounded here, since libsndfile rounds down in some formats and scales unevenly in others.
        bits = 8 * _WIDTHS[self._subtype]
        full = 2.0 ** (bits - 1)
        steps = np.rint(piece * full).clip(-full, full - 1).astype(np.int32)
        return np.stack(list(steps << (32 - bits)), 1)

    def close(self) -> None:
        with self._checked():
            self._sound.close()

    def decoded_peak(self) -> float:
        """The largest magnitude that the closed file gives when it is read."""
        if not self.lossy or self.peak < _SAFE_PEAK:
            return self.peak
        with self.draft.named_errors():
            self.draft.file.flush()
        with Recording(self.draft.hidden) as written:
            return max(np.abs(block).max() for block in written.blocks(_PIECE))

    def abandon(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self.close()


@contextlib.contextmanager
def tracks(
    drafts: Sequence[Draft], source: Recording, encoding: str | None, *, preamp: float | None = None
) -> Iterator[list[Track]]:
    """Open a track on each draft; at the end, refuse the lot if one would have clipped.

    `preamp` is the present value of the command's `--preamp`, if it has one to recommend.
    """
    with contextlib.ExitStack() as stack:
        opened = []
        for draft in drafts:
            opened.append(Track(draft, source, encoding))
            stack.callback(opened[-1].abandon)
        needed = sum(track.size for track in opened)
        disk = shutil.disk_usage(drafts[0].hidden.parent)
        if disk.total and needed > disk.free:
            raise ValueError(
                f"the output needs {needed / 1e6:,.1f} MB and the disk of {drafts[0].path} has "
                f"{disk.free / 1e6:,.1f} MB free; make room, or write FLAC"
            )
        yield opened
        loudest = max(opened, key=lambda track: track.peak)
        over = 20 * math.log10(max(loudest.peak, 1))
        if loudest.clipped is not None:
            raise ValueError(
                f"{loudest.draft.path} would clip, first at "
                f"{clock(loudest.clipped / source.sample_rate)}, and peaks {over:.2f} dB over full "
                f"scale; {_way_out(loudest, over, preamp)}"
            )
        for track in opened:
            track.close()
        peaks = {track: track.decoded_peak() for track in opened}
        loudest = max(peaks, key=peaks.__getitem__)
        over = 20 * math.log10(max(peaks[loudest], 1))
        if over > 0.005 and loudest.lossy:
            tell(
                f"warning: {loudest.draft.path} decodes to {over:.2f} dB over full scale, as lossy "
                f"encoding raises peaks, and a player may clip; {_way_out(loudest, over, preamp)}"
            )
        elif over > 0.005:
            tell(
                f"warning: {loudest.draft.path} peaks {over:.2f} dB over full scale; its "
                "floating-point samples keep that, but a player may clip"
            )


def _way_out(track: Track, over: float, preamp: float | None) -> str:
    """Advice for a track that is `over` dB too loud, before its encoder or after it."""
    advice = "write WAV with --encoding float"
    if preamp is None:
        return advice
    # Once the encoder's share is in `over`, what is left to cover is how that varies with level.
    headroom = 0 if not track.lossy else 1 if track.clipped is None else _HEADROOM_DB
    lower = f"use --preamp {math.floor(10 * (preamp - over - headroom)) / 10:g}"
    room = f", which leaves {headroom} dB of headroom for the encoder" if headroom else ""
    return f"{lower}{room}, or {advice}"
