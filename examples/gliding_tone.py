"""Follow the harmonics of a gliding tone with a VaryingBank, and take them out of noise.

The tone is synthetic, so no data is needed. Its pitch rises by an octave, and each harmonic passes
through frequencies that its neighbour had: no fixed partition can keep them apart.

    python examples/gliding_tone.py [--plot bands.png]
"""

import argparse
import math
from pathlib import Path

import torch
from torch import Tensor

import torchbank as tb

SAMPLE_RATE = 16_000
SECONDS = 2.0
N_FFT = 2048
LOWEST, HIGHEST = 220.0, 440.0
HARMONICS = torch.arange(1, 6)
HALF_WIDTH = 50.0


def pitch(seconds: Tensor) -> Tensor:
    """The fundamental in Hz."""
    return LOWEST + (HIGHEST - LOWEST) * torch.sin(math.pi / 2 * seconds / SECONDS) ** 2


def partials() -> Tensor:
    """`(harmonics, time)`: the tone's harmonics, faded in and out."""
    seconds = torch.arange(int(SECONDS * SAMPLE_RATE), dtype=torch.float64) / SAMPLE_RATE
    phase = 2 * math.pi * pitch(seconds).cumsum(0) / SAMPLE_RATE
    fade = (10 * torch.minimum(seconds, SECONDS - seconds)).clamp(max=1)
    return (fade * torch.sin(HARMONICS[:, None] * phase) / HARMONICS[:, None]).float()


def edges_around(fundamental: Tensor) -> Tensor:
    """`(..., 2 * harmonics)`: a narrow band on each harmonic, and one for each gap between them."""
    centres = fundamental[..., None] * HARMONICS
    return torch.stack([centres - HALF_WIDTH, centres + HALF_WIDTH], -1).flatten(-2)


def snr(reference: Tensor, estimate: Tensor) -> Tensor:
    """In dB, along the last axis."""
    return 20 * torch.log10(reference.norm(dim=-1) / (reference - estimate).norm(dim=-1))


def draw(x: Tensor, seconds: Tensor, edges: Tensor, path: Path) -> None:
    """Draw the moving edges over a spectrogram of `x`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.specgram(x, NFFT=1024, Fs=SAMPLE_RATE, noverlap=896, cmap="gray_r", vmin=-65, vmax=-25)
    ax.plot(seconds, edges, color="C1", linewidth=0.8)
    ax.set(xlim=(0, SECONDS), ylim=(0, 2500), xlabel="Time (s)", ylabel="Frequency (Hz)")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, help="a new PNG file for a picture of the bands")
    plot = parser.parse_args().plot
    if plot and (plot.exists() or plot.suffix != ".png" or not plot.parent.is_dir()):
        parser.error(f"--plot {plot}: name a .png file that does not exist, in a folder that does")

    torch.manual_seed(0)
    clean = partials()
    tone = clean.sum(0)
    x = tone + 0.3 * torch.randn_like(tone)

    # A band's rate is fixed by the most that it will ever span.
    extremes = torch.nn.functional.pad(edges_around(torch.tensor([LOWEST, HIGHEST])), (1, 0))
    widths = [*extremes.diff().amax(0).tolist(), SAMPLE_RATE / 2]
    middle = edges_around(torch.tensor((LOWEST + HIGHEST) / 2))
    bank = tb.VaryingBank(
        middle,
        SAMPLE_RATE,
        n_fft=N_FFT,
        hop_length=128,
        max_width=widths,
        window=tb.design.chebyshev(1023, 80),
    )
    print(bank)

    # These could as well come from a pitch tracker or a network: they carry gradients.
    seconds = bank.frame_times(len(x))
    edges = edges_around(pitch(seconds))

    sub = bank(x, edges)
    print(f"round trip: {snr(x, bank.inverse(sub, edges)):.1f} dB")
    on_harmonics = torch.arange(len(bank)) % 2
    print(f"noisy tone: {snr(tone, x):.1f} dB")
    print(f"moving bands: {snr(tone, bank.inverse(sub.scale(on_harmonics), edges)):.1f} dB")

    # The best that one fixed band can do while it keeps the whole tone.
    whole_range = [LOWEST - HALF_WIDTH, HIGHEST * len(HARMONICS) + HALF_WIDTH]
    fixed = tb.VaryingBank(whole_range, SAMPLE_RATE, n_fft=N_FFT)
    print(f"fixed band: {snr(tone, fixed.split(x)[1]):.1f} dB")
    for number, level in zip(HARMONICS, snr(clean, bank.split(tone, edges)[1::2]), strict=True):
        print(f"harmonic {number} of the clean tone: {level:.1f} dB")
    if plot:
        draw(x, seconds, edges, plot)


if __name__ == "__main__":
    main()
