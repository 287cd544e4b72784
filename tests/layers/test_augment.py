import math

import pytest
import torch
from scipy.stats import kstest

import torchbank as tb
from tests.contract.test_devices import Watch, assert_stays_on
from tests.support import snr, tone

BANK = tb.FilterBank([300, 700, 1500, 3000], 8000)
FLAT_HZ = [75, 500, 1000, 2200, 3800]
each_kind = pytest.mark.parametrize(
    "make",
    [
        lambda **options: tb.RandomEQ(BANK, n_points=3, **options),
        lambda **options: tb.BandDropout(BANK, p=0.5, **options),
    ],
    ids=["eq", "dropout"],
)


def measured_gains(augment, items):
    """The linear gain that each item gives a tone in each band, `(items, bands)`."""
    tones = tone(FLAT_HZ, 8000, 2400, torch.float32)
    y = augment(tones.sum(0).expand(items, -1))
    return y[:, 400:2000] @ tones[:, 400:2000].T / 800


def test_gains_are_uniform_and_independent():
    gains_db = 20 * measured_gains(tb.RandomEQ(BANK, max_db=9), 500).log10()
    assert gains_db.abs().max() < 9.01
    assert kstest(gains_db.flatten(), "uniform", (-9, 18)).pvalue > 0.01
    assert (torch.corrcoef(gains_db.T) - torch.eye(5)).abs().max() < 0.15


@pytest.mark.parametrize(("n_points", "straight"), [(1, [0, 1, 2]), (2, [0, 1, 2]), (3, [0, 2])])
def test_points_are_joined_by_lines(n_points, straight):
    gains_db = tb.RandomEQ(BANK, n_points=n_points).draw(200)
    assert gains_db.diff(n=2)[:, straight].abs().max() < 1e-5
    assert gains_db[:, [0, -1]].std(0).tolist() == pytest.approx([12 / 12**0.5] * 2, rel=0.15)
    assert bool(gains_db.diff().any()) == (n_points > 1)


def test_spared_items_pass_bit_for_bit():
    x = torch.randn(1000, 50)
    spared = (tb.RandomEQ(BANK, p=0.3)(x) == x).all(-1)
    assert float(spared.float().mean()) == pytest.approx(0.7, abs=0.05)


def test_bands_are_muted_or_untouched():
    gains = measured_gains(tb.BandDropout(BANK, p=0.3), 500)
    assert (gains - gains.round()).abs().max() < 1e-4
    assert gains.mean(0).tolist() == pytest.approx([0.7] * 5, abs=0.07)
    x = torch.randn(2, 100)
    assert torch.equal(tb.BandDropout(BANK, p=0)(x), x)
    assert not tb.BandDropout(BANK, p=1)(x).any()


@each_kind
def test_items_differ_and_channels_agree(make):
    x = torch.randn(300).expand(16, 2, -1)
    y = make()(x)
    assert snr(y[:, 0], y[:, 1]) > 120
    assert len(y[:, 0, 0].round(decimals=4).unique()) > 8
    y = make(per_item=False)(x)
    assert snr(y[:1].expand_as(y), y) > 120
    assert make()(x[0, 0]).shape == (300,)
    assert make()(x[:0]).shape == (0, 2, 300)


@each_kind
def test_seeded_by_torch_and_off_in_eval(make):
    augment, x = make(), torch.randn(8, 300)
    torch.manual_seed(5)
    first, second = augment(x), augment(x)
    torch.manual_seed(5)
    assert torch.equal(augment.equalizer(x, augment.draw(8)), first)
    assert not torch.equal(first, second)
    state = torch.get_rng_state()
    assert augment.eval()(x) is x
    assert torch.equal(state, torch.get_rng_state())


@each_kind
@pytest.mark.parametrize("training", [True, False])
def test_padding_is_ignored(make, training):
    augment, x = make().train(training), torch.randn(1, 2, 500)
    x[..., 320:] = math.nan
    torch.manual_seed(5)
    y = augment(x, lengths=[320])
    torch.manual_seed(5)
    assert snr(augment(x[..., :320]), y[..., :320]) > 100
    assert not y[..., 320:].any()


@each_kind
@pytest.mark.sweep
def test_draws_under_compile_and_vmap(make):
    augment, x = make(), torch.randn(300).expand(8, -1)
    compiled = torch.compile(augment, fullgraph=True, backend="aot_eager")
    torch.manual_seed(5)
    expected = augment(x), augment(x)
    torch.manual_seed(5)
    assert snr(expected, (compiled(x), compiled(x))) > 100
    assert torch.vmap(augment, randomness="different")(x).std(0).mean() > 0.05


@pytest.mark.parametrize("kind", [tb.RandomEQ, tb.BandDropout])
def test_draws_on_the_signals_device(kind):
    augment = kind(tb.FilterBank([300, 700], 8000)).to("meta")
    x = torch.empty(4, 300, device="meta")
    with Watch() as watch:
        augment(x)
    assert_stays_on("meta", watch.calls)


@pytest.mark.parametrize(
    ("kind", "options", "error"),
    [
        (tb.RandomEQ, {"max_db": -3}, ValueError),
        (tb.RandomEQ, {"max_db": math.inf}, ValueError),
        (tb.RandomEQ, {"max_db": (-3, 3)}, TypeError),
        (tb.RandomEQ, {"n_points": 0}, ValueError),
        (tb.RandomEQ, {"n_points": 6}, ValueError),
        (tb.RandomEQ, {"p": 50}, ValueError),
        (tb.BandDropout, {"p": -0.1}, ValueError),
        (tb.BandDropout, {"per_item": "yes"}, TypeError),
    ],
)
def test_bad_options(kind, options, error):
    with pytest.raises(error, match=f"^{next(iter(options))} = "):
        kind(BANK, **options)
