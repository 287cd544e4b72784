"""Train a causal denoiser on 32 bands, export its step, and clean a WAV file in onnxruntime.

    python examples/stream_denoiser.py DATA OUT
    python examples/stream_denoiser.py --quick OUT

It does so at 20 ms and at 8 ms in all, beside the same network on an STFT of the same bands and
latency. DATA is laid out as for denoise.py. OUT is a new folder. For each latency it gets a folder
with the last seed's step.onnx and stft.onnx, and noisy.wav and clean.wav.
"""

import argparse
import statistics
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile
import torch
from denoising.data import SAMPLE_RATE, Split, mix, read_splits, scoring_crops, synthesize_splits
from denoising.stft_step import STFTStep
from denoising.training import gain, train
from run_step import open_step, stream
from torch import Tensor, nn

import torchbank as tb

CHUNKS = {20: 64, 8: 32}
"""For each latency in ms, the samples of it that go to waiting for a chunk."""
N_BANDS = 32
WIDTH = 64
LEVEL = 0.05
"""The RMS that the model is trained at, so that a file of it does not clip."""


class Network(nn.Module):
    """From band power to band gains, both `(batch, bands, frames)`."""

    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(N_BANDS, WIDTH, batch_first=True)
        self.head = nn.Linear(WIDTH, N_BANDS)

    def initial_state(self, batch: int) -> Tensor:
        return torch.zeros(1, batch, WIDTH)

    def forward(self, power: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        hidden, state = self.gru(((power + 1e-7).log() / 3 + 3.5).mT, state)
        return self.head(hidden).sigmoid().mT, state


class Masker(Network):
    """The same code runs on a whole clip and on a chunk."""

    def __init__(self, hop_length: int) -> None:
        super().__init__()
        self.hop_length = hop_length

    def forward(self, sub: tb.Subbands, state: Tensor) -> tuple[tb.Subbands, Tensor]:
        gains, state = super().forward(sub.power(self.hop_length, causal=True), state)
        return sub.apply_mask(gains, self.hop_length, causal=True), state


class OnClips(nn.Module):
    def __init__(self, step: tb.StreamingStep | STFTStep) -> None:
        super().__init__()
        self.step = step

    def forward(self, x: Tensor) -> Tensor:
        return self.step.offline(LEVEL * x)


def make_step(name: str, milliseconds: int) -> tb.StreamingStep | STFTStep:
    total, chunk = milliseconds * SAMPLE_RATE // 1000, CHUNKS[milliseconds]
    bank = tb.FilterBank.erb(SAMPLE_RATE, N_BANDS, max_latency=(total - chunk) / SAMPLE_RATE)
    if name == "stft":
        return STFTStep(bank.edges, total, Network())
    return tb.StreamingStep(bank, chunk, Masker(chunk))


def times_real_time(session: onnxruntime.InferenceSession, samples: np.ndarray) -> float:
    """From the median of five passes over the samples."""
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        stream(session, samples)
        seconds.append(time.perf_counter() - start)
    return len(samples) / SAMPLE_RATE / statistics.median(seconds)


def compare(splits: dict[str, Split], milliseconds: int, steps: int, seeds: int, out: Path) -> None:
    speech, noise = scoring_crops(splits["test"])
    noisy = LEVEL * mix(speech[:1], noise[:1])
    soundfile.write(out / "noisy.wav", noisy[0].numpy(), SAMPLE_RATE, subtype="FLOAT")
    for name in ("step", "stft"):
        gains, seconds = [], []
        for seed in range(seeds):
            torch.manual_seed(seed)
            model, start = OnClips(make_step(name, milliseconds)), time.process_time()
            train(model, splits["train"], steps=steps, seed=seed, rate=1e-2, bank_rate=0)
            seconds.append(time.process_time() - start)
            gains.append(gain(model, splits["test"]))
        model.step.export(out / f"{name}.onnx")
        session = open_step(out / f"{name}.onnx")
        clean = stream(session, noisy[0].numpy())
        if name == "step":
            soundfile.write(out / "clean.wav", clean, SAMPLE_RATE, subtype="FLOAT")
        with torch.no_grad():
            offline = model.step.offline(noisy)[0].numpy()
        agreement = 20 * np.log10(np.linalg.norm(offline) / np.linalg.norm(offline - clean))
        print(
            f"{name} at {milliseconds} ms\n"
            f"  gain in SI-SDR on the test clips: {statistics.mean(gains):+.2f} dB "
            f"({', '.join(f'{value:.2f}' for value in gains)})\n"
            f"  training: {statistics.median(seconds):.0f} s of processor time a seed\n"
            f"  onnxruntime against the offline model: {agreement:.0f} dB\n"
            f"  on one thread: {times_real_time(session, noisy[0].numpy()):.0f} times real time",
            flush=True,
        )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", metavar="DATA", nargs="?", type=Path, help="the data folder")
    parser.add_argument("out", metavar="OUT", type=Path, help="a folder to make")
    parser.add_argument("--quick", action="store_true", help="20 ms alone, on synthesized sound")
    parser.add_argument("--steps", type=int, help="default: 500, or 30 with --quick")
    parser.add_argument("--seeds", type=int, help="default: 3, or 1 with --quick")
    args = parser.parse_intermixed_args(arguments)
    steps = (30 if args.quick else 500) if args.steps is None else args.steps
    seeds = (1 if args.quick else 3) if args.seeds is None else args.seeds
    if args.quick == (args.data is not None):
        parser.error("pass either DATA or --quick, and then OUT")
    if min(steps, seeds) < 1:
        parser.error(f"--steps is {steps} and --seeds is {seeds}; use 1 or more of each")
    try:
        splits = synthesize_splits() if args.quick else read_splits(args.data)
        args.out.mkdir(parents=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for milliseconds in [20] if args.quick else CHUNKS:
        (folder := args.out / f"{milliseconds}ms").mkdir()
        compare(splits, milliseconds, steps, seeds, folder)


if __name__ == "__main__":
    main()
