"""Swap Whisper's front end for torchbank's, then train its bands alone to undo a bad channel.

python examples/whisper_front_end.py swap FOLDER
python examples/whisper_front_end.py tune FOLDER

FOLDER holds `train/` and `test/` with English utterances of 3 to 30 s at 16 kHz, as FLAC or WAV.
No transcripts are needed: errors are counted against what Whisper hears in the clean audio with its
own front end. It needs `transformers`, which downloads the model.
"""

import argparse
from pathlib import Path

import soundfile
import torch
from takeover import front_ends
from takeover.channels import CHANNELS, RATE
from takeover.front_ends import whisper_features, whisper_mel
from takeover.recogniser import LONGEST, Recogniser, word_errors
from torch import Tensor, nn
from tqdm import tqdm

import torchbank as tb

CROP = 3 * RATE
Crops = list[tuple[int, int, Tensor]]


def read(folder: Path) -> list[Tensor]:
    clips = []
    for path in sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".flac", ".wav")):
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        if rate != RATE or len(samples) > LONGEST:
            raise SystemExit(
                f"{path} has {len(samples) / rate:.0f} s at {rate} Hz; use 16 kHz, 30 s"
            )
        clips.append(torch.from_numpy(samples.mean(1)))
    if not any(len(x) >= CROP for x in clips):
        raise SystemExit(f"{folder} holds no FLAC or WAV file of 3 s or more")
    return clips


def changed(reference: list[list[str]], heard: list[list[str]]) -> str:
    errors = sum(map(word_errors, reference, heard))
    return f"{errors} ({100 * errors / max(sum(map(len, reference)), 1):.1f}%)"


def states(encoder: nn.Module, front_end: nn.Module, x: Tensor) -> Tensor:
    return encoder(whisper_features(front_end(x[None]))).last_hidden_state


@torch.no_grad()
def clean_crops(encoder: nn.Module, clips: list[Tensor], count: int) -> Crops:
    """Random crops: the clip, the first sample, and what the encoder makes of the clean audio."""
    usable, mel, crops = [i for i, x in enumerate(clips) if len(x) >= CROP], whisper_mel(), []
    for i in torch.tensor(usable)[torch.randint(len(usable), (count,))].tolist():
        first = int(torch.randint(len(clips[i]) - CROP + 1, ()))
        crops.append((i, first, states(encoder, mel, clips[i][first : first + CROP])))
    return crops


def distance(encoder: nn.Module, front_end: nn.Module, clips: list[Tensor], crop: tuple) -> Tensor:
    i, first, wanted = crop
    return (states(encoder, front_end, clips[i][first : first + CROP]) - wanted).square().mean()


def train(
    encoder: nn.Module, front_end: nn.Module, groups: list[dict], clips: list[Tensor], crops: Crops
) -> None:
    """Bring the encoder's states on degraded clips near those on the clean ones, a crop a step."""
    optimiser = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(crops))
    for crop in tqdm(crops, leave=False, disable=None):
        optimiser.zero_grad()
        distance(encoder, front_end, clips, crop).backward()
        optimiser.step()
        schedule.step()


def swap(model: str, clips: list[Tensor]) -> None:
    whisper = Recogniser(model)
    reference = whisper.words(clips)
    heard = whisper.words(clips, tb.FeatureExtractor.from_pretrained(model))
    print(f"{len(clips)} utterances, {sum(map(len, reference))} words")
    print(f"Changed by FeatureExtractor: {changed(reference, heard)}")


def tune(whisper: Recogniser, training: list[Tensor], test: list[Tensor], steps: int) -> None:
    encoder, reference = whisper.short_encoder(CROP // 160), whisper.words(test)
    crops, held_out = clean_crops(encoder, training, steps), clean_crops(encoder, test, 24)
    print(f"Errors in {sum(map(len, reference))} held-out words, and the encoder's distance")
    for name, channel in CHANNELS.items():
        heard, seen = [channel(x) for x in test], [channel(x) for x in training]
        layers = {"own front end": whisper_mel(), "bands, before": front_ends.bands()[0]}
        for label, make in front_ends.LEARNERS.items():
            layer, groups = make()
            train(encoder, layer, groups, seen, crops)
            layers[label] = layer
        for label, layer in layers.items():
            with torch.no_grad():
                far = sum(distance(encoder, layer, heard, crop) for crop in held_out) / len(
                    held_out
                )
            errors = changed(reference, whisper.words(heard, layer))
            print(f"{name:9} {label:18} {errors:>13} {far:7.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["swap", "tune"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="openai/whisper-tiny", help="with 80 mel bands")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if not 1 <= args.steps <= 10_000:
        parser.error(f"--steps is {args.steps}; use 1 to 10000")
    torch.manual_seed(args.seed)
    if args.task == "swap":
        swap(args.model, read(args.folder))
    else:
        training, test = read(args.folder / "train"), read(args.folder / "test")
        tune(Recogniser(args.model), training, test, args.steps)


if __name__ == "__main__":
    main()
