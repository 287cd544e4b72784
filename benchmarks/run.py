"""torchbank beside every peer that is installed, in one run.

python benchmarks/run.py [--only SECTION ...] [--threads 1 2] [--device cuda]
"""

import argparse
import itertools
import multiprocessing
import random
import warnings
from collections.abc import Callable
from functools import partial

import peers
import torch
from measure import compare, forward, training_step
from memory import peak_bytes
from timing import medians, print_table
from torch import Tensor

import torchbank as tb

Bank = tb.FilterBank
Noise = Callable[..., Tensor]


def _banks(title: str, x: Tensor, bank: Bank, n_fft: int, seconds: float, whole: bool) -> None:
    makers = {
        f"torch.stft {n_fft}": partial(peers.stft, n_fft),
        "torchbank": partial(peers.ours, bank),
    }
    slow = {
        "julius": partial(peers.julius_bands, bank),
        "asteroid STFT": partial(peers.asteroid, n_fft),
    }
    compare(title, x, makers, seconds, floors=peers.floors(bank, x) if whole else None, slow=slow)


def speech(noise: Noise, seconds: float) -> None:
    bank = Bank.mel(16_000, 80)
    _banks("Speech: 16 x 4 s at 16 kHz, mel-80", noise(16, 64_000), bank, 512, seconds, True)


def one_clip(noise: Noise, seconds: float) -> None:
    bank = Bank.mel(16_000, 80)
    _banks("One clip: 1 s at 16 kHz, mel-80", noise(1, 16_000), bank, 512, seconds, True)


def music(noise: Noise, seconds: float) -> None:
    title, bank = "Music: 8 x 6 s at 44.1 kHz, third octaves", Bank.octave(44_100, 3)
    _banks(title, noise(8, 264_600), bank, 2048, seconds, True)


def ten_minutes(noise: Noise, seconds: float) -> None:
    title = "Ten minutes at 16 kHz, mel-80"
    _banks(title, noise(1, 9_600_000), Bank.mel(16_000, 80), 512, seconds, False)


def features(noise: Noise, seconds: float) -> None:
    makers = {"MelSpectrogram": peers.mel_spectrogram, "BandSpectrogram": peers.band_spectrogram}
    compare("Mel features: 16 x 4 s", noise(16, 64_000), makers, seconds)
    compare("Mel features: one clip of 1 s", noise(1, 16_000), makers, seconds)


def constant_q(noise: Noise, seconds: float) -> None:
    rate = 22_050
    makers = {
        "BandSpectrogram": lambda x: peers.Transform(
            tb.BandSpectrogram(Bank.cqt(rate), 512).to(x.device)
        ),
        "librosa": partial(peers.librosa_cqt, rate),
        "nnAudio CQT1992v2": partial(peers.nnaudio, "CQT1992v2", rate),
    }
    slow = {"nnAudio CQT2010v2": partial(peers.nnaudio, "CQT2010v2", rate)}
    for rows, length in [(8, 6), (16, 4), (1, 1), (1, 6), (1, 120)]:
        title = f"Constant-Q features: {rows} x {length} s at 22.05 kHz, 84 bands"
        compare(title, noise(rows, length * rate), makers, seconds, slow=slow)


def invertible_constant_q(noise: Noise, seconds: float) -> None:
    x, rate = noise(8, 1 << 17), 22_050  # The peer fails to build for some other lengths.
    same = partial(Bank.cqt, rate, f_min=rate / 2**9, n_bands=96)
    makers = {
        "torchbank, circular": partial(peers.ours, same(boundary="circular")),
        "torchbank": partial(peers.ours, same()),
        "cqt-nsgt-pytorch": partial(peers.nsgt, rate),
    }
    compare("Invertible constant-Q: 8 x 6 s at 22.05 kHz, 96 bands", x, makers, seconds)


def bands(noise: Noise, seconds: float) -> None:
    makers = {f"mel-{n}": partial(peers.ours, Bank.mel(16_000, n)) for n in (32, 8, 128, 512)}
    compare("The number of bands: 16 x 4 s", noise(16, 64_000), makers, seconds)


