"""What all front ends with frames of band power share, and the core of the exact ones."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._arguments import argument, shaped
from .._module import DesignedModule
from .._ops.modes import matmul
from .._ops.recovery import recovered, starting_signal
from .._ops.signals import Lengths, as_lengths, as_signal, as_values, sample_counts
from .._ops.stft import Cut, Map, framed, spectrum
from ..filters.stft import MatchingBank, STFTFilters

Tables = tuple[Tensor, Tensor]
"""The window, and the present matrix from bins to bands."""


class Framed(DesignedModule):
    """Gives frames, by default centred on every multiple of `hop_length`."""

    hop_length: Any

    def _count(self, length: Any) -> Any:
        return 1 + length // self.hop_length

    def frames(self, lengths: Lengths | int) -> Tensor:
        """The number of valid frames for signals of these lengths."""
        return self._count(sample_counts(lengths))


class FrontEnd(Framed):
    """Pads, frames, windows, and sums the bins of each frame's spectrum into bands.

    A subclass chooses the settings in `_start`, and may do more to the frames in `_features`.
    """

    bank: Any
    _cut: Any = None
    """The `Cut` of the frames; `None` if they are those of a bank's bands and not an STFT's."""
    _time_axis = -1

    def _start(self, filters: STFTFilters, cut: Cut) -> None:
        self.bank, self._cut, self.n_bands = MatchingBank(filters), cut, len(filters._centers)
        self.n_fft, self.power = filters.n_fft, filters.power

    @property
    def _whole_clip(self) -> str | None:
        """Why the frames cannot stream."""
        circular = self._cut and self._cut.mode == "circular"
        return "pad_mode='circular' pads the start with the end" if circular else None

    def _count(self, length: Any) -> Any:
        return super()._count(length) if self._cut is None else self._cut.count(length)

    def _tables(self, like: Tensor) -> Tables:
        # Looking a part up as an attribute costs a short clip a percent of its time.
        bank: Any = self._modules["bank"]
        if not isinstance(bank, MatchingBank):
            raise ValueError(
                "bank is not the one that this layer was made with; to stop its learning use "
                "layer.frozen(), and for another bank BandSpectrogram(bank, hop_length)"
            )
        return bank._modules["filters"](like)  # type: ignore[misc]

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        # The bank's own `frozen` would keep its filters and lose the matrix.
        if self._cut is None or not isinstance(bank := self._modules.get("bank"), MatchingBank):
            return {}
        return {"_modules": {"bank": MatchingBank(bank.filters.frozen())}}

    def _tapered(self, window: Tensor, frames: Tensor) -> Tensor:
        return frames * window

    def _sums(self, tables: Tables, frames: Tensor) -> Tensor:
        """`(..., frames, bands)`: the weighted sums of bins."""
        return matmul(spectrum(self._tapered(tables[0], frames), self.n_fft, self.power), tables[1])

    def _features(self, tables: Tables, frames: Tensor) -> Tensor:
        return self._sums(tables, frames)

    def _reader(self, like: Tensor) -> Map:
        """From padded samples like these to their frames, with the present parameters."""
        tables, cut = self._tables(like), self._cut
        return lambda x: self._features(tables, cut.frames(x)).transpose(-2, self._time_axis)

    def _compressed(self, values: Tensor) -> Tensor:
        return values

    def _framed(self, x: Tensor, lengths: Lengths | None) -> Tensor:
        """`(..., frames, bands)` from a checked signal."""
        tables, counts = self._tables(x), None if lengths is None else as_lengths(lengths, x)
        read = functools.partial(self._features, tables)
        return framed(read, x, self._cut, counts, self.n_bands, *tables)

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
        shaped("frames", frames, wanted, f" for length = {length}, or the signal's own length")
        shape = (*frames.shape[:-2], length)
        with torch.inference_mode(False), torch.no_grad():
            power = self._expanded(frames)
            if not frames.numel():
                return frames.new_zeros(shape)
            start = starting_signal(initial, shape, frames).reshape(-1, length).clone()
            power = power.reshape(-1, *power.shape[-2:]).to(start.real.dtype)
            power_of, guess = self._held_power(start), initial is None
            return recovered(power_of, power, start, self._grid, n_iter, guess).reshape(shape)

    @property
    def _grid(self) -> tuple[int, int, int]:
        """The hop, the window's span and the centre of frame 0."""
        return self._cut.hop, self._cut.size, self._cut.size // 2 - self._cut.lead

    def _expanded(self, frames: Tensor) -> Tensor:
        """`(..., bands, frames)` in the square of the signal's units, from the layer's frames."""
        if not frames.is_meta and 2 * (frames < 0).sum() > frames.numel():
            raise ValueError(
                "frames is mostly negative, as logarithms are, but this layer takes none; undo the "
                "logarithm first, or invert with a layer that has that compression"
            )
        return frames.clamp(min=0) ** (2 / self.power)

    def _held_power(self, like: Tensor) -> Map:
        """What `_expanded` gives for a signal, with the present parameters as constants."""
        tables, cut = self._tables(as_signal(like, name="initial")), self._cut
        degree, least = 2 / self.power, 1e-20 * (self.power != 2)
        return lambda x: self._sums(tables, cut.frames(cut.padded(x))).mT.clamp(min=least) ** degree

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._describe().items())
