import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbank as tb
from tests.support import MUSIC, SPEECH, needs_data, recording, shaken, snr, tone

BANKS = {
    "fixed": lambda: tb.FilterBank.mel(8000, 12),
    "learned": lambda: shaken(tb.FilterBank.mel(8000, 12, learnable=("response", "edges")), 5),
    "complex": lambda: tb.FilterBank([-900, 0, 300, 1000], 8000, onesided=False),
}
each_bank = pytest.mark.parametrize("make", BANKS.values(), ids=BANKS)
UNEVEN = [0, 1, 1, 300, 0, 17, 2500, 64]


def chunks(x, sizes):
    position = 0
    for size in itertools.cycle(sizes):
        if position >= x.shape[-1]:
            return
        yield x[..., position : position + size]
        position += size


def streamed(module, pieces):
    state, results = None, []
    for piece in pieces:
        result, state = module(piece, state)
        results.append(result)
    return [*results, module.flush(state)]


def round_trip(bank, x, sizes):
    pieces = streamed(tb.StreamingAnalysis(bank), chunks(x, sizes))
    return torch.cat(streamed(tb.StreamingSynthesis(bank), pieces), -1)


def noise(bank, *shape):
    return torch.randn(shape, dtype=torch.complex64 if bank.edges[0] < 0 else torch.float32)


@each_bank
@pytest.mark.parametrize("length", [1, 100, 7001])
@torch.no_grad()
def test_streams_equal_offline(make, length):
    bank = make()
    x = noise(bank, 2, length)
    pieces = streamed(tb.StreamingAnalysis(bank), chunks(x, UNEVEN))
    sub, offline = tb.Subbands.cat(pieces), bank(x)
    assert (sub.start, sub.length) == (offline.start, length)
    assert snr(offline, sub) > 90
    assert snr(x, torch.cat(streamed(tb.StreamingSynthesis(bank), pieces), -1)) > 100


@each_bank
@torch.no_grad()
def test_synthesis_of_arbitrary_bands_equals_offline(make):
    bank = make()
    pieces = streamed(tb.StreamingAnalysis(bank), chunks(noise(bank, 5000), [130]))
    pieces = [piece.map(torch.randn_like) for piece in pieces]
    found = torch.cat(streamed(tb.StreamingSynthesis(bank), pieces))
    assert snr(bank.inverse(tb.Subbands.cat(pieces)), found) > 80


@given(st.lists(st.integers(0, 400), min_size=1, max_size=6).filter(any), st.integers(1, 600))
def test_any_chunk_sizes(sizes, length):
    bank, x = tb.FilterBank([500, 1500], 8000), torch.randn(length)
    assert snr(x, round_trip(bank, x, sizes)) > 100


def test_tones_at_the_edges_come_back():
    bank = tb.FilterBank.mel(8000, 12)
    x = tone(torch.cat([bank.edges[:4], bank.edges[:4] + 20]), 8000, 6000, torch.float32)
    assert min(map(snr, x, round_trip(bank, x, [64]))) > 100


@needs_data
@pytest.mark.parametrize("name", [SPEECH, MUSIC])
def test_recordings_come_back(name):
    x, sample_rate = recording(name, 2)
    assert snr(x, round_trip(tb.FilterBank.mel(sample_rate, 80), x, [160])) > 100


def test_one_chunk_longer_than_a_block():
    bank, x = tb.FilterBank.mel(8000, 12), torch.randn(600_000)
    assert snr(x, round_trip(bank, x, [599_000])) > 100


