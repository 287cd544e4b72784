import copy
import pickle
import threading

import pytest
import torch

import torchbank as tb
from tests.realtime.stored import Layers
from tests.realtime.support import Model, beginning, chunks_of, model_step, small_bank, streamed
from tests.support import direct_bands, shaken, snr, speech

BANKS = {
    "fixed": lambda: tb.FilterBank.mel(8000, 12),
    "trained": lambda: shaken(tb.FilterBank.mel(8000, 8, learnable=("response", "edges"))),
    "low-latency": lambda: tb.FilterBank.mel(16_000, 16, max_latency=0.032),
    "power": lambda: tb.FilterBank.octave(8000, f_min=250, crossover="power"),
    "complex": lambda: tb.FilterBank([-900, 0, 300, 1000], 8000, onesided=False),
    "one-band": lambda: tb.FilterBank([0, 4000], 8000),
}


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hops", [1, 3, 16])
@pytest.mark.parametrize("name", BANKS)
def test_y_is_the_offline_result_delayed(name, hops):
    bank = BANKS[name]()
    gains, chunk = torch.linspace(0.3, 1.5, len(bank)), hops * max(bank.hops)
    step = tb.StreamingStep(bank, chunk, lambda sub, state: (sub.scale(gains), state))
    length = (step.latency + 1500) // chunk * chunk
    x = torch.randn(2, length, dtype=torch.complex64 if name == "complex" else torch.float32)
    y = streamed(step, x)[:, step.latency :]
    assert snr(bank.inverse(bank(x).scale(gains))[:, : y.shape[-1]], y) > 100


def test_speech():
    x, step = speech(2), tb.StreamingStep(tb.FilterBank.mel(16_000, 32), 256)
    assert snr(x[: -step.latency], streamed(step, x)[step.latency :]) > 100


def test_speech_under_a_latency_limit():
    x, step = speech(2), tb.StreamingStep(BANKS["low-latency"](), 256)
    assert snr(x[: -step.latency], streamed(step, x)[step.latency :]) > 100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stopband_db", [20, 25, 40, 60, 80])
def test_a_step_is_as_accurate_as_its_stopband_warrants_and_silent(stopband_db):
    bank = tb.FilterBank.erb(16_000, 16, max_latency=0.016, stopband_db=stopband_db)
    step, x = tb.StreamingStep(bank, 256), torch.randn(12_800)
    found = snr(x[: -step.latency], streamed(step, x)[step.latency :])
    assert found > stopband_db + 15
    assert step.accuracy_db == pytest.approx(found, abs=1.5)


def test_filters_that_have_learned_to_outlast_the_latency_are_reported():
    freedom = {"learnable": ("response", "edges"), "max_stretch": 8, "max_condition": 1e4}
    bank = tb.FilterBank.mel(16_000, 8, max_latency=0.04, stopband_db=80, **freedom)
    with pytest.warns(UserWarning, match=r"only \d+\.\d dB.*max_latency") as caught:
        step = tb.StreamingStep(shaken(bank, 5), 128)
    assert caught[0].filename == __file__
    assert step.latency <= 640


