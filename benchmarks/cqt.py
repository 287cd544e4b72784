"""tb.CQT beside librosa, nnAudio, auvux-dsp and cqt-pytorch, on one thread.

python benchmarks/cqt.py [CASE ...]
"""

import argparse
import contextlib
import warnings
from functools import partial

import torch
from measure import compare
from peers import Transform, ours
from torch import Tensor

import torchbank as tb

RATE = 22_050
# The rows, the seconds and the bins in each of seven octaves.
CASES = {
    "batch": (8, 6, 12),
    "one_clip": (1, 6, 12),
    "fine": (8, 6, 48),
    "ten_minutes": (1, 600, 12),
    "short_crops": (8, 0.36, 48),
}


def _ours(per_octave: int, x: Tensor) -> Transform:
    return Transform(tb.CQT(RATE, n_bands=7 * per_octave, bins_per_octave=per_octave))


def _librosa(per_octave: int, x: Tensor) -> Transform:
    import librosa

    options = {"sr": RATE, "n_bins": 7 * per_octave, "bins_per_octave": per_octave}
    return Transform(lambda x: librosa.cqt(x.numpy(), **options), numpy=True)


def _auvux(per_octave: int, x: Tensor) -> Transform:
    from auvux import dsp

    return Transform(
        dsp.CQT(sr=RATE, n_bins=7 * per_octave, bins_per_octave=per_octave, output="complex")
    )


def _nnaudio(name: str, per_octave: int, x: Tensor) -> Transform:
    from nnAudio import features

    options = {"n_bins": 7 * per_octave, "bins_per_octave": per_octave, "verbose": False}
    return Transform(getattr(features, name)(RATE, output_format="Complex", **options))


def _cqt_pytorch(x: Tensor) -> Transform:
    from cqt_pytorch import CQT

    cqt = CQT(7, 12, RATE, block_length=x.shape[-1])
    return Transform(lambda x: cqt.encode(x[:, None]), lambda y: cqt.decode(y)[:, 0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*CASES, "invertible"])
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with contextlib.suppress(ImportError):
        from auvux import dsp

        dsp.set_num_threads(1)
    for case in parser.parse_args().cases:
        if case == "invertible":
            makers = {"cqt.bank": partial(ours, tb.CQT(RATE).bank)}
            x, slow = torch.randn(8, 6 * RATE), {"cqt-pytorch": _cqt_pytorch}
            compare("Invertible: 8 x 6 s, 84 bins", x, makers, 3, slow=slow)
            print("The cqt-pytorch on PyPI is years behind its repository, 5 times as fast.\n")
            continue
        if case not in CASES:
            parser.error(f"case {case} is unknown; use {', '.join(CASES)} or invertible")
        rows, seconds, per_octave = CASES[case]
        makers = {"tb.CQT": partial(_ours, per_octave), "auvux-dsp": partial(_auvux, per_octave)}
        slow = {"librosa": partial(_librosa, per_octave)}
        slow |= {name: partial(_nnaudio, name, per_octave) for name in ("CQT2010v2", "CQT1992v2")}
        title = f"{rows} x {seconds} s at 22.05 kHz, {7 * per_octave} bins, hop 512"
        compare(title, torch.randn(rows, round(seconds * RATE)), makers, 3, slow=slow)


if __name__ == "__main__":
    main()
