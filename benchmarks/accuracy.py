"""The accuracy figures of the manual.

python benchmarks/accuracy.py [FOLDER]

FOLDER holds speech at 16 kHz, such as LibriSpeech; without it the figures on speech are left out.
"""

import argparse
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import torch
from timing import print_table
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence
from torchaudio.transforms import MelSpectrogram

import torchbank as tb

Bank = tb.FilterBank
STOCK = {
    "`mel(16_000, 80)`": partial(Bank.mel, 16_000, 80),
    "`erb(16_000, 32)`": partial(Bank.erb, 16_000, 32),
    "`bark(44_100, 24)`": partial(Bank.bark, 44_100, 24),
    "`linear(16_000, 24)`": partial(Bank.linear, 16_000, 24),
    "`octave(44_100)`": partial(Bank.octave, 44_100),
    "`octave(44_100, 3)`": partial(Bank.octave, 44_100, 3),
    "`cqt(44_100)`": partial(Bank.cqt, 44_100),
}


def decibels(reference: Tensor, estimate: Tensor) -> float:
    """The worst row's signal-to-error ratio."""
    return float(
        20 * torch.log10(reference.norm(dim=-1) / (reference - estimate).norm(dim=-1)).min()
    )


def stock_banks() -> None:
    x = torch.zeros(6, 20_011, dtype=torch.float64)
    x[0].normal_()
    x[1, 0] = x[2, -1] = x[3] = 1
    x[4], x[5] = torch.linspace(0, 1, 20_011), (-1) ** torch.arange(20_011)
    rows = []
    for name, make in STOCK.items():
        bank, circular = make(), make(boundary="circular")
        trips = [(bank, x.float()), (bank, x), (circular, x)]
        rows.append(
            [
                name,
                len(bank),
                f"{max(map(len, bank.impulse_responses())):,}",
                f"{bank.redundancy:.2f}",
                f"{bank.tightened().redundancy:.2f}",
                *(f"{decibels(x, bank.inverse(bank(x))):.0f}" for bank, x in trips),
            ]
        )
    header = ["Bank", "Bands", "Longest filter", "Redundancy", "Tightened"]
    print_table([*header, "float32, dB", "float64, dB", "circular, dB"], rows)


def front_ends() -> None:
    click, noise = torch.zeros(32_000), torch.randn(8, 64_000)
    click[16_000] = 1
    ours = partial(tb.BandSpectrogram.mel, 16_000, 80)
    theirs = partial(MelSpectrogram, 16_000, n_mels=80)
    # A hop of 1 ms shows the pre-echo finely, under the windows that a hop of 10 ms has.
    echoes = [ours(hop_length=16, win_length=480)(click), theirs(hop_length=16)(click)]
    levels = [make(hop_length=160)(noise).mean((0, 2)) for make in (ours, theirs)]
    bank, rows = ours().bank, []
    for hz in (100, 1000, 4000):
        k = int((bank.centers[bank.inner] - hz).abs().argmin())
        early = [1000 - int((e[k] > 1e-4 * e[k].max()).nonzero()[0]) for e in echoes]
        rows.append([hz, *early, f"{10 * torch.log10(levels[0][k] / levels[1][k]):.1f}"])
    print_table(["Hz", "Pre-echo at -40 dB, ms", "MelSpectrogram's", "Level difference, dB"], rows)


def delays(clips: list[Tensor]) -> None:
    def worst(changes: Iterable[Tensor]) -> str:
        return f"{max(change.square().mean().sqrt() for change in changes):.3f}"

    rows = []
    for n_mels, hop, span in [(80, 160, 480), (80, 160, 400), (128, 200, 600), (256, 160, 480)]:
        make = partial(tb.BandSpectrogram.mel, hop_length=hop, win_length=span, compression="db")
        both = smooth, plain = [make(16_000, n_mels, antialias=flag) for flag in (True, False)]
        cells = [worst(f(pad(x, (hop, 0)))[:, 1:] - f(x) for x in clips) for f in both]
        rows.append([n_mels, hop, span, *cells, worst(smooth(x) - plain(x) for x in clips)])
    header = ["One frame's delay, dB rms", "With antialias=False", "Between the two"]
    print_table(["Bands", "Hop", "Window", *header], rows)


def on_speech(folder: Path) -> None:
    import soundfile

    files = sorted(path for path in folder.rglob("*") if path.suffix in (".flac", ".wav"))[:60]
    clips = [torch.from_numpy(soundfile.read(path, dtype="float32")[0]) for path in files]
    delays(clips)
    rows = []
    # Short clips alone take other paths than long ones, so the lengths are spread widely.
    clips = [x[: 8000 + 3001 * k] for k, x in enumerate(clips)]
    batch = pad_sequence(clips, batch_first=True, padding_value=torch.nan)
    for compression in (None, "db", "pcen"):
        layer = tb.BandSpectrogram.mel(16_000, 80, hop_length=160, compression=compression)
        both = zip(map(layer, clips), layer(batch, [len(x) for x in clips]), strict=True)
        pairs = [(a.flatten(), b[:, : a.shape[-1]].flatten()) for a, b in both]
        worst = min(decibels(a, b) for a, b in pairs)
        rows.append([f"padded against alone, {compression=}, dB", f"{worst:.0f}"])
        if compression == "db":
            largest = max((a - b).abs().max() for a, b in pairs)
            rows.append(["its largest difference, dB", f"{largest:.3f}"])
    print_table([f"The worst of {len(clips)} recordings", ""], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    torch.manual_seed(0)
    with torch.no_grad():
        stock_banks()
        front_ends()
        if folder is not None:
            on_speech(folder)


if __name__ == "__main__":
    main()
