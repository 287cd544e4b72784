"""Features made of constant-Q frames: stacked harmonics, and pitch classes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import number, whole
from .._core.dsp.magnitude import magnitude
from .._core.dsp.products import matmul
from ..design.cqt_bins import C1, Window, checked_arguments, refuse_others
from .frames import ConstantQ

_MOST_HARMONICS = 64


class HarmonicCQT(ConstantQ):
    """One CQT for each harmonic of `f_min`, stacked, as in Bittner et al. (2017).

    All come from one FFT, and a bin that several harmonics share is computed once.

    Args:
        sample_rate: In Hz.
        hop_length: The samples between frames.
        harmonics: Up to 64 factors on `f_min`; 0.5 is the sub-harmonic. The rest of the arguments
            are `CQT`'s.

    Examples:
        >>> HarmonicCQT(22_050)(torch.randn(2, 22_050)).shape
        torch.Size([2, 6, 72, 44])
    """

    def __init__(
        self,
        sample_rate: float | None = None,
        hop_length: int = 512,
        *,
        harmonics: Sequence[float] = (0.5, 1, 2, 3, 4, 5),
        f_min: float = C1,
        n_bands: int = 72,
        bins_per_octave: int = 12,
        gamma: float | None = 0.0,
        convention: str = "librosa",
        accuracy_db: float | None = 60.0,
        filter_scale: float = 1.0,
        window: Window = "hann",
        pad_mode: str | None = None,
        power: float | None = None,
        learnable: bool = False,
        **others: Any,
    ) -> None:
        refuse_others("HarmonicCQT", others)
        arguments = checked_arguments(
            sample_rate,
            hop_length,
            f_min=f_min,
            n_bands=n_bands,
            bins_per_octave=bins_per_octave,
            gamma=gamma,
            filter_scale=filter_scale,
            window=window,
            convention=convention,
            pad_mode=pad_mode,
        )
        if not hasattr(harmonics, "__len__") or not 1 <= len(harmonics) <= _MOST_HARMONICS:
            raise ValueError(
                f"harmonics = {harmonics!r:.60} is not a list of 1 to {_MOST_HARMONICS} factors; "
                "pass one such as (0.5, 1, 2, 3)"
            )
        arguments["harmonics"] = [
            number(f"harmonics[{k}]", factor, above=1e-3, most=1e3)
            for k, factor in enumerate(harmonics)
        ]
        super().__init__(arguments, accuracy_db, power, learnable)

    @property
    def harmonics(self) -> tuple[float, ...]:
        return tuple(self._arguments["harmonics"])

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(harmonics, n_bands)`; differentiable."""
        return self._stacked(self._centers(), -1)

    def _stacked(self, values: Tensor, axis: int) -> Tensor:
        places = self._constant("places", values.device)
        return values.index_select(axis, places).unflatten(axis, (-1, self.n_bands))

    def _finished(self, frames: Tensor) -> Tensor:
        values = super()._finished(frames)
        if not values.is_complex():
            return self._stacked(values, -2)
        return torch.view_as_complex(self._stacked(torch.view_as_real(values), -3))


class Chroma(ConstantQ):
    """Constant-Q magnitudes summed by pitch class, as `librosa.feature.chroma_cqt` gives them.

    The result is `(..., n_chroma, 1 + time // hop_length)`, and class 0 is the note C.

    Args:
        sample_rate: In Hz.
        hop_length: The samples between frames.
        n_chroma: The classes in an octave. It must divide `bins_per_octave`.
        n_octaves: How many octaves are summed.
        f_min: The lowest centre in Hz.
        bins_per_octave: Of the CQT.
        tuning: How far the music is from A = 440 Hz, in bins of the CQT, up to an octave. Unlike
            librosa, this never estimates it from the signal.
        norm: The order of the norm that is 1 in each frame, from 1 to 16 or `math.inf`; or `None`.
        floor: A frame whose strongest class is under this fades to zero in place of having a norm
            of 1. Otherwise rounding errors in silence would read as chords.
        accuracy_db: As for `CQT`.

    Examples:
        >>> a4 = torch.sin(2 * torch.pi * 440 * torch.arange(22_050) / 22_050)
        >>> int(Chroma(22_050)(a4)[:, 22].argmax())
        9
    """

    def __init__(
        self,
        sample_rate: float | None = None,
        hop_length: int = 512,
        *,
        n_chroma: int = 12,
        n_octaves: int = 7,
        f_min: float = C1,
        bins_per_octave: int = 36,
        tuning: float = 0.0,
        norm: float | None = math.inf,
        floor: float = 1e-3,
        accuracy_db: float | None = 60.0,
        **others: Any,
    ) -> None:
        refuse_others("Chroma", others, n_bins="n_octaves", fmax="n_octaves", trainable=None)
        per_octave = whole("bins_per_octave", bins_per_octave, most=256)
        n_chroma = whole("n_chroma", n_chroma, most=256)
        if per_octave % n_chroma:
            raise ValueError(
                f"bins_per_octave = {per_octave} is no multiple of n_chroma = {n_chroma}; use "
                f"{math.ceil(per_octave / n_chroma) * n_chroma}"
            )
        f_min = number("f_min", f_min, above=1e-30)
        tuning = number("tuning", tuning, above=-per_octave, most=per_octave)
        arguments = checked_arguments(
            sample_rate,
            hop_length,
            f_min=f_min * 2 ** (tuning / per_octave),
            n_bands=whole("n_octaves", n_octaves, most=16) * per_octave,
            bins_per_octave=per_octave,
        )
        fitting = math.floor(math.log2(arguments["sample_rate"] / 2 / f_min) + 1 / per_octave)
        if 1 <= fitting < n_octaves:
            raise ValueError(
                f"n_octaves = {n_octaves} puts bins above Nyquist; use n_octaves={fitting} or fewer"
            )
        arguments["n_chroma"] = n_chroma
        arguments["first_class"] = round(math.log2(f_min / C1) * n_chroma) % n_chroma
        super().__init__(arguments, accuracy_db, 1, False)
        self.norm = norm if norm in (None, math.inf) else number("norm", norm, above=0.999, most=16)
        self.floor = number("floor", floor, above=1e-18, most=1e18)

    @property
    def n_chroma(self) -> int:
        return self._arguments["n_chroma"]

    def _arrays(self) -> dict[str, np.ndarray]:
        merged = self.bins_per_octave // self.n_chroma
        classes = (np.arange(self.n_bands) + merged // 2) // merged + self._arguments["first_class"]
        return super()._arrays() | {"classes": np.eye(self.n_chroma)[:, classes % self.n_chroma]}

    def _finished(self, frames: Tensor) -> Tensor:
        values = magnitude(frames)
        chroma = matmul(self._constant("classes", values.device, values.dtype), values)
        if self.norm is None:
            return chroma
        peak = chroma.amax(-2, keepdim=True)
        chroma = chroma / peak.clamp(min=self.floor)
        if self.norm == math.inf:
            return chroma
        # The sum is at least 1 in any frame that reaches the floor.
        return chroma / (chroma**self.norm).sum(-2, keepdim=True).clamp(min=1) ** (1 / self.norm)
