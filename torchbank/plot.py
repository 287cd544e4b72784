"""Pictures of a bank and of its subbands, with axes in seconds, Hz and dB.

Each function draws on `ax`, or on a new figure, and returns the axes. Matplotlib is imported on
use. The frequency axis is linear for bands of one width, and otherwise bends from linear to
logarithmic where that makes the bands look most alike. A bank without a sample rate is drawn in
samples and cycles per sample.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .banks.base import Bank, layout_of, made_by, require_bank
from .banks.filterbank import FilterBank, design_of
from .banks.spectra import band_rows, frame_grid, gain_curves
from .banks.varying import VaryingBank
from .features.cqt import CQT
from .subbands import Subbands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cqt", "paths", "responses", "subbands", "tiling"]

History = Tensor | np.ndarray | Sequence[Tensor | np.ndarray | Sequence[float]]
_Strip = tuple[np.ndarray, slice, np.ndarray]
"""A run of bands: the borders of its columns in seconds, its bands, and their power."""
_Mesh = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The borders of columns in seconds and of rows in Hz, and the power between them."""

_COLUMNS = 2000
"""More values than this across a picture are pooled, as they would share pixels."""
_RANGE_DB = 80
_NOTES = ("C", "C♯", "D", "D♯", "E", "F", "F♯", "G", "G♯", "A", "A♯", "B")


