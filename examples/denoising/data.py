"""Speech and noise, read from a folder or synthesized, and their mixtures."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from scipy.signal import lfilter, resample_poly
from torch import Tensor

SAMPLE_RATE = 16_000
TRAINING_LENGTH = 16_384
SCORING_LENGTH = 65_536
SPLITS = ("train", "validation", "test")


class Split(NamedTuple):
    """Mono clips at `SAMPLE_RATE`."""

    speech: list[Tensor]
    noise: list[Tensor]


def read_splits(folder: Path) -> dict[str, Split]:
    """The clips in `{speech,noise}/{train,test}`; every sixth training source is for validation."""
    splits = {name: Split([], []) for name in SPLITS}
    for kind in Split._fields:
        paths = _audio_files(folder / kind / "train")
        sources = sorted({_source(path) for path in paths})
        if len(sources) < 2:
            raise ValueError(f"{folder / kind / 'train'} has one source; validation needs another")
        for path in paths:
            name = "validation" if _source(path) in sources[::6] else "train"
            getattr(splits[name], kind).append(_read(path))
        getattr(splits["test"], kind).extend(map(_read, _audio_files(folder / kind / "test")))
    return splits


def _audio_files(folder: Path) -> list[Path]:
    paths = sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".flac", ".ogg", ".wav"))
    if not paths:
        raise ValueError(f"{folder} has no .flac, .ogg or .wav files; see --help for the layout")
    return paths


def _source(path: Path) -> str:
    """A LibriSpeech file's speaker, an ESC clip's recording, or else the file's own name."""
    match = re.fullmatch(r"(\d+)-\d+-\d+|(.+-\d+)-[A-Z](?:-\d+)?", path.stem)
    return (match[1] or match[2]) if match else path.stem


def _read(path: Path) -> Tensor:
    try:
        samples, sample_rate = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{path} cannot be read ({error.error_string}); remove it") from None
    clip = torch.from_numpy(resample_poly(samples.mean(1), SAMPLE_RATE, sample_rate)).float()
    if not clip.any() or not clip.isfinite().all():
        raise ValueError(f"{path} is silent or not finite; remove it")
    return clip


def synthesize_splits() -> dict[str, Split]:
    """Gliding harmonic syllables for speech, and noise of random colours."""
    generator = torch.Generator().manual_seed(0)
    time = torch.arange(SCORING_LENGTH) / SAMPLE_RATE

    def voice() -> Tensor:
        pitch, glide, pace = torch.rand(3, generator=generator)
        hz = (100 + 150 * pitch) * (1 + 0.1 * torch.sin(2 * math.pi * (1 + glide) * time))
        harmonics = torch.arange(1, 13)[:, None]
        tone = (torch.sin(harmonics * 2 * math.pi * hz.cumsum(0) / SAMPLE_RATE) / harmonics).sum(0)
        return tone * torch.sin(2 * math.pi * (2 + 2 * pace) * time).clamp(min=0)

    def noise() -> Tensor:
        pole = 0.95 * torch.rand(1, generator=generator).item()
        white = torch.randn(SCORING_LENGTH, generator=generator)
        return torch.from_numpy(lfilter([1], [1, -pole], white.numpy())).float()

    return {
        name: Split([voice() for _ in range(count)], [noise() for _ in range(count)])
        for name, count in zip(SPLITS, (8, 2, 2), strict=True)
    }


def _rms(x: Tensor) -> Tensor:
    return x.square().mean(-1, keepdim=True).sqrt()


def _crop(clip: Tensor, length: int, generator: torch.Generator) -> Tensor:
    """A random stretch at unit level, and not from a pause, which that would blow up."""
    clip = clip.repeat(-(-length // len(clip)))
    floor = 0.3 * _rms(clip)
    while True:
        first = int(torch.randint(len(clip) - length + 1, (), generator=generator))
        crop = clip[first : first + length]
        if _rms(crop) >= floor:
            return crop / _rms(crop)


def mix(speech: Tensor, noise: Tensor) -> Tensor:
    """The sum at unit level, so that its loudness tells a model nothing."""
    return (speech + noise) / _rms(speech + noise)


def training_batch(split: Split, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Mixtures at -5 to 5 dB and their speech, both `(size, TRAINING_LENGTH)`."""

    def crops(clips: Sequence[Tensor]) -> Tensor:
        picks = torch.randint(len(clips), (size,), generator=generator).tolist()
        return torch.stack([_crop(clips[i], TRAINING_LENGTH, generator) for i in picks])

    speech, noise = crops(split.speech), crops(split.noise)
    decibels = 10 * torch.rand(size, 1, generator=generator) - 5
    return mix(speech, noise * 10 ** (decibels / 20)), speech


def scoring_crops(split: Split) -> tuple[Tensor, Tensor]:
    """Speech and noise at one level, `(clips, SCORING_LENGTH)`, the same whatever the seed."""
    generator = torch.Generator().manual_seed(0)
    speech, noise = (
        torch.stack([_crop(clip, SCORING_LENGTH, generator) for clip in clips]) for clips in split
    )
    return speech, noise
