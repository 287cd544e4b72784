"""A FilterBank's design as data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments import known_keys, within
from .._stored import difference, require_readable, require_same
from .scales import MOST_BANDS, SCALES, complete_edges
from .tapers import NAMES, Taper

FORMAT = 1
MOST_TAPS = 1 << 22
# Stored only where they are used, so that every other design is stored as the first release did.
_OPTIONAL = ("groups", "pinned_edges", "frozen_bands")
_ASKED = ("sample_rate", "edges", "inner", "onesided", "boundary", "stopband_db")
_FILTERS = (*_ASKED, "taper", "halves", "transitions", "widening")
_LEARNING = ("learnable", "hops", "spacings", "order", "radius", *_OPTIONAL)


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that a design was made from. Only a redesign reads most of them again.

    `transition` has one entry an edge, and a list of `hops` one a band, with 0 for any hop.
    """

    overlap: float
    transition: Any
    crossover: str
    oversample: int
    max_hop: int | None
    max_latency: float | None
    max_stretch: float
    max_condition: float
    hops: Any = None


@dataclasses.dataclass(frozen=True)
class Design:
    """Every number that decides a bank's filters, with no rule left to apply.

    Attributes:
        edges: The initial edges in Hz, over the whole spectrum.
        inner: The range of the bands that were asked for.
        scale: The scale on which centres are midpoints.
        half_lengths: For each edge, the taps of its window on each side of the middle.
        transitions: For each edge, how many Hz past it a band's stopband starts.
        widening: For each edge, how many Hz past it a band's -6 dB point lies.
        hops: Each band's hop.
        learnable: What may move; a frozen bank keeps this and has `learned` too.
        spacings: The samples between the taps of each band's learned factor.
        order: The factor's taps on each side of the middle; 0 without a factor.
        radius: The bound on the sum of their magnitudes.
        learned: A frozen bank's parameters, by name.
        groups: The number of bands in each group; if empty, a group is a run of equal hops.
        pinned_edges: The edges that learning leaves in place, those of frozen bands included.
        frozen_bands: The bands that learning leaves as they are.
    """

    sample_rate: float
    edges: tuple[float, ...]
    inner: tuple[int, int]
    onesided: bool
    boundary: str
    request: Request
    scale: str = "linear"
    stopband_db: float = 0.0
    taper: Taper = Taper("chebyshev")  # noqa: RUF009
    half_lengths: tuple[int, ...] = ()
    transitions: tuple[float, ...] = ()
    widening: tuple[float, ...] = ()
    hops: tuple[int, ...] = ()
    learnable: tuple[str, ...] = ()
    spacings: tuple[int, ...] = ()
    order: int = 0
    radius: float = 0.0
    learned: Mapping[str, Any] | None = None
    groups: tuple[int, ...] = ()
    pinned_edges: tuple[int, ...] = ()
    frozen_bands: tuple[int, ...] = ()

    @property
    def group_starts(self) -> np.ndarray:
        """The first band of each group."""
        if self.groups:
            return np.cumsum((0, *self.groups[:-1]))
        return np.flatnonzero(np.diff(self.hops, prepend=0))

    @property
    def gain(self) -> float:
        return 2.0 if self.onesided else 1.0

    @property
    def band_half_lengths(self) -> np.ndarray:
        """The taps of each band's filter on each side of the middle."""
        half_lengths = np.maximum(self.half_lengths[:-1], self.half_lengths[1:])
        return half_lengths + self.order * np.array(self.spacings) if self.order else half_lengths

    @property
    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {"response": (len(self.hops), 2 * self.order + 1), "edges": (len(self.hops),)}
        return {name: shapes[name] for name in self.learnable}

    def unresolved(self) -> "Design":
        """The same request, ready for the rules to be applied again."""
        return dataclasses.replace(self, learned=None, order=0, spacings=())

    def to_dict(self) -> dict[str, Any]:
        fields = _converted(dataclasses.asdict(self), list)
        if self.request.hops is None:
            del fields["request"]["hops"]
        used = {_stored(key): v for key, v in fields.items() if v or key not in _OPTIONAL}
        return {"format": FORMAT, **used}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Design":
        if not isinstance(data, Mapping) or not isinstance(data.get("format"), int):
            raise ValueError(
                f"{data!r:.60} is not a stored bank, which has a 'format'; pass what to_dict() gave"
            )
        require_readable(data["format"], "bank", FORMAT)
        fields = _converted({key: value for key, value in data.items() if key != "format"}, tuple)
        known_keys("the stored bank", data, ["format", *_keys(cls)])
        for key, part in (("taper", Taper), ("request", Request)):
            if isinstance(fields.get(key), Mapping):
                known_keys(f"the stored bank's {key!r}", fields[key], _keys(part))
        try:
            if missing := sorted({*_FILTERS, "scale", "hops"} - set(fields)):
                raise KeyError(missing[0])
            fields["half_lengths"] = fields.pop("halves")
            parts = {"taper": Taper(**fields["taper"]), "request": Request(**fields["request"])}
            design = cls(**{**fields, **parts})
            design._check()
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(
                f"the stored bank is damaged ({reason}); pass what to_dict() gave, unchanged"
            ) from None
        return design

    def _check(self) -> None:
        edges, _ = complete_edges(self.edges, self.sample_rate, onesided=self.onesided)
        bands = len(edges) - 1
        per_edge = (self.edges, self.half_lengths, self.transitions, self.widening)
        hops = np.array([*self.hops, *self.spacings])
        learned = {name: np.shape(value) for name, value in (self.learned or {}).items()}
        faults = {
            "its lists differ in length": any(len(values) != bands + 1 for values in per_edge)
            or len(self.hops) != bands
            or len(self.spacings) != (bands if self.order else 0),
            "a hop is no power of two": hops.dtype.kind != "i"
            or ((hops < 1) | (hops > MOST_TAPS) | (hops & (hops - 1) != 0)).any(),
            "its groups do not fit its hops": bool(self.groups)
            and not (
                all(isinstance(count, int) and count > 0 for count in self.groups)
                and sum(self.groups) == len(self.hops)
                and set(np.flatnonzero(np.diff(self.hops)) + 1) <= set(self.group_starts)
            ),
            "a pinned edge or frozen band does not exist": not all(
                isinstance(k, int) and 0 <= k < count
                for chosen, count in ((self.pinned_edges, bands + 1), (self.frozen_bands, bands))
                for k in chosen
            ),
            "a window's length is out of range": not all(
                isinstance(half, int) and 0 < half <= MOST_TAPS // 2 for half in self.half_lengths
            ),
            "a name is unknown": self.scale not in SCALES
            or self.boundary not in ("zeros", "circular")
            or self.taper.name not in (*NAMES, "custom")
            or not set(self.learnable) <= {"response", "edges"},
            "a number is out of range": not (
                0 <= self.inner[0] < self.inner[1] <= bands <= MOST_BANDS + 2
                and 0 <= self.radius < 1
                and 0 <= self.order <= 64
                and 0 <= self.taper.parameter <= 400
                and np.isfinite([*self.transitions, *self.widening, *self.taper.samples]).all()
            ),
        }
        for fault, found in faults.items():
            if found:
                raise ValueError(fault)
        if self.learned is not None and learned != self.parameter_shapes:
            raise ValueError("its learned values have the wrong shape")
        if (np.minimum(supports(self) / self.sample_rate, 1) * self.hops > 1 + 1e-6).any():
            raise ValueError("a hop is too large for its band")
        self.check_size()

    def check_size(self) -> None:
        """Refuse a design whose tables would be huge."""
        total = sum(count * taps for count, taps in group_taps(self)) * (2 * self.order + 1)
        way = "use fewer bands, wider transitions, or less oversampling (oversample, max_hop, hops)"
        within("the filters would hold {} taps at their bands' rates", total, 1 << 23, way)


