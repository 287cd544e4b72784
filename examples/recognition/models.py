"""Front ends that give power in the same bands and frames, and one classifier."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torchaudio.transforms import MelSpectrogram

import torchbank as tb

from .data import SAMPLE_RATE

N_MELS = 24
WIDTH = 48
MEL = {"sample_rate": SAMPLE_RATE, "n_mels": N_MELS, "win_length": 256, "hop_length": 128}
# An STFT's window smears each mel triangle, and weights power by its own square. Wider filters
# and a shorter average do the same to a bank.
WIDE = {**MEL, "overlap": 2.0, "crossover": "power", "win_length": 176}
LEARNED = ("response", "edges")

FRONT_ENDS: dict[str, Callable[[], nn.Module]] = {
    "log-mel": partial(MelSpectrogram, **MEL, n_fft=256, pad_mode="constant"),
    "bank": partial(tb.BandSpectrogram.mel, **MEL),
    "learned-bank": partial(tb.BandSpectrogram.mel, **MEL, learnable=LEARNED),
    "wide-bank": partial(tb.BandSpectrogram.mel, **WIDE),
    "learned-wide-bank": partial(tb.BandSpectrogram.mel, **WIDE, learnable=LEARNED),
}


class Classifier(nn.Module):
    """Scores for the ten digits, `(batch, 10)`, from power, `(batch, N_MELS, frames)`."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.BatchNorm1d(N_MELS)]
        for inputs, stride in (N_MELS, 1), (WIDTH, 2), (WIDTH, 2):
            convolution = nn.Conv1d(inputs, WIDTH, 5, stride=stride, padding=2, bias=False)
            layers += [convolution, nn.BatchNorm1d(WIDTH), nn.ReLU()]
        self.layers = nn.Sequential(*layers)
        self.last = nn.Linear(WIDTH, 10)

    def forward(self, power: Tensor) -> Tensor:
        if self.training:
            power = power * _colouring(len(power)).to(power)
        # Front ends differ in scale, so the floor hangs 40 dB under each clip's own peak.
        features = (power / power.amax((1, 2), keepdim=True) + 1e-4).log()
        return self.last(self.layers(features).amax(-1))


def _colouring(count: int) -> Tensor:
    """Smooth random gains, `(count, N_MELS, 1)`, that stand in for other microphones and rooms."""
    ripples = torch.cos(torch.arange(1, 4)[:, None] * torch.linspace(0, torch.pi, N_MELS))
    return (torch.randn(count, 3) @ ripples).exp().unsqueeze(-1)