def responses(bank: Bank, *, before: Bank | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw each band's gain in dB against frequency.

    A `FilterBank`'s flat parts are at 0 dB, and so is any filter that keeps a cosine's amplitude.

    Args:
        bank: Any bank. Its present filters are drawn in colour, one line a band.
        before: A bank to draw behind it in grey, such as `bank.frozen()` from before training.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = responses(FilterBank.octave(16_000, f_min=125))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('Frequency (Hz)', 'Gain (dB)')
    """
    knee = _bank_knee(require_bank(bank))
    if before is not None and not isinstance(before, Bank):
        raise TypeError(
            f"before is a {type(before).__name__}, not a bank; pass bank.frozen(), taken before "
            "training"
        )
    earlier = [] if before is None else list(_curves(before, knee))
    curves = list(_curves(bank, knee))
    ax = _axes(ax)
    for k, curve in enumerate(earlier):
        ax.plot(*curve, color="0.7", linewidth=0.8, label=None if k else "before")
    for k, curve in enumerate(curves):
        label = "after" if earlier and not k else None
        ax.plot(*curve, color=_color(k), linewidth=1.0, label=label)
    if earlier:
        ax.legend(loc="lower right", framealpha=1)
    _frequency_axis(ax, "x", bank)
    peak = np.nanmax([-400, *(gain.max() for _, gain in earlier + curves)])
    bottom = peak - 100
    if isinstance(bank, FilterBank):
        bottom, peak = -design_of(bank).stopband_db - 30, max(peak, 0)
    ax.set(ylabel="Gain (dB)", ylim=(bottom, peak + 5))
    ax.grid(alpha=0.3)
    return ax


def paths(
    centers: History,
    bandwidths: History | None = None,
    *,
    steps: Sequence[float] | np.ndarray | Tensor | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how the bands moved during training: a line for each centre, shaded over its width.

    Args:
        centers: `(records, bands)` in Hz, such as a list of `bank.measured_centers().detach()`.
            A list of `bank.edges` draws the edges instead.
        bandwidths: The same of `bank.measured_bandwidths()`; by default nothing is shaded.
        steps: `(records,)`: when each record was taken; by default 0, 1, 2 and so on.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> import torch
        >>> bank = FilterBank.mel(16_000, 8, learnable=True)
        >>> centers = [bank.measured_centers().detach()]
        >>> _ = torch.nn.init.normal_(bank.shape)
        >>> centers.append(bank.measured_centers().detach())
        >>> len(paths(centers, steps=[0, 500]).lines)
        8
    """
    tracks = _records("centers", centers)
    if tracks.ndim != 2 or not tracks.size:
        raise ValueError(
            f"centers has shape {tracks.shape}; pass (records, bands), such as a list of "
            "bank.measured_centers()"
        )
    widths = np.zeros_like(tracks) if bandwidths is None else _records("bandwidths", bandwidths)
    times = np.arange(len(tracks)) if steps is None else _records("steps", steps)
    for name, value, shape in (
        ("bandwidths", widths, tracks.shape),
        ("steps", times, (len(tracks),)),
    ):
        if value.shape != shape:
            raise ValueError(f"{name} has shape {value.shape}; pass {shape}, to match centers")
    ax = _axes(ax)
    for k, (track, width) in enumerate(zip(tracks.T, widths.T, strict=True)):
        ax.plot(times, track, color=_color(k), linewidth=1.0, marker="." * (len(times) == 1))
        if bandwidths is not None:
            low, high = track - width / 2, track + width / 2
            ax.fill_between(times, low, high, color=_color(k), alpha=0.2, linewidth=0)
    first = np.unique(tracks[0][np.isfinite(tracks[0])])
    knee = _knee(first, slice(None)) if len(first) > 2 else np.inf
    _bend_axis(ax, "y", knee, np.abs(first).max(initial=0))
    ax.set(xlabel="Step", ylabel="Frequency (Hz)")
    ax.margins(x=0)
    ax.autoscale_view()
    return ax


def tiling(bank: Bank, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one tile a coefficient, a hop wide and a band high, over four of the largest hops.

    Bands whose tiles are too narrow to draw are filled.

    Args:
        bank: Any bank. Bands without edges share the spectrum in the order of their centres.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> tiling(FilterBank([0, 500, 2000, 8000], 16_000)).get_xlim()[1].item()
        0.004
    """
    edges, bands = band_rows(require_bank(bank))
    layout, ax = layout_of(bank), _axes(ax)
    hops = np.array(bank.hops, dtype=float)[bands] / layout.sample_rate
    seconds = 4 * hops.max()
    for rows in _runs(hops):
        hop, low, high = hops[rows.start], edges[rows.start], edges[rows.stop]
        steps = round(seconds / hop)
        if steps > _COLUMNS // 4:
            ax.axhspan(low, high, facecolor="C0", alpha=0.7)
            continue
        # The borders lie half a hop to each side of the steps.
        borders = (np.arange(steps) + layout.phase + 0.5) * hop
        ax.axhspan(low, high, facecolor="C0", alpha=0.08)
        ax.vlines(borders, low, high, color="C0", linewidth=min(0.8, 100 / steps))
    ax.hlines(edges, 0, seconds, color="0.2", linewidth=min(0.8, 25 / len(bank)))
    _frequency_axis(ax, "y", bank)
    ax.set(xlabel=_time_label(bank), xlim=(0, seconds))
    ax.locator_params("x", nbins=5)
    return ax


def subbands(sub: Subbands, bank: Bank, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the level of each band against time, each at its own rate, with a colour bar.

    A magnitude of 1 reads 0 dB, as does a cosine of amplitude 1 in a `FilterBank`. The colours span
    the 80 dB under the peak; change that with `ax.collections[0].set_clim(low, high)`. A band of
    more than 2,000 steps shows the mean power of neighbouring steps, and a frame-wise bank's that
    of each frame.

    Args:
        sub: The bands of one signal, or their magnitudes. Take one from a batch with
            `sub.map(lambda group: group[0])`.
        bank: The bank that made them, which knows their frequencies. Bands without edges share
            the spectrum in the order of their centres.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> import torch
        >>> bank = FilterBank.mel(16_000, 40)
        >>> subbands(bank(torch.randn(8000)), bank).get_xlim()[1].item()
        0.5
    """
    _require_one_signal(sub, require_bank(bank))
    strips = [_strip(sub, bank, g) for g in range(len(sub.groups))]
    ax = _levels(_axes(ax), bank, strips)
    begin = max(sub.start, 0)
    ax.set_xlim(begin / sub.sample_rate, (begin + max(sub.length, 1)) / sub.sample_rate)
    return ax


def cqt(frames: Tensor, cqt: CQT, ax: "Axes | None" = None) -> "Axes":
    """Draw the magnitudes of constant-Q frames in dB against time, with a colour bar.

    The frequency axis is logarithmic in Hz, and its ticks are named after notes, with A4 at 440 Hz.
    A magnitude of 1 reads 0 dB, and the colours span the 80 dB under the peak. More than 2,000
    frames show the mean power of neighbours.

    Args:
        frames: `(n_bands, frames)`, as `cqt(x)` gives them for one signal, whatever `cqt.power`.
            Real values from a transform without `power` are taken as magnitudes.
        cqt: The transform that made them.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> import torch
        >>> transform = CQT(8000, 128, f_min=100, n_bands=48)
        >>> ax = cqt(transform(torch.randn(8000)), transform)
        >>> [label.get_text() for label in ax.get_yticklabels()][:3]
        ['G2', 'C3', 'E3']
    """
    _require_frames(frames, cqt)
    power = frames.detach().reshape(frames.shape[-2:]).abs().cpu().double().numpy()
    power = power ** (2 if frames.is_complex() else 2 / (cqt.power or 1))
    borders, power = _pooled(power, power.shape[-1])
    centers = cqt.centers.detach().cpu().double().numpy()
    # Learned centres may have passed each other.
    order = np.argsort(centers, kind="stable")
    hz, step = centers[order], 2 ** (0.5 / cqt.bins_per_octave)
    edges = np.r_[hz[0] / step, np.sqrt(hz[:-1] * hz[1:]), hz[-1] * step]
    times = (borders - 0.5) * (cqt.hop_length / cqt.sample_rate)
    ax = _axes(ax)
    _draw_levels(ax, [(times, edges, power[order])])
    _note_axis(ax)
    ax.set(xlabel="Time (s)", xlim=(0, times[-1]), ylabel="Note", ylim=(edges[0], edges[-1]))
    return ax


def _require_frames(frames: Tensor, cqt: CQT) -> None:
    if not isinstance(cqt, CQT):
        raise TypeError(f"cqt is a {type(cqt).__name__}, not a CQT; pass the one that made frames")
    if not isinstance(frames, Tensor):
        raise TypeError(f"frames is a {type(frames).__name__}, not a tensor; pass cqt(x)")
    if frames.dim() < 2 or frames.shape[-2] != cqt.n_bands or frames.shape[-1] == 0:
        raise ValueError(
            f"frames has shape {tuple(frames.shape)}; pass ({cqt.n_bands}, frames), as cqt(x) gives"
        )
    if frames.shape[:-2].numel() != 1:
        raise ValueError(
            f"frames has leading dimensions {tuple(frames.shape[:-2])}, and a picture shows one "
            f"signal; pass frames[{', '.join('0' * (frames.dim() - 2))}]"
        )


def _note_axis(ax: "Axes") -> None:
    from matplotlib import ticker

    class Notes(ticker.Locator):
        """Every note in view if they fit; else the white keys, a triad, or the Cs."""

        def __call__(self) -> Any:
            low, high = sorted(_midi(np.array(ax.yaxis.get_view_interval())))
            notes = np.arange(np.ceil(low), np.floor(high) + 1)
            room = max(1.35 * ax.yaxis.get_tick_space(), 2)
            for classes in (range(12), (0, 2, 4, 5, 7, 9, 11), (0, 4, 7), (0,)):
                chosen = notes[np.isin(notes % 12, classes)]
                if len(chosen) <= room:
                    break
            chosen = chosen[:: int(np.ceil(len(chosen) / room)) or 1]
            return 440 * 2 ** ((chosen - 69) / 12)

    def name(hz: float, _: Any) -> str:
        octave, note = divmod(round(_midi(hz)), 12)
        return f"{_NOTES[note]}{octave - 1}"

    ax.set_yscale("log")
    ax.yaxis.set_major_locator(Notes())
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    ax.yaxis.set_major_formatter(name)


def _midi(hz: Any) -> Any:
    return 69 + 12 * np.log2(hz / 440)


def _require_one_signal(sub: Subbands, bank: Bank) -> None:
    if not isinstance(sub, Subbands):
        raise TypeError(f"sub is a {type(sub).__name__}, not Subbands; pass bank(x)")
    # A frame-wise bank marks its key with how it was called.
    key = sub._layout.key
    if not made_by(bank, key.rstrip("=")):
        raise ValueError(f"sub is {sub!r}, made by another bank; pass the bank that made it")
    if isinstance(bank, VaryingBank) and key.endswith("+"):
        raise ValueError(
            "sub came from bank(x, edges), so its bands have no fixed frequencies; pass "
            "bank.join(sub) to draw them at the default partition"
        )
    batch = sub.groups[0].shape[: -3 if sub._layout.framed else -2]
    if batch.numel() != 1:
        raise ValueError(
            f"sub has leading dimensions {tuple(batch)}, and a picture shows one signal; pass "
            f"sub.map(lambda group: group[{', '.join('0' * len(batch))}])"
        )
    if any(group.shape[-1] == 0 for group in sub.groups):
        raise ValueError(f"sub is {sub!r}, which has no steps; join a stream's pieces first")


def _strip(sub: Subbands, bank: Bank, g: int) -> _Strip:
    bands, power = sub.group_slices[g], sub.groups[g].detach().abs().cpu().double().square().numpy()
    hop = float(sub.hops[bands.start])
    start = sub.start + (sub._layout.phase - 0.5) * hop
    if sub._layout.framed:
        energy = power.reshape(power.shape[-3:]).sum(-1).T * hop
        start, hop, worth = frame_grid(bank)
        power = energy / worth
    # The margins of a short signal are not in view, and must not cost it its resolution.
    borders, mean = _pooled(power.reshape(-1, power.shape[-1]), int(sub.length / hop) + 1)
    return (start + borders * hop) / sub.sample_rate, bands, mean


def _pooled(power: np.ndarray, in_view: int) -> tuple[np.ndarray, np.ndarray]:
    """The borders of a picture's columns in steps, and the mean power in each."""
    steps = power.shape[-1]
    borders = np.append(np.arange(0, steps, -(-min(steps, in_view) // _COLUMNS)), steps)
    return borders, np.add.reduceat(power, borders[:-1], axis=1) / np.diff(borders)


def _levels(ax: "Axes", bank: Bank, strips: Iterable[_Strip]) -> "Axes":
    (edges, owners), meshes = band_rows(bank), []
    for times, bands, power in strips:
        inside = (bands.start <= owners) & (owners < bands.stop)
        for rows in (rows for rows in _runs(inside) if inside[rows.start]):
            hz = edges[rows.start : rows.stop + 1]
            meshes.append((times, hz, power[owners[rows] - bands.start]))
    _draw_levels(ax, meshes)
    _frequency_axis(ax, "y", bank)
    ax.set_xlabel(_time_label(bank))
    return ax


def _draw_levels(ax: "Axes", meshes: Sequence[_Mesh]) -> None:
    from matplotlib.colors import Normalize

    levels = [10 * np.log10(power + 1e-30) for *_, power in meshes]
    peak = max(level[np.isfinite(level)].max(initial=-120) for level in levels)
    norm = Normalize(peak - _RANGE_DB, peak)
    for (times, hz, _), level in zip(meshes, levels, strict=True):
        mesh = ax.pcolormesh(times, hz, level, norm=norm, cmap="magma", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Level (dB)", pad=0.02)


def _runs(values: np.ndarray) -> list[slice]:
    """The runs of equal values."""
    stops = [*(np.flatnonzero(values[1:] != values[:-1]) + 1), len(values)]
    return list(map(slice, [0, *stops], stops))


def _records(name: str, values: Any) -> np.ndarray:
    try:
        rows = [row.tolist() if isinstance(row, Tensor) else row for row in values]
        return np.array(rows, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} = {values!r:.60} is not an array of numbers; pass one entry a record, all of "
            "one shape"
        ) from None


def _color(band: int) -> str:
    return f"C{(0, 1, 2, 3, 4, 9)[band % 6]}"


def _time_label(bank: Bank) -> str:
    return "Time (samples)" if layout_of(bank).sample_rate == 1 else "Time (s)"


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


def _edges(bank: Bank) -> np.ndarray:
    return band_rows(bank)[0]


def _curves(bank: Bank, knee: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each band's Hz and dB. Where points crowd the highest stays, so no side lobe is hidden."""
    for hz, gain in gain_curves(bank):
        place = np.arcsinh(hz / knee)
        column = ((place - place[0]) * (_COLUMNS / (np.ptp(place) or 1))).astype(int)
        starts = np.flatnonzero(np.diff(column, prepend=-1))
        highest = np.repeat(np.maximum.reduceat(gain, starts), np.diff(starts, append=len(gain)))
        keep = ~(gain < highest)
        yield hz[keep], 20 * np.log10(gain[keep] + 1e-20)


def _knee(edges: np.ndarray, rows: slice | np.ndarray) -> float:
    """The frequency at which the axis `asinh(f / knee)` makes these rows most alike in width."""
    sizes = np.abs(edges[edges != 0])
    knees = np.geomspace(100 * sizes.max(), sizes.min(), 64)
    spread = np.log(np.diff(np.arcsinh(edges / knees[:, None]))[:, rows] + 1e-30).std(axis=1)
    return float(knees[np.argmin(spread.round(3))])


def _bank_knee(bank: Bank) -> float:
    edges, bands = band_rows(bank)
    return _knee(edges, (bank.inner.start <= bands) & (bands < bank.inner.stop))


def _frequency_axis(ax: "Axes", which: str, bank: Bank) -> None:
    edges = _edges(bank)
    _bend_axis(ax, which, _bank_knee(bank), edges[-1])
    unit = "cycles/sample" if layout_of(bank).sample_rate == 1 else "Hz"
    ax.set(**{f"{which}label": f"Frequency ({unit})", f"{which}lim": (edges[0], edges[-1])})


def _bend_axis(ax: "Axes", which: str, knee: float, top: float) -> None:
    from matplotlib import ticker

    axis = ax.xaxis if which == "x" else ax.yaxis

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

    if knee < top:
        getattr(ax, f"set_{which}scale")("asinh", linear_width=knee)
        axis.set_major_locator(RoundFrequencies())
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.EngFormatter(sep="") if top >= 1000 else "{x:g}")
