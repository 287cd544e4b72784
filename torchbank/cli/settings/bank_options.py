"""The options that choose a bank, which every command shares."""

import argparse
import difflib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...banks.filterbank import FilterBank, design_of
from ...design.scales import MOST_BANDS
from ...design.tapers import NAMES
from . import tables
from .quantities import Quantity, frequency
from .text_files import read_text

_SCALES = {
    "octave": "IEC 61260 bands, N to an octave: 1 for octaves, 3 for third octaves",
    "mel": "N bands equally wide in mel",
    "erb": "N bands equally wide on the ERB scale",
    "bark": "N bands equally wide in Bark",
    "linear": "N bands equally wide in Hz",
    "cqt": "N constant-Q bands",
}
_RANGE = ("f_min", "f_max", "bins_per_octave")
_FILTERS = ("stopband_db", "overlap", "transition", "crossover", "window", "max_latency")
_RATES = ("oversample", "max_hop")
# Within these a design refuses what it cannot do, and says why; past them its arithmetic overflows.
_LIMITS: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_SCALES, (1, MOST_BANDS)),
    **dict.fromkeys(("sample_rate", "f_min", "f_max", "transition"), (1e-9, 1e12)),
    **dict.fromkeys(("bins_per_octave", "oversample", "max_hop"), (1, 1 << 30)),
    "overlap": (1e-6, 8),
    "max_latency": (1e-12, 1e12),
}


def add_arguments(
    parser: argparse.ArgumentParser,
    *,
    default: tuple[str, int] = ("octave", 1),
    crossover: str = "amplitude",
    rates: bool = False,
) -> None:
    """Add the options; with `rates`, also those that matter only to users of the subbands."""
    parser.set_defaults(default_scale=default, default_crossover=crossover)
    group = parser.add_argument_group(f"bands (default: --{default[0]} {default[1]})")
    choice = group.add_mutually_exclusive_group()
    for name, meaning in _SCALES.items():
        choice.add_argument(f"--{name}", type=int, metavar="N", help=meaning)
    choice.add_argument(
        "--edges", help="where bands meet, in Hz: a list (250,2k) or a CSV, JSON or TOML file"
    )
    choice.add_argument("--bank", type=Path, metavar="JSON", help="a bank from torchbank design")
    add = group.add_argument
    ends = "edge; for --octave and --cqt, centre"
    add("--f-min", type=frequency, metavar="HZ", help=f"the lowest {ends}")
    add("--f-max", type=frequency, metavar="HZ", help="the highest edge; for --octave, centre")
    add("--bins-per-octave", type=int, metavar="N", help="for --cqt (default: 12)")
    add = parser.add_argument_group("filters").add_argument
    add("--stopband-db", type=float, metavar="DB", help="the attenuation (default: 80)")
    add(
        "--overlap",
        type=float,
        metavar="X",
        help="how far a band reaches past an edge, in widths of the narrower band (default: 0.5)",
    )
    add("--transition", type=frequency, metavar="HZ", help="that distance in Hz instead")
    add(
        "--crossover",
        choices=("amplitude", "power"),
        help=f"whether neighbours cross at -6 or at -3 dB (default: {crossover})",
    )
    add("--window", choices=NAMES, help="the window on each edge (default: chebyshev)")
    if rates:
        add("--max-latency", type=float, metavar="SECONDS", help="a stream's longest delay")
        add("--oversample", type=int, metavar="N", help="a power of two that divides every hop")
        add("--max-hop", type=int, metavar="N", help="a cap on the hops")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _require_in_range(args: argparse.Namespace) -> None:
    for name, (least, most) in _LIMITS.items():
        value = getattr(args, name, None)
        if value is not None and not least <= value <= most and (name, value) != ("f_min", 0):
            span = " to ".join(f"{n:,}" if isinstance(n, int) else f"{n:g}" for n in (least, most))
            raise ValueError(f"{_flag(name)} {value!s:.24} is out of range; use {span}")


def require_in_spectrum(hz: float, place: str, sample_rate: float) -> None:
    if not 0 <= hz <= sample_rate / 2:
        raise ValueError(
            f"{place}: {hz:g} Hz is outside the spectrum, 0 to {sample_rate / 2:g} Hz at a sample "
            f"rate of {sample_rate:g} Hz; change or remove it"
        )


