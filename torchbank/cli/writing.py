"""Audio files out, a block at a time, without clipping and without passing a format's limits."""

import contextlib
import functools
import itertools
import math
import shutil
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .outputs import Draft, undisturbed
from .reading import Recording, load_soundfile, reason
from .terminal import clock, tell

FORMATS = {
    "wav": ("WAV", "FLOAT"),
    "flac": ("FLAC", "PCM_24"),
    "aiff": ("AIFF", "FLOAT"),
    "ogg": ("OGG", "VORBIS"),
    "opus": ("OGG", "OPUS"),
    "mp3": ("MP3", "MPEG_LAYER_III"),
}
"""For each extension, libsndfile's format and the default subtype."""
ENCODINGS = {"16": "PCM_16", "24": "PCM_24", "32": "PCM_32", "float": "FLOAT", "double": "DOUBLE"}
_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
"""Of a sample, in the subtypes that are not lossy."""
_MOST_BYTES = 2**32 - 2**16
"""The samples that fit, with a header, in the 32-bit sizes of WAV and AIFF."""
_PIECE = 1 << 15
"""Samples a write: the Vorbis encoder overflows its stack on long ones."""


class _Sink:
    """A file for libsndfile that keeps its errors, as some encoders ignore failed writes."""

    def __init__(self, draft: Draft) -> None:
        self.errors: list[OSError] = []
        for name in ("write", "readinto", "seek", "tell"):
            setattr(self, name, functools.partial(self._try, getattr(draft.file, name)))

    def _try(self, method: Callable[..., int], *args: Any) -> int:
        try:
            return method(*args)
        except OSError as error:
            self.errors.append(error)
            # Soundfile asserts that a write was whole.
            return len(args[0]) if method.__name__ == "write" else 0


