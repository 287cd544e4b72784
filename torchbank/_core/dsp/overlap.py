"""Overlap-add."""

from torch import Tensor
from torch.nn.functional import pad

from .fft import round_up


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """Add `(..., count, size)` frames `hop` apart; at least `(count - 1) * hop + size` samples."""
    size = frames.shape[-1]
    if size % hop:
        frames = pad(frames, (0, round_up(size, hop) - size))
    pieces = frames.split(hop, -1)
    total = pad(pieces[0], (0, 0, 0, len(pieces) - 1))
    for shift, piece in enumerate(pieces[1:], 1):
        total = total + pad(piece, (0, 0, shift, len(pieces) - 1 - shift))
    return total.flatten(-2)
