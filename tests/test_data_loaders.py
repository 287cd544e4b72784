"""Banks and layers as transforms inside a DataLoader's workers."""

import gc
import multiprocessing
import pickle

import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import torchbank as tb
from tests.support import ROOT, snr


def transforms():
    bank = tb.FilterBank.mel(16_000, 80)
    return {
        "bank": bank,
        "features": tb.BandSpectrogram.mel(16_000, 80, hop_length=160),
        "equalizer": tb.Equalizer(bank, torch.linspace(-6, 6, 80)),
        "random_eq": tb.RandomEQ(bank),
        "dropout": tb.BandDropout(bank, p=0.5),
    }


class OneClip:
    """Every item is the same clip, through every transform."""

    def __init__(self):
        self.x, self.transforms = torch.randn(3000), transforms()

    def __len__(self):
        return 8

    def __getitem__(self, index):
        return {name: transform(self.x) for name, transform in self.transforms.items()}


def all_differ(rows):
    return torch.pdist(rows).min() > 0.05 * rows[0].norm()


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.sweep
def test_workers(method, monkeypatch):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {method}")
    monkeypatch.syspath_prepend(ROOT)
    clips = OneClip()
    # Used first, so that the workers inherit tables and a running FFT library.
    expected = default_collate([clips[0], clips[1]])
    loader = DataLoader(
        clips,
        batch_size=2,
        num_workers=2,
        multiprocessing_context=method,
        persistent_workers=True,
        timeout=300,
    )
    batches = [*loader, *loader]
    assert len(batches) == 8
    for batch in batches:
        assert isinstance(batch["bank"], tb.Subbands)
        assert snr(clips.x.expand(2, -1), clips.transforms["bank"].inverse(batch["bank"])) > 120
        for name in ("bank", "features", "equalizer"):
            assert snr(expected[name], batch[name]) > 120
    for name in ("random_eq", "dropout"):
        assert all_differ(torch.cat([batch[name] for batch in batches]))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_one_seed_repeats_the_workers_draws():
    loader = DataLoader(OneClip(), 4, num_workers=2, multiprocessing_context="fork", timeout=300)

    def epoch():
        return torch.cat([batch["random_eq"] for batch in loader])

    torch.manual_seed(5)
    first, second = epoch(), epoch()
    torch.manual_seed(5)
    assert torch.equal(first, epoch())
    assert all_differ(torch.cat([first, second]))


@pytest.mark.parametrize("name", transforms())
def test_pickles_stay_small_after_use(name):
    transform = transforms()[name]
    transform(torch.randn(100_000))
    assert len(pickle.dumps(transform)) < 10_000


def test_subbands_of_different_lengths_say_how_to_collate():
    bank = tb.FilterBank.mel(16_000, 20)
    with pytest.raises(ValueError, match="pad or crop"):
        default_collate([bank(torch.zeros(1000)), bank(torch.zeros(1001))])


def tensor_bytes():
    gc.collect()
    plain = [item for item in gc.get_objects() if type(item) is torch.Tensor]
    storages = [t.untyped_storage() for t in plain if t.is_cpu and torch._C._has_storage(t)]
    return sum({id(storage): storage.nbytes() for storage in storages}.values())


def test_new_lengths_do_not_grow_memory():
    used = transforms().values()

    def run(lengths):
        for length in lengths:
            for transform in used:
                transform(torch.zeros(length))
        return tensor_bytes()

    warm = run(range(8000, 24_001, 500))
    assert run(range(8001, 24_000, 107)) <= warm
