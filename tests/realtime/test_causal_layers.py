"""The causal forms against their formulas, and every layer on the pieces of a stream."""

import inspect
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchbank as tb
from tests.realtime.support import beginning, small_bank, streamed
from tests.support import shaken, snr

BANK = small_bank()


@pytest.mark.parametrize("hop_length", [1, 3, 12, 32, 10**9])
def test_a_causal_frame_is_the_mean_of_its_own_samples(hop_length):
    sub = BANK(torch.randn(100, dtype=torch.float64))
    power = sub.power(hop_length, causal=True)
    assert power.shape[-1] == math.ceil(sub[0].shape[-1] * sub.hops[0] / hop_length)
    for band, hop, found in zip(sub, sub.hops, power, strict=True):
        expected, squares = [], band.abs().square().numpy()
        for t in range(len(found)):
            own = range(math.ceil(t * hop_length / hop), math.ceil((t + 1) * hop_length / hop))
            total = squares[own.start : own.stop].sum()
            expected.append(total / len(own) if own else squares[own.stop - 1])
        assert snr(np.array(expected), found) > 200


@pytest.mark.parametrize(("hop_length", "win_length"), [(1, 3), (12, 50), (32, 64)])
def test_a_causal_window_ends_where_its_frame_does(hop_length, win_length):
    sub = BANK(torch.randn(300, dtype=torch.float64))
    power = sub.power(hop_length, win_length=win_length, antialias=False, causal=True)
    for band, hop, found in zip(sub, sub.hops, power, strict=True):
        span, samples = max(win_length, 6 * hop), torch.arange(-200, len(band) + 200)
        ends = torch.arange(1, len(found) + 1)[:, None] * hop_length
        age = (ends - samples * hop).double() / span
        window = torch.sin(math.pi * age) ** 2 * ((age > 0) & (age < 1))
        expected = window[:, 200:-200] @ band.abs() ** 2 / window.sum(1)
        assert snr(expected, found) > 120


