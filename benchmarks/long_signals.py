"""Whether time a sample and memory stay level as signals grow."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from compare import peak_bytes, tensors
from timing import medians, print_table

import torchbank as tb

RATE = 16_000
COMMANDS = (
    "--version",
    "split --edges 250,2k --encoding 16 -o bands",
    "analyze --octave 3 --interval 1 -o levels.csv -o levels.png",
    "eq --octave 3 --gains 100=3,4k=-6 -o out.wav",
)


@torch.no_grad()
def in_memory(seconds: float) -> None:
    bank = tb.FilterBank.mel(RATE, 80)
    layers = {
        "FilterBank, mel-80": bank,
        "Its inverse": bank.inverse,
        "BandSpectrogram": tb.BandSpectrogram.mel(RATE, 80, hop_length=160),
        "CQT": tb.CQT(RATE),
        "FIRBank": tb.FIRBank(tb.filters.Gabor.mel(RATE, 40, n_taps=401)().detach(), RATE),
    }
    rows = []
    for name, layer in layers.items():
        times, spare = [], []
        for minutes in (2, 20):
            x = torch.randn(minutes * 60 * RATE)
            call = partial(layer, bank(x) if layer == bank.inverse else x)
            times.append(1e9 * medians({"": call}, seconds=seconds, least=1)[""] / len(x))
            results = []
            peak = peak_bytes(lambda: results.append(call()))  # noqa: B023
            spare.append(peak - sum(t.nbytes for t in tensors(results)))
        figures = [f"{times[0]:.1f}", f"{times[1]:.1f}", f"{times[1] / times[0]:.2f}"]
        rows.append([name, *figures, *(f"{size / 1e6:.0f}" for size in spare)])
    header = ["At 16 kHz", "ns a sample: 2 minutes", "20 minutes", "Ratio"]
    print_table([*header, "MB beyond input and result: 2 minutes", "20 minutes"], rows)


def _resident_megabytes(command: str, source: Path) -> float:
    """The peak of a command's own process."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "torchbank", *command.split(), str(source)]
        process = subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"torchbank {command} failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def on_disk(seconds: float) -> None:
    """The command line on 48 kHz stereo. Needs Linux or macOS, and 1 GB of disk."""
    import soundfile

    minute = np.random.default_rng(0).integers(-8000, 8000, (60 * 48_000, 2), dtype=np.int16)
    rows = [[f"`{command}`"] for command in COMMANDS]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "noise.wav")
        for minutes in (2, 20):
            with soundfile.SoundFile(source, "w", 48_000, 2, "PCM_16") as file:
                for _ in range(minutes):
                    file.write(minute)
            for row, command in zip(rows, COMMANDS, strict=True):
                row.append(f"{_resident_megabytes(command, source):.0f}")
    print_table(["Peak resident MB, 48 kHz stereo", "2 minutes", "20 minutes"], rows)
