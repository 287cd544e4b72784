"""What the layers with weights for each band have in common."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._arguments import flag, whole
from .._module import DesignedModule
from .._ops.signals import widened
from ..banks.base import Bank, layout_of
from ..layout import strided_hops
from ..subbands import Subbands

MOST_SPAN = 1 << 24
"""The samples of a frame, and the steps of a kernel with its gaps."""
_MOST_SIZE = 1 << 20
_MOST_WEIGHTS = 1 << 32


def layer_size(name: str, value: Any) -> int:
    """A count of channels, features or steps."""
    return whole(name, value, most=_MOST_SIZE)


def empty_weight(shape: tuple[int, ...], **causes: int | None) -> nn.Parameter:
    """A parameter of this shape, unless the arguments in `causes` make it too large."""
    if math.prod(shape) > _MOST_WEIGHTS:
        given = ", ".join(f"{name} = {value}" for name, value in causes.items() if value)
        raise ValueError(
            f"{given} need {math.prod(shape):,} weights on this bank, above the limit of "
            f"{_MOST_WEIGHTS:,}; lower one of them, or use fewer bands"
        )
    return nn.Parameter(torch.empty(shape))


class BandLayer(DesignedModule):
    """Knows a bank's bands and hops, and refuses subbands and checkpoints that have others.

    It keeps no reference to the bank, so the bank's parameters are not the layer's, and a frozen
    copy of the bank serves as well. Values travel as real tensors whose last axis holds the parts
    of a number: two if it is complex, one if it is real.
    """

    _any_stride = True
    """Whether the weights mean as much after a stride, so that such bands are accepted."""

    def __init__(self, bank: Bank, real: bool) -> None:
        super().__init__()
        layout = layout_of(bank)
        if layout.framed:
            raise ValueError(
                f"{type(self).__name__} needs one time axis, but this {type(bank).__name__} works "
                "frame by frame; use a FilterBank"
            )
        self.n_bands = layout.n_bands
        self.real = flag("real", real)
        self._counts, self._hops = layout.counts, layout.hops
        self._build()

    @property
    def _parts(self) -> int:
        return 1 if self.real else 2

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments after the bank."""
        return {"real": self.real}

    def _describe(self) -> dict[str, Any]:
        return {"bands per group": self._counts, "hops": self._hops, **self._options()}

    def _chosen(self, *names: str) -> dict[str, Any]:
        """Those of these options that differ from the class's defaults.

        Checkpoints from before an option existed do not name it; old pickles use the class's.
        """
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if value != getattr(type(self), name)}

    def extra_repr(self) -> str:
        options = [f"{name}={value}" for name, value in self._options().items()]
        return ", ".join([f"{self.n_bands} bands", *options])

    def _require_layout(self, sub: Subbands, name: str = "sub") -> None:
        if not isinstance(sub, Subbands):
            raise TypeError(f"{name} is a {type(sub).__name__}, not Subbands; pass bank(x)")
        layout = sub._layout
        hops = strided_hops(self._hops, layout.stride)
        if layout.framed or layout.counts != self._counts or layout.hops != hops:
            raise ValueError(
                f"{name} is {sub!r}, whose bands or hops are not those of this "
                f"{type(self).__name__} of {self.n_bands} bands; use the bank it was built for"
            )
        if layout.stride > 1 and not self._any_stride:
            raise ValueError(
                f"{name} comes from a BandConv with a stride, but a {type(self).__name__} counts "
                "the bank's own steps; use stride=1, and a longer hop_length here"
            )

    def _require_channels(self, sub: Subbands, channels: int) -> None:
        leading = tuple(sub.leading_shape)
        if not leading or leading[-1] != channels:
            raise ValueError(
                f"sub has leading dimensions {leading}; pass (..., {channels}), with the "
                "channels last. For one channel, analyse x.unsqueeze(-2)"
            )

    def _values(self, sub: Subbands) -> list[Tensor]:
        """Each group as `(..., bands, steps, parts)`, in the precision to compute in."""
        self._require_layout(sub)
        values = []
        for group in sub.groups:
            if not (group.is_floating_point() or group.is_complex()):
                raise TypeError(f"sub has dtype {group.dtype}; convert it with sub.to(torch.float)")
            if group.is_complex() == self.real:
                raise TypeError(
                    f"sub has dtype {group.dtype}, but this {type(self).__name__} has "
                    f"real={self.real}; build it with real={not self.real}"
                    + (", or pass abs(sub)" if self.real else "")
                )
            group = widened(group)
            values.append(
                group[..., None] if self.real else torch.view_as_real(group.resolve_conj())
            )
        return values

    def _group(self, values: Tensor) -> Tensor:
        """A group from `(..., bands, steps, parts)`."""
        if self.real:
            return values.squeeze(-1)
        # An empty tensor passes for contiguous whatever its strides, so `contiguous` would not do.
        return torch.view_as_complex(values.clone(memory_format=torch.contiguous_format))
