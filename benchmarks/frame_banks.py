"""Accuracy and speed of FrameBank and VaryingBank: python benchmarks/frame_banks.py"""

import itertools
import math

import torch
from timing import medians, print_table
from torch import Tensor

import torchbank as tb
from torchbank import design

OCTAVES = [(7, 15), (15, 31), (31, 63), (63, 127), (127, 248)]
WINDOW = design.chebyshev(127, 80)


def round_trip(bank: tb.FrameBank, x: Tensor) -> str:
    return f"{20 * math.log10(x.norm() / (bank.inverse(bank(x)) - x).norm()):.0f}"


def stopband(bank: tb.FrameBank) -> str:
    """The highest response on any bin outside a band's transitions, under the band's peak."""
    worst = 0.0
    for gain, (low, high) in zip(bank.responses.abs(), bank.passbands, strict=True):
        rest = gain.roll(bank.transition - low)[high - low + 2 * bank.transition :]
        worst = max(worst, float(rest.max() / gain.max()))
    return f"{-20 * math.log10(worst):.0f}"


def accuracy() -> None:
    x = torch.randn(8, 13_000, dtype=torch.complex128)
    choices: list[dict] = [
        {},
        {"stopband": "alias"},
        {"sizes": (22, 30, 46, 78, 135, 29)},
        {"sizes": "critical", "stopband": "alias"},
        {"synthesis": "dual"},
        {"synthesis": "dual", "stopband": "alias"},
    ]
    banks = {str(c or "defaults"): tb.FrameBank(256, OCTAVES, window=WINDOW, **c) for c in choices}
    banks["tightened()"] = banks["defaults"].tightened()
    print_table(
        ["Options", "Redundancy", "Round trip, float32 (dB)", "float64 (dB)"],
        [
            [name, f"{bank.redundancy:.2f}", round_trip(bank, x.cfloat()), round_trip(bank, x)]
            for name, bank in banks.items()
        ],
    )
    windows = {
        "chebyshev(127, 80)": WINDOW,
        "monotone_chebyshev(127, 80)": design.monotone_chebyshev(127, 80),
        "kaiser(127, 80)": design.kaiser(127, 80),
        "blackman_harris(127)": design.blackman_harris(127),
        "cosine_modulated(127, 10)": design.cosine_modulated(127, 10),
    }
    rows = []
    for name, window in windows.items():
        bank = tb.FrameBank(256, OCTAVES, window=window)
        rows.append(
            [name, f"{design.main_lobe(window, 256):.2f}", stopband(bank), round_trip(bank, x)]
        )
    print_table(["Prototype", "Half main lobe (bins)", "Stopband (dB)", "Round trip (dB)"], rows)


def speed() -> None:
    x, hann = torch.randn(8, 64_000), torch.hann_window(1024)
    bins = [16, 32, 64, 128, 256]
    hz = torch.tensor(bins) * 16_000 / 1024
    passbands = list(itertools.pairwise(bins))
    frames = tb.FrameBank(1024, passbands, window=design.chebyshev, onesided=True)
    varying, whole = tb.VaryingBank(hz, 16_000), tb.FilterBank(hz, 16_000)
    edges = hz * (1 + 0.1 * torch.rand(8, len(varying.frame_times(64_000)), 1))
    times = medians(
        {
            "torch.stft and istft": lambda: torch.istft(
                torch.stft(x, 1024, window=hann, return_complex=True), 1024, window=hann
            ),
            "FilterBank": lambda: whole.inverse(whole(x)),
            "FrameBank": lambda: frames.inverse(frames(x)),
            "VaryingBank, default partition": lambda: varying.inverse(varying(x)),
            "VaryingBank, a partition a frame": lambda: varying.inverse(varying(x, edges), edges),
        },
        seconds=6,
    )
    peer = times["torch.stft and istft"]
    print_table(["Round trip", "Time / STFT's"], [[k, f"{t / peer:.2f}"] for k, t in times.items()])


if __name__ == "__main__":
    torch.manual_seed(0)
    accuracy()
    speed()
