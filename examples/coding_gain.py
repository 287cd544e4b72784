"""Learn an OrthogonalBank for coding gain on speech, beside an MDCT and a pseudo-QMF.

    python examples/coding_gain.py FOLDER     # FOLDER/train and FOLDER/test hold 16 kHz audio
    python examples/coding_gain.py --quick    # a few seconds, on synthesized sound

LibriSpeech (Panayotov, Chen, Povey and Khudanpur; CC BY 4.0) is at https://www.openslr.org/12. Put
different speakers in the two folders.

Coding gain is how much less noise a coder makes at the same high bit rate by quantising bands
rather than samples: the signal's power over the geometric mean of the coefficients' variances. The
static gain has one variance for each band of a clip. The adaptive gain has one for each 16 samples
of a band, so every bank has as many, and it also rewards resolution in time.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch
from pseudo_qmf import PseudoQMF
from scipy.signal import lfilter
from torch import Tensor
from torch.nn.functional import conv1d
from tqdm import trange

import torchbank as tb

RATE = 16_000
N_BANDS = 16
BLOCK = 256
RUN = 16
# Clips are whole runs of samples in every band.
CLIP = 8 * RUN * BLOCK
Analysis = Callable[[Tensor], Sequence[Tensor]]


def read_clips(folder: Path) -> Tensor:
    """`(clips, CLIP)` from the first channel of the audio files under a folder."""
    clips = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in (".flac", ".wav", ".ogg"):
            continue
        try:
            samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise SystemExit(f"{error} Remove or replace that file.") from None
        if rate != RATE:
            raise SystemExit(f"{path} has a sample rate of {rate} Hz; resample it to {RATE}")
        whole = samples[: len(samples) // CLIP * CLIP, 0].reshape(-1, CLIP)
        clips += [torch.from_numpy(clip.copy()) for clip in whole if clip.any()]
    if not clips:
        raise SystemExit(f"{folder} holds no FLAC, WAV or Ogg file of {CLIP / RATE} s or more")
    return torch.stack(clips)


def synthesized(count: int, rng: np.random.Generator) -> Tensor:
    """Vowel-like clips: pulses and a little noise through three resonances, in syllables."""
    clips = []
    for _ in range(count):
        pulses = np.arange(CLIP) % rng.integers(70, 160) == 0
        syllables = 1.05 + np.sin(2 * np.pi * rng.uniform(2, 5) * np.arange(CLIP) / RATE)
        poles = 0.97 * np.exp(2j * np.pi * rng.uniform([300, 1000, 2400], [800, 2000, 3200]) / RATE)
        source = (pulses + 0.03 * rng.standard_normal(CLIP)) * syllables
        clips.append(lfilter([1], np.poly([*poles, *poles.conj()]).real, source))
    return torch.from_numpy(np.stack(clips)).float()


def mdct(x: Tensor) -> list[Tensor]:
    """The orthonormal MDCT with a sine window, as one group of bands."""
    n, k = torch.arange(2 * N_BANDS) + 0.5, torch.arange(N_BANDS)[:, None] + 0.5
    window = math.sqrt(2 / N_BANDS) * torch.sin(math.pi * n / (2 * N_BANDS))
    basis = window * torch.cos(math.pi / N_BANDS * (n + N_BANDS / 2) * k)
    return [conv1d(x[:, None], basis[:, None], stride=N_BANDS, padding=N_BANDS // 2)]


def coding_gain(analysis: Analysis, x: Tensor, *, adaptive: bool) -> Tensor:
    """The mean over the clips of the gain in dB."""
    x = x / x.square().mean(-1, keepdim=True).sqrt()
    total = x.new_zeros(())
    for group in analysis(x):
        run = RUN if adaptive else group.shape[-1]
        variances = group.square().unflatten(-1, (-1, run)).mean(-1)
        # The floor keeps digital silence from counting as endless gain.
        total = total + run * (variances + 1e-9).log10().sum()
    return -10 * total / x.numel()


def groups_of(bank: tb.OrthogonalBank) -> Analysis:
    return lambda x: bank(x).groups


def train(bank: tb.OrthogonalBank, clips: Tensor, steps: int, *, adaptive: bool) -> None:
    optimizer = torch.optim.Adam(bank.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc="adaptive" if adaptive else "static", leave=False):
        batch = clips[torch.randint(len(clips), (8,))]
        optimizer.zero_grad()
        (-coding_gain(groups_of(bank), batch, adaptive=adaptive)).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def report(name: str, analysis: Analysis, clips: Tensor) -> None:
    static, adaptive = (coding_gain(analysis, clips, adaptive=kind) for kind in (False, True))
    print(f"{name:<36}{static:>10.2f}{adaptive:>13.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("data", nargs="?", type=Path, help="a folder that holds train/ and test/")
    source.add_argument("--quick", action="store_true", help="a few steps on synthesized sound")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="for each bank; 400, or 20 with --quick")
    args = parser.parse_args()
    steps = (20 if args.quick else 400) if args.steps is None else args.steps
    if steps < 1 or args.seed < 0:
        parser.error("--steps must be 1 or more, and --seed 0 or more")
    torch.manual_seed(args.seed)
    if args.quick:
        seen, held_out = synthesized(24, np.random.default_rng(args.seed)).split(16)
    else:
        seen, held_out = read_clips(args.data / "train"), read_clips(args.data / "test")

    print(f"Coding gain of {N_BANDS} bands on {len(held_out)} held-out clips")
    print(f"{'bank':<36}{'static dB':>10}{'adaptive dB':>13}")
    pseudo_qmf = PseudoQMF(N_BANDS)
    report("MDCT", mdct, held_out)
    report("pseudo-QMF", lambda x: [pseudo_qmf(x)], held_out)
    for name, make in [("linear", tb.OrthogonalBank.linear), ("mel", tb.OrthogonalBank.mel)]:
        bank = make(RATE, N_BANDS, block=BLOCK, learnable=True)
        report(name, groups_of(bank), held_out)
        for goal in ("static", "adaptive"):
            bank.reset_parameters()
            train(bank, seen, steps, adaptive=goal == "adaptive")
            report(f"{name}, learned for {goal} gain", groups_of(bank), held_out)


if __name__ == "__main__":
    main()
