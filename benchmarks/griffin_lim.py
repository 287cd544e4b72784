"""GriffinLim beside torchaudio's on speech, with every result scored in every domain.

    python benchmarks/griffin_lim.py FOLDER

FOLDER holds FLAC or WAV files of speech at 16 kHz, such as LibriSpeech (openslr.org/12).

A method's error in its own domain is what it minimises, so it flatters the method. The last two
domains are no method's own. The score is spectral convergence, `20 log10(|A - B| / |A|)` for the
magnitudes `A` of the original and `B` of the result, averaged over the clips; lower is better.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import soundfile
import torch
import torchaudio
from timing import medians, print_table
from torch import Tensor

import torchbank as tb

SAMPLE_RATE = 16_000
LENGTH = 4 * SAMPLE_RATE


def read_clips(folder: Path, most: int) -> list[Tensor]:
    """The first four seconds of the files that have them."""
    clips = []
    for path in sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".flac", ".wav")):
        samples, rate = soundfile.read(path, LENGTH, dtype="float32", always_2d=True)
        if rate == SAMPLE_RATE and len(samples) == LENGTH:
            clips.append(torch.from_numpy(samples.mean(1)))
        if len(clips) == most:
            break
    return clips


def stft_magnitudes(n_fft: int, hop_length: int, x: Tensor) -> Tensor:
    return torchaudio.transforms.Spectrogram(n_fft, hop_length=hop_length, power=1)(x).flatten(-2)


def band_magnitudes(bank: tb.FilterBank, x: Tensor) -> Tensor:
    """Weighted so that the norm measures energy, as an STFT's does."""
    return abs(bank(x)).scale([hop**0.5 for hop in bank.hops]).pack()


def convergence(magnitudes: Callable[[Tensor], Tensor], x: Tensor, y: Tensor) -> float:
    wanted = magnitudes(x)
    ratio = (magnitudes(y) - wanted).norm(dim=-1) / wanted.norm(dim=-1)
    return float(20 * ratio.log10().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--clips", type=int, default=12)
    parser.add_argument("--iterations", type=int, default=32)
    args = parser.parse_args()
    clips = read_clips(args.folder, args.clips)
    if not clips:
        parser.error(f"found no FLAC or WAV file of 4 s or more at 16 kHz in {args.folder}")
    x = torch.stack(clips)
    torch.manual_seed(0)

    methods: dict[str, Callable[[], Tensor]] = {}
    domains: dict[str, Callable[[Tensor], Tensor]] = {}
    for overlap in (1, 3):
        bank = tb.FilterBank.mel(SAMPLE_RATE, 80, overlap=overlap)
        name = f"mel-80, overlap={overlap}"
        methods[name] = partial(tb.GriffinLim(bank, n_iter=args.iterations), abs(bank(x)))
        domains[name] = partial(band_magnitudes, bank)
    # These hops give about as many magnitudes as the two banks do.
    for hop in (128, 64):
        options = {"n_fft": 512, "hop_length": hop, "power": 1}
        peer = torchaudio.transforms.GriffinLim(n_iter=args.iterations, length=LENGTH, **options)
        name = f"STFT 512/{hop}"
        methods[name] = partial(peer, torchaudio.transforms.Spectrogram(**options)(x))
        domains[name] = partial(stft_magnitudes, 512, hop)
    judges = {
        "mel-80, overlap=3": domains["mel-80, overlap=3"],
        "STFT 512/128": domains["STFT 512/128"],
        "ERB-48": partial(band_magnitudes, tb.FilterBank.erb(SAMPLE_RATE, 48, overlap=2)),
        "STFT 800/200": partial(stft_magnitudes, 800, 200),
    }

    results = {name: method() for name, method in methods.items()}
    times = medians(methods)
    rows = []
    for name, y in results.items():
        scores = [f"{convergence(judge, x, y):.1f}" for judge in (domains[name], *judges.values())]
        numbers = domains[name](x).shape[-1] / LENGTH
        rows.append([name, f"{numbers:.1f}", *scores, f"{times[name]:.2f}"])
    print(f"{len(x)} clips, {args.iterations} iterations, momentum 0.99; errors in dB\n")
    print_table(["From", "Magnitudes a sample", "Own domain", *judges, "Seconds"], rows)


if __name__ == "__main__":
    main()
