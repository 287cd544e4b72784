"""A convolution over time at each band's own rate."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d

from .._arguments import flag
from .._ops.causal import Tape
from .._ops.modes import full_precision
from .._ops.segments import read_segment
from ..banks.base import Bank
from ..subbands import Subbands
from .band_layer import MOST_SPAN, BandLayer, empty_weight, layer_size


class BandConv(BandLayer):
    """`nn.Conv1d` along each band, with that band's own weights and at its own rate.

    Channels are the last leading dimension: `bank(x)` has them if `x` is `(..., channels, time)`.
    As in `nn.Conv1d`, the kernel is not flipped. Bands keep their steps: they count as zero past
    their ends, or repeat if the bank has `boundary="circular"`.

    Complex bands get complex weights. The bands are not demodulated, so real weights could not
    tell a frequency in a band from its mirror image. They get no bias, which would be a tone.

    Args:
        bank: The bank whose bands will come in. The layer does not keep it.
        in_channels: The channels that come in.
        out_channels: The channels that come out.
        kernel_size: In steps, so a narrow band's kernel lasts longer than a wide band's.
        stride: Keep every `stride`th step of the result, from the first on. Such bands are
            features: `BandConv`, `BandNorm`, `BandMap` and `power` take them, `inverse` does not.
        dilation: The steps between the kernel's taps.
        causal: Whether the kernel ends on the present step, rather than being centred on it.
            Only then does the layer run in a `StreamingStep`.
        real: Whether the bands and weights are real, rather than complex.
        bias: Whether to add a learned number to each band and channel; by default, if `real`.

    Attributes:
        weight: `(bands, out_channels, in_channels, kernel_size)`, with one more axis for real and
            imaginary parts unless `real`.
        bias: `(bands, out_channels)`, or `None`.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 32)
        >>> stereo = torch.zeros(4, 2, 5000)
        >>> bank.inverse(BandConv(bank, 2, 1, 5)(bank(stereo))).shape
        torch.Size([4, 1, 5000])
    """

    stride = 1

    def __init__(
        self,
        bank: Bank,
        in_channels: int,
        out_channels: int,
        kernel_size: int,
        *,
        stride: int = 1,
        dilation: int = 1,
        causal: bool = False,
        real: bool = False,
        bias: bool | None = None,
    ) -> None:
        super().__init__(bank, real)
        self.in_channels = layer_size("in_channels", in_channels)
        self.out_channels = layer_size("out_channels", out_channels)
        self.kernel_size = layer_size("kernel_size", kernel_size)
        self.stride = layer_size("stride", stride)
        self.dilation = layer_size("dilation", dilation)
        if (span := (self.kernel_size - 1) * self.dilation + 1) > MOST_SPAN:
            raise ValueError(
                f"kernel_size = {kernel_size} and dilation = {dilation} span {span:,} steps, above "
                f"the limit of {MOST_SPAN:,}; lower one of them"
            )
        self.causal = flag("causal", causal)
        bias = real if bias is None else flag("bias", bias)
        if bias and not real:
            raise ValueError("bias = True would add a tone to complex bands; use it with real=True")
        shape = self.n_bands, self.out_channels, self.in_channels, self.kernel_size
        self.weight = empty_weight(
            shape if real else (*shape, 2),
            in_channels=self.in_channels,
            out_channels=self.out_channels,
            kernel_size=self.kernel_size,
        )
        self.bias = nn.Parameter(torch.empty(shape[:2])) if bias else None
        self.reset_parameters()

    def _options(self) -> dict[str, Any]:
        names = ("in_channels", "out_channels", "kernel_size", "dilation", "causal", "real")
        return {name: getattr(self, name) for name in names} | self._chosen("stride")

    def reset_parameters(self) -> None:
        """Draw the weights as `nn.Conv1d` would, and set the bias to zero."""
        bound = (self.in_channels * self.kernel_size * self._parts) ** -0.5
        nn.init.uniform_(self.weight, -bound, bound)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _real_kernels(self) -> Tensor:
        """`(bands, out_channels * parts, in_channels * parts, kernel_size)`."""
        if self.real:
            return self.weight
        re, im = self.weight.unbind(-1)
        blocks = torch.stack([torch.stack([re, -im], 3), torch.stack([im, re], 3)], 2)
        return blocks.flatten(3, 4).flatten(1, 2)

    def _tape(self, sub: Subbands) -> Tape | None:
        if not self.causal and self.kernel_size > 1:
            sub._require_future("a centred BandConv", "causal=True")
        tape, hop = sub._tape("BandConv"), max([samples for samples, _ in sub._layout.hops])
        if tape is not None and sub.length % (hop * self.stride):
            raise ValueError(
                f"stride = {self.stride} makes the largest hop {hop * self.stride}, which does not "
                f"divide the step's chunk of {sub.length}; use a chunk that is a multiple of it"
            )
        return tape

    def forward(self, sub: Subbands) -> Subbands:
        """Bands whose last leading dimension is `out_channels` instead of `in_channels`."""
        groups = self._values(sub)
        self._require_channels(sub, self.in_channels)
        leading = tuple(sub.leading_shape)
        reach = (self.kernel_size - 1) * self.dilation
        before = reach if self.causal else reach // 2
        tape = self._tape(sub) if reach or self.stride > 1 else None
        kernels, results = self._real_kernels(), []
        for values, bands in zip(groups, sub.group_slices, strict=True):
            if tape is not None:
                values = tape.extended("BandConv", values, reach, -2)
            count, steps = values.shape[-3:-1]
            # (..., channels, bands, steps, parts) to (batch, bands * channels * parts, steps).
            rows = values.transpose(-4, -3).mT
            rows = rows.reshape(math.prod(leading[:-1]), count * kernels.shape[2], steps)
            if tape is None:
                period = steps if sub._layout.periodic else None
                rows = read_segment(rows, -before, steps + reach, period)
            kernel = kernels[bands].flatten(0, 1).to(rows.dtype)
            bias = None if self.bias is None else self.bias[bands].flatten().to(rows.dtype)
            with full_precision(rows):
                rows = conv1d(rows, kernel, bias, self.stride, 0, self.dilation, count)
            steps = rows.shape[-1]
            rows = rows.reshape(*leading[:-1], count, self.out_channels, self._parts, steps)
            results.append(self._group(rows.mT.transpose(-4, -3)))
        return Subbands._make(results, sub.length, sub._layout.strided(self.stride))
