"""Training and scoring, in one process or in several under torchrun."""

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import trange

from .data import Split, mix, scoring_crops, training_batch

BATCH_SIZE = 12


def si_sdr(estimate: Tensor, speech: Tensor) -> Tensor:
    """The scale-invariant signal-to-distortion ratio in dB, `(...)` from `(..., time)`."""
    scale = (estimate * speech).sum(-1, keepdim=True) / speech.square().sum(-1, keepdim=True)
    target = scale * speech
    return 10 * torch.log10(target.square().sum(-1) / (estimate - target).square().sum(-1))


def train(
    model: nn.Module,
    split: Split,
    *,
    steps: int,
    seed: int,
    rate: float,
    bank_rate: float,
    label: str = "",
) -> None:
    """Raise the SI-SDR with Adam. `model.bank`, if it learns, has a learning rate of its own."""
    named = list(model.named_parameters())
    optimizer = torch.optim.Adam(
        [
            {"params": [p for name, p in named if not name.startswith("bank.")]},
            {"params": [p for name, p in named if name.startswith("bank.")]},
        ]
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [rate, bank_rate], total_steps=steps, pct_start=0.08, cycle_momentum=False
    )
    rank, world = 0, 1
    if distributed.is_initialized():
        rank, world = distributed.get_rank(), distributed.get_world_size()
        model = DistributedDataParallel(model)
    generator = torch.Generator().manual_seed(seed)
    progress = trange(steps, desc=label, disable=rank > 0, mininterval=1)
    for _ in progress:
        # Every process draws the same batch and takes a share, so their number changes nothing.
        mixture, speech = (x[rank::world] for x in training_batch(split, BATCH_SIZE, generator))
        scores = si_sdr(model(mixture), speech)
        optimizer.zero_grad()
        (-scores.sum() * world / BATCH_SIZE).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5.0)
        optimizer.step()
        schedule.step()
        progress.set_postfix_str(f"SI-SDR {scores.mean().item():.1f} dB", refresh=False)


@torch.no_grad()
def gain(model: nn.Module, split: Split) -> float:
    """The mean gain in SI-SDR, in dB, over every speaker mixed with every noise at 0 dB."""
    speakers, noises = scoring_crops(split)
    gains = [
        si_sdr(model(mix(speech, noise)), speech) - si_sdr(speech + noise, speech)
        for speech in speakers
        for noise in noises.split(4)
    ]
    return torch.cat(gains).mean().item()
