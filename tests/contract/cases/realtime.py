import torch

import torchbank as tb
from tests.contract.cases import Case


class Causal(torch.nn.Module):
    def __init__(self, bank):
        super().__init__()
        self.norm = tb.BandNorm(bank, causal=True, eps=1e-2, time_constant=0.002)
        self.conv = tb.BandConv(bank, 1, 1, 2, causal=True)

    def forward(self, sub, state):
        power = self.conv(self.norm(sub).unsqueeze(-1)).squeeze(-1).power(16, causal=True)
        return sub.apply_mask(power.tanh(), 16, causal=True), state


class Stepped(torch.nn.Module):
    """Two chunks that hold a signal's beginning, or the whole of it offline."""

    def __init__(self, *, offline):
        super().__init__()
        bank, self.offline = tb.FilterBank([0, 1500, 4000], 8000), offline
        self.step = tb.StreamingStep(bank, 128, Causal(bank))

    def forward(self, x):
        if self.offline:
            return self.step.offline(x)
        x = torch.nn.functional.pad(x, (0, 256)).narrow(-1, 0, 256)
        state = self.step.initial_state(*x.shape[:-1], dtype=x.dtype)
        _, state = self.step(x[..., :128], state)
        return self.step(x[..., 128:], state)[0]


LAYERS = [
    Case("step-offline", lambda: Stepped(offline=True)),
    Case("step", lambda: Stepped(offline=False)),
]
