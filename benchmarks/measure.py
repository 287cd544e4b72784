"""The same figures for any transform."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import torch
from memory import peak_bytes
from peers import Transform
from timing import medians, print_table
from torch import Tensor
from torch.utils._pytree import tree_leaves


def _tensors(value: object) -> list[Tensor]:
    tensors = [torch.as_tensor(leaf) for leaf in tree_leaves(value)]
    return [torch.view_as_real(t) if t.is_complex() else t for t in tensors if t.numel()]


def forward(transform: Transform, x: Tensor) -> object:
    with torch.no_grad():
        return transform.forward(x)


def training_step(transform: Transform, x: Tensor) -> None:
    """Forward, inverse if there is one, and backward to the signal and any parameters."""
    x = x.detach().requires_grad_(transform.to_signal)
    y = transform.forward(x)
    y = y if transform.inverse is None else transform.inverse(y)
    wanted = [*[x] * transform.to_signal, *transform.parameters]
    torch.autograd.grad(sum(t.square().sum() for t in _tensors(y)), wanted)


def _facts(transform: Transform, x: Tensor) -> tuple[str, str, str]:
    """Peak megabytes, round trip in dB, and real numbers for each sample."""
    y = forward(transform, x)
    numbers = sum(t.numel() for t in _tensors(y)) / x.numel()
    decibels = "-"
    if transform.inverse is not None:
        error = (transform.inverse(y) - x).double().norm() / x.double().norm()
        decibels = f"{-20 * math.log10(error):.0f}"
    del y
    run = partial(forward if transform.numpy else training_step, transform, x)
    peak = peak_bytes(run, x.device.type, numpy=transform.numpy)
    return f"{peak / 1e6:.1f}", decibels, f"{numbers:.2f}"


Makers = Mapping[str, Callable[[Tensor], Transform]]


def _made(makers: Makers, x: Tensor, failures: list[str]) -> dict[str, Transform]:
    transforms = {}
    for name, make in makers.items():
        try:
            transform = make(x)
            forward(transform, x)
            transforms[name] = transform
        except ImportError as error:
            failures.append(f"{name}: not installed ({error})")
        except Exception as error:  # A peer's failure is a result.
            failures.append(f"{name}: {type(error).__name__}: {str(error).splitlines()[0][:120]}")
    return transforms


def compare(
    title: str,
    x: Tensor,
    makers: Makers,
    seconds: float,
    *,
    floors: Mapping[str, Callable[[], object]] | None = None,
    slow: Makers | None = None,
) -> None:
    """Print a row for each transform, with times also as ratios to the first one's.

    The `slow` peers run afterwards: they would leave the others few turns, and a different heap.
    """
    print(f"### {title}\n")
    failures: list[str] = []
    transforms: dict[str, Transform] = {}
    columns: list[dict[str, float]] = [{}, {}]
    for heat, extra, least in [(makers, floors or {}, 9), (slow or {}, {}, 2)]:
        made = _made(heat, x, failures)
        calls = {name: partial(forward, t, x) for name, t in made.items()}
        steps = {name: partial(training_step, t, x) for name, t in made.items() if not t.numpy}
        for column, candidates in zip(columns, [{**calls, **extra}, steps], strict=True):
            column |= medians(candidates, seconds=seconds, least=least)
        transforms |= made

    def cell(column: dict[str, float], name: str) -> str:
        if name not in column:
            return "-"
        return f"{1e3 * column[name]:.2f} ({column[name] / next(iter(column.values())):.2f})"

    facts = {name: _facts(transform, x) for name, transform in transforms.items()}
    header = ["", "forward ms", "training step ms", "peak MB", "round trip dB", "numbers/sample"]
    print_table(
        header, [[n, *(cell(c, n) for c in columns), *facts.get(n, "---")] for n in columns[0]]
    )
    for failure in failures:
        print(f"{failure}\n")
