"""From the magnitudes of bands back to a waveform."""

import torch
from torch import Tensor

from .._arguments import checked, typed
from .._module import DesignedModule
from .._ops.recovery import starting_signal, usable_peak
from .._ops.signals import squared, widened
from ..banks.base import Bank, require_bank
from ..subbands import Subbands

# Relative to an item's largest magnitude, a band this faint has no phase worth keeping.
_FAINT = 1e-9


class GriffinLim(DesignedModule):
    """Finds a signal whose bands have given magnitudes.

    Each iteration gives the bands the wanted magnitudes, synthesises and analyses again (Griffin
    and Lim, 1984), then steps on in the direction of the last change (Perraudin, Balazs and
    Søndergaard, 2013). The result can sound like the original without having its waveform.
    It takes each band at its own rate; for frames, see `BandSpectrogram.inverse`.

    Args:
        bank: The bank that made the magnitudes. Only overlap ties the phases of neighbouring bands
            together, so use plenty, such as `overlap=3`. A bank without redundancy, such as
            `OrthogonalBank`, fits any phases, and so recovers nothing.
        n_iter: The iterations, each one synthesis and one analysis.
        momentum: From 0, the original method, to below 1.

    Examples:
        >>> import torchbank as tb
        >>> bank = tb.FilterBank.mel(8000, 20, overlap=3)
        >>> magnitudes = abs(bank(torch.randn(2, 4000)))
        >>> GriffinLim(bank)(magnitudes).shape
        torch.Size([2, 4000])
    """

    _settings = _unrecorded = "n_iter", "momentum"

    @checked("GriffinLim")
    def __init__(self, bank: Bank, *, n_iter: int = 32, momentum: float = 0.99) -> None:
        super().__init__()
        self.bank: Bank = require_bank(bank)
        self.n_iter, self.momentum = n_iter, momentum

    def forward(self, magnitudes: Subbands, *, initial: Tensor | None = None) -> Tensor:
        """The signal, `(..., time)`.

        Args:
            magnitudes: Real bands, as from `abs(bank(x))`. Negative values count as 0.
            initial: A signal `(..., time)` whose phases to start from, such as the noisy input of
                a denoiser. By default white noise from torch's generator.
        """
        typed("magnitudes", magnitudes, Subbands, "Subbands; pass abs(bank(x)), or sub.unpack(...)")
        if not magnitudes.groups[0].is_floating_point():
            raise TypeError(
                f"magnitudes has dtype {magnitudes.groups[0].dtype}; pass abs(sub), or, if the "
                "phases are known, use bank.inverse(sub)"
            )
        wanted = [widened(group).clamp(min=0) for group in magnitudes.groups]
        magnitudes._require_future("GriffinLim", "apply_mask, which keeps the phases")
        # Working at a peak of 1 keeps the squares in range, whatever the signal's level.
        axes = (-3, -2, -1) if magnitudes._layout.framed else (-2, -1)
        peak = usable_peak(torch.stack([group.detach().amax(axes) for group in wanted]).amax(0))
        wanted = [group / peak.reshape(*peak.shape, *[1] * len(axes)) for group in wanted]
        start = self.bank(starting_signal(initial, (*peak.shape, magnitudes.length), peak))
        if [group.shape for group in start.groups] != [group.shape for group in wanted]:
            raise ValueError(
                f"magnitudes is {magnitudes!r}, which was cropped or made by another bank; pass "
                "abs(bank(x)) for this layer's bank"
            )
        target = magnitudes.with_groups(wanted)

        # The offset gives silence a phase; without one it would stay silent.
        signal = previous = self._nearest(start + _FAINT, target)
        for _ in range(self.n_iter):
            # Analysis is linear, so the step is taken on the signal, which is the fewer numbers.
            ahead = signal + self.momentum * (signal - previous)
            signal, previous = self._nearest(self.bank(ahead), target), signal
        return signal * peak[..., None]

    def _nearest(self, sub: Subbands, target: Subbands) -> Tensor:
        """The signal nearest to bands with the phases of `sub` and the magnitudes `target`."""
        pairs = zip(sub.groups, target.groups, strict=True)
        groups = [y * (size * (squared(y) + _FAINT**2).rsqrt()) for y, size in pairs]
        return self.bank.inverse(target.with_groups(groups))
