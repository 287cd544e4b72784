"""The bands of an exact front end: a matrix on an STFT's bins, and the filters that match it."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._module import DesignedModule
from .._ops import fft
from .._stored import require_same
from ..banks.fir import FIRBank
from ..design.stft_bands import FINE, MOST_STRETCH, filled, filter_size, matching_bands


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
            weights, arrays["window"] = self.arrays()
            arrays["weights"] = weights.T.copy()
            # At each edge of a bin: the sum so far, and the mean and half the rise of its slope.
            ends = np.pad(arrays["weights"], [(0, 0), (2, 2)])
            below, above = ends[:, :-1], ends[:, 1:]
            arrays["sums"] = np.stack([below.cumsum(1), (above + below) / 2, (above - below) / 2])
        if rows := [np.frombuffer(row, "<f8") for row in self._responses]:
            half = max(map(len, rows)) // 2 + 4
            table = np.stack([np.pad(row, half - len(row) // 2) for row in rows])
            arrays |= {"responses": _cubics(table), "narrowing": -np.log(self._least)}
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
        return {
            **{name: getattr(self, name) for name in ("sample_rate", "n_fft", "power")},
            "window": [len(window), *(np.abs(np.fft.fft(window, 4 * len(window))[:12]) / 1e5)],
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

    def _moves(self, device: torch.device) -> list[Tensor]:
        """The shift, the stretch and the gain, each `(bands, 1)` and in the widest type."""
        if self._learns or self._learned:
            return [self._value(name, device)[:, None] for name in self._trained]
        return [0 * self._constant("centers", device)[:, None]] * 3

    def _moved(self, shift: Tensor) -> Tensor:
        return (self._constant("centers", shift.device)[:, None] * shift.exp()).clamp(max=0.5)

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(bands,)`; differentiable. They stop at Nyquist."""
        like = self._like()
        return (self._moved(self._moves(like.device)[0])[:, 0] * self.sample_rate).to(like.dtype)

    def forward(self, like: Tensor | None = None) -> Tensor:
        """The complex taps, `(bands, n_taps)`, with time zero at tap `n_taps // 2`.

        A front end passes its signal as `like`, and gets the matrix, `(bands, bins)`, in its type.
        """
        if like is None:
            return self._taps()
        if self._learns:
            return self._matrix(like)
        if self._learned:
            return self._cache.get("matrix", like, lambda: self._matrix(like))
        return self._constant("weights", like.device, like.dtype)

    def _matrix(self, like: Tensor) -> Tensor:
        """Each bin gets the area of the moved band that lies over it.

        So no weight turns negative, and a band of one bin can move and cannot vanish. At the start
        every edge lies on a corner of the running sum, where `abs` gives the mean of both slopes.
        """
        (shift, stretch, gain), sums = self._moves(like.device), self._constant("sums", like.device)
        limit, first = math.log(MOST_STRETCH), self._moved(0 * shift) * self.n_fft
        center = self._moved(shift) * self.n_fft
        edges = torch.arange(1, sums.shape[2] - 1, device=like.device, dtype=shift.dtype)
        narrowing = torch.expm1(-limit * torch.tanh(stretch / limit))
        places = edges + (first - center) + (edges - 1.5 - center) * narrowing
        places = places.clamp(0, sums.shape[2] - 1)
        nearest = places.detach().round()
        total, slope, bend = sums.gather(2, nearest.long().expand(3, -1, -1)).unbind()
        apart = places - nearest
        areas = (total + slope * apart + bend * apart.abs()).diff()
        return (areas * (self.power * gain).exp()).to(like.dtype)

    def _taps(self) -> Tensor:
        self._match()
        like, size = self._like(), self.n_taps
        shift, stretch, gain = self._moves(like.device)
        table = self._constant("responses", like.device)
        narrowing = self._constant("narrowing", like.device)[:, None]
        limit = torch.where(stretch < 0, narrowing, math.log(MOST_STRETCH))
        stretch = limit * torch.tanh(stretch / limit)

        half = table.shape[2] // 2
        count = min(2 * math.ceil(half * MOST_STRETCH / FINE) + 2, size)
        middle = self._moved(shift) * size
        offsets = torch.arange(1 - count // 2, count + 1 - count // 2, device=like.device)
        bins = middle.detach().long() + offsets
        places = (bins - middle) * (FINE * (-stretch).exp()) + half
        # Alternating signs move time zero to the middle.
        response = _spline(table, places) * (gain - stretch / 2).exp() * (1 - 2 * (bins & 1))
        real = response.new_zeros(len(bins), size).scatter_add(1, bins % size, response)
        return fft.ifft(torch.view_as_complex(torch.stack([real, 0 * real], -1).to(like.dtype)))

    def extra_repr(self) -> str:
        return f"{len(self._centers)} bands, learnable={self._learns}"


def _cubics(table: np.ndarray) -> np.ndarray:
    """`(4, rows, points)`: each row's cubic B-spline after each point, highest power first."""
    a, b, c, d = (np.roll(table, step, 1) for step in (1, 0, -1, -2))
    cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    return np.stack([cubic, square, (c - a) / 2, (a + 4 * b + c) / 6])


def _spline(cubics: Tensor, places: Tensor) -> Tensor:
    """Each row's spline at its `places`. Its first and last cubics are zero."""
    index = places.detach().long().clamp(0, cubics.shape[2] - 1)
    t = places - index
    value, *others = cubics.gather(2, index.expand(4, -1, -1)).unbind()
    for other in others:
        value = torch.addcmul(other, value, t)
    return value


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
    _design_type = None
    _derived = DesignedModule._derived | {"_design"}

    def __init__(self, filters: STFTFilters) -> None:
        DesignedModule.__init__(self)
        self.filters, self.steps = filters, None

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

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        return {}  # The filters freeze themselves, and so keep their matrix.

    def extra_repr(self) -> str:
        return ""
