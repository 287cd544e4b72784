"""The frames of `BandSpectrogram.from_stft`: its bank, and how each frame reads the bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._module import DesignedModule
from .._ops import framewise
from .._ops.modes import eager, readable
from .._ops.segments import reflected
from ..banks.base import Bank, finite_array
from ..banks.fir import FIRBank, bank_taps
from ..design import stft_bands
from ..design.scales import nyquist
from ..filters.free import Free
from ..filters.stft import STFTFilters

Matrices = tuple[list[int], list[Tensor]]
"""Each group's first bin, and its matrix."""


class STFTFrames(DesignedModule):
    """Frame `t` of band `k` is `sum_j weight[k, j] |(h_k * x)[t * hop_length + delay[k, j]]|^2`.

    The signal is reflected at its ends, as in `torch.stft`.
    """

    def __init__(self, bands: Sequence[stft_bands.Band], size: int, n_fft: int) -> None:
        super().__init__()
        self.size, self.n_fft = size, n_fft
        self._counts = stft_bands.group_sizes(list(bands), size)
        self._signature = stft_bands.signature(
            [b.center for b in bands], [b.response for b in bands]
        )
        self._groups: list[dict[str, Any]] = []
        for stop, count in zip(np.cumsum(self._counts), self._counts, strict=True):
            group = bands[stop - count : stop]
            most, bins = max(len(band.delays) for band in group), [b.bins(size) for b in group]
            rows = [
                np.pad([b.delays, b.weights], [(0, 0), (0, most - len(b.delays))]) for b in group
            ]
            delays, weights = np.stack(rows, 1).tolist()
            span = min(first for first, _ in bins), max(stop for _, stop in bins)
            self._groups.append({"bins": span, "delays": delays, "weights": weights})
        self._build()

    def _derive(self) -> dict[str, np.ndarray]:
        arrays = {}
        for g, group in enumerate(self._groups):
            arrays[f"delays_{g}"] = np.array(group["delays"]).astype(np.int64)
            arrays[f"roots_{g}"] = np.sqrt(group["weights"])
        return arrays

    def _describe(self) -> dict[str, Any]:
        return {"size": self.size, "n_fft": self.n_fft, **self._signature}

    def count(self, length: Any, hop_length: int) -> Any:
        """The frames of a signal, as `torch.stft` counts them."""
        return 1 + (length - self.n_fft % 2) // hop_length

    def matrices(self, bank: Bank, like: Tensor) -> Matrices:
        """What the bank's present filters make of a frame's bins; kept, unless they can change."""
        module = bank.filters if isinstance(bank, FIRBank) else None
        if not isinstance(module, STFTFilters):
            return self._of_taps(bank, like)
        if module.learnable:
            return self._of_responses(module, like)
        return module._cache.get("frames", like, lambda: self._of_responses(module, like))

    def _of_responses(self, module: STFTFilters, like: Tensor) -> Matrices:
        response = self._fitting(module.spectrum()).to(like.device, like.dtype)
        if not module.learnable:
            bins = [group["bins"] for group in self._groups]
        elif readable(response):
            bins = framewise.passed_bins(response, self._counts)
        else:  # A device or a graph cannot say where the filters are.
            bins = [(0, self.size // 2 + 1)] * len(self._counts)
        tables = self._cache.get("zero phase", like, lambda: self._zero_phase_tables(like))
        return [first for first, _ in bins], framewise.zero_phase_matrices(response, tables, bins)

    def _of_taps(self, bank: Bank, like: Tensor) -> Matrices:
        """Matrices on all bins, since free taps need a gradient at each."""
        taps = bank_taps(bank) if isinstance(bank, FIRBank) else None
        taps = self._fitting(taps if taps is not None and taps.is_complex() else None)
        spectra = framewise.tap_spectra(taps).to(like.device, like.dtype).split(self._counts)
        tables = self._cache.get("delays", like, lambda: self._tables(like))
        pairs = zip(spectra, tables, strict=True)
        return [0] * len(tables), [framewise.reading_matrix(*pair) for pair in pairs]

    def _fitting(self, filters: Tensor | None) -> Tensor:
        if filters is None or filters.shape != (sum(self._counts), self.size):
            raise ValueError(
                f"bank is not the FIRBank of {sum(self._counts)} complex filters of {self.size} "
                "taps that from_stft made; wrap it in a new BandSpectrogram(bank, hop_length)"
            )
        return filters

    def _tables(self, like: Tensor) -> list[Tensor]:
        tables = []
        for g in range(len(self._groups)):
            delays, roots = (
                self._constant(f"{name}_{g}", like.device) for name in ("delays", "roots")
            )
            tables.append(framewise.delay_table(delays, roots, self.size, like.dtype))
        return tables

    def _zero_phase_tables(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [
            framewise.zero_phase_table(table, sum(self._counts[:g]))
            for g, table in enumerate(self._tables(like))
        ]

    def padded(self, x: Tensor, hop_length: int, counts: Tensor | None = None) -> Tensor:
        """`x` with at least half a frame mirrored at its ends, or at each item's own, `counts`."""
        half = self.size // 2
        if counts is None:
            # Rows of a whole number of hops are framed without a copy.
            aligned = eager(x) and x.is_cpu and hop_length <= self.size
            return reflected(x, half, -(x.shape[-1] + self.size) % hop_length if aligned else 0)
        period = (2 * counts - 2).clamp(min=1)
        places = torch.arange(-half, x.shape[-1] + half, device=x.device).abs() % period
        return x.gather(-1, torch.minimum(places, period - places).expand(*x.shape[:-1], -1))

    def power(self, padded: Tensor, matrices: Matrices, hop_length: int, count: int) -> Tensor:
        """`(..., bands, count)`; the first frame begins with `padded`."""
        return framewise.framewise_power(padded, *matrices, self.size, hop_length, count)

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, {self.size} samples a frame"


def bank_and_frames(
    weights: Any, window: Any, sample_rate: float, learnable: bool | str, power: float
) -> tuple[FIRBank, STFTFrames]:
    """The two parts of a layer that follows `weights.T @ |stft(x)|^power`."""
    rate = 2 * nyquist(sample_rate)
    if not isinstance(learnable, bool) and (not isinstance(learnable, str) or learnable != "taps"):
        raise ValueError(
            f"learnable = {learnable!r} is unknown; use False, True for each band's centre, width "
            "and gain, or 'taps'"
        )
    like = weights if isinstance(weights, Tensor) else None
    weights = finite_array("weights", weights, stft_bands.MOST_WEIGHTS)
    window = finite_array("window", window, stft_bands.MOST_FFT)
    bands = stft_bands.make_bands(weights, window, power)
    size = stft_bands.frame_size(len(window))
    filters: nn.Module = STFTFilters(bands, size, rate, learnable=learnable is True)
    bank = FIRBank(Free(filters) if learnable == "taps" else filters, rate)
    frames = STFTFrames(bands, size, stft_bands.fft_size(weights, window))
    if like is not None and not like.is_cpu:
        bank, frames = bank.to(like.device), frames.to(like.device)
    return bank, frames


def settings_of(transform: Any) -> dict[str, Any]:
    """The arguments of `from_stft` for a torchaudio `MelSpectrogram`."""
    try:
        stft, weights, rate = transform.spectrogram, transform.mel_scale.fb, transform.sample_rate
        window, n_fft, normalized = stft.window, stft.n_fft, stft.normalized
    except AttributeError:
        raise TypeError(
            f"transform is a {type(transform).__name__}, not a torchaudio MelSpectrogram; pass "
            "one, or give its weights and window to BandSpectrogram.from_stft"
        ) from None
    matched: list[tuple[str, list[Any], str]] = [
        ("center", [True], "use center=True, pad so that frames fall alike, and drop the first"),
        ("pad", [0], "use pad=0, and pad the signal first"),
        ("pad_mode", ["reflect"], "use 'reflect', which changes only the frames at the ends"),
        ("power", [1, 2], "use 1 or 2"),
        ("onesided", [True, None], "leave it out"),
        ("normalized", [False, True, "window", "frame_length"], "use True or False"),
    ]
    for name, taken, way_out in matched:
        if (value := getattr(stft, name)) not in taken:
            raise ValueError(
                f"transform has {name} = {value!r}, which cannot be matched; {way_out}"
            )
    if normalized:
        window = window / (n_fft**0.5 if normalized == "frame_length" else window.norm())
    if n_fft % 2:  # Only a window of the full length tells that the FFT's size is odd.
        before = (n_fft - len(window)) // 2
        window = nn.functional.pad(window, (before, n_fft - len(window) - before))
    return {
        "weights": weights,
        "window": window,
        "hop_length": stft.hop_length,
        "sample_rate": rate,
        "power": stft.power,
    }
