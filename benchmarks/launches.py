"""What a GPU would pay for, counted on a simulated one. The counts do not depend on the machine.

python benchmarks/launches.py
"""

import importlib.util
import random
import warnings
from collections.abc import Callable

import torch
from simulated import DEVICE, simulated
from timing import print_table
from torch import nn
from workloads import OURS, RATE, STFT, forward, mel_spectrogram, step

SCALING = ("FilterBank, round trip", "BandSpectrogram", "FIRBank", "CQT")
SHAPES = [(1, 1000), (16, 32_000), (16, 600_000), (64, 600_000), (8, 1 << 22), (64, 1 << 22)]


def peers() -> dict[str, Callable[[], nn.Module]]:
    found = {"torch.stft": STFT, "torch.stft, round trip": lambda: STFT(back=True)}
    found["MelSpectrogram"] = mel_spectrogram
    if importlib.util.find_spec("nnAudio"):
        from nnAudio import features

        for name in ("CQT1992v2", "CQT2010v2"):
            found[f"nnAudio {name}"] = lambda n=name: getattr(features, n)(RATE, verbose=False)
    return found


def counts() -> None:
    print("16 clips of 2 s: forward / with backward\n")
    rows = []
    for name, make in (peers() | OURS).items():
        # Only a call that asks for values needs them. Its counts do not depend on the batch.
        reads = name in ("CQT, round trip", "torch.stft, round trip")
        model, x = make(), torch.randn(1 if reads else 16, 2 * RATE)
        if "FIRBank" in name:
            model(x[:1, :4096])  # An inverse tries its filters once, on the CPU.
        with simulated(values=reads) as gpu:
            model, x = model.to(DEVICE), x.to(DEVICE)
            bills = [gpu.cost(call(model, x)) for call in (forward, step)]
        columns = [(b.launches, len(b.plans), b.waits, b.copies, b.float64) for b in bills]
        rows.append([name, *[f"{a} / {b}" for a, b in zip(*columns, strict=True)]])
    print_table(["", "Launches", "FFT plans", "Waits", "Copies", "float64"], rows)


def scaling() -> None:
    print("Launches for rows x samples: forward / with backward\n")
    rows = []
    for name in SCALING:
        model, cells = OURS[name](), []
        with simulated(values=False) as gpu:
            model.to(DEVICE)
            for shape in SHAPES:
                x = torch.empty(shape, device=DEVICE)
                bills = [gpu.cost(call(model, x)) for call in (forward, step)]
                cells.append(f"{bills[0].launches} / {bills[1].launches}")
        rows.append([name, *cells])
    print_table(["", *[f"{rows} x {samples:,}" for rows, samples in SHAPES]], rows)


def lengths() -> None:
    print("200 batches of 16 clips from a cold start: always 5 s / 1 to 10 s at random\n")
    draw, rows = random.Random(0), []
    series = [5 * RATE] * 200, [draw.randint(RATE, 10 * RATE) for _ in range(200)]
    for name in ("torch.stft", *SCALING, "from_stft", "learned responses, round trip"):
        columns = []
        for samples in series:
            model = (peers() | OURS)[name]()
            with simulated(values=False) as gpu:
                model.to(DEVICE)
                calls = [forward(model, torch.empty(16, n, device=DEVICE)) for n in samples]
                bills = [gpu.cost(call, warm=False) for call in calls]
            plans, planning = set(), 0
            for bill in bills:
                planning += not bill.plans <= plans
                plans |= bill.plans
            totals = [sum(getattr(b, what) for b in bills) for what in ("launches", "copies")]
            columns.append((totals[0], len(plans), planning, totals[1]))
        rows.append([name, *[f"{a:,} / {b:,}" for a, b in zip(*columns, strict=True)]])
    print_table(["", "Launches", "FFT plans", "Calls that plan", "Copies"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the bands' margins")
    torch.manual_seed(0)
    counts()
    scaling()
    lengths()
