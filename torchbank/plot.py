"""Pictures of a bank and of its subbands, with axes in seconds, Hz and dB.

Each function draws on `ax`, or on a new figure, and returns the axes. They need Matplotlib, which
the extra `plot` installs. The frequency axis is linear for bands of one width. Otherwise it bends
from linear to logarithmic where that makes the bands look most alike; `ax.set_xscale("linear")`
undoes that. A bank without a sample rate is drawn in samples and cycles per sample.

The bands of an `FIRBank` (its fillers too), a `BlockTransform` or `FrameBank.from_responses` have
no edges, so they share the frequency axis in the order of their centres.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from ._arguments import finite_array, shaped, typed, whole, within
from .banks.base import Bank, require_bank
from .banks.block import BlockTransform
from .banks.filterbank import FilterBank
from .banks.filtering import FilteringBank
from .banks.frame import FrameBank
from .banks.orthogonal import OrthogonalBank
from .banks.portnoff import PortnoffBank
from .banks.varying import VaryingBank
from .features.cqt import CQT
from .subbands import Subbands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cqt", "paths", "responses", "subbands", "tiling"]

History = Tensor | np.ndarray | Sequence[Tensor | np.ndarray | Sequence[float]]
_Pair = tuple[np.ndarray, np.ndarray]

_COLUMNS = 2000
"""More values than this across a picture are pooled, as they would share pixels."""
_NOTES = ("C", "C♯", "D", "D♯", "E", "F", "F♯", "G", "G♯", "A", "A♯", "B")


def responses(bank: Bank, *, before: Bank | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw each band's gain in dB against frequency.

    A `FilterBank`'s flat parts are at 0 dB, and so is any filter that keeps a cosine's amplitude.
    An `OrthogonalBank` is not time-invariant, so it shows each band's share of a lasting tone.
    Filters of more than 2^26 taps in all are refused.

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
    require_bank(bank)
    typed("before", before, Bank | None, "a bank; pass bank.frozen(), taken before training")
    ax = _axes(ax)
    knee = _frequency_axis(ax, "x", bank)
    earlier, curves = [list(_curves(one, knee)) if one else [] for one in (before, bank)]
    for k, curve in enumerate(earlier):
        ax.plot(*curve, color="0.7", linewidth=0.8, label=None if k else "before")
    for k, curve in enumerate(curves):
        label = "after" if earlier and not k else None
        ax.plot(*curve, color=_color(k), linewidth=1.0, label=label)
    if earlier:
        ax.legend(loc="lower right", framealpha=1)
    peak = np.nanmax([-400, *(gain.max() for _, gain in earlier + curves)])
    bottom = peak - 100
    if isinstance(bank, FilterBank):
        bottom, peak = -bank._design.stopband_db - 30, max(peak, 0)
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
    widths = 0 * tracks if bandwidths is None else _records("bandwidths", bandwidths, tracks.shape)
    times = np.arange(len(tracks)) if steps is None else _records("steps", steps, tracks.shape[:1])
    ax = _axes(ax)
    for k, (track, width) in enumerate(zip(tracks.T, widths.T, strict=True)):
        ax.plot(times, track, color=_color(k), linewidth=1.0, marker="." * (len(times) == 1))
        if bandwidths is not None:
            low, high = track - width / 2, track + width / 2
            ax.fill_between(times, low, high, color=_color(k), alpha=0.2, linewidth=0)
    first = np.unique(tracks[0])
    knee = _knee(first, slice(None)) if len(first) > 2 else np.inf
    _bend_axis(ax, "y", knee, np.abs(first).max())
    ax.set(xlabel="Step", ylabel="Frequency (Hz)")
    ax.margins(x=0)
    ax.autoscale_view()
    return ax


def tiling(bank: Bank, *, ax: "Axes | None" = None) -> "Axes":
    """Draw one tile a coefficient, a hop wide and a band high, over four of the largest hops.

    Bands whose tiles are too narrow to draw are filled.

    Args:
        bank: Any bank.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> tiling(FilterBank([0, 500, 2000, 8000], 16_000)).get_xlim()[1].item()
        0.004
    """
    (edges, bands), ax = _rows(require_bank(bank)), _axes(ax)
    hops = np.array(bank.hops, dtype=float)[bands] / bank.sample_rate
    seconds = 4 * hops.max()
    for rows in _runs(hops):
        hop, low, high = hops[rows.start], edges[rows.start], edges[rows.stop]
        count = round(seconds / hop)
        ax.axhspan(low, high, facecolor="C0", alpha=0.7 if count > _COLUMNS // 4 else 0.08)
        if count <= _COLUMNS // 4:
            # The borders lie half a hop to each side of the samples.
            borders = (np.arange(count) + bank._layout.phase + 0.5) * hop
            ax.vlines(borders, low, high, color="C0", linewidth=min(0.8, 100 / count))
    ax.hlines(edges, 0, seconds, color="0.2", linewidth=min(0.8, 25 / len(bank)))
    _frequency_axis(ax, "y", bank)
    ax.set(xlabel=_time_label(bank), xlim=(0, seconds))
    ax.locator_params("x", nbins=5)
    return ax


def subbands(sub: Subbands, bank: Bank, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the level of each band against time, each at its own rate, with a colour bar.

    A magnitude of 1 reads 0 dB, as does a cosine of amplitude 1 in a `FilterBank`. The colours span
    the 80 dB under the peak; change that with `ax.collections[0].set_clim(low, high)`. A band of
    more than 2,000 samples shows the mean power of neighbours, so for detail analyse an excerpt. A
    `FrameBank` or `VaryingBank` shows one level a frame.

    Args:
        sub: The bands of one signal, or their magnitudes. Take one from a batch with
            `sub.map(lambda group: group[0])`.
        bank: The bank that made them, which knows their frequencies. Bands that moved have none:
            pass `bank.join(sub)` to see them at the default partition.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> import torch
        >>> bank = FilterBank.mel(16_000, 40)
        >>> subbands(bank(torch.randn(8000)), bank).get_xlim()[1].item()
        0.5
    """
    typed("sub", sub, Subbands, "Subbands; pass bank(x)")
    # A frame-wise bank marks its key with how it was called.
    if not require_bank(bank)._made(sub._layout.key.rstrip("=")):
        raise ValueError(f"sub is {sub!r}, made by another bank; pass the bank that made it")
    if isinstance(bank, VaryingBank) and sub._layout.key == bank._marked.key:
        raise ValueError(
            "sub came from bank(x, edges), so its bands have no fixed frequencies; pass "
            "bank.join(sub) to draw them at the default partition"
        )
    batch = sub.groups[0].shape[: -3 if sub._layout.framed else -2]
    _require_one_signal("sub", batch, "sub.map(lambda group: group[{}])")
    if any(group.shape[-1] == 0 for group in sub.groups):
        raise ValueError(f"sub is {sub!r}, which has no samples; join a stream's pieces first")
    strips = [_strip(sub, bank, g) for g in range(len(sub.groups))]
    ax = _levels(_axes(ax), bank, strips)
    begin = max(sub.start, 0)
    ax.set_xlim(begin / sub.sample_rate, (begin + max(sub.length, 1)) / sub.sample_rate)
    return ax


