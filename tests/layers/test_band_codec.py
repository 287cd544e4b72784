import math
from fractions import Fraction

import pytest
import torch

import torchbank as tb
from tests.support import shaken, snr
from torchbank.banks.base import Bank
from torchbank.layout import Layout

EDGES = [0, 100, 200, 700, 4000]  # The hops run from 32 down to 1.
BOUNDARIES = ["zeros", "circular"]
FRAMINGS = [(1, None), (7, None), (8, None), (8, 16), (50, None), (50, 77), (64, None), (999, None)]


def inverse_of(encoder, bank):
    options = {"win_length": encoder.win_length, "real": encoder.real}
    decoder = tb.BandDecoder(bank, encoder.hop_length, encoder.n_features, **options).double()
    inverses = [torch.linalg.pinv(w).T for w in encoder.weight.detach().split(encoder.widths)]
    biases = [-inverse @ bias for inverse, bias in zip(inverses, encoder.bias, strict=True)]
    decoder.weight.data, decoder.bias.data = torch.cat(inverses), torch.cat(biases).detach()
    return decoder


def wide_encoder(bank, hop_length, **options):
    n_features = max(tb.BandEncoder(bank, hop_length, 1, **options).widths) + 8
    return shaken(tb.BandEncoder(bank, hop_length, n_features, **options).double(), 0.1)


def noise_like(sub):
    return sub.map(torch.randn_like)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("hop_length", "win_length"), FRAMINGS[:-1])
def test_a_decoder_inverts_an_encoder(boundary, hop_length, win_length):
    bank = tb.FilterBank(EDGES, 8000, boundary=boundary)
    encoder = wide_encoder(bank, hop_length, win_length=win_length)
    decoder = inverse_of(encoder, bank)
    for length in (1, 63, 64, 65, 401):
        x = torch.randn(2, length, dtype=torch.float64)
        assert snr(x, bank.inverse(decoder(encoder(bank(x)), bank(x)))) > 200
        # Noise makes the far ends of the margins count as much as the rest.
        for sub in (noise_like(bank(x)), noise_like(bank(x).crop())):
            assert snr(sub, decoder(encoder(sub), sub)) > 250


@pytest.mark.parametrize("hop_length", [1, 5, 16, 21])
@pytest.mark.parametrize(("start", "phase"), [(0, 0.0), (-48, 0.5), (96, 0.25)])
def test_real_bands_with_fractional_hops_are_inverted(hop_length, start, phase):
    bank = Bank()
    bank._layout = Layout("", (2, 1), ((48, 5), (16, 3)), start=start, phase=phase)
    groups = [torch.randn(2, 35).double(), torch.randn(1, 63).double()]
    sub = tb.Subbands._make(groups, 240, bank._layout)
    encoder = wide_encoder(bank, hop_length, real=True)
    assert snr(sub, inverse_of(encoder, bank)(encoder(sub), sub)) > 250


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("hop_length", "win_length"), FRAMINGS[1:])
def test_both_directions_equal_loops_over_bands_and_frames(boundary, hop_length, win_length):
    bank = tb.FilterBank(EDGES, 8000, boundary=boundary)
    sub = noise_like(bank(torch.zeros(130, dtype=torch.float64)))
    encoder = shaken(tb.BandEncoder(bank, hop_length, 3, win_length=win_length).double())
    decoder = shaken(tb.BandDecoder(bank, hop_length, 3, win_length=win_length).double())
    features = encoder(sub).detach()
    decoded, expected = decoder(features, sub), torch.empty_like(features)
    tables = encoder.weight, decoder.weight, decoder.bias
    for k, (into, out, bias) in enumerate(
        zip(*(table.detach().split(encoder.widths) for table in tables), strict=True)
    ):
        size, held = len(sub[k]), math.ceil((win_length or hop_length) / sub.hops[k])
        votes = [[] for _ in range(size)]
        for t, seconds in enumerate(encoder.times(sub).tolist()):
            middle = Fraction(round(seconds * 8000) - sub.start, sub.hops[k])
            steps = [math.ceil(middle - Fraction(held, 2)) + i for i in range(held)]
            steps = [m % size for m in steps] if boundary == "circular" else steps
            band = sub[k].tolist()
            frame = torch.tensor(
                [band[m] if 0 <= m < size else 0 for m in steps], dtype=sub[k].dtype
            )
            expected[k, t] = torch.view_as_real(frame).flatten() @ into + encoder.bias[k].detach()
            values = torch.view_as_complex((out @ features[k, t] + bias).view(-1, 2)).tolist()
            for m, value in zip(steps, values, strict=True):
                if 0 <= m < size:
                    votes[m].append(value)
        means = torch.tensor([sum(v) / len(v) for v in votes], dtype=torch.complex128)
        assert snr(means, decoded[k]) > 250
    assert snr(expected, features) > 250


def test_a_click_lands_in_the_frame_of_its_time():
    bank, x = tb.FilterBank(EDGES, 8000), torch.zeros(4000)
    x[1600] = 1
    encoder = wide_encoder(bank, 160).float()
    torch.nn.init.zeros_(encoder.bias)
    loudest = encoder(bank(x)).norm(dim=-1).argmax(-1)
    assert encoder.times(bank(x))[loudest].tolist() == [0.2] * 4


def test_frames_without_margins_are_those_of_power():
    bank = tb.FilterBank(EDGES, 8000, boundary="circular")
    sub = bank(torch.randn(3, 1024))
    assert tb.BandEncoder(bank, 64, 5)(sub).shape == (*sub.power(64).shape, 5)


