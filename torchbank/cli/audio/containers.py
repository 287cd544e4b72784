"""What an audio file's container says about its own length.

libsndfile reads what there is of a file that was cut short, and does not report it.
"""

import mmap
import os
import re
from typing import BinaryIO, Literal

# Programs that write to a pipe cannot go back to fill in a size, and leave one of these.
_OPEN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x7F000008, 0x80000000)
_LONGEST_OGG_PAGE = 65_307
_FLAC_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_FLAC_READ_AHEAD = 1 << 16
_LONG_TAG = re.compile(rb"APETAGEX|LYRICSBEGIN|ID3[\2-\4]\0")


def shortfall(file: BinaryIO) -> str | None:
    """How the container shows that the file's end is missing, if it does."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(40)
    if head[:4] == b"OggS":
        return None if _ogg_is_closed(file, size) else "its last Ogg page is missing"
    end = None
    if head[:4] in (b"RIFF", b"RF64", b"BW64"):
        end = _chunk_end(file, b"data", "little")
    elif head[:4] in (b"RIFX", b"FORM"):
        end = _chunk_end(file, b"data" if head[:4] == b"RIFX" else b"SSND", "big")
    elif head[:4] == b"riff":
        end = int.from_bytes(head[16:24], "little")
    elif head[:4] == b".snd" and int.from_bytes(head[8:12]) not in _OPEN_SIZES:
        end = int.from_bytes(head[4:8]) + int.from_bytes(head[8:12])
    # Some writers count the byte that pads a chunk to an even size, and leave it out.
    if end is not None and end > size + 1:
        return f"its header promises {end:,} bytes and it has {size:,}"
    return None


def overflows(file: BinaryIO) -> bool:
    """Whether a WAV or AIFF file is larger than its 32-bit sizes can say."""
    file.seek(0)
    return file.read(4) in (b"RIFF", b"RIFX", b"FORM") and file.seek(0, os.SEEK_END) > 2**32 + 8


def wav_continues(file: BinaryIO) -> bool:
    """Whether more samples seem to follow those that a WAV header counts, as after a crash."""
    file.seek(0)
    if file.read(4) != b"RIFF" or (end := _chunk_end(file, b"data", "little")) is None:
        return False
    file.seek(end)
    rest = file.read(4096)
    chunk_or_tag = re.match(rb"\0*\Z|.?([\w ]{4}|ID3|TAG)", rest, re.DOTALL)
    return len(rest) == 4096 and not chunk_or_tag


def _chunk_end(file: BinaryIO, name: bytes, order: Literal["little", "big"]) -> int | None:
    """Where the chunk of samples should end, if its size is given."""
    position, long_size = 12, None
    while file.seek(position) and len(head := file.read(24)) >= 8:
        size = int.from_bytes(head[4:8], order)
        if head[:4] == b"ds64":
            long_size = int.from_bytes(head[16:24], "little")
        elif head[:4] == name:
            if size not in _OPEN_SIZES:
                return position + 8 + size
            return position + 8 + long_size if long_size else None
        elif not head[:4].strip(b"\0"):
            break
        position += 8 + size + size % 2
    return None


def _ogg_is_closed(file: BinaryIO, size: int) -> bool:
    """Whether a whole page with the end-of-stream flag is at the end."""
    file.seek(max(0, size - 2 * _LONGEST_OGG_PAGE))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or not page[5] & 4:
        return False
    return len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])


def ogg_continues(file: BinaryIO, position: int) -> bool:
    """Whether Ogg pages follow `position`, as they do in files that were joined end to end."""
    file.seek(position)
    return b"OggS\0" in file.read(2 * _LONGEST_OGG_PAGE)


def _audio_start(file: BinaryIO) -> int:
    """Move past an ID3v2 tag at the start, if there is one."""
    file.seek(0)
    head, start = file.read(10), 0
    if head[:3] == b"ID3":
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1]))
    return file.seek(start)


def ends_in_tag(file: BinaryIO) -> bool:
    """Whether the last 128 bytes are an ID3v1 tag."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - 128))
    return file.read(3) == b"TAG"


def flac_bits(file: BinaryIO) -> int | None:
    """The bits of a sample, if this is a FLAC file."""
    _audio_start(file)
    head = file.read(22)
    return (int.from_bytes(head[20:]) >> 4 & 31) + 1 if _FLAC_START.match(head) else None


def flac_continues(file: BinaryIO, position: int) -> bool:
    """Whether another FLAC file begins where the decoder has come to, or later."""
    start = max(_audio_start(file) + 1, position - _FLAC_READ_AHEAD)
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return bool(_FLAC_START.search(data, start))


def flac_outlasts_header(file: BinaryIO, position: int) -> bool:
    """Whether the decoder has left over 4 kB unread that are neither a tag nor padding."""
    file.seek(position)
    if len(file.read(2 * 4096).strip(b"\0")) <= 4096:
        return False
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return not _LONG_TAG.search(data, max(_audio_start(file) + 1, position - _FLAC_READ_AHEAD))


def mp3_states_length(file: BinaryIO) -> bool:
    """Whether the first frame counts the others. Otherwise the decoder's length is a guess."""
    _audio_start(file)
    frame = file.read(64)
    return b"Xing" in frame or b"Info" in frame


def mp3_continues(file: BinaryIO, position: int) -> bool:
    """Whether more frames follow `position` than padding, or a picture in a tag, would explain."""
    file.seek(position)
    rest = file.read(1 << 16)
    return any(rest.count(bytes([0xFF, kind])) > 12 for kind in b"\xe2\xe3\xf2\xf3\xfa\xfb")
