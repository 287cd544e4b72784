"""What the banks that work frame by frame have in common."""

import dataclasses
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..designed import fingerprint
from ..layout import Layout
from ..subbands import Subbands
from .freezing import FreezingBank


class FramedBank(FreezingBank):
    """A bank whose band `k` is `(..., frames, sizes[k])`.

    Its design is a dataclass of plain types, which is pickled as a dict. It has a second, marked
    layout, with which `forward` tells `inverse` one fact about how it was called.
    """

    _design: Any
    _design_type: ClassVar[type]
    _derived: ClassVar[tuple[str, ...]] = ("_marked",)

    def _set_layout(self, counts: Any, hops: Any, **fields: Any) -> None:
        key = fingerprint({k: v for k, v in self._describe().items() if k != "learned"})
        self._layout = Layout(key, counts, hops, framed=True, **fields)
        self._marked = dataclasses.replace(self._layout, key=key + "+")

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k not in self._derived}
        return {**state, "_design": dict(vars(self._design))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_design": self._design_type(**state["_design"])})

    @property
    def n_fft(self) -> int:
        """The size of each frame's FFT."""
        return self._design.n_fft

    @property
    def sizes(self) -> tuple[int, ...]:
        """The size of each band's inverse FFT: its steps in a frame."""
        return self._design.sizes

    @property
    def _device(self) -> torch.device:
        return next(self.parameters(recurse=False), self._anchor).device

    def _count(self, length: int) -> int:
        """The number of frames of a signal."""
        raise NotImplementedError

    def _frames_of(self, sub: Subbands) -> tuple[list[Tensor], bool]:
        """The groups of `sub` in one complex dtype, and whether its layout is the marked one."""
        marked = isinstance(sub, Subbands) and sub._layout.key == self._marked.key
        groups = self._own_groups(
            Subbands(sub.groups, sub._extent, self._layout) if marked else sub
        )
        if any([not group.is_complex() for group in groups]):  # noqa: C419
            raise TypeError(
                "sub is real, but synthesis needs the bands' phases; multiply the complex bands by "
                "your gains"
            )
        count = self._count(sub.length)
        if groups[0].dim() < 3 or groups[0].shape[-3] != count:
            raise ValueError(
                f"sub's first group has shape {tuple(groups[0].shape)}, but {sub.length} samples "
                f"make {count} frames; keep the frames on the third axis from the end"
            )
        if any([group.dtype == torch.complex128 for group in groups]):  # noqa: C419
            groups = [group.to(torch.complex128) for group in groups]
        return groups, marked