FIR_BANKS = {
    "learnable": lambda: tb.FIRBank(tb.filters.Gammatone(torch.logspace(2.5, 3.5, 8), 8000), 8000),
    "constant-q": lambda: tb.CQT(8000, 128, f_min=220, n_bands=36).bank,
    "odd-hops": lambda: tb.FIRBank(torch.randn(4, 20), 8000, hops=[2, 3, 6, 1], accuracy_db=None),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", FIR_BANKS.values(), ids=FIR_BANKS)
def test_analysis_with_an_fir_bank(make):
    bank = make()
    step = tb.StreamingStep(bank, 5 * max(bank.hops))
    x = torch.randn(2, (4000 // step.chunk + 1) * step.chunk)
    sub = streamed(step, x)
    assert sub.start == -step.latency == bank(x).start
    assert snr(beginning(bank(x), sub), list(sub.groups)) > 100


def test_a_loud_bass_stays_out_of_the_other_bands():
    bank = tb.FIRBank(tb.filters.Sinc(torch.logspace(2.3, 3.5, 16), 8000), 8000)
    x = torch.sin(torch.arange(8192) * 0.02) + 0.01 * torch.randn(8192)
    sub = streamed(tb.StreamingStep(bank, 1024), x)
    assert snr(beginning(bank(x), sub), list(sub.groups)) > 100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "chunk", "agreement_db"),
    [
        (lambda: tb.FilterBank.erb(48_000, 32, max_latency=0.01), 480, 40),
        (lambda: tb.FilterBank.erb(16_000, 32, max_latency=0.01), 160, 40),
        (lambda: tb.FilterBank.mel(16_000, 16), 160, 100),
        (lambda: shaken(small_bank(learnable=("response", "edges"))), 441, 100),
    ],
)
def test_a_hosts_chunk_needs_no_max_hop(make, chunk, agreement_db):
    bank, x = make(), torch.randn(1, 30 * chunk)
    gains = torch.linspace(0.3, 1.5, len(bank))

    def process(sub, state):
        level = sub.power(chunk, causal=True)
        return sub.apply_mask(gains[:, None] * (level >= 0), chunk, causal=True), state

    step = tb.StreamingStep(bank, chunk, process)
    y = streamed(step, x)[:, step.latency :]
    assert step.latency <= tb.StreamingStep(bank, 512).latency
    assert snr(step.offline(x)[:, : y.shape[-1]], y) > agreement_db
    assert snr(bank.inverse(bank(x).scale(gains))[:, : y.shape[-1]], y) > agreement_db - 15


def test_layers_for_other_hops_than_a_steps_name_its_bank():
    bank, x = small_bank(), torch.randn(1, 1350)
    with pytest.raises(ValueError, match=r"StreamingStep\(bank, chunk\)\.bank"):
        tb.StreamingStep(bank, 45, Layers(bank)).initial_state(1)
    step = tb.StreamingStep(bank, 45, Layers(tb.StreamingStep(bank, 45).bank))
    y = streamed(step, x)[:, step.latency :]
    assert snr(step.offline(x)[:, : y.shape[-1]], y) > 90


def test_bands_are_the_direct_convolution():
    taps, x = torch.randn(3, 21, dtype=torch.complex128), torch.randn(400, dtype=torch.float64)
    bank = tb.FIRBank(taps, 8000, hops=[2, 5, 10], accuracy_db=None)
    sub = streamed(tb.StreamingStep(bank, 20), x)
    expected = direct_bands(taps, x, sub.start, [2, 5, 10], [200, 80, 40])
    assert snr(expected, list(sub)[bank.inner]) > 200


@pytest.mark.parametrize(
    "make",
    [
        lambda: tb.CQT(8000, 160, f_min=110, n_bands=48),
        lambda: shaken(tb.CQT(8000, 80, f_min=440, n_bands=14, power=1, learnable=True), 0.1),
        lambda: tb.HarmonicCQT(8000, 160, f_min=220, n_bands=12),
        lambda: tb.Chroma(8000, 160, f_min=220, n_octaves=3),
    ],
)
def test_constant_q_frames(make):
    cqt, x = make(), torch.randn(2, 6400)
    step = tb.StreamingStep(cqt, 320)
    y, first = streamed(step, x), step.latency // cqt.hop_length
    assert snr(cqt(x)[..., : y.shape[-1] - first], y[..., first:]) > 100
    assert snr(step.offline(x)[..., first : y.shape[-1]], y[..., first:]) > 100


@pytest.mark.parametrize("chunk", [32, 96, 1600])
def test_a_model_equals_its_offline_form_to_the_last_sample(chunk):
    step, x = model_step(chunk), torch.randn(3, 3001)
    y = streamed(step, torch.nn.functional.pad(x, (0, 4800 - 3001)))
    assert snr(step.offline(x), y[:, step.latency :][:, :3001]) > 100


def test_every_call_has_the_same_shapes_and_leaves_its_state_alone():
    step = model_step()
    state = step.initial_state(2)
    for _ in range(3):
        before = [tensor.clone() for tensor in state]
        y, following = step(torch.randn(2, 64), state)
        assert y.shape == (2, 64)
        assert type(following) is tuple
        assert [(t.shape, t.dtype) for t in following] == [(t.shape, t.dtype) for t in state]
        assert all(map(torch.equal, before, state))
        state = following


@pytest.mark.parametrize("moment", [640, 641, 672, 703])
def test_no_output_depends_on_a_later_frame(moment):
    step, x, frame = model_step(), torch.randn(1, 1600), moment // 32 * 32
    other = torch.cat([x[:, :moment], 100 * torch.randn(1, 1600 - moment)], -1)
    y, changed = streamed(step, x), streamed(step, other)
    assert torch.equal(y[:, :frame], changed[:, :frame])
    assert not torch.equal(y[:, : moment + 64], changed[:, : moment + 64])


@pytest.mark.parametrize("chunk", [128, 1024])
@pytest.mark.parametrize("max_latency", [None, 0.064])
def test_the_bands_of_a_wide_bank_depend_on_no_later_input(chunk, max_latency):
    bank, x = tb.FilterBank.mel(16_000, 32, max_latency=max_latency), torch.randn(1, 6144)
    moments = torch.tensor([5121, 5150, 5153, 5185, 5247])
    x = torch.cat([x, x + 1e6 * (torch.arange(6144) >= moments[:, None])])
    y, sub = (streamed(tb.StreamingStep(bank, chunk, synthesis=s), x) for s in (True, False))
    for values, hop in [(y, 1), *[(g, 6144 // g.shape[-1]) for g in sub.groups]]:
        for changed, moment in zip(values[1:], moments, strict=True):
            before = -(-moment // hop)
            assert torch.equal(changed[..., :before], values[0, ..., :before])


@pytest.mark.parametrize("rows", [1, [-2], torch.tensor([False, True, False])])
def test_one_row_is_reset(rows):
    step, x = model_step(), torch.randn(3, 1280)
    state = chunks_of(step, torch.randn(3, 640))[1]
    y = streamed(step, x, step.reset(state, rows))
    assert torch.equal(y[::2], streamed(step, x, state)[::2])
    assert torch.equal(y[1], streamed(step, x)[1])


def test_a_nan_stays_in_its_row_and_leaves():
    def gate(sub, state):
        return sub.apply_mask(sub.power(32, causal=True).tanh(), 32, causal=True), state

    step, x = tb.StreamingStep(small_bank(), 64, gate), torch.randn(2, 3200)
    spoiled = x.clone()
    spoiled[0, 100] = torch.nan
    (results, state), clean = chunks_of(step, spoiled), streamed(step, x)
    y, gone = torch.cat(results, -1), 100 + 2 * step.latency + 4 * 64
    assert y[0].isnan().any()
    assert torch.equal(y[1], clean[1])
    assert torch.equal(y[0, gone:], clean[0, gone:])
    assert all(tensor.isfinite().all() for tensor in state)


def test_the_state_holds_no_more_memory_later():
    step = model_step()
    states = [chunks_of(step, torch.randn(1, 64 * count))[1] for count in (1, 50)]
    early, late = ([t.untyped_storage().nbytes() for t in state] for state in states)
    assert early == late


def test_channels_in_and_sources_out():
    masks = torch.rand(1, 3, 1, 3, 1)

    def separate(sub, state):
        frames = sub.power(16, causal=True).unsqueeze(1).tanh()
        return sub.unsqueeze(1).apply_mask(frames * masks, 16, causal=True), state

    step, x = tb.StreamingStep(small_bank(), 64, separate), torch.randn(4, 2, 1600)
    y = streamed(step, x)[..., step.latency :]
    assert y.shape[:3] == (4, 3, 2)
    assert snr(step.offline(x)[..., : y.shape[-1]], y) > 100


def test_threads_share_a_step():
    step, x, results = model_step(), torch.randn(4, 1, 1280), {}
    run = torch.no_grad()(lambda k: results.update({k: streamed(step, x[k])}))
    threads = [threading.Thread(target=run, args=(k,)) for k in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert all(snr(streamed(step, x[k]), results[k]) > 120 for k in range(4))


def test_copies_and_checkpoints_bring_the_filters():
    banks = [shaken(small_bank(learnable=True)) for _ in range(2)]
    step, other = (tb.StreamingStep(bank, 64, Model(bank)) for bank in banks)
    other.load_state_dict(step.state_dict())
    x = torch.randn(1, 1280)
    for same in (other, copy.deepcopy(step), pickle.loads(pickle.dumps(step))):
        assert torch.equal(streamed(step, x), streamed(same, x, step.initial_state(1)))


COPIED = {
    "frozen": lambda: shaken(small_bank(learnable=True)).frozen(),
    "learnable": lambda: shaken(small_bank(learnable=True)),
    "taps": lambda: shaken(tb.FIRBank(tb.filters.Gabor([1000, 2000], 8000), 8000), 0.1).frozen(),
    "constant-q": lambda: shaken(tb.CQT(8000, 32, f_min=880, n_bands=6, learnable=True), 0.1),
    "mel": lambda: shaken(tb.MelSpectrogram(8000, 64, n_mels=8, learnable=True), 0.1),
}


@pytest.mark.parametrize("make", COPIED.values(), ids=COPIED)
def test_a_step_is_a_copy_that_follows_only_its_own_bank(make):
    bank, other, x = make(), make(), torch.randn(1, 1280)
    step, second = tb.StreamingStep(bank, 64), tb.StreamingStep(other, 64)
    before, expected = streamed(step, x), streamed(second, x)
    assert not list(step.parameters())
    bank.load_state_dict(other.state_dict())
    assert snr(before, streamed(step, x)) > 200
    step.bank.load_state_dict(second.bank.state_dict())
    assert snr(expected, streamed(step, x)) > 200 > snr(expected, before)


def test_a_checkpoint_names_another_chunk_or_synthesis():
    checkpoint = tb.StreamingStep(small_bank(), 64).state_dict()
    with pytest.raises(RuntimeError, match="chunk is 64"):
        tb.StreamingStep(small_bank(), 128).load_state_dict(checkpoint)
    with pytest.raises(RuntimeError, match="synthesis is True"):
        tb.StreamingStep(small_bank(), 64, synthesis=False).load_state_dict(checkpoint)


def test_precision_follows_the_input():
    step, x = tb.StreamingStep(small_bank(), 64).half(), torch.randn(1, 1280)
    expected = streamed(step, x.double())
    with torch.autocast("cpu", torch.bfloat16):
        y = streamed(step, x)
    assert (y.dtype, expected.dtype) == (torch.float32, torch.float64)
    assert snr(expected, y) > 120
    assert streamed(step, torch.zeros(0, 128)).shape == (0, 128)


def test_banks_and_chunks_that_do_not_fit():
    bank = tb.FilterBank.mel(16_000, 16)
    for arguments, options, error, message in [
        ((tb.CQT(8000, 64, n_bands=12), 160), {}, ValueError, "largest hop, 64; use 128 or 192"),
        ((tb.MelSpectrogram(n_mels=8), 10), {}, ValueError, "use 200, or"),
        ((tb.BandSpectrogram(bank, 64), 64), {}, TypeError, "front end on an STFT"),
        ((bank, 1 << 21), {}, ValueError, "above the limit"),
        ((bank, 128, 3), {}, TypeError, "process is a int"),
        ((tb.BlockTransform.dct(4), 4), {}, TypeError, "not a FilterBank"),
        ((small_bank(boundary="circular"), 64), {}, ValueError, "circular"),
        ((tb.FIRBank(torch.randn(2, 9), 8000), 64), {"synthesis": True}, ValueError, "iterates"),
        ((tb.CQT(8000, n_bands=12, pad_mode="reflect"), 512), {}, ValueError, "StreamingCQT"),
        (
            (tb.FilterBank.cqt(44_100, bins_per_octave=36), 1 << 17),
            {},
            ValueError,
            "fewer or wider",
        ),
    ]:
        with pytest.raises(error, match=message):
            tb.StreamingStep(*arguments, **options)


def test_inputs_and_states_that_do_not_fit():
    step, x = tb.StreamingStep(small_bank(), 64), torch.zeros(2, 64)
    state = step.initial_state(2)
    others = [(small_bank(), 128), (shaken(small_bank(learnable=True), 1e-4), 64)]
    for other in [model_step(), *[tb.StreamingStep(*arguments) for arguments in others]]:
        with pytest.raises(ValueError, match="state comes from another step"):
            step(x, other.initial_state(2))
    for arguments, error, message in [
        ((x[:, :60], state), ValueError, r"x has shape \(2, 60\).*\(2, 64\)"),
        ((x[:1], state), ValueError, r"x has shape \(1, 64\)"),
        ((x.double(), state), ValueError, r"state\[0\] is torch.float32"),
        ((x, None), TypeError, "initial_state"),
        ((x, (state[0], state[-1])), ValueError, r"state\[1\] is missing"),
        ((x, (*state[:-1], *state)), ValueError, r"state has \d+ tensors"),
    ]:
        with pytest.raises(error, match=message):
            step(*arguments)
    for rows in (2, [0.5], torch.tensor([True])):
        with pytest.raises(ValueError, match="rows = "):
            step.reset(state, rows)
    for rows in (None, "all", slice(1)):
        with pytest.raises(TypeError, match="rows = "):
            step.reset(state, rows)


@pytest.mark.parametrize(
    ("process", "error", "message"),
    [
        (lambda sub, state: sub, TypeError, "the pair"),
        (lambda sub, state: (sub.power(16, causal=True), state), TypeError, "synthesis=False"),
        (lambda sub, state: (abs(sub), state), TypeError, "phases"),
        (lambda sub, state: (sub, torch.zeros(1)), ValueError, "initial_state"),
        (lambda sub, state: (sub, {"a": 1}), TypeError, "flat tuple"),
        (lambda sub, state: (sub.power(20, causal=True), state), ValueError, "use 16 or 32"),
    ],
)
def test_a_process_that_does_not_fit(process, error, message):
    with pytest.raises(error, match=message):
        tb.StreamingStep(small_bank(), 64, process).initial_state(1)
    assert tb.PCEN(1)(torch.ones(1, 3)).shape == (1, 3)
