"""A training step of learnable filters in FIRBank, beside the other ways to run them.

python benchmarks/fir.py [peers] [leaf] [growth]

A step is the bands, the sum of their squares, and the gradient for the filters' parameters.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import torch
from measure import compare, training_step
from memory import peak_bytes
from peers import Transform
from scipy.fft import next_fast_len
from timing import medians, print_table
from torch import Tensor, nn
from torch.nn.functional import conv1d

import torchbank as tb

RATE, BANDS, TAPS = 16_000, 40, 401


def _gabor(taps: int = TAPS) -> nn.Module:
    return tb.filters.Gabor.mel(RATE, BANDS, n_taps=taps)


def _learning(module: nn.Module, run: Callable[[Tensor], object] | None = None) -> Transform:
    parameters = tuple(p for p in module.parameters() if p.requires_grad)
    return Transform(run or module, parameters=parameters, to_signal=False)


def _conv1d(x: Tensor) -> Transform:
    filters = _gabor()

    def run(x: Tensor) -> Tensor:
        weight = torch.view_as_real(filters()).transpose(1, 2).reshape(-1, 1, TAPS)
        return conv1d(x[:, None], weight.flip(-1), padding=TAPS // 2)

    return _learning(filters, run)


def _fft(x: Tensor) -> Transform:
    filters, size = _gabor(), next_fast_len(x.shape[-1] + TAPS)
    fft = partial(torch.fft.fft, n=size)
    return _learning(filters, lambda x: torch.fft.ifft(fft(x)[:, None] * fft(filters())))


def _asteroid(stride: int, x: Tensor) -> Transform:
    from asteroid_filterbanks import Encoder, ParamSincFB

    encoder = Encoder(ParamSincFB(2 * BANDS, TAPS, stride, RATE))
    return _learning(encoder, lambda x: encoder(x[:, None]))


def _hybra(x: Tensor) -> Transform:
    from hybra import ISAC

    options = {"kernel_size": TAPS, "num_channels": BANDS, "is_encoder_learnable": True}
    return _learning(ISAC(RATE, L=x.shape[-1], **options))


def _speechbrain(x: Tensor) -> Transform:
    from speechbrain.lobes.features import Leaf

    return _learning(Leaf(BANDS, in_channels=1))


def peers() -> None:
    makers = {"FIRBank": lambda x: _learning(tb.FIRBank(_gabor(), RATE))}
    slow = {
        "conv1d": _conv1d,
        "FFT convolution": _fft,
        "asteroid ParamSincFB": partial(_asteroid, 1),
        "asteroid ParamSincFB, stride 8": partial(_asteroid, 8),
        "hybra ISAC": _hybra,
    }
    compare("40 filters of 401 taps, 16 x 2 s", torch.randn(16, 2 * RATE), makers, 5, slow=slow)


def leaf() -> None:
    makers, slow = {"tb.Leaf": lambda x: _learning(tb.Leaf(RATE))}, {"SpeechBrain": _speechbrain}
    compare("LEAF, 16 x 2 s", torch.randn(16, 2 * RATE), makers, 5, slow=slow)


def growth() -> None:
    print("### Ten times the signal, and ten times the taps\n")
    steps = {}
    for seconds, taps in [(2, TAPS), (20, TAPS), (2, 10 * TAPS), (20, 10 * TAPS)]:
        hops = tb.FIRBank(_gabor(), RATE)
        bank = tb.FIRBank(_gabor(taps), RATE, hops=hops.hops[hops.inner])
        x = torch.randn(16, seconds * RATE)
        steps[f"16 x {seconds} s, {taps} taps"] = partial(training_step, _learning(bank), x)
    times, peaks = medians(steps, seconds=10), {n: peak_bytes(run) for n, run in steps.items()}
    first = next(iter(steps))
    rows = [[n, f"{times[n] / times[first]:.1f}", f"{peaks[n] / peaks[first]:.1f}"] for n in steps]
    print_table(["", "time", "peak memory"], rows)


def main() -> None:
    sections = {section.__name__: section for section in (peers, leaf, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", default=list(sections))
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in parser.parse_args().sections:
        if name not in sections:
            parser.error(f"section {name} is unknown; use {', '.join(sections)}")
        sections[name]()


if __name__ == "__main__":
    main()
