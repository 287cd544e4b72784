"""The pictures that commands save."""

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .. import plot
from ..banks.filterbank import FilterBank
from ..features.cqt import CQT
from ..subbands import Subbands
from .audio.levels import Levels
from .terminal import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("png", "svg", "pdf")


class Picture:
    """Axes in a row. Made before the work, so that a missing Matplotlib shows at once."""

    def __init__(self, widths: tuple[float, ...]) -> None:
        # A figure of its own needs no display, whichever backend the user has chosen.
        from matplotlib.figure import Figure

        self._figure = Figure(figsize=(11, 3.8), layout="constrained")
        self._figure.subplots(1, len(widths), width_ratios=widths)
        self._left, self._right = self._figure.axes[0], self._figure.axes[-1]

    def draw_cqt(self, frames: Tensor, cqt: CQT, name: str) -> None:
        _title(plot.cqt(frames, cqt, ax=self._left), name)

    def draw_design(self, bank: FilterBank) -> None:
        _title(plot.responses(bank, ax=self._left), f"Responses of {len(bank)} bands")
        _title(plot.tiling(bank, ax=self._right), "One tile a coefficient")

    def draw_subbands(self, bank: FilterBank, sub: Subbands, name: str) -> None:
        _title(plot.responses(bank, ax=self._left), f"Responses of {len(bank)} bands")
        _title(plot.subbands(sub, bank, ax=self._right), f"Subbands of {name}")

    def draw_levels(self, bank: FilterBank, levels: Levels, name: str) -> None:
        overall = 10 * np.log10(levels.overall().power[0] + 1e-30)
        for channel, level in enumerate(overall, 1):
            self._left.stairs(level, plot._edges(bank), baseline=None, label=f"channel {channel}")
        if 1 < len(overall) <= 10:
            self._left.legend()
        plot._frequency_axis(self._left, "x", bank)
        top = max(overall.max(), -120)
        bottom = min(max(overall.min(), top - 100), top - 20)
        self._left.set(ylabel="Level (dB)", ylim=(bottom - 3, top + 3))
        self._left.grid(alpha=0.3)
        _title(self._left, "Over the whole file")
        starts = np.arange(0, len(levels.power), -(-len(levels.power) // plot._COLUMNS))
        borders = np.append(levels.borders[starts], levels.borders[-1])
        energy = np.add.reduceat(levels.power.mean(1).T * np.diff(levels.borders), starts, axis=1)
        strip = (borders, slice(0, len(bank)), energy / np.diff(borders))
        _title(plot._levels(self._right, bank, [strip]), name)

    def render(self, kind: str) -> bytes:
        """The bytes of a file of one of the `KINDS`."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self._figure.savefig(buffer, format=kind, dpi=120)
        return buffer.getvalue()


def _title(ax: "Axes", text: str) -> None:
    text = printable(text)
    ax.set_title(text if len(text) <= 64 else f"{text[:61]}...", parse_math=False, usetex=False)
