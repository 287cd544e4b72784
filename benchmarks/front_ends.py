"""The exact front ends beside torchaudio, Kaldi's fbank and Whisper's extractor, on one thread.

python benchmarks/front_ends.py
"""

import importlib.util
import logging
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from timing import medians, print_table
from torch import Tensor, nn

import torchbank as tb

RATE = 16_000
MEL = {"sample_rate": RATE, "n_fft": 400, "hop_length": 160, "n_mels": 80}
WHISPER = {"feature_extractor_type": "WhisperFeatureExtractor"}
Pair = tuple[str, Callable[[], object], Callable[[], object]]
"""A row's name, the peer's call and ours."""

# In a process of its own, since the peak only rises. `ru_maxrss` would begin at the parent's.
MEMORY = """
import re, torch, torchbank as tb
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
torch.set_num_threads(1)
layer, x = tb.{layer}, torch.randn({samples})
layer(x[:1000])
before, result = peak(), layer(x)
print((peak() - before - result.nbytes) / 1e6)
"""


def installed(*names: str) -> bool:
    return all(importlib.util.find_spec(name) for name in names)


def training_step(layer: nn.Module, x: Tensor) -> None:
    torch.autograd.grad((layer(x) + 1e-6).log().sum(), list(layer.parameters()))


def beside_torchaudio() -> Iterator[Pair]:
    from torchaudio import transforms
    from torchaudio.compliance import kaldi

    batch, clip = torch.randn(16, 4 * RATE), torch.randn(RATE)
    theirs, ours = transforms.MelSpectrogram(**MEL), tb.MelSpectrogram(**MEL)
    matrix, learnable = transforms.MelSpectrogram(**MEL), tb.MelSpectrogram(**MEL, learnable=True)
    matrix.mel_scale.fb = nn.Parameter(matrix.mel_scale.fb)
    for name, x in [("16 clips of 4 s", batch), ("one clip of 1 s", clip)]:
        yield f"MelSpectrogram, {name}", partial(theirs, x), partial(ours, x)
        steps = [partial(training_step, layer, x) for layer in (matrix, learnable)]
        yield "The same, learnable, with backward", steps[0], steps[1]
    yield (
        "Fbank, 16 clips of 4 s, over a loop",
        lambda: [kaldi.fbank(x[None], num_mel_bins=80) for x in batch],
        partial(tb.Fbank(num_mel_bins=80), batch),
    )
    frames, bins = theirs(batch[:4]), transforms.InverseMelScale(201, 80, driver="gelsd")
    yield (
        "inverse, 4 clips of 4 s, over InverseMelScale and GriffinLim",
        partial(nn.Sequential(bins, transforms.GriffinLim(400, hop_length=160)), frames),
        partial(ours.inverse, frames, 4 * RATE),
    )


def beside_transformers() -> Iterator[Pair]:
    from transformers import WhisperFeatureExtractor

    theirs = partial(WhisperFeatureExtractor(), sampling_rate=RATE, return_tensors="pt")
    short = [torch.randn(int(seconds * RATE)) for seconds in torch.linspace(1, 4, 8)]
    for name, clips in [("1 to 4 s", short), ("30 s", list(torch.randn(8, 30 * RATE)))]:
        yield (
            f"Whisper's extractor, 8 clips of {name}",
            partial(theirs, [clip.numpy() for clip in clips]),
            partial(tb.FeatureExtractor(WHISPER), clips),
        )


class ConvolvedMel(nn.Module):
    """The usual way into ONNX: the windowed DFT as the kernels of a strided convolution."""

    def __init__(self) -> None:
        super().__init__()
        rows = torch.fft.rfft(torch.hann_window(400).diag()).T
        self.register_buffer("kernels", torch.cat([rows.real, rows.imag])[:, None])
        self.register_buffer("weights", torch.rand(80, 201))

    def forward(self, x: Tensor) -> Tensor:
        x = nn.functional.pad(x[:, None], (200, 200), "reflect")
        squares = nn.functional.conv1d(x, self.kernels, stride=160).square()
        return self.weights @ (squares[:, :201] + squares[:, 201:])


def in_onnx() -> Iterator[Pair]:
    import onnxruntime

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    options, runs = onnxruntime.SessionOptions(), []
    options.intra_op_num_threads = 1
    free = [{0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}]
    for layer in (ConvolvedMel(), tb.MelSpectrogram(**MEL)):
        program = torch.onnx.export(
            layer.eval(), (torch.randn(2, RATE),), dynamic_shapes=free, dynamo=True, verbose=False
        )
        session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
        given = {session.get_inputs()[0].name: torch.randn(1, RATE).numpy()}
        runs.append(partial(session.run, None, given))
    yield "MelSpectrogram in onnxruntime, 1 s, over a conv1d DFT", runs[0], runs[1]


def spare_memory(layer: str, minutes: int) -> str:
    script = MEMORY.format(layer=layer, samples=minutes * 60 * RATE)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    return f"{max(float(done.stdout), 0):.0f}"


def front_ends(seconds: float) -> None:
    """Print the tables, with about `seconds` for each timed row."""
    torch.manual_seed(0)
    sections = {
        beside_torchaudio: ["torchaudio"],
        beside_transformers: ["transformers"],
        in_onnx: ["onnxruntime", "onnxscript"],
    }
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for section, packages in sections.items():
            for name, theirs, ours in section() if installed(*packages) else ():
                peer, own = medians({"peer": theirs, "ours": ours}, seconds=seconds).values()
                rows.append([name, f"{1e3 * peer:.2f}", f"{1e3 * own:.2f}", f"{own / peer:.2f}"])
    print_table(["", "Peer, ms", "torchbank, ms", "Ratio"], rows)
    if sys.platform == "linux":
        layers = {"MelSpectrogram": f"MelSpectrogram(**{MEL})", "Fbank": "Fbank(num_mel_bins=80)"}
        rows = [[name, *[spare_memory(made, m) for m in (5, 60)]] for name, made in layers.items()]
        print_table(["MB beyond input and result", "5 minutes", "An hour"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    front_ends(1.0)
