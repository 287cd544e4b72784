"""This library and its peers behind one interface, each used as its own documentation says."""

import dataclasses
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torchbank as tb
from torchbank._ops.plan import fft_size
from torchbank.banks.filtering import geometry_of


@dataclasses.dataclass
class Transform:
    """`forward` takes `(batch, time)`; `inverse`, if there is one, takes its result."""

    forward: Callable[[Tensor], Any]
    inverse: Callable[[Any], Tensor] | None = None
    numpy: bool = False
    parameters: tuple[Tensor, ...] = ()
    to_signal: bool = True


def ours(bank: tb.FilterBank, x: Tensor, *, to_signal: bool = True) -> Transform:
    bank = bank.to(x.device)
    return Transform(bank, bank.inverse, parameters=tuple(bank.parameters()), to_signal=to_signal)


def floors(bank: tb.FilterBank, x: Tensor) -> dict[str, Callable[[], object]]:
    """The FFTs of the bank's analysis in one piece: alone, and with the least work between them.

    That is a product, after a plain copy that stands for the best possible gather.
    """
    geometry = geometry_of(bank)
    n_fft = fft_size(geometry.span(x.shape[-1]), geometry, len(x))
    shapes = [(len(x), s.stop - s.start, n_fft // bank.hops[s.start]) for s in bank.group_slices]
    spectra = [torch.randn(shape, dtype=torch.complex64, device=x.device) for shape in shapes]

    def run(between: Callable[[Tensor], Tensor]) -> list[Tensor]:
        spectrum = torch.fft.rfft(x, n_fft)
        return [spectrum, *(torch.fft.ifft(between(s), norm="forward") for s in spectra[::-1])]

    def weighed(parts: Tensor) -> Tensor:
        pairs = torch.view_as_real(parts)
        return torch.view_as_complex(pairs.clone().mul_(pairs[0]))

    return {"FFT floor": lambda: run(lambda s: s), "floor, copy, product": lambda: run(weighed)}


def stft(n_fft: int, x: Tensor) -> Transform:
    """75% overlap."""
    window = torch.hann_window(n_fft, device=x.device)
    return Transform(
        lambda x: torch.stft(x, n_fft, n_fft // 4, window=window, return_complex=True),
        lambda y: torch.istft(y, n_fft, n_fft // 4, window=window, length=x.shape[-1]),
    )


def asteroid(n_fft: int, x: Tensor) -> Transform:
    """Its STFT by convolution, padded so that the ends come back too."""
    from asteroid_filterbanks import STFTFB, Decoder, Encoder
    from asteroid_filterbanks.stft_fb import perfect_synthesis_window

    analysis = STFTFB(n_fft, n_fft, n_fft // 4)
    window = perfect_synthesis_window(analysis.window, n_fft // 4)
    encoder = Encoder(analysis, padding=n_fft).to(x.device)
    decoder = Decoder(STFTFB(n_fft, n_fft, n_fft // 4, window=window)).to(x.device)
    return Transform(
        lambda x: encoder(x[:, None]), lambda y: decoder(y)[:, 0, n_fft : n_fft + x.shape[-1]]
    )


def julius_bands(bank: tb.FilterBank, x: Tensor) -> Transform:
    """The same edges; its bands stay at the full rate, and their sum is the inverse."""
    import julius

    if len(bank) * x.numel() > 2e8:
        raise MemoryError(f"not run: its bands alone need {4e-9 * len(bank) * x.numel():.1f} GB")
    split = julius.SplitBands(bank.sample_rate, cutoffs=bank.edges[1:-1].tolist()).to(x.device)
    return Transform(split, lambda y: y.sum(0))


def mel_spectrogram(x: Tensor) -> Transform:
    from torchaudio.transforms import MelSpectrogram

    return Transform(MelSpectrogram(16_000, n_fft=400, hop_length=160, n_mels=80).to(x.device))


def band_spectrogram(x: Tensor) -> Transform:
    return Transform(tb.BandSpectrogram.mel(16_000, 80, hop_length=160).to(x.device))


def nnaudio(name: str, sample_rate: int, x: Tensor) -> Transform:
    """84 bins from C1 with a hop of 512, its defaults."""
    from nnAudio import features

    return Transform(getattr(features, name)(sr=sample_rate, verbose=False).to(x.device))


def librosa_cqt(sample_rate: int, x: Tensor) -> Transform:
    """84 bins from C1 with a hop of 512, its defaults."""
    import librosa

    return Transform(
        lambda x: librosa.cqt(x.cpu().numpy(), sr=sample_rate),
        lambda y: torch.from_numpy(librosa.icqt(y, sr=sample_rate, length=x.shape[-1])).to(x),
        numpy=True,
    )


def _clip(values: np.ndarray, low: float, high: float, out: np.ndarray) -> None:
    out[...] = values.clip(low, high)


def nsgt(sample_rate: int, x: Tensor) -> Transform:
    """Twelve bins in each of the eight octaves under Nyquist, in its invertible mode."""
    from cqt_nsgt_pytorch import CQT_nsgt

    # As published it fails on a cast that NumPy no longer makes unasked.
    with mock.patch("numpy.clip", _clip):
        cqt = CQT_nsgt(
            8, 12, mode="oct_complete", fs=sample_rate, audio_len=x.shape[-1], device=str(x.device)
        )
    return Transform(lambda x: cqt.fwd(x[:, None]), lambda y: cqt.bwd(y)[:, 0])