def learning(noise: Noise, seconds: float) -> None:
    for title, make, x in [
        ("mel-80, 16 x 4 s", partial(Bank.mel, 16_000, 80), noise(16, 64_000)),
        ("third octaves, 8 x 6 s", partial(Bank.octave, 44_100, 3), noise(8, 264_600)),
    ]:
        makers = {"fixed": partial(peers.ours, make())}
        for name in ("response", "edges"):
            bank = make(learnable=name)
            makers[name] = partial(peers.ours, bank)
            makers[f"{name}, to parameters only"] = partial(peers.ours, bank, to_signal=False)
            makers[f"{name}, frozen"] = partial(peers.ours, bank.frozen())
        nudged = make(learnable="edges", max_stretch=1.25)
        makers["edges by 1.25, to parameters only"] = partial(peers.ours, nudged, to_signal=False)
        compare(f"Learning: {title}", x, makers, seconds)


def new_lengths(noise: Noise, seconds: float) -> None:
    print("### A new length on every call: 2 to 6 s, over a repeated length of 4 s\n")
    rows = []
    for batch in (1, 16):
        x = noise(batch, 96_000)
        for name, make in [
            ("torch.stft", partial(peers.stft, 512)),
            ("FilterBank", partial(peers.ours, Bank.mel(16_000, 80))),
            ("BandSpectrogram", peers.band_spectrogram),
        ]:
            calls = partial(_around_four_seconds, make(x), x, random.Random(0))
            times = medians(
                {"same": partial(calls, 0), "new": partial(calls, 32_000)}, seconds=seconds
            )
            rows.append([name, batch, f"{times['new'] / times['same']:.2f}"])
    print_table(["", "batch", "ratio"], rows)


def _around_four_seconds(
    transform: peers.Transform, x: Tensor, draw: random.Random, spread: int
) -> None:
    """Pairs of lengths that average 4 s, so that any spread is the same work."""
    for offset in [draw.randint(0, spread) for _ in range(4)]:
        forward(transform, x[:, : 64_000 - offset])
        forward(transform, x[:, : 64_000 + offset])


def building(noise: Noise, seconds: float) -> None:
    print("### Building a bank\n")
    makers = {
        "mel-80": partial(Bank.mel, 16_000, 80),
        "mel-512": partial(Bank.mel, 44_100, 512),
        "third octaves": partial(Bank.octave, 44_100, 3),
        "constant-Q 84": partial(Bank.cqt, 44_100),
    }
    fixed = medians(makers, seconds=seconds / 2)
    learned = medians(
        {n: partial(m, learnable=True) for n, m in makers.items()}, seconds=seconds / 2
    )
    rows = [[name, f"{1e3 * fixed[name]:.1f}", f"{1e3 * learned[name]:.1f}"] for name in makers]
    print_table(["", "fixed ms", "learnable ms"], rows)


