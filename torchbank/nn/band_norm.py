"""Normalisation of each band over time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._arguments import flag, number
from .._ops.causal import Tape, decayed_sums, raised_by
from .._ops.signals import as_lengths
from ..banks.base import Bank
from ..subbands import Subbands
from .band_layer import BandLayer, layer_size


class BandNorm(BandLayer):
    """Brings each band of each signal to unit power over time, then applies a learned gain.

    A complex band is divided by `sqrt(mean |y|^2 + eps)` and keeps its phase. Its mean is left in:
    the bands are not demodulated, so that is just one of its frequencies. With `real=True` the
    mean is removed first and a learned bias added last, as in `nn.InstanceNorm1d`.

    The means are over the steps from sample 0 to the signal's end. The margins are scaled like the
    rest but do not count, so a short clip gets no more gain than a long one.

    With `causal=True` the means run from sample 0 to the present step, with weights that decay,
    and the layer works in a `StreamingStep`. The margin before sample 0 has no level yet, and
    becomes zero.

    Args:
        bank: The bank whose bands will come in. The layer does not keep it.
        channels: With a number, the last leading dimension holds that many channels, which share
            their means, so that differences in level between them stay. By default each is alone.
        eps: Added to the power. A full-scale sine has power 1, so the default is at -80 dB.
        real: Whether the bands are real, such as log magnitudes, rather than complex.
        affine: Whether to learn the gain and, if `real`, the bias.
        causal: Whether the means are running ones.
        time_constant: If causal, the seconds after which a step's weight has fallen to `1 / e`,
            up to 1000. For a bank without a sample rate, the samples.

    Attributes:
        weight: `(bands,)`, or `None`.
        bias: `(bands,)`, or `None`.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 32)
        >>> sub = BandNorm(bank)(bank(5 * torch.randn(16_000)))
        >>> round(sub.crop()[7].abs().square().mean().item(), 3)
        1.0
    """

    channels: int | None = None
    causal = False
    time_constant = 1.0

    def __init__(
        self,
        bank: Bank,
        *,
        channels: int | None = None,
        eps: float = 1e-8,
        real: bool = False,
        affine: bool = True,
        causal: bool = False,
        time_constant: float = 1.0,
    ) -> None:
        super().__init__(bank, real)
        self.channels = None if channels is None else layer_size("channels", channels)
        self.eps = number("eps", eps, least=1e-38, most=1e30)
        self.affine = flag("affine", affine)
        self.causal = flag("causal", causal)
        self.time_constant = number("time_constant", time_constant, above=1e-9, most=1000)
        if not causal and self.time_constant != BandNorm.time_constant:
            raise ValueError(
                f"time_constant = {time_constant:g} is for running means; add causal=True"
            )
        self.weight = nn.Parameter(torch.empty(self.n_bands)) if affine else None
        self.bias = nn.Parameter(torch.empty(self.n_bands)) if affine and real else None
        self.reset_parameters()

    def _options(self) -> dict[str, Any]:
        chosen = self._chosen("channels", "causal", "time_constant")
        return {"eps": self.eps, "real": self.real, "affine": self.affine} | chosen

    def reset_parameters(self) -> None:
        """Set the gains to one and the biases to zero."""
        if self.weight is not None:
            nn.init.ones_(self.weight)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def forward(self, sub: Subbands, lengths: Tensor | Sequence[int] | None = None) -> Subbands:
        """The normalised bands, with the layout of `sub`.

        Args:
            sub: The bands.
            lengths: For a padded batch, each signal's samples, in the shape of the first leading
                dimensions. Later steps do not count in the means.
        """
        groups, results = self._values(sub), []
        if self.channels is not None:
            self._require_channels(sub, self.channels)
        end: Tensor | int = sub.length
        if lengths is not None:
            signal = groups[0].new_empty(()).expand(*groups[0].shape[:-3], sub.length)
            end = as_lengths(lengths, signal).long()[..., None, None]
        if not self.causal:
            sub._require_future("BandNorm", "causal=True")
        tape = sub._tape("BandNorm")
        for g, bands in enumerate(sub.group_slices):
            if self.causal:
                values, power = self._running(groups[g], sub, g, tape)
            else:
                values, power = self._overall(groups[g], sub, g, end)
            gain = raised_by(power, self.eps).rsqrt()
            if self.weight is not None:
                gain = gain * self.weight[bands, None, None].to(gain.dtype)
            values = values * gain
            if self.bias is not None:
                values = values + self.bias[bands, None, None].to(values.dtype)
            results.append(self._group(values))
        return sub.with_groups(results)

    def _overall(
        self, values: Tensor, sub: Subbands, group: int, end: Tensor | int
    ) -> tuple[Tensor, Tensor]:
        """A group, less its mean if it is real, and its power."""
        samples, steps = sub._layout.hops[group]
        begins = torch.arange(values.shape[-2], device=values.device)[:, None] * samples
        begins = begins + sub.start * steps
        outside = (begins <= -samples) | (begins >= (end + max(sub.start, 0)) * steps)
        over = (-2, -1) if self.channels is None else (-4, -2, -1)
        inside = (~outside).expand(*values.shape[:-3], 1, -1, 1)
        count = inside.sum(over, keepdim=True).clamp(min=1)
        if self.real:
            values = values - values.masked_fill(outside, 0).sum(over, keepdim=True) / count
        return values, values.masked_fill(outside, 0).square().sum(over, keepdim=True) / count

    def _running(
        self, values: Tensor, sub: Subbands, group: int, tape: Tape | None
    ) -> tuple[Tensor, Tensor]:
        """The same with running means."""
        samples, steps = sub._layout.hops[group]
        rate = samples / (steps * self.time_constant * sub.sample_rate)
        margin = max(-sub.start, 0) * steps // samples
        rows = values.shape[:-3] if self.channels is None else (*values.shape[:-4], 1)
        # The steps so far up to the margin's, and the sums of the weights, powers and values.
        sizes = [1, 1, *[values.shape[-3]] * (1 + self.real)]
        held = (
            (tape or Tape(None)).take("BandNorm", (*rows, sum(sizes), 1), values).split(sizes, -2)
        )

        def sums(terms: Tensor, before: Tensor) -> Tensor:
            # After 32 time constants nothing is left.
            return decayed_sums(
                terms, terms.new_full((1,), rate), before, int(32 / rate).bit_length()
            )

        def shared(terms: Tensor) -> Tensor:
            return terms if self.channels is None else terms.mean(-3, keepdim=True)

        seen = held[0] + torch.arange(1, values.shape[-2] + 1, device=values.device)
        inside = (seen > margin).to(values.dtype)
        weight, totals = sums(inside, held[1]), []
        divisor, values = weight.clamp(min=1)[..., None], values * inside[..., None]
        if self.real:
            totals.append(sums(shared(values.squeeze(-1)), held[3]))
            values = values - totals[0][..., None] / divisor
        power = sums(shared(values.square().sum(-1)), held[2])
        if tape is not None:
            ends = seen.clamp(max=margin), weight, power, *totals
            tape.keep(torch.cat([end[..., -1:] for end in ends], -2))
        return values, power[..., None] / divisor
