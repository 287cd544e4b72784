"""A uniform DFT bank in polyphase form: window, fold in time, one FFT; and back.

The signal is cut into blocks of `n_bands` samples that stay put while the window slides over them.
Each sample is then folded to its own time modulo `n_bands`, so the FFT gives demodulated bands.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .fft import fft, ifft, irfft, rfft


def sliding_windows(window: Tensor, n_bands: int, hop: int, offset: int) -> Tensor:
    """`(taps, n_bands // hop, n_bands)`: the window delayed by `offset` and each hop of a block."""
    device, length = window.device, window.shape[-1]
    taps = (offset + length + 2 * n_bands - hop - 1) // n_bands
    delays = torch.arange(offset, offset + n_bands, hop, device=device)[:, None]
    index = torch.arange(taps * n_bands, device=device).view(taps, 1, n_bands) - delays
    index = (index + 1).clamp(0, length + 1)
    return pad(window, (1, 1)).index_select(0, index.flatten()).view(index.shape)


def analyse_blocks(blocks: Tensor, windows: Tensor) -> Tensor:
    """From `(..., count + taps - 1, n_bands)` to bands, `(..., n_bands, count * hops a block)`."""
    count = blocks.shape[-2] - len(windows) + 1
    blocks = blocks.unsqueeze(-2)
    folded = blocks.narrow(-3, 0, count) * windows[0]
    for tap in range(1, len(windows)):
        folded = torch.addcmul(folded, blocks.narrow(-3, tap, count), windows[tap])
    return fft(folded.flatten(-3, -2)).transpose(-1, -2).contiguous()


def remodulated(bands: Tensor, hops_a_block: int, *, real: bool) -> Tensor:
    """`(..., count, hops_a_block, n_bands)`: each step's bands summed at each time of a block."""
    folded = ifft(bands.transpose(-1, -2), norm="forward")
    folded = folded.real.contiguous() if real else folded
    return folded.unflatten(-2, (folded.shape[-2] // hops_a_block, hops_a_block))


def overlap_add(folded: Tensor, windows: Tensor) -> Tensor:
    """Window and add what `remodulated` gave; the two are the adjoint of `analyse_blocks`."""
    last = len(windows) - 1
    total = pad((folded * windows[0]).sum(-2), (0, 0, 0, last))
    for tap in range(1, last + 1):
        total = total + pad((folded * windows[tap]).sum(-2), (0, 0, tap, last - tap))
    # This makes the gradient contiguous. Compiled, torch 2.8 mistakes the strides of a padded one.
    return total.flatten(-2).unflatten(-1, total.shape[-2:])


def block_gains(window: Tensor, n_bands: int, hop: int, offset: int, n_fft: int) -> Tensor:
    """`(n_bands, n_fft // 2 + 1)`: the response, from block to block, of analysis and adjoint."""
    parts = pad(window, (offset, -(offset + window.shape[-1]) % n_bands)).view(-1, n_bands)
    if window.shape[-1] <= n_bands:
        power = parts.square().sum(0)[:, None]
    else:
        power = torch.view_as_real(rfft(parts.T, n_fft)).square().sum(-1)
    return n_bands * power.unflatten(0, (-1, hop)).sum(0).repeat(n_bands // hop, 1)


def filter_blocks(blocks: Tensor, response: Tensor, n_fft: int) -> Tensor:
    """Filter each column of `(..., count, n_bands)` by its row of a real, even response."""
    if blocks.is_complex():
        parts = [filter_blocks(part, response, n_fft) for part in (blocks.real, blocks.imag)]
        return torch.complex(parts[0].contiguous(), parts[1].contiguous())
    columns = irfft(rfft(blocks.transpose(-1, -2), n_fft) * response, n_fft)
    return columns.narrow(-1, 0, blocks.shape[-2]).transpose(-1, -2)


def bounded_change(change: Tensor, n_bands: int, hop: int, room: float) -> Tensor:
    """Squash taps of order 1 so that, as a prototype, they have a `sqrt(B)` under `room`."""
    parts = pad(change, (0, -change.shape[-1] % n_bands)).view(-1, n_bands // hop, hop)
    # A component's response is at most the sum of its magnitudes. All ones reach `usual`.
    reach = parts.abs().sum(0).square().sum(0).amax()
    usual = len(parts) ** 2 * (n_bands // hop)
    return change * (room * torch.rsqrt(n_bands * (usual + reach)))
