"""Where any bank's bands lie in frequency, in NumPy and without gradients: what pictures need."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft

from .base import Bank, layout_of
from .block import BlockTransform
from .filterbank import FilterBank, design_of
from .filtering import FilteringBank
from .frame import FrameBank
from .orthogonal import OrthogonalBank
from .portnoff import PortnoffBank
from .varying import VaryingBank

MOST_TAPS = 1 << 26

Curve = tuple[np.ndarray, np.ndarray]
"""Ascending frequencies, and the linear gain at each."""


def gain_curves(bank: Bank) -> Iterator[Curve]:
    """Each band's gain against Hz. Where a bank has gain 2 for real signals, that counts as 1."""
    if isinstance(bank, FilterBank):
        _require_few(int(2 * design_of(bank).band_half_lengths.sum()))
    for cycles, gain in _curves(bank.frozen().to("cpu", torch.float64)):
        yield cycles * layout_of(bank).sample_rate, gain


def _require_few(taps: int) -> None:
    if taps > MOST_TAPS:
        raise ValueError(
            f"this bank's filters have {taps:,} taps in all, and at most {MOST_TAPS:,} can be "
            "drawn; draw a bank with fewer or wider bands"
        )


def _transform(taps: np.ndarray) -> np.ndarray:
    return np.abs(fft.fft(taps, max(8192, 1 << (4 * len(taps)).bit_length())))


