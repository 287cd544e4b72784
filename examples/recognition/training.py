"""Training and scoring of a classifier behind a front end."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from tqdm import trange

from .data import Recordings

BATCH_SIZE = 32


@torch.no_grad()
def band_power(front_end: nn.Module, clips: Tensor) -> Tensor:
    return torch.cat([front_end(batch) for batch in clips.split(BATCH_SIZE)])


def train(
    front_end: nn.Module,
    classifier: nn.Module,
    recordings: Recordings,
    *,
    steps: int,
    bank_steps: int,
    rate: float,
    bank_rate: float,
    label: str = "",
) -> None:
    """Lower the cross-entropy with AdamW.

    A front end with parameters learns during the first `bank_steps`. Once it is fixed its output
    is computed once for all clips, which makes a step several times cheaper.
    """
    filters = list(front_end.parameters())
    optimizer = torch.optim.AdamW(
        [
            {"params": classifier.parameters(), "weight_decay": 0.05},
            {"params": filters, "weight_decay": 0.0},
        ],
        fused=True,
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [rate, bank_rate], total_steps=steps, pct_start=0.08, cycle_momentum=False
    )
    classifier.train()
    cached = None
    progress = trange(steps, desc=label, mininterval=1)
    for step in progress:
        if step == (bank_steps if filters else 0):
            cached = band_power(front_end, recordings.clips)
        rows = torch.randint(len(recordings.clips), (BATCH_SIZE,))
        power = front_end(recordings.clips[rows]) if cached is None else cached[rows]
        loss = cross_entropy(classifier(power), recordings.digits[rows], label_smoothing=0.1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        progress.set_postfix_str(f"loss {loss.item():.2f}", refresh=False)


@torch.no_grad()
def accuracy(front_end: nn.Module, classifier: nn.Module, recordings: Recordings) -> float:
    """The percentage of clips whose digit gets the highest score."""
    guesses = classifier.eval()(band_power(front_end, recordings.clips)).argmax(-1)
    return 100 * int((guesses == recordings.digits).sum()) / len(guesses)
