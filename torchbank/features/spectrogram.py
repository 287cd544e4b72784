"""Band power at a frame rate: the front end that stands in for a mel spectrogram."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import argument, checked, number, one_of, whole
from .._module import DesignedModule
from .._ops.frames import Framing
from .._ops.magnitude import root
from .._ops.power import band_power
from .._ops.recovery import recovered, starting_signal
from .._ops.signals import Lengths, as_signal, as_values, sample_counts, zero_past
from .._ops.solving import held
from ..banks.base import Bank, require_bank
from ..banks.filterbank import bank_on_scale
from ..banks.filtering import (
    FilteringBank,
    filters_of,
    geometry_of,
    lengths_for,
    signal_for,
)
from ..design.scales import frequency_range, midpoints, spaced
from .pcen import PCEN
from .stft_frames import STFTFrames, bank_and_frames, settings_of

# MelSpectrogram's other arguments: the value that is taken, and what to do instead of another.
_TORCHAUDIO_ONLY = {
    "center": (True, "frames are always centred; drop the first ones"),
    "pad": (0, "pad the signal first"),
    "pad_mode": ("constant", "leave it out: the signal is zero outside its ends"),
    "normalized": (False, "leave it out: the level is calibrated to a full-scale sine"),
    "norm": (None, "divide the result by the bands' widths, from bank.edges"),
    "window_fn": (torch.hann_window, "leave it out: power is averaged under a Hann window"),
    "wkwargs": (None, "leave it out: power is averaged under a Hann window"),
}


def _exponent(power: float) -> float:
    if (exponent := number("power", power)) not in (1, 2):
        raise ValueError(
            f"power = {exponent:g} is not offered; use 2 for power or 1 for magnitude, and raise "
            "the result to any other exponent"
        )
    return exponent


class BandSpectrogram(DesignedModule):
    """The power of a bank's bands, with the shape and frames of torchaudio's `MelSpectrogram`.

    Frame `t` is the mean of `|y|^2` under a Hann window centred on sample `t * hop_length`, so a
    full-scale sine in the flat part of a band reads 1. Only the bands in `bank.inner` are given.
    To take over from a pretrained model's mel spectrogram, with its scale, use `like`.

    Args:
        bank: Any bank whose bands have one time axis, such as a `FilterBank` or an `FIRBank`. A
            learnable one learns through this layer.
        hop_length: The samples between frames, at most 10^11.
        win_length: The window's span in samples, at most 10^12, by default three hops. A band is
            never averaged over less than six of its own steps.
        antialias: Whether to smooth the window where it spans under twelve of a band's steps and
            they do not divide the hop, so that the power depends less on where they fall. It
            is on unless you say otherwise, or load a checkpoint of format 1, when it was off.
        power: 2 for power, or 1 for magnitude, its square root.
        compression: `None`, `"log"` (natural), `"db"`, `"pcen"`, or a `PCEN`.
        floor: The least power that `"log"` and `"db"` report; with `power=1` the least magnitude
            is its root. It depends on no signal, and is at most 1e30.

    Examples:
        >>> features = BandSpectrogram.mel(16_000, 80, hop_length=160, compression="db")
        >>> features(torch.zeros(4, 16_000)).shape
        torch.Size([4, 80, 101])
    """

    _unrecorded = ("hop_length", "win_length", "antialias", "power", "compression", "floor")
    # For pickles that hold no values of their own.
    antialias = False
    power = 2.0
    _named_antialias = True

    @checked("BandSpectrogram")
    def __init__(
        self,
        bank: Bank,
        hop_length: int,
        *,
        win_length: int | None = None,
        antialias: bool | None = None,
        power: float = 2.0,
        compression: str | PCEN | None = None,
        floor: float = 1e-10,
    ) -> None:
        super().__init__()
        self.bank: Bank = require_bank(bank)
        self.hop_length, self.win_length = hop_length, win_length or 3 * hop_length
        self.antialias, self._named_antialias = antialias is not False, antialias is not None
        self.power, self.floor = _exponent(power), floor
        self.n_bands = bank.inner.stop - bank.inner.start
        if compression == "pcen":
            compression = PCEN(self.n_bands, floor=self.floor)
        if isinstance(compression, PCEN):
            if compression.n_bands != self.n_bands:
                raise ValueError(
                    f"compression has {compression.n_bands} bands; use PCEN({self.n_bands})"
                )
        elif compression is not None:
            one_of("compression", compression, ("log", "db", "pcen"))
        self.compression = compression

    def _describe(self) -> dict[str, Any]:
        kind = "pcen" if isinstance(self.compression, nn.Module) else self.compression
        return {name: getattr(self, name) for name in self._unrecorded} | {"compression": kind}

    def _former_defaults(self, design: dict[str, Any]) -> dict[str, Any]:
        return {} if self._named_antialias else {"antialias": False}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A checkpoint of a model's other parts is not one of format 1.
        if any(key.startswith(prefix) for key in state_dict):
            super()._load_from_state_dict(state_dict, prefix, *rest)

    @classmethod
    @checked("BandSpectrogram")
    def mel(
        cls,
        sample_rate: float,
        n_mels: int = 128,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        hop_length: int | None = None,
        win_length: int | None = None,
        n_fft: int = 400,
        mel_scale: str = "htk",
        antialias: bool = True,
        power: float = 2.0,
        compression: str | PCEN | None = None,
        floor: float = 1e-10,
        **options: Any,
    ) -> Self:
        """Bands on the centres of `torchaudio.transforms.MelSpectrogram`, from its arguments.

        The edges lie midway between its mel points. As there, `hop_length` is by default half of
        `win_length` or else of `n_fft`, which has no other effect. `options` are `FilterBank`'s,
        with `overlap=1` by default, which keeps the pre-echo of narrow bands short.

        With an odd `n_fft`, torchaudio gives one frame fewer where the hop divides the length.
        """
        for name, (taken, way_out) in _TORCHAUDIO_ONLY.items():
            if (value := options.pop(name, taken)) != taken:
                raise ValueError(f"{name} = {value!r} has no counterpart here; {way_out}")
        if options.get("onesided", True) is None:  # torchaudio's default
            del options["onesided"]
        points = spaced(mel_scale, *frequency_range(sample_rate, f_min, f_max), n_mels + 2)
        edges = midpoints(mel_scale, points)
        bank = bank_on_scale(mel_scale, edges, sample_rate, **{"overlap": 1.0, **options})
        if hop_length is None:
            hop_length = (
                argument("BandSpectrogram", "n_fft", win_length or n_fft, "win_length") // 2
            )
        layer = cls(bank, hop_length, win_length=win_length, compression=compression, floor=floor)
        # A subclass may not take these arguments.
        layer.antialias, layer.power = antialias, _exponent(power)
        layer._named_antialias = True
        return layer

    @classmethod
    def from_stft(
        cls,
        weights: Tensor | np.ndarray,
        window: Tensor | np.ndarray,
        hop_length: int,
        sample_rate: float,
        *,
        learnable: bool | str = False,
        power: float = 2.0,
        compression: str | PCEN | None = None,
        floor: float = 1e-10,
    ) -> Self:
        """A front end that starts as `weights.T @ abs(stft(x)) ** power`, and can learn from there.

        It has the STFT's frames, scale and reflect padding, but its bands are the filters of
        `bank`, an `FIRBank`. It approximates: mel features of speech are about 0.25 dB off in the
        mean. For fixed mel features and nothing else, keep the STFT.

        Args:
            weights: `(n_fft // 2 + 1, bands)`, as from `torchaudio.functional.melscale_fbanks`.
                Each band has one smooth peak, or is empty and then reads 0.
            window: `(win_length,)`, symmetric and tapered, from 16 samples to `n_fft`, which is at
                most 16,384. Bands up to Nyquist allow about 4,096 samples. For an odd `n_fft`, pad
                it with zeros to that length.
            hop_length: The samples between frames.
            sample_rate: In Hz.
            learnable: `True` trains each band's centre, width and gain, as the logarithms `shift`,
                `stretch` and `gain` of `bank.filters`. `"taps"` trains every tap.
            power: 2, or 1 for weighted magnitudes, which are followed less closely.
            compression: As for the class.
            floor: As for the class.

        Examples:
            >>> apart = torch.arange(201.0)[:, None] / 10 - torch.arange(1, 20)
            >>> weights = (1 - apart.abs()).relu()
            >>> layer = BandSpectrogram.from_stft(weights, torch.hann_window(400), 160, 16_000)
            >>> layer(torch.zeros(4, 16_000)).shape
            torch.Size([4, 19, 101])
        """
        Framing.checked(hop_length, None, False)
        bank, frames = bank_and_frames(weights, window, sample_rate, learnable, _exponent(power))
        layer = cls(bank, hop_length, win_length=len(window), compression=compression, floor=floor)
        layer.stft, layer.power = frames, _exponent(power)
        return layer

    @classmethod
    def like(
        cls,
        transform: nn.Module,
        *,
        learnable: bool | str = False,
        compression: str | PCEN | None = None,
        floor: float = 1e-10,
    ) -> Self:
        """`from_stft` with the settings of a `torchaudio.transforms.MelSpectrogram`.

        It approximates the transform, so for fixed mel features and nothing else, keep that.

        Raises:
            ValueError: Naming the setting, for `center=False`, a `pad`, a `pad_mode` other than
                `"reflect"`, or a `power` other than 1 and 2.

        Examples:
            >>> import torchaudio
            >>> mel = torchaudio.transforms.MelSpectrogram(16_000, hop_length=160, n_mels=64)
            >>> layer, x = BandSpectrogram.like(mel, learnable=True), torch.randn(16_000)
            >>> bool(10 * (layer(x) / mel(x)).log10().abs().mean() < 0.4)
            True
        """
        settings = settings_of(transform)
        return cls.from_stft(**settings, learnable=learnable, compression=compression, floor=floor)

    @property
    def _stft(self) -> STFTFrames | None:
        return self._modules.get("stft")  # type: ignore[return-value]

    def _count(self, length: Any) -> Any:
        if self._stft is None:
            return 1 + length // self.hop_length
        return self._stft.count(length, self.hop_length)

    def frames(self, lengths: Lengths | int) -> Tensor:
        """The number of valid frames for signals of these lengths."""
        return self._count(sample_counts(lengths))

    def forward(self, x: Tensor, lengths: Lengths | None = None) -> Tensor:
        """`(..., bands, 1 + time // hop_length)` from `(..., time)`.

        With `lengths`, one for each item of a padded batch, the padding is ignored: an item's first
        `frames(lengths)` frames are those it gives alone, and the rest are those of no power.
        """
        if lengths is None:
            return self._compressed(self._power(x))
        x = as_signal(x, allow_complex=True)
        counts = lengths_for([self.bank], lengths, x)
        power = self._power(zero_past(x, counts), counts)
        return self._compressed(zero_past(power, self.frames(counts).unsqueeze(-1)))

    def inverse(
        self, frames: Tensor, length: int, *, n_iter: int = 6, initial: Tensor | None = None
    ) -> Tensor:
        """Estimate a signal `(..., length)` that gives these frames.

        Frames hold no phases, so it can sound like the original without having its waveform. What
        no band covers is left out. The peaks across the bands give a first guess, which L-BFGS
        brings nearer to the frames' magnitudes. No gradient passes through it.

        Args:
            frames: `(..., bands, frames)` as this layer gives them, with its `power` and
                compression. PCEN discards the level and is refused. Negative power counts as 0.
            length: The signal's samples, which must give that many frames.
            n_iter: The iterations, up to 10,000. Each is one forward and one backward pass.
            initial: A signal `(..., length)` whose phases to start from; a complex one gives a
                complex result. With under three bands, or too few samples for a guess, the default
                is white noise from torch's generator.

        Examples:
            >>> layer = BandSpectrogram.mel(8000, 20, hop_length=80, compression="db")
            >>> layer.inverse(layer(torch.randn(2, 4000)), 4000).shape
            torch.Size([2, 4000])
        """
        length, n_iter = whole("length", length), whole("n_iter", n_iter, least=0, most=10_000)
        if isinstance(self.compression, nn.Module):
            raise ValueError(
                "compression is PCEN, which discards the level; invert the frames of a layer "
                "with compression=None, 'log' or 'db'"
            )
        frames = as_values(frames, "frames").detach()
        if frames.shape[-2:] != (self.n_bands, count := self._count(length)):
            raise ValueError(
                f"frames has shape {tuple(frames.shape)}, but length = {length} gives (..., "
                f"{self.n_bands}, {count}); pass all frames and the signal's own length"
            )
        shape = (*frames.shape[:-2], length)
        if not frames.numel():
            return frames.new_zeros(shape)
        with torch.inference_mode(False), torch.no_grad():
            start = starting_signal(initial, shape, frames).reshape(-1, length).clone()
            wanted = self._expanded(frames).reshape(-1, self.n_bands, count).to(start.real.dtype)
            power_of = self._held_power(start)
            x = recovered(power_of, wanted, start, self._framing, n_iter, guess=initial is None)
        return x.reshape(shape)

    def _held_power(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """`_power` with the present filters, whose tables are then made only once."""
        bank, stft, hop = self.bank, self._stft, self.hop_length
        if stft is not None:
            matrices = stft.matrices(bank, as_signal(like, name="initial"))
            return lambda x: stft.power(
                stft.padded(x, hop), matrices, hop, self._count(x.shape[-1])
            )
        if not isinstance(bank, FilteringBank) or geometry_of(bank).periodic:
            return self._power
        filters = held(filters_of(bank, like.device, inner=True))
        return lambda x: band_power(signal_for(bank, x), filters, self._framing)

    def _expanded(self, frames: Tensor) -> Tensor:
        """The power that `_compressed` turns into `frames`."""
        if self.compression is None:
            if not frames.is_meta and 2 * (frames < 0).sum() > frames.numel():
                raise ValueError(
                    "frames is mostly negative, as logarithms are, but this layer has no "
                    "compression; undo the logarithm first, or use a layer that takes it"
                )
            return frames.clamp(min=0) ** (2 / self.power)
        return 10 ** (frames / 10) if self.compression == "db" else (frames * 2 / self.power).exp()

    @property
    def _framing(self) -> Framing:
        return Framing(self.hop_length, self.win_length, self.antialias)

    def _power(self, x: Tensor, counts: Tensor | None = None) -> Tensor:
        bank, stft = self.bank, self._stft
        if stft is not None:
            x = as_signal(x)
            padded, count = stft.padded(x, self.hop_length, counts), self._count(x.shape[-1])
            return stft.power(padded, stft.matrices(bank, x), self.hop_length, count)
        # A hook on the bank must see its bands, which `band_power` never holds.
        hooked = bank._forward_hooks or bank._forward_pre_hooks
        if hooked or not isinstance(bank, FilteringBank) or geometry_of(bank).periodic:
            power = bank(x).power(
                self.hop_length, win_length=self.win_length, antialias=self.antialias
            )
            return power[..., bank.inner, :]
        x = signal_for(bank, x)
        return band_power(x, filters_of(bank, x.device, inner=True), self._framing)

    def _uncompressed(self, power: Tensor) -> Tensor:
        return root(power) if self.power == 1 else power

    def _compressed(self, power: Tensor) -> Tensor:
        if self.compression is None:
            return self._uncompressed(power)
        if isinstance(self.compression, nn.Module):
            return self.compression(self._uncompressed(power))
        power = power.clamp(min=self.floor)
        if self.compression == "db":
            return 10 * power.log10()
        return power.log() / 2 if self.power == 1 else power.log()

    def extra_repr(self) -> str:
        named = ", antialias=False" * (not self.antialias) + ", power=1" * (self.power == 1)
        named += f", compression={self.compression!r}" * isinstance(self.compression, str)
        return f"hop_length={self.hop_length}, win_length={self.win_length}{named}"