def cqt(frames: Tensor, cqt: CQT, ax: "Axes | None" = None) -> "Axes":
    """Draw the magnitudes of constant-Q frames in dB against time, with a colour bar.

    The frequency axis is logarithmic in Hz, so `ax.plot(seconds, hz)` lays a pitch track over it.
    Its ticks are named after notes, with A4 at 440 Hz, and name more of them as you zoom in.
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
    typed("cqt", cqt, CQT, "a CQT; pass the one that made frames")
    typed("frames", frames, Tensor, "a tensor; pass cqt(x)")
    shaped("frames", frames, (cqt.n_bands, "frames"), ", as cqt(x) gives")
    whole(f"frames has shape {tuple(frames.shape)}; its length", frames.shape[-1])
    _require_one_signal("frames", frames.shape[:-2], "frames[{}]")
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
    ax.set_yscale("log")
    _set_ticks(ax.yaxis, _notes)
    ax.yaxis.set_major_formatter(_note_name)
    ax.set(xlabel="Time (s)", xlim=(0, times[-1]), ylabel="Note", ylim=(edges[0], edges[-1]))
    return ax


def _require_one_signal(name: str, batch: torch.Size, way_out: str) -> None:
    if batch.numel() != 1:
        raise ValueError(
            f"{name} has leading dimensions {tuple(batch)}, and a picture shows one signal; pass "
            + way_out.format(", ".join("0" * len(batch)))
        )


def _records(name: str, values: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    if isinstance(values, Iterable):
        values = [row.tolist() if isinstance(row, Tensor) else row for row in values]
    wanted = "one entry a record, all of one shape: (records, bands), or (records,) for steps"
    array = finite_array(name, values, wanted=wanted, ndim=len(shape) if shape else 2)
    if shape not in (None, array.shape):
        raise ValueError(f"{name} has shape {array.shape}; pass {shape}, to match centers")
    return array


def _onesided(bank: Bank) -> bool:
    """Whether the bands lie from 0 Hz to Nyquist, and not round the whole circle."""
    if isinstance(bank, FilterBank):
        return bank._design.onesided
    if isinstance(bank, FrameBank):
        return bank._plan.onesided
    if isinstance(bank, BlockTransform):
        return not bank._complex_bands
    return not isinstance(bank, PortnoffBank)


def _magnitudes(bank: Any) -> Iterable[np.ndarray]:
    """Each band's gain in the FFT's order, where 2 keeps the amplitude of a one-sided cosine."""
    if isinstance(bank, FrameBank):
        design = bank._plan
        # A bin that is its own mirror image has gain 1, unless a window smooths that away.
        ideal = design.onesided and not design.window and not design.given
        return bank.responses.abs().numpy() * (1 + ideal * (design.mirror == np.arange(bank.n_fft)))
    if isinstance(bank, VaryingBank):
        return bank._responses(None, bank._like()).abs().numpy()
    if isinstance(bank, FilterBank):
        _require_drawable(2 * int(bank._design.band_half_lengths.sum()))
        return map(_transform, bank.impulse_responses())
    if isinstance(bank, PortnoffBank):
        _require_drawable(len(bank) * len(taps := bank.prototype.numpy()))
        turn = 2j * np.pi / len(bank) * np.arange(len(taps))
        return (_transform(taps * np.exp(k * turn)) for k in range(len(bank)))
    block = isinstance(bank, BlockTransform)
    gains = map(_transform, bank.analysis_filters if block else bank.impulse_responses())
    # A cosine has both signs of frequency. For a real filter the sum is twice its own gain.
    return (gain + np.roll(gain[::-1], 1) for gain in gains) if _onesided(bank) else gains


def _require_drawable(taps: int) -> None:
    within("this bank has {} taps to draw", taps, 1 << 26, "use fewer or wider bands")


def _transform(taps: Tensor | np.ndarray) -> np.ndarray:
    return np.abs(fft.fft(np.asarray(taps), max(8192, 1 << (4 * len(taps)).bit_length())))


def _gains(bank: Bank) -> Iterator[_Pair]:
    """For each band: ascending cycles per sample, and its gain there."""
    bank, onesided = bank.frozen().to("cpu", torch.float64), _onesided(bank)
    if isinstance(bank, OrthogonalBank):
        yield from bank._tone_gains()
        return
    shift = bank._plan.half_bin / 2 if isinstance(bank, FrameBank) else 0
    for gain in _magnitudes(bank):
        bins = np.arange(-len(gain) // 2 - 1, len(gain) // 2 + 1)
        cycles = (bins + shift) / len(gain)
        seen = (cycles >= (0 if onesided else -0.5)) & (cycles <= 0.5)
        yield cycles[seen], gain[bins[seen] % len(gain)] / (1 + onesided)


def _curves(bank: Bank, knee: float) -> Iterator[_Pair]:
    """Each band's Hz and dB. Where points crowd the highest stays, so no side lobe is hidden."""
    for cycles, gain in _gains(bank):
        place = np.arcsinh(cycles * bank.sample_rate / knee)
        column = ((place - place[0]) * (_COLUMNS / (np.ptp(place) or 1))).astype(int)
        starts = np.flatnonzero(np.diff(column, prepend=-1))
        highest = np.repeat(np.maximum.reduceat(gain, starts), np.diff(starts, append=len(gain)))
        keep = ~(gain < highest)
        yield cycles[keep] * bank.sample_rate, 20 * np.log10(gain[keep] + 1e-20)


