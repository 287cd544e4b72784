"""Train a causal denoiser on clips, export its step, and clean a WAV file with it in onnxruntime.

    python examples/stream_denoiser.py DATA OUT
    python examples/stream_denoiser.py --quick OUT

DATA is laid out as for denoise.py. OUT is a new folder, for step.onnx, noisy.wav and clean.wav.
"""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import soundfile
import torch
from denoising.data import SAMPLE_RATE, mix, read_splits, scoring_crops, synthesize_splits
from denoising.training import gain, train
from torch import Tensor, nn

import torchbank as tb

CHUNK = 128
HOP_LENGTH = 128
WIDTH = 64
LEVEL = 0.05
"""The RMS that the model is trained at, so that a file of it does not clip."""


class Masker(nn.Module):
    """The same code runs on a whole clip and on a chunk; only the GRU's state is its own."""

    def __init__(self, n_bands: int) -> None:
        super().__init__()
        self.pcen = tb.PCEN(n_bands, floor=1e-6)
        self.gru = nn.GRU(2 * n_bands, WIDTH, batch_first=True)
        self.head = nn.Linear(WIDTH, n_bands)

    def initial_state(self, batch: int) -> Tensor:
        return torch.zeros(1, batch, WIDTH)

    def forward(self, sub: tb.Subbands, state: Tensor) -> tuple[tb.Subbands, Tensor]:
        power = sub.power(HOP_LENGTH, win_length=2 * HOP_LENGTH, causal=True)
        features = torch.cat([self.pcen(power), (power + 1e-6).log() / 4 + 2.5], -2)
        hidden, state = self.gru(features.mT, state)
        return sub.apply_mask(self.head(hidden).mT.sigmoid(), HOP_LENGTH, causal=True), state


class OnClips(nn.Module):
    def __init__(self, step: tb.StreamingStep) -> None:
        super().__init__()
        self.step = step

    def forward(self, x: Tensor) -> Tensor:
        return self.step.offline(LEVEL * x)


def export(step: tb.StreamingStep, path: Path) -> None:
    example = torch.zeros(1, step.chunk), step.initial_state(1)
    program = torch.onnx.export(step.eval(), example, dynamo=True, verbose=False)
    program.model.metadata_props.update(latency=str(step.latency), sample_rate=str(SAMPLE_RATE))
    program.save(path)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", metavar="DATA", nargs="?", type=Path, help="the data folder")
    parser.add_argument("out", metavar="OUT", type=Path, help="a folder to make")
    parser.add_argument("--quick", action="store_true", help="a short run on synthesized sound")
    parser.add_argument("--steps", type=int, help="default: 500, or 30 with --quick")
    args = parser.parse_intermixed_args(arguments)
    steps = (30 if args.quick else 500) if args.steps is None else args.steps
    if args.quick == (args.data is not None):
        parser.error("pass either DATA or --quick, and then OUT")
    if steps < 1:
        parser.error(f"--steps is {steps}; use 1 or more")
    try:
        splits = synthesize_splits() if args.quick else read_splits(args.data)
        args.out.mkdir(parents=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    torch.manual_seed(0)
    bank = tb.FilterBank.mel(SAMPLE_RATE, 16, max_latency=0.032)
    step = tb.StreamingStep(bank, CHUNK, Masker(len(bank)))
    model = OnClips(step)
    train(model, splits["train"], steps=steps, seed=0, rate=1e-2, bank_rate=1e-2)
    print(f"gain in SI-SDR on the test clips: {gain(model, splits['test']):+.1f} dB")

    paths = [args.out / name for name in ("step.onnx", "noisy.wav", "clean.wav")]
    export(step, paths[0])
    speech, noise = scoring_crops(splits["test"])
    noisy = LEVEL * mix(speech[:1], noise[:1])
    soundfile.write(paths[1], noisy[0].numpy(), SAMPLE_RATE, subtype="FLOAT")
    subprocess.run([sys.executable, Path(__file__).with_name("run_step.py"), *paths], check=True)

    streamed = torch.from_numpy(soundfile.read(paths[2], dtype="float32")[0])
    with torch.no_grad():
        offline = step.offline(noisy)[0]
    agreement = 20 * torch.log10(offline.norm() / (offline - streamed).norm())
    print(f"latency: {1e3 * step.latency / SAMPLE_RATE:.0f} ms")
    print(f"onnxruntime in chunks against the offline model: {agreement:.0f} dB")


if __name__ == "__main__":
    main()
