"""`BandSpectrogram` and its stream on an `FIRBank`."""

import numpy as np
import pytest
import scipy.signal
import torch

import torchbank as tb
from tests.support import snr


def gabor():
    return tb.filters.Gabor.mel(8000, 10, f_min=300, f_max=3000, n_taps=201)


BANKS = {
    "fixed": lambda **options: tb.FIRBank(gabor()().detach(), 8000, **options),
    "module": lambda **options: tb.FIRBank(gabor(), 8000, **options),
    "real, causal": lambda **options: tb.FIRBank(
        tb.filters.Gammatone.erb(8000, 6), 8000, **options
    ),
    "hop 5": lambda **options: tb.FIRBank(gabor()().detach(), 8000, **{"hops": 5, **options}),
}
each_bank = pytest.mark.parametrize("make", BANKS.values(), ids=BANKS)


@pytest.mark.parametrize("name", ["fixed", "module"])
def test_equals_a_window_over_the_direct_convolution(name):
    layer, x = tb.BandSpectrogram(BANKS[name](hops=1, accuracy_db=None), 50), torch.randn(2000)
    window = scipy.signal.windows.hann(151) / 75
    bands = [np.convolve(x.double(), taps) for taps in gabor()().detach().numpy()]
    expected = [np.convolve(abs(y) ** 2, window, "same")[100:2101:50] for y in bands]
    assert snr(np.stack(expected), layer(x)) > 100


@each_bank
@pytest.mark.parametrize("shape", [(1,), (3, 5001), (300_000,)], ids=str)
@pytest.mark.parametrize("gradients", [False, True])
def test_equals_the_power_of_the_inner_bands(make, shape, gradients):
    bank, x = make(), torch.randn(shape, requires_grad=gradients)
    with torch.set_grad_enabled(gradients):
        assert (
            snr(
                bank(x).power(80, antialias=True)[..., bank.inner, :],
                tb.BandSpectrogram(bank, 80)(x),
            )
            > 90
        )


def test_the_filters_learn_through_it():
    bank, x = BANKS["module"](), torch.randn(2, 3000)
    powers = bank(x).power(80, antialias=True)[:, bank.inner], tb.BandSpectrogram(bank, 80)(x)
    grads = [torch.autograd.grad(y.log().sum(), list(bank.parameters())) for y in powers]
    assert snr(*grads) > 80


@each_bank
@pytest.mark.parametrize(("hop_length", "chunk"), [(80, 333), (7, 100), (900, 128)])
@torch.no_grad()
def test_a_stream_equals_offline(make, hop_length, chunk):
    layer, x = tb.BandSpectrogram(make(accuracy_db=None), hop_length), torch.randn(2, 2001)
    stream, state, frames = tb.StreamingSpectrogram(layer), None, []
    for piece in x.split(chunk, -1):
        some, state = stream(piece, state)
        frames.append(some)
    assert snr(layer(x), torch.cat([*frames, stream.flush(state)], -1)) > 90