def test_a_causal_gain_goes_onto_the_samples_of_its_own_frame():
    ones = BANK(torch.zeros(300)).map(torch.ones_like)
    mask = torch.randn(ones.power(12, causal=True).shape, dtype=torch.complex64)
    for k, band in enumerate(ones.apply_mask(mask, 12, causal=True)):
        assert torch.equal(band, mask[k, torch.arange(len(band)) * ones.hops[k] // 12])
    with pytest.raises(ValueError, match=r"power\(12, causal=True\)"):
        ones.apply_mask(ones.power(12), 12, causal=True)


@pytest.mark.parametrize("real", [False, True])
def test_causal_norm_is_a_running_mean_from_sample_zero(real):
    sub = BANK(torch.randn(2, 400, dtype=torch.float64))
    sub = abs(sub) if real else sub
    norm = tb.BandNorm(BANK, channels=2, real=real, causal=True, time_constant=0.01)
    for band, hop, found in zip(sub, sub.hops, norm(sub), strict=True):
        first = -sub.start // hop
        band, steps = band[:, first:], torch.arange(band.shape[-1] - first).double()
        weights = torch.exp((steps - steps[:, None]) * hop / 80).tril()
        weights = weights / weights.sum(1, keepdim=True)
        band = band - weights @ band.mean(0) if real else band
        expected = band / (weights @ band.abs().square().mean(0) + 1e-8).sqrt()
        assert snr(expected, found[:, first:]) > 160
        assert not found[:, :first].any()


def on_magnitudes(layer):
    return lambda sub: layer(abs(sub))


def masked(sub):
    power = sub.power(12, win_length=50, antialias=True, causal=True)
    return sub.apply_mask(torch.complex(power.tanh(), power.cos()), 12, causal=True)


def conv(*arguments, **options):
    return shaken(tb.BandConv(BANK, 2, 3, *arguments, **options), 0.3)


def decoded(sub):
    return tb.BandDecoder(BANK, 32, 4)(torch.zeros(3, 3, 4), sub)


ANY, STEP, NONE = "any stream", "a step", "no stream"
LAYERS = {
    "BandConv one tap": (ANY, lambda: conv(1)),
    "BandConv causal": (STEP, lambda: conv(5, dilation=4, causal=True)),
    "BandConv bias": (STEP, lambda: on_magnitudes(conv(3, causal=True, real=True))),
    "BandConv stride": (STEP, lambda: conv(3, stride=3, causal=True)),
    "BandConv centred": (NONE, lambda: conv(3)),
    "BandNorm causal": (STEP, lambda: shaken(tb.BandNorm(BANK, causal=True))),
    "BandNorm joint": (STEP, lambda: tb.BandNorm(BANK, causal=True, channels=2)),
    "BandNorm real": (STEP, lambda: on_magnitudes(tb.BandNorm(BANK, causal=True, real=True))),
    "BandNorm whole": (NONE, lambda: tb.BandNorm(BANK)),
    "BandMap known": (
        ANY,
        lambda: tb.BandMap(nn.Sequential(nn.Conv2d(2, 2, 1), nn.PReLU()).double()),
    ),
    "BandMap vouched": (ANY, lambda: tb.BandMap(nn.Softmax(1), stepwise=True)),
    "BandMap wide": (NONE, lambda: tb.BandMap(nn.Conv2d(2, 2, 3, padding=1))),
    "BandMap statistics": (NONE, lambda: tb.BandMap(nn.BatchNorm2d(2))),
    "BandEncoder": (NONE, lambda: tb.BandEncoder(BANK, 32, 4)),
    "BandDecoder": (NONE, lambda: decoded),
    "GriffinLim": (NONE, lambda: on_magnitudes(tb.GriffinLim(BANK))),
    "PCEN": (STEP, lambda: lambda sub: tb.PCEN(3)(sub.power(8, causal=True))),
    "PCEN warm-up": (STEP, lambda: lambda sub: tb.PCEN(3, warmup=20)(sub.power(8, causal=True))),
    "power": (STEP, lambda: lambda sub: sub.power(48, causal=True)),
    "power finer": (STEP, lambda: lambda sub: sub.power(3, causal=True)),
    "power centred": (NONE, lambda: lambda sub: sub.power(48)),
    "apply_mask centred": (NONE, lambda: lambda sub: sub.apply_mask(torch.ones(1, 1, 3, 3), 48)),
    "apply_mask": (STEP, lambda: masked),
}


@pytest.mark.parametrize("name", LAYERS)
@torch.no_grad()
def test_in_a_step_a_layer_equals_its_offline_form_or_refuses(name):
    (where, make), x = LAYERS[name], torch.randn(2, 2, 960, dtype=torch.float64)
    layer = make()
    step = tb.StreamingStep(BANK, 96, lambda sub, state: (layer(sub), state), synthesis=False)
    if where == NONE:
        for use in (streamed, tb.StreamingStep.offline):
            with pytest.raises(ValueError, match="in a StreamingStep, use"):
                use(step, x)
        return
    # The very bands that the step makes, so that only the layer's own error is left.
    bands = streamed(tb.StreamingStep(BANK, 96, synthesis=False), x)
    whole = BANK(x)
    for group, made in zip(whole.groups, bands.groups, strict=True):
        group[..., : made.shape[-1]] = made
    found, expected = streamed(step, x), layer(whole)
    if isinstance(found, tb.Subbands):
        assert snr(beginning(expected, found), list(found.groups)) > 140
    else:
        assert snr(expected[..., : found.shape[-1]], found) > 140


@pytest.mark.parametrize("name", LAYERS)
@torch.no_grad()
def test_on_pieces_of_any_size_a_layer_equals_its_offline_form_or_refuses(name):
    where, make = LAYERS[name]
    layer, analysis = make(), tb.StreamingAnalysis(BANK)
    first, state = analysis(torch.randn(2, 2, 500, dtype=torch.float64))
    pieces = first, analysis.flush(state)
    if where == ANY:
        assert snr(layer(tb.Subbands.cat(pieces)), tb.Subbands.cat(map(layer, pieces))) > 120
        return
    for piece in pieces:
        with pytest.raises(ValueError, match="StreamingStep"):
            layer(piece)


def test_synthesis_and_a_steps_chunks_outside_it_are_refused():
    step = tb.StreamingStep(BANK, 96, synthesis=False)
    piece, _ = step(torch.zeros(96), step.initial_state())
    with pytest.raises(ValueError, match="StreamingSynthesis"):
        tb.Synthesis(BANK)(piece)
    with pytest.raises(ValueError, match="process of a StreamingStep"):
        piece.power(48)
    strided = tb.StreamingStep(BANK, 8, lambda sub, state: (conv(1, stride=3)(sub), state))
    with pytest.raises(ValueError, match="stride = 3"):
        strided.initial_state(1, 2)


def test_every_layer_that_takes_bands_is_listed():
    modules = [c for c in map(vars(tb).get, tb.__all__) if hasattr(c, "forward")]
    parameters = {c.__name__: inspect.signature(c.forward).parameters.values() for c in modules}
    taking = {name for name, ps in parameters.items() if tb.Subbands in [p.annotation for p in ps]}
    assert taking - {name.split()[0] for name in LAYERS} == {"Synthesis", "StreamingSynthesis"}
