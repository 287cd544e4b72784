"""What all front ends with frames of band power share, and the core of the exact ones."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._arguments import argument
from .._module import DesignedModule
from .._ops.modes import matmul, recorded
from .._ops.recovery import recovered, starting_signal
from .._ops.signals import Lengths, as_lengths, as_signal, as_values, sample_counts
from .._ops.stft import Cut, Reader, framed, spectrum
from ..filters.stft import MatchingBank, STFTFilters


class FrontEnd(DesignedModule):
    """Pads, frames, windows, and sums the bins of each frame's spectrum into bands.

    A subclass chooses the settings in `_start`, and may do more to the frames in `_features`.
    """

    bank: Any
    n_bands: int
    power: float
    _cut: Cut | None = None
    """Where the frames lie; `None` if they are those of a bank's bands and not an STFT's."""
    _time_axis = -1

    def _start(self, filters: STFTFilters, cut: Cut) -> None:
        self.bank, self._cut, self.n_bands = MatchingBank(filters), cut, len(filters._centers)
        self.power = filters.power

    @property
    def _whole_clip(self) -> str | None:
        """Why the frames cannot stream."""
        if self._cut is not None and self._cut.mode == "circular":
            return "pad_mode='circular' pads the start with the end"
        return None

    def _count(self, length: Any) -> Any:
        assert self._cut is not None
        return self._cut.count(length)

    def frames(self, lengths: Lengths | int) -> Tensor:
        """The number of valid frames for signals of these lengths."""
        return self._count(sample_counts(lengths))

    def _matrix(self, like: Tensor) -> Tensor:
        if not isinstance(self.bank, MatchingBank):
            raise ValueError(
                "bank is not the one that this layer was made with; to stop its learning use "
                "layer.frozen(), and for another bank BandSpectrogram(bank, hop_length)"
            )
        return self.bank.filters(like)

    def _windowed(self, frames: Tensor) -> Tensor:
        return frames * self.bank.filters._constant("window", frames.device, frames.dtype)

    def _spectrum(self, windowed: Tensor) -> Tensor:
        return spectrum(windowed, self.bank.filters.n_fft, self.power)

    def _features(self, matrix: Tensor, samples: Tensor) -> Tensor:
        assert self._cut is not None
        frames = samples.unfold(-1, self._cut.size, self._cut.hop)
        return matmul(matrix, self._spectrum(self._windowed(frames)).mT)

    def _reader(self, like: Tensor) -> Reader:
        """From padded samples like these to their frames, with the present parameters."""
        return functools.partial(self._features, self._matrix(like))

    def _compressed(self, values: Tensor) -> Tensor:
        return values

    def _framed(self, x: Tensor, lengths: Lengths | None) -> Tensor:
        assert self._cut is not None
        x = as_signal(x)
        counts = None if lengths is None else as_lengths(lengths, x)
        shape = (self.n_bands, -1) if self._time_axis == -1 else (-1, self.n_bands)
        learns = recorded(*self.bank.parameters())
        return framed(self._reader(x), x, self._cut, counts, shape, learns)

    def inverse(
        self, frames: Tensor, length: int, *, n_iter: int = 6, initial: Tensor | None = None
    ) -> Tensor:
        """Estimate a signal `(..., length)` that gives these frames.

        Frames hold no phases, so it can sound like the original without having its waveform. What
        no band covers is left out. The peaks across the bands give a first guess, which L-BFGS
        brings nearer to the frames' magnitudes. No gradient passes through it.

        Args:
            frames: As this layer gives them. Negative power counts as 0. A layer that discards the
                level, as PCEN and a clip's own normalisation do, refuses.
            length: The signal's samples, which must give that many frames.
            n_iter: The iterations, up to 10,000. Each is one forward and one backward pass.
            initial: A signal `(..., length)` whose phases to start from; a complex one gives a
                complex result. With under three bands, or too few samples for a guess, the default
                is white noise from torch's generator.

        Examples:
            >>> from torchbank import MelSpectrogram
            >>> layer = MelSpectrogram(8000, n_mels=20)
            >>> layer.inverse(layer(torch.randn(2, 4000)), 4000).shape
            torch.Size([2, 4000])
        """
        length = argument("All", "length", length)
        n_iter, count = argument("BandSpectrogram", "n_iter", n_iter), self._count(length)
        frames = as_values(frames, "frames").detach()
        wanted = (self.n_bands, count) if self._time_axis == -1 else (count, self.n_bands)
        if frames.shape[-2:] != wanted:
            raise ValueError(
                f"frames has shape {tuple(frames.shape)}, but length = {length} gives (..., "
                f"{wanted[0]}, {wanted[1]}); pass all frames and the signal's own length"
            )
        shape = (*frames.shape[:-2], length)
        with torch.inference_mode(False), torch.no_grad():
            power = self._expanded(frames)
            if not frames.numel():
                return frames.new_zeros(shape)
            start = starting_signal(initial, shape, frames).reshape(-1, length).clone()
            power = power.reshape(-1, *power.shape[-2:]).to(start.real.dtype)
            x = recovered(
                self._held_power(start), power, start, self._grid, n_iter, initial is None
            )
        return x.reshape(shape)

    @property
    def _grid(self) -> tuple[int, int, int]:
        """The hop, the window's span and the centre of frame 0."""
        assert self._cut is not None
        return self._cut.hop, self._cut.size, self._cut.size // 2 - self._cut.lead

    def _expanded(self, frames: Tensor) -> Tensor:
        """`(..., bands, frames)` in the square of the signal's units, from the layer's frames."""
        if not frames.is_meta and 2 * (frames < 0).sum() > frames.numel():
            raise ValueError(
                "frames is mostly negative, as logarithms are, but this layer takes none; undo the "
                "logarithm first, or invert with a layer that has that compression"
            )
        return frames.clamp(min=0) ** (2 / self.power)

    def _held_power(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """What `_expanded` gives for a signal, with the present parameters as constants."""
        assert self._cut is not None
        read, cut = self._reader(as_signal(like, name="initial")), self._cut
        return lambda x: self._squares(read(cut.padded(x)))

    def _squares(self, values: Tensor) -> Tensor:
        return values if self.power == 2 else values.clamp(min=1e-20) ** (2 / self.power)
