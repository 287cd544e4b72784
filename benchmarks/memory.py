"""Peak memory, counted at the allocator and so the same on every run."""

import itertools
import tracemalloc
from collections.abc import Callable

import torch
from torch.profiler import ProfilerActivity, profile


def peak_bytes(run: Callable[[], object], device: str = "cpu", *, numpy: bool = False) -> int:
    """The most bytes of tensors, or of NumPy arrays, that a warm call holds at once.

    The result counts, but not the input, nor tables kept from earlier calls.
    """
    run()
    if numpy:
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return torch.cuda.max_memory_allocated() - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorder:
        run()
    events = [e for e in recorder.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events), default=0)
