"""What every bank has in common."""

import base64
import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._arguments import typed
from .._module import DesignedModule
from .._ops.signals import as_complex, as_signal, widened
from .._stored import fingerprint
from ..layout import Layout, runs
from ..subbands import Subbands


class Bank(DesignedModule):
    """`bank(x)` gives `Subbands`, and `bank.inverse(sub)` the signal.

    A subclass sets `_layout` and `inner` in `_derive()`.
    """

    inner: slice
    """The bands that were asked for, without those that only complete the spectrum."""
    _layout: Layout
    _shown: tuple[str, ...]
    """The entries of `_describe()` that `repr` shows."""
    inverse: Callable[..., Tensor]
    _start: Callable[..., None]
    """Takes a finished design, and an anchor or `None`."""
    _counts: Callable[..., list[int]]
    """For a signal's length, the samples of each group's bands, or their frames."""

    @classmethod
    def _from_design(cls, design: Any, anchor: Tensor | None = None) -> Self:
        """The bank of a finished design, on the device and in the type of the empty `anchor`."""
        bank = cls.__new__(cls)
        Bank.__init__(bank)
        bank._start(design, anchor)
        return bank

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

    def _made(self, key: str) -> bool:
        """Whether bands with this key may come from this bank."""
        return key == self._layout.key

    def _own_groups(self, sub: Subbands, *, is_complex: bool = True) -> list[Tensor]:
        """The groups of `sub` in one precision to compute in, if they are such as this bank's."""
        typed("sub", sub, Subbands, "Subbands; pass bank(x), changed with sub.map or sub.unpack")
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
                "sub comes from a BandConv with a stride, which drops samples; that is for "
                "features, so use stride=1 on the way to inverse"
            )
        groups = [widened(group) for group in sub.groups]
        for group in groups:
            if is_complex and not group.is_complex():
                raise TypeError(
                    f"sub has dtype {group.dtype}, but this bank's bands are complex, and their "
                    "phases are needed; multiply them by your gains, or use GriffinLim"
                )
            if not is_complex and not group.is_floating_point():
                raise TypeError(
                    f"sub has dtype {group.dtype}, but this bank's bands are real floats; use real "
                    "gains and masks, and convert quantised bands with sub.to(torch.float32)"
                )
        if len({group.dtype for group in groups}) > 1:
            return [group.to(torch.complex128 if is_complex else torch.float64) for group in groups]
        return groups

    def _invertible(self, sub: Subbands, *, is_complex: bool = True) -> list[Tensor]:
        """`_own_groups`, if they have the size that analysis gives."""
        groups = self._own_groups(sub, is_complex=is_complex)
        axis, unit = (-3, "frames") if self._layout.framed else (-1, "samples")
        for g, (group, count) in enumerate(zip(groups, self._counts(sub.length), strict=True)):
            if group.dim() < -axis or group.shape[axis] != count:
                raise ValueError(
                    f"group {g} has shape {tuple(group.shape)}, but {sub.length} samples make "
                    f"{count} {unit} on axis {axis}; invert each clip's whole bands apart. Join a "
                    "stream's pieces with Subbands.cat, or use StreamingSynthesis"
                )
        return groups

    def extra_repr(self) -> str:
        design = self._describe()
        words = [f"{len(self)} bands", *[f"{name}={design[name]!r}" for name in self._shown]]
        return ", ".join(words + ["frozen"] * bool(self._learned))


def require_bank(bank: object) -> Bank:
    """Return `bank` if it is one."""
    return typed("bank", bank, Bank, "a bank; pass one such as FilterBank.mel(16_000, 80)")


class GivenBank(Bank):
    """A uniform bank of one group, whose design is an array and a few options.

    The array is held as bytes, which no cast touches and every pickle can hold.
    """

    _unrecorded = ("matrix", "prototype", "onesided")
    _array: str
    """The argument that gives the array."""
    _options: dict[str, Any]
    _origin: str | None = None
    """Of a frozen bank, the key of the bank that learned its array, whose bands it shares."""

    def _hold(self, array: np.ndarray, **options: Any) -> None:
        self._stored = "<c16" if np.iscomplexobj(array) else "<f8"
        self._data = array.astype(self._stored).tobytes()
        self._options = {"kind": self._stored, "shape": list(array.shape), **options}

    def _given(self) -> np.ndarray:
        return np.frombuffer(self._data, self._stored).reshape(self._options["shape"])

    def _set_layout(self, n_bands: int, hop: int, identity: dict[str, int], **fields: Any) -> None:
        """With the array, `identity` names the bands in stored subbands."""
        self.inner, self.onesided = slice(0, n_bands), not self._options["complex_input"]
        named = {"values": hashlib.sha256(self._data).hexdigest(), "complex": not self.onesided}
        key = self._origin or fingerprint(named | identity)
        self._layout = Layout(key, (n_bands,), ((hop, 1),), self._options["sample_rate"], **fields)

    def _frozen_to(self, present: Callable[[], Tensor], **options: Any) -> dict[str, Any]:
        """`_baked` for a fixed bank of the array that `present` gives, with these options."""
        if not self._learns:
            return {}
        # On the meta device there are no values yet: a checkpoint will bring them.
        array = self._given() if self._like().is_meta else present().numpy(force=True)
        data, options = array.astype(self._stored).tobytes(), self._options | options
        return {"_data": data, "_options": options, "_origin": self._layout.key}

    def _describe(self) -> dict[str, Any]:
        named = {self._array: f"{self._given().dtype} {self._given().shape}"}
        values = base64.b64encode(self._data).decode()
        return {**named, "onesided": self.onesided, **self._options, "values": values}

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
                f"the numbers of its {self._array} differ by up to {gap:.3g}; build the module "
                "with the checkpoint's arguments"
            )
        self._data = data
        self._build(self._anchor)

    def _signal(self, x: Tensor) -> Tensor:
        x = as_signal(x, allow_complex=not self.onesided)
        return x if self.onesided else as_complex(x)


class FramedBank(Bank):
    """A bank whose band `k` is `(..., frames, sizes[k])`.

    It has a second, marked layout, with which `forward` tells `inverse` one fact about how it was
    called.
    """

    def _set_layout(self, design: dict[str, Any], hops: Any, **fields: Any) -> None:
        """`design` names the bands in stored subbands, and `hops` has one entry a band."""
        self._layout = Layout(fingerprint(design), *runs(hops), framed=True, **fields)
        self._marked = dataclasses.replace(self._layout, key=self._layout.key + "+")

    def _made(self, key: str) -> bool:
        return key in (self._layout.key, self._marked.key)
