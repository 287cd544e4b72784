"""The pictures that commands save, as the bytes of a file of one of the `KINDS`."""

import io
import warnings
from typing import Any

import numpy as np
from torch import Tensor

from .. import CQT, FilterBank, Subbands, plot
from .levels import Levels
from .outputs import Draft
from .terminal import printable

KINDS = ("png", "svg", "pdf")


def require_matplotlib(drafts: list[Draft]) -> None:
    """Fail before long work, and not after it, if a picture cannot be drawn."""
    if any(draft.kind in KINDS for draft in drafts):
        _axes(1)


def _axes(*widths: float) -> list[Any]:
    """Axes in a row, on a figure of their own, which needs no display whatever the backend."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    return list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])


def _rendered(kind: str, titles: dict[Any, str]) -> bytes:
    for ax, title in zip(titles, map(printable, titles.values()), strict=True):
        short = title if len(title) <= 64 else f"{title[:61]}..."
        ax.set_title(short, parse_math=False, usetex=False)
    with warnings.catch_warnings(), io.BytesIO() as buffer:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        ax.figure.savefig(buffer, format=kind, dpi=120)
        return buffer.getvalue()


def of_cqt(kind: str, frames: Tensor, cqt: CQT, name: str) -> bytes:
    return _rendered(kind, {plot.cqt(frames, cqt, ax=_axes(1)[0]): name})


def of_bank(kind: str, bank: FilterBank, sub: Subbands | None = None, name: str = "") -> bytes:
    """The responses, beside the subbands of a sound or else the tiling."""
    left, right = _axes(1, 1)
    titles = {plot.responses(bank, ax=left): f"Responses of {len(bank)} bands"}
    if sub is None:
        return _rendered(kind, titles | {plot.tiling(bank, ax=right): "One tile a coefficient"})
    return _rendered(kind, titles | {plot.subbands(sub, bank, ax=right): f"Subbands of {name}"})


def of_levels(kind: str, bank: FilterBank, levels: Levels, name: str) -> bytes:
    """Each channel's levels over the whole file, beside their mean power against time."""
    left, right = _axes(2, 3)
    overall = 10 * np.log10(levels.pooled(1).power[0, :, : len(bank)] + 1e-30)
    for channel, level in enumerate(overall, 1):
        left.stairs(level, bank.edges.numpy(), baseline=None, label=f"channel {channel}")
    if 1 < len(overall) <= 10:
        left.legend()
    plot._frequency_axis(left, "x", bank)
    top = max(overall.max(), -120)
    left.set(ylabel="Level (dB)", ylim=(np.clip(overall.min(), top - 100, top - 20) - 3, top + 3))
    left.grid(alpha=0.3)
    borders, power = levels.pooled(plot._COLUMNS)
    plot._levels(right, bank, [(borders, slice(0, len(bank)), power.mean(1).T[: len(bank)])])
    return _rendered(kind, {left: "Over the whole file", right: name})
