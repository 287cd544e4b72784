"""The frame bounds of filters whose bins fold."""

import torch
from torch import Tensor

from ..dsp.fft import fast_size
from ..dsp.magnitude import magnitude
from ..dsp.products import matmul
from .filters import Filters
from .taps import whole_spectra

_MOST_EXACT_HOP = 128


def frame_bounds(filters: Filters) -> tuple[Tensor, Tensor]:
    """The extreme eigenvalues of the frame operator on real signals; differentiable.

    Hops that divide a period couple only frequencies `1 / period` apart, so the operator is one
    small matrix at each frequency. What folds in bands of longer hops is counted at its worst.
    """
    margin, max_hop, hops = filters.geometry.margin, filters.geometry.max_hop, filters.spec.hops
    period = next(n for n in range(_MOST_EXACT_HOP, 0, -1) if max_hop % n == 0)
    n_fft = fast_size(max(min(16 * margin, 1 << 17), 4 * margin, 4096), 2 * max_hop)
    # The matrices of the negative frequencies have the same eigenvalues.
    points = torch.arange(n_fft // period // 2 + 1, device=filters.taps.device)
    diagonals = filters.taps.new_zeros(2, n_fft)
    exact = []
    for g, hop in enumerate(hops):
        spectra = whole_spectra(filters, g, n_fft)
        spectra = torch.cat([spectra, spectra.flip(-1).roll(1, -1).conj()])
        if period % hop == 0:
            exact.append((hop, spectra.unflatten(-1, (period, -1))))
            continue
        size = magnitude(spectra).unflatten(-1, (hop, -1))
        power, worst = (size * size).sum(0), (size * size.sum(1, keepdim=True)).sum(0)
        diagonals = diagonals + torch.stack([2 * power - worst, worst]).flatten(1)

    def eigenvalues(diagonal: Tensor, at: Tensor) -> Tensor:
        total = torch.diag_embed(diagonal.view(period, -1).index_select(1, at).t())
        rows = torch.arange(period, device=at.device)
        for hop, spectra in exact:
            gains = spectra.index_select(-1, at).permute(2, 0, 1)
            coupled = (rows[:, None] - rows) % (period // hop) == 0
            total = total + matmul(gains.mH, gains) * coupled
        return torch.linalg.eigvalsh(total) / 2

    with torch.no_grad():
        below = torch.cat([eigenvalues(diagonals[0], at) for at in points.split(64)])
        above = below
        if len(exact) < len(hops):
            above = torch.cat([eigenvalues(diagonals[1], at) for at in points.split(64)])
    lower = eigenvalues(diagonals[0], below[:, 0].argmin(0, keepdim=True))[0, 0]
    upper = eigenvalues(diagonals[1], above[:, -1].argmax(0, keepdim=True))[0, -1]
    return lower.clamp(min=0), upper
