"""Every public constructor, small arguments for it, and a call of what it makes.

A new class needs its required arguments in `NEEDED` and, if it takes no signal, a call in `output`.
"""

import inspect

import numpy as np
import torch
import torchaudio

import torchbank as tb

RATE = 8000


def bank():
    return tb.FilterBank([0, 1000, 2000, 4000], RATE)


def taps():
    return tb.filters.Gabor([1000, 2000, 3000], RATE)


# Small values for required arguments, and for those whose defaults are large. Functions are called.
NEEDED = {
    "sample_rate": RATE,
    "edges": [0, 1000, 2000],
    "centers": [1000, 2000],
    "n_bands": 4,
    "n_mels": 4,
    "n_octaves": 2,
    "bank": bank,
    "banks": bank,
    "filters": taps,
    "n_fft": 64,
    "passbands": [(0, 8), (8, 24)],
    "responses": lambda: torch.ones(2, 64),
    "prototype": lambda: np.hanning(9),
    "matrix": lambda: torch.eye(4),
    "window": lambda: tb.design.chebyshev(31),
    "size": 4,
    "length": 61,
    "first_bin": 0,
    "hop_length": 32,
    "n_features": 2,
    "in_channels": 1,
    "out_channels": 1,
    "kernel_size": 3,
    "chunk": 64,
    "module": torch.nn.Tanh,
    "config": {"feature_extractor_type": "WhisperFeatureExtractor", "chunk_length": 1},
    "weights": lambda: (1 - (torch.arange(33.0)[:, None] / 8 - torch.arange(1, 4)).abs()).relu(),
    "transform": lambda: torchaudio.transforms.MelSpectrogram(RATE, 64, n_mels=4),
}
SMALLER = {"n_bands", "n_mels", "n_octaves"}
SPECIAL = {
    "FilterBank.cqt": {"f_min": 400},
    "FilterBank.octave": {"f_min": 400},
    "OrthogonalBank.cqt": {"f_min": 400},
    "OrthogonalBank.octave": {"f_min": 400},
    "CQT": {"f_min": 400},
    "HarmonicCQT": {"f_min": 400},
    "Chroma": {"f_min": 400},
    "BandSpectrogram.from_stft": {"window": np.hanning(65)[:-1]},
    "CQTLoss": {"f_min": 400, "bins_per_octave": 4},
    "GriffinLim": {"n_iter": 1},
}
# Lists whose last entry is tried; other arguments that may be lists are tried as one number.
LISTS = {
    "edges": [0, 1000, 2000],
    "centers": [1000, 2000],
    "harmonics": [1, 2],
    "gains_db": [0, 0, 0],
    "band_weights": [1, 1, 1],
    "sizes": [64, 64, 64],
    "FrameBank.from_responses sizes": [64, 64],
    "SubbandLoss.mel band_weights": [1, 1, 1, 1],
}
ARRAYS = {"filters", "prototype", "matrix", "responses", "weights", "window"}
CONTAINERS = {"Subbands"}


def constructors():
    for module in (tb, tb.filters, tb.design):
        for name in sorted(set(module.__all__) - CONTAINERS):
            made = getattr(module, name)
            if callable(made):
                yield name, made, made
            for method, member in inspect.getmembers(made, inspect.ismethod):
                if inspect.isclass(made) and not method.startswith("_"):
                    yield f"{name}.{method}", member, made


CONSTRUCTORS = {name: (make, owner) for name, make, owner in constructors()}


def needed(constructor):
    """Arguments with which a constructor makes something small."""
    given = {}
    for name, parameter in inspect.signature(CONSTRUCTORS[constructor][0]).parameters.items():
        required = parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
        if required or name in SMALLER or name == "sample_rate":
            given[name] = NEEDED[name]() if callable(NEEDED[name]) else NEEDED[name]
    return given | SPECIAL.get(constructor, {})


@torch.no_grad()
def output(made, length=64):
    """What a constructor's result gives for a short signal, some of it silent."""
    x = torch.randn(1, length) * torch.tensor([[1.0], [0]])
    if not isinstance(made, torch.nn.Module):
        return made
    if isinstance(made, tb.filters.Bandpass | tb.filters.Pinned | tb.filters.Free):
        return None if type(made) is tb.filters.Bandpass else made()
    if isinstance(made, tb.SubbandLoss | tb.CQTLoss):
        return made(x, x.flip(0))
    if isinstance(made, tb.GriffinLim):
        return made(abs(made.bank(x)))
    if isinstance(made, tb.Fbank):
        return made(x[:, None].expand(-1, max(made._options["channel"], 0) + 1, -1))
    if isinstance(made, tb.PCEN):
        return made(x[:, None].square().expand(-1, made.n_bands, -1))
    if hasattr(made, "initial_state"):
        return made(torch.randn(1, made.chunk), made.initial_state(1))[0]
    if isinstance(made, tb.BandMap | tb.Synthesis):
        return made(getattr(made, "bank", bank())(x))
    if isinstance(made, tb.Unalias):
        return made(x[:, :1])
    if isinstance(made, tb.BandEncoder | tb.BandDecoder | tb.BandConv | tb.BandNorm):
        channels = getattr(made, "in_channels", None) or getattr(made, "channels", None) or 1
        sub = bank()(x[:, None].expand(-1, channels, -1))
        if not isinstance(made, tb.BandDecoder):
            return made(sub)
        return made(torch.randn(3, len(made.times(sub)), made.n_features), sub)
    return made(x)
