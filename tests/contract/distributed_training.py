"""Run by test_distributed.py under torchrun; also gives it the same training in one process."""

import sys

import torch
import torch.distributed.nn  # Before the group exists, or it would keep its threads alive at exit.
from torch import distributed, nn

import torchbank as tb
from tests.support import gloo_threads


class Model(nn.Module):
    """Returns Subbands, so that DistributedDataParallel has to look inside them."""

    def __init__(self):
        super().__init__()
        self.bank = tb.FilterBank.mel(8000, 8, learnable=("response", "edges"))
        self.features = tb.BandSpectrogram(self.bank, 100, compression="pcen")
        self.fixed = tb.FilterBank.mel(8000, 5)

    def forward(self, x):
        masked = self.bank(x).apply_mask(torch.sigmoid(self.features(x)), 100)
        return self.fixed(self.bank.inverse(masked))


def train(model, ranks):
    optimiser = torch.optim.SGD(model.parameters(), 1.0)
    for step in range(4):
        optimiser.zero_grad()
        for rank in ranks:
            generator = torch.Generator().manual_seed(10 * step + rank)
            x = torch.randn(2, 900 + 1700 * rank + 300 * step, generator=generator).double()
            (model(x).power(100).mean() / len(ranks)).backward()
        optimiser.step()


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    results = []
    for find_unused in (False, True):
        model = Model().double()
        wrapped = nn.parallel.DistributedDataParallel(model, find_unused_parameters=find_unused)
        train(wrapped, [distributed.get_rank()])
        results.append(dict(model.named_parameters()))
        del wrapped
    torch.save(results, f"{sys.argv[1]}/{distributed.get_rank()}.pt")
    distributed.destroy_process_group()
    assert not gloo_threads()
