"""The container that every bank's analysis returns."""

import dataclasses
import functools
import json
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ._arguments import broadcasts, flag, shaped, typed, whole
from ._ops import modes
from ._ops.causal import Tape, current_tape, own_gains, own_power, trailing
from ._ops.frames import Clock, Framing, pooled, spread_mask
from ._ops.segments import read_segment
from ._ops.signals import as_parts, from_parts, magnitude, phase, widened
from ._stored import require_readable
from .layout import Layout

_FORMAT = 1


# What torch does not tag as pointwise, though it treats each value alone.
_ELEMENTWISE = (
    "detach cpu cuda contiguous pin_memory dropout complex polar softsign tanhshrink log_sigmoid "
    "hardswish _threshold special_expit absolute negative multiply divide subtract greater less "
    "arctan arcsin arccos isclose zeros_like ones_like full_like rand_like randn_like leaky_relu"
)
_REDUCTIONS = (
    "sum nansum mean nanmean prod max min amax amin median std var norm linalg_vector_norm dist "
    "all any count_nonzero numel allclose equal l1_loss mse_loss smooth_l1_loss huber_loss "
    "binary_cross_entropy binary_cross_entropy_with_logits"
)
_INSTEAD = (
    "bands differ in length, so only elementwise functions and reductions over everything apply. "
    "Use sub.map(fn) for each group, sub.pack() for one tensor, sub.power(hop) for frames, sub.to "
    "to cast, and sub.at, sub.sum(dim), sub.leading_shape or Subbands.stack for leading dimensions"
)


@modes.constant_in_graphs
def _elementwise(name: str) -> bool:
    packet = None if name.endswith("_") else getattr(torch.ops.aten, name, None)
    forms = [getattr(packet, form) for form in packet.overloads()] if packet else []
    tagged = name not in _REDUCTIONS.split() and any(torch.Tag.pointwise in f.tags for f in forms)
    return tagged or name in _ELEMENTWISE.split()


def _applied(func: Callable[..., Any], name: str, /, *args: Any, **kwargs: Any) -> Any:
    """`func` on each group if it is elementwise, or on all values if it reduces them to one."""
    subs = [value for value in (*args, *kwargs.values()) if isinstance(value, Subbands)]
    for other in subs[1:]:
        subs[0]._require_like(other)

    def call(group: "int | None") -> Any:
        def own(value: Any) -> Any:
            if not isinstance(value, Subbands):
                return value
            # With the spare axes, no reduction along one leaves a single number.
            return value.pack()[None, None] if group is None else value.groups[group]

        return func(*[own(v) for v in args], **{key: own(v) for key, v in kwargs.items()})

    reduces = name in _REDUCTIONS.split()
    paired = kwargs.get("reduction") == "none" or (name in ("max", "min") and len(subs) == 2)
    if subs and (_elementwise(name) or (reduces and paired)):
        return subs[0].with_groups([call(g) for g in range(len(subs[0].groups))])
    if subs and reduces and subs[0]._layout.causal:
        subs[0]._require_future(name, "power(hop, causal=True), or for a loss sub.pack()")
    result = call(None) if subs and reduces else ()
    if isinstance(result, tuple) or (isinstance(result, Tensor) and result.dim()):
        raise TypeError(f"{name} does not take Subbands in this way: {_INSTEAD}")
    return result


def _operator(op: Callable[[Any, Any], Tensor]) -> Callable[["Subbands", Any], "Subbands"]:
    return lambda self, other: _applied(op, "add", self, other)


