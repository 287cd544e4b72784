"""Which FilterBank checkpoints fit which bank, and why not in the user's terms."""

from typing import Any

from ..designed import difference

_FILTERS = ("sample_rate", "edges", "inner", "onesided", "boundary", "stopband_db", "taper")
_RESOLVED = ("halves", "transitions", "widening")
_LEARNING = (
    "learnable",
    "hops",
    "spacings",
    "order",
    "radius",
    "groups",
    "pinned_edges",
    "frozen_bands",
)
_UNSET: dict[str, Any] = {"groups": [], "pinned_edges": [], "frozen_bands": []}


def _arguments(design: dict[str, Any]) -> dict[str, Any]:
    named = {name: design[name] for name in ("sample_rate", "edges", "stopband_db")}
    learnable = " and ".join(design["learnable"]) or None
    return named | {"window": design["taper"]["name"], "learnable": learnable} | design["request"]


def require_same_filters(theirs: Any, ours: dict[str, Any]) -> None:
    """Refuse a stored design under which the parameters would mean other filters.

    Two requests that resolve to the same numbers are one design. A fixed bank's checkpoint fits a
    learnable bank that starts from its filters.
    """
    if not isinstance(theirs, dict) or not set(ours) <= {*theirs, *_UNSET}:
        raise ValueError("it is not a FilterBank's; load it into the class that saved it")
    theirs, ours = _UNSET | theirs, _UNSET | ours
    fine_tuning = ours["learnable"] and not theirs["learnable"] and ours["learned"] is None
    names = _FILTERS + _RESOLVED + (() if fine_tuning else _LEARNING)
    pair = [{name: design[name] for name in names} for design in (theirs, ours)]
    if "edges" in theirs["learnable"]:
        for fields, design in zip(pair, (theirs, ours), strict=True):
            fields["max_stretch"] = design["request"]["max_stretch"]
    if found := difference(pair[0], pair[1]):
        cause = difference(_arguments(theirs), _arguments(ours)) or found
        raise ValueError(f"{cause}; build the module with the checkpoint's arguments")
    if theirs["learned"] is not None and ours["learned"] is None:
        raise ValueError("it is a frozen bank's; load it into bank.frozen()")
    if theirs["learned"] is None and ours["learned"] is not None:
        raise ValueError("it is a learnable bank's; load it into one, and then call frozen()")
