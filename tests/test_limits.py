"""Every numeric argument of every public constructor keeps to its range in docs/limits.md.

Constructors are found from `__all__`, and arguments from their annotations. A new class fails here
until the table has its rows.
"""

import inspect
import math
import random
import re
import tracemalloc

import numpy as np
import pytest
import torch

import torchbank as tb
from tests.constructors import ARRAYS, CONSTRUCTORS, LISTS, RATE, bank, needed, output
from tests.support import ROOT, flat


def numeric(make):
    """The arguments that take numbers, and whether those are whole."""
    for name, parameter in inspect.signature(make).parameters.items():
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        assert parameter.annotation is not parameter.empty
        kinds = re.findall(r"\b(int|float)\b", str(parameter.annotation))
        if kinds and name not in ARRAYS:
            yield name, "float" not in kinds


ARGUMENTS = [(c, *argument) for c, (make, _) in CONSTRUCTORS.items() for argument in numeric(make)]


def table():
    section = (ROOT / "docs" / "limits.md").read_text("utf-8").split("\n## ")[1]
    for of, names, low, high in re.findall(r"^\| (.*) \| (.*) \| (.*) \| (.*) \|$", section, re.M):
        for owner in re.findall(r"\w+", of):
            yield from (((owner, name), (low, high)) for name in re.findall(r"`(\w+)`", names))


RANGES = dict(table())


def stated(owner, name):
    for kind in [*(kind.__name__ for kind in getattr(owner, "__mro__", [owner])), "All"]:
        if (kind, name) in RANGES:
            return RANGES[kind, name]
    pytest.fail(f"docs/limits.md states no range for {owner.__name__}'s {name}")


def bound(cell):
    """A cell's number, if it is one, and whether that itself is in range."""
    found = re.fullmatch(r"(above |under )?(2\^)?([\d.,e-]+)", cell)
    if found is None:
        return None, False
    value = float(found[3].replace(",", ""))
    return 2**value if found[2] else value, found[1] is None


def outside(low, high, is_whole):
    """Values that must be refused."""
    values = [math.nan]
    for cell, sign in ((low, -1), (high, 1)):
        if cell.startswith("any"):
            continue
        values += [sign * 10**40, sign * 10**400] + [sign * 1e300] * (not is_whole)
        value, included = bound(cell)
        if value is not None:
            step = 2 if is_whole else abs(value) / 10 or 0.1
            values.append((int if is_whole else float)(value + sign * step * included))
    return values


def build(constructor, name, value):
    make, _ = CONSTRUCTORS[constructor]
    given = needed(constructor)
    if name == "passbands":
        value = [(0, 8), (8, value)]
    elif name == "hops" and constructor == "FilterBank":
        value = [1, 1, value]
    elif name in LISTS:
        value = [*LISTS.get(f"{constructor} {name}", LISTS[name])[:-1], value]
    given |= {} if name is None else {name: value}
    return lambda: make(**given)


each_argument = pytest.mark.parametrize(
    ("constructor", "name", "is_whole"), ARGUMENTS, ids=[f"{c}-{n}" for c, n, _ in ARGUMENTS]
)


def refusal(call):
    """The message of a refusal, which must not have allocated anything large."""
    tracemalloc.start()
    try:
        with pytest.raises((TypeError, ValueError)) as caught:
            call()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


@each_argument
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_argument_keeps_to_its_range(constructor, name, is_whole):
    low, high = stated(CONSTRUCTORS[constructor][1], name)
    build(constructor, None, None)()
    for value in outside(low, high, is_whole):
        assert name in refusal(build(constructor, name, value)), value
    draw = random.Random(f"{constructor} {name}")
    if is_whole:
        values = [-1, 0, 1, 2, *draw.sample(range(3, 40), 2)]
    else:
        values = [-1.0, 0.0, 5e-324, 1e-40, 10 ** draw.uniform(-300, 300), draw.uniform(50, 99)]
        values += [1.0] * (name != "f_min")  # Filters that low are allowed, and take seconds.
        values += [value for value, included in map(bound, (low, high)) if included]
    values += [sign * 10**30 for sign, cell in ((-1, low), (1, high)) if cell.startswith("any")]
    for value in values:
        try:
            made = build(constructor, name, value)()
        except (TypeError, ValueError) as error:
            # Python's and NumPy's own messages offer no way out.
            assert ";" in str(error), value
            continue
        result = output(made)
        assert result is None or flat(result).isfinite().all(), value


def many(*shape):
    return torch.ones(()).expand(shape)


def long_window(sub, state):
    return sub.power(8, win_length=10**11, causal=True), state


TOO_MUCH = {
    "passbands": lambda: tb.FrameBank(1 << 20, many(1_000_000, 2)),
    "responses": lambda: tb.FrameBank.from_responses(many(1_000_000, 64)),
    "sizes": lambda: tb.FrameBank(64, [(0, 8)], sizes=range(10**12)),
    "window": lambda: tb.FrameBank(64, [(0, 8)], window=many(10**9 + 1)),
    "edges": lambda: tb.FilterBank(range(10**12), RATE),
    "hops": lambda: tb.FilterBank([0, 4000], RATE, hops=range(10**12)),
    "frozen_bands": lambda: tb.FilterBank([0, 4000], RATE, frozen_bands=range(10**12)),
    "transition": lambda: tb.FilterBank([0, 1e-3, 4000], RATE),
    "filters": lambda: tb.FIRBank(many(4000, 10**6), RATE),
    "matrix": lambda: tb.BlockTransform(many(10**5, 10**5)),
    "prototype": lambda: tb.PortnoffBank(8, many(10**9)),
    "centers": lambda: tb.design.gammatone(range(4000), RATE, 1 << 20),
    "max_width": lambda: tb.VaryingBank(
        range(4000), RATE, n_fft=1 << 16, window=np.hanning(9), max_width=4000
    ),
    "gains_db": lambda: tb.Equalizer(bank(), many(10**9, 3)),
    "band_weights": lambda: tb.SubbandLoss(bank(), band_weights=many(10**9)),
    "n_bands": lambda: tb.SubbandLoss.mel(RATE, range(1, 8000)),
    "n_features": lambda: tb.BandEncoder(bank(), 1 << 20, 1 << 20),
    "out_channels": lambda: tb.BandConv(bank(), 1 << 20, 1 << 20, 3),
    "dilation": lambda: tb.BandConv(bank(), 1, 1, 1000, dilation=1 << 20),
    "win_length": lambda: tb.StreamingStep(
        bank(), 64, long_window, synthesis=False
    ).initial_state(),
    "n_fft": lambda: bank().frequency_response(10**12),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_a_size_past_its_limit_is_refused_before_it_is_read(name):
    assert name in refusal(TOO_MUCH[name])
