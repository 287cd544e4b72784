"""From ragged bands to one rectangular tensor of features, and back."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._arguments import flag, whole
from .._ops.modes import full_precision, precise, symbolic
from .._ops.signals import as_lengths, widened
from ..banks.base import Bank
from ..banks.filtering import FilteringBank, geometry_of
from ..subbands import Subbands
from .band_layer import MOST_SPAN, BandLayer, empty_weight, layer_size


class _FrameProjection(BandLayer):
    """Which steps each frame holds, and one matrix a band between them and the features."""

    _any_stride = False
    channels: int | None = None
    sources: int | None = None

    def __init__(
        self,
        bank: Bank,
        hop_length: int,
        n_features: int,
        win_length: int | None,
        real: bool,
        channels: int | None,
        sources: int | None = None,
    ) -> None:
        super().__init__(bank, real)
        self.channels = None if channels is None else layer_size("channels", channels)
        self.sources = None if sources is None else layer_size("sources", sources)
        self.hop_length = whole("hop_length", hop_length, most=MOST_SPAN)
        self.n_features = layer_size("n_features", n_features)
        win_length = hop_length if win_length is None else win_length
        self.win_length = whole("win_length", win_length, least=self.hop_length, most=MOST_SPAN)
        self._steps = tuple(-(-self.win_length * steps // samples) for samples, steps in self._hops)
        self.weight = empty_weight(
            (sum(self.widths), self.n_features),
            n_features=self.n_features,
            win_length=self.win_length,
            channels=self.channels,
            sources=self.sources,
        )

    def _options(self) -> dict[str, Any]:
        names = ("hop_length", "n_features", "win_length", "real")
        return {name: getattr(self, name) for name in names} | self._chosen("channels", "sources")

    def _require_layout(self, sub: Subbands, name: str = "sub") -> None:
        super()._require_layout(sub, name)
        sub._require_future(type(self).__name__, "power and apply_mask, or a causal BandConv")

    @property
    def _joint(self) -> tuple[int, ...]:
        """The leading dimensions of the bands that one frame holds together."""
        return tuple([size for size in (self.sources, self.channels) if size is not None])

    def _width(self, steps: int) -> int:
        return math.prod(self._joint) * steps * self._parts

    @property
    def widths(self) -> tuple[int, ...]:
        """The real numbers in one frame of each band. `weight.split(widths)` goes by band."""
        pairs = zip(self._counts, self._steps, strict=True)
        return tuple(self._width(steps) for count, steps in pairs for _ in range(count))

    def times(self, sub: Subbands) -> Tensor:
        """The centre of each frame of `sub` in seconds, `(frames,)` in float64."""
        self._require_layout(sub)
        return precise(self._centres(sub)) / sub.sample_rate

    def _centres(self, sub: Subbands) -> Tensor:
        """The multiples of `hop_length` that are nearest to some moment of the bands' span."""
        spans = [
            (group.shape[-1] * samples + steps - 1) // steps
            for group, (samples, steps) in zip(sub.groups, self._hops, strict=True)
        ]
        span: Any = spans[0]
        for covered in spans[1:]:
            span = torch.sym_max(span, covered) if symbolic(covered) else max(span, covered)
        first, count = self._range(sub.start, span)
        return (torch.arange(count, device=sub.groups[0].device) + first) * self.hop_length

    def _range(self, start: int, span: Any) -> tuple[int, Any]:
        """The first frame of bands that cover `span` samples from `start`, and how many follow."""
        hop = self.hop_length
        first = (2 * start + hop) // (2 * hop)
        return first, (2 * (span + start - first * hop) + hop - 1) // (2 * hop) + 1

    def _places(self, sub: Subbands, group: int, centres: Tensor) -> Tensor:
        """Where the frames' numbers lie in a band's `steps * parts`, as `(frames * width,)`.

        Whatever is outside the band points to a spare step after its last.
        """
        (samples, steps), held = self._hops[group], self._steps[group]
        # In integers, since a tie that two neighbouring frames round apart would lose a step.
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
        shapes = [(n, self._width(s)) for n, s in zip(self._counts, self._steps, strict=True)]
        pieces = rows.split([bands * width for bands, width in shapes])
        return [piece.unflatten(0, shape) for piece, shape in zip(pieces, shapes, strict=True)]


