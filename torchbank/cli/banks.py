"""The bank that the options choose. The library holds each number to its range."""

import contextlib
import json
import math
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from .. import CQT, FilterBank
from . import tables
from .columns import read_text
from .quantities import Quantity

SCALES = {
    "octave": "IEC 61260 bands, N to an octave: 1 for octaves, 3 for third octaves",
    "mel": "N bands equally wide in mel",
    "erb": "N bands equally wide on the ERB scale",
    "bark": "N bands equally wide in Bark",
    "linear": "N bands equally wide in Hz",
    "cqt": "N constant-Q bands",
}
_RANGE = ("f_min", "f_max", "bins_per_octave")
_FILTERS = ("stopband_db", "overlap", "transition", "crossover", "window")
_RATES = ("max_latency", "oversample", "max_hop")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def _named_by_flags(args: Namespace, **flags: str) -> Iterator[None]:
    """Turn `f_max = 9000` in the library's messages into `--f-max 9000`."""
    flags = {name: _flag(name) for name in vars(args)} | flags
    try:
        yield
    except ValueError as error:
        names = rf"\b(?=\w+_|\w+ ?=)({'|'.join(flags)})\b( ?= ?)?"
        message = re.sub(names, lambda m: flags[m[1]] + " " * bool(m[2]), str(error))
        raise ValueError(message) from None


def filter_bank(
    args: Namespace, sample_rate: float | None, edges: Sequence[Quantity] = (), **defaults: str
) -> FilterBank:
    """`edges` are those of a file of gains, and `defaults` the command's own for other options."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    options = {name: given[name] for name in (*_RANGE, *_FILTERS, *_RATES) if name in given}
    chosen = next((name for name in (*SCALES, "edges", "bank") if name in given), None)
    if edges and chosen and args.edges != args.gains:
        raise ValueError(f"{args.gains} has its own edges; leave out --{chosen}")
    kind = chosen or ("edges" if edges else args.default_bands[0])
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
    if kind == "edges":
        inner = tables.in_spectrum(edges or tables.read_edges(args.edges), sample_rate)
    count, options = given.get(kind, args.default_bands[1]), defaults | options
    with _named_by_flags(args, n_bands=f"--{kind}", fraction=f"--{kind}"):
        if kind == "edges":
            # With both ends given, the outer bands count in the choice of transitions too.
            return FilterBank(sorted({0.0, *inner, sample_rate / 2}), sample_rate, **options)
        size = "fraction" if kind == "octave" else "n_bands"
        return getattr(FilterBank, kind)(sample_rate, **{size: count}, **options)


def _stored(path: Path, sample_rate: float | None) -> FilterBank:
    text, advice = read_text(path), "write one with torchbank design --out bank.json"
    try:
        data = json.loads(text)
        if not isinstance(data, dict) or not {"format", "hops"} & set(data):
            raise ValueError(f"not a bank file; pass band edges with --edges, or {advice}")
        bank = FilterBank.from_dict(data).frozen()
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a bank file ({error}); {advice}") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None
    if sample_rate is not None and bank.sample_rate != sample_rate:
        raise ValueError(
            f"{path} is a bank for {bank.sample_rate:g} Hz, not {sample_rate:g} Hz; design it "
            f"again with --sample-rate {sample_rate:g}"
        )
    if sample_rate is not None and not data["onesided"]:
        raise ValueError(f"{path} is a bank for complex signals; audio needs a one-sided one")
    return bank


def constant_q(args: Namespace, sample_rate: int) -> CQT:
    """By default seven octaves, or as many bins as fit under Nyquist."""
    names = "hop_length", "f_min", "n_bands", "bins_per_octave", "gamma", "convention", "power"
    options = {name: getattr(args, name) for name in names}
    if args.n_bands is None:
        octaves = math.log2(sample_rate / 2 / args.f_min) if args.f_min > 0 else 1
        per_octave = min(max(args.bins_per_octave, 1), 1 << 20)
        options["n_bands"] = max(math.ceil(min(octaves - 1e-9, 7) * per_octave), 1)
    with _named_by_flags(args):
        return CQT(sample_rate, **options)
