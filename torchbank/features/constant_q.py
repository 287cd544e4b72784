"""From constant-Q bins, fixed or learned, to frames on one grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, view_as_complex, view_as_real

from .._arguments import checked
from .._module import DesignedModule
from .._ops import fft
from .._ops.analysis import analyse
from .._ops.modes import tracing
from .._ops.plan import Filters, Geometry, block_size
from .._ops.signals import Lengths, as_lengths, as_signal, magnitude, root, squared, zero_past
from .._ops.stft import Cut
from .._ops.taps import decimated, filter_spec, fixed_taps, shortened
from ..design import cqt_bins
from ..design.cqt_bins import C1, MOST_SHIFT, MOST_STRETCH, Window, make_bins
from ..design.fir_design import Group, band_limits, centers_of, folds_within
from ..filters.bandpass import parameter, wave
from .front_end import Framed

# The bands of a group read the same bins. More bands waste products, and fewer repeat reads.
_GROUP = 12
# Off the CPU, learned bins are one group if its table holds at most this many responses.
_MOST_AT_ONCE = 1 << 25


class LearnedBins(DesignedModule):
    """Windowed waves whose centres move by up to a quarter octave, and whose Q halves or doubles.

    The bounds let the transform choose its bins and its padding once.

    Args:
        arguments: The transform's.
        learned: Values for the parameters, which make it a frozen module in float64 on the CPU.

    Attributes:
        shift: The parameter `(bands,)` that moves the centres. It starts at zero.
        stretch: The same for the Q.
    """

    _trained = ("shift", "stretch")

    def __init__(self, arguments: dict[str, Any], learned: dict[str, Any] | None = None) -> None:
        super().__init__()
        self._arguments, self._learned = arguments, learned
        bins = make_bins(arguments)[0]
        self._cosines, self._direction, self._half = bins.cosines(), bins.direction, bins.reach
        if learned is None:
            self.shift, self.stretch = (parameter(np.zeros(len(bins.sizes))) for _ in range(2))
        self._build(torch.empty(0, dtype=torch.float64, device="cpu") if learned else self._like())

    def _describe(self) -> dict[str, Any]:
        return self._arguments

    def _derive(self) -> dict[str, np.ndarray]:
        bins = make_bins(self._arguments)[0]
        rows = [bins.frequencies / bins.sample_rate, bins.sizes % 2 / 2, bins.sizes]
        most = np.array([[MOST_SHIFT], [MOST_STRETCH]])
        initial = np.stack([*rows, bins.lengths, bins.lengths * bins.levels])
        return {"initial": initial, "most": np.log(most)}

    def _present(self) -> list[Tensor]:
        """Each bin's cycles a sample; its window's offset, size and length; its squared gain."""
        like = self._like()
        initial, most = (self._constant(n, like.device, like.dtype) for n in ("initial", "most"))
        values = torch.stack([self._value(n, like.device, like.dtype) for n in self._trained])
        shift, stretch = (most * torch.tanh(values / most)).exp()
        return [initial[0] * shift, initial[1], *initial[2:] * (stretch / shift)]

    def measures(self) -> tuple[Tensor, Tensor]:
        """The present centres in Hz, and the periods that each window holds; differentiable."""
        cycles, _, _, length, _ = self._present()
        return cycles * self._arguments["sample_rate"], cycles * length

    def forward(self, groups: Sequence[Group] | None = None) -> Any:
        """All filters, complex, `(bands, taps)`; or a list of each group's, at its own length."""
        present = [values[:, None] for values in self._present()]
        if groups is None:
            return self._taps(self._half, *present)
        parts = [values.split([group.bands for group in groups]) for values in present]
        return [self._taps(group.half, *own) for group, *own in zip(groups, *parts, strict=True)]

    def _taps(self, half: int, *present: Tensor) -> Tensor:
        cycles, offset, size, _, power = present
        time = torch.arange(-half, half + 1, dtype=size.dtype, device=size.device)
        place = offset.add(time, alpha=self._direction)
        turns = (place / size).clamp(-0.5, 0.5)
        end = sum(self._cosines[::2]) - sum(self._cosines[1::2])
        window = torch.full_like(time, self._cosines[0] - end)
        for order, term in enumerate(self._cosines[1:], 1):
            window = window.add((2 * math.pi * order * turns).cos(), alpha=term)
        if abs(end) < 1e-12:
            return wave(window * (power.sqrt() / window.abs().sum(-1, keepdim=True)), cycles, time)
        # A window that ends above zero would grow in jumps, so its next taps fade in.
        inside = torch.minimum(size / 2 + 1 + place, size / 2 - place)
        window = window + end * torch.where(inside < 1, inside * (inside >= 0), 1)
        # Unlike abs, this has a slope at a tap that is just fading in.
        area = torch.where(window < 0, -window, window).sum(-1, keepdim=True)
        return wave(window * (power.sqrt() / area), cycles, time)


