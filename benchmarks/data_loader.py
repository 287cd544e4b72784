"""What clips of a new length every time cost a transform, on one thread as in a worker.

python benchmarks/data_loader.py
"""

import pickle
import statistics
import time

import torch
from timing import print_table
from torch import Tensor, nn

import torchbank as tb

SAMPLE_RATE = 16_000
CLIPS = 300


def timed(transform: nn.Module, x: Tensor) -> float:
    start = time.perf_counter()
    transform(x)
    return time.perf_counter() - start


def compare(name: str, transform: nn.Module, longest: int) -> list[str]:
    """Each clip is timed when its length is new, from a cold start, and when it has repeated."""
    lengths = SAMPLE_RATE + torch.randperm((longest - 1) * SAMPLE_RATE)[:CLIPS]
    new, repeated = [], []
    for length in lengths.tolist():
        x = torch.randn(length)
        new.append(timed(transform, x))
        repeated.append(statistics.median(timed(transform, x) for _ in range(3)))
    # Sums, since a median would hide the few calls that build a table.
    return [
        name,
        f"1 to {longest} s",
        f"{1e3 * sum(new) / CLIPS:.2f}",
        f"{sum(new) / sum(repeated):.2f}",
        f"{len(pickle.dumps(transform)) / 1000:.1f}",
    ]


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    makers = {
        "FilterBank": lambda: tb.FilterBank.mel(SAMPLE_RATE, 80),
        "BandSpectrogram": lambda: tb.BandSpectrogram.mel(SAMPLE_RATE, 80, hop_length=160),
        "RandomEQ": lambda: tb.RandomEQ(tb.FilterBank.mel(SAMPLE_RATE, 80)),
    }
    rows = [compare(name, make(), longest) for name, make in makers.items() for longest in (4, 20)]
    print_table(["80 mel bands", "Clips", "New length, ms", "New / repeated", "Pickle, kB"], rows)


if __name__ == "__main__":
    main()
