"""The calls whose cost on a GPU is counted and timed. Each is a module from a signal to tensors."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torchaudio.transforms import MelSpectrogram

import torchbank as tb

RATE = 16_000


class Analysis(nn.Module):
    def __init__(self, bank: nn.Module) -> None:
        super().__init__()
        self.bank = bank

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.bank(x).groups


class RoundTrip(Analysis):
    def forward(self, x: Tensor) -> Tensor:
        return self.bank.inverse(self.bank(x))


class CQTRoundTrip(Analysis):
    def forward(self, x: Tensor) -> Tensor:
        return self.bank.inverse(self.bank(x), x.shape[-1])


class STFT(nn.Module):
    def __init__(self, *, back: bool = False) -> None:
        super().__init__()
        self.back = back
        self.register_buffer("window", torch.hann_window(512))

    def forward(self, x: Tensor) -> Tensor:
        y = torch.stft(x, 512, 128, window=self.window, return_complex=True)
        return torch.istft(y, 512, 128, window=self.window, length=x.shape[-1]) if self.back else y


def mel(**options: object) -> tb.FilterBank:
    return tb.FilterBank.mel(RATE, 80, **options)


def mel_spectrogram() -> nn.Module:
    return MelSpectrogram(RATE, hop_length=160, n_mels=80)


def gabor() -> nn.Module:
    return tb.filters.Gabor.mel(RATE, 40, n_taps=401)


def fixed_fir() -> tb.FIRBank:
    return tb.FIRBank(gabor()().detach(), RATE)


OURS: dict[str, Callable[[], nn.Module]] = {
    "FilterBank": lambda: Analysis(mel()),
    "FilterBank, round trip": lambda: RoundTrip(mel()),
    "learned responses": lambda: Analysis(mel(learnable=True)),
    "learned responses, round trip": lambda: RoundTrip(mel(learnable=True)),
    "learned edges too, round trip": lambda: RoundTrip(mel(learnable=("response", "edges"))),
    "BandSpectrogram": lambda: tb.BandSpectrogram.mel(RATE, 80, hop_length=160),
    "from_stft": lambda: tb.BandSpectrogram.like(mel_spectrogram()),
    "learned from_stft": lambda: tb.BandSpectrogram.like(mel_spectrogram(), learnable=True),
    "FIRBank": lambda: Analysis(fixed_fir()),
    "FIRBank, round trip": lambda: RoundTrip(fixed_fir()),
    "learned FIRBank": lambda: Analysis(tb.FIRBank(gabor(), RATE)),
    "learned FIRBank, round trip": lambda: RoundTrip(tb.FIRBank(gabor(), RATE, steps=4)),
    "CQT": lambda: tb.CQT(RATE),
    "learned CQT": lambda: tb.CQT(RATE, learnable=True),
    "CQT, round trip": lambda: CQTRoundTrip(tb.CQT(RATE, 32, f_min=110, n_bands=48)),
}


def forward(model: nn.Module, x: Tensor) -> Callable[[], object]:
    """A call without gradients."""
    return torch.no_grad()(lambda: model(x))


def step(model: nn.Module, x: Tensor) -> Callable[[], object]:
    """A call and its backward pass, to the signal and the parameters, without a loss's cost."""
    x, grads = x.detach().requires_grad_(), []
    leaves = [x, *(value for value in model.parameters() if value.requires_grad)]

    def run() -> object:
        outputs = model(x)
        outputs = [outputs] if isinstance(outputs, Tensor) else outputs
        if not grads:
            grads.extend(torch.ones_like(y) for y in outputs)
        return torch.autograd.grad(outputs, leaves, grads)

    return run
