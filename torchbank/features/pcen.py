"""Per-channel energy normalisation."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from .._arguments import checked, shaped
from .._module import DesignedModule
from .._ops.causal import current_tape, decayed_sums, raised_by
from .._ops.signals import as_values

# The smoother remembers 2^16 frames, after which even the slowest has decayed below 1e-14.
_DOUBLINGS = 16
_LEAST_RATE = -math.log1p(-5e-4)
_WARMUP = 3


class PCEN(DesignedModule):
    """Per-channel energy normalisation: a causal gain control and root compression for each band.

    Power `E` becomes `(E / (floor + M)^alpha + delta)^root - delta^root`. The level `M[t]` is the
    mean of `E` from frame `warmup` to frame `t`, with weights that decay by `1 - smoothing` a
    frame. In the `process` of a `StreamingStep` it goes on from the last chunk's `M`.

    Args:
        n_bands: The bands of the power that it takes, up to 2^20.
        smoothing: The weight of the newest frame, from 0.0005 to 1.
        alpha: How much of the level is taken out, above 0 and up to 1.
        delta: The knee of the compression, above 0 and up to 1e30.
        root: Its exponent, above 0 and up to 1.
        floor: The power under which the gain stops rising, above 0 and up to 1e30.
        warmup: The number of first frames, up to 2^20, that are partly padding. In those `M` is
            `E`. With 0, `M[t] = (1 - smoothing) M[t - 1] + smoothing E[t]` from `M[-1] = E[0]`, as
            in Wang et al. (2017), which takes some `3 / smoothing` frames to forget frame 0.
        learnable: Whether each band learns its own `smoothing`, `alpha`, `delta` and `root`.

    Attributes:
        offsets: If learnable, the parameter `(4, n_bands)`: those four, as offsets from their
            initial values on scales that keep them in range.

    Examples:
        >>> PCEN(40)(torch.rand(2, 40, 100)).shape
        torch.Size([2, 40, 100])
        >>> power = torch.tensor([[0.5, 0.9, 1, 1, 1, 1]])
        >>> PCEN(1, learnable=False)(power)[0, 3:]
        tensor([0.3178, 0.3178, 0.3178])
        >>> PCEN(1, warmup=0, learnable=False)(power)[0, 3:]
        tensor([0.5476, 0.5377, 0.5284])
    """

    _trained = ("offsets",)
    _implied: ClassVar = {"warmup": 0}
    _warmup = 0  # For pickles that hold no value of their own.

    @checked("PCEN")
    def __init__(
        self,
        n_bands: int,
        *,
        smoothing: float = 0.025,
        alpha: float = 0.98,
        delta: float = 2.0,
        root: float = 0.5,
        floor: float = 1e-10,
        warmup: int = _WARMUP,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        self.n_bands, self._floor, self._warmup = n_bands, floor, warmup
        self._initial = smoothing, alpha, delta, root
        self.offsets = nn.Parameter(torch.zeros(4, n_bands)) if learnable else None
        self._build()

    def _describe(self) -> dict[str, Any]:
        initial = dict(zip(("smoothing", "alpha", "delta", "root"), self._initial, strict=True))
        return {"n_bands": self.n_bands, "floor": self._floor, **initial, "warmup": self._warmup}

    def _derive(self) -> dict[str, np.ndarray]:
        # On these scales, any learned offset keeps the three fractions between 0 and 1.
        rests = np.maximum(1 - np.array(self._initial), 1e-30)
        rests[2] = 1
        return {"logs": (np.log(self._initial) - np.log(rests))[:, None]}

    def _former_defaults(self, design: dict[str, Any]) -> dict[str, Any]:
        return {"_warmup": 0} if (design["warmup"], self._warmup) == (0, _WARMUP) else {}

    def forward(self, power: Tensor) -> Tensor:
        """Normalise power of shape `(..., n_bands, frames)`."""
        power = as_values(power, "power")
        shaped("power", power, (self.n_bands, "frames"), "")
        tape = current_tape()
        if tape is None:
            return self._resume(power, None)[0]
        result, state = self._resume(power, tape.take("PCEN", (*power.shape[:-1], 3), power))
        tape.keep(state)
        return result

    def _resume(self, power: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Go on from the smoother's state, `(..., bands, 3)`; also return the next."""
        logs = self._constant("logs", power.device, power.dtype)
        if self._learns or self._learned:
            logs = logs + self._value("offsets", power.device, power.dtype).clamp(-15.0, 15.0)
        odds, alpha, log_delta, root = logs.unsqueeze(-1).unbind()
        # This is log(1 - smoothing), since that difference would round a slow smoother.
        log_decay = -softplus(odds).clamp(min=_LEAST_RATE)
        level, state = _level(power, log_decay, self._warmup, state)
        # A floor that rounds to zero would turn silence, or its gradient, into NaN.
        tiny, root = torch.finfo(power.dtype).tiny, root.sigmoid()
        gained = power / (alpha.sigmoid() * raised_by(level, max(self._floor, tiny)).log()).exp()
        # Far under the knee the curve is a line, which is read where nothing underflows.
        read = gained.clamp(min=max(1e-22 * self._initial[2], tiny))
        # The two powers would cancel, so their difference comes from the logarithm of their ratio.
        rise = root * softplus(read.log() - log_delta, threshold=40)
        return (read + log_delta.exp()) ** root * -torch.expm1(-rise) * (gained / read), state

    def extra_repr(self) -> str:
        settings = ", ".join(f"{name}={value:g}" for name, value in self._describe().items())
        return f"{settings}, learnable={self._learns}"


def _level(power: Tensor, log_decay: Tensor, warmup: int, state: Any) -> tuple[Tensor, Tensor]:
    """The smoother over the frames after `warmup`, divided by the weight that they have so far.

    The state's last axis holds that sum, that weight, and a count of the first frames. Zeros
    start it.
    """
    total, weight, seen = (power.new_zeros(1, 3) if state is None else state).split(1, -1)
    seen = seen + torch.arange(1, power.shape[-1] + 1, device=power.device)
    counts, smoothing = seen > warmup, -torch.expm1(log_decay)
    # Without a warm-up, frame 0 stands for all the time before it too.
    share = smoothing * counts if warmup else torch.where(seen > 1, smoothing, seen == 1)
    total = decayed_sums(share * power, log_decay, total, _DOUBLINGS)
    gone = torch.expm1(log_decay * counts.cumsum(-1, dtype=power.dtype))
    weight = torch.addcmul(weight, gone, weight - 1) if warmup else torch.ones_like(gone)
    level = torch.where(counts, total / torch.where(counts, weight, 1), power)
    last = [value[..., -1:] for value in (total, weight, seen.clamp(max=warmup + 1))]
    return level, torch.cat(torch.broadcast_tensors(*last), -1)
