"""What every bank has in common."""

import base64
import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arguments import finite_array as finite_array
from .._module import DesignedModule
from .._ops.signals import as_complex, as_signal, widened
from .._stored import fingerprint
from ..layout import Layout
from ..subbands import Subbands

B = TypeVar("B", bound="Bank")


class Bank(DesignedModule):
    """`bank(x)` gives `Subbands`, and `bank.inverse(sub)` the signal.

    A subclass sets `_layout` in `_derive()`.
    """

    _layout: Layout

    def forward(self, x: Tensor) -> Subbands:
        raise NotImplementedError

    def inverse(self, sub: Subbands) -> Tensor:
        raise NotImplementedError

    def __len__(self) -> int:
        return self._layout.n_bands

    @property
    def sample_rate(self) -> float:
        """In Hz; an `int` if it is whole. It is 1 if the bank has none: times are then samples."""
        rate = self._layout.sample_rate
        return int(rate) if rate.is_integer() else rate

    @property
    def hops(self) -> tuple[Any, ...]:
        """Each band's hop in samples: integers, or `Fraction`s if they are not all whole."""
        return self._layout.band_hops

    @property
    def group_slices(self) -> tuple[slice, ...]:
        """Which bands each group of the bank's `Subbands` holds."""
        return self._layout.group_slices

    @property
    def inner(self) -> slice:
        """The bands that were asked for, without those that only complete the spectrum."""
        return slice(0, len(self))

    def _made(self, key: str) -> bool:
        """Whether bands with this key may come from this bank."""
        return key == self._layout.key

    def _own_groups(self, sub: Subbands) -> list[Tensor]:
        """The groups of `sub` in the precision to compute in, if this bank can invert them."""
        if not isinstance(sub, Subbands):
            raise TypeError(
                f"sub is a {type(sub).__name__}, not Subbands; pass what the bank returned, "
                "changed with sub.map, sub.with_groups or sub.unpack"
            )
        if not self._made(sub._layout.key):
            raise ValueError(
                f"sub is {sub!r}, made by another bank than this {type(self).__name__} of "
                f"{len(self)} bands; use the bank that made it, or one of the same design"
            )
        if sub._layout.cropped:
            raise ValueError(
                "sub was cropped, or joined from separate clips, which loses the signals' ends; "
                "that is for features, so invert the bands from before crop() or cat()"
            )
        if sub._layout.stride > 1:
            raise ValueError(
                "sub comes from a BandConv with a stride, which drops steps; that is for features, "
                "so use stride=1 on the way to inverse"
            )
        return [widened(group) for group in sub.groups]


def require_bank(bank: object, kind: type[B] = Bank) -> B:  # type: ignore[assignment]
    """Return `bank` if it is a bank of that kind."""
    if not isinstance(bank, kind):
        wanted = "bank" if kind is Bank else kind.__name__
        raise TypeError(
            f"bank is a {type(bank).__name__}, not a {wanted}; pass one such as "
            "FilterBank.mel(16_000, 80)"
        )
    return bank


def layout_of(bank: Bank) -> Layout:
    """The layout of the bands that a bank makes."""
    return require_bank(bank, Bank)._layout


def made_by(bank: Bank, key: str) -> bool:
    """Whether bands or a stream with this layout key may come from the bank."""
    return bank._made(key)


class GivenBank(Bank):
    """A uniform bank of one group, whose design is an array and a few options.

    The array is held as bytes, which no cast touches and every pickle can hold.
    """

    _options: dict[str, Any]
    _origin: str | None = None
    """Of a frozen bank, the key of the bank that learned its array, whose bands it shares."""

    def _hold(self, array: np.ndarray, **options: Any) -> None:
        self._stored = "<c16" if np.iscomplexobj(array) else "<f8"
        self._data = array.astype(self._stored).tobytes()
        self._options = {"kind": self._stored, "shape": list(array.shape), **options}

    def _given(self) -> np.ndarray:
        return np.frombuffer(self._data, self._stored).reshape(self._options["shape"])

    def _key(self, **identity: Any) -> str:
        """Names the bands in stored subbands."""
        if self._origin is not None:
            return self._origin
        digest = hashlib.sha256(self._data).hexdigest()
        return fingerprint({"values": digest, "complex": self.complex_input, **identity})

    def _frozen_to(self, present: Callable[[], Tensor], **options: Any) -> dict[str, Any]:
        """`_baked` for a fixed bank of the array that `present` gives, with these options."""
        if not self._learns:
            return {}
        # On the meta device there are no values yet: a checkpoint will bring them.
        array = self._given() if self._like().is_meta else present().numpy(force=True)
        data, options = array.astype(self._stored).tobytes(), self._options | options
        return {"_data": data, "_options": options, "_origin": self._layout.key}

    def _describe(self) -> dict[str, Any]:
        return {**self._options, "values": base64.b64encode(self._data).decode()}

    def _adopt(self, design: dict[str, Any]) -> None:
        super()._adopt({**design, "values": self._describe()["values"]})
        data = base64.b64decode(design["values"])
        if data == self._data:
            return
        # The same formula rounds differently on another machine; the checkpoint's digits win.
        # A frozen bank's values load as parameters do.
        ours = self._given().ravel()
        gap = np.abs(np.frombuffer(data, self._stored) - ours).max()
        if self._origin is None and not gap <= 1e-6 * np.abs(ours).max():
            raise ValueError(
                f"the numbers it was built from differ by up to {gap:.3g}; build the module with "
                "the checkpoint's arguments"
            )
        self._data = data
        self._build(self._anchor)

    @property
    def complex_input(self) -> bool:
        """Whether the bank takes complex signals, and so `inverse` gives them."""
        return self._options["complex_input"]

    def _signal(self, x: Tensor) -> Tensor:
        x = as_signal(x, allow_complex=True)
        if x.is_complex() and not self.complex_input:
            raise TypeError(
                f"x has dtype {x.dtype}, but this bank is for real signals; pass x.real, or build "
                "it with complex_input=True"
            )
        return as_complex(x) if self.complex_input else x

    def _only_group(
        self, sub: Subbands, steps_for: Callable[[int], int], *, is_complex: bool
    ) -> Tensor:
        """The values of `sub`, if they are whole and of the kind that analysis gives."""
        (group,) = self._own_groups(sub)
        if not (group.is_complex() if is_complex else group.is_floating_point()):
            kind = "complex" if is_complex else "real floats"
            raise TypeError(
                f"sub has dtype {group.dtype}, but this bank's bands are {kind}; keep them so"
            )
        if group.shape[-1] != steps_for(sub.length):
            raise ValueError(
                f"sub has {group.shape[-1]} steps where a signal of {sub.length} samples has "
                f"{steps_for(sub.length)}; invert each clip's bands apart, and join the audio"
            )
        return group


class FramedBank(Bank):
    """A bank whose band `k` is `(..., frames, sizes[k])`.

    Its design is a dataclass of plain types, which is pickled as a dict. It has a second, marked
    layout, with which `forward` tells `inverse` one fact about how it was called.
    """

    _design: Any

    def _set_layout(self, counts: Any, hops: Any, **fields: Any) -> None:
        key = fingerprint(self._describe())
        self._layout = Layout(key, counts, hops, framed=True, **fields)
        self._marked = dataclasses.replace(self._layout, key=key + "+")

    @property
    def n_fft(self) -> int:
        """The size of each frame's FFT."""
        return self._design.n_fft

    @property
    def sizes(self) -> tuple[int, ...]:
        """The size of each band's inverse FFT: its steps in a frame."""
        return self._design.sizes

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
