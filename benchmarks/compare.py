"""The same figures for any transform: its times, its memory and its round trip."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from timing import medians, print_table
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile
from torch.utils._pytree import tree_leaves


@dataclasses.dataclass
class Transform:
    """`forward` takes `(batch, time)`; `inverse`, if there is one, takes its result.

    A step's gradient goes to the parameters of `module`, by default `forward`, and with
    `to_signal` to the input. With neither, there is no step.
    """

    forward: Callable[[Tensor], Any]
    inverse: Callable[[Any], Tensor] | None = None
    to_signal: bool = True
    module: nn.Module | None = None

    @property
    def parameters(self) -> list[Tensor]:
        module = self.forward if self.module is None else self.module
        every = module.parameters() if isinstance(module, nn.Module) else []
        return [parameter for parameter in every if parameter.requires_grad]


def tensors(value: object) -> list[Tensor]:
    """The real tensors in a result of any structure."""
    found = [torch.as_tensor(leaf) for leaf in tree_leaves(value)]
    return [torch.view_as_real(t) if t.is_complex() else t for t in found if t.numel()]


def training_step(transform: Transform, x: Tensor) -> None:
    """Forward, the inverse if there is one, and backward."""
    x = x.detach().requires_grad_(transform.to_signal)
    y = transform.forward(x)
    y = y if transform.inverse is None else transform.inverse(y)
    wanted = [*[x] * transform.to_signal, *transform.parameters]
    torch.autograd.grad(sum(t.square().sum() for t in tensors(y)), wanted)


def peak_bytes(run: Callable[[], object]) -> int:
    """The most bytes of tensors that a call holds at once, counted at the allocator.

    The result counts, but not the input, nor tables kept from earlier calls.
    """
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorder:
        run()
    events = [e for e in recorder.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events), default=0)


def decibels(reference: Tensor, estimate: Tensor) -> float:
    """The worst row's signal-to-error ratio."""
    reference, error = reference.double(), (reference - estimate).double()
    return float(20 * (reference.norm(dim=-1) / error.norm(dim=-1)).log10().min())


def timed(calls: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, float]:
    """Medians of three turns at least, or with no `seconds` of one."""
    return medians(calls, seconds=seconds, least=3 if seconds else 1)


def with_ratios(values: Mapping[str, float], scale: float) -> dict[str, str]:
    """Each value, and in brackets its ratio to the first."""
    first = next(iter(values.values()), 1)
    return {name: f"{scale * v:.2f} ({v / first:.2f})" for name, v in values.items()}


def compare(
    title: str,
    x: Tensor,
    makers: Mapping[str, Callable[[], Transform]],
    seconds: float,
    *,
    steps: bool = True,
    memory: bool = False,
) -> None:
    """Print a row for each transform that is installed. Ratios are to the first row."""
    print(f"### {title}\n")
    made = {}
    for name, make in makers.items():
        try:
            made[name] = make()
        except ImportError as error:
            print(f"Skipped {name}: {error.name} is not installed.\n")
    with torch.no_grad():
        forwards = {name: partial(t.forward, x) for name, t in made.items()}
        columns = {"Forward, ms": with_ratios(timed(forwards, seconds), 1e3)}
        results = {name: t.forward(x) for name, t in made.items() if t.inverse}
        inverses = {name: partial(made[name].inverse, y) for name, y in results.items()}
        columns["Inverse, ms"] = with_ratios(timed(inverses, seconds), 1e3)
        counts = {name: sum(map(torch.numel, tensors(y))) for name, y in results.items()}
        # From a fresh result, since a peer's inverse may overwrite its input.
        trips = {n: f"{decibels(x, made[n].inverse(made[n].forward(x))):.0f}" for n in results}
    del results, inverses
    trained = {name: t for name, t in made.items() if steps and (t.to_signal or t.parameters)}
    calls = {name: partial(training_step, t, x) for name, t in trained.items()}
    columns["Training step, ms"] = with_ratios(timed(calls, seconds), 1e3)
    peaks = {name: peak_bytes(call) for name, call in calls.items() if memory}
    columns["Its peak, MB"] = with_ratios(peaks, 1e-6)
    columns["Round trip, dB"] = trips
    columns["Numbers a sample"] = {name: f"{n / x.numel():.1f}" for name, n in counts.items()}
    columns = {heading: column for heading, column in columns.items() if column}
    print_table(["", *columns], [[n, *(c.get(n, "") for c in columns.values())] for n in made])
