"""The usual real-time denoiser, for comparison: band gains on an STFT at half overlap."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .data import SAMPLE_RATE


class STFTStep(nn.Module):
    """Square-root Hann windows of `size` samples, which is the latency with the chunk.

    `network(power, state)` gives the gains of the bands between `edges`, and its next state.
    """

    def __init__(self, edges: Tensor, size: int, network: nn.Module) -> None:
        super().__init__()
        self.network, self.chunk = network, size // 2
        self.window = torch.hann_window(size).sqrt()
        hz = torch.fft.rfftfreq(size, 1 / SAMPLE_RATE)
        band = torch.bucketize(hz, edges[1:-1].float(), right=True)
        self.members = (band[:, None] == torch.arange(len(edges) - 1)).float()
        # In onnxruntime these products take less time than its own DFT.
        bins = torch.view_as_real(torch.fft.rfft(self.window.diag()))
        self.analysis = bins.mT.flatten(1)
        units = torch.eye(len(hz))
        self.synthesis = torch.fft.irfft(torch.cat([units, 1j * units])) * self.window

    def _gains(self, squares: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, frames, bins)` from the same. The power is on a bank's scale."""
        gains, state = self.network((squares @ self.members).mT * (2 / self.chunk**2), state)
        return gains.mT @ self.members.T, state

    def offline(self, x: Tensor) -> Tensor:
        """`(batch, time)` from the same, not delayed."""
        hop, length = self.chunk, x.shape[-1]
        frames = pad(x, (hop, hop + -length % hop)).unfold(-1, 2 * hop, hop)
        spectra = torch.fft.rfft(frames * self.window)
        gains, _ = self._gains(
            spectra.real**2 + spectra.imag**2, self.network.initial_state(len(x))
        )
        first, second = (torch.fft.irfft(spectra * gains) * self.window).split(hop, -1)
        return (second[:, :-1] + first[:, 1:]).flatten(1)[:, :length]

    def forward(self, x: Tensor, last: Tensor, tail: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        parts = (torch.cat([last, x], -1) @ self.analysis).unflatten(-1, (2, -1))
        gains, state = self._gains((parts * parts).sum(1, keepdim=True), state)
        first, second = ((parts * gains).flatten(1) @ self.synthesis).split(self.chunk, -1)
        return tail + first, x.clone(), second, state

    def export(self, path: Path) -> None:
        """With the names and metadata that `StreamingStep.export` writes."""
        chunks = [torch.zeros(1, self.chunk) for _ in range(3)]
        names = ["audio", "state_0", "state_1", "state_2"]
        program = torch.onnx.export(
            self.eval(),
            (*chunks, self.network.initial_state(1)),
            input_names=names,
            output_names=[f"{name}_out" for name in names],
            dynamo=True,
            verbose=False,
        )
        sizes = {"sample_rate": SAMPLE_RATE, "chunk": self.chunk, "latency": self.chunk}
        program.model.metadata_props.update({name: str(n) for name, n in sizes.items()})
        program.save(path)
