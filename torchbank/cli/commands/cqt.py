"""`torchbank cqt`."""

import argparse
import contextlib
import math
import re

import numpy as np
import torch
from torch import Tensor

from ...design.cqt_bins import C1
from ...features.cqt import CQT
from ...streaming.chunks import StreamingCQT
from .. import figures
from ..audio import reading
from ..outputs import Outputs, add_several, kind_of
from ..settings.quantities import frequency
from ..terminal import counted, say

SUMMARY = "draw a file's constant-Q transform, or save it as .npy"

_OPTIONS = ("hop_length", "f_min", "n_bands", "bins_per_octave", "gamma", "convention", "power")
_MOST_VALUES = 1 << 27
_BLOCK = 1 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_input(parser)
    add_several(parser, f"write .npy or .{', .'.join(figures.KINDS)}")
    add = parser.add_argument
    add("--hop-length", type=int, default=512, metavar="N", help="in samples (default: 512)")
    add("--f-min", type=frequency, default=C1, metavar="HZ", help="the lowest centre (default: C1)")
    add("--n-bands", type=int, metavar="N", help="default: 7 octaves, or what fits under Nyquist")
    add("--bins-per-octave", type=int, default=12, metavar="N", help="default: 12")
    add("--gamma", type=frequency, default=0.0, metavar="HZ", help="added to each bandwidth")
    add("--convention", choices=("librosa", "nnaudio"), default="librosa", help="default: librosa")
    add("--power", type=float, metavar="P", help="1 for magnitudes (default: complex values)")
    add("--channel", type=int, metavar="N", help="counted from 1 (default: the mean of all)")


def _transform(args: argparse.Namespace, sample_rate: int) -> CQT:
    options = {name: getattr(args, name) for name in _OPTIONS}
    try:
        if args.n_bands is None:
            octaves = math.log2(sample_rate / 2 / args.f_min) if args.f_min > 0 else 1
            per_octave = min(max(args.bins_per_octave, 1), 1 << 20)
            options["n_bands"] = max(math.ceil(min(octaves - 1e-9, 7) * per_octave), 1)
        return CQT(sample_rate, **options)
    except ValueError as error:
        names = rf"\b({'|'.join(_OPTIONS)})\b( ?= ?)?"
        flags = re.sub(names, lambda m: f"--{m[1].replace('_', '-')}{' ' * bool(m[2])}", str(error))
        raise ValueError(flags) from None


def _require_room(cqt: CQT, length: int) -> None:
    if (count := cqt.n_bands * (1 + length // cqt.hop_length)) > _MOST_VALUES:
        raise ValueError(
            f"--hop-length {cqt.hop_length} gives at least {count:,} values, and the limit is "
            f"{_MOST_VALUES:,}; use a longer one, or fewer --n-bands"
        )


def _frames(recording: reading.Recording, cqt: CQT, channel: int | None) -> Tensor:
    stream, state, pieces = StreamingCQT(cqt), None, []
    _require_room(cqt, recording.expected or 0)
    with contextlib.closing(recording.blocks(_BLOCK)) as blocks:
        for block in blocks:
            _require_room(cqt, recording.length)
            mono = block.mean(0) if channel is None else block[channel - 1]
            frames, state = stream(torch.from_numpy(mono).float(), state)
            pieces.append(frames)
    return torch.cat([*pieces, stream.flush(state)], -1)


def run(args: argparse.Namespace) -> None:
    if not args.out:
        raise ValueError("--out is missing; add --out cqt.png for a picture, or --out cqt.npy")
    kinds = [kind_of(path, ["npy", *figures.KINDS]) for path in args.out]
    picture = figures.Picture((1,)) if set(kinds) & set(figures.KINDS) else None
    with (
        reading.Recording(args.file, allow_truncated=args.allow_truncated) as recording,
        Outputs([args.file], force=args.force) as outputs,
    ):
        if args.channel is not None and not 1 <= args.channel <= recording.channels:
            raise ValueError(
                f"--channel {args.channel} is not in {args.file}; use 1 to {recording.channels}"
            )
        cqt = _transform(args, recording.sample_rate)
        drafts = [outputs.add(path) for path in args.out]
        frames = _frames(recording, cqt, args.channel)
        if picture:
            picture.draw_cqt(frames, cqt, args.file.name)
        for kind, draft in zip(kinds, drafts, strict=True):
            if kind == "npy":
                with draft.named_errors():
                    np.save(draft.file, frames.numpy())
            elif picture:
                draft.write(picture.render(kind))
    lowest, highest = cqt.centers[[0, -1]].tolist()
    say(
        f"{counted(cqt.n_bands, 'bin')} from {lowest:.1f} to {highest:.1f} Hz, "
        f"{counted(frames.shape[-1], 'frame')} at {cqt.sample_rate / cqt.hop_length:.4g} a second"
    )
    for path in args.out:
        say(f"Wrote {path}")