class _Track(contextlib.AbstractContextManager["_Track"]):
    """One output file, with the sample rate and channels of `source`.

    Attributes:
        peak: The largest magnitude so far.
        clipped: The first sample that the encoding cannot hold. Writing stops there, but `peak`
            goes on, so that the message can say how much too loud the whole is.
        size: The bytes to expect, or 0 if that is not known.
    """

    def __init__(self, draft: Draft, source: Recording, encoding: str | None) -> None:
        soundfile, rate, channels = load_soundfile(), source.sample_rate, source.channels
        self.draft, self.peak, self._length, self._sink = draft, 0.0, 0, _Sink(draft)
        self.clipped: int | None = None
        form, subtype = FORMATS[draft.kind]
        if encoding and not soundfile.check_format(form, subtype := ENCODINGS[encoding]):
            raise ValueError(f"a .{draft.kind} cannot have --encoding {encoding}; leave it out")
        if not encoding and (subtype, source.subtype) == ("FLOAT", "DOUBLE"):
            subtype = "DOUBLE"
        self._subtype, self.lossy = subtype, subtype not in _BYTES
        self._frame = channels * _BYTES[subtype] if draft.kind in ("wav", "aiff") else 0
        self.size = self._frame * (source.expected or 0)
        long = source.expected is None or self.size > _MOST_BYTES
        self._format = form = "RF64" if form == "WAV" and long else form
        self._require_fit(self.size)
        self._refusal = f"{draft.path} cannot be written as {channels} channels at {rate} Hz"
        # Past either limit, libsndfile opens the file and then crashes.
        if subtype == "VORBIS" and (rate > 200_000 or channels > 255):
            raise ValueError(f"{self._refusal} (Vorbis takes up to 255 and 200000 Hz); write WAV")
        with self._checked():
            self._sound = soundfile.SoundFile(self._sink, "w", rate, channels, subtype, None, form)

    def _require_fit(self, size: int) -> None:
        if self._format in ("WAV", "AIFF") and size > _MOST_BYTES:
            limit = f"the 4 GB limit of {self._format}"
            raise ValueError(f"{self.draft.path} would pass {limit}; write FLAC")

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        with undisturbed(), self.draft.named_errors():
            try:
                yield
            except load_soundfile().LibsndfileError as error:
                if not self._sink.errors:
                    raise ValueError(f"{self._refusal} ({reason(error)}); write WAV") from None
            if self._sink.errors:
                raise self._sink.errors[0]

    def append(self, block: np.ndarray) -> None:
        """Write `(channels, samples)`."""
        self.peak = max(self.peak, block.max(), -block.min())
        # The allowance is for rounding in the filters, when the input touches full scale.
        limit = math.inf if self._subtype in ("FLOAT", "DOUBLE") else 1 + 1e-9
        if self.clipped is None and self.peak > limit:
            self.clipped = self._length + int((np.abs(block) > limit).any(0).argmax())
        self._length += block.shape[1]
        if self.clipped is not None:
            return
        self._require_fit(self._length * self._frame)
        if self._subtype.startswith("PCM"):
            # Rounded here: libsndfile rounds down in some formats and scales unevenly in others.
            full = 2 ** (8 * _BYTES[self._subtype] - 1)
            block = np.rint(block * full).clip(-full, full - 1).astype(np.int32) * (2**31 // full)
        with self._checked():
            for first in range(0, block.shape[1], _PIECE):
                self._sound.write(np.stack(list(block[:, first : first + _PIECE]), 1))

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """End the file. If it is lossy and loud, `peak` becomes the one that it decodes to."""
        with contextlib.suppress(*[OSError, ValueError] * bool(failure)), self._checked():
            self._sound.close()
            self.draft.file.flush()
        if self.lossy and self.peak >= 0.1 and not failure:
            with contextlib.closing(Recording(self.draft.hidden)) as written:
                self.peak = max(np.abs(block).max() for block in written.blocks(_PIECE))


def write(
    drafts: list[Draft], blocks: Iterable[np.ndarray], source: Recording, args: Namespace
) -> None:
    """Deal out the blocks to the drafts in turn, and refuse the lot if one would clip."""
    with contextlib.ExitStack() as stack:
        tracks = [stack.enter_context(_Track(draft, source, args.encoding)) for draft in drafts]
        needed, disk = len(tracks) * tracks[0].size, shutil.disk_usage(drafts[0].hidden.parent)
        if disk.total and needed > disk.free:
            raise ValueError(
                f"the output needs {needed / 1e6:,.1f} MB and the disk of {drafts[0].path} has "
                f"{disk.free / 1e6:,.1f} MB free; make room, or write FLAC"
            )
        for track, block in zip(itertools.cycle(tracks), blocks):
            track.append(block)
        track, over, advice = _loudest(tracks, args, headroom=3)
        if track.clipped is not None:
            fault = f"would clip, first at {clock(track.clipped / source.sample_rate)}, and peaks"
            raise ValueError(f"{track.draft.path} {fault} {over:.2f} dB over full scale; {advice}")
    # Now that the encoder's share is in the peak, what is left is how that varies with the level.
    track, over, advice = _loudest(tracks, args, headroom=1)
    if over > 0.005:
        verb, cause = "peaks", "; its floating-point samples keep that, but a player may clip"
        if track.lossy:
            verb = "decodes to"
            cause = f", as lossy encoding raises peaks, and a player may clip; {advice}"
        tell(f"warning: {track.draft.path} {verb} {over:.2f} dB over full scale{cause}")


def _loudest(tracks: list[_Track], args: Namespace, headroom: int) -> tuple[_Track, float, str]:
    """That track, its dB over full scale, and a way out, with `headroom` for a lossy encoder."""
    track, advice = max(tracks, key=lambda track: track.peak), "write WAV with --encoding float"
    over = 20 * math.log10(max(track.peak, 1))
    if "preamp" in args and over:
        lower = math.floor(10 * (args.preamp - over - headroom * track.lossy)) / 10
        room = f", which leaves {headroom} dB of headroom for the encoder" * track.lossy
        advice = f"use --preamp {lower:g}{room}, or {advice}"
    return track, over, advice
