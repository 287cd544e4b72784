"""Ideal band gains in a step, beside an STFT of the same latency, on speech in noise at 0 dB."""

import pytest
import torch
from scipy.signal import resample_poly

import torchbank as tb
from tests.realtime.support import streamed
from tests.support import DATA, needs_data, recording

RATE, LENGTH = 16_000, 48_000


def clips(paths):
    """The loudest three seconds of each, at one level."""
    rows = []
    for path in paths:
        samples, rate = recording(path)
        samples = torch.from_numpy(resample_poly(samples.numpy(), RATE, rate)).float()
        crops = samples.repeat(2).unfold(0, LENGTH, RATE)
        crop = crops[crops.square().sum(-1).argmax()]
        rows.append(crop / crop.square().mean().sqrt())
    return torch.stack(rows)


@pytest.fixture(scope="module")
def signals():
    """`(12, 3, time)`: speech, noise and their sum."""
    speech = clips(sorted((DATA / "speech" / "test").iterdir())[:12])
    noise = clips(sorted((DATA / "noise" / "test").iterdir())[::2][:12])
    return torch.stack([speech, noise, speech + noise], 1)


def gain_db(estimate, signals):
    def si_sdr(y, speech=signals[:, 0]):
        target = speech * (y * speech).sum(-1, keepdim=True) / LENGTH
        return 10 * torch.log10(target.square().sum(-1) / (y - target).square().sum(-1))

    return float((si_sdr(estimate) - si_sdr(signals[:, 2])).mean())


def ideal(power):
    return power[:, :1] / (power[:, :1] + power[:, 1:2] + 1e-12)


def by_stft(signals, edges, size):
    """With square-root Hann windows at half overlap, and bins fine enough for every band."""
    options = {"n_fft": 1024, "hop_length": size // 2, "win_length": size}
    options["window"] = torch.hann_window(size).sqrt()
    spectra = torch.stft(signals.flatten(0, 1), **options, return_complex=True).unflatten(
        0, (-1, 3)
    )
    band = torch.bucketize(torch.fft.rfftfreq(1024, 1 / RATE), edges[1:-1].float(), right=True)
    members = (band == torch.arange(len(edges) - 1)[:, None]).float()
    gains = ideal(members @ spectra[:, :2].abs().square())[:, 0, band]
    return torch.istft(spectra[:, 2] * gains, **options, length=LENGTH)


@needs_data
@pytest.mark.parametrize(("total", "chunk"), [(320, 64), (128, 32)])
@torch.no_grad()
def test_a_causal_mask_comes_within_a_decibel_of_an_stft(signals, total, chunk):
    def process(sub, state):
        return sub.apply_mask(ideal(sub.power(chunk, causal=True)), chunk, causal=True), state

    bank = tb.FilterBank.erb(RATE, 32, max_latency=(total - chunk) / RATE)
    # Fifty frames a call give the numbers of one, sooner.
    step = tb.StreamingStep(bank, 50 * chunk, process)
    assert (len(bank), step.latency + chunk) == (32, total)
    y = streamed(step, torch.nn.functional.pad(signals, (0, step.chunk)))
    found = gain_db(y[:, 2, step.latency :][:, :LENGTH], signals)
    assert gain_db(step.offline(signals)[:, 2], signals) == pytest.approx(found, abs=0.05)
    for edges in (bank.edges, tb.FilterBank.erb(RATE, 32).edges):
        reference = gain_db(by_stft(signals, edges, total), signals)
        print(f"{total} samples: {found:.2f} dB, and {reference:.2f} by the STFT")
        assert found > reference - 1
