"""SubbandLoss beside auraloss's MultiResolutionSTFTLoss, each with its default three resolutions.

python benchmarks/loss.py
"""

import argparse
from functools import partial

import torch
from auraloss.freq import MultiResolutionSTFTLoss
from timing import medians, print_table
from torch import Tensor, nn

import torchbank as tb

# Sample rate, batch and samples.
CASES = [
    (16_000, 16, 64_000),
    (16_000, 8, 16_000),
    (16_000, 1, 16_000),
    (22_050, 16, 8192),
    (44_100, 4, 132_300),
]


def step(loss: nn.Module, estimate: Tensor, target: Tensor) -> None:
    torch.autograd.grad(loss(estimate, target), estimate)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.manual_seed(0)
    rows = []
    for rate, batch, length in CASES:
        estimate, target = 0.1 * torch.randn(2, batch, 1, length, device=device)
        losses = {"ours": tb.SubbandLoss.mel(rate), "peer": MultiResolutionSTFTLoss()}
        estimate.requires_grad_()
        steps = {k: partial(step, loss.to(device), estimate, target) for k, loss in losses.items()}
        ours, peer = medians(steps, least=9).values()
        signal = f"{batch} x {length / rate:.2g} s at {rate / 1000:g} kHz"
        rows.append([signal, f"{1e3 * ours:.1f}", f"{1e3 * peer:.1f}", f"{ours / peer:.2f}"])
    print_table(["Forward and backward", "SubbandLoss, ms", "auraloss, ms", "Ratio"], rows)


if __name__ == "__main__":
    main()
