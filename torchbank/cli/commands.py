"""What each command does. A command's docstring is its `--help`."""

import contextlib
import itertools
import json
import math
import os
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.fft import irfft, rfft
from torch import Tensor

from .. import FilterBank, StreamingCQT
from .._arguments import within
from .._ops.fft import fast_size
from .._ops.shares import gain_curve, power_shares
from . import banks, levels, reports, tables, writing
from .outputs import drafted
from .reading import Recording
from .reports import PICTURES
from .terminal import aligned, counted, say, tell


def _recording(args: Namespace) -> contextlib.closing[Recording]:
    return contextlib.closing(Recording(args.file, allow_truncated=args.allow_truncated))


def _synthesized(rate: int) -> np.ndarray:
    """Three seconds, `(1, time)`: four plucked notes, then a sweep among clicks."""
    time = np.arange(3 * rate) / rate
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


def demo(args: Namespace) -> None:
    """Analyse a sound and put it back; print the bands and the error, and draw them.

    Without a file it synthesizes three seconds of sound. Of a file it takes at
    most the first 30 seconds, and draws the loudest channel. The picture goes to
    torchbank-demo.png; if another picture has that name, to torchbank-demo-2.png,
    and so on.
    """
    if args.file is None:
        samples, rate, name = _synthesized(16_000), 16_000, "a synthesized sound"
        about = f"A synthesized sound: four plucked notes, a sweep and clicks, at {rate} Hz"
    else:
        with _recording(args) as recording:
            rate, name = recording.sample_rate, args.file.name
            most = min(30 * rate, (1 << 23) // recording.channels)
            samples = next(recording.blocks(most))
        about = recording.describe(samples.shape[1])
        about += " (only the beginning)" * (recording.expected != most == samples.shape[1])
    bank = banks.filter_bank(args, rate)
    x = torch.from_numpy(samples).float()
    sub, loudest = bank(x), int(x.double().square().sum(-1).argmax())
    name += f", channel {loudest + 1}" * (len(x) > 1)
    path, unchanged = args.out or Path("torchbank-demo.png"), False
    kind = next((kind for kind in PICTURES if path.suffix[1:].lower() == kind), "png")
    picture = reports.bank_picture(kind, bank, sub.map(lambda group: group[loudest]), name)
    numbers = itertools.count(2)
    while not args.out and not args.force and os.path.lexists(path):
        alike = path.is_file() and path.stat().st_size == len(picture)
        if unchanged := alike and path.read_bytes() == picture:
            break
        path = Path(f"torchbank-demo-{next(numbers)}.png")
    if not unchanged:
        with drafted([path], PICTURES, args) as (draft,):
            draft.write(picture)
    signal, error = x.double().norm(), (bank.inverse(sub) - x).double().norm()
    result = f"the error is {20 * torch.log10(signal / error):.1f} dB under the signal, in float32"
    result = result if error else "exact" if signal else "exact (the input is silent)"
    say([about, *reports.bands(bank), f"Round trip: {result}"])
    say([f"The picture is already in {path}" if unchanged else f"Wrote {path}"])


def design(args: Namespace) -> None:
    """Print a bank's bands and figures; draw it, or save it for --bank.

    It prints each band's edges, hop, rate and filter length, then the redundancy,
    the latency of a stream and the frame bounds. The picture shows the responses
    and the tiling. The .json file is bank.to_dict(), and serves recordings of that
    sample rate.
    """
    bank = banks.filter_bank(args, args.sample_rate)
    with drafted(args.out, ["json", *PICTURES], args) as drafts:
        text = [json.dumps(bank.to_dict(), indent=1)]
        for draft in drafts:
            draft.write(text if draft.kind == "json" else reports.bank_picture(draft.kind, bank))
    say([*reports.bands(bank), *reports.costs(bank), *(f"Wrote {path}" for path in args.out)])


def _equalized(recording: Recording, bank: FilterBank, gains: Tensor) -> Iterator[np.ndarray]:
    """For each block in turn, what `Equalizer` makes of it with each row of linear `gains`.

    The rows share the block's FFT but go one by one, so memory does not grow with their number.
    """
    reach, max_hop = bank._dual_geometry.overlap, max(*bank.hops, 2)
    # Longer blocks waste less on context, but long filters cannot afford their memory.
    n_fft = fast_size(max(3 * reach, min(8 * reach, 1 << 18), 1 << 16), max_hop)
    shares = power_shares(bank._filters(gains.device), n_fft, gains)
    curves = [gain_curve(row, shares, n_fft // 2 + 1).to_sparse() for row in gains]
    for block in recording.blocks(n_fft - 2 * reach, reach):
        spectra = rfft(block, n_fft)
        for curve in curves:
            filtered = irfft(spectra * curve.to_dense().numpy(), n_fft)
            yield filtered[:, reach : block.shape[1] - reach]


def split(args: Namespace) -> None:
    """Write one audio file a band; the files sum to the input.

    Each has the input's length, rate and channels, and no delay. With a lossy
    --format (ogg, opus, mp3) they sum to it only roughly.

    WAV and AIFF have 32-bit float samples (64-bit if the input has), and FLAC
    24-bit integers. With --encoding, integers are rounded without dither.
    """
    with _recording(args) as recording:
        bank = banks.filter_bank(args, recording.sample_rate)
        digits = max(2, len(str(len(bank) - 1)))
        paths = [
            args.out / f"{args.file.stem}_{k:0{digits}}_{low:.0f}-{high:.0f}Hz.{args.format}"
            for k, (low, high) in enumerate(itertools.pairwise(bank.edges.tolist()))
        ]
        with drafted(paths, writing.FORMATS, args) as drafts:
            blocks = _equalized(recording, bank, torch.eye(len(bank), dtype=torch.float64))
            writing.write(drafts, blocks, recording, args)
    say(map(str, paths))
    ours = re.compile(re.escape(args.file.stem) + r"_\d+_\d+-\d+Hz\.\w+")
    names = set(os.listdir(os.path.realpath(args.out))) - {path.name for path in paths}
    if stale := set(filter(ours.fullmatch, names)):
        others = f"{counted(len(stale), 'file')} of an earlier split, such as {min(stale)}"
        tell(f"warning: {args.out} also holds {others}; leave those out of the sum")


def eq(args: Namespace) -> None:
    """Apply a gain to each band, with no delay and no change of phase.

    Gains are in dB, up to 120, and -inf silences a band's share of the spectrum.
      125=3,4k=-6  the bands that hold these frequencies; the others get 0 dB
      3,0,-6       every band in order, or just those that the options asked for
      a file       CSV, JSON or TOML with either of these, or with edges and their
                   gains, which then choose the bands too

    --out ends in .wav, .flac, .aiff, .ogg, .opus or .mp3. WAV and AIFF have 32-bit
    float samples (64-bit if the input has), and FLAC 24-bit integers. With
    --encoding, integers are rounded without dither.

    Integer or lossy output that would clip is refused, with a --preamp that fits.
    A lossy encoder raises peaks, so for .ogg, .opus and .mp3 that leaves 3 dB of
    headroom. Dense noise or square waves can need more, so the finished file is
    also decoded, and gets a warning if it passes full scale. libsndfile's Opus
    encoder can put a click in the last milliseconds of a file that ends loud;
    silence at the end of the input avoids it.
    """
    given = tables.Gains(args.gains)
    with _recording(args) as recording, drafted([args.out], writing.FORMATS, args) as drafts:
        bank = banks.filter_bank(args, recording.sample_rate, edges=given.edges)
        gains = [gain + args.preamp for gain in given.by_band(bank)]
        linear = 10 ** (torch.tensor([gains], dtype=torch.float64) / 20)
        writing.write(drafts, _equalized(recording, bank, linear), recording, args)
    edges = [f"{hz:.1f}" for hz in bank.edges.tolist()]
    rows = [(str(k), edges[k], edges[k + 1], f"{gain:+.2f}") for k, gain in enumerate(gains)]
    say([*aligned(("band", "low Hz", "high Hz", "gain dB"), rows), f"Wrote {args.out}"])


def analyze(args: Namespace) -> None:
    """Measure the level of each band, in dB relative to a full-scale sine.

    --interval: the last one may be shorter, and there may be ten million levels in
    all. A band cannot follow changes faster than its filter is long.

    --weighting: the curve filters the signal before the bands do, so wide bands
    are weighted correctly too. At 48 kHz, tones from 10 Hz to 20 kHz read within
    0.1 dB of the standard's table. Z is flat down to 0 Hz, so its total includes
    any DC offset. There is no Fast or Slow time weighting. For sound pressure
    levels, add the level that a full-scale sine has in your recording chain.

    --steady: filters reach past a file's ends. By default silence is taken to lie
    there, at each end's DC offset, which so moves only the lowest band. The offset
    is that of the quietest quarter of the first or last two seconds (at most
    131,072 samples), and zero in a file of under 64 samples. What the filters
    spread past an end is mirrored back in, so all the energy counts, and the first
    and last intervals of steady noise read like the others. But a loud tone that
    is cut off makes a click: a 50 Hz hum can raise a quiet band two octaves up by
    over 25 dB. --steady leaves out the times at which any filter reaches past an
    end, about 1 s for --octave 3 from 20 Hz, and refuses a file that is too short.
    The table's first line, or start_s and end_s in JSON, give the span measured.
    """
    kinds = ["txt", "csv", "json", *PICTURES]
    with _recording(args) as recording, drafted(args.out, kinds, args) as drafts:
        reports.require_matplotlib(drafts)
        rate = recording.sample_rate
        bank = banks.filter_bank(args, rate, crossover="power")
        if args.interval is None:  # The columns of the picture.
            columns = min(1000, 1 + 1_000_000 // (recording.channels * len(bank)))
            interval = math.ceil((recording.expected or 1000 * rate) / columns)
        elif args.interval * rate >= 1 and math.isfinite(args.interval):
            interval = min(args.interval * rate, 2.0**62)
        else:
            raise ValueError(
                f"--interval {args.interval:g} is out of range; use a number of seconds from "
                f"{1 / rate:.2g}, which is one sample"
            )
        found = levels.measure(recording, bank, interval, args)
        name = f"{args.weighting}-weighted: " * bool(args.weighting) + args.file.name
        for draft in drafts:
            if draft.kind in PICTURES:
                draft.write(reports.level_picture(draft.kind, bank, found, name))
            else:
                draft.write(reports.level_lines(draft.kind, recording, bank, found, args))
    if args.format or not args.out:
        say(reports.level_lines(args.format, recording, bank, found, args))
    else:
        say(f"Wrote {path}" for path in args.out)


def cqt(args: Namespace) -> None:
    """Draw a file's constant-Q transform, or save it as .npy.

    The .npy file holds (bins, frames) in complex64, or in float32 with --power.
    Nothing is resampled, so the numbers are those of librosa.load(path, sr=None).
    The result is held in memory, up to 2^27 values: five hours at 44.1 kHz with
    the defaults.
    """
    if not args.out:
        raise ValueError("--out is missing; add --out cqt.png for a picture, or --out cqt.npy")
    with _recording(args) as recording, drafted(args.out, ["npy", *PICTURES], args) as drafts:
        reports.require_matplotlib(drafts)
        if args.channel is not None and not 1 <= args.channel <= (channels := recording.channels):
            raise ValueError(f"{args.file} lacks --channel {args.channel}; use 1 to {channels}")
        transform = banks.constant_q(args, recording.sample_rate)
        stream, state, pieces = StreamingCQT(transform), None, []
        for block in recording.blocks(1 << 20):
            length = max(recording.expected or 0, recording.length)
            count = transform.n_bands * (1 + length // args.hop_length)
            what = f"--hop-length {args.hop_length} gives at least {{}} values"
            within(what, count, 1 << 27, "use a longer one, or fewer --n-bands")
            mono = block.mean(0) if args.channel is None else block[args.channel - 1]
            frames, state = stream(torch.from_numpy(mono).float(), state)
            pieces.append(frames)
        frames = torch.cat([*pieces, stream.flush(state)], -1)
        for draft in drafts:
            if draft.kind in PICTURES:
                draft.write(reports.cqt_picture(draft.kind, frames, transform, args.file.name))
            else:
                np.save(draft, frames.numpy())
    lowest, highest = transform.centers[[0, -1]].tolist()
    bins = f"{counted(transform.n_bands, 'bin')} from {lowest:.1f} to {highest:.1f} Hz"
    pace = f"{counted(frames.shape[-1], 'frame')} at {recording.sample_rate / args.hop_length:.4g}"
    say([f"{bins}, {pace} a second", *(f"Wrote {path}" for path in args.out)])
