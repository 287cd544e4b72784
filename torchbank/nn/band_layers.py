"""Layers with weights for each band: frames in and out, convolution and normalisation."""

import functools
import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad

from .._arguments import checked, flag, shaped, typed, whole, within
from .._module import DesignedModule, Layer
from .._ops.causal import Tape, decayed_sums, raised_by
from .._ops.modes import full_precision, precise
from .._ops.segments import read_segment
from .._ops.signals import Lengths, as_lengths, as_parts, sample_counts, widened
from ..banks.base import Bank, require_bank
from ..banks.filtering import FilteringBank
from ..layout import strided_hops
from ..subbands import Subbands


class BandLayer(DesignedModule):
    """Knows a bank's bands and hops, and refuses subbands and checkpoints that have others.

    It keeps no reference to the bank, so the bank's parameters are not the layer's, and a frozen
    copy of the bank serves as well. Values travel as real tensors whose last axis holds the parts
    of a number: two if it is complex, one if it is real.
    """

    _trained = "weight", "bias"
    _baked = Layer._baked  # As buffers: these are too many numbers for a design's record.
    weight: Any
    bias: Any

    def __init__(self, bank: Bank, real: bool) -> None:
        super().__init__()
        layout = require_bank(bank)._layout
        if layout.framed:
            raise ValueError(
                f"{type(self).__name__} needs one time axis, but this {type(bank).__name__} works "
                "frame by frame; use a FilterBank"
            )
        self.n_bands, self.real = layout.n_bands, real
        self._counts, self._hops = layout.counts, layout.hops

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack the settings that came later.
        super().__setstate__(dict.fromkeys(self._settings) | self._implied | state)

    def _allocate(self, weight: tuple[int, ...] | None, bias: tuple[int, ...] | None) -> None:
        """Make the parameters that have a shape, at their initial values."""
        what = f"{super().extra_repr().replace('=', ' = ')} need {{}} weights on this bank"
        within(what, math.prod(weight or ()), 1 << 32, "lower a size, or use fewer bands")
        self.weight, self.bias = [s and nn.Parameter(torch.empty(s)) for s in (weight, bias)]
        self.reset_parameters()

    @property
    def _parts(self) -> int:
        return 1 if self.real else 2

    def _describe(self) -> dict[str, Any]:
        return {"bands per group": self._counts, "hops": self._hops, **super()._describe()}

    def extra_repr(self) -> str:
        return f"{self.n_bands} bands, {super().extra_repr()}"

    def _require_layout(self, sub: Subbands, name: str = "sub") -> None:
        typed(name, sub, Subbands, "Subbands; pass bank(x)")
        layout = sub._layout
        hops = strided_hops(self._hops, layout.stride)
        if layout.framed or layout.counts != self._counts or layout.hops != hops:
            raise ValueError(
                f"{name} is {sub!r}, whose bands or hops are not those of this "
                f"{type(self).__name__} of {self.n_bands} bands; use the bank it was built for"
                + ", which in a step is StreamingStep(bank, chunk).bank"
                * layout.causal
            )

    def _numbers(self, sub: Subbands, channels: int | None) -> list[Tensor]:
        """Each group as `(..., bands, samples, parts)`, in the precision to compute in."""
        self._require_layout(sub)
        for group in sub.groups:
            if not (group.is_floating_point() or group.is_complex()):
                raise TypeError(f"sub has dtype {group.dtype}; convert it with sub.to(torch.float)")
            if group.is_complex() == self.real:
                raise TypeError(
                    f"sub has dtype {group.dtype}, but this {type(self).__name__} has "
                    f"real={self.real}; build it with real={not self.real}"
                    + (", or pass abs(sub)" if self.real else "")
                )
        if channels is not None and tuple(sub.leading_shape)[-1:] != (channels,):
            raise ValueError(
                f"sub has leading dimensions {tuple(sub.leading_shape)}; pass (..., {channels}), "
                "with the channels last. For one channel, analyse x.unsqueeze(-2)"
            )
        return [as_parts(widened(group)) for group in sub.groups]

    def _group(self, values: Tensor) -> Tensor:
        """A group from `(..., bands, samples, parts)`."""
        if self.real:
            return values.squeeze(-1)
        # An empty tensor passes for contiguous whatever its strides, so `contiguous` would not do.
        return torch.view_as_complex(values.clone(memory_format=torch.contiguous_format))


