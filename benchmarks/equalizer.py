"""Equalizer beside the same gains applied to subbands.

python benchmarks/equalizer.py
"""

import torch
from timing import medians, print_table

import torchbank as tb

SAMPLE_RATE = 16_000


def compare(n_bands: int, batch: int, seconds: int) -> list[str]:
    bank, x = tb.FilterBank.mel(SAMPLE_RATE, n_bands), torch.randn(batch, seconds * SAMPLE_RATE)
    gains_db = 6 * torch.randn(n_bands)
    gains = 10 ** (gains_db / 20)
    fixed, random = tb.Equalizer(bank, gains_db), tb.RandomEQ(bank)
    times = medians(
        {
            "fixed": lambda: fixed(x),
            "random": lambda: random(x),
            "subbands": lambda: bank.inverse(bank(x).scale(gains)),
        }
    )
    return [f"{n_bands} bands, {batch} x {seconds} s", *(f"{1e3 * t:.2f}" for t in times.values())]


def main() -> None:
    torch.manual_seed(0)
    rows = [compare(*case) for case in [(16, 1, 1), (16, 16, 4), (80, 16, 4), (16, 1, 120)]]
    print_table(["Milliseconds", "Equalizer", "RandomEQ", "Through subbands"], rows)


if __name__ == "__main__":
    main()
