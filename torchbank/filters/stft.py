"""The bands of an exact front end: a matrix on an STFT's bins, and the filters that match it."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._module import DesignedModule
from .._ops import fft
from .._ops.modes import widest
from .._stored import require_same
from ..banks.fir import FIRBank
from ..design.stft_bands import FINE, MOST_STRETCH, filled, filter_size, matching_bands

_AREAS = "first", "room", "apart", "sums"


class STFTFilters(DesignedModule):
    """The bands of `weights.T @ abs(stft(x)) ** power`, which may move, widen and scale.

    Attributes:
        shift: If learnable, the parameter `(bands,)`: the logarithm of each centre over its
            initial value.
        stretch: The same for the widths, which keep a band's level on white noise. It levels off
            at twice the initial width, and at half of it.
        gain: The same for the amplitudes.
    """

    _trained = ("shift", "stretch", "gain")
    _settings = ("sample_rate", "n_fft", "power")
    _weights = b""  # Pickles of format 1 hold the responses alone.

    def __init__(
        self,
        weights: np.ndarray,
        window: np.ndarray,
        n_fft: int,
        sample_rate: float,
        power: float,
        learnable: bool,
    ) -> None:
        super().__init__()
        self.n_fft, self.sample_rate, self.power = n_fft, sample_rate, power
        self.n_taps = filter_size(len(window))
        self._weights, self._window = (a.astype("<f8").tobytes() for a in (weights, window))
        sizes = filled(np.abs(weights))
        self._centers = (np.arange(len(sizes)) @ sizes / sizes.sum(0) / n_fft).tolist()
        self._responses: list[bytes] = []
        for name in self._trained if learnable else ():
            self.register_parameter(name, nn.Parameter(torch.zeros(len(self._centers))))
        self._build()

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The initial weights, `(bins, bands)`, and the window."""
        weights, window = (np.frombuffer(a, "<f8") for a in (self._weights, self._window))
        return weights.reshape(-1, len(self._centers)), window

    def _derive(self) -> dict[str, np.ndarray]:
        arrays = {"centers": np.array(self._centers)}
        if self._weights:
            arrays["weights"], arrays["window"] = self.arrays()
        if self._weights and (self._learns or self._learned):
            arrays |= _running_sums(arrays["weights"], arrays["centers"] * self.n_fft, self.n_fft)
        if rows := [np.frombuffer(row, "<f8") for row in self._responses]:
            half = max(map(len, rows)) // 2 + 4
            table = np.stack([np.pad(row, half - len(row) // 2) for row in rows])
            arrays |= {"responses": table, "narrowing": -np.log(self._least)}
        return arrays

    def _match(self) -> None:
        """Design the filters, which takes far longer than the matrix does and is seldom needed."""
        if not self._responses:
            bands = matching_bands(*self.arrays(), self.n_fft, self.power)
            self._least = [least for _, least in bands]
            self._responses = [response.astype("<f8").tobytes() for response, _ in bands]
            self._build()

    def _describe(self) -> dict[str, Any]:
        if not self._weights:
            return self._signature()
        # Weights that were computed in float32 differ between machines. These scales keep that
        # within the tolerance of the comparison.
        weights, window = self.arrays()
        lobes = np.abs(np.fft.fft(window, 4 * len(window))[:12]) / 1e5
        return super()._describe() | {
            "window (or window_fn and wkwargs)": [len(window), *lobes.tolist()],
            "weights' centers": [center / 100 for center in self._centers],
            "weights' sums": (np.log(filled(np.abs(weights)).sum(0)) / 1e5).tolist(),
        }

    def _signature(self) -> dict[str, Any]:
        """The description of format 1."""
        self._match()
        peaks = [np.log(np.abs(np.frombuffer(row, "<f8")).max()) / 1e5 for row in self._responses]
        shape = {"sample_rate": self.sample_rate, "n_taps": self.n_taps}
        return shape | {"centers": [center / 100 for center in self._centers], "peaks": peaks}

    def _adopt(self, design: dict[str, Any]) -> None:
        if "peaks" in design and self._weights:
            require_same(design | {"learned": None}, self._signature())
            design = self._describe() | {"learned": design.get("learned")}
        super()._adopt(design)

    def _moves(self, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """The initial centres, the shift, the stretch and the gain."""
        first = self._constant("centers", device, dtype)
        if self._learns or self._learned:
            return [first, *[self._value(name, device, dtype) for name in self._trained]]
        return [first, *[0 * first] * 3]

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable. They stop at Nyquist."""
        like = self._like()
        first, shift, _, _ = self._moves(like.device, like.dtype)
        return (first * shift.exp()).clamp(max=0.5) * self.sample_rate

    def forward(self, like: Tensor | None = None) -> Any:
        """The complex taps, `(bands, n_taps)`, with time zero at tap `n_taps // 2`.

        A front end passes its signal as `like`, and gets the window and the matrix in its type.
        """
        if like is None:
            return self._taps()

        def tables() -> tuple[Tensor, Tensor]:
            return self._constant("window", like.device, like.dtype), self._matrix(like)

        learns = "sums" in self._placed and self._learned is None
        return tables() if learns else self._cache.get("tables", like, tables)

    def _matrix(self, like: Tensor) -> Tensor:
        """`(bins, bands)`. Each bin gets the area of the moved band that lies over it.

        So no weight turns negative, and a band of one bin can move and cannot vanish. At the start
        every edge lies on a corner of the running sum, where the slope is the mean of both sides.
        """
        device, dtype, limit = like.device, like.dtype, math.log(MOST_STRETCH)
        if "sums" not in self._placed:
            return self._constant("weights", device, dtype)
        shift, stretch, gain = [self._value(name, device, dtype) for name in self._trained]
        first, room, apart, sums = [self._constant(name, device, dtype) for name in _AREAS]
        moved = (first * torch.expm1(shift)).clamp(max=room)
        narrowing = torch.expm1(-limit * torch.tanh(stretch / limit))
        # The edges near a band follow it by whole bins.
        bins = moved.detach().round().nan_to_num()
        rest = bins - moved
        offsets = torch.addcmul(rest, apart + rest, narrowing)
        nearest = offsets.detach().round()
        corners = (nearest.long() + self._constant("corners", device)).clamp(0, sums.shape[1] - 1)
        total, more, slope, bend = sums.gather(1, corners).unbind()
        past = offsets - nearest
        more = torch.addcmul(more, torch.addcmul(slope, bend, past.detach().sign()), past)
        areas = (total.diff(dim=0) + more.diff(dim=0)) * (float(self.power) * gain).exp()
        spare = len(areas)
        rows = bins.long() + self._constant("rows", device)
        matrix = areas.new_zeros(self.n_fft // 2 + 1 + 2 * spare, areas.shape[1])
        return matrix.scatter(0, rows, areas)[spare:-spare]

    def _taps(self) -> Tensor:
        self._match()
        like, size = self._like(), self.n_taps
        moves = self._moves(like.device, widest(like.device))
        first, shift, stretch, gain = (values[:, None] for values in moves)
        table = self._constant("responses", like.device)
        narrowing = self._constant("narrowing", like.device)[:, None]
        limit = torch.where(stretch < 0, narrowing, math.log(MOST_STRETCH))
        stretch = limit * torch.tanh(stretch / limit)

        half = table.shape[1] // 2
        count = min(2 * math.ceil(half * MOST_STRETCH / FINE) + 2, size)
        middle = (first * shift.exp()).clamp(max=0.5) * size
        offsets = torch.arange(1 - count // 2, count + 1 - count // 2, device=like.device)
        bins = middle.detach().long() + offsets
        places = (bins - middle) * (FINE * (-stretch).exp()) + half
        # Alternating signs move time zero to the middle.
        response = _spline(table, places) * (gain - stretch / 2).exp() * (1 - 2 * (bins & 1))
        real = response.new_zeros(len(bins), size).scatter_add(1, bins % size, response)
        return fft.ifft(torch.view_as_complex(torch.stack([real, 0 * real], -1).to(like.dtype)))

    def extra_repr(self) -> str:
        return f"{len(self._centers)} bands, learnable={self._learns}"


def _running_sums(weights: np.ndarray, centers: np.ndarray, n_fft: int) -> dict[str, np.ndarray]:
    """The constants of `STFTFilters._matrix`, for bands with these centres in bins.

    `sums` holds, at each edge of a bin: the sum so far, in two parts so that float32 loses no digit
    of a difference, and the mean and half the rise of its slope.
    """
    reach = (np.abs(np.arange(len(weights))[:, None] - centers) * (weights != 0)).max()
    half = math.ceil(min(MOST_STRETCH * (reach + 0.5), len(weights))) + 1
    edges = centers.round().astype(int) + np.arange(-half, half + 2)[:, None]
    ends = np.pad(weights, [(2, 2), (0, 0)])
    below, above, total = ends[:-1], ends[1:], ends[:-1].cumsum(0)
    grid = np.spacing(np.abs(total).max(0).astype(np.float32))
    coarse = (total / grid).round() * grid
    sums = np.stack([coarse, total - coarse, (above + below) / 2, (above - below) / 2])
    places = {"corners": np.stack([edges + 1] * 4), "rows": edges[:-1] + 2 * half + 1}
    areas = centers, n_fft / 2 - centers, edges - 0.5 - centers, sums
    return places | dict(zip(_AREAS, areas, strict=True))


def _spline(table: Tensor, places: Tensor) -> Tensor:
    """Each row's cubic B-spline at its `places`. The rows begin and end with zeros."""
    index = places.detach().long()[..., None] + torch.arange(-1, 3, device=places.device)
    apart = (places[..., None] - index).abs()
    values = table.gather(1, index.clamp(0, table.shape[1] - 1).flatten(1)).view_as(apart)
    return (values * ((2 - apart).relu() ** 3 - 4 * (1 - apart).relu() ** 3)).sum(-1) / 6


@functools.cache
def _designed() -> frozenset[str]:
    """The attributes of an `FIRBank` that need its design."""
    with torch.device("cpu"):
        return FIRBank(np.ones((1, 1)), 1)._derived | {"_design"}


class MatchingBank(FIRBank):
    """The `FIRBank` of `STFTFilters`, which is designed when it is first used.

    Its design follows from the initial filters, so checkpoints and pickles leave it out.
    """

    filters: STFTFilters
    _design_type: ClassVar[Any] = None
    _derived = DesignedModule._derived | {"_design"}

    def __init__(self, filters: STFTFilters) -> None:
        DesignedModule.__init__(self)
        self.filters, self.steps, self._anchor = filters, None, filters._anchor

    def __getattr__(self, name: str) -> Any:
        if name == "filters" or "_design" in vars(self) or name not in _designed():
            return super().__getattr__(name)
        self.filters._match()
        initial = self.filters.frozen()
        initial._learned, initial._anchor = None, torch.empty(0, device="cpu")
        self._design = FIRBank(initial, initial.sample_rate)._design
        self._build()
        return getattr(self, name)

    def _derive(self) -> dict[str, np.ndarray]:
        return super()._derive() if "_design" in vars(self) else {}

    def _describe(self) -> dict[str, Any]:
        return {}

    def _adopt(self, design: dict[str, Any]) -> None:
        """The filters check the checkpoint."""

    def _constant(self, *key: Any) -> Tensor:  # type: ignore[override]
        hasattr(self, "_design")  # The constants come with it.
        return super()._constant(*key)

    def frozen(self) -> Any:
        """An `FIRBank` of the present filters."""
        design = dataclasses.replace(self._design, taps=tuple(self._present_taps()))
        return FIRBank._from_design(design, self._like())

    def extra_repr(self) -> str:
        return ""  # Printing a model must not design the bank.
