"""The one network that every model uses, and the scale of its input."""

import torch
from torch import Tensor, nn

HOP_LENGTH = 256
WIN_LENGTH = 512
BAND_FEATURES = 8
KERNEL_SIZE = 5


class Network(nn.Module):
    """Dilated convolutions over frames: `(batch, n_in, frames)` to `(batch, n_out, frames)`."""

    def __init__(self, n_in: int, n_out: int, width: int = 96) -> None:
        super().__init__()
        self.first = nn.Linear(n_in, width)
        self.last = nn.Linear(width, n_out)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.GroupNorm(1, width),
                nn.Conv1d(width, width, 3, padding=dilation, dilation=dilation),
                nn.PReLU(),
            )
            for dilation in (1, 2, 4, 8)
        )

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(features.mT).mT
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.last(hidden.mT).mT


def power(y: Tensor) -> Tensor:
    """`|y|^2` of complex values."""
    re, im = torch.view_as_real(y).unbind(-1)
    return torch.addcmul(re * re, im, im)


def level(power: Tensor) -> Tensor:
    """Log power, of order one for a mixture of unit level."""
    return torch.log(power + 1e-4) / 4 + 0.5
