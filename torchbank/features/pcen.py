"""Per-channel energy normalisation."""

from typing import Any

import torch
from torch import Tensor, nn

from .._arguments import flag, number, whole
from .._module import DesignedModule
from .._ops.causal import current_tape, decayed_sums, raised_by
from .._ops.signals import as_values

# The smoother remembers 2^16 frames, after which even the slowest has decayed below 1e-14.
_DOUBLINGS = 16
_LEAST_SMOOTHING = 5e-4
# Learning can raise `delta` by e^15, and float32 must still hold it.
_MOST_LEVEL = 1e30
_MOST_COUNT = 1 << 20


class PCEN(DesignedModule):
    """Per-channel energy normalisation: a causal gain control and root compression for each band.

    With `M[t] = (1 - smoothing) M[t - 1] + smoothing E[t]` and `M[-1] = E[0]`, power `E` becomes
    `(E / (floor + M)^alpha + delta)^root - delta^root`. In the `process` of a `StreamingStep`
    it goes on from the last chunk's `M`.

    Args:
        n_bands: The bands of the power that it takes, up to 2^20.
        smoothing: The weight of the newest frame, from 0.0005 to 1.
        alpha: How much of the level is taken out, above 0 and up to 1.
        delta: The knee of the compression, above 0 and up to 1e30.
        root: Its exponent, above 0 and up to 1.
        floor: The power under which the gain stops rising, above 0 and up to 1e30.
        warmup: For a start that is steady at once: the number of first frames, up to 2^20, that
            are partly padding. In those `M` is `E`. After them it is the mean of the frames since,
            with the same decaying weights. 3 suits a `BandSpectrogram` with its default window.
            No later frame is looked at.
            With 0, `M` starts from frame 0, and takes some `3 / smoothing` frames to forget it.
        learnable: Whether each band learns its own `smoothing`, `alpha`, `delta` and `root`.

    Attributes:
        offsets: If learnable, the parameter `(4, n_bands)`: those four, as offsets from their
            initial values on scales that keep them in range.

    Examples:
        >>> PCEN(40)(torch.rand(2, 40, 100)).shape
        torch.Size([2, 40, 100])
        >>> power = torch.tensor([[0.5, 0.9, 1, 1, 1, 1]])
        >>> PCEN(1, learnable=False)(power)[0, 3:]
        tensor([0.5476, 0.5377, 0.5284])
        >>> PCEN(1, warmup=2, learnable=False)(power)[0, 3:]
        tensor([0.3178, 0.3178, 0.3178])
    """

    _warmup = 0  # For pickles that hold no value of their own.

    def __init__(
        self,
        n_bands: int,
        *,
        smoothing: float = 0.025,
        alpha: float = 0.98,
        delta: float = 2.0,
        root: float = 0.5,
        floor: float = 1e-10,
        warmup: int = 0,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        self.n_bands = whole("n_bands", n_bands, most=_MOST_COUNT)
        self._initial = (
            number("smoothing", smoothing, above=0.999 * _LEAST_SMOOTHING, most=1),
            number("alpha", alpha, above=0, most=1),
            number("delta", delta, above=0, most=_MOST_LEVEL),
            number("root", root, above=0, most=1),
        )
        self._floor = number("floor", floor, above=0, most=_MOST_LEVEL)
        self._warmup = whole("warmup", warmup, least=0, most=_MOST_COUNT)
        learns = flag("learnable", learnable)
        self.offsets = nn.Parameter(torch.zeros(4, self.n_bands)) if learns else None
        self._build()

    def _describe(self) -> dict[str, Any]:
        names = ("smoothing", "alpha", "delta", "root")
        initial = dict(zip(names, self._initial, strict=True))
        start = {"warmup": self._warmup} if self._warmup else {}
        return {"n_bands": self.n_bands, "floor": self._floor, **initial, **start}

    def forward(self, power: Tensor) -> Tensor:
        """Normalise power of shape `(..., n_bands, frames)`."""
        power = as_values(power, "power")
        if power.dim() < 2 or power.shape[-2] != self.n_bands:
            raise ValueError(
                f"power has shape {tuple(power.shape)}; pass (..., {self.n_bands}, frames)"
            )
        tape = current_tape()
        if tape is None:
            return self._resume(power, None)[0]
        if self._warmup:
            result, state = self._resume(power, tape.take("PCEN", (*power.shape[:-1], 3), power))
            tape.keep(state)
        else:
            result, state = self._resume(power, tape.previous("PCEN", power.narrow(-1, 0, 1)))
            tape.remember(state)
        return result

    def _resume(self, power: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor]:
        """Go on from the smoother's state; also return the next.

        The state is `(..., bands, 1)`. With a warm-up it is `(..., bands, 3)`, and zeros start it.
        """
        offsets = power.new_zeros(4, 1) if self.offsets is None else self.offsets.to(power.dtype)
        odds = offsets.clamp(-15.0, 15.0).exp().unsqueeze(-1).unbind()
        first = self._initial
        smoothing, alpha, root = [_with_odds(first[i], odds[i]) for i in (0, 1, 3)]
        # A floor or a knee that rounds to zero would turn silence, or its gradient, into NaN.
        tiny = torch.finfo(power.dtype).tiny
        floor, delta = max(self._floor, tiny), (first[2] * odds[2]).clamp(min=tiny)
        smoothing = smoothing.clamp(min=_LEAST_SMOOTHING)
        if self._warmup:
            level, state = _running_mean(power, smoothing, self._warmup, level)
        else:
            level = _smoothed(power, smoothing, level)
            state = level[..., -1:]
        gained = power * raised_by(level, floor) ** -alpha
        return (gained + delta) ** root - delta**root, state

    def extra_repr(self) -> str:
        settings = ", ".join(f"{name}={value:g}" for name, value in self._describe().items())
        return f"{settings}, learnable={self.offsets is not None}"


def _with_odds(value: float, factor: Tensor) -> Tensor:
    """A fraction whose odds are `factor` times those of `value`, so that it stays under 1."""
    return value * factor / (1 - value + value * factor)


def _running_mean(
    power: Tensor, smoothing: Tensor, warmup: int, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The smoother over the frames after `warmup`, divided by the weight that they have so far.

    The state's last axis holds that sum, that weight, and the count of frames up to `warmup`.
    """
    before = power.new_zeros(1, 3) if state is None else state
    total, weight, seen = before.split(1, -1)
    seen = seen + torch.arange(1, power.shape[-1] + 1, device=power.device)
    counts = seen > warmup
    total = _smoothed(power * counts, smoothing, total)
    weight = _smoothed(counts.to(power.dtype), smoothing, weight)
    level = torch.where(counts, total / torch.where(counts, weight, 1), power)
    last = [value[..., -1:] for value in (total, weight, seen.clamp(max=warmup))]
    return level, torch.cat(torch.broadcast_tensors(*last), -1)


def _smoothed(power: Tensor, smoothing: Tensor, before: Tensor | None) -> Tensor:
    before = power.narrow(-1, 0, 1) if before is None else before
    return decayed_sums(smoothing * power, 1 - smoothing, before, _DOUBLINGS)
