"""One step of a stream, with fixed shapes and a state of tensors."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import checked, typed, whole
from .._module import DesignedModule
from .._ops.causal import Tape, swap_tape
from .._ops.fft import round_up
from .._ops.modes import symbolic
from .._ops.segments import folded
from .._ops.signals import as_complex, as_parts, as_signal
from .._stored import decoded, encoded, fingerprint
from ..banks.filterbank import FilterBank
from ..banks.filtering import FilteringBank
from ..design.duals import latency_budget
from ..design.rules import with_hops
from ..features.constant_q import ConstantQ
from ..features.front_end import FrontEnd
from ..subbands import Subbands
from .chunks import design_key, frame_latency, streamable
from .exporting import write_onnx
from .taps import Stage, analyse_chunk, stream_stages, synthesise_chunk

State = tuple[Tensor, ...]


def _fixed_copy(bank: Any, chunk: int) -> Any:
    """A copy with the present filters; of a `FilterBank`, with hops that divide the chunk."""
    if isinstance(bank, ConstantQ):
        if bank._mirrored:
            raise ValueError(
                "bank has pad_mode='reflect', which mirrors a start that a step has not yet "
                "heard; use pad_mode='constant', or StreamingCQT"
            )
        return bank.frozen()
    if not (isinstance(bank, FilteringBank) or getattr(bank, "_cut", None)):
        raise TypeError(
            f"bank is a {type(bank).__name__}, not a FilterBank, FIRBank, CQT or front end on an "
            "STFT; pass one such as FilterBank.erb(16_000, 32, max_latency=0.016)"
        )
    bank = streamable(bank).frozen()
    if not isinstance(bank, FilterBank) or chunk % max(bank.hops) == 0:
        return bank
    request = dataclasses.replace(bank._design.request, max_hop=chunk & -chunk)
    design = with_hops(dataclasses.replace(bank._design, request=request))
    design.check_size()
    return FilterBank._from_design(design, bank._anchor)


class StreamingStep(DesignedModule):
    """Analysis, your model and synthesis on one chunk: the same shapes in and out on every call.

    `y, state = step(x, state)` gives the offline result, `latency` samples late. The state is a
    flat tuple of tensors, so the step goes through `torch.export`, `torch.compile` and ONNX.

    In `process`, `sub.power`, `sub.apply_mask`, `BandConv` and `BandNorm` need `causal=True`. They
    and `PCEN` keep their past in the step's state by themselves, so `process` must make the same
    calls on every chunk. Layers that cannot stream refuse.

    Args:
        bank: A `FilterBank` or `FIRBank`, a `CQT`, `HarmonicCQT` or `Chroma`, or a front end on an
            STFT that does not need the whole clip. The step takes a frozen copy, `step.bank`.
        chunk: The samples of a call, up to 2^20. The copy of a `FilterBank` is decimated less where
            its hops do not divide it. For the others it is a multiple of the largest hop.
        process: Your model, `process(sub, state) -> (sub, state)`. If it has a method
            `initial_state(batch)` that returns a tensor or a tuple of them, `state` has that form,
            and otherwise it is `()`. With a transform or front end, `sub` is its frames.
        synthesis: Whether `y` is a signal. By default it is for a `FilterBank`, the only bank that
            can. Otherwise `y` is what `process` returns, or the bands or frames themselves.

    Warns:
        UserWarning: If `accuracy_db` is under 100, and not even 10 dB beyond the bank's stopband.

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

    _settings = _unrecorded = ("chunk", "synthesis")

    @checked("StreamingStep")
    def __init__(
        self,
        bank: nn.Module,
        chunk: int,
        process: Callable[[Any, Any], tuple[Any, Any]] | None = None,
        *,
        synthesis: bool | None = None,
    ) -> None:
        super().__init__()
        self.bank, self.chunk = _fixed_copy(bank, chunk), chunk
        if process is not None:
            typed("process", process, Callable, "callable; pass a function of (sub, state)")
        if synthesis and not isinstance(bank, FilterBank):
            raise ValueError(
                f"synthesis = True, but the inverse of a {type(bank).__name__} iterates over the "
                "whole signal; stream its analysis alone, or use a FilterBank"
            )
        self.process = process
        self.synthesis = isinstance(bank, FilterBank) and synthesis is not False
        own = self._own_state(1)
        self._single = isinstance(own, Tensor)
        self._own_shapes = [list(tensor.shape) for tensor in _flat(own, "initial_state")]
        self._build(self.bank._anchor)
        self.register_load_state_dict_post_hook(_follow_bank)
        wanted = min(bank._design.stopband_db + 10, 100) if isinstance(bank, FilterBank) else 0
        if wanted and (found := self.accuracy_db) < wanted:
            warnings.warn(
                f"this step is only {found:.1f} dB from the offline result, since its filters ring "
                "for longer than it can wait; raise the bank's max_latency",
                stacklevel=3,
            )

    @property
    def latency(self) -> int:
        """The samples by which `y` is late. Waiting for a chunk to fill comes on top.

        Bands and frames begin this many samples before the signal.
        """
        _follow_bank(self)
        return self._latency

    @property
    def accuracy_db(self) -> float:
        """How close `y` is to the offline result, measured on white noise without `process`."""
        unit = math.lcm(self._hop, *[stage.block for side in self._stages for stage in side])
        length, tape = round_up(2 * self.latency + 8192, unit), Tape(None)
        x = torch.from_numpy(np.random.default_rng(0).standard_normal(length, dtype=np.float32))
        with torch.device("cpu"), torch.no_grad():
            found, expected = self._analysed(x, tape), self._whole(x)
            if self.synthesis:
                pairs = [(x, self._synthesised(found, tape)[self.latency :])]
            elif isinstance(found, Subbands):
                pairs = list(zip(expected.groups, found.groups, strict=True))
            else:
                axis, first = getattr(self.bank, "_time_axis", -1), self.latency // self._hop
                pairs = [tuple(y.movedim(axis, -1)[:, first:] for y in (expected, found))]
            signal = sum(b.abs().square().sum() for _, b in pairs)
            error = sum((a[..., : b.shape[-1]] - b).abs().square().sum() for a, b in pairs)
            return float(10 * torch.log10(torch.as_tensor(signal / error)))

    def _derive(self) -> dict[str, np.ndarray]:
        bank, dual = self.bank, None
        described = [design_key(bank), self.chunk, self.synthesis, self._own_shapes]
        self._tag = 2 + int(fingerprint({"step": described}), 16) % 999_983
        self._source = bank._host
        self._real = isinstance(bank, FrontEnd) or bank._geometry.real
        self._hop = hop = bank._grid[0] if isinstance(bank, FrontEnd) else bank._geometry.max_hop
        if self.chunk % hop:
            above = round_up(self.chunk, hop)
            raise ValueError(
                f"chunk = {self.chunk} is not a multiple of the bank's largest hop, {hop}; use "
                f"{' or '.join(str(n) for n in (above - hop, above) if n)}, or hops that divide it"
            )
        self._stages: Sequence[Sequence[Stage]] = []
        if isinstance(bank, FrontEnd):
            self._latency = max(frame_latency(bank._cut), 0) // hop * hop
            return {}
        # Bands begin this long before the signal, so a stream's first are the first offline too.
        ahead = round_up(bank._reach, hop) if isinstance(bank, ConstantQ) else bank._geometry.margin
        if self.synthesis:
            reach, limit = 2 * bank._stream_reach(), bank._design.request.max_latency
            reach = min(reach, bank._dual_geometry.overlap)
            allowed = reach if limit is None else latency_budget(limit, bank.sample_rate) - ahead
            dual = min(reach, allowed), reach
        if isinstance(bank, FilteringBank):
            self._clip_layout = dataclasses.replace(bank._layout, causal=True)
            self._chunk_layout = dataclasses.replace(self._clip_layout, head=False, tail=False)
        with torch.device("cpu"), torch.no_grad():
            filters = bank._filters(torch.device("cpu"))
            self._stages, matrices, self._latency = stream_stages(filters, self.chunk, ahead, dual)
        kinds = {"single": np.float32, "double": np.float64}
        return {f"{n} {k}": m.astype(t) for n, m in matrices.items() for k, t in kinds.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_format", 1) == 1:  # The bank may be shared, or have parameters.
            state["_modules"]["bank"] = state["_modules"]["bank"].frozen()
        super().__setstate__(state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Format 1 held a learned constant-Q transform with its parameters, and not frozen.
        bins, key = prefix + "bank.filters.", prefix + "bank._extra_state"
        if isinstance(self.bank, ConstantQ) and {key, bins + "shift"} <= set(state_dict):
            learned = {name: state_dict.pop(bins + name).tolist() for name in ("shift", "stretch")}
            state_dict.pop(bins + "_extra_state", None)
            version, design = decoded(state_dict[key])
            state_dict[key] = encoded(design | {"learned": learned}, version)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _side(self, side: int, like: Tensor) -> list[tuple[Stage, Tensor]]:
        """The stages of analysis, 0, or of synthesis, 1, with their matrices."""
        kind = "double" if like.dtype in (torch.float64, torch.complex128) else "single"
        stages = enumerate(self._stages[side])
        return [(stage, self._constant(f"{side}.{s} {kind}", like.device)) for s, stage in stages]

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
            raise TypeError(f"process gave a {type(result).__name__}; return the pair (sub, state)")
        if self.synthesis:
            wanted = "Subbands; return the bands, or build the step with synthesis=False"
            typed("the result of process", result[0], Subbands, wanted)
        return result

    def _analysed(self, x: Tensor, tape: Tape) -> Any:
        if isinstance(self.bank, FrontEnd):
            return self._framed(x, tape)
        groups = analyse_chunk(x if self._real else as_complex(x), self._side(0, x), tape)
        if isinstance(self.bank, ConstantQ):
            parts = torch.cat([as_parts(y) for y in groups], -3)
            return self.bank._finished(torch.view_as_complex(parts))
        return Subbands._make(groups, x.shape[-1], self._chunk_layout)

    def _framed(self, x: Tensor, tape: Tape) -> Tensor:
        """A front end's next frames. Those before the signal's first are zero."""
        layer, cut, time, late = self.bank, self.bank._cut, x.shape[-1], self._latency
        history = max(late + cut.lead, late)
        samples = tape.extended("the front end", x, history)
        # The count stops once no frame reaches the padding, so it is exact in any precision.
        seen = tape.take("the front end", (*x.shape[:-1], 1), x)
        tape.keep((seen + time).clamp(max=history))
        places = torch.arange(time - cut.hop + cut.size, device=x.device) - (late + cut.before)
        places = folded(places + seen.long(), places.new_full((), 1 << 30), cut.mode) - cut.zeros
        index = (places - seen.long() + history).clamp(0, history + time - 1)
        values = layer._reader(x)(torch.where(places >= 0, samples.gather(-1, index), 0))
        if isinstance(getattr(layer, "compression", None), nn.Module):
            # PCEN's count of frames must reach 1 at the signal's first.
            early = pad(x.new_full((1,), late // cut.hop), (2, 0))
            level = tape.take("PCEN", (*values.shape[:-1], 3), x) - early
            values, level = layer.compression._resume(layer._uncompressed(values), level)
            tape.keep(level + early)
        else:
            values = layer._compressed(values)
        begun = seen + torch.arange(0, time, cut.hop, device=x.device) >= late
        return torch.where(begun.unsqueeze(-3 - layer._time_axis), values, 0)

    def _whole(self, x: Tensor) -> Any:
        """The bands or frames of a clip, from where those of its stream begin."""
        _follow_bank(self)
        bank, late = self.bank, self._latency
        if getattr(bank, "_cut", None):
            frames = bank._compressed(bank._reader(x)(bank._cut.padded(x)))
            frames = frames.movedim(bank._time_axis, -1)[..., : bank._cut.count(x.shape[-1])]
            return pad(frames, (late // self._hop, 0)).movedim(-1, bank._time_axis)
        if isinstance(bank, ConstantQ):
            return bank(pad(x, (late, 0)))
        # Past the clip's end a stream is fed silence, into which causal layers ring on.
        sub = bank(pad(x, (0, late - bank._geometry.margin)))
        return Subbands._make(sub.groups, sub.length, self._clip_layout)

    def _synthesised(self, sub: Subbands, tape: Tape) -> Tensor:
        groups = self.bank._own_groups(sub)
        y = synthesise_chunk(groups, self._side(1, groups[0]), tape)
        return y if self._real else torch.view_as_complex(y.unflatten(-1, (-1, 2)))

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
        _follow_bank(self)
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
            `chunk // hop` samples, or `chunk // hop_length` frames.
        """
        x = as_signal(x, allow_complex=not self._real, allow_no_samples=True)
        _follow_bank(self)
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
        way = "pass this step's initial_state(batch) first, and then what each call returns"
        if not _all_tensors(state):
            raise TypeError(f"state is a {type(state).__name__}, not a tuple of tensors; {way}")
        if len(state) <= len(self._own_shapes) or tuple(state[-1].shape[-2:]) != (0, self._tag):
            raise ValueError(f"state comes from another step, or has lost a tensor; {way}")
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
        fresh = self.initial_state(*batch, dtype=state[-1].dtype)
        larger = self.initial_state(batch[0] + 1, *batch[1:], dtype=state[-1].dtype)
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
        x = as_signal(x, allow_complex=not self._real)
        own = self._own_state(x.shape[0] if x.dim() > 1 else 1)
        y = self._processed(self._whole(x), own, None)[0]
        return self.bank.inverse(y).narrow(-1, 0, x.shape[-1]) if self.synthesis else y

    def export(self, path: str | os.PathLike[str], *batch: int, overwrite: bool = False) -> None:
        """Write the step, in evaluation mode, as one ONNX file. It needs the `onnx` extra.

        The inputs are `audio`, `state_0`, ..., and the outputs `audio_out`, `state_0_out`, ...
        Without synthesis, `output_0`, ... stand for `audio_out`: one a tensor or group of bands.
        A complex tensor has a last axis for its two parts. Every state starts as zeros, whatever
        your model's does. The metadata holds `sample_rate`, and `chunk` and `latency` in samples.

        Args:
            path: The file.
            batch: The dimensions of `audio` before time; by default one stream.
            overwrite: Whether to replace a file that exists.
        """
        bank = self.bank.bank if isinstance(self.bank, FrontEnd) else self.bank
        # A front end's filters know the rate without the design of their bank.
        rate = (bank if bank is self.bank else bank.filters or bank).sample_rate
        write_onnx(self.frozen(), path, batch or [1], rate, overwrite)

    def extra_repr(self) -> str:
        return f"chunk={self.chunk}, latency={self.latency}, synthesis={self.synthesis}"


def _follow_bank(step: StreamingStep, _: Any = None) -> None:
    """A checkpoint, of the step or of its bank alone, may have brought other filters."""
    if step.bank._host is not step._source:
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
        index, chosen = torch.as_tensor(rows).cpu(), torch.zeros(count, dtype=torch.bool)
        chosen[index if index.numel() else []] = True
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        raise (ValueError if isinstance(error, IndexError) else TypeError)(
            f"rows = {rows!r:.60} does not select among {count} streams; pass indices or a mask"
        ) from None
    return chosen