def an_hour(noise: Noise, seconds: float) -> None:
    print("### Long signals at 16 kHz, mel-80\n")
    bank, rows = Bank.mel(16_000, 80), []
    layer = tb.BandSpectrogram.mel(16_000, 80, hop_length=160)
    for minutes in (1, 60):
        x = noise(minutes * 960_000)
        sub = bank.to(x.device)(x)
        calls = {
            "analysis": (partial(bank, x), sum(group.nbytes for group in sub.groups)),
            "inverse": (partial(bank.inverse, sub), x.nbytes),
            "BandSpectrogram": (partial(layer.to(x.device), x), x.nbytes // 2),
        }
        times = medians({name: call for name, (call, _) in calls.items()}, seconds=seconds, least=2)
        for name, (call, result) in calls.items():
            extra = (peak_bytes(call, x.device.type) - result) / 1e6
            rows.append([name, minutes, f"{1e9 * times[name] / len(x):.1f}", f"{extra:.0f}"])
    print_table(["", "minutes", "ns/sample", "MB beyond input and result"], sorted(rows))


def streams(noise: Noise, seconds: float) -> None:
    print("### Streams at 16 kHz in chunks of 8 ms\n")
    x, rows = noise(32_000), []
    designs = [(80, None, 80), (16, None, 80), (32, 0.064, 80), (16, 0.032, 80), (20, 0.032, 60)]
    for n_bands, max_latency, stopband_db in [*designs, (10, 0.016, 60), (5, 0.008, 60)]:
        bank = Bank.mel(16_000, n_bands, max_latency=max_latency, stopband_db=stopband_db)
        analysis, synthesis = tb.StreamingAnalysis(bank), tb.StreamingSynthesis(bank)
        run = partial(_stream, analysis.to(x.device), synthesis, x)
        y = run()
        error = 20 * torch.log10((y - x[: len(y)]).norm() / x[: len(y)].norm())
        speed = 2 / medians({"": run}, seconds=seconds / 4)[""]
        latency = (analysis.latency + synthesis.latency) / 16
        transition = min(bank.to_dict()["transitions"])
        figures = [f"{latency:.1f}", f"{transition:.0f}", f"{-error:.0f}", f"{speed:.0f}"]
        rows.append([n_bands, max_latency, stopband_db, *figures])
    header = ["mel bands", "max_latency", "stopband_db", "latency ms", "least transition Hz"]
    print_table([*header, "round trip dB", "times real time"], rows)


def _stream(analysis: tb.StreamingAnalysis, synthesis: tb.StreamingSynthesis, x: Tensor) -> Tensor:
    taken = given = None
    pieces = []
    for chunk in x.split(128):
        sub, taken = analysis(chunk, taken)
        piece, given = synthesis(sub, given)
        pieces.append(piece)
    return torch.cat(pieces)


def compiled(noise: Noise, seconds: float) -> None:
    print("### torch.compile over eager\n")
    batch, rows = noise(16, 64_000), []
    cases = [(batch, False), (batch, True), (noise(1, 16_000), False)]
    makers = {
        "FilterBank": partial(peers.ours, Bank.mel(16_000, 80)),
        "FilterBank, learnable": partial(peers.ours, Bank.mel(16_000, 80, learnable=True)),
        "BandSpectrogram": peers.band_spectrogram,
    }
    for (name, make), (x, dynamic) in itertools.product(makers.items(), cases):
        torch.compiler.reset()
        eager = make(x)
        whole = partial(_through, eager)
        fast = torch.compile(whole, fullgraph=True, dynamic=dynamic)
        pair = [peers.Transform(fn, parameters=eager.parameters) for fn in (whole, fast)]
        ratios = []
        for use in (forward, training_step):
            times = medians(
                {str(i): partial(use, t, x) for i, t in enumerate(pair)}, seconds=seconds
            )
            ratios.append(f"{times['1'] / times['0']:.2f}")
        rows.append([name, tuple(x.shape), dynamic, *ratios])
    print_table(["", "signal", "dynamic", "without backward", "with backward"], rows)


def _through(transform: peers.Transform, x: Tensor) -> Tensor:
    y = transform.forward(x)
    return y if transform.inverse is None else transform.inverse(y)


USUAL = [speech, one_clip, music, ten_minutes, features, constant_q, invertible_constant_q, bands]
USUAL += [learning, new_lengths, building, streams]
SECTIONS = {section.__name__: section for section in [*USUAL, an_hour, compiled]}


def _run(name: str, threads: int, device: str, seconds: float) -> None:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    torch.set_num_threads(threads)
    SECTIONS[name](partial(torch.randn, device=device), seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS,
        default=[section.__name__ for section in USUAL],
        help="by default all but an_hour and compiled, which take minutes",
    )
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--seconds", type=float, default=3, help="for each column of times")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        print("Skipped: there is no CUDA device.")
        return
    for threads in args.threads:
        print(f"## torch {torch.__version__}, {args.device}, {threads} thread(s)\n", flush=True)
        for name in args.only:
            # What a process has allocated before decides how often it meets page faults, and so
            # can change a time threefold. Each section gets a new one.
            work = (name, threads, args.device, args.seconds)
            process = multiprocessing.get_context("spawn").Process(target=_run, args=work)
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(f"section {name} failed")


if __name__ == "__main__":
    main()
