"""A StreamingStep beside an STFT step of equal latency, in onnxruntime on one thread.

python benchmarks/streaming_step.py            # time, which takes some minutes of exporting
python benchmarks/streaming_step.py --accuracy
python benchmarks/streaming_step.py --analysis # an FIRBank and a CQT
python benchmarks/streaming_step.py --chunks   # eager, beside the streams of any chunk size
python benchmarks/streaming_step.py --memory   # an hour of audio
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile
import torch
from timing import medians, print_table
from torch import Tensor, nn
from torch.nn.functional import pad

import torchbank as tb

RATE = 16_000
BANKS = [(16, 0.032), (32, 0.064), (16, None), (32, None)]


class STFTStep(nn.Module):
    """Weighted overlap-add with one frame a chunk, through an FFT of a power of two."""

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
        spectrum = torch.fft.rfft(pad(frame * self.window, (0, self.n_fft - size)))
        y = torch.fft.irfft(spectrum, self.n_fft)[:, :size] * self.dual
        y = y + pad(state[1], (0, self.chunk))
        return y[:, : self.chunk], (frame[:, self.chunk :], y[:, self.chunk :])


def gate(sub: tb.Subbands, state: tuple[()]) -> tuple[tb.Subbands, tuple[()]]:
    power = sub.power(64, causal=True)
    return sub.apply_mask(power / (power + 0.01), 64, causal=True), state


def exported(step: tb.StreamingStep | STFTStep) -> Callable[[], None]:
    """One call of the step in onnxruntime, with its state fed back."""
    x, state = torch.randn(1, step.chunk), step.initial_state(1)
    program = torch.onnx.export(step.eval(), (x, state), dynamo=True, verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
    names = [given.name for given in session.get_inputs()]
    feed = dict(zip(names, [tensor.numpy() for tensor in (x, *state)], strict=True))

    def call() -> None:
        feed.update(zip(names[1:], session.run(None, feed)[-len(state) :], strict=True))

    return call


def eager(step: tb.StreamingStep) -> Callable[[], None]:
    x, state = torch.randn(1, step.chunk), [step.initial_state(1)]

    def call() -> None:
        state[0] = step(x, state[0])[1]

    return call


def microseconds(calls: list[Callable[[], None]]) -> list[np.ndarray]:
    """The median and the 99th percentile of each, which take turns in runs of 200 calls."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(15):
        for call, spent in zip(calls, times, strict=True):
            call()
            for _ in range(200):
                start = time.perf_counter()
                call()
                spent.append(time.perf_counter() - start)
    return [1e6 * np.percentile(spent, [50, 99]) for spent in times]


