"""Normalisation of each band over time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._arguments import flag, number, whole
from .._core.dsp.lengths import as_lengths
from ..banks.base import Bank
from ..subbands import Subbands
from .band_layer import BandLayer


class BandNorm(BandLayer):
    """Brings each band of each signal to unit power over time, then applies a learned gain.

    A complex band is divided by `sqrt(mean |y|^2 + eps)` and keeps its phase. Its mean is left in:
    the bands are not demodulated, so that is just one of its frequencies. With `real=True` the
    mean is removed first and a learned bias added last, as in `nn.InstanceNorm1d`.

    The means are over the steps from sample 0 to the signal's end. The margins are scaled like the
    rest but do not count, so a short clip gets no more gain than a long one.

    Args:
        bank: The bank whose bands will come in. The layer does not keep it.
        channels: With a number, the last leading dimension holds that many channels, which share
            their means, so that differences in level between them stay. By default each is alone.
        eps: Added to the power. A full-scale sine has power 1, so the default is at -80 dB.
        real: Whether the bands are real, such as log magnitudes, rather than complex.
        affine: Whether to learn the gain and, if `real`, the bias.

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

    def __init__(
        self,
        bank: Bank,
        *,
        channels: int | None = None,
        eps: float = 1e-8,
        real: bool = False,
        affine: bool = True,
    ) -> None:
        super().__init__(bank, real)
        self.channels = None if channels is None else whole("channels", channels)
        self.eps = number("eps", eps, above=0)
        self.affine = flag("affine", affine)
        self.weight = nn.Parameter(torch.empty(self.n_bands)) if affine else None
        self.bias = nn.Parameter(torch.empty(self.n_bands)) if affine and real else None
        self.reset_parameters()

    def _options(self) -> dict[str, Any]:
        return {"eps": self.eps, "real": self.real, "affine": self.affine} | self._chosen(
            "channels"
        )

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
        for g, bands in enumerate(sub.group_slices):
            values, (samples, steps) = groups[g], sub._layout.hops[g]
            begins = torch.arange(values.shape[-2], device=values.device)[:, None] * samples
            begins = begins + sub.start * steps
            outside = (begins <= -samples) | (begins >= (end + max(sub.start, 0)) * steps)
            over = (-2, -1) if self.channels is None else (-4, -2, -1)
            inside = (~outside).expand(*values.shape[:-3], 1, -1, 1)
            count = inside.sum(over, keepdim=True).clamp(min=1)
            if self.real:
                values = values - values.masked_fill(outside, 0).sum(over, keepdim=True) / count
            power = values.masked_fill(outside, 0).square().sum(over, keepdim=True) / count
            gain = (power + self.eps).rsqrt()
            if self.weight is not None:
                gain = gain * self.weight[bands, None, None].to(gain.dtype)
            values = values * gain
            if self.bias is not None:
                values = values + self.bias[bands, None, None].to(values.dtype)
            results.append(self._group(values))
        return sub.with_groups(results)
