"""torchbank beside every peer that is installed, as Markdown tables.

python benchmarks/run.py [--only NAME ...] [--seconds 1] [--threads 1]

Only public names are used, so with an earlier release on PYTHONPATH it measures that release.
"""

import argparse
import multiprocessing
import os
import platform
import re
import time
import warnings
from pathlib import Path

import front_ends
import long_signals
import real_time
import torch
import transforms

import torchbank as tb

USUAL = {
    "stft": transforms.beside_the_stft,
    "learning": transforms.learning,
    "peers": transforms.invertible_peers,
    "front-ends": front_ends.front_ends,
    "spectrogram": transforms.spectrogram,
    "cqt": transforms.constant_q,
    "fir": transforms.learned_filters,
    "inverses": transforms.inverses,
    "effects": transforms.effects_and_losses,
    "step": real_time.steps,
    "streams": real_time.streams,
    "long": long_signals.in_memory,
    "banks": transforms.stock_banks,
}
ON_REQUEST = {"compiled": transforms.compiled, "command-line": long_signals.on_disk}
SECTIONS = USUAL | ON_REQUEST


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = model[1] if model else platform.processor() or platform.machine()
    return (
        f"{processor}, {os.cpu_count()} cores, {platform.system()}; Python "
        f"{platform.python_version()}, torch {torch.__version__}, torchbank {tb.__version__} from "
        f"{Path(tb.__file__).parent}"
    )


def run(name: str, threads: int, seconds: float) -> None:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    torch.set_num_threads(threads)
    if name == "front-ends" and not hasattr(tb, "MelSpectrogram"):
        print("Skipped: this release has no exact front ends.\n")
    else:
        SECTIONS[name](seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    rest = " and ".join(ON_REQUEST)
    add("--only", nargs="+", choices=SECTIONS, default=USUAL, help=f"default: all but {rest}")
    add("--seconds", type=float, default=1.0, help="for each comparison; 0 times each call once")
    add("--threads", type=int, default=1)
    args, failed = parser.parse_args(), []
    # NumPy's libraries read these as they load.
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = str(args.threads)
    os.environ["KINETO_LOG_LEVEL"] = "6"  # The profiler that counts memory would announce itself.
    print(f"{machine()}; {args.threads} thread(s), float32\n")
    began = time.perf_counter()
    for name in args.only:
        print(f"## {name}\n", flush=True)
        # What a process has allocated before decides how often it meets page faults, and so can
        # change a time threefold. Each section gets a new one.
        work = (name, args.threads, args.seconds)
        process = multiprocessing.get_context("spawn").Process(target=run, args=work)
        process.start()
        process.join()
        failed += [name] * bool(process.exitcode)
    print(f"The run took {time.perf_counter() - began:.0f} s.")
    if failed:
        raise SystemExit(f"These sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
