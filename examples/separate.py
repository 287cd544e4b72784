"""Train a small stereo band-split separator: speech and noise, each from its own direction.

    python examples/separate.py DATA
    python examples/separate.py --quick

DATA is laid out as for denoise.py. The score is the gain in SDR over the mixture, on test clips.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from denoising.data import SAMPLE_RATE, Split, read_splits, scoring_crops, synthesize_splits
from torch import Tensor, nn

import torchbank as tb

HOP_LENGTH = 256
WIDTH = 32
LONGEST = 16_384


class Separator(nn.Module):
    """From `(batch, 2, time)` to `(batch, sources, 2, time)`, by a mask at each band's own rate."""

    def __init__(self, n_bands: int = 16, sources: int = 2) -> None:
        super().__init__()
        self.bank = bank = tb.FilterBank.mel(SAMPLE_RATE, n_bands, hops="octave")
        self.norm = tb.BandNorm(bank, channels=2)
        # Without a bias silence stays zero, so a batch's padding is like the end of a clip.
        self.front = nn.Sequential(
            tb.BandConv(bank, 2, 4, 3, real=True, bias=False), tb.BandMap(nn.PReLU())
        )
        self.encoder = tb.BandEncoder(bank, HOP_LENGTH, WIDTH, channels=4, real=True)
        self.over_time = nn.GRU(WIDTH, WIDTH // 2, batch_first=True, bidirectional=True)
        self.over_bands = nn.Conv2d(n_bands, n_bands, 1)
        self.decoder = tb.BandDecoder(
            bank, HOP_LENGTH, WIDTH, sources=sources, channels=2, real=True
        )

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        sub = self.bank(x)
        levels = abs(self.norm(sub, lengths)).map(torch.log1p)
        features = self.encoder(self.front(levels)).tanh()  # (batch, bands, frames, WIDTH)

        # The backward half of the GRU must begin where each clip ends, not in its padding.
        frames = self.encoder.frames(lengths).repeat_interleave(len(sub))
        packed = nn.utils.rnn.pack_padded_sequence(features.flatten(0, 1), frames, True, False)
        states, _ = nn.utils.rnn.pad_packed_sequence(
            self.over_time(packed)[0], batch_first=True, total_length=features.shape[2]
        )
        features = features + states.view_as(features)
        features = features + self.over_bands(features).tanh()

        # (batch, sources, channels): the softmax shares each coefficient among the sources.
        masks = self.decoder(features, sub).map(lambda scores: scores.softmax(1))
        return self.bank.inverse(sub.unsqueeze(1) * masks)


def panned(sources: Tensor) -> Tensor:
    """`(batch, sources, time)` as `(batch, sources, 2, time)`, each from a random direction."""
    angle = math.pi / 2 * torch.rand(*sources.shape[:2], 1)
    return torch.stack([sources * angle.cos(), sources * angle.sin()], 2)


def padded_batch(split: Split, size: int) -> tuple[Tensor, Tensor]:
    """Stereo sources of different lengths, zero past their ends, and those lengths."""
    lengths = torch.randint(LONGEST // 2, LONGEST + 1, (size,))
    sources = torch.zeros(size, len(split), LONGEST)
    for item, length in enumerate(lengths.tolist()):
        for source, clips in enumerate(split):
            clip = clips[torch.randint(len(clips), ())]
            first = torch.randint(max(len(clip) - length, 0) + 1, ())
            crop = clip[first : first + length]
            sources[item, source, : len(crop)] = crop / clip.square().mean().sqrt()
    return panned(sources), lengths


def sdr(sources: Tensor, estimates: Tensor) -> Tensor:
    """In dB, for each item and source, over both channels."""
    signal, error = (x.square().mean((-2, -1)) + 1e-4 for x in (sources, sources - estimates))
    return 10 * torch.log10(signal / error)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("data", metavar="DATA", nargs="?", type=Path, help="the data folder")
    source.add_argument("--quick", action="store_true", help="a short run on synthesized sound")
    parser.add_argument("--steps", type=int, help="default: 300, or 50 with --quick")
    args = parser.parse_args(arguments)
    steps = (50 if args.quick else 300) if args.steps is None else args.steps
    if steps < 1:
        parser.error(f"--steps is {steps}; use 1 or more")
    try:
        splits = synthesize_splits() if args.quick else read_splits(args.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    torch.manual_seed(0)
    model = Separator()
    spectral = tb.SubbandLoss.mel(SAMPLE_RATE, 24, f_max=7000, band_weights=lambda hz: hz**-0.5)
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for step in range(1, steps + 1):
        sources, lengths = padded_batch(splits["train"], 4)
        estimates = model(sources.sum(1), lengths)
        score = sdr(sources, estimates).mean()
        optimizer.zero_grad()
        (spectral(estimates, sources, lengths=lengths) - score).backward()
        optimizer.step()
        if step % 50 == 0:
            print(f"step {step}: SDR {score:.1f} dB", flush=True)

    speech, noise = scoring_crops(splits["test"])
    sources = panned(torch.stack([speech, noise[torch.arange(len(speech)) % len(noise)]], 1))
    mixture = sources.sum(1)
    with torch.no_grad():
        estimates = model(mixture, torch.full((len(mixture),), mixture.shape[-1]))
    gains = (sdr(sources, estimates) - sdr(sources, mixture[:, None])).mean(0)
    for name, gain in zip(Split._fields, gains, strict=True):
        print(f"{name}: {gain:+.1f} dB")


if __name__ == "__main__":
    main()
