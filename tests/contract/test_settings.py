"""A checkpoint never loads into a module that then gives other numbers.

Every argument of every public constructor gets another value. The checkpoint of the first module
must then be refused by the second, in the argument's name, or else make the two agree.
"""

import inspect

import numpy as np
import pytest
import torch

import torchbank as tb
from tests.constructors import CONSTRUCTORS, RATE, needed, output
from tests.support import flat, shaken
from torchbank._arguments import RANGES

# Other values, where they do not follow from the type of the first.
OTHER = {
    "edges": [[0, 1200, 2000]],
    "centers": [[1000, 2200]],
    "bandwidths": [700],
    "passbands": [[(0, 8), (8, 20)]],
    "responses": [torch.ones(2, 64) * torch.tensor([[1], [2]])],
    "prototype": [np.hamming(9)],
    "matrix": [2 * torch.eye(4)],
    "weights": [needed("BandSpectrogram.from_stft")["weights"] / 2],
    "window": ["kaiser", "hamming", np.hanning(33), np.hamming(65)[:-1]],
    "window_fn": [torch.hamming_window],
    "wkwargs": [{"periodic": False}],
    "bank": [tb.FilterBank([0, 1100, 2000, 4000], RATE)],
    "banks": [tb.FilterBank([0, 1100, 2000, 4000], RATE)],
    "filters": [tb.filters.Gabor([1000, 2100, 3000], RATE)],
    "f_min": [410, 100],
    "f_max": [3000],
    "learnable": [True, False],
    "compression": ["db"],
    "convention": ["nnaudio"],
    "pad_mode": ["reflect", "constant"],
    "harmonics": [(1, 2.5)],
    "gains_db": [[1, 2, 3]],
    "band_weights": [lambda hz: 1 / hz],
    "hops": [1, [1, 1, 1]],
    "sizes": ["critical", [64, 64]],
    "transition": [300],
    "max_latency": [0.004],
    "max_width": [3000],
    "stopband_db": [60],
    "bias": [False],
    "norm": [2, "slaney"],
    "bins_per_octave": [24, 6],
    "block": [1024],
    "n_taps": [41],
    "win_length": [41, 100],
    "frame_length": [20],
    "n_fft": [128, 512],
}
# These hold a user's own code, or a whole module whose settings are walked under its own name.
NOT_SETTINGS = {"module", "process", "transform", "config", "cqt", "spectrogram", "name_or_folder"}
# A solver's budget, which is set after training in order to export.
NOT_SETTINGS |= {"steps"}
# What another argument must be, for one to have a second value.
BESIDE = {
    "bias": {"real": True},
    "time_constant": {"causal": True},
    "FIRBank sample_rate": {"filters": torch.eye(2)},
}
# These are recorded as what they resolve to, such as the edges or the hops.
RESOLVED = {"bank", "banks", "filters", "n_bands", "n_mels", "f_min", "f_max", "mel_scale"}
RESOLVED |= {"fraction", "bins_per_octave", "n_octaves", "tuning", "edges", "size", "sample_rate"}
# And these as the keys that a checkpoint has.
RESOLVED |= {"learnable", "band_weights"}
# This only gives the hop its default.
RESOLVED |= {"BandSpectrogram.mel n_fft"}


def settings():
    for constructor, (make, owner) in CONSTRUCTORS.items():
        names = set(inspect.signature(make).parameters)
        is_module = inspect.isclass(owner) and issubclass(owner, torch.nn.Module)
        if is_module and not constructor.startswith("Bandpass") and "from_dict" not in constructor:
            for name in sorted(names - NOT_SETTINGS - {"options", "others"}):
                if not names & {"name_or_folder"}:
                    yield constructor, name


def other_values(name, value):
    yield from OTHER.get(name, [])
    if isinstance(value, bool) or value is None:
        yield from (not value, 2, 1, 3)
    elif isinstance(value, int | float):
        yield from (2 * value, value + 1, 0.5 * value, value // 2, 0.5, 100)
    for (_, listed), rule in RANGES.items():
        yield from rule if listed == name and isinstance(rule, list) else []


def built(constructor, **changes):
    torch.manual_seed(0)
    return CONSTRUCTORS[constructor][0](**needed(constructor) | changes)


def numbers(module):
    torch.manual_seed(0)
    result = output(module, 600)
    back = module.inverse(result.scale(range(len(result)))) if hasattr(module, "redundancy") else []
    return flat([result, back])


@pytest.mark.parametrize(("constructor", "name"), list(settings()))
@pytest.mark.sweep
def test_a_checkpoint_of_another_setting(constructor, name):
    beside = BESIDE.get(f"{constructor} {name}", BESIDE.get(name, {}))
    first = shaken(built(constructor, **beside), 0.01)
    default = inspect.signature(CONSTRUCTORS[constructor][0]).parameters[name].default
    value = needed(constructor).get(name, default)
    for other in other_values(name, value):
        if type(other) is type(value) and np.ndim(other) == 0 and other == value:
            continue
        try:
            second = built(constructor, **beside, **{name: other})
        except (TypeError, ValueError):
            continue
        try:
            second.load_state_dict(first.state_dict())
        except RuntimeError as error:
            assert RESOLVED & {name, f"{constructor} {name}"} or name in str(error), str(error)
        else:
            torch.testing.assert_close(numbers(second), numbers(first), rtol=1e-4, atol=1e-5)
        return
    pytest.fail(f"OTHER has no second value of {name} that {constructor} takes")
