"""OrthogonalBank against a pseudo-QMF: reconstruction, leakage, the decay of a click, and time.

python benchmarks/orthogonal.py [--seconds 1.0]
"""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from timing import medians, print_table
from torch import Tensor

import torchbank as tb

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
from pseudo_qmf import PseudoQMF

RATE = 16_000
# Bands, and the pseudo-QMF's length in blocks.
SETTINGS = [(4, 16), (16, 16), (16, 32)]
DISTANCES = (4, 8, 16, 64)
Bank = tb.OrthogonalBank | PseudoQMF


def decibels(power: Tensor) -> float:
    return 10 * math.log10(power) if power > 0 else -math.inf


def bands_of(bank: Bank, x: Tensor) -> Tensor:
    bands = bank(x)
    return bands if isinstance(bands, Tensor) else bands.groups[0]


def reconstruction(bank: Bank, dtype: torch.dtype) -> float:
    """On noise, without the ends, which a pseudo-QMF that does not expand the data loses."""
    x = torch.randn(4, 16_384, dtype=dtype)
    error = (bank.to(dtype).inverse(bank(x)) - x)[:, 1024:-1024]
    return decibels(x.square().mean() / error.square().mean())


def leakage(bank: Bank, n_bands: int) -> float:
    """The worst share of a tone's power in a band that it misses by half a band or more."""
    place = torch.linspace(0, n_bands, 1001, dtype=torch.float64)[1:-1, None]
    tones = torch.cos(math.pi * place / n_bands * torch.arange(256 * n_bands) + 1)
    power = bands_of(bank.double(), tones)[..., 64:-64].square().mean(-1)
    outside = (place - 0.5 - torch.arange(n_bands)).abs() >= 1
    return decibels((power / power.sum(-1, keepdim=True))[outside].max())


def click_decay(bank: Bank, n_bands: int) -> list[float]:
    """The worst share of a click's energy in a band that lies beyond each distance, in steps."""
    clicks = 512 * n_bands + torch.arange(n_bands)
    x = torch.zeros(n_bands, 1024 * n_bands, dtype=torch.float64).scatter(1, clicks[:, None], 1)
    energy = bands_of(bank.double(), x).square()
    first = 0.5 if isinstance(bank, tb.OrthogonalBank) else 0.0
    distance = (torch.arange(1024) + first - clicks[:, None, None] / n_bands).abs()
    return [decibels(((energy * (distance > d)).sum(-1) / energy.sum(-1)).max()) for d in DISTANCES]


def job(bank: Bank, x: Tensor, backward: bool) -> Callable[[], object]:
    if not backward:
        return lambda: bank.inverse(bank(x))
    x = x.detach().requires_grad_()
    return lambda: torch.autograd.grad(bank.inverse(bank(x)), x, x.detach())


def quality() -> None:
    banks: list[tuple[str, int, Bank]] = [
        ("OrthogonalBank", n, tb.OrthogonalBank.linear(RATE, n)) for n in (4, 16)
    ]
    banks += [(f"pseudo-QMF, {n * b + 1} taps", n, PseudoQMF(n, b)) for n, b in SETTINGS]
    rows = []
    for name, n_bands, bank in sorted(banks, key=lambda entry: entry[1]):
        figures = [reconstruction(bank, dtype) for dtype in (torch.float32, torch.float64)]
        figures += [leakage(bank, n_bands), *click_decay(bank, n_bands)]
        rows.append([n_bands, name, *(f"{figure:.0f}" for figure in figures)])
    header = ["bands", "bank", "float32 dB", "float64 dB", "leakage dB"]
    print_table([*header, *(f"click past {d}" for d in DISTANCES)], rows)


def speed(seconds: float) -> None:
    rows = []
    # The last length is a prime number of blocks of 16, the FFT's worst case.
    for shape in [(16, 16_384), (8, 65_536), (1, 480_000), (16, 16 * 1021)]:
        x = torch.randn(shape)
        for n_bands, blocks in SETTINGS:
            banks: dict[str, Bank] = {
                "ours": tb.OrthogonalBank.linear(RATE, n_bands),
                "strided": PseudoQMF(n_bands, blocks),
                "polyphase": PseudoQMF(n_bands, blocks, polyphase=True),
            }
            row = [f"{shape[0]} x {shape[1]:,}", n_bands, n_bands * blocks + 1]
            for backward in (False, True):
                times = medians({k: job(b, x, backward) for k, b in banks.items()}, seconds=seconds)
                ours = times.pop("ours")
                row += [f"{1e3 * ours:.1f}", f"{ours / min(times.values()):.2f}"]
            rows.append(row)
    print("Ratios are OrthogonalBank's time over that of the quicker form of the pseudo-QMF.\n")
    print_table(
        ["signal", "bands", "taps", "round trip ms", "ratio", "with backward ms", "ratio"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0, help="the time for each comparison")
    seconds = parser.parse_args().seconds
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    quality()
    speed(seconds)


if __name__ == "__main__":
    main()
