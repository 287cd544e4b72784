"""Timing that is fair on a noisy machine: candidates take turns, and medians are compared."""

import random
import statistics
import time
from collections.abc import Callable, Mapping, Sequence

import torch


def medians(
    candidates: Mapping[str, Callable[[], object]],
    *,
    seconds: float = 3.0,
    least: int = 3,
    most: int = 200,
) -> dict[str, float]:
    """Each candidate's median time in seconds, after a warm-up, over about `seconds` in all."""
    times: dict[str, list[float]] = {name: [] for name in candidates}
    for run in candidates.values():
        run()
    order = random.Random(0)
    deadline = time.perf_counter() + seconds
    for turn in range(most):
        if turn >= least and time.perf_counter() > deadline:
            break
        # Whoever follows a call that gave memory back to the system pays to get it again.
        for name in order.sample(list(candidates), len(candidates)):
            _wait_for_gpu()
            start = time.perf_counter()
            candidates[name]()
            _wait_for_gpu()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def _wait_for_gpu() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("|", " | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)), "|")
    print(flush=True)
