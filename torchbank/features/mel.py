"""torchaudio's mel spectrogram and Kaldi's filter bank features, exactly."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import checked, finite_array, flag, one_of, whole
from .._ops.fft import power_of_two
from .._ops.signals import Lengths, as_lengths, as_signal
from .._ops.stft import Cut, Map, centred_cut, zero_frames_past
from ..design.scales import SCALES
from ..filters.stft import STFTFilters
from .front_end import FrontEnd, Tables

MOST_FFT, MOST_WEIGHTS = 1 << 16, 1 << 24
_EPSILON = torch.finfo(torch.float32).eps
"""Kaldi's floor under a logarithm."""


def _triangles(name: str, bins: Tensor, corners: Tensor) -> np.ndarray:
    """`(bins, bands)`. Band `k` rises from `corners[k]` to 1 at the next, and then falls."""
    whole(name, len(corners) - 2, most=MOST_WEIGHTS // len(bins))
    if not (corners.diff() > 0).all():
        raise ValueError(f"{name} = {len(corners) - 2} is too many for this range; use fewer")
    rising = (bins[:, None] - corners[:-1]) / corners.diff()
    falling = (corners[1:] - bins[:, None]) / corners.diff()
    return rising[:, :-1].minimum(falling[:, 1:]).clamp(min=0).double().numpy()


def window_scale(window: np.ndarray, n_fft: int, normalized: bool | str) -> float:
    """The factor that torchaudio's `normalized` puts on a window."""
    if isinstance(normalized, str):
        one_of("normalized", normalized, ("window", "frame_length"))
    elif not flag("normalized", normalized):
        return 1.0
    return float(n_fft if normalized == "frame_length" else window @ window) ** -0.5


class MelSpectrogram(FrontEnd):
    """`torchaudio.transforms.MelSpectrogram`, with its arguments in its order.

    A checkpoint that holds torchaudio's two buffers loads into it, if they are this layer's. A clip
    too short for torchaudio is mirrored again and again, or with `center=False` has no frames.

    Args:
        sample_rate: In Hz.
        n_fft: The size of the FFT.
        win_length: The window's samples, by default `n_fft`.
        hop_length: The samples between frames, by default half a window.
        f_min: Where the first band begins, in Hz.
        f_max: Where the last ends, by default at Nyquist.
        pad: Zeros for each end of the signal.
        n_mels: The number of bands. One that holds no bin reads 0, also after training.
        window_fn: Makes the window from `win_length` and `wkwargs`.
        power: The exponent of the bins' magnitudes.
        normalized: `True` or `"window"` divides by the window's norm, and `"frame_length"` by the
            root of `n_fft`.
        wkwargs: More arguments for `window_fn`.
        center: Whether frame `t` is centred on sample `t * hop_length`, or begins there.
        pad_mode: What lies beyond the ends: `"reflect"`, `"constant"`, `"replicate"`, `"circular"`.
        onesided: Has no effect, as in torchaudio.
        norm: `"slaney"` divides each band by its width in Hz.
        mel_scale: `"htk"` or `"slaney"`.
        padding: `"same"` replaces `center` with the padding of HiFi-GAN and BigVGAN: half of
            `n_fft - hop_length` at each end, for `time // hop_length` frames.
        learnable: Whether to train each band's centre, width and gain: the logarithms `shift`,
            `stretch` and `gain` of `bank.filters`, which start at 0.

    Attributes:
        bank: The `FIRBank` of the filters that match the bands. It is designed on first use.

    Examples:
        >>> MelSpectrogram(16_000, 400, hop_length=160, n_mels=80)(torch.zeros(4, 16_000)).shape
        torch.Size([4, 80, 101])
    """

    _settings = (
        *("sample_rate", "n_fft", "win_length", "hop_length", "f_min", "f_max", "pad", "n_mels"),
        *("power", "normalized", "center", "pad_mode", "norm", "mel_scale", "padding"),
    )
    _rounding = torch.float32
    """Trained models have seen the rounding of their weights, which reaches 1e-5."""

    @checked("MelSpectrogram")
    def __init__(
        self,
        sample_rate: float = 16000,
        n_fft: int = 400,
        win_length: int | None = None,
        hop_length: int | None = None,
        f_min: float = 0.0,
        f_max: float | None = None,
        pad: int = 0,
        n_mels: int = 128,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        power: float = 2.0,
        normalized: bool | str = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: str = "reflect",
        onesided: bool | None = None,
        norm: str | None = None,
        mel_scale: str = "htk",
        *,
        padding: str | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.sample_rate = int(sample_rate) if sample_rate % 1 == 0 else sample_rate
        self.n_fft, self.win_length = n_fft, whole("win_length", win_length or n_fft, most=n_fft)
        self.hop_length = hop_length or max(self.win_length // 2, 1)
        self.f_min, self.f_max = f_min, sample_rate // 2 if f_max is None else f_max
        self.pad, self.n_mels, self.normalized = pad, n_mels, normalized
        self.center, self.pad_mode, self.padding = center, pad_mode, padding
        self.norm, self.mel_scale = norm, mel_scale
        if f_min >= self.f_max:
            raise ValueError(f"f_min = {f_min:g} Hz is not below f_max = {self.f_max:g}; lower it")
        with torch.device("cpu"):
            window = finite_array("window_fn", window_fn(self.win_length, **(wkwargs or {})))
            weights = self._weights()
        if window.shape != (self.win_length,) or np.iscomplexobj(window) or not window.any():
            raise ValueError(
                f"window_fn gives {window.dtype} of shape {window.shape} and peak "
                f"{np.abs(window).max(initial=0):g}; return a real window of {self.win_length}"
            )
        self._scale = window_scale(window, n_fft, normalized)
        margin = n_fft - self.hop_length if padding else n_fft // 2 * 2 * center
        self._start(
            STFTFilters(weights, window * self._scale, n_fft, sample_rate, power, learnable),
            centred_cut(n_fft, self.win_length, self.hop_length, margin, pad_mode, pad),
        )

    def _weights(self) -> np.ndarray:
        from_hz, to_hz = SCALES[self.mel_scale]
        low, high = from_hz(np, np.array([self.f_min, self.f_max], float))
        corners = to_hz(torch, torch.linspace(low, high, self.n_mels + 2, dtype=self._rounding))
        bins = torch.linspace(0, self.sample_rate // 2, self.n_fft // 2 + 1, dtype=self._rounding)
        weights = _triangles("n_mels", bins, corners)
        return weights * (2 / (corners[2:] - corners[:-2])).numpy() if self.norm else weights

    def forward(self, waveform: Tensor, lengths: Lengths | None = None) -> Tensor:
        """`(..., n_mels, frames)` from `(..., time)`.

        With `lengths`, one for each clip of a padded batch, a clip's first `frames(lengths)` frames
        are those it gives alone, and the rest are zeros.
        """
        return self._framed(as_signal(waveform, name="waveform"), lengths).mT

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        weights, window = self.bank.filters.arrays()
        buffers = {"mel_scale.fb": weights, "spectrogram.window": window / self._scale}
        for name, ours in buffers.items():
            if (theirs := state_dict.pop(prefix + name, None)) is None:
                continue
            slack = max(torch.finfo(theirs.dtype).eps, 1e-3) * np.abs(ours).max()
            given = theirs.double().numpy(force=True)
            if given.shape != ours.shape or not np.allclose(given, ours, rtol=0, atol=slack):
                rest[-1].append(
                    f"the checkpoint's {prefix}{name} is not this MelSpectrogram's; build it with "
                    "the checkpoint's arguments, or give the buffers to BandSpectrogram.from_stft"
                )
            # The buffers stand for the design, and for bands that have not moved.
            for key, value in self.state_dict(prefix=prefix).items():
                moves = key.rpartition(".")[2] in STFTFilters._trained
                state_dict.setdefault(key, theirs.new_zeros(value.shape) if moves else value)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Fbank(FrontEnd):
    """`torchaudio.compliance.kaldi.fbank` on a batch, with its options by their names.

    The input's scale is the caller's: Kaldi itself reads samples up to 32,768. A clip shorter than
    a window has no frames, unless `snip_edges=False`.

    Args:
        num_mel_bins: The number of bands.
        sample_frequency: In Hz.
        frame_length: The window, in milliseconds.
        frame_shift: The hop, in milliseconds.
        low_freq: Where the first band begins, in Hz.
        high_freq: Where the last ends; from 0 down, relative to Nyquist.
        window_type: `"povey"`, `"hanning"`, `"hamming"`, `"rectangular"` or `"blackman"`.
        blackman_coeff: The constant term of `"blackman"`.
        round_to_power_of_two: Whether the FFT is the next power of two, or as long as the window.
        snip_edges: Whether only whole windows count. Otherwise the ends are mirrored, and there are
            `time / hop` frames, rounded.
        dither: The deviation of noise that is added to each frame, also in `eval()`.
        remove_dc_offset: Whether each frame loses its mean.
        preemphasis_coefficient: Each sample of a frame loses so much of the one before.
        use_power: Whether to sum power, or magnitudes.
        use_log_fbank: Whether to take the logarithm, above float32's epsilon.
        use_energy: Whether to add the logarithm of each frame's energy, as the first column.
        raw_energy: Whether that is taken before pre-emphasis and window.
        energy_floor: The least energy.
        htk_compat: Whether it is the last column instead.
        subtract_mean: Whether each column loses its mean over the clip.
        vtln_warp: The factor for the vocal tract's length, by which frequencies are divided.
        vtln_low: Where that warp begins, in Hz.
        vtln_high: Where it ends; if negative, relative to Nyquist.
        min_duration: A clip shorter than so many seconds has no frames.
        channel: The one to take from `(..., channels, time)`. With -1 every row is a clip.
        learnable: As for `MelSpectrogram`.

    Attributes:
        bank: As for `MelSpectrogram`. Its filters leave out the pre-emphasis.

    Examples:
        >>> Fbank(num_mel_bins=80)(torch.zeros(4, 16_000)).shape
        torch.Size([4, 98, 80])
    """

    _time_axis = -2
    _rounding = torch.float32

    @checked("Fbank")
    def __init__(
        self,
        *,
        num_mel_bins: int = 23,
        sample_frequency: float = 16000.0,
        frame_length: float = 25.0,
        frame_shift: float = 10.0,
        low_freq: float = 20.0,
        high_freq: float = 0.0,
        window_type: str = "povey",
        blackman_coeff: float = 0.42,
        round_to_power_of_two: bool = True,
        snip_edges: bool = True,
        dither: float = 0.0,
        remove_dc_offset: bool = True,
        preemphasis_coefficient: float = 0.97,
        use_power: bool = True,
        use_log_fbank: bool = True,
        use_energy: bool = False,
        raw_energy: bool = True,
        energy_floor: float = 1.0,
        htk_compat: bool = False,
        subtract_mean: bool = False,
        vtln_warp: float = 1.0,
        vtln_low: float = 100.0,
        vtln_high: float = -500.0,
        min_duration: float = 0.0,
        channel: int = -1,
        learnable: bool = False,
    ) -> None:
        given = locals()
        super().__init__()
        others = ("self", "__class__", "given", "learnable")
        self._options = {name: value for name, value in given.items() if name not in others}
        size = self._samples("frame_length", 2, MOST_FFT)
        hop = self._samples("frame_shift", 1, 1 << 24)
        n_fft = power_of_two(size) if round_to_power_of_two else size
        with torch.device("cpu"):
            weights, window = self._weights(n_fft), self._window(size)
        before = size // 2 - hop // 2
        ends = (0, 0) if snip_edges else (before, size - before - (hop + 1) // 2)
        filters = STFTFilters(weights, window, n_fft, sample_frequency, 1 + use_power, learnable)
        self._start(filters, Cut(size, hop, *ends, "symmetric"))
        self.n_bands += use_energy

    def _describe(self) -> dict[str, Any]:
        return self._options

    def _samples(self, name: str, least: int, most: int) -> int:
        time, rate = self._options[name], self._options["sample_frequency"]
        label = f"the count of samples in {name} = {time:g} ms at sample_frequency = {rate:g}"
        return whole(label, int(rate * time * 0.001), least=least, most=most)

    def _window(self, size: int) -> np.ndarray:
        turn = 2 * math.pi / (size - 1) * torch.arange(size, dtype=self._rounding)
        hann, constant = 0.5 - 0.5 * turn.cos(), self._options["blackman_coeff"]
        return {
            "povey": hann**0.85,
            "hanning": hann,
            "hamming": 0.54 - 0.46 * turn.cos(),
            "rectangular": hann**0,
            "blackman": constant - 0.5 * turn.cos() + (0.5 - constant) * (2 * turn).cos(),
        }[self._options["window_type"]].numpy()

    def _weights(self, n_fft: int) -> np.ndarray:
        """Triangles on Kaldi's mel scale, which leave out the bin at Nyquist."""
        options = self._options
        rate, count, warp = (options[n] for n in ("sample_frequency", "num_mel_bins", "vtln_warp"))
        low, high = options["low_freq"], options["high_freq"]
        high += rate / 2 * (high <= 0)
        if not low < high <= rate / 2:
            raise ValueError(
                f"low_freq and high_freq give {low:g} to {high:g} Hz; make them rise, up to the "
                f"Nyquist frequency ({rate / 2:g} Hz) of sample_frequency"
            )
        first, last = (1127 * math.log(1 + hz / 700) for hz in (low, high))
        steps = torch.arange(count + 2, dtype=self._rounding)
        corners = first + steps * ((last - first) / (count + 1))
        if warp != 1:
            knees = np.array([options["vtln_low"], options["vtln_high"]])
            knees[1] += rate / 2 * (knees[1] < 0)
            knees *= max(warp, 1), min(warp, 1)
            knots = np.array([[low, *knees, high], [low, *knees / warp, high]])
            if not (np.diff(knots) > 0).all():
                raise ValueError(
                    f"vtln_warp = {warp:g} bends at {knees[0]:g} and {knees[1]:g} Hz; keep "
                    f"vtln_low and vtln_high in order and inside {low:g} to {high:g} Hz"
                )
            hz = np.interp(700 * ((corners / 1127).exp() - 1).numpy(), *knots)
            corners = _kaldi_mel(corners.new_tensor(hz))
        bins = _kaldi_mel(rate / n_fft * torch.arange((n_fft + 1) // 2, dtype=self._rounding))
        return np.pad(_triangles("num_mel_bins", bins, corners), [(0, 1 - n_fft % 2), (0, 0)])

    @property
    def _whole_clip(self) -> str | None:
        needy = [name for name in ("subtract_mean", "min_duration") if self._options[name]]
        needy += ["channel"] * (self._options["channel"] >= 0)
        return f"{needy[0]} needs the whole clip" if needy else None

    def _count(self, length: Any) -> Any:
        least = self._options["min_duration"] * self._options["sample_frequency"]
        enough = length // math.ceil(least) if least else 1  # A graph cannot compare sizes.
        enough = enough.clamp(max=1) if isinstance(enough, Tensor) else min(enough, 1)
        return self._cut.count(length) * enough

    def forward(self, waveform: Tensor, lengths: Lengths | None = None) -> Tensor:
        """`(..., frames, bins)` from `(..., time)`.

        With `lengths`, one for each clip of a padded batch, a clip's first `frames(lengths)` frames
        are those it gives alone, and the rest are zeros.
        """
        if isinstance(waveform, Tensor) and waveform.dtype == torch.int16:
            raise TypeError("waveform has dtype torch.int16; waveform.float() keeps Kaldi's scale")
        x, channel = as_signal(waveform, name="waveform"), self._options["channel"]
        if channel >= 0:
            x = torch.atleast_2d(x)
            x = x.select(-2, whole("channel", channel, least=0, most=x.shape[-2] - 1))
        values = self._framed(x, lengths)
        if not self._options["subtract_mean"] and not self._options["min_duration"]:
            return values
        values = values.narrow(-2, 0, self._count(x.shape[-1]))
        finish = without_mean if self._options["subtract_mean"] else zero_frames_past
        return finish(values, self._count(clip_lengths(lengths, x)))

    def _centred(self, frames: Tensor) -> Tensor:
        return frames - frames.mean(-1, True) if self._options["remove_dc_offset"] else frames

    def _tapered(self, window: Tensor, frames: Tensor) -> Tensor:
        frames = self._centred(frames)
        earlier = torch.cat([frames[..., :1], frames[..., :-1]], -1)
        return earlier.mul_(-self._options["preemphasis_coefficient"]).add_(frames).mul_(window)

    def _features(self, tables: Tables, frames: Tensor) -> Tensor:
        options = self._options
        if options["dither"]:
            frames = frames + options["dither"] * torch.randn_like(frames)
        values = self._sums(tables, frames)
        if options["use_log_fbank"]:
            values = values.clamp(min=_EPSILON).log()
        if not options["use_energy"]:
            return values
        raw, least = options["raw_energy"], max(options["energy_floor"], _EPSILON)
        frames = self._centred(frames) if raw else self._tapered(tables[0], frames)
        energy = frames.square().sum(-1, keepdim=True).clamp(min=least).log()
        return torch.cat([values, energy] if options["htk_compat"] else [energy, values], -1)

    def _emphasis(self, like: Tensor) -> Tensor:
        """Each band's gain from pre-emphasis, without which the inverse would lose the bass."""
        factor, filters = self._options["preemphasis_coefficient"], self.bank.filters
        angles = filters.centers.to(like)[:, None] * (2 * math.pi / filters.sample_rate)
        return (1 + factor**2 - 2 * factor * angles.cos()).clamp(min=1e-4)

    def _expanded(self, frames: Tensor) -> Tensor:
        options = self._options
        if options["subtract_mean"]:
            raise ValueError("subtract_mean discards the level; invert the frames without it")
        first = int(options["use_energy"] and not options["htk_compat"])
        bands = frames.narrow(-1, first, options["num_mel_bins"]).mT
        bands = bands.exp() if options["use_log_fbank"] else bands
        return super()._expanded(bands) / self._emphasis(frames)

    def _held_power(self, like: Tensor) -> Map:
        power, gains = super()._held_power(like), self._emphasis(like)
        return lambda x: power(x) / gains


def _kaldi_mel(hz: Tensor) -> Tensor:
    return 1127 * (1 + hz / 700).log()


def clip_lengths(lengths: Lengths | None, x: Tensor) -> Tensor:
    """`as_lengths`, or without any the whole length."""
    whole_clip = torch.full((), x.shape[-1], device=x.device)
    return as_lengths(whole_clip if lengths is None else lengths, x)


def without_mean(values: Tensor, counts: Tensor) -> Tensor:
    """`(..., frames, bins)` less each bin's mean over the first `counts` frames, then zeros."""
    values = zero_frames_past(values, counts)
    for _ in range(2):  # The second pass brings a constant column to exactly 0, whatever scales it.
        mean = values.sum(-2, keepdim=True) / counts.unsqueeze(-1).clamp(min=1)
        values = zero_frames_past(values - mean, counts)
    return values
