"""Train one small denoising network on an STFT and on a filter bank, and compare them.

    python examples/denoise.py DATA --seeds 0 1 2
    python examples/denoise.py --quick
    torchrun --nproc-per-node 2 examples/denoise.py DATA

DATA holds speech/train, speech/test, noise/train and noise/test, each with .flac, .ogg or .wav
files, and no speaker or noise in both train and test. The published results use speech from
LibriSpeech (openslr.org/12) and noise from ESC-10 (github.com/karoldvl/ESC-10).

The score is the gain in SI-SDR on mixtures at 0 dB, of four seconds of every speaker with four of
every noise. Every sixth training speaker and noise is held out: choose settings by that validation
score. Each run adds a line to results.jsonl in --out. Under torchrun, processes share each batch.

All models have the same four dilated convolutions of width 96, at a hop of 256 samples at 16 kHz.
The STFT has a Hann window of 512; the bank is 32 mel bands with overlap=1 and no margins.

    stft                          a mask for each of 257 bins, from their log power
    stft-mel, bank, learned-bank  the same for 32 bands
    stft-conv, bank-conv          that, and a second mask on a learned complex filter of 5 taps
    stft-slices, bank-encoder     a mask for each coefficient, from 8 learned features a band

Adam maximises SI-SDR on batches of 12 one-second mixtures at -5 to 5 dB. Its rate peaks at 0.003
for the network and 0.03 for the bank. In 20 runs of one seed, none of these helped on validation by
more than the spread between seeds: 64 bands, a window of 1,024, a lower rate for the STFT, learned
edges, and splitting each band in four. An encoder on the complex bands was far behind.
"""

import argparse
import json
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch

# Imported later, as the optimiser would, this keeps the process group alive in its default
# arguments. The group's threads then outlive Python, and now and then abort the exit.
import torch.distributed.nn
from denoising.bank_models import BankConv, BankEncoder, BankMask, BankModel
from denoising.data import Split, read_splits, synthesize_splits
from denoising.stft_models import StftConv, StftMask, StftMel, StftModel, StftSlices
from denoising.training import BATCH_SIZE, gain, train
from matplotlib.figure import Figure
from torch import distributed

import torchbank as tb
from torchbank import plot

MODELS: dict[str, Callable[[int], BankModel | StftModel]] = {
    "stft": lambda _: StftMask(),
    "stft-mel": StftMel,
    "bank": BankMask,
    "learned-bank": lambda n_bands: BankMask(n_bands, learnable=True),
    "stft-conv": StftConv,
    "bank-conv": BankConv,
    "stft-slices": StftSlices,
    "bank-encoder": BankEncoder,
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("data", metavar="DATA", nargs="?", type=Path, help="the data folder")
    source.add_argument("--quick", action="store_true", help="a short run on synthesized sound")
    add = parser.add_argument
    add("--models", nargs="+", choices=MODELS, default=list(MODELS), help="default: all")
    add("--seeds", nargs="+", type=int, default=[0], help="one run for each; default: 0")
    add("--steps", type=int, help="default: 400, or 20 with --quick")
    add("--bands", type=int, default=32, help="mel bands; default: 32")
    add("--rate", type=float, default=3e-3, help="the network's learning rate; default: 0.003")
    add("--bank-rate", type=float, default=3e-2, help="the bank's learning rate; default: 0.03")
    add("--out", type=Path, default=Path("denoised"), help="a new folder; default: denoised")
    return parser


def check(args: argparse.Namespace) -> None:
    for name in ("steps", "bands", "rate", "bank_rate"):
        if not 0 < (value := getattr(args, name)) < math.inf:
            raise ValueError(f"--{name.replace('_', '-')} is {value}; use a positive number")
    if args.out.exists() and (not args.out.is_dir() or any(args.out.iterdir())):
        raise ValueError(f"{args.out} is not an empty folder; remove it, or pass another --out")
    if distributed.is_initialized() and distributed.get_world_size() > BATCH_SIZE:
        raise ValueError(f"a batch has {BATCH_SIZE} clips; use at most that many processes")


def draw_filters(bank: tb.FilterBank, before: tb.FilterBank, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    plot.responses(bank, before=before, ax=figure.subplots()).set_ylim(-30, 10)
    figure.savefig(path, dpi=100)


def run(
    name: str, seed: int, splits: dict[str, Split], args: argparse.Namespace
) -> dict[str, Any] | None:
    """Train one model. The first process scores it and writes the results; others return None."""
    torch.manual_seed(seed)
    model = MODELS[name](args.bands)
    before = model.bank.frozen() if name == "learned-bank" else None
    settings = {"seed": seed, "steps": args.steps, "rate": args.rate, "bank_rate": args.bank_rate}
    train(model, splits["train"], label=f"{name}, seed {seed}", **settings)
    if distributed.is_initialized() and distributed.get_rank() > 0:
        return None
    result = {
        "model": name,
        "bands": args.bands,
        **settings,
        "weights": sum(parameter.numel() for parameter in model.parameters()),
        "validation": gain(model, splits["validation"]),
        "test": gain(model, splits["test"]),
        "condition": model.condition(),
    }
    with (args.out / "results.jsonl").open("a") as file:
        file.write(json.dumps(result) + "\n")
    if before is not None:
        draw_filters(model.bank, before, args.out / f"filters-{seed}.png")
    return result


def table(results: Sequence[dict[str, Any]]) -> str:
    """One Markdown row a model: means over the seeds, with standard deviations if several."""
    lines = [
        "| Model | Weights | Validation (dB) | Test (dB) | Condition number |",
        "|---" * 5 + "|",
    ]
    for name in dict.fromkeys(result["model"] for result in results):
        runs = [result for result in results if result["model"] == name]
        cells = [name, f"{runs[0]['weights']:,}"]
        for key in ("validation", "test"):
            values = torch.tensor([result[key] for result in runs])
            spread = f" ± {values.std():.2f}" if len(runs) > 1 else ""
            cells.append(f"{values.mean():.2f}{spread}")
        cells.append(f"{statistics.mean(result['condition'] for result in runs):.1f}")
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(arguments)
    if args.steps is None:
        args.steps = 20 if args.quick else 400
    if distributed.is_torchelastic_launched():
        distributed.init_process_group("gloo")
    try:
        check(args)
        splits = synthesize_splits() if args.quick else read_splits(args.data)
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    results = [
        run(name, seed, splits, args)
        for seed in dict.fromkeys(args.seeds)
        for name in dict.fromkeys(args.models)
    ]
    if all(results):
        print(table(results))
    if distributed.is_initialized():
        distributed.barrier()
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
