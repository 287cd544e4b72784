"""Spoken digits, read from an archive or a folder, or synthesized."""

import io
import math
import re
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import soundfile
import torch
from scipy.signal import resample_poly
from torch import Tensor
from torch.nn.functional import pad

SAMPLE_RATE = 8000
LENGTH = 5120
NAME = re.compile(r"(\d)_([^\W_]+)_\d+\.wav")


class Recordings(NamedTuple):
    """Clips, `(clips, LENGTH)`, with the digit and the speaker of each."""

    clips: Tensor
    digits: Tensor
    speakers: list[str]

    def leave_out(self, speaker: str) -> tuple["Recordings", "Recordings"]:
        """The other speakers' recordings, and this speaker's."""

        def take(rows: list[int]) -> Recordings:
            return Recordings(self.clips[rows], self.digits[rows], [self.speakers[i] for i in rows])

        return (
            take([i for i, name in enumerate(self.speakers) if name != speaker]),
            take([i for i, name in enumerate(self.speakers) if name == speaker]),
        )


def read(path: Path) -> Recordings:
    """Every `digit_speaker_index.wav` in a folder or a .tar.gz, in the order of their names."""
    clips: dict[str, Tensor] = {}
    for name, content in _files(path):
        if name in clips:
            raise ValueError(f"{path} has two files named {name}; remove or renumber one")
        clips[name] = _decode(name, content)
    names = sorted(clips)
    speakers = [name.split("_")[1] for name in names]
    if len(set(speakers)) < 2:
        raise ValueError(
            f"{path} has files named digit_speaker_index.wav from {len(set(speakers))} speakers; "
            "leaving one out needs two or more"
        )
    digits = torch.tensor([int(name[0]) for name in names])
    return Recordings(torch.stack([clips[name] for name in names]), digits, speakers)


def _files(path: Path) -> Iterator[tuple[str, bytes]]:
    """Names and contents. A folder's archives are read only if it has no unpacked recordings."""
    if not path.is_dir():
        yield from _members(path)
    elif files := [file for file in sorted(path.rglob("*.wav")) if NAME.fullmatch(file.name)]:
        yield from ((file.name, file.read_bytes()) for file in files)
    else:
        for archive in sorted(path.glob("*.tar.gz")):
            yield from _members(archive)


def _members(path: Path) -> Iterator[tuple[str, bytes]]:
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePosixPath(member.name).name
                if member.isfile() and NAME.fullmatch(name):
                    yield name, archive.extractfile(member).read()
    except (tarfile.TarError, EOFError, zlib.error):
        raise ValueError(f"{path} is not a whole .tar.gz; fetch it again, or unpack it") from None


def _decode(name: str, content: bytes) -> Tensor:
    try:
        samples, sample_rate = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{name} cannot be read ({error.error_string}); remove it") from None
    clip = torch.from_numpy(resample_poly(samples.mean(1), SAMPLE_RATE, sample_rate)).float()
    if not clip.any() or not clip.isfinite().all():
        raise ValueError(f"{name} is silent or not finite; remove it")
    return fit(clip)


def fit(clip: Tensor) -> Tensor:
    """`LENGTH` samples with a peak of 1: a short clip centred, or a long one's loudest stretch."""
    missing = max(LENGTH - len(clip), 0)
    clip = pad(clip, (missing // 2, missing - missing // 2))
    energy = pad(clip.double().square().cumsum(0), (1, 0))
    first = int((energy[LENGTH:] - energy[:-LENGTH]).argmax())
    clip = clip[first : first + LENGTH]
    return clip / clip.abs().max()


def synthesize() -> Recordings:
    """Two voices of different pitch. A digit is a resonance that glides up or down from a place."""
    generator = torch.Generator().manual_seed(0)
    time = torch.arange(3200) / SAMPLE_RATE
    progress = time / time[-1]

    def say(digit: int, pitch: float) -> Tensor:
        detune, shift = 1 + 0.04 * torch.randn(2, generator=generator)
        hz = pitch * detune * torch.arange(1, 25)[:, None]
        resonance = 400 * shift * 1.5 ** (digit // 2 + (progress if digit % 2 else 1 - progress))
        weights = torch.exp(-((hz / resonance).log() / 0.2).square())
        voice = (weights * torch.sin(2 * math.pi * hz * time)).sum(0)
        noise = 0.01 * torch.randn(len(time), generator=generator)
        return fit(voice * torch.sin(math.pi * progress) + noise)

    pitches = {"low": 125.0, "high": 145.0}
    takes = [(digit, speaker) for speaker in pitches for digit in range(10) for _ in range(5)]
    return Recordings(
        torch.stack([say(digit, pitches[speaker]) for digit, speaker in takes]),
        torch.tensor([digit for digit, _ in takes]),
        [speaker for _, speaker in takes],
    )
