"""Filters of which some, or some edges, do not learn."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import indices, typed
from .._module import DesignedModule
from .._ops.signals import as_parts, from_parts, widened
from ..banks.fir import taps_of
from ..design.fir_design import decoded, encoded
from .bandpass import Bandpass

Chosen = Iterable[int] | int | slice | None


class Pinned(DesignedModule):
    """Holds some filters of a module still, or some of their edges, while the rest learn.

    What is held is a constant, so neither weight decay nor momentum moves it. Each argument is an
    index, a list of them or a slice, and counts the module's own filters.

    Args:
        filters: A module that returns `(bands, taps)`. It is held as it is now.
        frozen_bands: The filters that keep their taps.
        lower_edges: Of a `Bandpass`, the filters whose `center - bandwidth / 2` stays. They learn
            their bandwidths, and their centres follow. Other filters may still move past them.
        upper_edges: The same for `center + bandwidth / 2`.

    Attributes:
        filters: The module. Its own `centers` and `bandwidths` know nothing of the pins.

    Examples:
        >>> from torchbank.filters import Sinc
        >>> sinc = Sinc([550, 1300, 2600], 8000, bandwidths=[500, 1000, 1600])
        >>> pinned = Pinned(sinc, lower_edges=0, upper_edges=-1)
        >>> _ = nn.init.constant_(sinc.stretch, 0.1)
        >>> pinned.edges.round().tolist()
        [[300.0, 853.0], [747.0, 1853.0], [1632.0, 3400.0]]
    """

    def __init__(
        self,
        filters: nn.Module,
        *,
        frozen_bands: Chosen = None,
        lower_edges: Chosen = None,
        upper_edges: Chosen = None,
    ) -> None:
        super().__init__()
        typed("filters", filters, nn.Module, "a module; pass Free(filters) to train some taps")
        self.filters = filters
        rows, device = taps_of(filters)
        names = "frozen_bands", "lower_edges", "upper_edges"
        given = zip(names, (frozen_bands, lower_edges, upper_edges), strict=True)
        self._chosen = {name: list(indices(name, value, len(rows))) for name, value in given}
        self._shape = [len(rows), len(rows[0])]
        self._held = {"taps": encoded(np.stack(rows)[self._chosen["frozen_bands"]].ravel())}
        if (
            isinstance(filters, Bandpass)
            or self._chosen["lower_edges"] + self._chosen["upper_edges"]
        ):
            bandpass = self._bandpass("lower_edges and upper_edges")
            hz = widened(torch.stack([bandpass.centers, bandpass.bandwidths]))
            self._held["hz"] = encoded(hz.numpy(force=True).ravel())
        self._build(torch.empty(0, device=device))

    def _bandpass(self, what: str) -> Bandpass:
        way = "use frozen_bands, and the bank's measured_centers() and measured_bandwidths()"
        return typed("filters", self.filters, Bandpass, f"a Bandpass, which {what} need; {way}")

    def _derive(self) -> dict[str, np.ndarray]:
        n_bands, n_taps = self._shape
        frozen, lower, upper = (np.isin(np.arange(n_bands), k) for k in self._chosen.values())
        self._has_pins = bool((lower | upper).any())
        taps = decoded(self._held["taps"]).reshape(-1, n_taps)
        # A row for every filter, in real numbers, so that one `where` puts the frozen ones back.
        held = np.zeros((n_bands, n_taps), taps.dtype)
        held[frozen] = taps
        held = held.view(float).reshape(n_bands, n_taps, -1)
        arrays = {"frozen": frozen, "lower": lower | frozen, "upper": upper | frozen, "taps": held}
        if "hz" in self._held:
            arrays["hz"] = decoded(self._held["hz"]).reshape(2, n_bands)
        return arrays

    def _describe(self) -> dict[str, Any]:
        return {**self._chosen, "shape": self._shape, "held": self._held}

    def _adopt(self, design: dict[str, Any]) -> None:
        """The held values load as parameters do: the module may have started at random."""
        held = design.get("held", {})
        super()._adopt(design | {"held": self._held})
        if [(name, held[name][0]) for name in held] != [(n, v[0]) for n, v in self._held.items()]:
            raise ValueError("it holds filters of another kind; build it on the same module")
        self._held = held
        self._build(self._anchor)

    def _present(self, what: str) -> tuple[Tensor, Tensor, Tensor]:
        """The centres, bandwidths and edges with the pins applied."""
        bandpass = self._bandpass(what)
        center, width = bandpass.centers, bandpass.bandwidths
        lower, upper = (self._constant(name, center.device) for name in ("lower", "upper"))
        held_center, held_width = self._constant("hz", center.device, center.dtype).unbind()
        low, high = held_center - held_width / 2, held_center + held_width / 2
        # A centre that follows its bandwidth must stay between 0 and Nyquist.
        room = torch.where(lower, bandpass.sample_rate - 2 * low, 2 * high)
        width = torch.where(lower | upper, torch.minimum(width, room), width)
        center = torch.where(lower, low + width / 2, torch.where(upper, high - width / 2, center))
        center = torch.where(lower & upper, held_center, center)
        width = torch.where(lower & upper, held_width, width)
        low = torch.where(lower, low, center - width / 2)
        high = torch.where(upper, high, center + width / 2)
        return center, width, torch.stack([low, high], -1)

    @property
    def centers(self) -> Tensor:
        """Of a `Bandpass`, the present centres in Hz, `(bands,)`; differentiable."""
        return self._present("centers")[0]

    @property
    def bandwidths(self) -> Tensor:
        """Of a `Bandpass`, the present bandwidths in Hz, `(bands,)`; differentiable."""
        return self._present("bandwidths")[1]

    @property
    def edges(self) -> Tensor:
        """Of a `Bandpass`, each filter's two edges in Hz, `(bands, 2)`; differentiable."""
        return self._present("edges")[2]

    def forward(self) -> Tensor:
        """The taps, `(bands, taps)`."""
        taps = widened(self.filters(*self._present("pins")[:2] if self._has_pins else ()))
        parts = as_parts(taps)
        held = self._constant("taps", taps.device, parts.dtype)
        if parts.shape != held.shape:
            raise ValueError(
                f"filters() now gives {taps.dtype} of shape {tuple(taps.shape)}, unlike when it "
                f"was pinned at {tuple(self._shape)}; keep its shape and kind"
            )
        parts = torch.where(self._constant("frozen", taps.device)[:, None, None], held, parts)
        return from_parts(parts.contiguous(), taps)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={chosen}" for name, chosen in self._chosen.items() if chosen)