class _FrameProjection(BandLayer):
    """Which samples each frame holds, and one matrix a band between them and the features."""

    _settings = "hop_length", "n_features", "win_length", "real", "channels", "sources"
    channels: int | None
    sources: int | None = None

    def _frame(self, hop_length: int, n_features: int, win_length: int | None) -> None:
        self.hop_length, self.n_features = hop_length, n_features
        self.win_length = whole("win_length", win_length or hop_length, least=hop_length)
        self._steps = tuple(-(-self.win_length * steps // samples) for samples, steps in self._hops)

    def _require_layout(self, sub: Subbands, name: str = "sub") -> None:
        super()._require_layout(sub, name)
        if sub._layout.stride > 1:
            raise ValueError(
                f"{name} comes from a BandConv with a stride, but a {type(self).__name__} counts "
                "the bank's own samples; use stride=1, and a longer hop_length here"
            )
        sub._require_future(type(self).__name__, "power and apply_mask, or a causal BandConv")

    @property
    def _joint(self) -> tuple[int, ...]:
        """The leading dimensions of the bands that one frame holds together."""
        return tuple([size for size in (self.sources, self.channels) if size is not None])

    def _shapes(self) -> list[tuple[int, int]]:
        """For each group: its bands, and the real numbers in one frame of a band."""
        each = math.prod(self._joint) * self._parts
        return [(n, each * steps) for n, steps in zip(self._counts, self._steps, strict=True)]

    @property
    def widths(self) -> tuple[int, ...]:
        """The real numbers in one frame of each band. `weight.split(widths)` goes by band."""
        return tuple(width for count, width in self._shapes() for _ in range(count))

    def times(self, sub: Subbands) -> Tensor:
        """The centre of each frame of `sub` in seconds, `(frames,)` in float64."""
        self._require_layout(sub)
        return precise(self._centres(sub)) / sub.sample_rate

    def _centres(self, sub: Subbands) -> Tensor:
        """The multiples of `hop_length` that are nearest to some moment of the bands' span."""
        pairs = zip(sub.groups, self._hops, strict=True)
        spans = [(y.shape[-1] * samples + steps - 1) // steps for y, (samples, steps) in pairs]
        first, count = self._range(sub.start, functools.reduce(max, spans))
        return (torch.arange(count, device=sub.groups[0].device) + first) * self.hop_length

    def _range(self, start: int, span: Any) -> tuple[int, Any]:
        """The first frame of bands that cover `span` samples from `start`, and how many follow."""
        hop = self.hop_length
        first = (2 * start + hop) // (2 * hop)
        return first, (2 * (span + start - first * hop) + hop - 1) // (2 * hop) + 1

    def _places(self, sub: Subbands, group: int, centres: Tensor) -> Tensor:
        """Where the frames' numbers lie in a band's `samples * parts`, as `(frames * width,)`.

        Whatever is outside the band points to a spare sample after its last.
        """
        (samples, steps), held = self._hops[group], self._steps[group]
        # In integers, since a tie that two neighbouring frames round apart would lose a sample.
        back = math.floor(samples * (sub._layout.phase + held / 2))
        first = ((centres - sub.start) * steps - back + samples - 1) // samples
        index = first[:, None] + torch.arange(held, device=centres.device)
        size = sub.groups[group].shape[-1]
        if sub._layout.periodic:
            index = index % size
        else:
            index = index.masked_fill(index < 0, size).clamp(max=size)
        parts = torch.arange(self._parts, device=centres.device)
        return (index[..., None] * self._parts + parts).flatten()

    def _by_group(self, rows: Tensor) -> list[Tensor]:
        """`(sum(widths), ...)` as one `(bands, width, ...)` a group."""
        pieces = rows.split([bands * width for bands, width in self._shapes()])
        return [p.unflatten(0, shape) for p, shape in zip(pieces, self._shapes(), strict=True)]


class BandEncoder(_FrameProjection):
    """Cuts every band into frames at one rate, and projects each by that band's own matrix.

    Frames are centred on the multiples of `hop_length`, and go on through the margins, so every
    coefficient is in some frame; `times(sub)` says where they are. A frame holds the
    `ceil(win_length / hop)` samples of a band that are nearest to its centre. A band slower than
    the frames repeats its samples. `boundary="circular"` and `sub.crop()` have no margins.

    The bands are not demodulated: a steady tone's phase turns from frame to frame, and a projection
    of complex bands turns with it. A small network learns much sooner from log power, with
    `real=True`.

    Args:
        bank: The bank whose bands will come in. The layer does not keep it.
        hop_length: The signal's samples between frames; any number, whatever the bands' hops.
        n_features: The features for each band and frame. With `max(widths)` or more, the
            projection can be inverted.
        win_length: The samples that a frame spans: `hop_length`, or more to overlap them.
        channels: With a number, the last leading dimension holds that many channels, and a frame
            holds them all, so the features have no such dimension. By default each is alone.
        real: Whether the bands are real, such as magnitudes, rather than complex.
        bias: Whether to add a learned vector for each band.

    Attributes:
        weight: `(sum(widths), n_features)`: by band, then channel, then sample, real part first.
        bias: `(bands, n_features)`, or `None`.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 32, boundary="circular")
        >>> encoder = BandEncoder(bank, 256, 48)
        >>> encoder(bank(torch.zeros(4, 16_384))).shape
        torch.Size([4, 32, 65, 48])
    """

    _margins: tuple[int, int] | None = None
    """A filtering bank's largest hop, and how far its bands reach past each end of a signal."""

    @checked("BandLayer")
    def __init__(
        self,
        bank: Bank,
        hop_length: int,
        n_features: int,
        *,
        win_length: int | None = None,
        channels: int | None = None,
        real: bool = False,
        bias: bool = True,
    ) -> None:
        super().__init__(bank, real)
        self.channels = channels
        self._frame(hop_length, n_features, win_length)
        if isinstance(bank, FilteringBank):
            self._margins = bank._geometry.max_hop, bank._geometry.lead
        self._allocate((sum(self.widths), n_features), (self.n_bands, n_features) if bias else None)

    def reset_parameters(self) -> None:
        """Draw each band's weights as `nn.Linear` would, and set the bias to zero."""
        super().reset_parameters()
        for weight in self._by_group(self.weight.detach()):
            weight.uniform_(-(weight.shape[1] ** -0.5), weight.shape[1] ** -0.5)

    def frames(self, lengths: Lengths | int, *, cropped: bool = False) -> Tensor:
        """How many frames signals of these lengths have alone: the rest of a batch is padding.

        Args:
            lengths: Numbers of samples, in any shape, which the result has too.
            cropped: Whether the encoder is given `sub.crop()`, which has no margins.
        """
        if self._margins is None:
            raise ValueError(
                "frames needs an encoder that was built on a FilterBank or FIRBank; build one so "
                "(one from an older pickle too), or count encoder.times(bank(x)) for each signal"
            )
        max_hop, lead = self._margins
        lead = 0 if flag("cropped", cropped) else lead
        span = (sample_counts(lengths) + max_hop - 1) // max_hop * max_hop + 2 * lead
        return self._range(-lead, span)[1]

    def forward(self, sub: Subbands) -> Tensor:
        """The features, `(..., bands, frames, n_features)`, real."""
        groups, features = self._numbers(sub, self.channels), []
        centres = self._centres(sub)
        for g, weight in enumerate(self._by_group(self.weight)):
            values = pad(groups[g].flatten(-2), (0, self._parts))
            places = self._places(sub, g, centres).expand(*values.shape[:-1], -1)
            shape = centres.shape[0], self._steps[g] * self._parts
            frames = values.gather(-1, places).unflatten(-1, shape)
            if self.channels is not None:
                frames = frames.movedim(-4, -2).flatten(-2)
            with full_precision(frames):
                features.append(frames @ weight.to(frames.dtype))
        result = torch.cat(features, -3)
        return result if self.bias is None else result + self.bias.to(result.dtype)[:, None]


class BandDecoder(_FrameProjection):
    """Projects features to the samples of each band: the way back from a `BandEncoder`.

    Each frame gives values for the samples that it holds in an encoder of the same `hop_length` and
    `win_length`. A sample that several frames hold gets their mean. The result can be bands to
    invert, or a mask at each band's own rate to multiply them by.

    Args:
        bank: The bank whose bands will come out. The layer does not keep it.
        hop_length: The samples between frames.
        n_features: The features for each band and frame.
        win_length: The samples that a frame spans: `hop_length`, or more to overlap them. It need
            not be the encoder's.
        channels: With a number, each frame gives that many channels, in a new last leading
            dimension.
        sources: With a number, each frame gives that many signals, in a new leading dimension
            before the channels.
        real: Whether to give real bands, such as a real mask, rather than complex ones.
        bias: Whether to add a learned number for each row of `weight`.

    Attributes:
        weight: `(sum(widths), n_features)`, by band, then source, then as in `BandEncoder`.
        bias: `(sum(widths),)`, or `None`.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(16_000, 32)
        >>> sub = bank(torch.zeros(4, 5000))
        >>> features = BandEncoder(bank, 160, 48)(sub)
        >>> mask = BandDecoder(bank, 160, 48, real=True)(features, sub).map(torch.sigmoid)
        >>> bank.inverse(sub * mask).shape
        torch.Size([4, 5000])
    """

    @checked("BandLayer")
    def __init__(
        self,
        bank: Bank,
        hop_length: int,
        n_features: int,
        *,
        win_length: int | None = None,
        channels: int | None = None,
        sources: int | None = None,
        real: bool = False,
        bias: bool = True,
    ) -> None:
        super().__init__(bank, real)
        self.channels, self.sources = channels, sources
        self._frame(hop_length, n_features, win_length)
        self._allocate((sum(self.widths), n_features), (sum(self.widths),) if bias else None)

    def reset_parameters(self) -> None:
        """Draw the weights as `nn.Linear` would, and set the bias to zero."""
        super().reset_parameters()
        nn.init.uniform_(self.weight, -(self.n_features**-0.5), self.n_features**-0.5)

    def forward(self, features: Tensor, like: Subbands) -> Subbands:
        """Bands with the layout of `like`, and leading dimensions `(..., sources, channels)`.

        The `...` are those of `features`; `sources` and `channels` are there if they were given.

        Args:
            features: `(..., bands, frames, n_features)`, real.
            like: The bands that were encoded. Their values are not used.
        """
        self._require_layout(like, "like")
        centres = self._centres(like)
        if not isinstance(features, Tensor) or not features.is_floating_point():
            kind = features.dtype if isinstance(features, Tensor) else type(features).__name__
            raise TypeError(f"features is {kind}; pass a real float tensor, as BandEncoder gives")
        way = f", as from a BandEncoder with hop_length={self.hop_length} on the same bands"
        shaped("features", features, (self.n_bands, centres.shape[0], self.n_features), way)
        features = widened(features)
        weights = self._by_group(self.weight.to(features.dtype))
        biases = None if self.bias is None else self._by_group(self.bias.to(features.dtype))
        groups = []
        for g, part in enumerate(features.split(list(self._counts), -3)):
            with full_precision(part):
                frames = part @ weights[g].mT
            frames = frames if biases is None else frames + biases[g][:, None]
            frames = frames.unflatten(-1, (math.prod(self._joint), -1)).movedim(-2, -4).flatten(-2)
            frames = frames.reshape(*frames.shape[:-3], *self._joint, *frames.shape[-2:])
            places, steps = self._places(like, g, centres), like.groups[g].shape[-1]
            size = (steps + 1) * self._parts
            holders = frames.new_zeros(size).scatter_add(0, places, frames.new_ones(places.shape))
            total = frames.new_zeros(*frames.shape[:-1], size)
            total = total.scatter_add(-1, places.expand_as(frames), frames)
            mean = total[..., : -self._parts] / holders[: -self._parts]
            groups.append(self._group(mean.unflatten(-1, (steps, self._parts))))
        return like.with_groups(groups)


class BandConv(BandLayer):
    """`nn.Conv1d` along each band, with that band's own weights and at its own rate.

    Channels are the last leading dimension: `bank(x)` has them if `x` is `(..., channels, time)`.
    As in `nn.Conv1d`, the kernel is not flipped. Bands keep their samples: they count as zero past
    their ends, or repeat if the bank has `boundary="circular"`.

    Complex bands get complex weights. The bands are not demodulated, so real weights could not
    tell a frequency in a band from its mirror image. They get no bias, which would be a tone.

    Args:
        bank: The bank whose bands will come in. The layer does not keep it.
        in_channels: The channels that come in.
        out_channels: The channels that come out.
        kernel_size: In a band's samples, so a narrow band's kernel lasts longer than a wide band's.
        stride: Decimate the result by this, from its first sample on. Such bands are features:
            `BandConv`, `BandNorm`, `BandMap` and `power` take them, with layers built on the same
            bank; `inverse`, `crop` and `BandEncoder` do not.
        dilation: A band's samples between the kernel's taps.
        causal: Whether the kernel ends on the present sample, rather than being centred on it.
            Only then does the layer run in a `StreamingStep`. The bank's filters still look ahead.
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

    _settings = "in_channels", "out_channels", "kernel_size", "stride", "dilation", "causal", "real"
    _implied: ClassVar = {"stride": 1}

    @checked("BandLayer")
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
        what = f"kernel_size = {kernel_size} and dilation = {dilation} span {{}} samples"
        within(what, (kernel_size - 1) * dilation + 1, 1 << 24, "lower one of them")
        if bias and not real:
            raise ValueError("bias = True would add a tone to complex bands; use it with real=True")
        self.in_channels, self.out_channels, self.causal = in_channels, out_channels, causal
        self.kernel_size, self.stride, self.dilation = kernel_size, stride, dilation
        shape = self.n_bands, out_channels, in_channels, kernel_size
        biased = real if bias is None else bias
        self._allocate(shape if real else (*shape, 2), shape[:2] if biased else None)

    def reset_parameters(self) -> None:
        """Draw the weights as `nn.Conv1d` would, and set the bias to zero."""
        super().reset_parameters()
        bound = (self.in_channels * self.kernel_size * self._parts) ** -0.5
        nn.init.uniform_(self.weight, -bound, bound)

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
        groups, leading = self._numbers(sub, self.in_channels), tuple(sub.leading_shape)
        reach = (self.kernel_size - 1) * self.dilation
        before = reach if self.causal else reach // 2
        tape = self._tape(sub) if reach or self.stride > 1 else None
        kernels, results = self.weight, []
        if not self.real:  # To (bands, out_channels * parts, in_channels * parts, kernel_size).
            re, im = kernels.unbind(-1)
            blocks = torch.stack([torch.stack([re, -im], 3), torch.stack([im, re], 3)], 2)
            kernels = blocks.flatten(3, 4).flatten(1, 2)
        for values, bands in zip(groups, sub.group_slices, strict=True):
            if tape is not None:
                values = tape.extended("BandConv", values, reach, -2)
            count, steps = values.shape[-3:-1]
            # (..., channels, bands, samples, parts) to (batch, bands * channels * parts, samples).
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


class BandNorm(BandLayer):
    """Brings each band of each signal to unit power over time, then applies a learned gain.

    A complex band is divided by `sqrt(mean |y|^2 + eps)` and keeps its phase. Its mean is left in:
    the bands are not demodulated, so that is just one of its frequencies. With `real=True` the
    mean is removed first and a learned bias added last, as in `nn.InstanceNorm1d`.

    The means run from sample 0 to the signal's end. The margins are scaled like the
    rest but do not count, so a short clip gets no more gain than a long one. Training and
    evaluation are alike.

    With `causal=True` the means run from sample 0 to the present sample, with weights that decay,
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
        time_constant: If causal, the seconds after which a sample's weight has fallen to `1 / e`,
            up to 1000. For a bank without a sample rate, the signal's samples.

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

    _settings = "channels", "eps", "real", "affine", "causal", "time_constant"
    _implied: ClassVar = {"causal": False, "time_constant": 1.0}

    @checked("BandLayer")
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
        if not causal and time_constant != 1:
            raise ValueError(f"time_constant = {time_constant:g} needs causal=True; add that")
        self.channels, self.eps, self.affine = channels, eps, affine
        self.causal, self.time_constant = causal, time_constant
        shape = (self.n_bands,) if affine else None
        self._allocate(shape, shape if real else None)

    def reset_parameters(self) -> None:
        """Set the gains to one and the biases to zero."""
        super().reset_parameters()
        if self.affine:
            nn.init.ones_(self.weight)

    def forward(self, sub: Subbands, lengths: Lengths | None = None) -> Subbands:
        """The normalised bands, with the layout of `sub`.

        Args:
            sub: The bands.
            lengths: For a padded batch, each signal's samples, in the shape of the first leading
                dimensions. Later samples do not count in the means.
        """
        groups, results = self._numbers(sub, self.channels), []
        end: Tensor | int = sub.length
        if lengths is not None:
            signal = groups[0].new_empty(()).expand(*groups[0].shape[:-3], sub.length)
            end = as_lengths(lengths, signal)[..., None, None]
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
        # The samples so far up to the margin's, and the sums of the weights, powers and values.
        sizes = [1, 1, *[values.shape[-3]] * (1 + self.real)]
        state = (tape or Tape(None)).take("BandNorm", (*rows, sum(sizes), 1), values)
        held, decay = state.split(sizes, -2), values.new_full((1,), -rate)

        def sums(terms: Tensor, before: Tensor) -> Tensor:
            # After 32 time constants nothing is left.
            return decayed_sums(terms, decay, before, int(32 / rate).bit_length())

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
