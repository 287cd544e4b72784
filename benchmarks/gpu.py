"""Runs the device tests, times the library beside torch's own transforms, and writes one report.

python benchmarks/gpu.py [--device cuda] [--report gpu-report.md] [--quick]

It needs torch, torchaudio and pytest besides the library's NumPy and SciPy, and no data. With
`--device cpu` the tests run on a simulated accelerator, and the times are the CPU's.
"""

import argparse
import contextlib
import io
import os
import platform
import random
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(1, str(ROOT))  # A checkout need not be installed.

import torch  # noqa: E402
from timing import medians, print_table  # noqa: E402
from torch import Tensor, nn  # noqa: E402
from torch.nn.functional import conv1d  # noqa: E402
from workloads import OURS, RATE, STFT, forward, gabor, mel_spectrogram, step  # noqa: E402

MOST_TEST_SECONDS = 330


class ConvolvedFilters(nn.Module):
    """The learned Gabor filters through `conv1d`, at the full rate."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = gabor()

    def forward(self, x: Tensor) -> Tensor:
        taps = self.filters().flip(-1)
        return conv1d(x[:, None], torch.cat([taps.real, taps.imag])[:, None], padding="same")


class ConvolvedCQT(nn.Module):
    """The default CQT's 84 windowed waves as one strided `conv1d`."""

    def __init__(self) -> None:
        super().__init__()
        cycles = (32.703 / RATE * 2 ** (torch.arange(84) / 12))[:, None]
        sizes = (2 ** (1 / 6) + 1) / (2 ** (1 / 6) - 1) / cycles
        self.half = int(sizes.max()) // 2
        times = torch.arange(-self.half, self.half + 1)
        window = torch.cos(torch.pi * (times / sizes).clamp(-0.5, 0.5)) ** 2
        waves = torch.polar(2 * window / sizes.sqrt(), -2 * torch.pi * cycles * times)
        self.register_buffer("taps", torch.cat([waves.real, waves.imag])[:, None])

    def forward(self, x: Tensor) -> Tensor:
        return conv1d(x[:, None], self.taps, stride=512, padding=self.half)


PEERS: dict[str, Callable[[], nn.Module]] = {
    "torch.stft": STFT,
    "torch.stft, round trip": lambda: STFT(back=True),
    "MelSpectrogram": mel_spectrogram,
    "conv1d": ConvolvedFilters,
    "conv1d CQT": ConvolvedCQT,
}
PAIRS = {
    "FilterBank": "torch.stft",
    "FilterBank, round trip": "torch.stft, round trip",
    "learned responses, round trip": "torch.stft, round trip",
    "BandSpectrogram": "MelSpectrogram",
    "from_stft": "MelSpectrogram",
    "learned FIRBank": "conv1d",
    "CQT": "conv1d CQT",
}


def run_tests(args: argparse.Namespace) -> bool:
    chosen = ["-k", "not simulated"] if args.device == "cuda" else []
    if args.quick:
        chosen = ["-k", "test_a_graph_outlives and CQT"]
    command = [sys.executable, "-m", "pytest", "tests/devices", "-q", "--tb=short", *chosen]
    # Older versions of cuBLAS repeat their results only with this workspace.
    environment = {"CUBLAS_WORKSPACE_CONFIG": ":4096:8", **os.environ}
    try:
        done = subprocess.run(
            [*command, "-p", "no:cacheprovider"],
            cwd=ROOT,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=MOST_TEST_SECONDS,
        )
        output, passed = done.stdout, done.returncode == 0
    except subprocess.TimeoutExpired as late:
        output, passed = (late.stdout or b"") + b"\nStopped: out of time.", False
    print(f"## Tests\n\n```\n{output.decode(errors='replace').strip()}\n```\n")
    return passed


def replayed(call: Callable[[], object]) -> Callable[[], object]:
    """The call as a CUDA graph."""
    call()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        call()
    return lambda: (graph.replay(), call)  # The graph reads what the call holds.


def varying(model: nn.Module, x: Tensor, count: int) -> Callable[[], object]:
    """Calls with a new length each, from half of `x` to all."""
    draw, length = random.Random(0), x.shape[-1]

    def run() -> None:
        for _ in range(count):
            forward(model, x[:, : draw.randint(length // 2, length)])()

    return run


def run_timings(args: argparse.Namespace) -> bool:
    shapes = [(2, RATE)] if args.quick else [(16, 2 * RATE), (16, 10 * RATE)]
    seconds, cuda, passed = 0 if args.quick else 0.5, args.device == "cuda", True
    models = {n: (OURS | PEERS)[n]().to(args.device) for n in {*PAIRS, *PAIRS.values()}}
    for shape in shapes if cuda else shapes[:1]:
        print(f"## {shape[0]} clips of {shape[1] // RATE} s\n")
        print("Milliseconds, and in brackets how many times as fast as the peer.\n")
        x, rows = torch.randn(shape, device=args.device), []
        ways = {"Forward": forward, "With backward": step}
        ways["4 new lengths"] = lambda model, x: varying(model, x, 4)
        for ours, peer in PAIRS.items():
            row = [ours, peer]
            try:
                for way in ways.values():
                    calls = {name: way(models[name], x) for name in (ours, peer)}
                    found = medians(calls, seconds=seconds, least=1 if args.quick else 3)
                    row.append(f"{1e3 * found[ours]:.2f} ({found[peer] / found[ours]:.2f})")
                if cuda:
                    found = medians({ours: replayed(forward(models[ours], x))}, seconds=seconds)
                    row.append(f"{1e3 * found[ours]:.2f}")
            except RuntimeError as error:  # One failure should not cost the other rows.
                row.append(f"failed: {str(error).splitlines()[0]}")
                passed = False
            rows.append(row + [""] * (2 + len(ways) + cuda - len(row)))
        print_table(["", "Peer", *ways, *["Forward, as a graph"] * cuda], rows)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--quick", action="store_true", help="only see that everything runs")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("there is no CUDA device; pass --device cpu for the simulated tests")
    if args.report.exists() or not args.report.parent.is_dir():
        parser.error(f"--report {args.report} exists or has no folder; name a new file")
    name = torch.cuda.get_device_name() if args.device == "cuda" else f"{platform.machine()} CPU"
    start, report = time.perf_counter(), io.StringIO()
    try:
        with contextlib.redirect_stdout(report):
            print(f"# torchbank on {name}\n")
            print(f"torch {torch.__version__}, Python {platform.python_version()}\n")
            passed = all([run_tests(args), run_timings(args)])
            print(f"{'Passed' if passed else 'FAILED'} in {time.perf_counter() - start:.0f} s.")
    finally:  # What was found before a crash is worth keeping.
        args.report.write_text(report.getvalue(), encoding="utf-8")
        print(report.getvalue())
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
