"""Train a small sub-band CQT discriminator to tell recordings from a poor resynthesis of them.

The layout follows the multi-scale sub-band CQT discriminator of Gu et al. (2023) that BigVGAN-v2
uses: 9 octaves at 24, 36 and 48 bins an octave, a convolution for each octave, then shared ones.
The "vocoder" keeps the magnitudes of an STFT and forgets its phases. Crops last 0.36 s, less than
the lowest filters, and the transforms cost no more than the crops need.

    python examples/cqt_discriminator.py FOLDER [--steps 100]
"""

import argparse
from pathlib import Path

import soundfile
import torch
from scipy.signal import resample_poly
from torch import Tensor, nn

import torchbank as tb

RATE = 48_000  # Nine octaves from C1 end at 16.7 kHz.
CROP = round(0.36 * RATE)
OCTAVES = 9
BATCH = 4


class Discriminator(nn.Module):
    """Scores `(batch, time)` at one resolution: high for real, low for fake."""

    def __init__(self, bins_per_octave: int, hop_length: int, width: int = 8) -> None:
        super().__init__()
        n_bands = OCTAVES * bins_per_octave
        self.cqt = tb.CQT(RATE, hop_length, n_bands=n_bands, bins_per_octave=bins_per_octave)
        self.octaves = nn.Conv2d(3 * OCTAVES, width * OCTAVES, 3, padding=1, groups=OCTAVES)
        self.shared = nn.Sequential(
            nn.LeakyReLU(0.1),
            nn.Conv2d(width, width, (9, 3), stride=(4, 1)),
            nn.LeakyReLU(0.1),
            nn.Conv2d(width, 1, 3, stride=(2, 1)),
        )

    def forward(self, x: Tensor) -> Tensor:
        parts = torch.view_as_real(self.cqt(x)).movedim(-1, 1)
        power = parts.square().sum(1, keepdim=True) + 1e-6
        planes = torch.cat([parts * power**-0.35, power.log() / 4], 1)
        by_octave = planes.unflatten(2, (OCTAVES, -1)).transpose(1, 2).flatten(1, 2)
        mixed = self.octaves(by_octave).unflatten(1, (OCTAVES, -1)).transpose(1, 2)
        return self.shared(mixed.flatten(2, 3)).mean((1, 2, 3))


def without_phases(x: Tensor) -> Tensor:
    window = torch.hann_window(1024)
    size = torch.stft(x, 1024, window=window, return_complex=True).abs()
    y = torch.istft(torch.polar(size, 7 * torch.rand_like(size)), 1024, window=window, length=CROP)
    return y * x.norm(dim=-1, keepdim=True) / (y.norm(dim=-1, keepdim=True) + 1e-9)


def read(folder: Path) -> list[Tensor]:
    """Up to 20 s of up to 20 recordings, in mono at `RATE`."""
    paths = sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".wav", ".flac", ".ogg"))
    clips = []
    for path in paths[:20]:
        with soundfile.SoundFile(path) as file:
            samples = file.read(20 * file.samplerate, "float32", always_2d=True).mean(1)
            clips.append(torch.from_numpy(resample_poly(samples, RATE, file.samplerate)))
    return [clip for clip in clips if len(clip) >= 5 * CROP]


def crops(clips: list[Tensor], count: int) -> Tensor:
    chosen = [clips[k] for k in torch.randint(len(clips), (count,))]
    return torch.stack([c.narrow(0, torch.randint(len(c) - CROP + 1, ()), CROP) for c in chosen])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="of WAV, FLAC or Ogg files")
    parser.add_argument("--steps", type=int, default=100)
    args = parser.parse_args()
    try:
        clips = read(args.folder)
    except soundfile.LibsndfileError as error:
        parser.error(str(error))
    if not clips:
        parser.error(f"{args.folder} has no WAV, FLAC or Ogg file of 2 s or more")
    train, test = zip(*[clip.tensor_split([len(clip) * 4 // 5]) for clip in clips], strict=True)

    torch.manual_seed(0)
    judges = nn.ModuleList(Discriminator(*sizes) for sizes in [(24, 512), (36, 256), (48, 256)])
    optimizer = torch.optim.Adam(judges.parameters(), 3e-3)
    wanted = torch.tensor([1.0, 0.0]).repeat_interleave(BATCH)
    for step in range(args.steps):
        real = crops(list(train), BATCH)
        both = torch.cat([real, without_phases(real)])
        loss = sum((judge(both) - wanted).square().mean() for judge in judges) / len(judges)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 20 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)

    real = crops(list(test), 32)
    with torch.no_grad():
        scores = [sum(judge(x) for judge in judges) for x in (real, without_phases(real))]
    share = (scores[0] > scores[1]).float().mean()
    print(f"held out: the real crop scores higher in {share:.0%} of {len(real)} pairs")


if __name__ == "__main__":
    main()
