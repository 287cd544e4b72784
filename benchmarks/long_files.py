"""Peak memory and processor time of the command line on a long file. Needs Linux or macOS.

    python benchmarks/long_files.py [--minutes 120] [--folder DIR]

Two hours need 18 GB of disk while it runs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

SAMPLE_RATE = 48_000
COMMANDS = (
    "--version",
    "split --encoding 16 -o bands",
    "analyze --octave 3 --interval 1 -o levels.csv -o levels.png",
    "eq --octave 3 --gains 100=3,4k=-6 --encoding double -o out.wav",
)


def write_noise(path: Path, minutes: int) -> None:
    minute = np.random.default_rng(0).integers(-8000, 8000, (60 * SAMPLE_RATE, 2), dtype=np.int16)
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, 2, "PCM_16") as file:
        for _ in range(minutes):
            file.write(minute)


def measure(command: str, source: Path, length: int) -> tuple[float, float]:
    """Run a command in a process of its own: its peak resident MB and its processor seconds."""
    with tempfile.TemporaryDirectory(dir=source.parent) as folder:
        words = [sys.executable, "-m", "torchbank", *command.split(), str(source)]
        process = subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        lengths = {soundfile.info(path).frames for path in Path(folder).rglob("*.wav")}
        if process.returncode or lengths - {length}:
            raise SystemExit(f"torchbank {command} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * unit / 1e6, usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=120)
    parser.add_argument("--folder", type=Path, help="where to put the files for the while")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        source = Path(folder, "noise.wav").resolve()
        write_noise(source, args.minutes)
        print("| Command | Peak memory | Processor time |\n|---|---|---|")
        for command in COMMANDS:
            megabytes, seconds = measure(command, source, args.minutes * 60 * SAMPLE_RATE)
            print(f"| `{command}` | {megabytes:.0f} MB | {seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
