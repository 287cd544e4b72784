"""`FeatureExtractor` against the extractors of transformers."""

import json
import random

import pytest
import torch

import torchbank as tb
from tests.features.support import draw, gap, in_onnx, padded, signals, voice
from tests.support import shaken, snr

pytestmark = pytest.mark.filterwarnings(
    "ignore:At least one mel filter", "ignore::FutureWarning", "ignore::RuntimeWarning"
)
OPTIONS = {
    "Whisper": {
        "feature_size": [80, 128],
        "chunk_length": [1, 2, 30],
        "n_fft": [400, 512, 255],
        "hop_length": [160, 100, 441],
        "sampling_rate": [16_000, 22_050],
        "padding_value": [0.0, 0.01],
        "return_attention_mask": [False, True],
    },
    "AST": {
        "num_mel_bins": [128, 64],
        "max_length": [1024, 128, 30],
        "do_normalize": [True, False],
        "mean": [-4.2677393, -6.8],
        "std": [4.5689974, 5.6],
        "sampling_rate": [16_000, 32_000],
    },
    "SeamlessM4T": {
        "num_mel_bins": [80, 40],
        "stride": [2, 3, 4],
        "padding_value": [0.0, 1],
        "sampling_rate": [16_000, 22_050],
        "return_attention_mask": [True, False],
    },
    "Parakeet": {
        "feature_size": [80, 128],
        "n_fft": [512, 400, 511],
        "win_length": [400, 321],
        "hop_length": [160, 128],
        "preemphasis": [0.97, None, 0.5],
        "sampling_rate": [16_000, 8000],
    },
}
each_kind = pytest.mark.parametrize("kind", OPTIONS)


def peer(kind, **options):
    return getattr(pytest.importorskip("transformers"), f"{kind}FeatureExtractor")(**options)


def ours(kind, learnable=False, **options):
    config = {"feature_extractor_type": f"{kind}FeatureExtractor", **options}
    return tb.FeatureExtractor(config, learnable=learnable)


def first(features):
    return next(iter(features.values()))


def compare(theirs, extractor, clips):
    arrays = [clip.numpy().copy() for clip in clips]
    wanted = theirs(arrays, sampling_rate=theirs.sampling_rate, return_tensors="pt")
    found = extractor(clips)
    assert {k: v.dtype for k, v in found.items()} == {k: v.dtype for k, v in wanted.items()}
    for name, values in wanted.items():
        most = 1e-4 if "Whisper" in type(theirs).__name__ else 2e-3
        assert gap(values, found[name]) <= most, name


@each_kind
@pytest.mark.parametrize(
    "seed", [None, *[pytest.param(s, marks=pytest.mark.sweep) for s in range(25)]]
)
def test_it_agrees_with_transformers(kind, seed):
    chance = random.Random(seed or 0)
    theirs = peer(kind, **({} if seed is None else draw(chance, OPTIONS[kind])))
    sounds = [x for name, x in signals().items() if name != "silence"]
    clips = [x[: chance.randint(4000, 16_000)] for x in sounds]
    for learnable in (False, True):
        extractor = tb.FeatureExtractor(theirs.to_dict(), learnable=learnable)
        compare(theirs, extractor, clips)
    compare(theirs, extractor.frozen(), clips[-1:])


@pytest.mark.parametrize("length", [1, 150, 15_500, 15_900, 16_000, 20_000])
def test_whisper_from_one_sample_to_past_its_chunk(length):
    theirs = peer("Whisper", chunk_length=1)
    extractor, x = tb.FeatureExtractor(theirs.to_dict()), torch.randn(length)
    compare(theirs, extractor, [x, x[:77]])
    assert gap(first(extractor([x])), first(extractor(x))) < 1e-6


@each_kind
def test_silence(kind):
    theirs, extractor = peer(kind), ours(kind, learnable=True)
    x = torch.zeros(1, 4000, requires_grad=True)
    values = first(extractor(x))
    grads = torch.autograd.grad(
        (values * torch.randn_like(values)).sum(), [x, *extractor.parameters()]
    )
    assert all(grad.isfinite().all() for grad in grads)
    if kind in ("Whisper", "AST"):
        compare(theirs, extractor, [x[0].detach()])
    else:  # transformers divides the rounding of a constant's mean by nearly nothing.
        assert not values.any()


def test_whispers_dither():
    theirs, x = peer("Whisper", dither=0.01, chunk_length=1), torch.zeros(4000)
    torch.manual_seed(0)
    wanted = theirs(x.numpy(), sampling_rate=16_000, return_tensors="pt").input_features
    torch.manual_seed(0)
    assert gap(wanted, first(tb.FeatureExtractor(theirs.to_dict())(x))) < 1e-4


@each_kind
@pytest.mark.parametrize("learnable", [False, True])
def test_each_clip_of_a_batch_gets_what_it_gets_alone(kind, learnable):
    extractor = ours(kind, learnable)
    clips = [torch.randn(n) * level for n, level in [(5000, 1), (2345, 1e-3), (900, 1), (50, 1)]]
    batch, lengths = padded(clips)
    features = extractor(batch, lengths)
    assert first(features).isfinite().all()
    for clip, found, count in zip(clips, first(features), extractor.frames(lengths), strict=True):
        alone = first(extractor(clip))[0]
        assert gap(alone, found[: len(alone)]) < 1e-4
        if "attention_mask" in features:
            assert extractor(clip)["attention_mask"].sum() == count


