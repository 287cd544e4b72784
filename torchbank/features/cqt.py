"""The constant-Q transform, its stacked harmonics and its pitch classes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import argument, checked, finite_array, flag, number, shaped, typed, whole
from .._ops.modes import matmul
from .._ops.signals import as_parts, from_parts, widened
from ..banks.fir import FIRBank
from ..design.cqt_bins import C1, refuse_others
from ..design.fir_design import centered, make_design
from .constant_q import ConstantQ, LearnedBins
from .cqt_inverse import inverted


class CQT(ConstantQ):
    """The constant-Q or variable-Q transform, with librosa's or nnAudio's numbers.

    Bin `k` is centred on `f = f_min * 2 ** (k / bins_per_octave)`, and frame `m` on sample
    `m * hop_length`. Its window is `Q * sample_rate / (f + gamma / alpha)` samples long, where
    `alpha` is the relative distance between bins and `Q = filter_scale / alpha`. The window
    is periodic, and its sum is the square root of that length.

    With `r = 2 ** (1 / bins_per_octave)`, librosa's `alpha` is `(r*r - 1) / (r*r + 1)` and its
    lengths are fractional. nnAudio's is `r - 1`, and its lengths are rounded up.

    With zeros at the ends, a CPU uses only the taps that can meet the signal. So the cost of a crop
    follows the crop, also when the lowest filter is longer. In ONNX, complex frames have a last
    axis of their real and imaginary parts.

    Args:
        sample_rate: In Hz.
        hop_length: The samples between frames: any number up to 262,144.
        f_min: The lowest centre in Hz, by default the note C1.
        n_bands: The number of bins, up to 4096. All must lie under Nyquist.
        bins_per_octave: Up to 4096.
        gamma: Hz added to each bandwidth, which shortens the low filters. `None` gives the default
            of `librosa.vqt`.
        convention: `"librosa"`; `"nnaudio"` for its `CQT1992v2`; or `"nnaudio2010"`, the same at
            the level of its `CQT2010v2`, which gains 3 dB for each early halving of the rate.
        accuracy_db: FFT bins are left out while the frames of white noise stay this close to the
            direct sum, from 20 to 200. `None` keeps them all.
        filter_scale: A factor on the windows' lengths.
        window: What `scipy.signal.get_window` takes. Under nnAudio's conventions,
            `("gaussian", 60)` ends 60 dB down, and `("gauss", 60)` has a deviation of 60 samples.
        pad_mode: `"constant"` for zeros or `"reflect"`; by default the convention's.
        power: `None` for complex values, 1 for magnitudes, 2 for power.
        learnable: Whether each bin's centre and Q train, as parameters of `cqt.filters`. A centre
            can move by a quarter octave, and a Q can halve or double.

    Examples:
        >>> cqt = CQT(22_050)
        >>> a4 = torch.sin(2 * torch.pi * 440 * torch.arange(22_050) / 22_050)
        >>> frames = cqt(a4)
        >>> frames.shape, frames.dtype
        (torch.Size([84, 44]), torch.complex64)
        >>> round(float(cqt.centers[frames[:, 22].abs().argmax()]))
        440
    """

    @property
    def centers(self) -> Tensor:
        """The bins' present centres in Hz, `(n_bands,)`; differentiable."""
        return self._present()[0]

    @property
    def q(self) -> Tensor:
        """The periods that each bin's window holds, `(n_bands,)`; differentiable."""
        return self._present()[1]

    @property
    def bank(self) -> FIRBank:
        """The same filters with one tensor an octave, each at its own rate, and an exact inverse.

        Filler bands cover the rest of the spectrum. The ends are padded with zeros. The bank is
        made at the first use, and shares the parameters of a learnable transform.
        """
        if "bank" not in self._shared:
            self._shared["bank"] = self._bare_bank()
        bank = self._shared["bank"]
        if getattr(self, "_is_replica", False):
            # A replica shares its original's attributes, but has filters of its own.
            bank = bank._replicate_for_data_parallel()
        bank.filters = self.filters
        return bank

    def _bare_bank(self) -> FIRBank:
        taps, ranges = self._bins.taps(), None
        if self._movable:
            taps = [centered(row, self._bins.reach) for row in taps]
            spans = [g.center + np.array([-0.5, 0.5]) * g.folds / g.hop for g in self._groups]
            ranges = np.repeat(spans, [g.bands for g in self._groups], 0)
        counts = np.bincount(np.arange(self.n_bands) // self.bins_per_octave).tolist()
        arguments = self._arguments["sample_rate"], "octave", 30.0, self._accuracy_db
        design = make_design(taps, *arguments, self._movable, ranges, counts)
        if self._learned is not None:
            present = LearnedBins(self._arguments, self._learned)().numpy()
            design = dataclasses.replace(design, taps=tuple(present))
        return FIRBank._from_design(design, self._anchor)

    @torch.compiler.disable
    def inverse(self, frames: Tensor, length: int, *, strict: bool = True) -> Tensor:
        """The signal whose frames are nearest to `frames`, within the range that the bins cover.

        Outside that range the result fades to nothing. The default hop is far too long for the
        high bins, whose windows then skip most samples; `bank` inverts whatever the hop.

        Each iteration of conjugate gradients costs two transforms. Most signals take 70 to 200.
        Near its ends a signal has content outside the range, and comes back less exactly. The
        call runs outside compiled graphs.

        Args:
            frames: Complex, `(..., n_bands, 1 + length // hop_length)`.
            length: The samples of the signal.
            strict: Whether to refuse a transform that gives white noise back to less than 60 dB.
                Otherwise the result is the least-squares signal of least energy.

        Returns:
            `(..., length)`; differentiable twice, and under `torch.func`.

        Raises:
            ValueError: If `strict` and the hop is too long. It names the largest hop that works.
                Also if 2,000 iterations do not converge.
        """
        length = whole("length", length)
        if not typed("frames", frames, Tensor).is_complex():
            raise TypeError(f"frames is {frames.dtype}, but phases are needed; use power=None")
        way = f" for length = {length}, or the length of the signal that gave the frames"
        shaped("frames", frames, (self.n_bands, self._count(length)), way)
        return inverted(self, widened(frames), length, flag("strict", strict))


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
        n_bands: int = 72,
        **options: Any,
    ) -> None:
        given = finite_array("harmonics", harmonics, 64, "a list of factors such as (1, 2)", ndim=1)
        factors = [argument("CQT", "harmonics", h, f"harmonics[{k}]") for k, h in enumerate(given)]
        self._arguments = {"harmonics": factors}
        super().__init__(sample_rate, hop_length, n_bands=n_bands, **options)

    @property
    def harmonics(self) -> tuple[float, ...]:
        return tuple(self._arguments["harmonics"])

    @property
    def centers(self) -> Tensor:
        """The present centres in Hz, `(harmonics, n_bands)`; differentiable."""
        return self._stacked(self._present()[0], -1)

    def _stacked(self, values: Tensor, axis: int) -> Tensor:
        places = self._constant("places", values.device)
        return values.index_select(axis, places).unflatten(axis, (-1, self.n_bands))

    def _finished(self, frames: Tensor) -> Tensor:
        values = super()._finished(frames)
        return from_parts(self._stacked(as_parts(values), -3), values)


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

    Attributes:
        n_chroma: As given.

    Examples:
        >>> a4 = torch.sin(2 * torch.pi * 440 * torch.arange(22_050) / 22_050)
        >>> int(Chroma(22_050)(a4)[:, 22].argmax())
        9
    """

    _settings = ("norm", "floor")

    @checked("Chroma")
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
        if bins_per_octave % n_chroma:
            raise ValueError(
                f"bins_per_octave = {bins_per_octave} is no multiple of n_chroma = {n_chroma}; use "
                f"{math.ceil(bins_per_octave / n_chroma) * n_chroma}"
            )
        tuning = number("tuning", tuning, above=-bins_per_octave, most=bins_per_octave)
        room = math.log2(sample_rate / 2 / f_min) + 1 / bins_per_octave if sample_rate else 0
        if 1 <= room < n_octaves:
            raise ValueError(
                f"n_octaves = {n_octaves} puts bins above Nyquist; use n_octaves={int(room)} or "
                "fewer"
            )
        first = round(math.log2(f_min / C1) * n_chroma) % n_chroma
        self._arguments = {"n_chroma": n_chroma, "first_class": first}
        self.norm = norm if norm in (None, math.inf) else number("norm", norm, least=1, most=16)
        self.floor = floor
        super().__init__(
            sample_rate,
            hop_length,
            f_min=f_min * 2 ** (tuning / bins_per_octave),
            n_bands=n_octaves * bins_per_octave,
            bins_per_octave=bins_per_octave,
            accuracy_db=accuracy_db,
            power=1,
        )

    def _derive(self) -> dict[str, np.ndarray]:
        arrays, self.n_chroma = super()._derive(), self._arguments["n_chroma"]
        merged = self.bins_per_octave // self.n_chroma
        classes = (np.arange(self.n_bands) + merged // 2) // merged + self._arguments["first_class"]
        return arrays | {"classes": np.eye(self.n_chroma)[:, classes % self.n_chroma]}

    def _finished(self, frames: Tensor) -> Tensor:
        values = super()._finished(frames)
        chroma = matmul(self._constant("classes", values.device, values.dtype), values)
        if self.norm is None:
            return chroma
        peak = chroma.amax(-2, keepdim=True)
        chroma = chroma / peak.clamp(min=self.floor)
        if self.norm == math.inf:
            return chroma
        # The sum is at least 1 in any frame that reaches the floor.
        return chroma / (chroma**self.norm).sum(-2, keepdim=True).clamp(min=1) ** (1 / self.norm)