@pytest.mark.parametrize("options", [{}, {"max_latency": 0.032}])
def test_latency_is_exact(options):
    bank = tb.FilterBank.mel(16_000, 8, **options)
    analysis, synthesis = tb.StreamingAnalysis(bank), tb.StreamingSynthesis(bank)
    taken = given_state = None
    out, band_lags, lags = 0, [], []
    for seen in range(1, analysis.latency + synthesis.latency + 200):
        piece, taken = analysis(torch.randn(1), taken)
        samples, given_state = synthesis(piece, given_state)
        out += len(samples)
        band_lags.append(seen - piece.start - piece[0].shape[-1] * piece.hops[0])
        lags.append(seen - out)
    assert max(band_lags) == analysis.latency
    assert max(lags) == analysis.latency + synthesis.latency
    # No analysis could be earlier: the longest filter reads that far ahead.
    assert analysis.latency == max(len(h) // 2 for h in bank.impulse_responses())


@pytest.mark.parametrize("stopband_db", [60, 80])
def test_low_latency_bank(stopband_db):
    bank = tb.FilterBank.mel(16_000, 16, max_latency=0.032, stopband_db=stopband_db)
    assert 480 < tb.StreamingAnalysis(bank).latency + tb.StreamingSynthesis(bank).latency <= 512
    x = torch.cat([torch.randn(1, 4000), tone([60, 119, 250, 1000], 16_000, 4000, torch.float32)])
    assert min(map(snr, x, round_trip(bank, x, [128]))) > stopband_db


def test_learning_keeps_to_max_latency():
    bank = shaken(tb.FilterBank.mel(16_000, 8, max_latency=0.05, learnable=True), 5)
    assert tb.StreamingAnalysis(bank).latency + tb.StreamingSynthesis(bank).latency <= 800


def test_max_latency_names_the_bands_that_cannot_be_had():
    with pytest.raises(ValueError, match=r"bands 0 to \d+ \(0 to \d+ Hz.*cannot be had"):
        tb.FilterBank([0, 10, 20, 30, 8000], 16_000, max_latency=0.032)
    with pytest.raises(ValueError, match="too few for any filter"):
        tb.FilterBank.mel(16_000, 4, max_latency=0.0005, stopband_db=80)


def test_generous_max_latency_changes_no_filter():
    plain, limited = tb.FilterBank.mel(16_000, 20), tb.FilterBank.mel(16_000, 20, max_latency=5)
    assert torch.equal(plain.frequency_response(512), limited.frequency_response(512))


def test_one_module_serves_many_streams():
    bank = tb.FilterBank.mel(8000, 12)
    analysis, x = tb.StreamingAnalysis(bank), torch.randn(3, 1500)
    keys = list(analysis.state_dict())
    head, state = analysis(x[0])
    for other in x[1:]:
        tail, end = analysis(other, state)
        joined = tb.Subbands.cat([head, tail, analysis.flush(end)])
        assert snr(bank(torch.cat([x[0], other])), joined) > 90
    assert list(analysis.state_dict()) == keys


def test_gradients_flow_through_streams():
    bank, x = BANKS["learned"]().double(), torch.randn(1500, dtype=torch.float64).requires_grad_()
    sub = tb.Subbands.cat(streamed(tb.StreamingAnalysis(bank), chunks(x, [700])))
    inputs = [x, *bank.parameters()]
    found, expected = (torch.autograd.grad(s.power(100).sum(), inputs) for s in (sub, bank(x)))
    assert min(map(snr, expected, found)) > 80


@pytest.mark.parametrize("compression", [None, "db", "pcen"])
@pytest.mark.parametrize(("hop_length", "length"), [(80, 4000), (441, 3999), (3, 1), (2000, 7000)])
@torch.no_grad()
def test_spectrogram_equals_offline(compression, hop_length, length):
    layer = tb.BandSpectrogram.mel(8000, 40, hop_length=hop_length, compression=compression)
    x = torch.randn(2, length)
    frames = streamed(tb.StreamingSpectrogram(layer), chunks(x, UNEVEN))
    assert snr(layer(x), torch.cat(frames, -1)) > 80


def test_spectrogram_latency_is_exact():
    layer = tb.BandSpectrogram.mel(8000, 10, hop_length=50)
    stream, state, arrivals = tb.StreamingSpectrogram(layer), None, []
    for sample in range(stream.latency + 120):
        frames, state = stream(torch.randn(1), state)
        arrivals += [sample] * frames.shape[-1]
    assert arrivals == [stream.latency + 50 * t for t in range(3)]


def test_misuse_is_named():
    bank = tb.FilterBank.mel(8000, 12)
    analysis, synthesis = tb.StreamingAnalysis(bank), tb.StreamingSynthesis(bank)
    first, taken = analysis(torch.zeros(2, 2000))
    second, _ = analysis(torch.zeros(2, 2000), taken)
    with pytest.raises(ValueError, match="batch shape"):
        analysis(torch.zeros(3, 10), taken)
    with pytest.raises(ValueError, match="in order"):
        synthesis(second)
    with pytest.raises(ValueError, match="in order"):
        tb.Subbands.cat([second, first])
    with pytest.raises(TypeError, match="not a state of StreamingSynthesis"):
        synthesis(first, taken)
    with pytest.raises(ValueError, match=r"StreamingAnalysis\.flush"):
        synthesis.flush(synthesis(first)[1])
    with pytest.raises(ValueError, match="StreamingSynthesis"):
        bank.inverse(first)
    with pytest.raises(ValueError, match="circular"):
        tb.StreamingAnalysis(tb.FilterBank.mel(8000, 12, boundary="circular"))


def test_a_state_belongs_to_its_bank():
    _, state = tb.StreamingAnalysis(tb.FilterBank.mel(8000, 12))(torch.zeros(100))
    with pytest.raises(ValueError, match="another bank"):
        tb.StreamingAnalysis(tb.FilterBank.mel(8000, 6))(torch.zeros(100), state)


def test_every_stream_refuses_the_state_of_every_other():
    banks = [tb.FilterBank.mel(8000, 4), tb.FilterBank.mel(8000, 5)]
    options = {"f_min": 880, "n_bands": 12}
    streams = [
        *map(tb.StreamingAnalysis, banks),
        *[tb.StreamingSpectrogram(tb.BandSpectrogram(banks[0], hop)) for hop in (40, 80)],
        *[tb.StreamingSpectrogram(tb.MelSpectrogram(n_mels=count)) for count in (8, 9)],
        *[tb.StreamingCQT(tb.CQT(8000, hop, **options)) for hop in (32, 64)],
        tb.StreamingCQT(tb.Chroma(8000, 64, f_min=880, n_octaves=1)),
    ]
    x = torch.randn(300)
    states = [stream(x)[1] for stream in streams]
    for (a, stream), (b, state) in itertools.product(enumerate(streams), enumerate(states)):
        if a == b:
            assert snr(stream.flush(state), stream.frozen().flush(state)) > 130
            continue
        with pytest.raises((TypeError, ValueError), match="state"):
            stream(x, state)
        with pytest.raises((TypeError, ValueError), match="state"):
            stream.flush(state)


def test_frames_need_all_the_pieces():
    bank, x = tb.FilterBank.mel(8000, 12), torch.randn(3000)
    pieces = streamed(tb.StreamingAnalysis(bank), x.split(1000))
    assert snr(bank(x).power(100), tb.Subbands.cat(pieces).power(100)) > 90
    for part in (*pieces, tb.Subbands.cat(pieces[1:]), tb.Subbands.cat(pieces[:-1])):
        for use in (lambda s: s.power(100), lambda s: s.apply_mask(x, 100), tb.Subbands.crop):
            with pytest.raises(ValueError, match="piece of a stream"):
                use(part)
