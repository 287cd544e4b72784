import math
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils import _pytree as pytree

import torchbank as tb
from tests.support import flat, snr

BANK = tb.FilterBank.mel(8000, 12)


@pytest.fixture
def sub():
    return BANK(torch.randn(2, 1000))


def test_bands_are_views_of_the_groups(sub):
    assert len(list(sub)) == len(sub) == 12
    for group, bands in zip(sub.groups, sub.group_slices, strict=True):
        assert len(set(sub.hops[bands])) == 1
        assert sub[bands.start].data_ptr() == group.data_ptr()
    assert torch.equal(sub[-1], sub[11])
    with pytest.raises(IndexError, match="band 12"):
        sub[12]


def test_a_click_peaks_at_its_own_time_in_every_band():
    sub = BANK(torch.eye(2000)[1024])
    assert [sub.times(k)[sub[k].abs().argmax()].item() for k in range(12)] == [0.128] * 12


def test_arithmetic(sub):
    y = sub.pack()
    for found, expected in [
        (sub + sub, y + y),
        (1 - sub, 1 - y),
        (np.float32(2) * sub, 2 * y),
        (sub * torch.tensor(3.0), 3 * y),
        (-sub / 2, -y / 2),
        (1 / (sub - 9), 1 / (y - 9)),
        (abs(sub), y.abs()),
        (sum([sub, sub]), 2 * y),
    ]:
        torch.testing.assert_close(found.pack(), expected)
    with pytest.raises(ValueError, match="do not match"):
        sub + BANK(torch.randn(2, 1001))


@pytest.mark.parametrize("level", [0, 1e-30, 1e-38])
def test_abs_has_finite_gradients_near_zero(level):
    x = (level * torch.randn(500)).requires_grad_()
    magnitudes = abs(BANK(x)).pack()
    magnitudes.sum().backward()
    assert x.grad.isfinite().all()
    assert bool(magnitudes.any()) == (level > 0)


def test_a_real_dtype_keeps_the_phases(sub):
    assert sub.to(torch.float64)[0].dtype == torch.complex128
    assert sub.to("cpu", dtype=torch.float16)[0].dtype == torch.complex64
    assert snr(sub, sub.to(torch.float64)) == math.inf
    assert sub.to("meta")[0].is_meta


def test_scale_takes_gains_for_each_item(sub):
    gains = torch.rand(2, 12, dtype=torch.float64)
    scaled = sub.scale(gains)
    assert scaled[0].dtype == torch.complex64
    assert snr([band * gains[:, k, None] for k, band in enumerate(sub)], list(scaled)) > 130
    with pytest.raises(ValueError, match=r"\(\.\.\., 12\)"):
        sub.scale(torch.ones(11))


