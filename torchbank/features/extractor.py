"""The feature extractors of pretrained models on Hugging Face, as one differentiable layer."""

import contextlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from .._arguments import checked, flag, known_keys, number, one_of, typed, whole
from .._ops.modes import exporting, precise
from .._ops.signals import Lengths, as_signal, as_values, root, zero_past
from .._ops.stft import Map
from .front_end import FrontEnd
from .mel import Fbank, MelSpectrogram, clip_lengths, without_mean

_SHARED = {"sampling_rate": 16000, "feature_size": 80, "padding_value": 0.0}
_SHARED |= {"return_attention_mask": True}
# The options of each kind, with the defaults of transformers.
_KINDS: dict[str, dict[str, Any]] = {
    "Whisper": {"n_fft": 400, "hop_length": 160, "chunk_length": 30, "dither": 0.0}
    | {"return_attention_mask": False},
    "AST": {"num_mel_bins": 128, "max_length": 1024, "do_normalize": True}
    | {"mean": -4.2677393, "std": 4.5689974},
    "SeamlessM4T": {"num_mel_bins": 80, "stride": 2},
    "Parakeet": {"n_fft": 512, "win_length": 400, "hop_length": 160, "preemphasis": 0.97},
}
# Names for the tokenizer, and what transformers works out again from the other options.
_UNREAD = {"feature_extractor_type", "processor_class", "_processor_class", "padding_side"}
_UNREAD |= {"language_code", "src_lang", "tgt_lang"}
_WHISPER_UNREAD = {"n_samples", "nb_max_frames", "mel_filters"}


class _Mel(MelSpectrogram):
    _rounding = torch.float64  # transformers makes its weights in NumPy.


class _Fbank(Fbank):
    _rounding = torch.float64


