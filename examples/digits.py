"""Recognise spoken digits from a log-mel spectrogram, fixed banks and learned banks.

    python examples/digits.py DATA
    python examples/digits.py --quick

DATA is a folder of files named digit_speaker_index.wav, a .tar.gz of them, or a folder that holds
such an archive. The published results use the Free Spoken Digit Dataset
(github.com/Jakobovski/free-spoken-digit-dataset).

Each speaker in turn is left out of training, and the score is the accuracy on that speaker.

Clips of 0.64 s become 24 bands by 41 frames of log power, with a floor 40 dB under the peak. The
classifier is three convolutions over time. It takes 600 steps of 32 clips, under smooth random
gains; filters learn for the first 300. A seed gives every front end the same weights and batches.

The classifier and its training were set before any speaker left out was scored. The wide banks
were added after the default bank was seen to lose. Their setting is the one of 16 whose features
lay closest to log-mel's, on clips of all speakers and without labels: 0.35 dB RMS, against 2.2.
"""

import argparse
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from recognition.data import Recordings, read, synthesize
from recognition.models import FRONT_ENDS, Classifier
from recognition.training import accuracy, train
from torch import Tensor

import torchbank as tb
from torchbank import plot

DEFAULTS = {"seeds": [0, 1, 2, 3, 4], "steps": 600, "bank_steps": 300}
QUICK = {"seeds": [0], "steps": 40, "bank_steps": 20}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("data", metavar="DATA", nargs="?", type=Path, help="the recordings")
    source.add_argument("--quick", action="store_true", help="a short run on synthesized sound")

    def default(name: str) -> str:
        return f"default: {DEFAULTS[name]}, or {QUICK[name]} with --quick"

    add = parser.add_argument
    add("--models", nargs="+", choices=FRONT_ENDS, default=list(FRONT_ENDS), help="default: all")
    add("--seeds", nargs="+", type=int, help=default("seeds"))
    add("--steps", type=int, help=default("steps"))
    add("--bank-steps", type=int, help=f"first steps, when filters learn; {default('bank_steps')}")
    add("--rate", type=float, default=5e-3, help="the network's learning rate; default: 0.005")
    add("--bank-rate", type=float, default=1e-2, help="the bank's learning rate; default: 0.01")
    add("--out", type=Path, default=Path("recognised"), help="a new folder; default: recognised")
    return parser


def check(args: argparse.Namespace) -> None:
    for name in ("steps", "bank_steps", "rate", "bank_rate"):
        if not 0 < (value := getattr(args, name)) < math.inf:
            raise ValueError(f"--{name.replace('_', '-')} is {value}; use a positive number")
    if args.out.exists() and (not args.out.is_dir() or any(args.out.iterdir())):
        raise ValueError(f"{args.out} is not an empty folder; remove it, or pass another --out")


def draw_filters(bank: tb.FilterBank, before: tb.FilterBank, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    plot.responses(bank, before=before, ax=figure.subplots()).set_ylim(-30, 10)
    figure.savefig(path, dpi=100)


def run(
    name: str, seed: int, speaker: str, recordings: Recordings, args: argparse.Namespace
) -> dict[str, Any]:
    """Train one model without `speaker`, score it, and write the result."""
    seen, unseen = recordings.leave_out(speaker)
    front_end = FRONT_ENDS[name]()
    before = front_end.bank.frozen() if name.startswith("learned") else None
    # A seed gives every front end the same initial weights, batches and colourings.
    torch.manual_seed(seed)
    classifier = Classifier()
    settings = {key: getattr(args, key) for key in ("steps", "bank_steps", "rate", "bank_rate")}
    train(front_end, classifier, seen, label=f"{name}, seed {seed}, without {speaker}", **settings)
    result = {"model": name, "seed": seed, "speaker": speaker, **settings}
    result["accuracy"] = accuracy(front_end, classifier, unseen)
    with (args.out / "results.jsonl").open("a") as file:
        file.write(json.dumps(result) + "\n")
    if before is not None and seed == args.seeds[0]:
        draw_filters(front_end.bank, before, args.out / f"{name}-{speaker}.png")
    return result


def table(results: Sequence[dict[str, Any]]) -> str:
    """Accuracy in percent, in Markdown: means over the seeds, with their standard deviations."""
    names, seeds, speakers = (
        list(dict.fromkeys(result[key] for result in results))
        for key in ("model", "seed", "speaker")
    )
    found = {(r["model"], r["speaker"], r["seed"]): r["accuracy"] for r in results}
    scores = torch.tensor([[[found[n, who, s] for s in seeds] for n in names] for who in speakers])

    def row(title: str, values: Tensor) -> list[str]:
        spreads = [f" ± {v.std():.1f}" if len(v) > 1 else "" for v in values]
        return [title, *(f"{v.mean():.1f}{s}" for v, s in zip(values, spreads, strict=True))]

    means = scores.mean(0)
    rows = [["Speaker left out", *names], ["---"] * (1 + len(names))]
    rows += [*map(row, speakers, scores), row("Mean", means)]
    if len(names) > 1:
        rows.append(row(f"Mean less {names[0]}'s", means - means[0]))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(arguments)
    for name, value in (QUICK if args.quick else DEFAULTS).items():
        if getattr(args, name) is None:
            setattr(args, name, value)
    try:
        check(args)
        recordings = synthesize() if args.quick else read(args.data)
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    results = [
        run(name, seed, speaker, recordings, args)
        for seed in dict.fromkeys(args.seeds)
        for speaker in sorted(set(recordings.speakers))
        for name in dict.fromkeys(args.models)
    ]
    print(table(results))


if __name__ == "__main__":
    main()
