"""Measures and data that many tests share."""

import contextlib
import json
import math
import time
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the folder of public audio is absent")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def flat(value):
    """Every number of a tensor, of Subbands or of an array, in one complex128 vector."""
    leaves = [torch.as_tensor(leaf).detach().cpu() for leaf in tree_leaves(value)]
    return torch.cat([leaf.to(torch.complex128).flatten() for leaf in leaves])


def snr(reference, estimate):
    """How far the error is under the reference, in dB. NaN compares as a failure."""
    shapes = [[tuple(leaf.shape) for leaf in tree_leaves(v)] for v in (reference, estimate)]
    assert shapes[0] == shapes[1]
    reference, estimate = flat(reference), flat(estimate)
    error = (reference - estimate).norm()
    return math.inf if error == 0 else float(20 * torch.log10(reference.norm() / error))


def decibels(amplitude):
    return 20 * math.log10(max(float(amplitude), 1e-300))


def tone(hz, sample_rate, length, dtype=torch.float64):
    """Cosines of amplitude 1: `(*hz.shape, length)`."""
    time = torch.arange(length, dtype=torch.float64) / sample_rate
    hz = torch.as_tensor(hz, dtype=torch.float64)
    return torch.cos(2 * math.pi * hz[..., None] * time).to(dtype)


def shaken(module, deviation=1.0):
    """The module, with noise added to every parameter."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(deviation * torch.randn_like(parameter))
    return module


class Largest(TorchDispatchMode):
    """Notes the bytes of the largest tensor that an operator returns."""

    nbytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.nbytes = max([self.nbytes, *[t.untyped_storage().nbytes() for t in tensors]])
        return result


def gloo_threads():
    """The names of this process's threads that serve a process group; none outside Linux.

    Linux lists a joined thread for a moment longer, so they are given time to go.
    """
    for _ in range(100):
        names = []
        for path in Path("/proc/self/task").glob("*/comm"):
            with contextlib.suppress(OSError):
                names.append(path.read_text())
        if not (left := [name for name in names if "gloo" in name]):
            break
        time.sleep(0.05)
    return left


def recording(name, seconds=None):
    """A mono float32 recording from the data folder, and its sample rate."""
    import soundfile

    samples, sample_rate = soundfile.read(DATA / name, dtype="float32", always_2d=True)
    stop = None if seconds is None else int(seconds * sample_rate)
    return torch.from_numpy(samples[:stop, 0].copy()), sample_rate


SPEECH = "speech/test/1081-125237-0000.flac"
MUSIC = "music/vibe-ace.ogg"


def speech(seconds):
    """Real speech at 16 kHz; the test is skipped where there is none."""
    if not DATA.is_dir():
        pytest.skip("the folder of public audio is absent")
    return recording(SPEECH, seconds)[0]


def convolved(taps, x, start, hop, steps):
    """`(taps * x)[start + m * hop]` by conv1d in float64, with time zero at the middle tap."""
    taps = torch.as_tensor(taps)
    if taps.is_complex():
        return torch.complex(*[convolved(t, x, start, hop, steps) for t in (taps.real, taps.imag)])
    before = (len(taps) - 1) // 2 - start
    rows = torch.nn.functional.pad(x.double(), (before, steps * hop + len(taps)))
    rows = rows.reshape(-1, 1, rows.shape[-1])[..., : (steps - 1) * hop + len(taps)]
    y = torch.nn.functional.conv1d(rows, taps.double().flip(0)[None, None], stride=hop)
    return y.reshape(*x.shape[:-1], steps)


def direct_bands(filters, x, start, hops, steps):
    rows = zip(filters, hops, steps, strict=True)
    return [convolved(taps, x, start, hop, count) for taps, hop, count in rows]


def as_format_1(checkpoint):
    """The checkpoint, with every record of a design marked as one of format 1."""

    def older(record):
        text = json.dumps(json.loads(bytes(record.tolist())) | {"format": 1})
        return torch.tensor(list(text.encode()), dtype=torch.uint8)

    return {k: older(v) if k.endswith("_extra_state") else v for k, v in checkpoint.items()}
