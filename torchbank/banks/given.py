"""Banks that are built from an array of the user's: a prototype or a matrix."""

import base64
import hashlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._arguments import few
from .._core.dsp.signals import as_complex, as_signal
from ..designed import fingerprint
from ..subbands import Subbands
from .base import Bank
from .freezing import fixed_copy


def finite_array(name: str, values: Any, most: int = 1 << 26) -> np.ndarray:
    """A sequence, array or tensor of at most `most` finite numbers as float64 or complex128."""
    few(name, values, most)
    if isinstance(values, Tensor):
        if values.is_meta:
            raise ValueError(f"{name} is on the meta device; make it with device='cpu' or NumPy")
        values = values.detach().cpu().tolist()
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {values!r:.60} is not numbers; pass a tensor") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers")
    return array.astype(complex if np.iscomplexobj(array) else float)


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

    def _frozen(self, present: Callable[[], Tensor], **options: Any) -> Self:
        """A fixed bank of the array that `present` gives, with these options changed."""
        if not self._options["learnable"]:
            return fixed_copy(self)
        # On the meta device there are no values yet: a checkpoint will bring them.
        array = self._given() if self._like().is_meta else present().numpy(force=True)
        return fixed_copy(
            self,
            _data=array.astype(self._stored).tobytes(),
            _options=self._options | options,
            _origin=self._layout.key,
        )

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

    @property
    def sample_rate(self) -> float:
        """In Hz; 1 if none was given, so that times are in samples."""
        rate = self._layout.sample_rate
        return int(rate) if rate.is_integer() else rate

    def _like(self) -> Tensor:
        """An empty tensor with the device and precision of what the bank reports."""
        like = next(self.parameters(recurse=False), self._anchor)
        return like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))

    def _signal(self, x: Tensor, overhead: float) -> Tensor:
        x = as_signal(x, allow_complex=True, overhead=overhead)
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