def test_map_may_change_the_batch_but_not_the_samples(sub):
    assert BANK.inverse(sub.map(lambda g: torch.stack([g, g, g], 1))).shape == (2, 3, 1000)
    with pytest.raises(ValueError, match="keep its bands and samples"):
        sub.map(lambda group: group[..., 1:])


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize(("hop_length", "win_length"), [(80, None), (1, None), (441, 500), (7, 90)])
def test_power_is_a_hann_weighted_mean(boundary, hop_length, win_length):
    sub = tb.FilterBank.mel(8000, 20, boundary=boundary)(torch.randn(1000, dtype=torch.float64))
    found = sub.power(hop_length, win_length=win_length, antialias=False)
    assert found.shape == (20, 1 + 1000 // hop_length)
    centres = hop_length * np.arange(found.shape[-1])[:, None]
    for band, hop, row in zip(sub, sub.hops, found, strict=True):
        power, extra = band.abs().numpy() ** 2, 1024 // hop
        power = np.pad(power, extra, mode="wrap" if boundary == "circular" else "constant")
        offset = sub.start + hop * (np.arange(len(power)) - extra) - centres
        span = max(win_length or 3 * hop_length, 6 * hop)
        window = np.cos(np.pi * offset / span) ** 2 * (np.abs(offset) < span / 2)
        assert snr(window @ power / window.sum(1), row) > 120


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_masks_are_interpolated_linearly(sub, dtype):
    mask = torch.randn(2, 12, 11, dtype=dtype)
    masked = sub.apply_mask(mask, 100)
    for k in range(12):
        gains = np.interp(sub.times(k) * 8000, 100 * np.arange(11), mask[1, k])
        assert snr(sub[k][1] * torch.from_numpy(gains), masked[k][1]) > 120


def test_a_mask_of_ones_changes_nothing_and_other_shapes_are_refused(sub):
    assert torch.equal(sub.apply_mask(torch.ones(2, 12, 11), 100).pack(), sub.pack())
    for shape in [(2, 12, 10), (2, 11, 12), (12, 11), (2, 1, 11)]:
        with pytest.raises(ValueError, match=r"pass \(2, 12, 11\)"):
            sub.apply_mask(torch.ones(shape), 100)


def test_crop_keeps_the_steps_inside_the_signal(sub):
    cropped = sub.crop()
    for k in range(12):
        inside = (sub.times(k) >= 0) & (sub.times(k) < 1000 / 8000)
        assert torch.equal(cropped[k], sub[k][:, inside])
        assert torch.equal(cropped.times(k), sub.times(k)[inside])


def test_clips_with_margins_do_not_join_but_whole_cropped_ones_do(sub):
    with pytest.raises(ValueError, match="join the audio"):
        tb.Subbands.cat([sub, sub])
    part = BANK(torch.randn(1024)).crop()
    joined = tb.Subbands.cat([part, part])
    assert joined.length == 2048
    assert torch.equal(joined[3], torch.cat([part[3], part[3]]))


def test_pytree_and_pickle(sub):
    leaves, spec = pytree.tree_flatten(sub)
    spec = pytree.treespec_loads(pytree.treespec_dumps(spec))
    for other in (pytree.tree_unflatten(leaves, spec), pickle.loads(pickle.dumps(sub))):
        assert torch.equal(flat(other), flat(sub))
        assert torch.equal(BANK.inverse(other), BANK.inverse(sub))


def test_different_lengths_do_not_collate():
    with pytest.raises(ValueError, match="pad or crop"):
        torch.utils.data.default_collate([BANK(torch.zeros(100)), BANK(torch.zeros(101))])


def test_joined_circular_clips_are_for_features_only():
    bank = tb.FilterBank.mel(8000, 12, boundary="circular")
    joined = tb.Subbands.cat([bank(x) for x in torch.randn(2, 1024)])
    assert joined.power(128).shape == (12, 17)
    with pytest.raises(ValueError, match="separate clips"):
        bank.inverse(joined)


def test_parts_phases_and_powers(sub):
    y = sub.pack()
    for found, expected in [
        (sub.conj(), y.conj()),
        (sub.angle(), y.angle()),
        (sub.real, y.real),
        (sub.imag, y.imag),
        (sub**2, y * y),
        (2**sub.real, 2**y.real),
        (abs(sub) ** abs(sub), y.abs() ** y.abs()),
        (sub.real.angle(), y.real.angle()),
        (sub.real.imag, 0 * y.real),
    ]:
        torch.testing.assert_close(found.pack(), expected)
    # Conjugating twice is no change, and a conjugate is plain data that the bank can read.
    assert snr(BANK.inverse(sub), BANK.inverse(sub.conj().conj())) == math.inf
    assert not sub.conj()[0].is_conj()


@pytest.mark.parametrize("level", [0, 1e-25, 1, 1e25])
def test_angle_has_the_right_gradient_at_any_level(sub, level):
    y = (level * torch.randn_like(sub.pack())).requires_grad_()
    sub.unpack(y).angle().pack().sum().backward()
    exact = y.detach().to(torch.complex128)
    assert snr(1j * exact / exact.abs() ** 2 if level else exact, y.grad) > 100


LEADING = [
    (lambda sub: sub.at[1], lambda x: x[1]),
    (lambda sub: sub.at[..., 0], lambda x: x[:, 0]),
    (lambda sub: sub.at[None, :, 1:], lambda x: x[None, :, 1:]),
    (lambda sub: sub.at[[1, 0], [2, 2]], lambda x: x[[1, 0], [2, 2]]),
    (lambda sub: sub.at[torch.eye(2, 3) > 0], lambda x: x[torch.eye(2, 3) > 0]),
    (lambda sub: sub.unsqueeze(-1), lambda x: x[:, :, None]),
    (lambda sub: sub.unsqueeze(0).unsqueeze(2).squeeze(-4), lambda x: x[:, None]),
    (lambda sub: sub.sum(-1), lambda x: x.sum(1)),
    (lambda sub: sub.unbind(-1)[2], lambda x: x[:, 2]),
    (lambda sub: tb.Subbands.stack(sub.unbind(), -1), lambda x: x.transpose(0, 1)),
]


@pytest.mark.parametrize(("on_bands", "on_signal"), LEADING)
@pytest.mark.parametrize("framed", [False, True])
def test_leading_dimensions_are_the_signals(on_bands, on_signal, framed):
    bank = tb.VaryingBank([500, 1500], 8000, n_fft=128) if framed else BANK
    x = torch.randn(2, 3, 300)
    found, expected = on_bands(bank(x)), on_signal(x)
    assert found.leading_shape == expected.shape[:-1]
    assert snr(expected, bank.inverse(found)) > 110


def test_leading_dimensions_never_reach_the_bands(sub):
    for error, message, call in [
        (IndexError, r"leading dimensions, \(2,\)", lambda: sub.at[0, 0]),
        (IndexError, r"leading dimensions, \(2,\)", lambda: sub.at[torch.ones(2, 1) > 0]),
        (IndexError, "use -1 to 0", lambda: sub.sum(1)),
        (IndexError, "use -2 to 1", lambda: sub.unsqueeze(2)),
        (IndexError, r"unsqueeze\(0\)", lambda: sub.at[0].unbind()),
        (ValueError, r"parts\[1\] has leading", lambda: tb.Subbands.stack([sub, sub.at[0]])),
        (ValueError, "do not match", lambda: tb.Subbands.stack([sub, BANK(torch.ones(2, 9))])),
        (ValueError, "one or more", lambda: tb.Subbands.stack([])),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_list_of_bands_goes_back(sub):
    bands = [k * band for k, band in enumerate(sub)]
    assert snr(sub.scale(torch.arange(12.0)), sub.with_bands(bands)) == math.inf
    with pytest.raises(ValueError, match="one a band, 12"):
        sub.with_bands(bands[1:])
    with pytest.raises(ValueError, match="band 0 has shape"):
        sub.with_bands(bands[::-1])


def test_a_mask_for_each_source(sub):
    masks = torch.rand(2, 2, 12, 11)
    found = sub.unsqueeze(-1).apply_mask(masks, 100)
    for source in range(2):
        assert snr(sub.apply_mask(masks[:, source], 100), found.at[:, source]) == math.inf
    with pytest.raises(ValueError, match=r"unsqueeze\(-1\)"):
        sub.apply_mask(masks, 100)


def test_power_is_antialiased_as_a_spectrogram_is():
    bank, x = tb.FilterBank.mel(8000, 20), torch.randn(1000)
    assert snr(tb.BandSpectrogram(bank, 80)(x), bank(x).power(80)) > 90
    assert snr(bank(x).power(80, antialias=False), bank(x).power(80)) < 70


def pair():
    bank = tb.FilterBank([0, 500, 1200, 4000], 8000)
    return [bank(torch.randn(2, 300)).real for _ in range(2)]


ELEMENTWISE = {
    "methods": lambda a, b: abs(a).add(1).log().clamp(max=0.3).pow(2).lerp(b, 0.25),
    "functions": lambda a, b: torch.sigmoid(a) * torch.maximum(a, other=b) + torch.abs(b),
    "comparisons": lambda a, b: torch.where(a > b, a, 0.0) * (b <= 0.1) * (0 < a),  # noqa: SIM300
    "activations": lambda a, b: F.gelu(F.leaky_relu(a, 0.2)) + torch.nn.SiLU()(F.softplus(b)),
    "a tensor first": lambda a, b: torch.tensor(2.0) ** a / (torch.tensor(9.0) - b),
    "copies": lambda a, b: a.clone().detach().cpu() + torch.ones_like(b),
    "complex": lambda a, b: torch.real(torch.polar(abs(a), b).exp()),
    "other names": lambda a, b: torch.max(a, b).absolute().multiply((a > 0) & (b > 0) | (a < -1)),
    "a loss of each": lambda a, b: F.l1_loss(a, b, reduction="none"),
}
REDUCTIONS = {
    "mean": lambda a, b: a.mean() + torch.mean(b),
    "sum": lambda a, b: a.sum() + torch.sum(b),
    "extremes": lambda a, b: a.max() - torch.min(b) + a.amax(),
    "spread": lambda a, b: a.std() + b.norm(p=1) + torch.linalg.vector_norm(a) + a.median(),
    "truth": lambda a, b: (a > b).any() & a.isfinite().all(),
    "losses": lambda a, b: F.l1_loss(a, b) + torch.nn.MSELoss(reduction="sum")(a, b),
}


@pytest.mark.parametrize("function", ELEMENTWISE.values(), ids=ELEMENTWISE)
def test_elementwise_functions_give_what_they_give_on_the_values(function):
    a, b = pair()
    assert snr(function(a.pack(), b.pack()), function(a, b).pack()) > 120


@pytest.mark.parametrize("function", REDUCTIONS.values(), ids=REDUCTIONS)
def test_reductions_give_what_they_give_on_the_values(function):
    a, b = pair()
    torch.testing.assert_close(function(a, b), function(a.pack(), b.pack()))


def test_a_loss_on_bands_compiles_and_has_finite_gradients_at_silence():
    def loss(a, b):
        return F.l1_loss(torch.abs(a).add(1e-3).log(), torch.sigmoid(abs(b))) + abs(a).mean()

    bank, x = tb.FilterBank([0, 1000, 4000], 8000), torch.zeros(2, 300, requires_grad=True)
    a, b = bank(x), bank(torch.randn(2, 300))
    compiled = torch.compile(loss, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(a.detach(), b), loss(a, b))
    assert torch.autograd.grad(loss(a, b), x)[0].isfinite().all()


def test_adding_to_a_tensor_leaves_that_tensor_alone():
    (a, _), total = pair(), torch.zeros(())
    start = total
    total += a
    assert torch.equal(total.pack(), a.pack())
    assert start == 0


@pytest.mark.parametrize(
    "use",
    [
        lambda a, b: a.mean(0),
        lambda a, b: a.mean(dim=-1),
        lambda a, b: torch.max(a, 1),
        lambda a, b: a.argmax(),
        lambda a, b: a.shape,
        lambda a, b: a.mul_(2),
        lambda a, b: torch.softmax(a, -1),
        lambda a, b: torch.stack([a, b]),
        lambda a, b: torch.nn.Conv1d(2, 2, 1)(a),
        lambda a, b: F.cross_entropy(a, b, reduction="none"),
    ],
)
def test_other_functions_say_what_to_use(use):
    with pytest.raises((TypeError, AttributeError), match=r"sub\.map.*sub\.pack"):
        use(*pair())


def test_functions_refuse_bands_that_do_not_match():
    (a, _), other = pair(), tb.FilterBank([0, 4000], 8000)(torch.zeros(2, 300)).real
    for function in (torch.maximum, F.l1_loss):
        with pytest.raises(ValueError, match="do not match"):
            function(a, other)


def test_equality_is_elementwise_and_has_no_truth(sub):
    loud = abs(sub) > 0.1
    kept = abs(sub) * loud
    assert torch.equal((kept != 0).pack(), loud.pack())
    assert torch.equal((kept == 0).pack(), (~loud).pack())
    assert sub in {sub}
    with pytest.raises(TypeError, match=r"sub\.any\(\)"):
        bool(loud)
    with pytest.raises(TypeError, match=r"sub\.at"):
        sub[:, 0]


@pytest.mark.parametrize("reduce", [lambda y: y.max(), lambda y: y.sum(), torch.mean])
def test_a_step_refuses_a_reduction_over_time(reduce):
    bank = tb.FilterBank.mel(8000, 4, max_latency=0.02)
    step = tb.StreamingStep(bank, 64, lambda sub, state: (sub / reduce(abs(sub)), state))
    for call in (lambda: step.offline(torch.randn(1, 640)), lambda: step.initial_state(1)):
        with pytest.raises(ValueError, match="looks ahead"):
            call()