def _ascending(gain: np.ndarray, onesided: bool, shift: float = 0.0) -> Curve:
    """A response in the FFT's order, from 0 or from -0.5 to 0.5 cycles per sample."""
    n_fft = len(gain)
    bins = np.arange(-n_fft // 2 - 1, n_fft // 2 + 1)
    bins = bins[(bins + shift >= (0 if onesided else -n_fft / 2)) & (bins + shift <= n_fft / 2)]
    return (bins + shift) / n_fft, gain[bins % n_fft]


def _onesided(bank: Bank) -> bool:
    if isinstance(bank, FilterBank | FrameBank):
        return bank._design.onesided
    if isinstance(bank, BlockTransform):
        return not bank._complex_bands
    return not isinstance(bank, PortnoffBank)


def _curves(bank: Bank) -> Iterator[Curve]:
    """Against cycles per sample, for a fixed float64 bank on the CPU."""
    onesided = _onesided(bank)
    scale = 2 if onesided else 1
    if isinstance(bank, FilteringBank):
        for taps in bank.impulse_responses():
            gain = _transform(taps.numpy())
            if not isinstance(bank, FilterBank):
                # A cosine has both signs of frequency. For a real filter the sum is its own gain.
                gain = gain + np.roll(gain[::-1], 1)
            yield _ascending(gain / scale, onesided)
    elif isinstance(bank, FrameBank):
        design = bank._design
        # A bin that is its own mirror image has gain 1, unless a window smooths that away.
        own = (design.mirror == np.arange(bank.n_fft)) & (not design.window and not design.given)
        for gain in bank.responses.abs().numpy():
            yield _ascending(np.where(own, gain, gain / scale), onesided, design.half_bin / 2)
    elif isinstance(bank, VaryingBank):
        table = bank._table(None, torch.empty(0, dtype=torch.float64, device="cpu"))
        for gain in bank._responses(*table).abs().numpy():
            yield _ascending(gain / scale, onesided)
    elif isinstance(bank, OrthogonalBank):
        yield from bank._tone_gains()
    elif isinstance(bank, PortnoffBank):
        prototype = bank.prototype.numpy()
        _require_few(len(bank) * len(prototype))
        for k in range(len(bank)):
            wave = np.exp(2j * np.pi * k / len(bank) * np.arange(len(prototype)))
            yield _ascending(_transform(prototype * wave), onesided)
    else:
        assert isinstance(bank, BlockTransform)
        for row in bank.analysis_filters.numpy():
            yield _ascending(_transform(row), onesided)


@torch.no_grad()
def band_rows(bank: Bank) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum cut into rows: their ascending edges in Hz, and the band of each.

    Bands without edges are put in the order of their centres. One that wraps around the spectrum,
    or gathers what others leave, has several rows.
    """
    if isinstance(bank, FilterBank | OrthogonalBank | VaryingBank):
        return bank.edges.cpu().numpy(), np.arange(len(bank))
    rate = layout_of(bank).sample_rate
    if isinstance(bank, FrameBank) and not bank._design.given:
        edges, bands = _passband_rows(bank)
    else:
        edges, bands = _rows_around(*_centers_and_widths(bank), _onesided(bank))
    edges = edges.clip(0 if _onesided(bank) else -0.5, 0.5)
    seen = np.diff(edges) > 0
    return np.append(edges[:-1][seen], edges[-1]) * rate, bands[seen]


def _passband_rows(bank: FrameBank) -> tuple[np.ndarray, np.ndarray]:
    design, n_fft = bank._design, bank.n_fft
    # A residual band comes last, and so loses the bins of the bands that it encloses.
    owners = design.inside(design.passbands).argmax(0)
    bins = np.arange(-n_fft // 2 - 1, n_fft // 2 + 2)
    starts = np.flatnonzero(np.diff(owners[bins % n_fft], prepend=-1))
    edges = np.append(bins[starts], bins[-1] + 1) + (design.half_bin - 1) / 2
    return edges / n_fft, owners[bins[starts] % n_fft]


def _centers_and_widths(bank: Bank) -> tuple[np.ndarray, np.ndarray]:
    """In cycles per sample."""
    if isinstance(bank, FilteringBank):
        measures = bank.measured_centers(), bank.measured_bandwidths()
        centers, widths = [hz.cpu().numpy() / bank.sample_rate for hz in measures]
        return centers, widths
    if isinstance(bank, PortnoffBank):
        return fft.fftfreq(len(bank)), np.full(len(bank), 1 / len(bank))
    found = []
    for cycles, gain in _curves(bank.frozen().to("cpu", torch.float64)):
        # Side lobes would pull a centroid far from a short filter's peak.
        power = gain**2 * (gain >= gain.max() / 2) + 1e-300
        center = power @ cycles / power.sum()
        if not _onesided(bank):
            center = np.angle(power @ np.exp(2j * np.pi * cycles)) / (2 * np.pi)
        found.append((center, power.mean() / power.max() * np.ptp(cycles)))
    centers, widths = np.array(found).T
    return centers, widths


def _rows_around(
    centers: np.ndarray, widths: np.ndarray, onesided: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose edges divide the way from one centre to the next in the ratio of the widths."""
    bands = np.argsort(centers, kind="stable")
    centers = centers[bands]
    if not onesided:
        bands, centers = np.tile(bands, 3), np.concatenate([centers - 1, centers, centers + 1])
    widths, gaps = widths[bands] + 1e-30, np.diff(centers)
    edges = centers[:-1] + gaps * widths[:-1] / (widths[:-1] + widths[1:])
    # Bands on one centre share a row evenly.
    apart = np.flatnonzero(gaps > 0.01 * np.minimum(widths[:-1], widths[1:]))
    low, high = (0, 0.5) if onesided else (-1.5, 1.5)
    known = [0, *(apart + 1), len(bands)], [low, *edges[apart], high]
    return np.interp(np.arange(len(bands) + 1), *known), bands


def frame_grid(bank: Bank) -> tuple[float, int, float]:
    """Of a frame-wise bank, in samples: where frame 0 begins, the hop, and a frame's worth.

    A steady signal of power 1 gives each frame that last number as its energy.
    """
    if isinstance(bank, FrameBank):
        return 0.0, bank.frame_length, bank.frame_length
    assert isinstance(bank, VaryingBank)
    return -bank.hop_length / 2, bank.hop_length, float(bank._host["fade"].square().sum())