@each_kind
def test_it_learns_and_freezes(kind):
    extractor, x = shaken(ours(kind, learnable=True), 0.05), torch.randn(2, 3000)
    values = first(extractor(x))
    (values * torch.randn_like(values)).sum().backward()
    assert extractor.bank.filters.shift.grad.any() and extractor.bank.filters.stretch.grad.any()
    assert gap(values, first(extractor.frozen()(x))) < 1e-5 < gap(values, first(ours(kind)(x)))


@each_kind
def test_from_a_folder(kind, tmp_path):
    theirs = peer(kind, sampling_rate=32_000)
    theirs.save_pretrained(tmp_path)
    compare(theirs, tb.FeatureExtractor.from_pretrained(tmp_path), [signals()["noise"]])


def test_a_processors_own_file_comes_first(tmp_path):
    peer("Whisper").save_pretrained(tmp_path)
    nested = {"feature_extractor": peer("Whisper", feature_size=128).to_dict()}
    (tmp_path / "processor_config.json").write_text(json.dumps(nested))
    theirs = type(peer("Whisper")).from_pretrained(tmp_path)
    compare(theirs, tb.FeatureExtractor.from_pretrained(str(tmp_path)), [signals()["noise"]])


@pytest.mark.sweep
def test_by_name():
    try:
        theirs = type(peer("Whisper")).from_pretrained("openai/whisper-tiny")
    except OSError:
        pytest.skip("the model hub cannot be reached")
    extractor = tb.FeatureExtractor.from_pretrained("openai/whisper-tiny")
    compare(theirs, extractor, [*signals().values()])


def test_what_would_change_the_numbers_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'Wav2Vec2FeatureExtractor'.*Whisper.*AST.*Seam.*Para"):
        ours("Wav2Vec2")
    for name, value in [("do_normalize", True), ("padding_side", "left"), ("hop_length", 0)]:
        with pytest.raises(ValueError, match=name):
            ours("Whisper", **{name: value})
    with pytest.raises(RuntimeError, match=r"mean is -4\.26"):
        ours("AST", mean=0).load_state_dict(ours("AST").state_dict())
    with pytest.raises(FileNotFoundError, match=r"no preprocessor_config\.json"):
        tb.FeatureExtractor.from_pretrained(tmp_path)
    (tmp_path / "preprocessor_config.json").write_text("[1")
    with pytest.raises(ValueError, match="not a JSON object"):
        tb.FeatureExtractor.from_pretrained(tmp_path)


def test_bad_input_is_named():
    extractor = ours("AST")
    for x, message in [
        ([], "list"),
        ([torch.zeros(2, 500)], "1-D"),
        (torch.zeros(2, 2, 500), "mix"),
    ]:
        with pytest.raises(ValueError, match=message):
            extractor(x)
    assert first(extractor(torch.zeros(500, dtype=torch.float64))).dtype == torch.float32


@each_kind
def test_inverse(kind):
    extractor, x = ours(kind), voice()[None]
    if kind in ("SeamlessM4T", "Parakeet"):
        with pytest.raises(ValueError, match="normalises"):
            extractor.inverse(extractor(x), 16_000)
        return
    y, magnitudes = extractor.inverse(extractor(x), 16_000), tb.MelSpectrogram(n_mels=40, power=1)
    assert snr(magnitudes(x)[..., 2:, 2:-2], magnitudes(y)[..., 2:, 2:-2]) > 12
    with pytest.raises(ValueError, match="too few for length"):
        extractor.inverse(extractor(x), 500_000)


def batches():
    for lengths in [(7000, 4321), (9001, 700, 5000), (500_000,), (600,), (8160, 8000)]:
        yield padded([torch.randn(length) for length in lengths])


@pytest.mark.sweep
@each_kind
@pytest.mark.parametrize("with_lengths", [False, True])
def test_onnx_with_a_free_batch_and_length(kind, with_lengths):
    extractor = ours(kind)
    given = [batch if with_lengths else (batch[0].nan_to_num(),) for batch in batches()]
    run = in_onnx(extractor, *given[0])
    for one in given:
        assert max(map(gap, extractor(*one).values(), run(*one))) < 2e-3


@pytest.mark.sweep
@each_kind
def test_one_compiled_graph(kind):
    torch.compiler.reset()
    extractor = ours(kind, learnable=True)
    compiled = torch.compile(extractor, fullgraph=True, backend="aot_eager", dynamic=True)
    for one in [*batches()][:3]:
        assert max(map(gap, extractor(*one).values(), compiled(*one).values())) < 1e-4


def test_a_rate_is_checked_and_never_taken_for_a_length(tmp_path):
    extractor = tb.FeatureExtractor({"feature_extractor_type": "ASTFeatureExtractor"})
    x = torch.randn(900)
    assert snr(*[extractor(x, sampling_rate=r)["input_values"] for r in (None, 16_000)]) > 200
    with pytest.raises(ValueError, match="resample to 16000"):
        extractor(x, sampling_rate=8000)
    with pytest.raises(TypeError, match="sampling_rate="):
        extractor(x, 16_000)
    with pytest.raises(FileNotFoundError, match="pass the folder"):
        tb.FeatureExtractor.from_pretrained(tmp_path / "mistyped")
