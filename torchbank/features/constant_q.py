"""From constant-Q bins, fixed or learned, to frames on one grid."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import flag, number
from .._module import DesignedModule
from .._ops.analysis import analyse
from .._ops.fft import fast_size, power_of_two, round_up
from .._ops.magnitude import magnitude, squared
from .._ops.modes import eager, launching
from .._ops.plan import Filters, FilterSpec, Geometry
from .._ops.segments import reflected
from .._ops.signals import as_signal, widened
from .._ops.taps import decimated, shortened
from .._stored import fingerprint
from ..design import fir_spectra
from ..design.cqt_bins import Bins, make_bins
from ..design.fir_design import Group, band_limits
from ..design.fir_spectra import centered
from ..filters.bandpass import parameter

MOST_SHIFT = 2**0.25
"""The factor by which a centre may move either way."""
MOST_STRETCH = 2.0
"""The same for a Q."""


def longest_half(bins: Bins) -> int:
    """The furthest that any of these filters can reach from time zero."""
    return math.ceil(bins.sizes.max() * MOST_SHIFT * MOST_STRETCH / 2) + 1


def extreme_taps(bins: Bins) -> list[np.ndarray]:
    """The filters at their widest, moved as far down and as far up as they can go."""
    shifts = 1 / MOST_SHIFT, MOST_SHIFT
    return [taps for shift in shifts for taps in bins.taps(shift, 1 / (shift * MOST_STRETCH))]


class LearnedBins(DesignedModule):
    """Windowed waves whose centres move by up to a quarter octave, and whose Q halves or doubles.

    The bounds let the kernel choose its bins and its padding once.

    Attributes:
        shift: The parameter `(bands,)` that moves the centres. It starts at zero.
        stretch: The same for the Q.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__()
        self._arguments = arguments
        bins = make_bins(arguments)[0]
        self._cosines, self._direction = bins.cosines(), bins.direction
        self._half = longest_half(bins)
        self.shift, self.stretch = (parameter(np.zeros(len(bins.frequencies))) for _ in range(2))
        self._build(self.shift.detach().new_empty(0))

    def _describe(self) -> dict[str, Any]:
        return self._arguments

    def _derive(self) -> dict[str, np.ndarray]:
        bins = make_bins(self._arguments)[0]
        cycles = bins.frequencies / bins.sample_rate
        return {"initial": np.stack([cycles, bins.sizes, bins.sizes % 2 / 2, bins.lengths])}

    def present(self) -> Tensor:
        """`(4, bands)`: cycles a sample, the window's size and offset, and the squared gain."""
        shift, stretch = (
            most ** torch.tanh(widened(value) / math.log(most))
            for value, most in [(self.shift, MOST_SHIFT), (self.stretch, MOST_STRETCH)]
        )
        longer = stretch / shift
        factors = torch.stack([shift, longer, torch.ones_like(shift), longer])
        return self._constant("initial", shift.device, shift.dtype) * factors

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable."""
        return self.present()[0] * self._arguments["sample_rate"]

    @property
    def q(self) -> Tensor:
        """The periods that each window now holds, `(bands,)`; differentiable."""
        cycles, _, _, length = self.present()
        return cycles * length

    def taps(self, present: Tensor, half: int) -> Tensor:
        """`(bands, 2 * half + 1, 2)` for some columns of `present()`."""
        cycles, size, offset, length = present[..., None].unbind()
        time = torch.arange(-half, half + 1, dtype=present.dtype, device=present.device)
        time_in_window = self._direction * time + offset
        place = time_in_window / size
        window = torch.full_like(place, self._cosines[0])
        for order, term in enumerate(self._cosines[1:], 1):
            window = window + term * torch.cos(2 * math.pi * order * place)
        within = (place >= -0.5) & (place < 0.5)
        window = window * within
        if abs(end := sum(self._cosines[::2]) - sum(self._cosines[1::2])) > 1e-12:
            # A window that ends above zero would grow in jumps, so its next taps fade in.
            inside = torch.minimum(size / 2 + 1 + time_in_window, size / 2 - time_in_window)
            fade = torch.where(inside < 1, inside * (inside >= 0), 1)
            window = window + end * (fade - within.to(fade.dtype))
        # Unlike abs, this has a slope at a tap that is just fading in.
        area = torch.where(window < 0, -window, window).sum(-1, keepdim=True)
        window = window * (length.sqrt() / area)
        angle = 2 * math.pi * cycles * time
        return torch.stack([window * angle.cos(), window * angle.sin()], -1)

    def padded(self, filters: list[np.ndarray]) -> list[np.ndarray]:
        """Filters at the length of those that `forward` gives."""
        return [centered(taps, self._half) for taps in filters]

    def forward(self) -> Tensor:
        """All filters, complex, `(bands, taps)`."""
        return torch.view_as_complex(self.taps(self.present(), self._half))


# The bands of a group read the same bins. More bands waste products, and fewer repeat reads.
_GROUP = 12
_MOST_TAPS_AT_ONCE = 1 << 22


class ConstantQ(DesignedModule):
    """What `CQT` and `HarmonicCQT` share. Every band has the hop of the frames, and folds onto it.

    Attributes:
        filters: If learnable, the module with the parameters; otherwise `None`.
        power: `None` for complex values, or the exponent of the magnitudes.
    """

    def __init__(
        self, arguments: dict[str, Any], accuracy_db: Any, power: Any, learnable: Any
    ) -> None:
        super().__init__()
        self._arguments = arguments
        self.power = None if power is None else number("power", power, above=0, most=8)
        if accuracy_db is not None:
            accuracy_db = number("accuracy_db", accuracy_db, above=19.999, most=200)
        self._accuracy_db = accuracy_db
        self.filters = LearnedBins(arguments) if flag("learnable", learnable) else None
        self._build()

    @property
    def sample_rate(self) -> float:
        """In Hz; an `int` if it is whole."""
        rate = self._arguments["sample_rate"]
        return int(rate) if rate.is_integer() else rate

    @property
    def hop_length(self) -> int:
        """The samples between frames."""
        return self._arguments["hop_length"]

    @property
    def n_bands(self) -> int:
        return self._arguments["n_bands"]

    @property
    def bins_per_octave(self) -> int:
        return self._arguments["bins_per_octave"]

    def _centers(self) -> Tensor:
        if self.filters is not None:
            return self.filters.centers
        centers = self._constant("frequencies", self._anchor.device)
        return centers.to(torch.promote_types(self._anchor.dtype, torch.float32), copy=True)

    def _describe(self) -> dict[str, Any]:
        return self._arguments

    def _move(self, anchor: Tensor) -> None:
        super()._move(anchor)
        self._made = {}

    def _derive(self) -> dict[str, np.ndarray]:
        self._made: dict[str, Any] = {}
        """What is made when first asked for. In a dict, a module does not become a child."""
        self._bins, self._places = bins, _ = make_bins(self._arguments)
        hop, accuracy_db, learns = self.hop_length, self._accuracy_db, self.filters is not None
        count = min(_GROUP, max(self.bins_per_octave, 2))
        parts = [bins.part(slice(k, k + count)) for k in range(0, len(bins.frequencies), count)]
        halves = [longest_half(p) if learns else (int(p.sizes.max()) + 1) // 2 for p in parts]
        spread = 0 if accuracy_db is None else max(64, max(halves) // 8)
        arrays: dict[str, np.ndarray] = {}
        recipe, groups, fixed = [], [], []
        for g, (part, half) in enumerate(zip(parts, halves, strict=True)):
            rows = extreme_taps(part) if learns else part.taps()
            folds, center = hop, 0.0
            if accuracy_db is not None:
                folds, center = fir_spectra.folds_within(rows, hop, spread, accuracy_db)
            groups.append(group := Group(hop, len(part.frequencies), half, folds, center))
            limits: list[np.ndarray] = []
            size, count = 0, 2 * half + 1
            if folds < hop:
                size, *limits = band_limits(group, spread)
                count = 2 * math.ceil((half + spread) * folds / hop) + 1
            recipe.append((group.bands, half, size, count))
            if learns:
                arrays |= dict(zip((f"bins_{g}", f"mask_{g}"), limits, strict=False))
                continue
            taps = torch.from_numpy(fir_spectra.stacked(rows, half))
            if size:
                kept, mask = map(torch.from_numpy, limits)
                taps = decimated(taps, size, kept, mask, count)
            fixed.append(taps.numpy().reshape(-1, 2))
        self._recipe, self._reach = tuple(recipe), max(halves) + spread
        self._lay_out(groups)
        arrays["center_freqs"] = np.repeat([g.center for g in groups], [g.bands for g in groups])
        arrays |= {"frequencies": bins.frequencies, "lengths": bins.lengths}
        arrays["places"] = self._places.ravel()
        return arrays if learns else arrays | {"taps": np.concatenate(fixed)}

    def _lay_out(self, groups: list[Group]) -> None:
        hop, overlap = self.hop_length, round_up(self._reach, self.hop_length)
        block = hop * power_of_two(
            round_up(max(min(12 * overlap, 1 << 20), 4 * overlap), hop) // hop
        )
        block = max(block, hop * power_of_two((1 << 15) // hop))
        # A margin of one hop holds the last frame. Reflected ends may meet: no frame sees them.
        pad = self._reach if self._arguments["pad_mode"] == "constant" else 0
        self._geometry = Geometry(hop, hop, pad, overlap, block=block)
        self._mirrored = 0 if pad else overlap
        ranges = [g.center + np.array([-0.5, 0.5]) * g.folds / hop for g in groups]
        self._ranges = np.repeat(ranges, [g.bands for g in groups], 0)
        spec = FilterSpec(
            key=fingerprint({**self._arguments, "accuracy_db": self._accuracy_db}),
            groups=tuple((hop, bands, count) for bands, _, _, count in self._recipe),
            folds=tuple(group.folds for group in groups),
            learning=("response",) * (self.filters is not None),
        )
        self._specs = spec, dataclasses.replace(spec, joined=True)

    def _filters(self, device: torch.device, *, joined: bool = False) -> Filters:
        if self.filters is None:
            taps = self._constant("taps", device)
        else:
            parts = []
            for g, part in enumerate(self._learned_taps(self.filters, device)):
                _, _, size, count = self._recipe[g]
                if size:
                    mask = self._constant(f"mask_{g}", device, part.dtype)
                    part = decimated(part, size, self._constant(f"bins_{g}", device), mask, count)
                parts.append(part.flatten(0, 1))
            taps = torch.cat(parts)
        centers = self._constant("center_freqs", device)
        return Filters(taps, centers, self._specs[joined], self._geometry, self._cache)

    def _learned_taps(self, bins: LearnedBins, device: torch.device) -> Iterator[Tensor]:
        """Each group's present taps at the full rate."""
        counts, halves = [[group[i] for group in self._recipe] for i in (0, 1)]
        present, most = bins.present().to(device), max(halves)
        if not launching(present) or sum(counts) * most > _MOST_TAPS_AT_ONCE:
            for part, half in zip(present.split(counts, 1), halves, strict=True):
                yield bins.taps(part, half)
            return
        # The zeros past the shorter windows cost a GPU less than the launches for each group.
        for part, half in zip(bins.taps(present, most).split(counts), halves, strict=True):
            yield part.narrow(1, most - half, 2 * half + 1)

    def _signal(self, x: Tensor, *, allow_no_samples: bool = False) -> Tensor:
        return as_signal(x, allow_no_samples=allow_no_samples)

    def forward(self, x: Tensor) -> Tensor:
        """Transform `x`, `(..., time)`, into `1 + time // hop_length` frames on the last axis."""
        return self._finished(self._frames(self._signal(x)))

    def _frames(self, x: Tensor) -> Tensor:
        """The distinct bins of a checked signal: complex, `(..., bins, 1 + time // hop)`."""
        # One padded product for all groups takes a GPU fewer launches, and a CPU more time.
        filters, length = self._filters(x.device, joined=not x.is_cpu), x.shape[-1]
        if eager(x) and x.is_cpu and not self._mirrored:
            needed = fast_size(max(length, 1024), coarse=True)
            if 3 * (length + needed + needed // 4) < 2 * (length + self._reach):
                filters = shortened(filters, needed, x)
        return self._frames_by(filters, x)

    def _frames_by(self, filters: Filters, x: Tensor) -> Tensor:
        first, count = 1 + self._mirrored // self.hop_length, 1 + x.shape[-1] // self.hop_length
        groups = analyse(reflected(x, self._mirrored) if self._mirrored else x, filters)
        parts = [torch.view_as_real(y).narrow(-2, first, count) for y in groups]
        if len(parts) == 1:
            parts = [parts[0].narrow(-3, 0, filters.spec.n_bands)]
        return torch.view_as_complex(torch.cat(parts, -3))

    def _finished(self, frames: Tensor) -> Tensor:
        """What `forward` gives for these complex frames of the distinct bins."""
        if self.power is None:
            return frames
        if self.power == 2:
            return squared(frames)
        return magnitude(frames) if self.power == 1 else _raised(magnitude(frames), self.power)

    def extra_repr(self) -> str:
        settings = {**self._arguments, "power": self.power, "learnable": self.filters is not None}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def streamed_filters(cqt: ConstantQ) -> Filters:
    """The present filters on the CPU, for a stream that applies them itself."""
    return cqt._filters(torch.device("cpu"))


def lookahead(cqt: ConstantQ) -> int:
    """The samples past a frame's centre that it needs, in whole hops."""
    return round_up(cqt._reach, cqt.hop_length)


def mirrors(cqt: ConstantQ) -> bool:
    """Whether the signal is reflected at its ends."""
    return bool(cqt._mirrored)


def key_of(cqt: ConstantQ) -> str:
    """A name for the transform's design."""
    return fingerprint(cqt._describe())


def finished(cqt: ConstantQ, groups: list[Tensor]) -> Tensor:
    """What the transform makes of the frames of its groups of bins."""
    parts = torch.cat([torch.view_as_real(group) for group in groups], -3)
    return cqt._finished(torch.view_as_complex(parts))


def _raised(values: Tensor, power: float) -> Tensor:
    """`values ** power`, with a gradient of zero at zero."""
    zero = values == 0
    return (values.masked_fill(zero, 1) ** power).masked_fill(zero, 0)
