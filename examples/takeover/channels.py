"""Ways to degrade speech at 16 kHz that a front end could undo. Each keeps the timing."""

import torch
from torch import Tensor

RATE = 16_000


def _filtered(x: Tensor, gain) -> Tensor:
    size = 2 * len(x)
    hz = torch.fft.rfftfreq(size, 1 / RATE)
    return torch.fft.irfft(torch.fft.rfft(x, size) * gain(hz), size)[: len(x)]


def tilt(x: Tensor) -> Tensor:
    """A channel that falls by 12 dB an octave from 200 Hz."""
    return _filtered(x, lambda hz: 1 / (1 + (hz / 200) ** 2))


def noise_band(x: Tensor) -> Tensor:
    """Noise from 1,000 to 1,500 Hz, 10 dB stronger than the speech."""
    noise = _filtered(torch.randn_like(x), lambda hz: (hz > 1000) & (hz < 1500))
    return x + noise * (10**0.5 * x.std() / noise.std())


def formants(x: Tensor) -> Tensor:
    """The spectral envelope moved up by 40%, at the same pitch."""
    window = torch.hann_window(512)
    spectra = torch.stft(x, 512, 128, window=window, return_complex=True)
    cepstra = torch.fft.irfft((spectra.abs() + 1e-6).log(), dim=0)[:32]
    cepstra[1:] *= 2
    angles = torch.outer(torch.linspace(0, torch.pi, 257), torch.arange(32.0))
    change = ((angles / 1.4).cos() - angles.cos()) @ cepstra
    return torch.istft(spectra * change.exp(), 512, 128, window=window, length=len(x))


CHANNELS = {"tilt": tilt, "noise": noise_band, "formants": formants}