# A dataclass, because DistributedDataParallel looks for tensors in no other kind of object.
@dataclasses.dataclass(eq=False, repr=False)
class Subbands:
    """The bands of a signal, each at its own rate. Banks make these; you need not.

    `len(sub)` counts the bands, `sub[k]` is band `k` with shape `(..., samples)`, and iteration
    gives the bands in order.

    Elementwise operators, methods and torch functions give `Subbands`: `abs(sub).log()`,
    `torch.where(abs(a) > 1, a, b)`, `sub.detach()`. Their other arguments are `Subbands` of the
    same layout, numbers, or tensors that broadcast against each group. Reductions over everything
    give one number: `sub.mean()`, `F.l1_loss(a, b)`. They count every sample once, as in `pack()`,
    so a band weighs as much as it has samples, margins included. Methods that end in `_` are
    refused.

    The leading dimensions are the signal's, `(...)` in `(..., time)`. `at`, `unsqueeze`, `squeeze`,
    `sum`, `unbind` and `stack` see only those, so their `dim=-1` is the last leading dimension.
    They broadcast from the right, as a tensor's do: for `(batch,)` against `(batch, sources)`,
    write `sub.unsqueeze(-1) * masks`.

    It is a pytree, collates in a `DataLoader`, pickles, and loads with `weights_only=True` once
    `torchbank` is imported.

    Attributes:
        groups: The storage: one `(..., bands_in_group, samples)` tensor for each run of
            neighbouring bands of equal hop.

    Examples:
        >>> import torchbank as tb
        >>> sub = tb.FilterBank([0, 1000, 4000], 8000)(torch.zeros(3, 800))
        >>> len(sub), sub.hops, sub.length
        (2, (4, 1), 800)
        >>> sub.power(100).shape
        torch.Size([3, 2, 9])
        >>> torch.sigmoid(abs(sub)).mean()
        tensor(0.5000)
    """

    groups: tuple[Tensor, ...]
    # The signal's length is the shape of this empty (..., length, 0) tensor. As an integer it
    # would go stale under torch.export, or break vmap.
    _extent: Tensor
    _layout: Layout

    @staticmethod
    def _make(groups: Iterable[Tensor], length: int, layout: Layout) -> "Subbands":
        groups = tuple(groups)
        shape = *groups[0].shape[:-2], length, 0
        extent = as_parts(groups[0]).new_empty(shape, dtype=torch.float32)
        return Subbands(groups, extent, layout)

    @property
    def hops(self) -> tuple[Any, ...]:
        """Each band's hop in samples: integers, or `Fraction`s if the bank's are not whole."""
        return self._layout.band_hops

    @property
    def start(self) -> int:
        """The sample of the input at which the bands begin."""
        return self._layout.start

    @property
    def length(self) -> int:
        """The number of samples of the input."""
        return self._extent.shape[-2]

    @property
    def sample_rate(self) -> float:
        """The input's sample rate in Hz; 1 if the bank has none."""
        return self._layout.sample_rate

    @property
    def group_slices(self) -> tuple[slice, ...]:
        """Which bands each group holds."""
        return self._layout.group_slices

    @property
    def leading_shape(self) -> torch.Size:
        """The signal's dimensions before time, such as `(batch, channels)`."""
        return self.groups[0].shape[: -3 if self._layout.framed else -2]

    def __len__(self) -> int:
        return self._layout.n_bands

    def _locate(self, band: int) -> tuple[int, int]:
        if isinstance(band, (slice, tuple)):
            raise TypeError(f"{band} is not a band number; use list(sub)[...], or sub.at[...]")
        position = operator.index(band) + (len(self) if band < 0 else 0)
        for group, bands in enumerate(self.group_slices):
            if bands.start <= position < bands.stop:
                return group, position - bands.start
        raise IndexError(f"band {band} does not exist; use 0 to {len(self) - 1}")

    def __getitem__(self, band: int) -> Tensor:
        group, row = self._locate(band)
        return self.groups[group].select(-2, row)

    def __iter__(self) -> Iterator[Tensor]:
        return iter([band for group in self.groups for band in group.unbind(-2)])

    def __repr__(self) -> str:
        return (
            f"Subbands({len(self)} bands in {len(self.groups)} groups, "
            f"batch={tuple(self.groups[0].shape[:-2])}, length={self.length}, start={self.start}, "
            f"dtype={self.groups[0].dtype})"
        )

    def times(self, band: int) -> Tensor:
        """The time in seconds of each sample of a band, `(samples,)` in float64.

        For a bank that works frame by frame, the times are from the start of the frame.
        """
        clock, y = self._layout.clock(self._locate(band)[0]), self[band]
        places = torch.arange(y.shape[-1], dtype=modes.widest(y.device), device=y.device)
        return (clock.first + places * clock.hop) / self.sample_rate

    def with_groups(self, tensors: Iterable[Tensor]) -> "Subbands":
        """The same layout with new values. Leading dimensions and dtype may change."""
        groups = _replacing(self.groups, tensors, "group", 2)
        return Subbands._make(groups, self.length, self._layout)

    def with_bands(self, bands: Iterable[Tensor]) -> "Subbands":
        """Undo `list(sub)`: the same layout with one new `(..., samples)` tensor for each band."""
        bands = _replacing(list(self), bands, "band", 1)
        return self.with_groups([torch.stack(bands[part], -2) for part in self.group_slices])

    @property
    def at(self) -> "_Indexer":
        """Indexes the leading dimensions: `sub.at[0]` is an item, `sub.at[..., 1]` a channel."""
        return _Indexer(self)

    def _leading(self, dim: int, *, new: bool = False) -> int:
        """`dim` counted from the front, as one of the leading dimensions or a `new` one."""
        dim, count = whole("dim", dim, least=-math.inf), len(self.leading_shape) + new
        if not -count <= dim < count:
            way = f"use {-count} to {count - 1}" if count else "add one with unsqueeze(0)"
            raise IndexError(
                f"dim = {dim} is not among the leading dimensions, {tuple(self.leading_shape)}, "
                f"which leave out bands and samples; {way}"
            )
        return dim % count

    def unsqueeze(self, dim: int) -> "Subbands":
        """Add a leading dimension of size 1; `dim=-1` puts it just before the bands."""
        dim = self._leading(dim, new=True)
        return self._map_parts(lambda group: group.unsqueeze(dim))

    def squeeze(self, dim: int) -> "Subbands":
        """Remove a leading dimension if its size is 1."""
        dim = self._leading(dim)
        return self._map_parts(lambda group: group.squeeze(dim))

    def sum(self, dim: int | None = None) -> Any:
        """Add up along a leading dimension, such as that of the sources; by default, everything."""
        if dim is None:
            return _applied(torch.sum, "sum", self)
        dim = self._leading(dim)
        return self._map_parts(lambda group: group.sum(dim))

    def unbind(self, dim: int = 0) -> tuple["Subbands", ...]:
        """The slices along a leading dimension."""
        dim = self._leading(dim)
        rows = zip(*[as_parts(group).unbind(dim) for group in self.groups], strict=True)
        return tuple([self._with_parts(row) for row in rows])

    @staticmethod
    def stack(parts: Iterable["Subbands"], dim: int = 0) -> "Subbands":
        """Join bands of one bank, length and leading shape along a new leading dimension."""
        parts = _several(parts)
        shape = tuple(parts[0].leading_shape)
        for p, part in enumerate(parts):
            parts[0]._require_like(part)
            if tuple(part.leading_shape) != shape:
                raise ValueError(
                    f"parts[{p}] has leading shape {tuple(part.leading_shape)} and parts[0] has "
                    f"{shape}; give all the same"
                )
        dim = parts[0]._leading(dim, new=True)
        columns = zip(*[part.groups for part in parts], strict=True)
        if len({part.groups[0].is_complex() for part in parts}) > 1:
            return parts[0].with_groups([torch.stack(column, dim) for column in columns])
        stacked = [torch.stack([as_parts(group) for group in column], dim) for column in columns]
        return parts[0]._with_parts(stacked)

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Subbands":
        """Apply `fn` to each group, `(..., bands_in_group, samples)`."""
        return self.with_groups([fn(group) for group in self.groups])

    def _map_parts(self, fn: Callable[[Tensor], Tensor]) -> "Subbands":
        """`map` on the groups as real tensors, with a last axis for their parts."""
        return self._with_parts([fn(as_parts(group)) for group in self.groups])

    def _with_parts(self, tensors: Sequence[Tensor]) -> "Subbands":
        return self.with_groups(map(from_parts, tensors, self.groups))

    def to(self, *args: Any, **kwargs: Any) -> "Subbands":
        """`Tensor.to` on each group. A real dtype sets the precision: complex stays complex."""
        options = {name: value for name, value in kwargs.items() if name != "copy"}
        device, dtype, non_blocking = modes.parse_to(*args, **options)
        if self.groups[0].is_complex() and dtype is not None and dtype.is_floating_point:
            dtype = torch.promote_types(torch.complex64, dtype)
            copy = kwargs.get("copy", False)
            return self.map(lambda group: group.to(device, dtype, non_blocking, copy))
        return self.map(lambda group: group.to(*args, **kwargs))

    def _require_like(self, other: "Subbands") -> None:
        if other._layout != self._layout or other.length != self.length:
            raise ValueError(
                f"{self!r} and {other!r} do not match; use the same bank, and pad or crop the "
                "signals to one length"
            )

    __add__ = __radd__ = _operator(lambda a, b: a + b)
    __mul__ = __rmul__ = _operator(lambda a, b: a * b)
    __sub__, __rsub__ = _operator(lambda a, b: a - b), _operator(lambda a, b: b - a)
    __truediv__, __rtruediv__ = _operator(lambda a, b: a / b), _operator(lambda a, b: b / a)
    __pow__, __rpow__ = _operator(lambda a, b: a**b), _operator(lambda a, b: b**a)
    __lt__, __le__ = _operator(lambda a, b: a < b), _operator(lambda a, b: a <= b)
    __gt__, __ge__ = _operator(lambda a, b: a > b), _operator(lambda a, b: a >= b)
    __and__, __or__ = _operator(lambda a, b: a & b), _operator(lambda a, b: a | b)
    __eq__, __ne__ = _operator(lambda a, b: a == b), _operator(lambda a, b: a != b)  # type: ignore[assignment]
    __hash__ = object.__hash__
    # Without this, a NumPy number on the left would take the bands for a sequence.
    __array_ufunc__ = None

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if args and isinstance(args[0], Subbands) and hasattr(Subbands, func.__name__):
            own = getattr(args[0], func.__name__)
            return own if isinstance(own, Subbands) else own(*args[1:], **(kwargs or {}))
        return _applied(func, func.__name__, *args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if hasattr(Tensor, name) and (_elementwise(name) or name in _REDUCTIONS.split()):
            return functools.partial(_applied, getattr(Tensor, name), name, self)
        if name in ("dtype", "device", "requires_grad", "is_complex"):
            return getattr(self.groups[0], name)
        raise AttributeError(f"Subbands has no {name}: {_INSTEAD}")

    def __bool__(self) -> bool:
        raise TypeError("Subbands hold many values and have no truth; use sub.any() or sub.all()")

    def __invert__(self) -> "Subbands":
        return self.map(torch.bitwise_not)

    def __neg__(self) -> "Subbands":
        return self.map(torch.neg)

    def abs(self) -> "Subbands":
        """The magnitudes, with finite gradients at and near zero."""
        return self.map(magnitude)

    __abs__ = abs

    def angle(self) -> "Subbands":
        """The phases in radians, with finite gradients at and near zero, where the phase is 0."""
        return self.map(phase)

    def conj(self) -> "Subbands":
        """The complex conjugates."""
        return self.map(lambda group: group.conj().resolve_conj())

    @property
    def real(self) -> "Subbands":
        """The real parts."""
        return self.map(torch.real)

    @property
    def imag(self) -> "Subbands":
        """The imaginary parts, which are zero for real bands."""
        return self.map(lambda group: group.imag if group.is_complex() else torch.zeros_like(group))

    def scale(self, gains: Tensor | Sequence[float]) -> "Subbands":
        """Multiply each band by a linear gain; `gains` is `(..., bands)`, real or complex."""
        first = self.groups[0]
        if not isinstance(gains, Tensor):
            gains = torch.as_tensor(gains, dtype=first.dtype, device=first.device)
        shaped("gains", gains, [len(self)], ", one gain a band")
        values = as_parts(gains).unsqueeze(-2)
        values = from_parts(values.unsqueeze(-4) if self._layout.framed else values, gains)
        return self.with_groups(map(_times, self.groups, self._by_group(values)))

    def _by_group(self, values: Tensor) -> Sequence[Tensor]:
        """The rows of `(..., bands, frames)` that belong to each group."""
        counts = list(self._layout.counts)
        if not values.is_complex():
            return values.split(counts, -2)
        return [from_parts(part, values) for part in as_parts(values).split(counts, -3)]

    def _require_whole(self, what: str, instead: str = "join all the pieces") -> None:
        self._require_timeline(what)
        if not self._layout.whole:
            raise ValueError(
                f"{what} needs a whole signal, but these bands are a piece of a stream; {instead}"
            )

    def _require_future(self, what: str, instead: str) -> None:
        """Refuse, for something that looks ahead, both a piece and a step's whole clip."""
        if self._layout.causal or not self._layout.whole:
            raise ValueError(
                f"{what} looks ahead, but these bands are a stream's; "
                f"in a StreamingStep, use {instead}"
            )

    def _tape(self, what: str) -> Tape | None:
        """Where something causal keeps its past, or `None` for a whole signal."""
        tape = current_tape() if self._layout.causal and not self._layout.whole else None
        if tape is None:
            instead = "call it in the process of a StreamingStep, or join all the pieces"
            self._require_whole(what, instead)
        return tape

    def _frames(self, what: str, hop_length: int, causal: bool) -> tuple[int, list[Clock]]:
        """How many frames `power` has, and when each group's samples fall, from frame 0."""
        tape, clocks = self._tape(what), [self._layout.clock(g) for g in range(len(self.groups))]
        if not flag("causal", causal):
            self._require_future(f"{what} without causal=True", "causal=True, in training too")
            return 1 + self.length // hop_length, clocks
        if tape is not None and self.length % hop_length:
            sizes = [n for n in range(1, self.length + 1) if self.length % n == 0]
            nearest = [n for n in sizes if n < hop_length][-1:]
            nearest += [n for n in sizes if n > hop_length][:1]
            raise ValueError(
                f"hop_length = {hop_length} does not divide the step's chunk of {self.length}; use "
                f"{' or '.join(map(str, nearest))}, or a chunk that is a multiple of it"
            )
        (samples, steps), held = self._layout.hops[0], self.groups[0].shape[-1]
        n_frames = (held * samples + steps * hop_length - 1) // (steps * hop_length)
        return n_frames, [Clock(c.first - self.start, c.samples, c.steps) for c in clocks]

    def _require_timeline(self, what: str) -> None:
        if self._layout.framed:
            raise ValueError(
                f"{what} needs one time axis, but these bands come frame by frame; "
                "work on sub.groups, or use a FilterBank"
            )

    def power(
        self,
        hop_length: int,
        *,
        win_length: int | None = None,
        antialias: bool = True,
        causal: bool = False,
    ) -> Tensor:
        """The mean of `|y|^2` under a Hann window of unit sum, at one frame rate for all bands.

        Args:
            hop_length: Frame `t` is centred on sample `t * hop_length`. At most 10^11.
            win_length: The window's span in samples, at most 10^12, by default three frame hops.
                A band is never averaged over less than six of its own samples.
            antialias: Whether to smooth the window where it spans under twelve of a band's samples
                and they do not divide the hop, so that the power depends less on where they fall.
            causal: Whether frame `t` is the plain mean over the `hop_length` samples from
                `start + t * hop_length` on, as a `StreamingStep` needs. A band with no sample there
                gives its latest. With a `win_length`, it is a Hann window that ends where they do.

        Returns:
            `(..., bands, 1 + length // hop_length)`. If causal, one frame for each `hop_length`
            that the bands span: `chunk // hop_length` in a step.
        """
        framing = Framing.checked(hop_length, win_length, antialias)
        n_frames, clocks = self._frames("power", framing.hop_length, causal)
        groups = [widened(group) for group in self.groups]
        if causal and win_length is None:
            pairs = zip(groups, clocks, strict=True)
            return torch.cat([own_power(y, c, framing.hop_length, n_frames) for y, c in pairs], -2)
        if causal:
            for g, clock in enumerate(clocks):
                groups[g], clocks[g] = trailing(groups[g], clock, framing, self._tape("power"))
        elif self._layout.periodic:
            samples, steps = self._layout.hops[0]
            framing = framing.for_period(groups[0].shape[-1] * samples // steps)
            for g, clock in enumerate(clocks):
                extra, period = int(framing.half(clock.hop) / clock.hop) + 1, groups[g].shape[-1]
                groups[g] = read_segment(groups[g], -extra, period + 2 * extra, period)
                clocks[g] = Clock(clock.first - extra * clock.hop, clock.samples, clock.steps)
        return pooled(groups, clocks, framing, n_frames)

    def apply_mask(self, mask: Tensor, hop_length: int, *, causal: bool = False) -> "Subbands":
        """Multiply by a mask given at one frame rate, interpolated linearly to each band's rate.

        Args:
            mask: `(..., bands, 1 + length // hop_length)`, the shape of `power(hop_length)`, real
                or complex. The end frames are held through the margins. It has as many leading
                dimensions as the bands, and those of size 1 broadcast: for a mask a source, call
                `sub.unsqueeze(-1).apply_mask(masks, hop_length)`.
            hop_length: The samples between frames.
            causal: Whether the frames are those of `power(hop_length, causal=True)`, as a
                `StreamingStep` needs. Each gain is then held over its own frame's samples.
        """
        hop_length = Framing.checked(hop_length, None, antialias=False).hop_length
        n_frames, clocks = self._frames("apply_mask", hop_length, causal)
        typed("mask", mask, Tensor)
        shape = (*self.groups[0].shape[:-2], len(self), n_frames)
        alike = mask.dim() == len(shape) and tuple(mask.shape[-2:]) == shape[-2:]
        if not alike or not broadcasts(mask.shape, shape):
            raise ValueError(
                f"mask has shape {tuple(mask.shape)}; pass {shape}, the shape of "
                f"sub.power({hop_length}{', causal=True' * causal}). For several masks a signal, "
                "first make room for them with sub.unsqueeze(-1)"
            )
        mask = widened(mask) if mask.is_floating_point() or mask.is_complex() else mask.float()
        spread = own_gains if causal else spread_mask
        each = zip(self.groups, self._by_group(mask), clocks, strict=True)
        return self.with_groups(
            [_times(y, spread(m, c, hop_length, y.shape[-1])) for y, m, c in each]
        )

    def pack(self) -> Tensor:
        """All coefficients as one tensor, `(..., total)`, band after band."""
        return torch.cat([group.flatten(-2) for group in self.groups], -1)

    def unpack(self, tensor: Tensor) -> "Subbands":
        """Undo `pack`: this layout with the values of a `(..., total)` tensor."""
        shapes = [group.shape[-2:] for group in self.groups]
        sizes = [bands * count for bands, count in shapes]
        shaped("tensor", tensor, [sum(sizes)], ", as from pack()")
        parts = zip(tensor.split(sizes, -1), shapes, strict=True)
        return self.with_groups([part.unflatten(-1, shape) for part, shape in parts])

    def crop(self) -> "Subbands":
        """Keep only what lies from the input's first sample to its last.

        The margins hold part of the signal's two ends, so the result is for features: `inverse`
        refuses it.
        """
        self._require_whole("crop")
        if self._layout.cropped:
            return self
        if self._layout.stride > 1:
            raise ValueError("sub comes from a BandConv with a stride; crop the bands before that")
        groups = []
        for group, (samples, steps) in zip(self.groups, self._layout.hops, strict=True):
            first = max(-self.start, 0) * steps // samples
            stop = ((self.length - min(self.start, 0)) * steps + samples - 1) // samples
            groups.append(group[..., first:stop])
        old, start = self._layout, max(self.start, 0)
        kept = old.key, old.counts, old.hops, old.sample_rate, start, old.phase
        return Subbands._make(groups, self.length, Layout(*kept, cropped=True))

    @staticmethod
    def cat(parts: Iterable["Subbands"]) -> "Subbands":
        """Join consecutive pieces, such as a stream's, in time.

        Each piece must begin where the last one ends. The bands of separately analysed clips do
        not, since their margins overlap. Without margins (cropped or circular) they join if each
        is a whole number of hops long, but only as features: `inverse` refuses the result. The
        chunks of a `StreamingStep` carry no position, and join in the order given.
        """
        parts = _several(parts)
        first = parts[0]
        first._require_timeline("cat")
        samples, steps = first._layout.hops[0]
        end, length, layout = first.start, 0, first._layout
        for p, part in enumerate(parts):
            place: Any = {"start": first.start, "head": layout.head, "tail": layout.tail}
            if dataclasses.replace(part._layout, **place) != first._layout:
                raise ValueError(f"parts[{p}] is {part!r}, from another bank than parts[0]")
            # Pieces without margins carry no position of their own, and join if they are whole.
            abuts = part.start == first.start == 0 and end == length
            chunks = layout.causal and not layout.whole
            if part.start != end and not (abuts or chunks):
                raise ValueError(
                    f"parts[{p}] starts at sample {part.start}, but the parts before it end at "
                    f"{end}; pass a stream's pieces in order, or join the audio and analyse that"
                )
            if part.start != end and not (layout.separable or chunks):
                layout = dataclasses.replace(layout, cropped=True, periodic=False)
            end += part.groups[0].shape[-1] * samples // steps
            length += part.length
        columns = zip(*(part.groups for part in parts), strict=True)
        layout = dataclasses.replace(layout, tail=parts[-1]._layout.tail)
        return Subbands._make([torch.cat(column, -1) for column in columns], length, layout)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "groups": list(self.groups),
            "length": self.length,
            "layout": dataclasses.asdict(self._layout),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_readable(state["format"], "Subbands", _FORMAT)
        layout = Layout.from_dict(state["layout"])
        vars(self).update(vars(Subbands._make(state["groups"], state["length"], layout)))


@dataclasses.dataclass
class _Indexer:
    """What `Subbands.at` returns."""

    sub: Subbands

    def __getitem__(self, index: Any) -> Subbands:
        index = index if isinstance(index, tuple) else (index,)
        index = *index, *[slice(None)] * (3 + self.sub._layout.framed)
        try:
            return self.sub._map_parts(lambda group: group[index])
        except IndexError as error:
            raise IndexError(
                f"the index does not fit the leading dimensions, {tuple(self.sub.leading_shape)}; "
                "bands and samples are indexed with sub[band] and sub.groups"
            ) from error


def _replacing(olds: Sequence[Tensor], news: Any, what: str, axes: int) -> list[Tensor]:
    """`news`, if they keep the last `axes` of `olds` and agree in the others."""
    if len(news := list(news)) != len(olds):
        raise ValueError(f"got {len(news)} tensors; pass one a {what}, {len(olds)}")
    for k, (new, old) in enumerate(zip(news, olds, strict=True)):
        typed(f"{what} {k}", new, Tensor)
        if new.shape[-axes:] != old.shape[-axes:] or new.shape[:-axes] != news[0].shape[:-axes]:
            raise ValueError(
                f"{what} {k} has shape {tuple(new.shape)}; keep its {'bands and ' * (axes - 1)}"
                f"samples, {tuple(old.shape[-axes:])}, and give all the same leading dimensions"
            )
    return news


def _several(parts: Iterable[Subbands]) -> list[Subbands]:
    parts = list(parts)
    if not parts or not all([isinstance(part, Subbands) for part in parts]):  # noqa: C419
        raise ValueError("parts must be one or more Subbands")
    return parts


def _times(group: Tensor, gains: Tensor) -> Tensor:
    """Multiply in the bands' precision: float64 gains do not turn float32 bands into float64."""
    if gains.dtype in (torch.float64, torch.complex128) and group.dtype != gains.dtype:
        precision = group.real.dtype
        # Dynamo cannot trace dtype.to_complex.
        least = torch.complex64 if gains.is_complex() else precision
        gains = gains.to(torch.promote_types(precision, least))
    if modes.exporting() and group.is_complex() and not gains.is_complex():
        # ONNX would make the gains complex first, in a dozen operators.
        return torch.view_as_complex(as_parts(group) * gains[..., None])
    return group * gains


def _flatten_with_keys(sub: Subbands) -> tuple[list[tuple[Any, Any]], Layout]:
    return [(modes.GetAttrKey(n), getattr(sub, n)) for n in ("groups", "_extent")], sub._layout


def _collate(batch: Sequence[Subbands], *, collate_fn_map: Any = None) -> Subbands:
    for sub in batch:
        batch[0]._require_like(sub)
    columns = zip(*(sub.groups for sub in batch), strict=True)
    return batch[0].with_groups([modes.collate(c, collate_fn_map=collate_fn_map) for c in columns])


modes.register_pytree_node(
    Subbands,
    lambda sub: ([sub.groups, sub._extent], sub._layout),
    lambda children, layout: Subbands(*[*children, layout]),
    serialized_type_name="torchbank.Subbands",
    to_dumpable_context=lambda layout: json.dumps(dataclasses.asdict(layout)),
    from_dumpable_context=lambda text: Layout.from_dict(json.loads(text)),
    flatten_with_keys_fn=_flatten_with_keys,
)
modes.default_collate_fn_map[Subbands] = _collate
torch.serialization.add_safe_globals([Subbands])
