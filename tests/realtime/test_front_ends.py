"""The front ends on an STFT, in streams of any chunk size and in a step."""

import numpy as np
import pytest
import torch
import torchaudio

import torchbank as tb
from tests.realtime.support import chunks_of
from tests.realtime.test_chunks import UNEVEN, chunks, streamed
from tests.support import shaken, snr


def mel(**options):
    return tb.MelSpectrogram(8000, **{"n_fft": 128, "hop_length": 40, "n_mels": 8} | options)


def like(**options):
    peer = torchaudio.transforms.MelSpectrogram(8000, 128, hop_length=40, n_mels=8)
    return tb.BandSpectrogram.like(peer, **options)


def extractor(kind, **options):
    return tb.FeatureExtractor({"feature_extractor_type": f"{kind}FeatureExtractor", **options})


FRONT_ENDS = {
    "mel": mel,
    "learned": lambda: shaken(mel(learnable=True), 0.1),
    "odd": lambda: mel(n_fft=125, win_length=90, power=1),
    "short window, not centred": lambda: mel(win_length=32, center=False),
    "long hop": lambda: mel(hop_length=160),
    "same": lambda: mel(padding="same"),
    "zeros": lambda: mel(pad_mode="constant", pad=100),
    "zeros and mirror": lambda: mel(pad=9),
    "replicate": lambda: mel(pad_mode="replicate"),
    "kaldi": lambda: tb.Fbank(use_energy=True),
    "kaldi to the ends": lambda: tb.Fbank(snip_edges=False),
    "ast": lambda: extractor("AST", num_mel_bins=16),
    "like": lambda: like(compression="db"),
    "pcen": lambda: shaken(like(compression="pcen"), 0.3),
    "pcen at once": lambda: like(compression=tb.PCEN(8, warmup=0)),
    "from_stft": lambda: tb.BandSpectrogram.from_stft(np.eye(33)[:, 3:9], np.hanning(64), 16, 8000),
}
each = pytest.mark.parametrize("name", FRONT_ENDS)


def offline(layer, x):
    """The frames, and their axis."""
    if isinstance(layer, tb.FeatureExtractor):
        return layer(x)["input_values"][:, : int(layer.frames(x.shape[-1]))], -2
    return layer(x), -2 if isinstance(layer, tb.Fbank) else -1


@each
@torch.no_grad()
def test_chunks_of_any_size_give_the_offline_frames(name):
    layer = FRONT_ENDS[name]()
    stream = tb.StreamingSpectrogram(layer)
    for length, sizes in [(3333, UNEVEN), (641, [7]), (30, [4])]:
        expected, axis = offline(layer, x := torch.randn(2, length))
        assert snr(expected, torch.cat(streamed(stream, chunks(x, sizes)), axis)) > 100


@each
@pytest.mark.parametrize("hops", [1, 3])
@torch.no_grad()
def test_a_step_gives_the_offline_frames(name, hops):
    layer = FRONT_ENDS[name]()
    hop = getattr(layer, "hop_length", 160)
    step, x = tb.StreamingStep(layer, hops * hop), torch.randn(2, 24 * hop)
    expected, axis = offline(layer, x)
    found, first = torch.cat(chunks_of(step, x)[0], axis), step.latency // hop
    assert snr(step.offline(x).narrow(axis, 0, 24), found) > 100
    assert not found.narrow(axis, 0, first).any()
    assert snr(expected.narrow(axis, 0, 24 - first), found.narrow(axis, first, 24 - first)) > 100
    assert step.accuracy_db > 100


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: mel(pad_mode="circular"), "MelSpectrogram.*pad_mode='circular'"),
        (lambda: tb.Fbank(subtract_mean=True), "Fbank.*subtract_mean"),
        (lambda: extractor("Whisper"), "Whisper's floor"),
        (lambda: extractor("SeamlessM4T"), "SeamlessM4T normalises"),
        (lambda: extractor("Parakeet"), "Parakeet normalises"),
    ],
)
def test_what_needs_the_whole_clip_is_refused_by_name(make, reason):
    with pytest.raises(ValueError, match=reason):
        tb.StreamingSpectrogram(make())
    with pytest.raises(ValueError, match=reason):
        tb.StreamingStep(make(), 160)