def _options(config: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind of extractor, and all its options, checked."""
    typed("config", config, Mapping, "a dict; pass extractor.to_dict(), or use from_pretrained")
    kinds = {f"{kind}FeatureExtractor": kind for kind in _KINDS}
    kind = kinds[one_of("feature_extractor_type", config.get("feature_extractor_type"), kinds)]
    options = _SHARED | _KINDS[kind]
    unread = _UNREAD | _WHISPER_UNREAD if kind == "Whisper" else _UNREAD
    known_keys("config", config, [*options, *unread])
    one_of("padding_side", config.get("padding_side", "right"), ["right"])
    for name, default in options.items():
        value = config.get(name, default)
        if isinstance(default, bool):
            options[name] = flag(name, value)
        elif isinstance(default, int):
            options[name] = whole(name, value, least=1 + (name == "stride"), most=1 << 20)
        elif name == "preemphasis" and value is None:
            options[name] = 0.0
        else:
            options[name] = number(name, value, above=0 if name == "std" else -math.inf)
    return kind, options


def _stored(source: str, name: str) -> dict[str, Any]:
    """A JSON file from a folder or a model on the hub; empty if there is no such file."""
    path = Path(source, name)
    if not os.path.isdir(source):
        try:
            from huggingface_hub import errors, hf_hub_download
        except ImportError:
            raise ImportError(f"{source!r} is no folder; install the extra 'hub'") from None
        with contextlib.suppress(errors.EntryNotFoundError, errors.HFValidationError):
            path = Path(hf_hub_download(source, name))
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a JSON object ({error}); fetch it again") from None


class FeatureExtractor(FrontEnd):
    """What a pretrained model's own extractor gives with its defaults, for `model(**features)`.

    It knows Whisper, AST, SeamlessM4T (which w2v-BERT uses too) and Parakeet. Gradients reach the
    audio, which must be at the model's `sampling_rate`.

    Args:
        config: The extractor's options, as its `to_dict()` gives them. One that is unknown here is
            refused, since it might change the numbers.
        learnable: As for `MelSpectrogram`.

    Attributes:
        sampling_rate: In Hz.

    Examples:
        >>> extractor = FeatureExtractor({"feature_extractor_type": "WhisperFeatureExtractor"})
        >>> extractor([torch.zeros(16_000), torch.zeros(9000)])["input_features"].shape
        torch.Size([2, 80, 3000])
    """

    @checked("FeatureExtractor")
    def __init__(self, config: Mapping[str, Any], *, learnable: bool = False) -> None:
        super().__init__()
        self._kind, self._options = kind, options = _options(config)
        self.sampling_rate = rate = options["sampling_rate"]
        self.layer: FrontEnd
        if kind in ("Whisper", "Parakeet"):
            mel = {"n_mels": options["feature_size"], "norm": "slaney", "mel_scale": "slaney"}
            mel |= {name: options.get(name) for name in ("n_fft", "win_length", "hop_length")}
            if kind == "Whisper":
                seconds = whole("chunk_length", options["chunk_length"], most=(1 << 28) // rate)
                self._chunk = seconds * rate
                mel |= {"f_max": 8000}
            else:
                mel |= {"f_max": rate / 2, "pad_mode": "constant", "wkwargs": {"periodic": False}}
            self.layer = _Mel(rate, **mel, learnable=learnable)
        else:
            kaldi = {"num_mel_bins": options["num_mel_bins"], "sample_frequency": rate}
            if kind == "AST":
                kaldi |= {"window_type": "hanning"}
                self._mean: float = options["mean"] if options["do_normalize"] else 0
                self._scale: float = 2 * options["std"] if options["do_normalize"] else 1
            else:  # 400 and 160 samples at any rate
                kaldi |= {"frame_length": 400_500 / rate, "frame_shift": 160_500 / rate}
                kaldi |= {"high_freq": rate // 2}
            self.layer = (Fbank if kind == "AST" else _Fbank)(**kaldi, learnable=learnable)
        self._cut, self.n_bands = self.layer._cut, self.layer.n_bands
        self._time_axis = -1 if kind == "Whisper" else -2

    @classmethod
    def from_pretrained(
        cls, name_or_folder: str | os.PathLike[str], *, learnable: bool = False
    ) -> Self:
        """The extractor of a model. Only its JSON files are read, and nothing of it is run.

        Args:
            name_or_folder: A model's folder, or a name such as `"openai/whisper-tiny"`, which
                needs the `hub` extra.
            learnable: As for the class.
        """
        source = os.fspath(name_or_folder)
        processor = _stored(source, "processor_config.json")
        config = processor.get("feature_extractor", processor.get("audio_processor"))
        if not (config := config or _stored(source, "preprocessor_config.json")):
            raise FileNotFoundError(
                f"found no preprocessor_config.json for {source!r}; pass the folder of an audio "
                "model, or its name while the hub can be reached"
            )
        return cls(config, learnable=learnable)

    @property
    def bank(self) -> Any:  # type: ignore[override]
        """As for `MelSpectrogram`: its `filters` hold the parameters."""
        return self.layer.bank

    def _describe(self) -> dict[str, Any]:
        return {"feature_extractor_type": f"{self._kind}FeatureExtractor", **self._options}

    @property
    def _whole_clip(self) -> str | None:
        if self._kind == "Whisper":
            return "Whisper's floor depends on the peak of the whole clip"
        return None if self._kind == "AST" else f"{self._kind} normalises over the whole clip"

    def _count(self, length: Any) -> Any:
        count = self.layer._count(length)
        if self._kind == "Whisper":
            most = self.layer._count(self._chunk) - 1
        elif self._kind == "AST":
            most = self._options["max_length"]
        elif self._kind == "Parakeet":
            return (count - 1) * (count > 0)
        else:
            return count // self._options["stride"]
        return count.clamp(max=most) if isinstance(count, Tensor) else min(count, most)

    def forward(
        self,
        x: Tensor | Sequence[Tensor],
        lengths: Lengths | None = None,
        *,
        sampling_rate: Any = None,
    ) -> dict[str, Tensor]:
        """The features, in this module's precision, and a mask where the model takes one.

        Args:
            x: `(batch, time)`, one clip, or a list of 1-D tensors of any lengths.
            lengths: For a padded batch: each clip then gets what it would get alone. Its first
                `frames(lengths)` frames hold its audio, and the rest is the model's padding.
            sampling_rate: The audio's, to have it checked against the model's.
        """
        if isinstance(lengths, int):
            raise TypeError(f"lengths = {lengths} is one number; pass a list, or sampling_rate=")
        if sampling_rate not in (None, self.sampling_rate):
            raise ValueError(f"sampling_rate = {sampling_rate}; resample to {self.sampling_rate}")
        if isinstance(x, (list, tuple)):
            clips = [as_signal(clip, name=f"x[{i}]") for i, clip in enumerate(x)]
            if not clips or lengths is not None or any([c.dim() != 1 for c in clips]):  # noqa: C419
                raise ValueError("x is a list, so it must hold 1-D tensors, and lengths be None")
            x, lengths = pad_sequence(clips, batch_first=True), [len(clip) for clip in clips]
        batch = torch.atleast_2d(as_signal(x)).to(self._like().dtype)
        if batch.dim() > 2:
            raise ValueError(f"x has shape {tuple(batch.shape)}; mix it down to (batch, time)")
        counts = clip_lengths(lengths, batch).expand(batch.shape[0], 1)
        recipe = getattr(self, f"_{self._kind.lower()}")
        return recipe(batch, counts, None if lengths is None else counts[:, 0])

    def _whisper(self, x: Tensor, counts: Tensor, lengths: Tensor | None) -> dict[str, Tensor]:
        options, chunk = self._options, self._chunk
        fill, dither = options["padding_value"], options["dither"]
        if lengths is not None:
            x = torch.where(torch.arange(x.shape[1], device=x.device) < counts, x, fill)
        # Beyond a window of zeros the frames hold no power, and need no FFT.
        room = chunk if fill or dither else options["n_fft"] + options["hop_length"]
        x = pad(x, (0, min(room, chunk - x.shape[1])), value=fill)
        x = x + dither * torch.randn_like(x) if dither else x
        power = self.layer(x, None if lengths is None else (lengths + room).clamp(max=x.shape[1]))
        level = power[..., :-1].clamp(min=1e-10).log10()
        floor = (level.amax((1, 2), keepdim=True) - 8).clamp(min=-10)
        level, floor = level.maximum(floor) / 4 + 1, floor / 4 + 1
        rest = floor.expand(-1, self.n_bands, self._count(chunk) - level.shape[2])
        features = {"input_features": torch.cat([level, rest], 2)}
        if options["return_attention_mask"]:
            features["attention_mask"] = (torch.arange(chunk, device=x.device) < counts).int()
        return features

    def _ast(self, x: Tensor, counts: Tensor, lengths: Tensor | None) -> dict[str, Tensor]:
        values = self.layer(x, lengths)
        values = pad(values, (0, 0, 0, self._options["max_length"] - values.shape[1]))
        return {"input_values": self._compressed(values)}

    def _seamlessm4t(self, x: Tensor, counts: Tensor, lengths: Tensor | None) -> dict[str, Tensor]:
        options, counts = self._options, self.layer._count(counts)
        # transformers works in float64, which shows in faint bands. onnxruntime cannot.
        samples = 32768 * (x if exporting() else precise(x))
        values, variance = _centred(self.layer(samples, lengths).to(x.dtype), counts)
        stride, count = options["stride"], values.shape[1]
        count = (count + count % 2) // stride * stride
        values = pad(values / (variance + 1e-7).sqrt(), (0, 0, 0, count - values.shape[1]))
        own = torch.arange(count, device=x.device) < counts
        values = torch.where(own.unsqueeze(2), values, options["padding_value"])
        features = {"input_features": values.unflatten(1, (count // stride, stride)).flatten(2)}
        if options["return_attention_mask"]:
            features["attention_mask"] = own[:, 1::stride].int()
        return features

    def _parakeet(self, x: Tensor, counts: Tensor, lengths: Tensor | None) -> dict[str, Tensor]:
        x, counts = x if lengths is None else zero_past(x, counts), self._count(counts)
        x = x - self._options["preemphasis"] * pad(x, (1, -1))
        values, variance = _centred((self.layer(x, lengths).mT + 2**-24).log(), counts)
        own = torch.arange(values.shape[1], device=x.device) < counts
        return {"input_features": values / (root(variance) + 1e-5), "attention_mask": own}

    def _reader(self, like: Tensor) -> Map:
        return self.layer._reader(like)

    def _compressed(self, values: Tensor) -> Tensor:
        return (values - self._mean) / self._scale

    def inverse(self, frames: Tensor | Mapping[str, Tensor], length: int, **options: Any) -> Tensor:
        """As `MelSpectrogram.inverse`, for the first `length` samples of Whisper or AST.

        The other kinds normalise each band over the clip, and so refuse.
        """
        if self._kind not in ("Whisper", "AST"):
            raise ValueError(f"{self._whole_clip}, which discards each band's level; no inverse")
        values = next(iter(frames.values())) if isinstance(frames, Mapping) else frames
        values, axis = as_values(values, "frames"), self._time_axis
        count = self.layer._count(whole("length", length))
        # Whisper drops the last frame of a whole chunk, for which the one before must do.
        held, whisper = values.shape[axis] if values.dim() > 1 else -1, self._kind == "Whisper"
        if count > held + whisper:
            raise ValueError(
                f"frames has shape {tuple(values.shape)}, too few for length = {length}; pass the "
                "extractor's features, and at most the samples that it reads"
            )
        index = torch.arange(count, device=values.device).clamp(max=held - 1)
        values = values.index_select(axis, index)
        values = 10 ** (4 * values - 4) if whisper else values * self._scale + self._mean
        return self.layer.inverse(values, length, **options)


def _centred(values: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """`without_mean`, and each bin's unbiased variance, which for a single frame is 0."""
    values = without_mean(values, counts)
    return values, values.square().sum(1, keepdim=True) / (counts.unsqueeze(-1) - 1).clamp(min=1)