def _as_format_1_meant(arguments: dict[str, Any]) -> dict[str, Any]:
    """Format 1 gave a Gaussian's deviation in samples under every convention."""
    if cqt_bins.in_decibels(arguments["window"], arguments["convention"]):
        return arguments | {"window": ("gauss", *arguments["window"][1:])}
    return arguments


class ConstantQ(Framed):
    """What the constant-Q transforms share. Every band has the frames' hop, and folds onto it.

    Attributes:
        filters: If learnable, the module with the parameters; otherwise `None`.
        power: `None` for complex values, or the exponent of the magnitudes.
        sample_rate: In Hz; an `int` if it is whole.
        n_bands: The number of bins.
        bins_per_octave: As given.
    """

    _settings: ClassVar[tuple[str, ...]] = ("power",)
    _unrecorded = ("accuracy_db", "power", "norm", "floor")
    _arguments: dict[str, Any] = {}  # noqa: RUF012
    """Those that decide the filters. A subclass sets its own before it calls `__init__`."""

    @checked("CQT")
    def __init__(
        self,
        sample_rate: float | None = None,
        hop_length: int = 512,
        *,
        f_min: float = C1,
        n_bands: int = 84,
        bins_per_octave: int = 12,
        gamma: float | None = 0.0,
        convention: str = "librosa",
        accuracy_db: float | None = 60.0,
        filter_scale: float = 1.0,
        window: Window = "hann",
        pad_mode: str | None = None,
        power: float | None = None,
        learnable: bool = False,
        **others: Any,
    ) -> None:
        super().__init__()
        cqt_bins.refuse_others(type(self).__name__, others)
        if sample_rate is None:
            raise TypeError("sample_rate is missing; pass the signals' rate in Hz, such as 22_050")
        if gamma is None:
            gamma = 24.7 * cqt_bins.relative_bandwidth(bins_per_octave, convention) / 0.108
        if pad_mode is None:
            pad_mode = "constant" if convention == "librosa" else "reflect"
        self._arguments = {
            "sample_rate": sample_rate,
            "hop_length": hop_length,
            "f_min": f_min,
            "n_bands": n_bands,
            "bins_per_octave": bins_per_octave,
            "gamma": gamma,
            "filter_scale": filter_scale,
            "window": cqt_bins.checked_window(window, convention),
            "convention": convention,
            "pad_mode": pad_mode,
            **self._arguments,
        }
        self.power, self._accuracy_db = power, accuracy_db
        self.filters = LearnedBins(self._arguments) if learnable else None
        self._build()

    @property
    def hop_length(self) -> int:
        """The samples between frames."""
        return self._arguments["hop_length"]

    def _present(self) -> Sequence[Tensor]:
        """The distinct bins' centres in Hz, and their Q."""
        if self.filters is not None:
            return self.filters.measures()
        return self._constant("present", self._anchor.device, self._like().dtype).clone().unbind()

    def _describe(self) -> dict[str, Any]:
        return self._arguments | {"accuracy_db": self._accuracy_db} | super()._describe()

    def _former_defaults(self, design: dict[str, Any]) -> dict[str, Any]:
        meant = _as_format_1_meant(self._arguments)
        return {} if meant is self._arguments else {"_arguments": meant}

    def _migrate(self, design: dict[str, Any]) -> None:
        super()._migrate(_as_format_1_meant(design) if "convention" in design else design)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_format", 1) == 1:
            state = state | {"_arguments": _as_format_1_meant(state["_arguments"])}
        super().__setstate__(state)

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        if self.filters is None:
            return {}
        learned = self.filters._baked(self.filters._values())
        return learned | {"filters": None, "_anchor": self.filters._like()}

    def _move(self, anchor: Tensor) -> None:
        super()._move(anchor)
        self._shared: dict[Any, Any] = {}

    def _derive(self) -> dict[str, np.ndarray]:
        self._shared = {}  # What is made when first asked for, and shared with replicas.
        self._bins, places = bins, _ = make_bins(self._arguments)
        rate, self.n_bands = bins.sample_rate, self._arguments["n_bands"]
        self.sample_rate = int(rate) if rate.is_integer() else rate
        self.bins_per_octave = self._arguments["bins_per_octave"]
        self._movable = self.filters is not None or self._learned is not None
        hop, count = self.hop_length, min(_GROUP, max(self.bins_per_octave, 2))
        parts = [bins.part(slice(k, k + count)) for k in range(0, len(bins.sizes), count)]
        rows = [part.extreme_taps() if self._movable else part.taps() for part in parts]
        halves = [p.reach if self._movable else (int(p.sizes.max()) + 1) // 2 for p in parts]
        self._spread = spread = 0 if self._accuracy_db is None else max(64, max(halves) // 8)
        self._groups = groups = tuple(
            Group(hop, len(part.sizes), half, *folds_within(taps, hop, spread, self._accuracy_db))
            for part, taps, half in zip(parts, rows, halves, strict=True)
        )
        filters = [taps for part in rows for taps in part]
        present = [bins.frequencies, bins.frequencies * bins.lengths / rate]
        if self._learned is not None:
            frozen = LearnedBins(self._arguments, self._learned)
            filters = [taps for part in frozen(groups) for taps in part.numpy()]
            present = [values.numpy() for values in frozen.measures()]
        arrays = {"center_freqs": centers_of(groups), "present": np.stack(present)}
        arrays |= {"places": places, "lengths": bins.lengths}
        arrays["densities"] = bins.lengths * bins.levels / hop
        if self.filters is None:
            arrays["taps"] = fixed_taps(filters, groups, spread)
        else:
            size = fft.fast_size(2 * (max(halves) + spread) + 1)
            arrays["gains"] = np.stack([group.gains(size, spread) for group in groups])
            arrays |= band_limits(groups, spread)
        self._reach = reach = max(halves) + spread
        overlap = fft.round_up(reach, hop)
        block = block_size(overlap, hop)
        # A margin of one hop holds the last frame. Reflected ends may meet: no frame sees them.
        self._mirrored = overlap if self._arguments["pad_mode"] == "reflect" else 0
        self._geometry = Geometry(hop, hop, 0 if self._mirrored else reach, overlap, block=block)
        self._whole = Group(hop, len(bins.sizes), reach, hop, 0.0)
        spec = filter_spec(groups, spread, arrays, self.filters is not None)
        whole = filter_spec([self._whole], spread, arrays, True)
        self._specs = spec, dataclasses.replace(spec, joined=True), whole
        return arrays

    def _filters(self, device: torch.device, length: int | None = None) -> Filters:
        """The present filters. On a CPU, only so much of them as can meet `length` samples."""
        # One padded product for all groups takes a GPU fewer launches, and a CPU more time.
        joined = device.type != "cpu"
        centers, spec = self._constant("center_freqs", device), self._specs[joined]
        if self.filters is None:
            taps = self._constant("taps", device)
        elif joined and self._whole.bands * self._geometry.block <= _MOST_AT_ONCE:
            taps, spec = self.filters([self._whole])[0].to(device), self._specs[2]
            gains = self._constant("gains", device, taps.real.dtype)
            gains = gains[:, None].expand(-1, self._groups[0].bands, -1).flatten(0, 1)[: len(taps)]
            taps = fft.ifft(fft.fft(taps, gains.shape[-1]) * gains).narrow(-1, 0, taps.shape[-1])
            taps = view_as_real(taps).flatten(0, 1)
        else:
            parts = [view_as_real(part.to(device)) for part in self.filters(self._groups)]
            limits = self._constant("bins", device), self._constant("mask", device, parts[0].dtype)
            taps = torch.cat(decimated(parts, self._groups, self._spread, *limits))
        filters = Filters(taps, centers, spec, self._geometry, self._cache)
        if length is None or joined or tracing() or self._mirrored:
            return filters
        needed = fft.fast_size(max(length, 1024), coarse=True)
        pays = 3 * (length + needed + needed // 4) < 2 * (length + self._reach)
        return shortened(filters, needed) if pays else filters

    def forward(self, x: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Transform `x`, `(..., time)`, into `1 + time // hop_length` frames on the last axis.

        With `lengths`, one for each item of a padded batch, the padding is ignored: an item's first
        `frames(lengths)` frames are those that it gives alone, and the rest are zero.
        """
        x = as_signal(x)
        if lengths is None:
            return self._finished(self._frames(x))
        counts = as_lengths(lengths, x)
        frames = view_as_real(self._frames(zero_past(x, counts), counts))
        valid = torch.arange(frames.shape[-2], device=x.device) * self.hop_length <= counts
        return self._finished(view_as_complex(frames * valid[..., None, :, None]))

    def _frames(self, x: Tensor, counts: Tensor | None = None) -> Tensor:
        """The distinct bins of a checked signal: complex, `(..., bins, 1 + time // hop)`."""
        first, count = 1 + self._mirrored // self.hop_length, self._count(x.shape[-1])
        filters = self._filters(x.device, x.shape[-1])
        if self._mirrored:
            x = Cut(1, 1, self._mirrored, self._mirrored).padded(x, counts)
        parts = [view_as_real(y).narrow(-2, first, count) for y in analyse(x, filters)]
        if len(parts) == 1:
            parts = [parts[0].narrow(-3, 0, filters.spec.n_bands)]
        return view_as_complex(torch.cat(parts, -3))

    def _finished(self, frames: Tensor) -> Tensor:
        """What `forward` gives for these complex frames of the distinct bins."""
        if self.power is None:
            return frames
        if self.power in (1, 2):
            return magnitude(frames) if self.power == 1 else squared(frames)
        return root(magnitude(frames), self.power)

    def extra_repr(self) -> str:
        settings = {**self._describe(), "learnable": self.filters is not None}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())