def speed(banks: list[tuple[int, float | None]]) -> None:
    rows = []
    for n_bands, max_latency in banks:
        bank = tb.FilterBank.mel(RATE, n_bands, max_latency=max_latency)
        for chunk in (128, 256):
            step = tb.StreamingStep(bank, chunk)
            others = STFTStep(chunk, step.latency), tb.StreamingStep(bank, chunk, gate)
            times = microseconds([*map(exported, (step, *others)), eager(step)])
            row = [n_bands, f"{1e3 * step.latency / RATE:.0f}", 1000 * chunk // RATE]
            speedup = f"{1e6 * chunk / RATE / times[0][0]:.0f}"
            rows.append([*row, speedup, *[f"{median:.0f} / {tail:.0f}" for median, tail in times]])
    header = ["mel bands", "latency ms", "chunk ms", "times real time"]
    print_table([*header, "step us", "STFT step us", "with a mask us", "eager us"], rows)


def analysis() -> None:
    gammatones = tb.filters.Gammatone(torch.logspace(2, 3.85, 40), RATE)
    rows = []
    for name, bank, chunk in [
        ("40 gammatones at 16 kHz", tb.FIRBank(gammatones, RATE), 128),
        ("CQT of 84 bins at 22.05 kHz", tb.CQT(22_050), 512),
    ]:
        step = tb.StreamingStep(bank, chunk)
        ((median, tail),), ms = microseconds([exported(step)]), 1e3 / bank.sample_rate
        figures = [ms * step.latency, ms * chunk, step.accuracy_db, 1e3 * ms * chunk / median]
        rows.append([name, *[f"{v:.0f}" for v in figures], f"{median:.0f} / {tail:.0f}"])
    print_table(["", "latency ms", "chunk ms", "accuracy_db", "times real time", "step us"], rows)


def any_size(bank: tb.FilterBank, chunk: int) -> Callable[[], None]:
    forth, back = tb.StreamingAnalysis(bank), tb.StreamingSynthesis(bank)
    x, states = torch.randn(1, chunk), [None, None]

    def call() -> None:
        sub, states[0] = forth(x, states[0])
        states[1] = back(sub, states[1])[1]

    for _ in range((forth.latency + back.latency) // chunk + 1):
        call()
    return call


def chunk_sizes() -> None:
    rows = []
    for n_bands, max_latency in (16, 0.032), (80, None):
        bank = tb.FilterBank.mel(RATE, n_bands, max_latency=max_latency)
        for chunk in (256, 65_536):
            calls = {"step": eager(tb.StreamingStep(bank, chunk)), "any": any_size(bank, chunk)}
            speeds = [f"{chunk / RATE / spent:.0f}" for spent in medians(calls, seconds=2).values()]
            rows.append([n_bands, max_latency, 1000 * chunk // RATE, *speeds])
    print_table(["mel bands", "max_latency", "chunk ms", "step, times real time", "any size"], rows)


def distances(step: tb.StreamingStep, x: Tensor) -> Tensor:
    """Each row's distance from the offline result, in dB."""
    state, chunks = step.initial_state(len(x)), []
    for chunk in x[:, : x.shape[1] // step.chunk * step.chunk].split(step.chunk, -1):
        y, state = step(chunk, state)
        chunks.append(y)
    y = torch.cat(chunks, -1)[:, step.latency :]
    return 20 * (y.norm(dim=-1) / (step.offline(x)[:, : y.shape[-1]] - y).norm(dim=-1)).log10()


def accuracy(speech: Path | None) -> None:
    x = torch.randn(1, 48_000)
    for file in sorted(speech.rglob("*.flac"))[:60] if speech else ():
        samples = soundfile.read(file, 48_000, dtype="float32", always_2d=True, fill_value=0)[0]
        x = torch.cat([x, torch.from_numpy(samples[None, :, 0])])
    rows = []
    designs = [(80, None, 80), *[(*bank, 80) for bank in BANKS], (16, 0.064, 80)]
    designs += [(20, 0.032, 60), (5, 0.016, 80)]
    for learned, (n_bands, max_latency, stopband_db) in [
        *[(False, design) for design in designs],
        *[(True, design) for design in [(16, None, 80), (8, 0.05, 80)]],
    ]:
        options = {"max_latency": max_latency, "stopband_db": stopband_db, "learnable": learned}
        bank = tb.FilterBank.mel(RATE, n_bands, **options)
        for parameter in bank.parameters():
            parameter.normal_()
        step = tb.StreamingStep(bank, 256)
        plain, masked = distances(step, x), distances(tb.StreamingStep(bank, 256, gate), x)
        figures = [f"{v:.0f}" for v in (1e3 * step.latency / RATE, step.accuracy_db, masked[0])]
        if len(x) > 1:
            figures += [f"{d[1:].median():.0f} / {d[1:].min():.0f}" for d in (plain, masked)]
        rows.append([n_bands, max_latency, stopband_db, learned, *figures])
    header = ["mel bands", "max_latency", "stopband_db", "random responses", "latency ms"]
    header += ["accuracy_db", "masked noise", "speech, median / worst", "masked speech"]
    print_table(header[: len(rows[0])], rows)


def memory() -> None:
    step = tb.StreamingStep(tb.FilterBank.mel(RATE, 16, max_latency=0.032), 256, gate)
    rows = []
    for name, make in [("eager", eager), ("onnxruntime", exported)]:
        call, peaks = make(step), []
        for minutes in (1, 59):
            for _ in range(minutes * 60 * RATE // step.chunk):
                call()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            peaks.append(f"{pages * resource.getpagesize() / 1e6:.1f}")
        rows.append([name, *peaks])
    print_table(["", "MB after a minute", "after an hour"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--accuracy", action="store_true")
    parser.add_argument("--speech", type=Path, help="a folder of FLAC at 16 kHz, for --accuracy")
    parser.add_argument("--analysis", action="store_true")
    parser.add_argument("--chunks", action="store_true")
    parser.add_argument("--memory", action="store_true", help="needs Linux")
    parser.add_argument("--bank", type=int, choices=range(len(BANKS)), help="time just this one")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    if args.accuracy:
        accuracy(args.speech)
    elif args.analysis:
        analysis()
    elif args.chunks:
        chunk_sizes()
    elif args.memory:
        memory()
    else:
        speed(BANKS if args.bank is None else [BANKS[args.bank]])
