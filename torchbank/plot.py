"""Pictures of a bank and of its subbands, with axes in seconds, Hz and dB.

Each function draws on `ax`, or on a new figure, and returns the axes. Matplotlib is imported on
use. The frequency axis is linear for bands of one width, and otherwise bends from linear to
logarithmic where that makes the bands look most alike.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.fft import hfft

from .banks.base import layout_of, require_bank
from .banks.filterbank import FilterBank, design_of
from .subbands import Subbands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["responses", "subbands", "tiling"]

_COLUMNS = 2000
"""More values than this across a picture are pooled, as they would share pixels."""
_MOST_TAPS = 1 << 26
_RANGE_DB = 80


def responses(
    bank: FilterBank, *, before: FilterBank | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each band's gain in dB against frequency; the flat part of a fixed band is at 0 dB.

    Args:
        bank: Its present filters are drawn in colour, one line a band.
        before: A bank to draw behind it in grey, such as `bank.frozen()` from before training.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = responses(FilterBank.octave(16_000, f_min=125))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('Frequency (Hz)', 'Gain (dB)')
    """
    design = design_of(require_bank(bank, FilterBank))
    if before is not None and not isinstance(before, FilterBank):
        raise TypeError(
            f"before is a {type(before).__name__}, not a FilterBank; pass bank.frozen(), taken "
            "before training"
        )
    knee = _knee(_edges(bank), bank.inner)
    earlier = [] if before is None else list(_curves(before, knee))
    curves = list(_curves(bank, knee))
    ax = _axes(ax)
    for k, curve in enumerate(earlier):
        ax.plot(*curve, color="0.7", linewidth=0.8, label=None if k else "before")
    for k, curve in enumerate(curves):
        label = "after" if earlier and not k else None
        ax.plot(*curve, color=f"C{(0, 1, 2, 3, 4, 9)[k % 6]}", linewidth=1.0, label=label)
    if earlier:
        ax.legend(loc="lower right", framealpha=1)
    _frequency_axis(ax, "x", bank)
    peak = np.nanmax([0.0, *(gain.max() for _, gain in earlier + curves)])
    ax.set(ylabel="Gain (dB)", ylim=(-design.stopband_db - 30, peak + 5))
    ax.grid(alpha=0.3)
    return ax


