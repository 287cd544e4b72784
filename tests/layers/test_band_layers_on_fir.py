"""The layers of a model on an FIRBank, whose groups include fillers and hops of any size."""

import pytest
import torch
from torch import nn

import torchbank as tb
from tests.support import snr


@pytest.fixture(scope="module")
def bank():
    return tb.FIRBank(tb.filters.Gabor([600, 900, 1400, 2200], 8000), 8000)


def test_joint_channels_keep_a_difference_in_level(bank):
    x = torch.randn(3, 1, 2000) * torch.tensor([[1.0], [0.01]])
    left, right = tb.BandNorm(bank, channels=2)(bank(x)).unbind(-1)
    assert snr(left, 100 * right) > 100


def test_frames_counts_those_of_each_clip_alone(bank):
    encoder, lengths = tb.BandEncoder(bank, 100, 4, channels=2), [1, 777, 2000]
    alone = [encoder(bank(torch.zeros(2, length))).shape[-2] for length in lengths]
    assert encoder.frames(lengths).tolist() == alone


def test_masks_that_sum_to_one_give_sources_that_sum_to_the_mixture(bank):
    x = torch.randn(3, 2, 2000)
    sub = bank(x)
    features = tb.BandEncoder(bank, 100, 4, channels=2)(sub)
    scores = tb.BandDecoder(bank, 100, 4, channels=2, sources=3, real=True)(features, sub)
    sources = bank.inverse(sub.unsqueeze(1) * scores.map(lambda group: group.softmax(1)))
    assert sources.shape == (3, 3, 2, 2000)
    assert snr(x, sources.sum(1)) > 100


def test_a_stride_keeps_every_second_step(bank):
    plain, strided = (tb.BandConv(bank, 1, 2, 3, stride=stride) for stride in (1, 2))
    strided.weight, sub = plain.weight, bank(torch.randn(1, 2000))
    found = nn.Sequential(strided, tb.BandMap(nn.ReLU()))(sub)
    expected = [torch.complex(y.real.relu(), y.imag.relu())[..., ::2] for y in plain(sub)]
    assert snr(expected, list(found)) > 120
    assert found.hops == tuple(2 * hop for hop in sub.hops)
