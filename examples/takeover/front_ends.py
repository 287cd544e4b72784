"""Whisper's front end, and two that start as it and learn."""

from functools import partial

import torch
from torch import Tensor, nn
from torchaudio.transforms import MelSpectrogram

import torchbank as tb

GAIN_RATE = 0.1
WHISPER = {"n_fft": 400, "hop_length": 160, "n_mels": 80, "norm": "slaney", "mel_scale": "slaney"}


def whisper_mel() -> MelSpectrogram:
    return MelSpectrogram(16_000, **WHISPER)


def whisper_features(power: Tensor) -> Tensor:
    """What Whisper makes of mel power: all frames but the last, in a range of 80 dB."""
    level = power[..., :-1].clamp(min=1e-10).log10()
    return torch.maximum(level, level.amax((-2, -1), keepdim=True) - 8) / 4 + 1


class MelMatrix(nn.Module):
    """The STFT with a learnable matrix, and a gain for each band as ours has.

    A band may use the bins within a factor of 1.6 of its centre. With all bins free, every small
    step would let loud bass into a faint band.
    """

    def __init__(self) -> None:
        super().__init__()
        mel = whisper_mel()
        weights, self.stft = mel.mel_scale.fb.T, mel.spectrogram
        bins, peaks = torch.arange(201.0), weights.amax(1, keepdim=True)
        centers = (weights @ bins / weights.sum(1))[:, None]
        near = (bins >= centers / 1.6 - 2) & (bins <= centers * 1.6 + 2)
        self.register_buffer("scale", peaks * near)
        self.matrix = nn.Parameter(weights / peaks)
        self.gain = nn.Parameter(torch.zeros(80, 1))

    def forward(self, x: Tensor) -> Tensor:
        self.matrix.data.clamp_(min=0)  # Unlike a ReLU, this lets a weight of 0 grow again.
        return (self.matrix * self.scale * (2 * self.gain).exp()) @ self.stft(x)


def bands(rate: float = 0.003) -> tuple[nn.Module, list[dict]]:
    """The front end, and its parameters with their learning rates."""
    layer = tb.MelSpectrogram(16_000, **WHISPER, learnable=True)
    filters = layer.bank.filters
    rates = [(filters.shift, rate), (filters.stretch, 0.03), (filters.gain, GAIN_RATE)]
    return layer, [{"params": [value], "lr": lr} for value, lr in rates]


def matrix(rate: float = 0.003) -> tuple[nn.Module, list[dict]]:
    """The same for the STFT with a learnable matrix."""
    layer = MelMatrix()
    rates = [(layer.matrix, rate), (layer.gain, GAIN_RATE)]
    return layer, [{"params": [value], "lr": lr} for value, lr in rates]


LEARNERS = {
    "bands, after": bands,
    "matrix, rate 0.003": matrix,
    "matrix, rate 0.02": partial(matrix, 0.02),
}
