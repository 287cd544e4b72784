"""A bank whose partition changes with time (Smith, "Audio FFT Filter Banks", section 4)."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import checked, number, sized, typed, whole, within
from .._ops import fft
from .._ops.analysis import analyse_frame, synthesise_frame
from .._ops.modes import precise
from .._ops.plan import Frame, Table, first_bins
from .._ops.segments import joined, overlap_add, with_mirror
from .._ops.signals import as_signal
from ..design import filters
from ..design.frames import RIPPLES, bounded_ripples, ripple_cosines
from ..design.prototypes import chebyshev, main_lobe, window_for
from ..design.rules import learnable_names
from ..design.scales import complete_edges, is_sequence
from ..subbands import Subbands
from .base import FramedBank

_MAX_STRETCH = 2.0


class VaryingBank(FramedBank):
    """A bank for real signals whose edges may move from frame to frame, at fixed rates.

    Frame `t` is centred on sample `t * hop_length` and fades over one hop on each side, so the
    bands crossfade from one partition to the next. In a frame, band `k` is the ideal band between
    its two edges, with gain 2, times the window. Its rate is that of its greatest width, so it is
    `(..., frames, sizes[k])` whatever the edges. Edges are continuous and have gradients, so a
    network can give them, for each item of a batch. Filters are then designed for every frame, in
    both directions, which takes several times as long as the default partition.

    All frames are transformed at once, so memory grows with the signal. The bank neither streams
    nor exports to ONNX.

    Args:
        edges: The default partition in Hz, ascending. What it leaves out at either end of the
            spectrum becomes one more band.
        sample_rate: In Hz.
        n_fft: The size of a frame's FFT; even.
        window: The filters' prototype, as for `FrameBank`; by default `design.chebyshev`, at
            80 dB. A band reaches `design.main_lobe(window, n_fft)` bins past its edges.
        hop_length: The samples between partitions. By default the largest power of two for which
            two hops and the window fit in `n_fft`. The bands' hops divide it.
        crossfade: `"hann"` or `"bartlett"`.
        max_width: The most Hz that a band may span: one number, or one a band, those that complete
            the spectrum included. By default twice each band's width in `edges`. A band that has to
            travel far needs room in its neighbours.
        learnable: `"response"` (or `True`), `"edges"`, or a tuple of both.

    Attributes:
        n_fft: The size of each frame's FFT.
        hop_length: The samples from one frame, and one partition, to the next.
        sizes: The size of each band's inverse FFT: its samples in a frame.
        shape: With `"response"`, the parameter `(bands, 9)`: a factor between 0.5 and 1.5 across
            each band, as in `FrameBank`, which moves and stretches with the band.
        stretch: With `"edges"`, the parameter `(bands,)` that moves the default partition:
            positive widens a band, up to twice, at the others' expense.

    Examples:
        >>> bank = VaryingBank([900, 1100], 8000, n_fft=512)
        >>> x = torch.randn(8000)
        >>> edges = torch.tensor([900, 1100]) + 500 * bank.frame_times(8000)[:, None]
        >>> sub = bank(x, edges)
        >>> sub[1].shape
        torch.Size([64, 64])
        >>> bool((bank.inverse(sub, edges) - x).abs().max() < 1e-5)
        True
    """

    _shown = ("sample_rate", "n_fft", "hop_length", "crossfade", "learnable")
    _trained = ("shape", "stretch")

    @checked("VaryingBank")
    def __init__(
        self,
        edges: Sequence[float] | np.ndarray | Tensor,
        sample_rate: float,
        *,
        n_fft: int = 1024,
        window: Tensor | np.ndarray | Callable[[int], Any] | None = None,
        hop_length: int | None = None,
        crossfade: str = "hann",
        max_width: float | Sequence[float] | None = None,
        learnable: bool | str | Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        complete, inner = complete_edges(edges, sample_rate)
        taps, hop_length = _window_and_hop(window, hop_length, n_fft)
        widths = _max_widths(max_width, np.diff(complete), sample_rate / 2)
        needed = widths * n_fft / sample_rate + 2 * main_lobe(taps, n_fft) + 1
        self._design: dict[str, Any] = {
            "sample_rate": sample_rate,
            "edges": complete.tolist(),
            "inner": inner,
            "max_widths": widths.tolist(),
            "n_fft": n_fft,
            "window": taps.tolist(),
            "hop_length": hop_length,
            "sizes": _sizes(needed, n_fft, hop_length),
            "crossfade": crossfade,
            "learnable": learnable_names(learnable),
        }
        if "response" in self._design["learnable"]:
            self.shape = nn.Parameter(torch.zeros(len(widths), RIPPLES))
        if "edges" in self._design["learnable"]:
            self.stretch = nn.Parameter(torch.zeros(len(widths)))
        self._build()

    def _describe(self) -> dict[str, Any]:
        return self._design | {"window": np.round(self._design["window"], 12).tolist()}

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._describe()
        self.n_fft, self.hop_length = design["n_fft"], design["hop_length"]
        self._frame = Frame(self.n_fft, 0, self.n_fft, real=False)
        self.sizes, self.inner = design["sizes"], slice(*design["inner"])
        hops = [self.n_fft // size for size in self.sizes]
        self._set_layout(design, hops, sample_rate=design["sample_rate"], start=-self.n_fft // 2)
        self._joined = dataclasses.replace(self._layout, key=self._layout.key + "=", framed=False)
        window = np.array(self._design["window"][len(design["window"]) // 2 :])
        times = [np.arange(0, len(window), hop) for hop in hops]
        time, band = np.concatenate(times), np.repeat(np.arange(len(hops)), list(map(len, times)))
        self._taps = [(b.stop - b.start) * len(times[b.start]) for b in self.group_slices]
        gain = 2 * window[time] * np.array(hops)[band] / self.n_fft
        slices = RIPPLES if "response" in design["learnable"] else 1
        ramp = 1 - np.abs(np.arange(2 * self.hop_length) / self.hop_length - 1)
        return {
            **filters.edge_constants(np.array(design["edges"])),
            "reach": np.cumsum((0, *design["max_widths"])),
            "band": band,
            "time": time.astype(float),
            "origin": gain * (time == 0),
            "decay": gain * (time > 0) / (2 * np.pi * time.clip(min=1)),
            "sizes": np.array(self.sizes),
            "scales": np.repeat(2 / self.n_fft / np.array(self.sizes), self.sizes),
            "fade": np.sin(np.pi / 2 * ramp) ** 2 if design["crossfade"] == "hann" else ramp,
            "slices": np.linspace(0, 1, slices + 1)[:, None],
            "cosines": ripple_cosines((np.arange(RIPPLES) + 0.5) / RIPPLES),
        }

    @property
    def edges(self) -> Tensor:
        """The present default partition in Hz, from 0 to Nyquist: `(bands + 1,)`, float64."""
        return self._default_partition(self._like().device)

    def _default_partition(self, device: torch.device) -> Tensor:
        arrays = {name: self._constant(name, device) for name in self._placed}
        moves = "edges" in self._design["learnable"]
        values = {"edges": self._value("stretch", device)} if moves else {}
        return self.partition(filters.current_edges(torch, arrays, values, _MAX_STRETCH))

    def _counts(self, length: int) -> list[int]:
        return [(length + self.hop_length - 1) // self.hop_length + 1] * len(self._layout.counts)

    def frame_times(self, length: int) -> Tensor:
        """The centres of a signal's frames, in seconds.

        Args:
            length: The samples of the signal.

        Returns:
            `(1 + ceil(length / hop_length),)`, float64.

        Examples:
            >>> VaryingBank([900, 1100], 8000, hop_length=200).frame_times(400).tolist()
            [0.0, 0.025, 0.05]
        """
        length = length if isinstance(length, torch.SymInt) else whole("length", length)
        frames = torch.arange(self._counts(length)[0], device=self._like().device)
        return precise(frames) * (self.hop_length / self.sample_rate)

    def partition(self, edges: Tensor) -> Tensor:
        """The edges that the bank uses when given `edges`: `(..., bands + 1)` in Hz, float64.

        Any finite numbers make a valid partition. They are sorted and kept between 0 and Nyquist,
        and a band wider than `max_width` is cut at its top, or pushes its neighbours up if the
        bands above could not otherwise reach Nyquist.

        Args:
            edges: `(..., count)` in Hz, with `count` as in the constructor's `edges`, or
                `bands + 1`. The first band starts at 0 and the last ends at Nyquist regardless.

        Examples:
            >>> VaryingBank([900, 1100], 8000).partition(torch.tensor([1500.0, 500.0])).tolist()
            [0.0, 500.0, 900.0, 4000.0]
        """
        typed("edges", edges, Tensor)
        (first, stop), top = self._design["inner"], self.sample_rate / 2
        if edges.is_complex():
            raise TypeError(f"edges has dtype {edges.dtype}; pass real frequencies in Hz")
        if edges.dim() == 0 or edges.shape[-1] not in (stop - first + 1, len(self) + 1):
            raise ValueError(
                f"edges has shape {tuple(edges.shape)}; put {stop - first + 1} edges on the last "
                "axis, as many as the bank was built with"
            )
        skipped = 1 - first if edges.shape[-1] <= len(self) else 1
        moving = precise(edges).narrow(-1, skipped, len(self) - 1).sort(-1).values
        # From 0 Hz, bands of the greatest widths would reach this far.
        reach = self._constant("reach", edges.device)
        ahead = reach[1:-1]
        moving = moving.clamp((top - reach[-1] + ahead).clamp(min=0), ahead.clamp(max=top))
        moving = (moving - ahead).cummin(-1).values + ahead
        return pad(pad(moving, (1, 0)), (0, 1), value=top)

    def _table(self, edges: Tensor | None, like: Tensor, synthesis: bool = False) -> Table:
        """The table for the frames of `like`, `(..., frames, any)`, against which it broadcasts."""
        if edges is None:

            def build() -> Table:
                return self._designed(self._default_partition(like.device), like, synthesis)

            return build() if self._learns else self._cache.get(synthesis, like, build)
        cuts, shape = self.partition(edges), like.shape[:-1]
        axes = range(-1, -min(cuts.dim(), like.dim()), -1)
        if cuts.dim() > like.dim() or any([cuts.shape[k - 1] not in (1, shape[k]) for k in axes]):  # noqa: C419
            raise ValueError(
                f"edges has shape {tuple(edges.shape)}; pass one that broadcasts to "
                f"{(*shape, edges.shape[-1])}: a partition for each of bank.frame_times(length)"
            )
        if cuts.device != like.device:
            raise ValueError(f"edges is on {cuts.device}; move it to the signal's {like.device}")
        if cuts.numel() == 0:
            return self._table(None, like, synthesis)
        return self._designed(cuts, like, synthesis)

    def _conjugate_taps(self, cuts: Tensor, dtype: torch.dtype) -> Tensor:
        """For edges in cycles per sample: each band's taps at its rate, from time zero on."""
        band, time, slices = [self._constant(n, cuts.device) for n in ("band", "time", "slices")]
        origin, decay = [self._constant(name, cuts.device, dtype) for name in ("origin", "decay")]
        low, width = [v.gather(-1, band.expand(*v.shape[:-1], -1)) for v in (cuts, cuts.diff())]
        # Only the whole turns need float64.
        turns = torch.addcmul(low[..., None, :], width[..., None, :], slices) * time
        angles = 2 * math.pi * turns.frac().to(dtype)
        first = (width.to(dtype) * (origin / (len(slices) - 1)))[..., None, :]
        real, imag = angles.sin().diff(dim=-2) * decay + first, angles.cos().diff(dim=-2) * decay
        if "response" not in self._design["learnable"]:
            return torch.complex(real, imag).squeeze(-2)
        # The factor is constant on each of a few equal slices of the band.
        ripples = bounded_ripples(self._value("shape", cuts.device))
        factors = (1 + ripples @ self._constant("cosines", cuts.device)).to(dtype)[band].T
        return torch.complex((real * factors).sum(-2), (imag * factors).sum(-2))

    def _designed(self, cuts: Tensor, like: Tensor, synthesis: bool) -> Table:
        """`_table` for partitions in Hz."""
        n_fft, device, cuts = self.n_fft, like.device, cuts / self.sample_rate
        taps = self._conjugate_taps(cuts, like.real.dtype).split(self._taps, -1)
        # Each band reads the `size` bins around its centre, with bin `b` at `b % size`.
        sizes, centers = self._constant("sizes", device), (cuts[..., :-1] + cuts[..., 1:]) / 2
        first = first_bins(centers.detach(), precise(sizes), n_fft) % n_fft
        start = first - first % sizes
        places = torch.stack([first - start, (start + sizes) % n_fft, start])[..., None]
        shapes, bins, gains = [], [], []
        for own, bands in zip(taps, self.group_slices, strict=True):
            (turn, upper, lower), size = places[..., bands, :], self.sizes[bands.start]
            column, own = torch.arange(size, device=device), own.unflatten(-1, (turn.shape[-2], -1))
            bins.append(torch.where(column < turn, upper, lower).add_(column).flatten(-2))
            gains.append(fft.irfft(own, size, norm="forward").flatten(-2))
            shapes.append((turn.shape[-2], size))
        index, gain = joined(bins, -1), joined(gains, -1)
        if synthesis:
            # The real part is kept, and so only the even part of the sum counts.
            inverse = with_mirror(self._on_bins(index, gain)).reciprocal()
            gain = inverse.gather(-1, index) * self._constant("scales", device, gain.dtype)
        return Table(index, [torch.view_as_real(torch.complex(gain, gain))], shapes)

    def _frames(self, x: Tensor) -> Tensor:
        """`(..., frames, n_fft)`: each faded frame, centred among zeros."""
        x, hop = as_signal(x), self.hop_length
        count = self._counts(x.shape[-1])[0]
        blocks = pad(x, (hop, count * hop - x.shape[-1])).unflatten(-1, (count + 1, hop))
        frames = torch.cat([blocks[..., :-1, :], blocks[..., 1:, :]], -1)
        return pad(frames * self._constant("fade", x.device, x.dtype), (self.n_fft // 2 - hop,) * 2)

    def _on_bins(self, bins: Tensor, gains: Tensor) -> Tensor:
        """`(..., n_fft)`: the sum of the gains at each bin."""
        return gains.new_zeros(*gains.shape[:-1], self.n_fft).scatter_add(-1, bins, gains)

    def _responses(self, edges: Tensor | None, like: Tensor) -> Tensor:
        """`(..., bands, n_fft)`: each band's response at all bins."""
        table = self._table(edges, like)
        index, gain = table.index, table.weights[0][..., 0] * self.n_fft
        pairs = zip(index.split(self.sizes, -1), gain.split(self.sizes, -1), strict=True)
        return torch.stack([self._on_bins(*band) for band in pairs], -2)

    def _signal(self, buffers: Tensor, length: int) -> Tensor:
        total = overlap_add(buffers, self.hop_length)
        return total.narrow(-1, self.n_fft // 2, length).contiguous()

    def forward(self, x: Tensor, edges: Tensor | None = None) -> Subbands:
        """The bands of `x`, `(..., time)`; band `k` is `(..., frames, sizes[k])`, complex.

        Sample `m` of frame `t` is at time `t * hop_length - n_fft // 2 + m * hops[k]`.

        Args:
            x: A real signal.
            edges: `(..., frames, count)` in Hz, or a shape that broadcasts to that: a partition
                (see `partition`) for each of `frame_times(time)`. By default `self.edges`.
        """
        frames = self._frames(x)
        frames = frames.to(torch.promote_types(frames.dtype, torch.complex64))
        table = self._table(edges, frames)
        groups = analyse_frame(frames, table, self._frame, table.sizes())
        return Subbands._make(groups, x.shape[-1], self._layout if edges is None else self._marked)

    def inverse(self, sub: Subbands, edges: Tensor | None = None) -> Tensor:
        """Put bands back together: their sum, divided by the sum of their responses.

        Args:
            sub: Bands of this bank, changed or not.
            edges: Those of the analysis, since a decimated band does not say where in the spectrum
                it came from. Other edges put the bands in other places.

        Returns:
            `(..., time)`: the input, if the bands are unchanged.
        """
        if isinstance(sub, Subbands) and sub._layout.key == self._joined.key:
            raise ValueError("sub has been joined; invert the frames from before bank.join(sub)")
        groups = self._invertible(sub)
        had_edges = sub._layout.key == self._marked.key
        if had_edges != (edges is not None):
            call = "bank(x, edges)" if had_edges else "bank(x) without edges"
            raise ValueError(f"sub came from {call}; pass edges to it and inverse, or to neither")
        table = self._table(edges, groups[0][..., 0, :], synthesis=True)
        return self._signal(synthesise_frame(groups, table, self._frame).real, sub.length)

    def split(self, x: Tensor, edges: Tensor | None = None) -> Tensor:
        """Split a signal into full-rate bands that sum to it.

        Args:
            x: `(..., time)`.
            edges: As for `forward`.

        Returns:
            `(..., bands, time)`: row `k` is the inverse of band `k` alone.

        Examples:
            >>> VaryingBank([900, 1100], 8000).split(torch.randn(2000)).shape
            torch.Size([3, 2000])
        """
        frames, half = self._frames(x), self.n_fft // 2 + 1
        responses = with_mirror(self._responses(edges, frames))[..., :half]
        shares = responses / responses.sum(-2, keepdim=True)
        rows = fft.irfft(fft.rfft(frames)[..., None, :] * shares, self.n_fft)
        return self._signal(rows.transpose(-3, -2), x.shape[-1])

    def join(self, sub: Subbands) -> Subbands:
        """Overlap-add the frames, so that band `k` is one signal `(..., samples)` at its own rate.

        The result has one time axis, and so `power`, `crop` and `times`. It is for features:
        `inverse` needs the frames apart.

        Args:
            sub: Bands of this bank, changed or not.

        Examples:
            >>> bank = VaryingBank([900, 1100], 8000)
            >>> bank.join(bank(torch.randn(8000))).power(80).shape
            torch.Size([3, 101])
        """
        each = zip(self._invertible(sub), self._layout.hops, strict=True)
        groups = [overlap_add(g.transpose(-3, -2), self.hop_length // hop) for g, (hop, _) in each]
        return Subbands._make(groups, sub.length, self._joined)


def _window_and_hop(window: Any, hop: int | None, n_fft: int) -> tuple[np.ndarray, int]:
    """Both, such that a frame of two hops and the window's ringing fit in the FFT."""
    if n_fft % 2:
        raise ValueError(f"n_fft = {n_fft} is odd; use an even size, best a power of two")
    room = None if hop is None else n_fft - 2 * whole("hop_length", hop, most=n_fft // 2 - 1) + 1
    taps = window_for(chebyshev if window is None else window, n_fft, room)
    longest = (n_fft - len(taps) + 1) // 2
    way = f"lower it or shorten the window, as two hops and its ringing must fit in n_fft = {n_fft}"
    within("hop_length = {} is too long", hop or 0, longest, way)
    return taps, hop or 1 << (longest.bit_length() - 1)


def _max_widths(max_width: Any, widths: np.ndarray, top: float) -> np.ndarray:
    if max_width is None:
        return np.minimum(_MAX_STRETCH * widths, top)
    listed = max_width if is_sequence(max_width) else [max_width] * len(widths)
    way = "one a band, counting those that complete the spectrum below and above the edges"
    sized("max_width", listed, [len(widths)], f"pass {len(widths)}, {way}")
    limits = np.array([number(f"max_width[{k}]", hz, above=0) for k, hz in enumerate(listed)])
    for k in np.flatnonzero(limits < widths * (1 - 1e-6)):
        raise ValueError(
            f"max_width = {limits[k]:g} Hz for band {k}, which starts {widths[k]:g} Hz wide; raise "
            "it, or pass a list with one width a band"
        )
    return np.clip(limits, widths, top)


def _sizes(needed: np.ndarray, n_fft: int, hop_length: int) -> tuple[int, ...]:
    """The least sizes that hold so many bins, and put all frames' samples on one grid through 0."""
    max_hop = math.gcd(n_fft // 2, hop_length)
    choices = [n_fft // hop for hop in range(max_hop, 0, -1) if max_hop % hop == 0]
    sizes = tuple(next((size for size in choices if size >= bins), n_fft) for bins in needed)
    way = "lower n_fft or max_width, or use fewer edges"
    within(f"with n_fft = {n_fft} the bands have {{}} samples a frame", sum(sizes), 1 << 26, way)
    return sizes
