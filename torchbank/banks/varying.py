"""A bank whose partition changes with time (Smith, "Audio FFT Filter Banks", section 4)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import whole
from .._ops import fft
from .._ops.modes import eager, precise, widest
from .._ops.plan import zero_phase_responses
from .._ops.segments import overlap_add
from .._ops.signals import as_signal
from ..design import filters
from ..design.frames import (
    MAX_STRETCH,
    RIPPLES,
    VaryingDesign,
    bounded_ripples,
    make_varying_design,
    ripple_cosines,
)
from ..layout import runs
from ..subbands import Subbands
from .base import FramedBank

# For a group: the bin of each slot, and its response; both broadcast to (..., frames, bands, size).
_Response = tuple[Tensor, Tensor]


class VaryingBank(FramedBank):
    """A bank for real signals whose edges may move from frame to frame, at fixed rates.

    Frame `t` is centred on sample `t * hop_length` and fades over one hop on each side, so the
    bands crossfade from one partition to the next. In a frame, band `k` is the ideal band between
    its two edges, with gain 2, times the window. Its rate is that of its greatest width, so it is
    `(..., frames, sizes[k])` whatever the edges. Edges are continuous, and have gradients.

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
            the spectrum included. By default twice each band's width in `edges`.
        learnable: `"response"` (or `True`), `"edges"`, or a tuple of both.

    Attributes:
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

    _design: VaryingDesign
    _design_type = VaryingDesign
    _trained = ("shape", "stretch")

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
        self._design = design = make_varying_design(
            edges,
            sample_rate,
            n_fft=n_fft,
            window=window,
            hop_length=hop_length,
            crossfade=crossfade,
            max_width=max_width,
            learnable=learnable,
        )
        if "response" in design.learnable:
            self.shape = nn.Parameter(torch.zeros(len(design.sizes), RIPPLES))
        if "edges" in design.learnable:
            self.stretch = nn.Parameter(torch.zeros(len(design.sizes)))
        self._build()

    def _describe(self) -> dict[str, Any]:
        window = np.round(self._design.window, 12).tolist()
        return {**vars(self._design), "window": window}

    def _derive(self) -> dict[str, np.ndarray]:
        design = self._design
        counts, hops = runs(design.n_fft // size for size in design.sizes)
        self._set_layout(counts, hops, sample_rate=design.sample_rate, start=-design.n_fft // 2)
        self._joined = dataclasses.replace(self._layout, key=self._layout.key + "=", framed=False)
        return {
            "edges": np.array(design.edges),
            "reach": np.cumsum((0, *design.max_widths)),
            # From time zero on, and doubled after it, as `zero_phase_responses` takes its taps.
            "window": np.r_[1, 2 * np.array(design.window[len(design.window) // 2 + 1 :])],
            "fade": design.fade(),
            "cosines": ripple_cosines((np.arange(RIPPLES) + 0.5) / RIPPLES),
        }

    @property
    def hop_length(self) -> int:
        """The samples from one frame, and one partition, to the next."""
        return self._design.hop_length

    @property
    def inner(self) -> slice:
        """The bands that were asked for, without those that only complete the spectrum."""
        return slice(*self._design.inner)

    @property
    def edges(self) -> Tensor:
        """The present default partition in Hz, from 0 to Nyquist: `(bands + 1,)`, float64."""
        return self._partition(None, self._like().device)

    def _count(self, length: int) -> int:
        return (length + self.hop_length - 1) // self.hop_length + 1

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
        frames = torch.arange(
            self._count(length), dtype=widest(self._like().device), device=self._like().device
        )
        return frames * (self.hop_length / self._design.sample_rate)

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
        if not isinstance(edges, Tensor):
            raise TypeError(f"edges is a {type(edges).__name__}; convert it with torch.as_tensor")
        return self._partition(edges, edges.device)

    def _partition(self, edges: Tensor | None, device: torch.device) -> Tensor:
        (first, stop), top = self._design.inner, self._design.sample_rate / 2
        if edges is None:
            edges = self._constant("edges", device)
            if "edges" in self._design.learnable:
                stretch = self._value("stretch", device)
                edges = filters.moved_edges(torch, {"edges": edges}, stretch, MAX_STRETCH)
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
        reach = self._constant("reach", device)
        ahead = reach[1:-1]
        moving = moving.clamp((top - reach[-1] + ahead).clamp(min=0), ahead.clamp(max=top))
        moving = (moving - ahead).cummin(-1).values + ahead
        return pad(pad(moving, (1, 0)), (0, 1), value=top)

    def _responses(self, edges: Tensor | None, like: Tensor) -> list[_Response]:
        """Each group's slots and responses, for the frames of `like`, `(..., frames, any)`."""
        if edges is None:

            def build() -> "list[_Response]":
                return self._responses_for(self._partition(None, like.device), like)

            return build() if self._learns else self._cache.get("default", like, build)
        cuts, shape = self.partition(edges), like.shape[:-1]
        leading = cuts.shape[:-1]
        fits = len(leading) <= len(shape) and all(
            [leading[-i] in (1, shape[-i]) for i in range(1, min(len(leading), len(shape)) + 1)]  # noqa: C419
        )
        if not fits:
            raise ValueError(
                f"edges has shape {tuple(edges.shape)}; pass one that broadcasts to "
                f"{(*shape, edges.shape[-1])}: a partition for each of bank.frame_times(length)"
            )
        if cuts.device != like.device:
            raise ValueError(
                f"edges is on {cuts.device}; move it to {like.device}, with the signal"
            )
        return self._responses(None, like) if cuts.numel() == 0 else self._responses_for(cuts, like)

    def _responses_for(self, cuts: Tensor, like: Tensor) -> list[_Response]:
        n_fft, device, cuts = self.n_fft, like.device, cuts / self._design.sample_rate
        shaped = "response" in self._design.learnable
        if shaped:
            # The factor is constant on each of a few equal slices of the band.
            weights = bounded_ripples(self._value("shape", device))
            factors = 1 + weights @ self._constant("cosines", device)
            places = torch.linspace(0, 1, RIPPLES + 1, dtype=widest(device), device=device)
        responses = []
        for bands, (hop, _) in zip(self.group_slices, self._layout.hops, strict=True):
            low, high = cuts[..., :-1][..., bands, None], cuts[..., 1:][..., bands, None]
            window, size = self._constant("window", device)[::hop], n_fft // hop
            time = torch.arange(len(window), dtype=widest(device), device=device) * hop
            ends = (low, high)
            if shaped:
                slices = (low + (high - low) * places)[..., None]
                ends = (slices[..., :-1, :], slices[..., 1:, :])
            taps = torch.stack(filters.band_taps(torch, time, *ends, window, window), -1)
            taps = (taps * factors[bands, :, None, None]).sum(-3) if shaped else taps
            gain = zero_phase_responses((2 * hop * taps).to(like.real.dtype), size)
            responses.append((self._bins((low + high) / 2, size), gain))
        return responses

    def _bins(self, centers: Tensor, size: int) -> Tensor:
        """The `size` bins around each of `centers`, `(..., bands, 1)`, with bin `b` in `b % size`.

        These are the slots of `tables.slots_around`, in a few passes: here there is a table for
        every frame, and `size` divides `n_fft`.
        """
        n_fft, slots = self.n_fft, torch.arange(size, device=centers.device)
        if size == n_fft:
            return slots.expand(centers.shape[-2], -1)
        first = torch.ceil(centers.detach() * n_fft - (size / 2 + 0.0013)).long() % n_fft
        shift = first % size
        return torch.where(slots < shift, (first - shift + size) % n_fft, first - shift) + slots

    def _spectra(self, x: Tensor) -> Tensor:
        """`(..., frames, n_fft)`: the FFT of each faded frame, centred among zeros."""
        x = as_signal(x)
        hop, length = self.hop_length, x.shape[-1]
        count = self._count(length)
        blocks = pad(x, (hop, count * hop - length)).unflatten(-1, (count + 1, hop))
        frames = torch.cat([blocks[..., :-1, :], blocks[..., 1:, :]], -1)
        frames = frames * self._constant("fade", x.device, x.dtype)
        return fft.fft(pad(frames, (self.n_fft // 2 - hop,) * 2), norm="forward")

    def _filtered(self, spectra: Tensor, response: _Response) -> Tensor:
        """`(..., frames, bands, size)`: the spectra of a group's bands."""
        index, gain = response
        if index.shape[-1] == self.n_fft:
            return spectra[..., None, :] * gain
        taken = spectra.gather(-1, index.flatten(-2).expand(*spectra.shape[:-1], -1))
        return taken.unflatten(-1, index.shape[-2:]) * gain

    def _spread(self, values: Tensor, index: Tensor, total: Tensor | None = None) -> Tensor:
        """Add `(..., slots)` at their bins to `total`, `(..., n_fft)`; in place if it can."""
        total = values.new_zeros(*values.shape[:-1], self.n_fft) if total is None else total
        add = total.scatter_add_ if eager(total, values) else total.scatter_add
        return add(-1, index.expand(values.shape), values)

    def _summed(self, groups: Sequence[Tensor], responses: Sequence[_Response]) -> Tensor:
        """The sum over all bands, `(..., n_fft)`, of values at their slots."""
        total = None
        for group, (index, _) in zip(groups, responses, strict=True):
            total = self._spread(group.flatten(-2), index.flatten(-2), total)
        assert total is not None
        return total

    def _equaliser(self, responses: Sequence[_Response]) -> Tensor:
        """The gain that makes the bands sum to the input: nearly 1 unless they have learned."""
        total = self._summed([gain for _, gain in responses], responses)
        return 2 / (total + total.flip(-1).roll(1, -1))

    def _signal(self, spectra: Tensor, length: int) -> Tensor:
        buffers = fft.ifft(spectra, norm="forward").real
        total = overlap_add(buffers, self.hop_length)
        return total.narrow(-1, self.n_fft // 2, length).contiguous()

    def forward(self, x: Tensor, edges: Tensor | None = None) -> Subbands:
        """The bands of `x`, `(..., time)`; band `k` is `(..., frames, sizes[k])`, complex.

        Step `m` of frame `t` is at sample `t * hop_length - n_fft // 2 + m * hops[k]`.

        Args:
            x: A real signal.
            edges: `(..., frames, count)` in Hz, or a shape that broadcasts to that: a partition
                (see `partition`) for each of `frame_times(time)`. By default `self.edges`.
        """
        spectra = self._spectra(x)
        groups = [
            fft.ifft(self._filtered(spectra, response), norm="forward")
            for response in self._responses(edges, spectra)
        ]
        return Subbands._make(groups, x.shape[-1], self._layout if edges is None else self._marked)

    def inverse(self, sub: Subbands, edges: Tensor | None = None) -> Tensor:
        """Put bands back together: their sum, divided by the sum of their responses.

        Args:
            sub: Bands of this bank, changed or not.
            edges: Those of the analysis, since a decimated band does not say where in the spectrum
                it came from.

        Returns:
            `(..., time)`: the input, if the bands are unchanged.
        """
        if isinstance(sub, Subbands) and sub._layout.key == self._joined.key:
            raise ValueError("sub has been joined; invert the frames from before bank.join(sub)")
        groups, had_edges = self._frames_of(sub)
        if had_edges and edges is None:
            raise ValueError("sub came from bank(x, edges); pass them again: inverse(sub, edges)")
        if edges is not None and not had_edges:
            raise ValueError("sub came from bank(x) without edges; pass them to both or to neither")
        responses = self._responses(edges, groups[0][..., 0, :])
        spectra = self._summed([fft.fft(group, norm="forward") for group in groups], responses)
        return self._signal(spectra * self._equaliser(responses), sub.length)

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
        spectra = self._spectra(x)
        responses = self._responses(edges, spectra)
        rows = torch.cat([self._spread(self._filtered(spectra, r), r[0]) for r in responses], -2)
        rows = rows * self._equaliser(responses)[..., None, :]
        return self._signal(rows.transpose(-3, -2), x.shape[-1])

    def join(self, sub: Subbands) -> Subbands:
        """Overlap-add the frames, so that band `k` is one signal `(..., steps)` at its own rate.

        The result has one time axis, and so `power`, `crop` and `times`. It is for features:
        `inverse` needs the frames apart.

        Args:
            sub: Bands of this bank, changed or not.

        Examples:
            >>> bank = VaryingBank([900, 1100], 8000)
            >>> bank.join(bank(torch.randn(8000))).power(80).shape
            torch.Size([3, 101])
        """
        groups = [
            overlap_add(group.transpose(-3, -2), self.hop_length // hop)
            for group, (hop, _) in zip(self._frames_of(sub)[0], self._layout.hops, strict=True)
        ]
        return Subbands._make(groups, sub.length, self._joined)

    def extra_repr(self) -> str:
        design, state = self._design, "learnable" if self._learns else "learned"
        return (
            f"{len(self)} bands at {design.sample_rate:g} Hz, n_fft={self.n_fft}, "
            f"hop_length={self.hop_length}, crossfade={design.crossfade!r}, "
            f"sizes {min(self.sizes)} to {max(self.sizes)}"
            + (f", {state}={design.learnable}" if design.learnable else "")
        )