def build(
    args: argparse.Namespace, sample_rate: float | None, *, edges: Sequence[Quantity] = ()
) -> FilterBank:
    """The bank that the options describe. `edges` are those of a file of gains, if it has any."""
    options = {
        name: value
        for name in (*_RANGE, *_FILTERS, *_RATES)
        if (value := getattr(args, name, None)) is not None
    }
    chosen = next((n for n in (*_SCALES, "edges", "bank") if getattr(args, n) is not None), None)
    _require_in_range(args)
    if edges and chosen and not (chosen == "edges" and args.edges == args.gains):
        raise ValueError(f"{args.gains} has its own edges; leave out --{chosen}")
    kind = chosen or ("edges" if edges else args.default_scale[0])
    useless = {"bank": tuple(options), "edges": _RANGE, "cqt": ("f_max",)}
    for name in useless.get(kind, ("bins_per_octave",)):
        if name in options:
            raise ValueError(f"{_flag(name)} does not apply to --{kind}; leave it out")
    if "overlap" in options and "transition" in options:
        raise ValueError("--overlap and --transition set the same distance; give one of them")
    if kind == "bank":
        return _stored(args.bank, sample_rate)
    if sample_rate is None:
        raise ValueError("a design needs --sample-rate, such as --sample-rate 48000")
    options.setdefault("crossover", args.default_crossover)
    if kind == "edges":
        given = edges or tables.read_edges(args.edges)
        for hz, place in given:
            require_in_spectrum(hz, place, sample_rate)
        # With both ends given, the outer bands count in the choice of transitions, as any other.
        limits = sorted({0.0, *(hz for hz, _ in given), sample_rate / 2})
    count = getattr(args, kind) if chosen else args.default_scale[1]
    try:
        if kind == "edges":
            return FilterBank(limits, sample_rate, **options)
        if kind == "cqt":
            return FilterBank.cqt(sample_rate, n_bands=count, **options)
        return getattr(FilterBank, kind)(sample_rate, count, **options)
    except ValueError as error:
        names = "|".join(name for name in (*_RANGE, *_FILTERS, *_RATES) if "_" in name)
        message = re.sub(rf"\b({names}|^overlap|^oversample)\b", lambda m: _flag(m[0]), str(error))
        raise ValueError(re.sub(r"^(n_bands|fraction)\b", f"--{kind}", message)) from None


def _stored(path: Path, sample_rate: float | None) -> FilterBank:
    text, advice = read_text(path), "write one with torchbank design --out bank.json"
    try:
        data = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a bank file ({error}); {advice}") from None
    if not isinstance(data, dict) or not {"format", "hops"} & set(data):
        raise ValueError(f"{path} is not a bank file; pass band edges with --edges, or {advice}")
    try:
        bank = FilterBank.from_dict(data).frozen()
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        # Any bank shows the keys of this format. A later format may have others.
        model = FilterBank([0, 1], 2).to_dict()
        known = data.get("format", model["format"]) == model["format"]
        fault = _wrong_key(data, model, str(error)) if known else None
        raise ValueError(f"{path}: {fault or error}") from None
    if sample_rate is not None and bank.sample_rate != sample_rate:
        raise ValueError(
            f"{path} is a bank for {bank.sample_rate:g} Hz, not {sample_rate:g} Hz; design it "
            f"again with --sample-rate {sample_rate:g}"
        )
    if sample_rate is not None and not design_of(bank).onesided:
        raise ValueError(f"{path} is a bank for complex signals; audio needs a one-sided one")
    return bank


def _wrong_key(data: dict[str, Any], model: dict[str, Any], error: str, at: str = "") -> str | None:
    """In words, a key that `model` lacks, or else a missing one that `error` names."""
    for key, value in data.items():
        if key not in model:
            (near,) = difflib.get_close_matches(key[:60].lower(), model, n=1, cutoff=0)
            return f"the key {at + key[:60]!r} is unknown; the nearest valid one is {at + near!r}"
        nested = isinstance(value, dict) and isinstance(model[key], dict)
        if nested and (fault := _wrong_key(value, model[key], error, f"{key}.")):
            return fault
    for key in model:
        if key not in data and f"'{key}'" in error:
            return f"the key {at + key!r} is missing; write the file again with torchbank design"
    return None