@torch.no_grad()
def _rows(bank: Bank) -> _Pair:
    """The spectrum cut into rows: their ascending edges in Hz, and the band of each.

    A band that wraps around the spectrum, or gathers what others leave, has several rows.
    """
    if isinstance(bank, FilterBank | OrthogonalBank | VaryingBank):
        return bank.edges.cpu().numpy(), np.arange(len(bank))
    if isinstance(bank, FrameBank) and not bank._plan.given:
        bins = np.arange(-bank.n_fft // 2 - 1, bank.n_fft // 2 + 2)
        # A residual band comes last, and so loses the bins of the bands that it encloses.
        owners = bank._plan.inside(bank.passbands).argmax(0)[bins % bank.n_fft]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        edges = np.append(bins[starts], bins[-1] + 1) + (bank._plan.half_bin - 1) / 2
        edges, bands = edges / bank.n_fft, owners[starts]
    else:
        edges, bands = _rows_around(bank)
    edges = edges.clip(0 if _onesided(bank) else -0.5, 0.5)
    seen = np.diff(edges) > 0
    return np.append(edges[:-1][seen], edges[-1]) * bank.sample_rate, bands[seen]


def _centers_and_widths(bank: Bank) -> np.ndarray:
    """`(2, bands)`, in cycles per sample."""
    if isinstance(bank, FilteringBank):
        hz = torch.stack([bank.measured_centers(), bank.measured_bandwidths()])
        return hz.cpu().numpy() / bank.sample_rate
    if isinstance(bank, PortnoffBank):
        return np.stack([fft.fftfreq(len(bank)), np.full(len(bank), 1 / len(bank))])
    found = []
    for cycles, gain in _gains(bank):
        # Side lobes would pull a centroid far from a short filter's peak.
        power = gain**2 * (gain >= gain.max() / 2) + 1e-300
        center = power @ cycles / power.sum()
        if not _onesided(bank):
            center = np.angle(power @ np.exp(2j * np.pi * cycles)) / (2 * np.pi)
        found.append((center, power.mean() / power.max() * np.ptp(cycles)))
    return np.array(found).T


def _rows_around(bank: Bank) -> _Pair:
    """Rows whose edges divide the way from one centre to the next in the ratio of the widths."""
    (centers, widths), onesided = _centers_and_widths(bank), _onesided(bank)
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


def _strip(sub: Subbands, bank: Any, g: int) -> tuple[np.ndarray, slice, np.ndarray]:
    """A group of bands: the borders of its columns in seconds, its bands, and their power."""
    bands, power = sub.group_slices[g], sub.groups[g].detach().abs().cpu().double().square().numpy()
    hop = float(sub.hops[bands.start])
    start = sub.start + (sub._layout.phase - 0.5) * hop
    if sub._layout.framed:
        # A steady signal of power 1 gives each frame the energy of its fade.
        moving, energy = isinstance(bank, VaryingBank), power.sum(-1).swapaxes(-1, -2) * hop
        hop = bank.hop_length if moving else bank.frame_length
        start = -hop / 2 if moving else 0
        power = energy / (float(bank._host["fade"].square().sum()) if moving else hop)
    # The margins of a short signal are not in view, and must not cost it its resolution.
    borders, mean = _pooled(power.reshape(-1, power.shape[-1]), int(sub.length / hop) + 1)
    return (start + borders * hop) / sub.sample_rate, bands, mean


def _pooled(power: np.ndarray, in_view: int) -> _Pair:
    """The borders of a picture's columns in a band's samples, and the mean power in each."""
    count = power.shape[-1]
    borders = np.append(np.arange(0, count, -(-min(count, in_view) // _COLUMNS)), count)
    return borders, np.add.reduceat(power, borders[:-1], axis=1) / np.diff(borders)


def _levels(ax: "Axes", bank: Bank, strips: Iterable[tuple[Any, slice, Any]]) -> "Axes":
    (edges, owners), meshes = _rows(bank), []
    for times, bands, power in strips:
        inside = (bands.start <= owners) & (owners < bands.stop)
        for rows in (rows for rows in _runs(inside) if inside[rows.start]):
            hz = edges[rows.start : rows.stop + 1]
            meshes.append((times, hz, power[owners[rows] - bands.start]))
    _draw_levels(ax, meshes)
    _frequency_axis(ax, "y", bank)
    ax.set_xlabel(_time_label(bank))
    return ax


def _draw_levels(ax: "Axes", meshes: Sequence[Sequence[np.ndarray]]) -> None:
    """Each mesh has the borders of columns in seconds and of rows in Hz, and the power between."""
    from matplotlib.colors import Normalize

    levels = [10 * np.log10(power + 1e-30) for *_, power in meshes]
    peak = max(level[np.isfinite(level)].max(initial=-120) for level in levels)
    norm = Normalize(peak - 80, peak)
    for (times, hz, _), level in zip(meshes, levels, strict=True):
        mesh = ax.pcolormesh(times, hz, level, norm=norm, cmap="magma", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Level (dB)", pad=0.02)


def _runs(values: np.ndarray) -> list[slice]:
    """The runs of equal values."""
    stops = [*(np.flatnonzero(values[1:] != values[:-1]) + 1), len(values)]
    return list(map(slice, [0, *stops], stops))


def _color(band: int) -> str:
    return f"C{(0, 1, 2, 3, 4, 9)[band % 6]}"


def _time_label(bank: Bank) -> str:
    return "Time (samples)" if bank.sample_rate == 1 else "Time (s)"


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
    return typed("ax", ax, Axes, "Matplotlib axes; pass one Axes or None")


def _knee(edges: np.ndarray, rows: slice | np.ndarray) -> float:
    """The frequency at which the axis `asinh(f / knee)` makes these rows most alike in width."""
    sizes = np.abs(edges[edges != 0])
    knees = np.geomspace(100 * sizes.max(), sizes.min(), 64)
    spread = np.log(np.diff(np.arcsinh(edges / knees[:, None]))[:, rows] + 1e-30).std(axis=1)
    return float(knees[np.argmin(spread.round(3))])


def _frequency_axis(ax: "Axes", which: str, bank: Bank) -> float:
    """Make the `"x"` or `"y"` axis that of the bank's frequencies, and return its knee."""
    edges, bands = _rows(bank)
    knee = _knee(edges, (bank.inner.start <= bands) & (bands < bank.inner.stop))
    _bend_axis(ax, which, knee, edges[-1])
    unit = "cycles/sample" if bank.sample_rate == 1 else "Hz"
    ax.set(**{f"{which}label": f"Frequency ({unit})", f"{which}lim": (edges[0], edges[-1])})
    return knee


def _bend_axis(ax: "Axes", which: str, knee: float, top: float) -> None:
    from matplotlib import ticker

    def round_frequencies(low: float, high: float, room: float) -> list[float]:
        """The roundest frequencies in view that stand far enough apart."""
        decades = 10.0 ** np.arange(np.floor(np.log10(knee)) - 1, 13)
        round_ones = np.outer([1, -1, 2, -2, 5, -5], decades[::-1]).ravel()
        even = ticker.MaxNLocator(8, steps=[1, 2, 5]).tick_values(low, high)
        span = np.ptp(np.arcsinh(np.array([low, high]) / knee))
        ticks: list[float] = []
        for hz in [0, *round_ones, *even] if span > 1.5 else even:
            gaps = np.abs(np.arcsinh(np.array(ticks) / knee) - np.arcsinh(hz / knee))
            if low <= hz <= high and (gaps >= span / np.clip(room, 3, 14)).all():
                ticks.append(hz)
        return sorted(ticks)

    axis = ax.xaxis if which == "x" else ax.yaxis
    if knee < top:
        getattr(ax, f"set_{which}scale")("asinh", linear_width=knee)
        _set_ticks(axis, round_frequencies)
    axis.set_major_formatter(ticker.EngFormatter(sep="") if top >= 1000 else "{x:g}")


def _set_ticks(axis: Any, choose: Callable[..., Any]) -> None:
    """Have `choose` place the ticks for each view, given its ends and how many ticks fit."""
    from matplotlib import ticker

    class Chosen(ticker.Locator):
        def __call__(self) -> Any:
            return choose(*sorted(axis.get_view_interval()), max(1.35 * axis.get_tick_space(), 2))

    axis.set_major_locator(Chosen())
    axis.set_minor_locator(ticker.NullLocator())


def _notes(low: float, high: float, room: float) -> np.ndarray:
    """The Hz of every note in view if they fit; else of the white keys, a triad, or the Cs."""
    notes = np.arange(np.ceil(_midi(low)), np.floor(_midi(high)) + 1)
    for classes in (range(12), (0, 2, 4, 5, 7, 9, 11), (0, 4, 7), (0,)):
        chosen = notes[np.isin(notes % 12, classes)]
        if len(chosen) <= room:
            break
    return 440 * 2 ** ((chosen[:: int(np.ceil(len(chosen) / room)) or 1] - 69) / 12)


def _note_name(hz: float, _: Any) -> str:
    octave, note = divmod(round(_midi(hz)), 12)
    return f"{_NOTES[note]}{octave - 1}"


def _midi(hz: float) -> float:
    return 69 + 12 * np.log2(hz / 440)