class BandEncoder(_FrameProjection):
    """Cuts every band into frames at one rate, and projects each by that band's own matrix.

    Frames are centred on the multiples of `hop_length`, and go on through the margins, so every
    coefficient is in some frame; `times(sub)` says where they are. A frame holds the
    `ceil(win_length / hop)` steps of a band that are nearest to its centre. A band slower than
    the frames therefore repeats its steps.

    Args:
        bank: The bank whose bands will come in. The layer does not keep it.
        hop_length: The samples between frames; any number, whatever the bands' hops.
        n_features: The features for each band and frame. With `max(widths)` or more, the
            projection can be inverted.
        win_length: The samples that a frame spans: `hop_length`, or more to overlap them.
        channels: With a number, the last leading dimension holds that many channels, and a frame
            holds them all, so the features have no such dimension. By default each is alone.
        real: Whether the bands are real, such as magnitudes, rather than complex.
        bias: Whether to add a learned vector for each band.

    Attributes:
        weight: `(sum(widths), n_features)`: by band, then channel, then step, real part first.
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
        super().__init__(bank, hop_length, n_features, win_length, real, channels)
        if isinstance(bank, FilteringBank):
            self._margins = geometry_of(bank).max_hop, geometry_of(bank).lead
        shape = self.n_bands, self.n_features
        self.bias = nn.Parameter(torch.empty(shape)) if flag("bias", bias) else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw each band's weights as `nn.Linear` would, and set the bias to zero."""
        for weight in self._by_group(self.weight.detach()):
            bound = weight.shape[1] ** -0.5
            weight.uniform_(-bound, bound)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def frames(self, lengths: Tensor | Sequence[int] | int, *, cropped: bool = False) -> Tensor:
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
        lengths = torch.as_tensor(lengths)
        longest = torch.empty((), device=lengths.device).expand(*lengths.shape, 1 << 40)
        lengths = as_lengths(lengths, longest).squeeze(-1).long()
        max_hop, lead = self._margins
        lead = 0 if flag("cropped", cropped) else lead
        return self._range(-lead, (lengths + max_hop - 1) // max_hop * max_hop + 2 * lead)[1]

    def forward(self, sub: Subbands) -> Tensor:
        """The features, `(..., bands, frames, n_features)`, real."""
        groups, features = self._values(sub), []
        if self.channels is not None:
            self._require_channels(sub, self.channels)
        centres = self._centres(sub)
        for g, weight in enumerate(self._by_group(self.weight)):
            values, width = (
                pad(groups[g].flatten(-2), (0, self._parts)),
                self._steps[g] * self._parts,
            )
            places = self._places(sub, g, centres).expand(*values.shape[:-1], -1)
            frames = values.gather(-1, places).unflatten(-1, (centres.shape[0], width))
            if self.channels is not None:
                frames = frames.movedim(-4, -2).flatten(-2)
            with full_precision(frames):
                features.append(frames @ weight.to(frames.dtype))
        result = torch.cat(features, -3)
        return result if self.bias is None else result + self.bias.to(result.dtype)[:, None]


class BandDecoder(_FrameProjection):
    """Projects features to the steps of each band: the way back from a `BandEncoder`.

    Each frame gives values for the steps that it holds in an encoder of the same `hop_length` and
    `win_length`. A step that several frames hold gets their mean. The result can be bands to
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
        super().__init__(bank, hop_length, n_features, win_length, real, channels, sources)
        self.bias = nn.Parameter(torch.empty(sum(self.widths))) if flag("bias", bias) else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the weights as `nn.Linear` would, and set the bias to zero."""
        bound = self.n_features**-0.5
        nn.init.uniform_(self.weight, -bound, bound)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def forward(self, features: Tensor, like: Subbands) -> Subbands:
        """Bands with the layout of `like`, and leading dimensions `(..., sources, channels)`.

        The `...` are those of `features`; `sources` and `channels` are there if they were given.

        Args:
            features: `(..., bands, frames, n_features)`, real.
            like: The bands that were encoded. Their values are not used.
        """
        self._require_layout(like, "like")
        centres = self._centres(like)
        features = self._features(features, centres.shape[0])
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

    def _features(self, features: Tensor, n_frames: int) -> Tensor:
        if not isinstance(features, Tensor) or not features.is_floating_point():
            kind = features.dtype if isinstance(features, Tensor) else type(features).__name__
            raise TypeError(f"features is {kind}; pass a real float tensor, as BandEncoder gives")
        if tuple(features.shape[-3:]) != (self.n_bands, n_frames, self.n_features):
            raise ValueError(
                f"features has shape {tuple(features.shape)}; pass (..., {self.n_bands}, "
                f"{n_frames}, {self.n_features}), as from a BandEncoder with hop_length="
                f"{self.hop_length} on the same bands"
            )
        return widened(features)
