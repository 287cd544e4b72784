"""Signals for comparisons with the peers, and ways to run a front end."""

import functools

import onnxruntime
import torch
from torch.export import Dim

from tests.support import DATA, MUSIC, SPEECH, recording


@functools.cache
def signals():
    """A second each of noise and silence, and of speech and music where they are at hand."""
    noise = torch.randn(16_000, generator=torch.Generator().manual_seed(0)) / 10
    found = {"noise": noise, "silence": 0 * noise}
    for name, file in {"speech": SPEECH, "music": MUSIC}.items() if DATA.is_dir() else ():
        found[name] = recording(file, 2)[0][-16_000:]
    return found


def voice():
    return signals().get("speech", signals()["noise"])


def draw(random, choices):
    """One value for each option; the first, which is the default, half of the time."""
    return {k: v[0] if random.random() < 0.5 else random.choice(v) for k, v in choices.items()}


def gap(a, b):
    assert a.shape == b.shape
    return float((a.double() - b.double()).abs().max()) if a.numel() else 0.0


def padded(clips):
    """A batch whose padding is NaN, and the lengths."""
    batch = torch.nn.utils.rnn.pad_sequence(clips, batch_first=True, padding_value=torch.nan)
    return batch, torch.tensor([len(clip) for clip in clips])


def in_onnx(layer, *example):
    """The layer in onnxruntime, with every axis of its inputs free. It returns a list."""
    free = [dict.fromkeys(range(value.dim()), Dim.DYNAMIC) for value in example]
    program = torch.onnx.export(
        layer.eval(), example, dynamic_shapes=free, dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())

    def run(*values):
        given = {i.name: v.numpy() for i, v in zip(session.get_inputs(), values, strict=True)}
        return list(map(torch.from_numpy, session.run(None, given)))

    return run
