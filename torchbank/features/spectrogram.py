"""Band power at a frame rate, from any bank or from the weights of an STFT's bins."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import argument, checked, finite_array, one_of
from .._module import DesignedModule
from .._ops.frames import Framing, band_power
from .._ops.modes import matmul
from .._ops.signals import Lengths, as_signal, root, zero_past
from .._ops.stft import Cut, Map, centred_cut
from ..banks.base import Bank, require_bank
from ..banks.filterbank import FilterBank
from ..banks.filtering import FilteringBank, lengths_for, signal_for
from ..banks.fir import FIRBank
from ..design.scales import frequency_range, midpoints, spaced
from ..design.stft_bands import fft_size
from ..filters.free import Free
from ..filters.stft import MatchingBank, STFTFilters
from .front_end import FrontEnd, Tables
from .mel import MOST_WEIGHTS, window_scale
from .pcen import PCEN

_TAPS_WINDOW = 0.7
"""Of the STFT's window. The filters' own ringing supplies the rest of its spread in time."""

# MelSpectrogram's other arguments, with the values that ask for what `.mel` does anyway.
_TORCHAUDIO_ONLY = {"center": True, "pad": 0, "pad_mode": "constant", "normalized": False}
_TORCHAUDIO_ONLY |= {"norm": None, "window_fn": torch.hann_window, "wkwargs": None}


class BandSpectrogram(FrontEnd):
    """The power of a bank's bands, with the shape and frames of torchaudio's `MelSpectrogram`.

    Frame `t` is the mean of `|y|^2` under a Hann window centred on sample `t * hop_length`, so a
    full-scale sine in the flat part of a band reads 1. Only the bands in `bank.inner` are given.
    To take over from a pretrained model's mel spectrogram, with its scale, use `like`.

    Args:
        bank: Any bank whose bands have one time axis, such as a `FilterBank` or an `FIRBank`. A
            learnable one learns through this layer.
        hop_length: The samples between frames, at most 10^11.
        win_length: The window's span in samples, at most 10^12, by default three hops. A band is
            never averaged over less than six of its own samples.
        antialias: Whether to smooth the window where it spans under twelve of a band's samples
            and they do not divide the hop, so that the power depends less on where they fall. It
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

    _settings = ("hop_length", "win_length", "antialias", "power", "compression", "floor")
    _unrecorded = (*_settings, "center", "pad", "pad_mode", "weights' empty bands")
    # For pickles that hold no values of their own.
    antialias = False
    power = 2.0
    _named_antialias = True
    _padding: Mapping[str, Any] = {}
    """The arguments of `from_stft` that place its frames."""
    _empty: Sequence[int] = ()
    """The bands of free taps that stand for an empty column of weights."""

    @checked("BandSpectrogram", "MelSpectrogram")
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
        self.bank = require_bank(bank)
        self.hop_length, self.win_length = hop_length, win_length or 3 * hop_length
        self.antialias, self._named_antialias = antialias is not False, antialias is not None
        if power not in (1, 2):
            raise ValueError(f"power = {power:g} is not offered; use 2, or 1 for the magnitude")
        self.power, self.floor = power, floor
        lazy = isinstance(bank, MatchingBank)
        self.n_bands = len(self.bank.filters._centers) if lazy else len(bank.hops[bank.inner])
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
        empty = {"weights' empty bands": list(self._empty)} if self._empty else {}
        return super()._describe() | {"compression": kind, **self._padding, **empty}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if stft := getattr(self, "stft", None):
            half, self._padding = stft.size // 2, {"center": True, "pad": 0, "pad_mode": "reflect"}
            self._cut = Cut(stft.size, self.hop_length, half, half - stft.n_fft % 2)

    def _former_defaults(self, design: dict[str, Any]) -> dict[str, Any]:
        return {} if self._named_antialias else {"antialias": False}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if "stft" not in self._modules:  # It repeats what the bank records.
            state_dict.pop(prefix + "stft._extra_state", None)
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
        for name, taken in _TORCHAUDIO_ONLY.items():
            if (value := options.pop(name, taken)) != taken:
                raise ValueError(f"{name} = {value!r} has no counterpart here; use MelSpectrogram")
        if options.get("onesided", True) is None:  # torchaudio's default
            del options["onesided"]
        points = spaced(mel_scale, *frequency_range(sample_rate, f_min, f_max), n_mels + 2)
        edges = midpoints(mel_scale, points)
        bank = FilterBank._from_edges(mel_scale, edges, sample_rate, **{"overlap": 1.0, **options})
        span = win_length or n_fft
        hop_length = hop_length or argument("BandSpectrogram", "n_fft", span, "win_length") // 2
        options = {"antialias": antialias, "power": power, "compression": compression}
        return cls(bank, hop_length, win_length=win_length, floor=floor, **options)

    @classmethod
    @checked("BandSpectrogram", "MelSpectrogram")
    def from_stft(
        cls,
        weights: Tensor | np.ndarray,
        window: Tensor | np.ndarray,
        hop_length: int,
        sample_rate: float,
        *,
        learnable: bool | str = False,
        power: float = 2.0,
        center: bool = True,
        pad: int = 0,
        pad_mode: str = "reflect",
        compression: str | PCEN | None = None,
        floor: float = 1e-10,
    ) -> Self:
        """A front end that starts as exactly `weights.T @ abs(stft(x)) ** power`, and can learn.

        Its `bank` is the `FIRBank` of the filters that match the bands, designed on first use.

        Args:
            weights: `(n_fft // 2 + 1, bands)`, as from `torchaudio.functional.melscale_fbanks`.
            window: `(win_length,)`. For an odd `n_fft`, pad it with zeros to that length.
            hop_length: The samples between frames.
            sample_rate: In Hz.
            learnable: `True` trains each band's centre, width and gain, as the logarithms `shift`,
                `stretch` and `gain` of `bank.filters`. `"taps"` trains every tap of the matching
                filters. It runs as any `FIRBank` does, so it only approximates the STFT, with
                centred frames, zeros beyond the ends and a `power` of 1 or 2.
            power: The exponent of the bins' magnitudes.
            center: As for `MelSpectrogram`.
            pad: As for `MelSpectrogram`.
            pad_mode: As for `MelSpectrogram`.
            compression: As for the class.
            floor: As for the class.

        Examples:
            >>> apart = torch.arange(201.0)[:, None] / 10 - torch.arange(1, 20)
            >>> weights = (1 - apart.abs()).relu()
            >>> layer = BandSpectrogram.from_stft(weights, torch.hann_window(400), 160, 16_000)
            >>> layer(torch.zeros(4, 16_000)).shape
            torch.Size([4, 19, 101])
        """
        if not isinstance(learnable, bool) and str(learnable) != "taps":
            raise ValueError(
                f"learnable = {learnable!r} is unknown; use False, True for each band's centre, "
                "width and gain, or 'taps'"
            )
        matrix = finite_array("weights", weights, MOST_WEIGHTS)
        taper = finite_array("window", window, MOST_WEIGHTS)
        n_fft = argument("MelSpectrogram", "n_fft", fft_size(matrix, taper), "the weights' n_fft")
        with torch.device("cpu"):
            filters = STFTFilters(matrix, taper, n_fft, sample_rate, power, learnable is True)
            bank = FIRBank(Free(filters), sample_rate) if learnable == "taps" else None
        span = len(taper) if bank is None else round(_TAPS_WINDOW * len(taper))
        options: Any = {"win_length": span, "compression": compression, "floor": floor}
        layer = cls(bank or MatchingBank(filters), hop_length, antialias=bool(bank), **options)
        layer.n_fft, layer.power = n_fft, power
        if bank is None:
            layer._padding = {"center": center, "pad": pad, "pad_mode": pad_mode}
            margin = n_fft // 2 * 2 * center
            layer._cut = centred_cut(n_fft, len(taper), hop_length, margin, pad_mode, pad)
        elif not center or pad or pad_mode not in ("reflect", "constant") or power not in (1, 2):
            raise ValueError(
                f"learnable='taps' cannot follow center={center}, pad={pad}, pad_mode={pad_mode!r} "
                f"and power={power:g}; use their defaults or power=1, or learnable=True"
            )
        else:
            layer._empty = np.flatnonzero(matrix.sum(0) <= 1e-24).tolist()
            layer._build()
        device = weights.device if isinstance(weights, Tensor) else torch.get_default_device()
        return layer if str(device) in ("cpu", "meta") else layer.to(device)

    @classmethod
    def like(cls, transform: nn.Module, **options: Any) -> Self:
        """`from_stft` with the buffers and settings of a `torchaudio.transforms.MelSpectrogram`.

        Args:
            transform: The `MelSpectrogram`.
            **options: `learnable`, `compression` and `floor`, as for `from_stft`.

        Examples:
            >>> import torchaudio
            >>> mel = torchaudio.transforms.MelSpectrogram(16_000, hop_length=160, n_mels=64)
            >>> layer, x = BandSpectrogram.like(mel, learnable=True), torch.randn(16_000)
            >>> torch.allclose(layer(x), mel(x), rtol=1e-4)
            True
        """
        mel: Any = transform
        try:
            stft, weights, rate = mel.spectrogram, mel.mel_scale.fb, mel.sample_rate
            window, n_fft = finite_array("window", stft.window), stft.n_fft
        except AttributeError:
            raise TypeError(
                f"transform is a {type(transform).__name__}, not a torchaudio MelSpectrogram; pass "
                "one, or give its weights and window to BandSpectrogram.from_stft"
            ) from None
        window, spare = window * window_scale(window, n_fft, stft.normalized), n_fft - len(window)
        if n_fft % 2:  # Only a window of the full length tells that the FFT's size is odd.
            window = np.pad(window, (spare // 2, (spare + 1) // 2))
        settings = {name: getattr(stft, name) for name in ("power", "center", "pad", "pad_mode")}
        return cls.from_stft(weights, window, stft.hop_length, rate, **settings, **options)

    def _derive(self) -> dict[str, np.ndarray]:
        return {"empty": np.array(self._empty)} if self._empty else {}

    def forward(self, x: Tensor, lengths: Lengths | None = None) -> Tensor:
        """`(..., bands, 1 + time // hop_length)` from `(..., time)`.

        With `lengths`, one for each item of a padded batch, the padding is ignored: an item's first
        `frames(lengths)` frames are those it gives alone, and the rest are those of no power.
        """
        if self._cut is not None:
            return self._compressed(self._framed(as_signal(x), lengths).mT.contiguous())
        if lengths is None:
            return self._compressed(self._power(x))
        x = as_signal(x, allow_complex=True)
        counts = lengths_for([self.bank], lengths, x)
        power = self._power(zero_past(x, counts))
        return self._compressed(zero_past(power, self._count(counts).unsqueeze(-1)))

    def _tables(self, like: Tensor) -> Tables:
        stored: Any = self._modules.get("stft")
        return super()._tables(like) if stored is None else stored.tables(self.bank, like)

    def _sums(self, tables: Tables, frames: Tensor) -> Tensor:
        if "stft" not in self._modules:
            return super()._sums(tables, frames)
        power = matmul(matmul(frames, tables[0]).square(), tables[1])
        return power if self.power == 2 else root(power)

    @property
    def _framing(self) -> Framing:
        return Framing(self.hop_length, self.win_length, self.antialias)

    @property
    def _grid(self) -> tuple[int, int, int]:
        return (self.hop_length, self.win_length, 0) if self._cut is None else super()._grid

    def _power(self, x: Tensor) -> Tensor:
        # `band_power` never holds the whole bands, which a hook on the bank must see.
        bank, hooked = self.bank, self.bank._forward_hooks or self.bank._forward_pre_hooks
        if hooked or not isinstance(bank, FilteringBank) or bank._geometry.periodic:
            return bank(x).power(**self._framing._asdict())[..., bank.inner, :]
        x = signal_for(bank, x)
        return band_power(x, bank._filters(x.device, inner=True), self._framing)

    def _held_power(self, like: Tensor) -> Map:
        return self._power if self._cut is None else super()._held_power(like)

    def _expanded(self, frames: Tensor) -> Tensor:
        if isinstance(self.compression, nn.Module):
            raise ValueError(
                "compression is PCEN, which discards the level; invert the frames of a layer "
                "with compression=None, 'log' or 'db'"
            )
        if self.compression is None:
            return super()._expanded(frames)
        return 10 ** (frames / 10) if self.compression == "db" else (frames * 2 / self.power).exp()

    def _uncompressed(self, values: Tensor) -> Tensor:
        """The frames before compression, from an STFT's sums or from a bank's power."""
        if self._empty:
            values = values.index_fill(-2, self._constant("empty", values.device), 0)
        return root(values) if self.power == 1 and self._cut is None else values

    def _compressed(self, values: Tensor) -> Tensor:
        values = self._uncompressed(values)
        if not isinstance(self.compression, str):
            return values if self.compression is None else self.compression(values)
        least = min(max(self.floor ** (self.power / 2), torch.finfo(values.dtype).tiny), 1e38)
        values = values.clamp(min=least)
        return 20 / self.power * values.log10() if self.compression == "db" else values.log()


class STFTFrames(DesignedModule):
    """Reads the pickles that `BandSpectrogram.from_stft` left in format 1.

    They hold filters, but neither the weights nor the window from which those were made. So they
    cannot become exact, and keep their numbers instead: a frame of band `k` is
    `sum_j weight[k, j] |(h_k * frame)[delay[k, j]]|^2`, circularly.
    """

    size: int
    n_fft: int
    _signature: dict[str, list[float]]
    _groups: list[dict[str, Any]]

    def _describe(self) -> dict[str, Any]:
        return {"size": self.size, "n_fft": self.n_fft, **self._signature}

    def _derive(self) -> dict[str, np.ndarray]:
        delays, weights = ([r for g in self._groups for r in g[n]] for n in ("delays", "weights"))
        bands = np.repeat(np.arange(len(delays)), list(map(len, delays)))
        lags = (np.concatenate(delays).astype(int)[:, None] - np.arange(self.size)) % self.size
        sums = (bands == np.arange(len(delays))[:, None]) * np.concatenate(weights)
        return {"taps": bands[:, None] * self.size + lags, "sums": sums.T.repeat(2, 0)}

    def tables(self, bank: Any, like: Tensor) -> Tables:
        """The bank's present filters at their delays, and the sums of their power."""
        taps = bank.filters() if bank.filters else torch.from_numpy(np.stack(bank._design.taps))
        pairs = torch.view_as_real(taps).to(like).flatten(0, 1)
        rows = pairs[self._constant("taps", like.device)].transpose(0, 1).flatten(1)
        return rows, self._constant("sums", like.device, like.dtype)
