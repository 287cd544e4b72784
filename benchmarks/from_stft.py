"""BandSpectrogram.like beside torchaudio's MelSpectrogram: features, a training step, the inverse.

    python benchmarks/from_stft.py accuracy FOLDER
    python benchmarks/from_stft.py step
    python benchmarks/from_stft.py inverse FOLDER

FOLDER holds FLAC or WAV files of speech at 16 kHz, such as LibriSpeech (openslr.org/12). For other
rates it is resampled.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import torch
import torchaudio.transforms as T
from griffin_lim import LENGTH, SAMPLE_RATE, convergence, read_clips, stft_magnitudes
from timing import medians, print_table
from torch import Tensor, nn

import torchbank as tb

SLANEY = {"mel_scale": "slaney", "norm": "slaney"}
PADDED = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 80}
VOCODER = {"sample_rate": 22_050, "n_fft": 1024, "hop_length": 256, "n_mels": 80, "f_max": 8000}
SETTINGS = {
    "Whisper: 400, 160, 80 Slaney": {"hop_length": 160, "n_mels": 80, **SLANEY},
    "400, 160, 128 Slaney": {"hop_length": 160, **SLANEY},
    "400, 160, 80 HTK": {"hop_length": 160, "n_mels": 80},
    "400, 200, 128 HTK, 4 empty": {},
    "512, window 400, 160, 80 HTK": PADDED,
    "22.05 kHz: 1024, 256, 80 Slaney": VOCODER | SLANEY,
    "44.1 kHz: 2048, 441, 128 HTK": {"sample_rate": 44_100, "n_fft": 2048, "hop_length": 441},
    "512, Hamming 400, 160, 80 HTK": {**PADDED, "window_fn": torch.hamming_window},
    "22.05 kHz, power=1": {**VOCODER, **SLANEY, "power": 1},
}
WHISPER, *_ = SETTINGS


def accuracy(x: Tensor) -> None:
    rows = []
    for name, settings in SETTINGS.items():
        mel = T.MelSpectrogram(**settings)
        clips = T.Resample(SAMPLE_RATE, mel.sample_rate)(x)
        theirs, ours = (f(clips) ** (2 / mel.power) for f in (mel, tb.BandSpectrogram.like(mel)))
        floor = 1e-8 * theirs.amax((1, 2), keepdim=True)
        error = 10 * (ours.maximum(floor) / theirs.maximum(floor)).log10().abs().flatten(1)
        figures = error.mean(), error.mean(1).max(), error.quantile(0.99, 1).mean()
        rows.append([name, *[f"{figure:.2f}" for figure in figures]])
    print_table(["Settings", "Mean, dB", "Worst clip's mean", "99th percentile"], rows)


def one_step(layer: nn.Module, x: Tensor) -> None:
    torch.autograd.grad((layer(x) + 1e-6).log().sum(), list(layer.parameters()))


def step() -> None:
    rows = []
    for name in WHISPER, *[name for name in SETTINGS if "kHz:" in name]:
        mel = T.MelSpectrogram(**SETTINGS[name])
        layers = {kind: tb.BandSpectrogram.like(mel, learnable=kind) for kind in (True, "taps")}
        mel.mel_scale.fb = nn.Parameter(mel.mel_scale.fb)
        for batch, seconds in [(16, 2), (8, 10), (4, 30)] if name == WHISPER else [(8, 10)]:
            x = torch.randn(batch, seconds * mel.sample_rate)
            chosen = [mel, *layers.values()][: 3 if name == WHISPER else 2]
            steps = {i: partial(one_step, layer, x) for i, layer in enumerate(chosen)}
            peer, *ours = medians(steps, least=7).values()
            ratios = [f"{time / peer:.1f}" for time in ours] + [""]
            rows.append([name, f"{batch} x {seconds} s", f"{1e3 * peer:.0f}", *ratios[:2]])
    print_table(["Settings", "Batch", "Matrix, ms", "learnable=True", 'learnable="taps"'], rows)


def inverse(x: Tensor) -> None:
    mel = T.MelSpectrogram(**SETTINGS[WHISPER])
    layer, frames = tb.BandSpectrogram.like(mel), mel(x)
    # The matrix lacks full rank, which the default driver needs.
    bins = T.InverseMelScale(201, 80, driver="gelsd", **SLANEY)
    peer = nn.Sequential(bins, T.GriffinLim(400, hop_length=160, length=LENGTH))
    methods = {
        "InverseMelScale, GriffinLim": peer,
        "inverse": partial(layer.inverse, length=LENGTH),
    }
    for n_iter in 10, 32:
        methods[f"inverse, n_iter={n_iter}"] = partial(layer.inverse, length=LENGTH, n_iter=n_iter)
    domains = [lambda y: mel(y).sqrt().flatten(1)]
    domains += [partial(stft_magnitudes, *sizes) for sizes in [(400, 160), (1024, 256)]]
    times = [
        medians({name: partial(run, some) for name, run in methods.items()}, least=5)
        for some in (frames, frames[:1])
    ]
    rows = []
    for name, run in methods.items():
        y = run(frames)
        scores = [f"{convergence(domain, x, y):.1f}" for domain in domains]
        rows.append([name, *scores, *[f"{1e3 * each[name]:.0f}" for each in times]])
    print_table(["", "Mel", "STFT 400", "STFT 1024", f"{len(x)} clips, ms", "One, ms"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["accuracy", "step", "inverse"])
    parser.add_argument("folder", type=Path, nargs="?")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "At least one mel filterbank")
    torch.manual_seed(0)
    if args.table == "step":
        return step()
    clips = read_clips(args.folder, 60 if args.table == "accuracy" else 12) if args.folder else []
    if not clips:
        parser.error(f"{args.table} needs a folder with FLAC or WAV files of 4 s or more at 16 kHz")
    (accuracy if args.table == "accuracy" else inverse)(torch.stack(clips))


if __name__ == "__main__":
    main()
