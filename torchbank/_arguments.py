"""Checks of plain arguments. Each names the argument, its value and what would do."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sized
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


def number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
) -> float:
    """Return `value` as a finite float greater than `above`, and from `least` to `most`."""
    try:
        if isinstance(value, bool | str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {value!r} is not a number; pass a float") from None
    except OverflowError:
        result = math.inf if value > 0 else -math.inf
    if not math.isfinite(result):
        raise ValueError(f"{name} = {result} is not finite; pass a finite number")
    if result <= above:
        raise ValueError(f"{name} = {result:g} is too small; use more than {above:g}")
    if result < least:
        raise ValueError(f"{name} = {result:g} is too small; use {least:g} or more")
    if result > most:
        raise ValueError(f"{name} = {result:g} is too large; use {most:g} or less")
    return result


def few(name: str, values: Any, most: int) -> Any:
    """Return `values` if it has at most `most` entries. They are counted without being read."""
    if hasattr(values, "shape"):
        count = math.prod(values.shape)
    else:
        count = len(values) if isinstance(values, Sized) else 1
    if count > most:
        raise ValueError(f"{name} has {count:,} entries, above the limit; use {most:,} or fewer")
    return values


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the names in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} = {value!r} is unknown; use {' or '.join(map(repr, choices))}")
    return value


def indices(name: str, value: Any, count: int, named: Mapping[str, int] = {}) -> tuple[int, ...]:
    """The places among `count` that an index, a slice, a name or a list of them picks, sorted."""
    if value is None:
        return ()
    if isinstance(value, slice):
        return tuple(sorted(range(count)[value]))
    value = value.tolist() if hasattr(value, "tolist") else value
    chosen = set()
    for item in value if isinstance(value, Iterable) and not isinstance(value, str) else [value]:
        if named and isinstance(item, str):
            item = named[one_of(name, item, named)]
        chosen.add(whole(f"an index in {name}", item, least=-count, most=count - 1) % count)
    return tuple(sorted(chosen))


def known_keys(what: str, keys: Iterable[Any], valid: Collection[str]) -> None:
    """Refuse the first of `keys` that is not valid, and name the valid one that is most like it."""
    for key in keys:
        if key not in valid:
            (nearest,) = difflib.get_close_matches(str(key)[:60].lower(), valid, n=1, cutoff=0)
            raise ValueError(
                f"{what} has the unknown key {key!r:.60}; the nearest valid key is {nearest!r}"
            )


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a bool."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} = {value!r} is not a bool; pass True or False")
    return value