def require_same_filters(theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    """Refuse a stored design under which the parameters would mean other filters.

    Two requests that resolve to the same numbers are one design. A fixed bank's checkpoint fits a
    learnable bank that starts from its filters.
    """
    if not set(ours) <= {*theirs, *_OPTIONAL}:
        raise ValueError("it is not a FilterBank's; load it into the class that saved it")
    fine_tuning = ours["learnable"] and not theirs["learnable"] and ours["learned"] is None
    resolved, asked = [], []
    for design in (theirs, ours):
        names = _FILTERS if fine_tuning else (*_FILTERS, *_LEARNING)
        stretch = design["request"]["max_stretch"] if "edges" in theirs["learnable"] else None
        resolved.append({name: design.get(name, []) for name in names} | {"max_stretch": stretch})
        learnable = " and ".join(design["learnable"]) or None
        words = {"window": design["taper"]["name"], "learnable": learnable}
        asked.append({name: design[name] for name in _ASKED} | words | design["request"])
    if difference(resolved[0], resolved[1]):
        require_same(*asked)  # The arguments are what a user can change.
        require_same(*resolved)


def supports(design: Design, stretch: float | None = None) -> np.ndarray:
    """The most Hz that each band can span with both its transitions."""
    if stretch is None:
        stretch = design.request.max_stretch if "edges" in design.learnable else 1.0
    lower, upper = np.array(design.transitions[:-1]), np.array(design.transitions[1:])
    widths = np.diff(design.edges) * stretch
    return np.maximum(widths + lower + upper, 2 * np.maximum(lower, upper))


def group_taps(design: Design) -> list[tuple[int, int]]:
    """For each group: its bands, and its decimated taps from time zero on."""
    hops, starts = np.array(design.hops), design.group_starts
    longest = np.maximum.reduceat(design.band_half_lengths, starts) // hops[starts] + 1
    return list(zip(np.diff(starts, append=len(hops)).tolist(), longest.tolist(), strict=True))


def _stored(name: str) -> str:
    return "halves" if name == "half_lengths" else name


def _keys(record: Any) -> list[str]:
    return [_stored(field.name) for field in dataclasses.fields(record)]


def _converted(value: Any, sequence: type) -> Any:
    if isinstance(value, Mapping):
        return {key: _converted(item, sequence) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return sequence(_converted(item, sequence) for item in value)
    return value