@pytest.mark.parametrize("leading", [(), (0,), (2, 3)])
def test_the_features_decide_the_leading_dimensions(leading):
    bank = tb.FilterBank(EDGES, 8000)
    features = tb.BandEncoder(bank, 40, 5, bias=False)(bank(torch.randn(*leading, 300)))
    sub = tb.BandDecoder(bank, 40, 5, bias=False)(features, bank(torch.randn(300)))
    assert bank.inverse(sub).shape == (*leading, 300)


def test_the_bank_is_not_kept_and_may_be_frozen():
    bank, x = shaken(tb.FilterBank(EDGES, 8000, learnable=True)), torch.randn(300)
    encoder = tb.BandEncoder(bank, 40, 5)
    assert [name for name, _ in encoder.named_parameters()] == ["weight", "bias"]
    assert snr(encoder(bank(x)), encoder(bank.frozen()(x))) > 110


def test_a_checkpoint_with_the_same_shapes_but_other_frames_is_refused():
    bank = tb.FilterBank(EDGES, 8000)
    stored = tb.BandEncoder(bank, 32, 5, win_length=64).state_dict()
    with pytest.raises(RuntimeError, match="hop_length is 32 in the checkpoint and 64 here"):
        tb.BandEncoder(bank, 64, 5).load_state_dict(stored)


def test_bad_input():
    bank, x = tb.FilterBank(EDGES, 8000), torch.randn(300)
    encoder, decoder = tb.BandEncoder(bank, 40, 5), tb.BandDecoder(bank, 40, 5)
    sub = bank(x)
    for error, message, call in [
        (TypeError, "not a bank", lambda: tb.BandEncoder(4, 40, 5)),
        (TypeError, "hop_length = 2.5", lambda: tb.BandEncoder(bank, 2.5, 5)),
        (ValueError, "n_features = 0", lambda: tb.BandDecoder(bank, 40, 0)),
        (ValueError, "win_length = 39.*40 or", lambda: tb.BandEncoder(bank, 40, 5, win_length=39)),
        (TypeError, "sub is a Tensor", lambda: encoder(x)),
        (TypeError, "build it with real=True", lambda: encoder(abs(sub))),
        (ValueError, "bank it was built for", lambda: encoder(tb.FilterBank.mel(8000, 4)(x))),
        (TypeError, "like is a Tensor", lambda: decoder(sub, encoder(sub))),
        (TypeError, "features is torch.int64", lambda: decoder(encoder(sub).long(), sub)),
        (ValueError, "features has shape", lambda: decoder(encoder(sub)[:, 1:], sub)),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_joint_encoder_is_the_sum_of_one_for_each_channel():
    bank = tb.FilterBank(EDGES, 8000)
    sub, joint = bank(torch.randn(3, 2, 200)), tb.BandEncoder(bank, 24, 5, channels=2)
    single, expected = tb.BandEncoder(bank, 24, 5), 0
    for channel in range(2):
        rows = [band.chunk(2)[channel] for band in joint.weight.detach().split(joint.widths)]
        single.weight.data = torch.cat(rows)
        expected = expected + single(sub.at[:, channel])
    assert snr(expected, joint(sub)) > 120
    with pytest.raises(ValueError, match=r"pass \(\.\.\., 2\)"):
        joint(sub.at[:, 0])


@pytest.mark.parametrize(("sources", "channels"), [(3, 2), (3, None), (None, 2), (1, 1)])
def test_a_joint_decoder_is_one_for_each_source_and_channel(sources, channels):
    bank = tb.FilterBank(EDGES, 8000)
    sub = bank(torch.randn(4, 200))
    features = tb.BandEncoder(bank, 24, 5)(sub)
    joint = shaken(tb.BandDecoder(bank, 24, 5, win_length=40, sources=sources, channels=channels))
    found, sizes = joint(features, sub), [size for size in (sources, channels) if size]
    assert found.leading_shape == (4, *sizes)
    single, count = tb.BandDecoder(bank, 24, 5, win_length=40), math.prod(sizes)
    for i, signal in enumerate(found.map(lambda group: group.flatten(1, -3)).unbind(1)):
        for ours, theirs in zip(single.parameters(), joint.parameters(), strict=True):
            ours.data = torch.cat([band.chunk(count)[i] for band in theirs.split(joint.widths)])
        assert snr(single(features, sub), signal) > 120


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("hop_length", [1, 7, 64, 999])
def test_frames_counts_what_each_signal_has_alone(boundary, hop_length):
    bank, lengths = tb.FilterBank(EDGES, 8000, boundary=boundary), [1, 32, 33, 500, 1234]
    encoder, subs = tb.BandEncoder(bank, hop_length, 1), [bank(torch.zeros(n)) for n in lengths]
    assert encoder.frames(lengths).tolist() == [encoder(sub).shape[-2] for sub in subs]
    cropped = [encoder(sub.crop()).shape[-2] for sub in subs]
    assert encoder.frames(torch.tensor(lengths), cropped=True).tolist() == cropped
    assert encoder.frames(500) == encoder(subs[3]).shape[-2]


def test_frames_refuses_what_it_cannot_count():
    encoder = tb.BandEncoder(tb.FilterBank(EDGES, 8000), 8, 1)
    with pytest.raises(TypeError, match="as integers"):
        encoder.frames([0.5])
    with pytest.raises(ValueError, match="holds -1"):
        encoder.frames([-1])
    with pytest.raises(ValueError, match="FilterBank or FIRBank"):
        tb.BandEncoder(tb.BlockTransform.dct(4), 8, 1).frames([8])
