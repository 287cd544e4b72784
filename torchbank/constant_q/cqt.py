"""The constant-Q transform."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import flag, whole
from .._core.dsp.signals import widened
from ..banks.fir import FIRBank, bank_of_design
from ..design.cqt_bins import C1, Window, checked_arguments, refuse_others
from ..design.fir_design import make_design
from .frames import ConstantQ
from .inverse import inverted, require_invertible


class CQT(ConstantQ):
    """The constant-Q or variable-Q transform, with librosa's or nnAudio's numbers.

    Bin `k` is centred on `f = f_min * 2 ** (k / bins_per_octave)`, and frame `m` on sample
    `m * hop_length`. Its window is `Q * sample_rate / (f + gamma / alpha)` samples long, where
    `alpha` is the relative distance between bins and `Q = filter_scale / alpha`.

    Args:
        sample_rate: In Hz.
        hop_length: The samples between frames: any number up to 262,144.
        f_min: The lowest centre in Hz, by default the note C1.
        n_bands: The number of bins, up to 4096. All must lie under Nyquist.
        bins_per_octave: Up to 4096.
        gamma: Hz added to each bandwidth, which shortens the low filters. `None` gives the default
            of `librosa.vqt`.
        convention: `"librosa"`, or `"nnaudio"` for its `CQT1992v2`.
        accuracy_db: FFT bins are left out while the frames of white noise stay this close to the
            direct sum, from 20 to 200. `None` keeps them all.
        filter_scale: A factor on the windows' lengths.
        window: What `scipy.signal.get_window` takes.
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

    def __init__(
        self,
        sample_rate: float | None = None,
        hop_length: int = 512,
        *,
        f_min: float = C1,
        n_bands: int = 84,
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
        refuse_others("CQT", others)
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
        super().__init__(arguments, accuracy_db, power, learnable)

    @property
    def centers(self) -> Tensor:
        """The bins' present centres in Hz, `(n_bands,)`; differentiable."""
        return self._centers()

    @property
    def q(self) -> Tensor:
        """The periods that each bin's window holds, `(n_bands,)`; differentiable."""
        if self.filters is not None:
            return self.filters.q
        centers = self.centers
        return centers * self._constant("lengths", centers.device).to(centers) / self.sample_rate

    @property
    def bank(self) -> FIRBank:
        """The same filters with one tensor an octave, each at its own rate, and an exact inverse.

        Filler bands cover the rest of the spectrum. The ends are padded with zeros. The bank is
        made at the first use, and shares the parameters of a learnable transform.
        """
        if "bank" not in self._made:
            self._made["bank"] = self._new_bank()
        return self._made["bank"]

    def _new_bank(self) -> FIRBank:
        per_octave, taps, ranges = self.bins_per_octave, self._bins.taps(), None
        if self.filters is not None:
            taps, ranges = self.filters.padded(taps), self._ranges * self.sample_rate
        design = make_design(
            taps,
            self._arguments["sample_rate"],
            hops="octave",
            alias_db=30.0,
            accuracy_db=self._accuracy_db,
            learning=self.filters is not None,
            ranges=ranges,
            counts=np.bincount(np.arange(self.n_bands) // per_octave).tolist(),
        )
        return bank_of_design(design, self.filters, self._anchor)

    @torch.compiler.disable
    def inverse(self, frames: Tensor, length: int, *, strict: bool = True) -> Tensor:
        """The signal whose frames are nearest to `frames`, within the range that the bins cover.

        Outside that range the result fades to nothing. The default hop is far too long for the
        high bins, whose windows then skip most samples; `bank` inverts whatever the hop.

        Args:
            frames: Complex, `(..., n_bands, 1 + length // hop_length)`.
            length: The samples of the signal.
            strict: Whether to refuse a transform that gives white noise back to less than 60 dB.
                Otherwise the result is the least-squares signal of least energy.

        Returns:
            `(..., length)`; differentiable.

        Raises:
            ValueError: If `strict` and the hop is too long. It names the largest hop that works.
        """
        length = whole("length", length)
        if not isinstance(frames, Tensor) or not frames.is_complex():
            kind = frames.dtype if isinstance(frames, Tensor) else type(frames).__name__
            raise TypeError(
                f"frames is of type {kind}, but their phases are needed; pass the complex tensor "
                "that a CQT with power=None gives"
            )
        shape = self.n_bands, 1 + length // self.hop_length
        if frames.shape[-2:] != shape:
            raise ValueError(
                f"frames has shape {tuple(frames.shape)}, but length = {length} has (..., "
                f"{shape[0]}, {shape[1]}); pass the length of the signal that gave the frames"
            )
        if flag("strict", strict):
            require_invertible(self)
        return inverted(self, widened(frames), length)
