"""The range of every argument, and its check. An error names it, its value and what would do."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])


def whole(name: str, value: Any, *, least: float = 1, most: float = math.inf) -> int:
    """Return `value` as an int from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} = {value!r} is not an integer; pass an int")
    if int(value) < least:
        raise ValueError(f"{name} = {value} is too small; use {least} or more")
    if int(value) > most:
        raise ValueError(f"{name} = {value} is above the limit; use {most} or less")
    return int(value)


def number(name: str, value: Any, **limits: float) -> float:
    """Return `value` as a finite float within `limits`, which are those of `Real`."""
    least, most, above, under = Real(**limits)
    try:
        if isinstance(value, bool | str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {value!r} is not a number; pass a float") from None
    except OverflowError:
        result = math.inf if value > 0 else -math.inf
    for holds, fault in [
        (math.isfinite(result), "not finite; pass a finite number"),
        (result > above, f"too small; use more than {above:g}"),
        (result >= least, f"too small; use {least:g} or more"),
        (result <= most, f"too large; use {most:g} or less"),
        (result < under, f"too large; use less than {under:g}"),
    ]:
        if not holds:
            raise ValueError(f"{name} = {result:.10g} is {fault}")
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


def typed(name: str, value: Any, kind: Any, wanted: str = "a tensor; use torch.as_tensor") -> Any:
    """Return `value` if it is an instance of `kind`. `wanted` names that, and the way out."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}, not {wanted}")
    return value


def within(what: str, count: float, most: int, way: str) -> None:
    """Refuse a size that several arguments make together. `what` has `{}` for the count."""
    if count > most:
        raise ValueError(f"{what.format(f'{count:,.0f}')}, above the limit of {most:,}; {way}")


def shaped(name: str, value: Any, last: Sequence[int | str], way: str) -> None:
    """Refuse an array whose last axes have other sizes. An axis with a name may have any."""
    shape, fixed = tuple(value.shape), [k for k in range(-len(last), 0) if type(last[k]) is not str]
    if len(shape) < len(last) or [shape[k] for k in fixed] != [last[k] for k in fixed]:
        raise ValueError(f"{name} has shape {shape}; pass (..., {', '.join(map(str, last))}){way}")


def sized(name: str, values: Sized, counts: Collection[int], way: str) -> None:
    """Refuse a list whose length is none of `counts`."""
    if len(values) not in counts:
        raise ValueError(f"{name} has {len(values)} entries; {way}")


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes broadcast against each other."""
    pairs = [(first[k], second[k]) for k in range(-min(len(first), len(second)), 0)]
    return all([a == b or a == 1 or b == 1 for a, b in pairs])  # noqa: C419


class Whole(NamedTuple):
    least: float = 1
    most: float = math.inf


class Real(NamedTuple):
    """From `least` to `most`, and strictly between `above` and `under`."""

    least: float = -math.inf
    most: float = math.inf
    above: float = -math.inf
    under: float = math.inf


_PAD_MODES = ["reflect", "constant", "replicate", "circular"]
# Whose arguments, which, and their range or choices. A limit that depends on another argument is
# checked where both are known. `docs/limits.md` shows this table to users.
_TABLE: list[tuple[str, str, Whole | Real | list[str]]] = [
    ("All", "sample_rate sample_frequency", Real(1e-12, 1e15)),
    ("All", "mel_scale", ["htk", "slaney"]),
    ("All", "reduction", ["mean", "sum", "none"]),
    ("All", "length", Whole()),
    ("FilterBank OrthogonalBank PortnoffBank", "n_bands fraction", Whole(1, 8192)),
    ("FilterBank OrthogonalBank FIRBank CQT", "stopband_db accuracy_db", Real(20, 200)),
    ("FilterBank", "bins_per_octave", Whole(1, 1 << 20)),
    ("FilterBank", "overlap", Real(1e-12, 8)),
    ("FilterBank", "transition", Real(1e-30)),
    ("FilterBank", "oversample", Whole(1, 1 << 30)),
    ("FilterBank VaryingBank PortnoffBank", "max_hop hop_length", Whole()),
    ("FilterBank", "max_latency", Real(above=0, most=1e15)),
    ("FilterBank", "max_stretch", Real(above=1, most=64)),
    ("FilterBank", "max_condition", Real(above=1)),
    ("FilterBank", "crossover", ["amplitude", "power"]),
    ("FilterBank", "boundary", ["zeros", "circular"]),
    ("FIRBank CQT", "hops hop_length", Whole(1, 1 << 18)),
    ("FIRBank", "alias_db", Real(1, 120)),
    ("FIRBank", "steps", Whole(1, 200)),
    ("Bandpass CQT", "n_bands bins_per_octave", Whole(1, 4096)),
    ("Bandpass", "n_taps", Whole(1, 1 << 20)),
    ("CQT CQTLoss Chroma", "f_min", Real(above=1e-30)),
    ("CQT", "convention", ["librosa", "nnaudio", "nnaudio2010"]),
    ("CQT", "pad_mode", ["constant", "reflect"]),
    ("CQT", "gamma", Real(0)),
    ("CQT", "filter_scale", Real(above=0, most=1e30)),
    ("CQT MelSpectrogram", "power", Real(above=0, most=8)),
    ("CQT", "harmonics", Real(above=1e-3, most=1e3)),
    ("Chroma CQTLoss", "n_chroma bins_per_octave", Whole(1, 256)),
    ("Chroma", "n_octaves", Whole(1, 16)),
    ("Chroma", "floor", Real(above=1e-18, most=1e18)),
    ("OrthogonalBank", "block", Whole(1, 1 << 20)),
    ("OrthogonalBank", "overlap", Real(1e-12, 0.5)),
    ("FrameBank", "n_fft", Whole(1, 1 << 20)),
    ("FrameBank chebyshev", "stopband_db", Real(1e-3, 300)),
    ("FrameBank", "stopband", ["zero", "alias"]),
    ("FrameBank PortnoffBank", "synthesis", ["sum", "dual"]),
    ("VaryingBank", "n_fft", Whole(8, 1 << 20)),
    ("VaryingBank", "crossfade", ["hann", "bartlett"]),
    ("PortnoffBank BlockTransform", "max_condition", Real(above=1, most=1e12)),
    ("BlockTransform", "size", Whole(1, 2048)),
    ("BandSpectrogram", "n_mels", Whole(1, 8192)),
    ("BandSpectrogram", "hop_length", Whole(1, 10**11)),
    ("BandSpectrogram", "win_length", Whole(1, 10**12)),
    ("BandSpectrogram", "n_fft", Whole(2, 2 * 10**11)),
    ("BandSpectrogram", "n_iter", Whole(0, 10_000)),
    ("MelSpectrogram BandSpectrogram", "pad", Whole(0, 1 << 24)),
    ("MelSpectrogram BandSpectrogram", "pad_mode", _PAD_MODES),
    ("MelSpectrogram", "n_fft", Whole(2, 1 << 16)),
    ("MelSpectrogram", "win_length", Whole(1, 1 << 16)),
    ("MelSpectrogram", "hop_length", Whole(1, 1 << 24)),
    ("MelSpectrogram Fbank", "n_mels num_mel_bins", Whole(1, 4096)),
    ("MelSpectrogram", "f_min f_max", Real(0, 1e15)),
    ("MelSpectrogram", "norm", ["slaney"]),
    ("MelSpectrogram", "padding", ["same"]),
    ("Fbank", "frame_length frame_shift", Real(above=0, most=1e15)),
    ("Fbank", "dither energy_floor min_duration low_freq", Real(0, 1e15)),
    ("Fbank", "high_freq vtln_low vtln_high", Real(-1e15, 1e15)),
    ("Fbank", "preemphasis_coefficient blackman_coeff", Real(0, 1)),
    ("Fbank", "vtln_warp", Real(0.1, 10)),
    ("Fbank", "channel", Whole(-1, 1 << 20)),
    ("Fbank", "window_type", ["povey", "hanning", "hamming", "rectangular", "blackman"]),
    # Learning can raise `delta` by e^15, and float32 must still hold it.
    ("BandSpectrogram PCEN", "floor delta", Real(above=0, most=1e30)),
    ("PCEN", "n_bands", Whole(1, 1 << 20)),
    ("PCEN Leaf", "warmup", Whole(0, 1 << 20)),
    ("PCEN", "smoothing", Real(5e-4, 1)),
    ("PCEN", "alpha root", Real(above=0, most=1)),
    ("Leaf", "n_bands hop_length", Whole(1, 4096)),
    ("Leaf", "win_length", Whole(3, 4096)),
    ("BandLayer", "n_features channels sources in_channels out_channels", Whole(1, 1 << 20)),
    ("BandLayer", "kernel_size stride dilation", Whole(1, 1 << 20)),
    ("BandLayer", "hop_length win_length", Whole(1, 1 << 24)),
    ("BandLayer", "eps", Real(1e-38, 1e30)),
    ("BandLayer", "time_constant", Real(above=1e-9, most=1000)),
    ("BandMap", "complex_as", ["parts", "channels", "magnitude", "complex"]),
    ("StreamingStep", "chunk", Whole(1, 1 << 20)),
    ("RandomEQ", "max_db", Real(0, 120)),
    ("RandomEQ BandDropout", "p", Real(0, 1)),
    ("SubbandLoss CQTLoss", "linear_weight log_weight", Real(0, 1e15)),
    # Derivatives divide by the floor, and must stay inside float32.
    ("SubbandLoss CQTLoss", "floor", Real(above=1e-19, most=1e15)),
    ("GriffinLim", "n_iter", Whole(0, 1_000_000)),
    ("GriffinLim", "momentum", Real(0, under=1)),
    ("Alias", "size n_fft", Whole(1, 1 << 30)),
    ("Alias", "first_bin", Whole(-math.inf)),
    ("chebyshev kaiser blackman_harris cosine_modulated", "length", Whole(3, 1 << 20)),
    ("monotone_chebyshev", "length", Whole(3, 511)),
    ("monotone_chebyshev", "stopband_db", Real(20, 120)),
    ("kaiser", "stopband_db", Real(above=13.3, most=250)),
    ("cosine_modulated", "stopband_db", Real(above=21, most=250)),
    ("cosine_modulated", "n_bands", Whole(2, 1 << 20)),
    ("blackman_harris", "terms", Whole(3, 4)),
    ("gammatone", "order", Whole(1, 16)),
    ("gammatone", "n_fft", Whole(2, 1 << 20)),
    ("main_lobe", "n_fft", Whole(1, 1 << 40)),
]
RANGES = {(of, n): rule for ofs, names, rule in _TABLE for of in ofs.split() for n in names.split()}


def argument(of: str, name: str, value: Any, label: str | None = None) -> Any:
    """`value`, if it is in the table's range. A `label` such as `"hops[3]"` names it in errors."""
    rule, label = RANGES[of, name], label or name
    if isinstance(rule, Whole):
        return whole(label, value, least=rule.least, most=rule.most)
    if isinstance(rule, Real):
        return number(label, value, **rule._asdict())
    return one_of(label, value, rule)


def checked(*owners: str) -> Callable[[F], F]:
    """Hold a function's arguments to the rows of the first of `owners` that has one, or of "All".

    That covers those annotated as `int`, `float` or `str`, with or without `None`. One annotated
    as `bool` needs no row. The function gets them as Python's own types.
    """

    def check(name: str, kind: Any, value: Any) -> Any:
        if kind is None or (value is None and isinstance(None, kind)):
            return value
        if kind in (bool, bool | None):
            return flag(name, value)
        of = next((of for of in (*owners, "All") if (of, name) in RANGES), None)
        return value if of is None else argument(of, name, value)

    def decorate(function: F) -> F:
        parameters, plain = inspect.signature(function).parameters, [int, float, str, bool]
        plain += [kind | None for kind in plain]  # type: ignore[misc]
        kinds = {n: p.annotation for n, p in parameters.items() if p.annotation in plain}

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            first = [check(n, kinds.get(n), a) for n, a in zip(parameters, args, strict=False)]
            rest = {name: check(name, kinds.get(name), value) for name, value in kwargs.items()}
            return function(*first, *args[len(first) :], **rest)

        return cast(F, wrapper)

    return decorate


def few(name: str, values: Any, most: int) -> Any:
    """Return `values` if it has at most `most` entries. They are counted without being read."""
    if hasattr(values, "shape"):
        count = math.prod(values.shape)
    else:
        count = len(values) if isinstance(values, Sized) else 1
    if count > most:
        raise ValueError(f"{name} has {count:,} entries, above the limit; use {most:,} or fewer")
    return values


def as_array(name: str, values: Any, most: int, wanted: str, kinds: str = "biufc") -> np.ndarray:
    """At most `most` numbers, of these kinds of dtype, as float64 or complex128 on the host."""
    few(name, values, most)
    if isinstance(values, Tensor):
        if values.is_meta:
            raise ValueError(f"{name} is on the meta device; make it with device='cpu' or NumPy")
        values = values.detach().cpu().tolist()
    try:
        array = np.asarray(values)
        if array.dtype.kind not in kinds:
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {values!r:.60} is not numbers; pass {wanted}") from None
    return array.astype(complex if np.iscomplexobj(array) else float)


def finite_array(
    name: str, values: Any, most: int = 1 << 26, wanted: str = "a tensor", ndim: int | None = None
) -> np.ndarray:
    """`as_array`, without NaN or infinity. With `ndim` it has so many axes, none of them empty."""
    array = as_array(name, values, most, wanted)
    if ndim is not None and (array.ndim != ndim or not array.size):
        raise ValueError(f"{name} has shape {array.shape}; pass {wanted}")
    for place in np.argwhere(~np.isfinite(np.atleast_1d(array)))[:1].tolist():
        value = np.atleast_1d(array)[*place]
        raise ValueError(f"{name}{place} = {value} is not finite; pass no NaN or infinity")
    return array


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
