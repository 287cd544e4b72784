"""Padded batches: each item's own length."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..runtime.modes import eager


def as_lengths(lengths: Tensor | Sequence[int], x: Tensor) -> Tensor:
    """Check `lengths` against `x`, `(..., time)`, and shape it to broadcast as `(..., 1)`.

    It has one entry an item of the first leading dimensions, so `(batch,)` serves
    `(batch, channels, time)`. Its values are checked only on a CPU, where that costs no wait.
    """
    lengths = torch.as_tensor(lengths)
    if lengths.numel() and (lengths.is_floating_point() or lengths.dtype == torch.bool):
        raise TypeError(
            f"lengths has dtype {lengths.dtype}; pass numbers of samples as integers, for "
            "relative lengths (lengths * x.shape[-1]).round().long()"
        )
    if lengths.dim() >= x.dim() or lengths.shape != x.shape[: lengths.dim()]:
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)} for a signal of shape {tuple(x.shape)}; "
            f"pass one length an item, {tuple(x.shape[:-1])}"
        )
    if eager(lengths) and lengths.device.type == "cpu":
        wrong = lengths[(lengths < 0) | (lengths > x.shape[-1])]
        if len(wrong):
            raise ValueError(
                f"lengths holds {int(wrong[0])}; use 0 to the padded length, {x.shape[-1]}"
            )
    return lengths.to(x.device).reshape(*lengths.shape, *[1] * (x.dim() - lengths.dim()))


def zero_past(x: Tensor, counts: Tensor) -> Tensor:
    """`x` with zeros from `counts`, `(..., 1)`, onward, whatever was there: NaN too."""
    return torch.where(torch.arange(x.shape[-1], device=x.device) < counts, x, 0)
