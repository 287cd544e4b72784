"""Leaf against the formulas of its paper, computed at the full rate."""

import math

import pytest
import torch
from torch import nn

import torchbank as tb
from tests.support import shaken, snr, speech, tone


def gaussians(deviations, half):
    time = torch.arange(-half, half + 1, dtype=torch.float64)
    deviations = deviations.double()[:, None]
    return time, torch.exp(-(time**2) / (2 * deviations**2)) / (math.sqrt(2 * math.pi) * deviations)


def convolution(x, taps):
    size = x.shape[-1] + taps.shape[-1] - 1
    return torch.fft.ifft(torch.fft.fft(x, size) * torch.fft.fft(taps, size))


def pooled_power(leaf, x):
    filters, half = leaf.bank.filters, leaf.win_length // 2
    widths = filters.bandwidths / filters.sample_rate
    time, envelopes = gaussians(math.sqrt(2 * math.log(2)) / (math.pi * widths), half)
    turns = filters.centers[:, None] / filters.sample_rate * time
    power = convolution(x.double(), envelopes * torch.exp(2j * math.pi * turns)).abs() ** 2
    smooth = convolution(power, gaussians(leaf.widths, half)[1]).real
    return smooth[:, 2 * half :: leaf.hop_length][:, : 1 + len(x) // leaf.hop_length]


def pcen(power):
    levels = [power[:, 0]]
    for frame in power.T[1:]:
        levels.append(0.96 * levels[-1] + 0.04 * frame)
    return (power / (1e-12 + torch.stack(levels, 1)) ** 0.96 + 2) ** 0.5 - 2**0.5


@pytest.mark.parametrize("sound", ["noise", "speech"])
def test_features_and_gradients_are_the_papers(sound):
    leaf, x = tb.Leaf(16_000, warmup=0), torch.randn(8000) if sound == "noise" else speech(1)
    true, ours = pcen(pooled_power(leaf, x)), leaf(x)
    assert snr(true, ours) > 45
    wanted = [*leaf.bank.parameters(), leaf.pooling]
    found = [torch.autograd.grad(y.square().sum(), wanted) for y in (true, ours)]
    assert min(snr(*pair) for pair in zip(*found, strict=True)) > 35


@pytest.mark.parametrize(
    ("rate", "hop"), [(16_000, 160), (22_050, 220), (8000, 77), (8000, 3), (44_100, 441)]
)
@pytest.mark.parametrize("length", [1, 3333])
@torch.no_grad()
def test_trained_filters_and_windows_pool_as_at_the_full_rate(rate, hop, length):
    leaf, x = shaken(tb.Leaf(rate, 24, hop_length=hop), 0.1), torch.randn(length)
    leaf.pooling[::2] -= 2.5
    leaf.compression = nn.Identity()
    assert snr(pooled_power(leaf, x), leaf(x)) > 45


def test_a_steady_tone_is_steady_within_a_few_frames():
    features = tb.Leaf(16_000)(tone(1000, 16_000, 32_000).float())
    band = features[features[:, 150].argmax()]
    assert (band[3:150] / band[150] - 1).abs().max() < 0.01


def test_silence_has_finite_gradients():
    leaf = tb.Leaf(8000, 8)
    grads = torch.autograd.grad(leaf(torch.zeros(999)).sum(), list(leaf.parameters()))
    assert all(grad.isfinite().all() for grad in grads)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"win_length": 400}, "use 399"),
        ({"hop_length": 0}, "hop_length"),
        ({"f_max": 9e3}, "f_max"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tb.Leaf(16_000, **options)
