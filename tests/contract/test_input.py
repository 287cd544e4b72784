"""Input that could be misread: a transposed signal, a padded batch, and lengths as fractions."""

import inspect

import pytest
import torch

import torchbank as tb
from tests.contract.cases import BANKS, LAYERS, Whole, each
from tests.support import snr

FRONT_ENDS = [case for case in LAYERS if hasattr(case.make(), "frames")]


# The case of a step cuts its own chunks out of whatever it is given.
@each([case for case in BANKS + LAYERS if case.name != "step" and "network" not in case.name])
@pytest.mark.parametrize("shape", [(1000, 1), (16_000, 2), (3, 4000, 6)])
def test_time_before_channels_is_refused(case, shape):
    with pytest.raises(ValueError, match=r"\(time, channels\).*transpose"):
        Whole(case.make())(case.signal(*shape))


def test_every_front_end_and_loss_takes_lengths():
    public = [getattr(tb, name) for name in tb.__all__]
    modules = [c for c in public if isinstance(c, type) and issubclass(c, torch.nn.Module)]
    ours = [c for c in modules if ".features." in c.__module__ and c is not tb.PCEN]
    for kind in [*ours, tb.SubbandLoss, tb.CQTLoss]:
        assert "lengths" in inspect.signature(kind.forward).parameters, kind
    assert all(hasattr(kind, "frames") for kind in ours)


@each(FRONT_ENDS)
def test_a_clip_in_a_padded_batch_gives_what_it_gives_alone(case):
    layer, x, lengths = case.build(), case.signal(3, 700), [700, 450, 333]
    for row, length in zip(x, lengths, strict=True):
        row[length:] = torch.nan
    batch, counts = layer(x, lengths=lengths), layer.frames(lengths)
    for row, found, length, count in zip(x, batch, lengths, counts.tolist(), strict=True):
        alone = layer(row[:length])
        axis = -1 if alone.shape[-1] == count else -2
        assert snr(alone, found.narrow(axis, 0, count)) > 55


@each(FRONT_ENDS)
def test_lengths_as_fractions_are_refused(case):
    layer, fractions = case.make(), torch.tensor([1.0, 0.5])
    with pytest.raises(TypeError, match="lengths has dtype"):
        layer.frames(fractions)
    with pytest.raises(TypeError, match="lengths has dtype"):
        layer(case.signal(2, 700), lengths=fractions)
