"""Run the pretrained pitch tracker PESTO on tb.CQT in place of its own front end.

PESTO is by Riou, Lattner, Hadjeres and Peeters (2023); `pip install pesto-pitch` brings its
weights. For each recording this prints how often the two front ends give the same pitch.

    python examples/pesto_pitch.py FILE [FILE ...]
"""

import argparse
from pathlib import Path

import soundfile
import torch
from torch import Tensor, nn

import torchbank as tb

STEP_MS = 10.0
MOST_SECONDS = 30


class FrontEnd(nn.Module):
    """A CQT with PESTO's settings, in its layout: `(batch, 1, bins, frames, 2)`."""

    def __init__(self, sample_rate: int, settings: dict) -> None:
        super().__init__()
        per_semitone = settings["bins_per_semitone"]
        self.cqt = tb.CQT(
            sample_rate,
            round(sample_rate * STEP_MS / 1000),
            # PESTO puts the middle one of each semitone's bins on the note.
            f_min=settings["fmin"] * 2 ** ((1 - per_semitone) / (24 * per_semitone)),
            n_bands=settings["n_bins"],
            bins_per_octave=12 * per_semitone,
            gamma=settings.get("gamma", 0),
            convention="nnaudio",
            # The model reads decibels with no floor, so it sees the faintest bins too.
            accuracy_db=90,
        )

    def forward(self, x: Tensor) -> Tensor:
        return torch.view_as_real(self.cqt(x.reshape(-1, 1, x.shape[-1])))


@torch.no_grad()
def agreement(x: Tensor, sample_rate: int) -> tuple[int, float]:
    """The number of voiced frames, and the share of them whose pitches lie within a cent."""
    import pesto

    model = pesto.load_model("mir-1k_g7", STEP_MS, sample_rate)
    theirs, confidence, *_ = model(x)
    model.preprocessor.hcqt_kernels = FrontEnd(sample_rate, model.preprocessor.hcqt_kwargs)
    cents = 100 * (model(x)[0] - theirs)[confidence > 0.5].abs()
    return len(cents), float((cents < 1).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "files", nargs="+", type=Path, help=f"their first {MOST_SECONDS} s are used"
    )
    for path in parser.parse_args().files:
        try:
            with soundfile.SoundFile(path) as file:
                rate = file.samplerate
                samples = file.read(MOST_SECONDS * rate, "float32", always_2d=True)
            voiced, share = agreement(torch.from_numpy(samples.mean(1)), rate)
        except (soundfile.LibsndfileError, ValueError) as error:
            parser.error(f"{path}: {error}")
        found = f"{share:.1%} of {voiced} voiced frames within a cent" if voiced else "no voice"
        print(f"{path.name}: {found}")


if __name__ == "__main__":
    main()
