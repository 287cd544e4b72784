"""`torchbank demo`."""

import argparse
import contextlib
import itertools
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import figures
from ..audio import reading
from ..outputs import Outputs, add_force, kind_of
from ..settings import bank_options
from ..terminal import say
from .design import print_bands

SUMMARY = "analyse a sound and put it back; print the bands and the error, and draw them"

_SAMPLE_RATE = 16_000
_MOST_SECONDS = 30
_MOST_SAMPLES = 1 << 23


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_input(parser, optional=True)
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="PICTURE",
        help="default: torchbank-demo.png, with a number if another picture has that name",
    )
    add_force(parser)
    bank_options.add_arguments(parser, default=("erb", 32))


def _synthesized() -> np.ndarray:
    """Three seconds, `(1, time)`: four plucked notes, then a sweep among clicks."""
    time = np.arange(3 * _SAMPLE_RATE) / _SAMPLE_RATE
    sound = np.zeros_like(time)
    for onset, hz in ((0.1, 165), (0.45, 262), (0.8, 392), (1.15, 659)):
        age = (time - onset).clip(min=0)
        for partial in (1, 2, 3, 5, 8):
            envelope = (1 - np.exp(-age / 0.004)) * np.exp(-age * (14 + 3 * partial))
            sound += 0.5 / partial * envelope * np.sin(2 * np.pi * partial * hz * age)
    age, growth = (time - 1.6).clip(0, 1.3), np.log(7000 / 60) / 1.3
    envelope = np.sin(np.pi / 2 * (np.minimum(age, 1.3 - age) / 0.08).clip(max=1)) ** 2
    sound += 0.2 * envelope * np.sin(2 * np.pi * 60 * np.expm1(growth * age) / growth)
    sound[np.searchsorted(time, [1.8, 2.0, 2.2, 2.75])] += 0.8
    return sound[None]


def _round_trip(x: Tensor, y: Tensor) -> str:
    signal, error = x.double().norm(), (y - x).double().norm()
    if error == 0:
        return "exact" if signal else "exact (the input is silent)"
    return f"the error is {20 * torch.log10(signal / error):.1f} dB under the signal, in float32"


def _unused_name(picture: bytes) -> tuple[Path, bool]:
    """The first default name that is free or holds this very picture, and whether it does."""
    for number in itertools.count(1):
        path = Path("torchbank-demo.png" if number == 1 else f"torchbank-demo-{number}.png")
        if not os.path.lexists(path):
            break
        if path.is_file() and path.stat().st_size == len(picture) and path.read_bytes() == picture:
            return path, True
    return path, False


def run(args: argparse.Namespace) -> None:
    path = args.out or (Path("torchbank-demo.png") if args.force else None)
    kind = kind_of(path, figures.KINDS) if path else "png"
    picture = figures.Picture((1, 1))
    if args.file is None:
        samples, rate, name = _synthesized(), _SAMPLE_RATE, "a synthesized sound"
        about = f"A synthesized sound: four plucked notes, a sweep and clicks, at {rate} Hz"
    else:
        with reading.Recording(args.file, allow_truncated=args.allow_truncated) as recording:
            rate, name = recording.sample_rate, args.file.name
            most = min(_MOST_SECONDS * rate, _MOST_SAMPLES // recording.channels)
            with contextlib.closing(recording.blocks(most)) as blocks:
                samples = next(blocks)
        about = recording.describe(samples.shape[1])
        if recording.expected != most == samples.shape[1]:
            about += " (only the beginning)"
    bank = bank_options.build(args, rate)
    x = torch.from_numpy(samples).float()
    sub = bank(x)
    loudest = int(x.double().square().sum(-1).argmax())
    name += f", channel {loudest + 1}" if len(x) > 1 else ""
    picture.draw_subbands(bank, sub.map(lambda group: group[loudest]), name)
    image, unchanged = picture.render(kind), False
    if path is None:
        path, unchanged = _unused_name(image)
    if not unchanged:
        with Outputs([args.file, args.edges, args.bank], force=args.force) as outputs:
            outputs.add(path).write(image)
    say(about)
    print_bands(bank)
    say(f"Round trip: {_round_trip(x, bank.inverse(sub))}")
    say(f"The picture is already in {path}" if unchanged else f"Wrote {path}")
