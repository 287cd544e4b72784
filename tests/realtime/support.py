import torch
from torch import nn

import torchbank as tb
from tests.support import shaken


def chunks_of(step, x, state=None):
    """Each chunk's result, and the last state."""
    if state is None:
        state = step.initial_state(*x.shape[:-1], dtype=x.dtype)
    results = []
    for chunk in x.split(step.chunk, -1):
        y, state = step(chunk, state)
        results.append(y)
    return results, state


def streamed(step, x, state=None):
    results = chunks_of(step, x, state)[0]
    if isinstance(results[0], tb.Subbands):
        return tb.Subbands.cat(results)
    return torch.cat(results, -1)


def beginning(whole, like):
    """The groups of `whole`, as far as those of `like` go."""
    return [a[..., : b.shape[-1]] for a, b in zip(whole.groups, like.groups, strict=True)]


def small_bank(**options):
    return tb.FilterBank([0, 500, 1200, 4000], 8000, **options)


class Model(nn.Module):
    """Every kind of state: the layers', the mask's, and a recurrent one of its own."""

    def __init__(self, bank):
        super().__init__()
        self.norm = tb.BandNorm(bank, causal=True, time_constant=0.05)
        self.conv = tb.BandConv(bank, 1, 1, 3, causal=True)
        self.pcen = tb.PCEN(len(bank))
        self.gru = nn.GRU(len(bank), len(bank), batch_first=True)
        shaken(self, 0.2)

    def initial_state(self, batch):
        return torch.full((1, batch, self.gru.hidden_size), 0.5, dtype=self.conv.weight.dtype)

    def forward(self, sub, state):
        bands = self.conv(self.norm(sub).unsqueeze(-1)).squeeze(-1)
        mask, state = self.gru(self.pcen(bands.power(32, causal=True)).mT, state)
        return sub.apply_mask(mask.mT.sigmoid(), 32, causal=True), state


def model_step(chunk=64):
    return tb.StreamingStep(bank := small_bank(), chunk, Model(bank)).eval()
