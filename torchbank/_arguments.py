"""Checks of plain arguments. Each names the argument, its value and what would do."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def whole(name: str, value: Any, *, least: int | None = 1, most: int | None = None) -> int:
    """Return `value` as an int from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} = {value!r} is not an integer; pass an int")
    if least is not None and int(value) < least:
        raise ValueError(f"{name} = {value} is too small; use {least} or more")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} = {value} is above the limit; use {most} or less")
    return int(value)


def number(name: str, value: Any, *, above: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a finite float greater than `above` and at most `most`."""
    try:
        if isinstance(value, bool | str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {value!r} is not a number; pass a float") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} = {result} is not finite; pass a finite number")
    if result <= above:
        raise ValueError(f"{name} = {result:g} is too small; use more than {above:g}")
    if result > most:
        raise ValueError(f"{name} = {result:g} is too large; use {most:g} or less")
    return result


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the names in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} = {value!r} is unknown; use {' or '.join(map(repr, choices))}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a bool."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} = {value!r} is not a bool; pass True or False")
    return value
