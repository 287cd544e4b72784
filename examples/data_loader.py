"""Batches of features from a folder of audio files of mixed lengths, rates and channel counts.

    python examples/data_loader.py FOLDER --workers 2

Any folder will do, such as LibriSpeech (openslr.org/12). The workers read, mix down, resample and
augment. The main process turns each padded batch into features, as a model's first layer would.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import soundfile
import torch
from scipy.signal import resample_poly
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

import torchbank as tb

SAMPLE_RATE = 16_000
SUFFIXES = {".aif", ".aiff", ".flac", ".mp3", ".ogg", ".opus", ".wav"}


def find_audio(folder: Path) -> list[Path]:
    """The audio files under `folder`. Those that are empty or unreadable are named and left out."""
    paths = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in SUFFIXES or not path.is_file():
            continue
        try:
            problem = None if soundfile.info(path).frames else "it has no samples"
        except soundfile.LibsndfileError as error:
            problem = error.error_string
        if problem is None:
            paths.append(path)
        else:
            print(f"skipping {path}: {problem}", file=sys.stderr)
    return paths


class Clips(Dataset[Tensor]):
    """A random stretch of at most `seconds` from each file: mono, at `SAMPLE_RATE`, augmented."""

    def __init__(self, paths: Sequence[Path], seconds: float, augment: nn.Module) -> None:
        self.paths, self.seconds, self.augment = paths, seconds, augment

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        with soundfile.SoundFile(self.paths[index]) as file:
            rate = file.samplerate
            wanted = math.ceil(self.seconds * rate)
            if file.frames > wanted and file.seekable():
                file.seek(int(torch.randint(file.frames - wanted + 1, ())))
            samples = file.read(wanted, dtype="float32", always_2d=True)
        # soundfile gives (time, channels); torchbank wants time last.
        mono = resample_poly(samples.mean(1), SAMPLE_RATE, rate)
        return self.augment(torch.from_numpy(mono))


def collate(clips: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The clips padded to `(batch, time)`, and their lengths."""
    return pad_sequence(clips, batch_first=True), torch.tensor([len(clip) for clip in clips])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=10.0, help="the longest clip")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--start-method", choices=torch.multiprocessing.get_all_start_methods())
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if args.batch_size < 1 or args.workers < 0 or not 0 < args.seconds < math.inf:
        parser.error("--batch-size and --seconds must be positive, and --workers 0 or more")
    paths = find_audio(args.folder)
    if not paths:
        parser.error(f"found no readable audio in {args.folder}")

    torch.manual_seed(args.seed)
    bands = tb.FilterBank.mel(SAMPLE_RATE, 16)
    augment = nn.Sequential(tb.RandomEQ(bands, n_points=5), tb.BandDropout(bands))
    loader = DataLoader(
        Clips(paths, args.seconds, augment),
        args.batch_size,
        shuffle=True,
        collate_fn=collate,
        num_workers=args.workers,
        multiprocessing_context=args.start_method if args.workers else None,
    )
    front_end = tb.BandSpectrogram.mel(SAMPLE_RATE, 80, hop_length=160, compression="db")
    for batch, lengths in loader:
        features, frames = front_end(batch, lengths=lengths), front_end.frames(lengths)
        print(
            f"features {tuple(features.shape)}, valid frames {frames.tolist()}, "
            f"peak {features.max():.1f} dB"
        )


if __name__ == "__main__":
    main()