def tiling(bank: FilterBank, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one tile a coefficient, a hop wide and a band high, over four of the largest hops.

    Bands whose tiles are too narrow to draw are filled.

    Returns:
        The axes.

    Examples:
        >>> tiling(FilterBank([0, 500, 2000, 8000], 16_000)).get_xlim()[1].item()
        0.004
    """
    edges = _edges(require_bank(bank, FilterBank))
    ax, span = _axes(ax), 4 * max(bank.hops)
    seconds = span / bank.sample_rate
    for bands in bank.group_slices:
        steps, low, high = span // bank.hops[bands.start], edges[bands.start], edges[bands.stop]
        if steps > _COLUMNS // 4:
            ax.axhspan(low, high, facecolor="C0", alpha=0.7)
            continue
        # Step 0 falls on time 0, so the borders lie half a hop to each side of the steps.
        borders = (np.arange(steps) + 0.5) * seconds / steps
        ax.axhspan(low, high, facecolor="C0", alpha=0.08)
        ax.vlines(borders, low, high, color="C0", linewidth=min(0.8, 100 / steps))
    ax.hlines(edges, 0, seconds, color="0.2", linewidth=min(0.8, 25 / len(bank)))
    _frequency_axis(ax, "y", bank)
    ax.set(xlabel="Time (s)", xlim=(0, seconds))
    ax.locator_params("x", nbins=5)
    return ax


def subbands(sub: Subbands, bank: FilterBank, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the level of each band against time, each at its own rate, with a colour bar.

    A cosine of amplitude 1 reads 0 dB, and the colours span the 80 dB under the peak; change that
    with `ax.collections[0].set_clim(low, high)`. A band of more than 2,000 steps shows the mean
    power of neighbouring steps.

    Args:
        sub: The bands of one signal, complex or magnitudes. Take one from a batch with
            `sub.map(lambda group: group[0])`.
        bank: The bank that made them, which knows their frequencies.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> bank = FilterBank.mel(16_000, 40)
        >>> subbands(bank(torch.randn(8000)), bank).get_xlim()[1].item()
        0.5
    """
    require_bank(bank, FilterBank)
    if not isinstance(sub, Subbands):
        raise TypeError(f"sub is a {type(sub).__name__}, not Subbands; pass bank(x)")
    if sub._layout.key != layout_of(bank).key:
        raise ValueError(f"sub is {sub!r}, made by another bank; pass the bank that made it")
    batch = sub.groups[0].shape[:-2]
    if batch.numel() != 1:
        raise ValueError(
            f"sub has leading dimensions {tuple(batch)}, and a picture shows one signal; pass "
            f"sub.map(lambda group: group[{', '.join('0' * len(batch))}])"
        )
    strips = []
    for bands, group in zip(sub.group_slices, sub.groups, strict=True):
        hop, steps = sub.hops[bands.start], group.shape[-1]
        if steps == 0:
            raise ValueError(f"sub is {sub!r}, which has no steps; join a stream's pieces first")
        # The margins of a short signal are not in view, and must not cost it its resolution.
        pool = -(-min(steps, sub.length // hop + 1) // _COLUMNS)
        borders = np.append(np.arange(0, steps, pool), steps)
        power = group.detach().reshape(-1, steps).abs().cpu().double().square().numpy()
        mean = np.add.reduceat(power, borders[:-1], axis=1) / np.diff(borders)
        strips.append(((sub.start + (borders - 0.5) * hop) / sub.sample_rate, bands, mean))
    ax = _levels(_axes(ax), bank, strips)
    begin = max(sub.start, 0)
    ax.set_xlim(begin / sub.sample_rate, (begin + max(sub.length, 1)) / sub.sample_rate)
    return ax


def _levels(
    ax: "Axes", bank: FilterBank, strips: Iterable[tuple[np.ndarray, slice, np.ndarray]]
) -> "Axes":
    """Colour runs of bands, each given as its borders in seconds, its bands and their power."""
    from matplotlib.colors import Normalize

    edges = _edges(bank)
    levels = [(times, bands, 10 * np.log10(power + 1e-30)) for times, bands, power in strips]
    peak = max(level[np.isfinite(level)].max(initial=-120) for *_, level in levels)
    norm = Normalize(peak - _RANGE_DB, peak)
    for times, bands, level in levels:
        rows = edges[bands.start : bands.stop + 1]
        mesh = ax.pcolormesh(times, rows, level, norm=norm, cmap="magma", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Level (dB)", pad=0.02)
    _frequency_axis(ax, "y", bank)
    ax.set_xlabel("Time (s)")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            'torchbank.plot needs Matplotlib; run pip install ".[plot]" in the checkout'
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax is a {type(ax).__name__}, not Matplotlib axes; pass one Axes or None")
    return ax


def _edges(bank: FilterBank) -> np.ndarray:
    return bank.edges.detach().cpu().numpy()


def _curves(bank: FilterBank, knee: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each band's Hz and dB. Where points crowd the highest stays, so no side lobe is hidden."""
    design = design_of(bank)
    total = int(2 * design.band_half_lengths.sum())
    if total > _MOST_TAPS:
        raise ValueError(
            f"this bank's filters have {total:,} taps in all, and at most {_MOST_TAPS:,} can be "
            "drawn; draw a bank with fewer or wider bands"
        )
    for taps in bank.frozen().to("cpu", torch.float64).impulse_responses():
        n_fft = max(8192, 1 << (4 * len(taps)).bit_length())
        gain = np.abs(hfft(taps[len(taps) // 2 :].numpy(), n_fft)) / design.gain
        bins = np.arange(0 if design.onesided else -n_fft // 2, n_fft // 2 + 1)
        hz, gain = bins * design.sample_rate / n_fft, gain[bins]
        place = np.arcsinh(hz / knee)
        column = ((place - place[0]) * (_COLUMNS / np.ptp(place))).astype(int)
        starts = np.flatnonzero(np.diff(column, prepend=-1))
        highest = np.repeat(np.maximum.reduceat(gain, starts), np.diff(starts, append=len(gain)))
        keep = ~(gain < highest)
        yield hz[keep], 20 * np.log10(gain[keep] + 1e-20)


def _knee(edges: np.ndarray, inner: slice) -> float:
    """The frequency at which the axis `asinh(f / knee)` makes the bands most alike in width."""
    asked = edges[inner.start : inner.stop + 1]
    top = edges[-1]
    knees = np.geomspace(100 * top, np.abs(edges[edges != 0]).min(), 64)
    spread = np.log(np.diff(np.arcsinh(asked / knees[:, None]))).std(axis=1)
    return float(knees[np.argmin(spread.round(3))])


def _frequency_axis(ax: "Axes", which: str, bank: FilterBank) -> None:
    from matplotlib import ticker

    edges = _edges(bank)
    knee, axis = _knee(edges, bank.inner), ax.xaxis if which == "x" else ax.yaxis

    class RoundFrequencies(ticker.Locator):
        """The roundest frequencies in view that stand far enough apart."""

        def __call__(self) -> Any:
            low, high = sorted(axis.get_view_interval())
            decades = 10.0 ** np.arange(np.floor(np.log10(knee)) - 1, 13)
            round_ones = np.outer([1, -1, 2, -2, 5, -5], decades[::-1]).ravel()
            even = ticker.MaxNLocator(8, steps=[1, 2, 5]).tick_values(low, high)
            span = np.ptp(np.arcsinh(np.array([low, high]) / knee))
            room = span / np.clip(1.35 * axis.get_tick_space(), 3, 14)
            ticks: list[float] = []
            for hz in [0, *round_ones, *even] if span > 1.5 else even:
                gaps = np.abs(np.arcsinh(np.array(ticks) / knee) - np.arcsinh(hz / knee))
                if low <= hz <= high and (gaps >= room).all():
                    ticks.append(hz)
            return sorted(ticks)

    if knee < edges[-1]:
        getattr(ax, f"set_{which}scale")("asinh", linear_width=knee)
        axis.set_major_locator(RoundFrequencies())
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.EngFormatter(sep=""))
    ax.set(**{f"{which}label": "Frequency (Hz)", f"{which}lim": (edges[0], edges[-1])})
