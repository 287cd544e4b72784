"""One stream through analysis, a mask and synthesis, in times real time."""

import importlib.util
import logging
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from compare import timed
from timing import print_table
from torch import Tensor, nn
from torch.nn.functional import pad

import torchbank as tb

# The scale, the sample rate, the bands, max_latency and the chunk.
STEPS = [
    ("erb", 16_000, 32, 0.016, 64),
    ("erb", 16_000, 32, 0.006, 32),
    ("erb", 48_000, 32, 0.01, 480),
    ("mel", 16_000, 16, 0.032, 64),
]


def gain(power: Tensor) -> Tensor:
    return power / (power + 0.01)


def gate(hop: int, sub: tb.Subbands, state: tuple[()]) -> tuple[tb.Subbands, tuple[()]]:
    return sub.apply_mask(gain(sub.power(hop, causal=True)), hop, causal=True), state


class STFTStep(nn.Module):
    """The same mask on each bin, by weighted overlap-add of one frame a chunk."""

    def __init__(self, chunk: int, latency: int) -> None:
        super().__init__()
        self.chunk, self.latency, size = chunk, latency, chunk + latency
        self.n_fft = 1 << (size - 1).bit_length()
        self.window = torch.hann_window(size).sqrt()
        overlap = pad(self.window**2, (0, -size % chunk)).view(-1, chunk).sum(0)
        self.dual = self.window / overlap.repeat(size // chunk + 1)[:size]

    def initial_state(self, batch: int) -> tuple[Tensor, ...]:
        return torch.zeros(batch, self.latency), torch.zeros(batch, self.latency)

    def forward(self, x: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, ...]]:
        frame = torch.cat([state[0], x], -1)
        size = frame.shape[-1]
        parts = torch.view_as_real(torch.fft.rfft(pad(frame * self.window, (0, self.n_fft - size))))
        masked = torch.view_as_complex(parts * gain(parts.square().sum(-1, keepdim=True)))
        y = torch.fft.irfft(masked, self.n_fft)[:, :size] * self.dual
        y = y + pad(state[1], (0, self.chunk))
        return y[:, : self.chunk], (frame[:, self.chunk :], y[:, self.chunk :])


def exported(step: nn.Module) -> Callable[[], None]:
    """One call of the step in onnxruntime, with its state fed back."""
    import onnxruntime

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    x, options = torch.randn(1, step.chunk), onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "step.onnx")
        if hasattr(step, "export"):
            step.export(path)
        else:
            torch.onnx.export(step.eval(), (x, step.initial_state(1)), path, verbose=False)
        session = onnxruntime.InferenceSession(path, options)
    audio, *states = session.get_inputs()
    feed = {audio.name: x.numpy()} | {s.name: np.zeros(s.shape, np.float32) for s in states}
    names = list(feed)[1:]

    def call() -> None:
        feed.update(zip(names, session.run(None, feed)[-len(names) :], strict=True))

    return call


def eager(step: nn.Module) -> Callable[[], None]:
    x, state = torch.randn(1, step.chunk), [step.initial_state(1)]

    def call() -> None:
        state[0] = step(x, state[0])[1]

    return call


def percentiles(calls: list[Callable[[], None]], seconds: float) -> list[np.ndarray]:
    """The median and 99th percentile of each in seconds. They take turns in runs of 100 calls."""
    times: list[list[float]] = [[] for _ in calls]
    deadline = time.perf_counter() + seconds
    while not times[0] or time.perf_counter() < deadline:
        for call, spent in zip(calls, times, strict=True):
            call()
            for _ in range(100):
                start = time.perf_counter()
                call()
                spent.append(time.perf_counter() - start)
    return [np.percentile(spent, [50, 99]) for spent in times]


@torch.no_grad()
def steps(seconds: float) -> None:
    if not all(map(importlib.util.find_spec, ("onnxruntime", "onnxscript"))):
        print("Skipped: onnxruntime or onnxscript is not installed.\n")
        return
    rows = []
    for scale, rate, n_bands, max_latency, chunk in STEPS:
        name = f"{scale}-{n_bands} at {rate // 1000} kHz"
        try:
            bank = getattr(tb.FilterBank, scale)(rate, n_bands, max_latency=max_latency)
        except ValueError:
            print(f"Skipped {name}: this release refuses max_latency={max_latency}.\n")
            continue
        step = tb.StreamingStep(bank, chunk, partial(gate, chunk))
        calls = [exported(step), exported(STFTStep(chunk, step.latency)), eager(step)]
        (median, tail), (peer, _), (in_torch, _) = percentiles(calls, 2 * seconds)
        row = [name, f"{1e3 * chunk / rate:g}", f"{1e3 * (step.latency + chunk) / rate:.1f}"]
        row += [f"{chunk / rate / median:.0f}", f"{1e6 * median:.0f} / {1e6 * tail:.0f}"]
        rows.append([*row, f"{median / peer:.2f}", f"{chunk / rate / in_torch:.0f}"])
    header = ["StreamingStep with a mask", "Chunk, ms", "Latency in all, ms"]
    header += ["onnxruntime: times real time", "µs a call, median / 99%"]
    print_table([*header, "Over an STFT step's", "Eager: times real time"], rows)


def any_size(bank: tb.FilterBank, chunk: int) -> Callable[[], None]:
    forth, back = tb.StreamingAnalysis(bank), tb.StreamingSynthesis(bank)
    x, states = torch.randn(1, chunk), [None, None]

    def call() -> None:
        sub, states[0] = forth(x, states[0])
        states[1] = back(sub, states[1])[1]

    for _ in range((forth.latency + back.latency) // chunk + 1):
        call()
    return call


@torch.no_grad()
def streams(seconds: float) -> None:
    bank, rows = tb.FilterBank.mel(16_000, 16, max_latency=0.032), []
    for chunk in (256, 65_536):
        calls = {"step": eager(tb.StreamingStep(bank, chunk)), "any": any_size(bank, chunk)}
        speeds = [f"{chunk / 16_000 / spent:.0f}" for spent in timed(calls, seconds).values()]
        rows.append([f"Chunks of {chunk // 16:,} ms", *speeds])
    header = ["Eager, mel-16 at 16 kHz, no mask: times real time", "StreamingStep"]
    print_table([*header, "StreamingAnalysis and StreamingSynthesis"], rows)
