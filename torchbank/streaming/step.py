"""One step of a stream, with fixed shapes and a state of tensors."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import flag, whole
from .._module import DesignedModule
from .._ops.causal import Tape, swap_tape
from .._ops.fft import round_up
from .._ops.modes import full_precision, symbolic
from .._ops.plan import Filters
from .._ops.signals import as_complex, as_signal
from .._stored import fingerprint
from ..banks.base import layout_of
from ..banks.filterbank import FilterBank, design_of
from ..banks.filtering import (
    FilteringBank,
    complex_groups,
    filters_of,
    geometry_of,
    synthesis_latency,
)
from ..design.duals import latency_budget
from ..features.constant_q import ConstantQ, finished, key_of, lookahead, mirrors, streamed_filters
from ..layout import Layout
from ..subbands import Subbands
from . import direct
from .direct import plan_stages, stage_weights
from .taps import stream_taps

# The filters are worked out a group at a time, at four times their reach, in complex128.
_MOST_TAPS = 1 << 23


class Source(NamedTuple):
    """A fixed bank or transform, as a step sees it.

    Attributes:
        key: Names its filters.
        layout: That of its bands, or `None` if it gives frames.
        ahead: How far analysis looks ahead, in whole largest hops. A bank's bands begin that long
            before the signal, so a stream's first step is the first one offline too.
        dual: How far synthesis may reach ahead and behind, or `None` for no synthesis.
        remedy: What would make a step more accurate.
    """

    bank: Any
    key: str
    layout: Layout | None
    max_hop: int
    real: bool
    ahead: int
    dual: tuple[int, int] | None = None
    remedy: str = "raise the bank's accuracy_db"

    def filters(self) -> Filters:
        if self.layout is None:
            filters = streamed_filters(self.bank)
        else:
            filters = filters_of(self.bank, torch.device("cpu"))
        reach, bands = max(self.ahead, *(self.dual or (0,))), max(g[1] for g in filters.spec.groups)
        if reach * bands > _MOST_TAPS or reach * filters.spec.n_bands > 8 * _MOST_TAPS:
            raise ValueError(
                f"bank has {filters.spec.n_bands} filters that reach up to {reach:,} samples, too "
                "many for a step; use fewer or wider bands, or the streams of any chunk size"
            )
        return filters


def fixed_copy(bank: Any) -> Any:
    """The bank itself if it is fixed, and otherwise one with its present filters."""
    if not isinstance(bank, FilteringBank | ConstantQ):
        raise TypeError(
            f"bank is a {type(bank).__name__}, not a FilterBank, FIRBank or CQT; pass one such as "
            "FilterBank.mel(16_000, 16, max_latency=0.032)"
        )
    if isinstance(bank, ConstantQ):
        return bank if bank.filters is None else copy.deepcopy(bank).requires_grad_(False)
    changes = any(True for _ in bank.parameters()) or any(True for _ in bank.children())
    return bank.frozen() if changes else bank  # type: ignore[operator]


def source_of(bank: Any, synthesis: bool | None) -> Source:
    """Refuses what cannot stream."""
    if synthesis and not isinstance(bank, FilterBank):
        raise ValueError(
            f"synthesis = True, but the inverse of a {type(bank).__name__} iterates over the whole "
            "signal; stream its analysis alone, or use a FilterBank"
        )
    if isinstance(bank, ConstantQ):
        if mirrors(bank):
            raise ValueError(
                "bank has pad_mode='reflect', which mirrors a start that a step has not yet "
                "heard; use pad_mode='constant', or StreamingCQT"
            )
        return Source(bank, key_of(bank), None, bank.hop_length, True, lookahead(bank))
    geometry, layout = geometry_of(bank), layout_of(bank)
    if geometry.periodic:
        raise ValueError("bank has boundary='circular', which needs the end; use boundary='zeros'")
    source = Source(bank, layout.key, layout, geometry.max_hop, geometry.real, geometry.margin)
    if not isinstance(bank, FilterBank):
        return source
    max_latency = design_of(bank).request.max_latency
    remedy = "raise the bank's " + ("max_latency or " if max_latency else "") + "stopband_db"
    if synthesis is False:
        return source._replace(remedy=remedy)
    ahead = behind = min(2 * synthesis_latency(bank), geometry_of(bank, dual=True).overlap)
    if max_latency is not None:
        ahead = min(ahead, latency_budget(max_latency, bank.sample_rate) - geometry.margin)
    return source._replace(dual=(ahead, behind), remedy=remedy)


State = tuple[Tensor, ...]
_MOST_CHUNK = 1 << 20
_MOST_WEIGHTS = 1 << 26
_WANTED_DB = 100


class StreamingStep(DesignedModule):
    """Analysis, your model and synthesis on one chunk: the same shapes in and out on every call.

    `y, state = step(x, state)` gives the offline result, `latency` samples late. The state is a
    flat tuple of tensors, so the step goes through `torch.export`, `torch.compile` and ONNX.

    In `process`, `sub.power` and `sub.apply_mask` are causal. They, `PCEN`, and `BandConv` and
    `BandNorm` with `causal=True` keep their past in the step's state by themselves. So `process`
    must make the same calls on every chunk. Layers that cannot stream refuse.

    Args:
        bank: A `FilterBank`, an `FIRBank`, or a `CQT`, `HarmonicCQT` or `Chroma`. Of one that
            learns, the step takes a copy with the present filters.
        chunk: The samples of a call: a multiple of the bank's largest hop, up to 2^20.
        process: Your model, `process(sub, state) -> (sub, state)`. If it has a method
            `initial_state(batch)` that returns a tensor or a tuple of them, `state` has that form,
            and otherwise it is `()`. With a constant-Q transform, `sub` is its frames.
        synthesis: Whether `y` is a signal. By default it is for a `FilterBank`, the only bank that
            can. Otherwise `y` is what `process` returns, or the bands or frames themselves.

    Warns:
        UserWarning: If `accuracy_db` is under 100.

    Examples:
        >>> import torchbank as tb
        >>> def gate(sub, state):
        ...     power = sub.power(64, causal=True)
        ...     return sub.apply_mask(power / (power + 0.1), 64, causal=True), state
        >>> step = StreamingStep(tb.FilterBank.mel(16_000, 16), 128, gate)
        >>> x, state, chunks = torch.randn(1, 6400), step.initial_state(1), []
        >>> for chunk in x.split(128, -1):
        ...     y, state = step(chunk, state)
        ...     chunks.append(y)
        >>> y = torch.cat(chunks, -1)[:, step.latency :]
        >>> torch.allclose(y, step.offline(x)[:, : y.shape[-1]], atol=1e-4)
        True
    """

    _source: Source

    def __init__(
        self,
        bank: nn.Module,
        chunk: int,
        process: Callable[[Any, Any], tuple[Any, Any]] | None = None,
        *,
        synthesis: bool | None = None,
    ) -> None:
        super().__init__()
        self.bank = fixed_copy(bank)
        self.chunk = whole("chunk", chunk, most=_MOST_CHUNK)
        if process is not None and not callable(process):
            raise TypeError(
                f"process is a {type(process).__name__}; pass a module or a function that takes "
                "(sub, state) and returns (sub, state)"
            )
        self.process = process
        self.synthesis = None if synthesis is None else flag("synthesis", synthesis)
        own = self._own_state(1)
        self._single = isinstance(own, Tensor)
        self._own_shapes = [list(tensor.shape) for tensor in _flat(own, "initial_state")]
        self._build(self.bank._anchor)
        self.register_load_state_dict_post_hook(_follow_bank)
        if self.accuracy_db < _WANTED_DB:
            warnings.warn(
                f"this step is only {self.accuracy_db:.1f} dB from the offline result, since its "
                f"filters ring for longer than it can wait; {self._source.remedy}",
                stacklevel=2,
            )

    @property
    def latency(self) -> int:
        """The samples by which `y` is late. Waiting for a chunk to fill comes on top.

        No output depends on later input, even within a chunk. Bands and frames begin this many
        samples before the signal.
        """
        return self._latency

    @property
    def accuracy_db(self) -> float:
        """How close `y` is to the offline result, measured on white noise without `process`."""
        unit = math.lcm(*[stage.block for side in self._stages for stage in side])
        length, tape = round_up(2 * self._latency + 8192, unit), Tape(None)
        noise = np.random.default_rng(0).standard_normal(length, dtype=np.float32)
        x = torch.from_numpy(noise)
        with torch.device("cpu"), torch.no_grad(), full_precision(x):
            found, expected = self._analysed(x, tape), self.bank(x)
            if self.synthesis:
                found = self._synthesised(found, tape)[self._latency :]
                pairs = [(self.bank.inverse(expected), found)]
            elif self._source.layout is None:
                pairs = [(expected, found[..., self._latency // self._source.max_hop :])]
            else:
                pairs = list(zip(expected.groups, found.groups, strict=True))
            signal = sum(b.abs().square().sum() for _, b in pairs)
            error = sum((a[..., : b.shape[-1]] - b).abs().square().sum() for a, b in pairs)
            return float(10 * torch.log10(torch.as_tensor(signal / error)))

    def _describe(self) -> dict[str, Any]:
        return {}

    def _derive(self) -> dict[str, np.ndarray]:
        with torch.device("cpu"), torch.no_grad():
            self._source = source = source_of(self.bank, self.synthesis)
            self._require_fit(source.max_hop)
            analysis, synthesis, self._latency = stream_taps(
                source.filters(), source.ahead, source.dual
            )
        self.synthesis = source.dual is not None
        sides = [(analysis, False), (synthesis, True)]
        self._stages = [
            plan_stages(groups, self.chunk, synthesis=back, real=source.real)
            for groups, back in sides
        ]
        if (count := sum(stage.size for side in self._stages for stage in side)) > _MOST_WEIGHTS:
            raise ValueError(
                f"bank needs {count:,} weights in a step, above the limit of {_MOST_WEIGHTS:,}; "
                "use fewer or wider bands, or StreamingAnalysis and StreamingSynthesis"
            )
        arrays = {}
        for (groups, back), side in zip(sides, self._stages, strict=True):
            for s, own in enumerate(stage_weights(groups, side, synthesis=back, real=source.real)):
                for kind, values in zip(("matrix", "basis"), own, strict=False):
                    arrays[f"{kind}.{back:d}.{s}.True"] = np.ascontiguousarray(values)
                    arrays[f"{kind}.{back:d}.{s}.False"] = values.astype(np.float32, order="C")
        if source.layout is not None:
            self._clip_layout = dataclasses.replace(source.layout, causal=True)
            self._chunk_layout = dataclasses.replace(self._clip_layout, head=False, tail=False)
        described = [source.key, self.chunk, self.synthesis, self._own_shapes]
        self._tag = 2 + int(fingerprint({"step": described}), 16) % 999_983
        return arrays

    def _require_fit(self, max_hop: int) -> None:
        if self.chunk % max_hop:
            above = round_up(self.chunk, max_hop)
            nearest = " or ".join(str(size) for size in (above - max_hop, above) if size)
            other = "a bank whose hops divide the chunk"
            if isinstance(self.bank, FilterBank):
                other = f"a bank with max_hop={self.chunk & -self.chunk}"
            raise ValueError(
                f"chunk = {self.chunk} is not a multiple of the bank's largest hop, {max_hop}; "
                f"use {nearest}, or {other}"
            )

    def _weights(self, back: bool, like: Tensor) -> list[direct.Weights]:
        double, found = like.dtype in (torch.float64, torch.complex128), []
        for s, stage in enumerate(self._stages[back]):
            name, basis = f"{int(back)}.{s}.{double}", None
            if stage.rank < stage.block:
                basis = self._constant(f"basis.{name}", like.device)
            found.append((self._constant(f"matrix.{name}", like.device), basis))
        return found

    def _own_state(self, batch: int) -> Any:
        start = getattr(self.process, "initial_state", None)
        return () if start is None else start(batch)

    def _processed(self, sub: Any, own: Any, tape: Tape | None) -> tuple[Any, Any]:
        if self.process is None:
            return sub, own
        outer = swap_tape(tape)
        try:
            result = self.process(sub, own)
        finally:
            swap_tape(outer)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(
                f"process returned a {type(result).__name__}; return the pair (sub, state)"
            )
        if self.synthesis and not isinstance(result[0], Subbands):
            raise TypeError(
                f"process returned a {type(result[0]).__name__} in place of Subbands; return the "
                "bands, or build the step with synthesis=False to get this result as it is"
            )
        return result

    def _analysed(self, x: Tensor, tape: Tape) -> Any:
        x = x if self._source.real else as_complex(x)
        with full_precision(x):
            groups = direct.analyse(x, self._stages[0], self._weights(False, x), tape)
        if self._source.layout is None:
            return finished(self._source.bank, groups)
        return Subbands._make(groups, x.shape[-1], self._chunk_layout)

    def _synthesised(self, sub: Subbands, tape: Tape) -> Tensor:
        groups = complex_groups(self.bank, sub)
        with full_precision(groups[0]):
            y = direct.synthesise(groups, self._stages[1], self._weights(True, groups[0]), tape)
        return y if self._source.real else torch.view_as_complex(y.unflatten(-1, (-1, 2)))

    def _run(self, x: Tensor, tape: Tape, own: Sequence[Tensor]) -> tuple[Any, State]:
        sub = self._analysed(x, tape)
        y, state = self._processed(sub, own[0] if self._single else tuple(own), tape)
        state = _flat(state, "process")
        before, after = ([tuple(t.shape) for t in tensors] for tensors in (own, state))
        if before != after:
            raise ValueError(
                f"process turned a state of shapes {before} into {after}; keep the shapes that "
                "its initial_state(batch) gives"
            )
        if self.synthesis:
            if y._layout.stride == 1:  # Otherwise synthesis names the stride.
                sub._require_like(y)
            y = self._synthesised(y, tape)
        return y, (*tape.kept, *state)

    def initial_state(self, *batch: int, dtype: torch.dtype | None = None) -> State:
        """The state of streams that have not begun. `process` is run once, on silence.

        Args:
            batch: The dimensions of `x` before time, such as `4`, or `4, 2` for stereo. The first
                counts the streams, and is what `process.initial_state` is given.
            dtype: The precision of `x`, by default the module's.

        Returns:
            Zeros for the bank and the layers, then the state of `process`, then an empty tensor
            whose shape tells this step's states from another's.
        """
        shape = [n if symbolic(n) else whole("batch", n, least=0) for n in batch]
        dtype = self._anchor.dtype if dtype is None else dtype
        if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
            raise TypeError(f"dtype = {dtype!r} is not a signal's; use torch.float32 or float64")
        dtype = torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
        x = self._anchor.new_zeros(*shape, self.chunk, dtype=dtype)
        own, tape = _flat(self._own_state(shape[0] if shape else 1), "initial_state"), Tape(None)
        with torch.no_grad():
            self._run(x, tape, [tensor.clone() for tensor in own])
        zeros = [tensor.new_zeros(tensor.shape) for tensor in tape.kept]
        return (*zeros, *own, x.new_zeros(*shape, 0, self._tag))

    def forward(self, x: Tensor, state: Sequence[Tensor]) -> tuple[Any, State]:
        """The next chunk of the result, and the next state. `state` is not changed.

        Args:
            x: `(*batch, chunk)`.
            state: From `initial_state(*batch)`, or from the last call.

        Returns:
            `y`, `(..., chunk)`. Without synthesis it is, or is made from, bands of
            `chunk // hop` steps, or frames `(..., bins, chunk // hop_length)`.
        """
        x = as_signal(x, allow_complex=not self._source.real, allow_no_samples=True)
        batch = self._batch_of(state)
        if tuple(x.shape) != (*batch, self.chunk):
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but this step and its state take "
                f"{(*batch, self.chunk)}; fill a last chunk up with zeros, and for another batch "
                "start from initial_state"
            )
        first = len(state) - 1 - len(self._own_shapes)
        tape = Tape(state[:first])
        y, following = self._run(x, tape, state[first:-1])
        if len(tape.kept) != first:
            raise ValueError(
                f"state has {len(state)} tensors, but this call used {len(following) + 1}; start "
                "from this step's initial_state, and let process do the same on every call"
            )
        # ONNX renames an input that is passed on as it is.
        return y, (*following, -state[-1])

    def _batch_of(self, state: Any) -> tuple[int, ...]:
        if not _all_tensors(state):
            raise TypeError(
                f"state is a {type(state).__name__}, not a tuple of tensors; pass "
                "step.initial_state(batch) first, and then what each call returns"
            )
        if len(state) <= len(self._own_shapes) or tuple(state[-1].shape[-2:]) != (0, self._tag):
            raise ValueError(
                "state comes from another step, or has lost a tensor; pass this step's "
                "initial_state(batch) first, and then what each call returns"
            )
        return tuple(state[-1].shape[:-2])

    def reset(self, state: Sequence[Tensor], rows: int | Sequence[int] | Tensor) -> State:
        """A state in which some streams begin again, and the others go on untouched.

        Args:
            state: The present state, which is not changed.
            rows: Which streams: one index, several, or a boolean mask `(batch,)`.
        """
        batch = self._batch_of(state)
        if not batch:
            raise ValueError("state has no batch, and so no rows; use initial_state()")
        chosen = _row_mask(rows, batch[0])
        # Whichever dimension grows with the batch holds the streams, such as a GRU's second.
        fresh, larger = (
            self.initial_state(size, *batch[1:], dtype=state[-1].dtype)
            for size in (batch[0], batch[0] + 1)
        )
        if [t.shape for t in state] != [t.shape for t in fresh]:
            raise ValueError("state comes from another step; use this step's initial_state(batch)")
        results = []
        for now, start, other in zip(state, fresh, larger, strict=True):
            dims = [d for d in range(now.dim()) if now.shape[d] != other.shape[d]]
            if dims:
                mask = chosen.to(now.device).repeat_interleave(now.shape[dims[0]] // batch[0])
                now = torch.where(mask.view(-1, *[1] * (now.dim() - 1 - dims[0])), start, now)
            results.append(now)
        return tuple(results)

    def offline(self, x: Tensor) -> Any:
        """What the step gives for a whole clip, by FFTs and in one call of `process`: for training.

        Args:
            x: `(..., time)`, of any length.

        Returns:
            The signal, `(..., time)`, not delayed. Without synthesis, the result for all bands or
            frames from `latency` samples before the signal on, as the step gives them.
        """
        x = as_signal(x, allow_complex=not self._source.real)
        own = self._own_state(x.shape[0] if x.dim() > 1 else 1)
        if self._source.layout is None:
            return self._processed(self.bank(pad(x, (self._latency, 0))), own, None)[0]
        # Past the clip's end a stream is fed silence, into which causal layers ring on.
        sub = self.bank(pad(x, (0, self._latency - self._source.ahead)))
        sub = Subbands._make(sub.groups, sub.length, self._clip_layout)
        y = self._processed(sub, own, None)[0]
        return self.bank.inverse(y).narrow(-1, 0, x.shape[-1]) if self.synthesis else y

    def extra_repr(self) -> str:
        return f"chunk={self.chunk}, latency={self.latency}, synthesis={self.synthesis}"


def _follow_bank(step: StreamingStep, _: Any) -> None:
    """A checkpoint may have brought other filters."""
    step._build(step.bank._anchor)


def _all_tensors(state: Any) -> bool:
    # In torch 2.8, Dynamo traces neither a union of types nor `all` of a generator.
    return isinstance(state, (tuple, list)) and all([isinstance(t, Tensor) for t in state])  # noqa: C419


def _flat(state: Any, source: str) -> State:
    tensors = (state,) if isinstance(state, Tensor) else () if state is None else state
    if not _all_tensors(tensors):
        raise TypeError(
            f"{source} returned a state that is a {type(state).__name__} of other things than "
            "tensors; return a tensor or a flat tuple of them"
        )
    return tuple(tensors)


def _row_mask(rows: Any, count: int) -> Tensor:
    try:
        index = torch.as_tensor(rows).cpu()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"rows = {rows!r:.60} is not an index; pass an int, a list of them or a boolean mask"
        ) from None
    if index.dtype == torch.bool and index.shape == (count,):
        return index
    whole_numbers = not (
        index.is_floating_point() or index.is_complex() or index.dtype == torch.bool
    )
    if index.numel() and not (whole_numbers and -count <= index.min() and index.max() < count):
        raise ValueError(
            f"rows = {rows!r:.60} does not select among {count} streams; pass indices from 0 to "
            f"{count - 1}, or a boolean mask of that length"
        )
    return torch.zeros(count, dtype=torch.bool).index_fill(0, index.long().flatten(), True)
