"""A step as an ONNX file that a host can run with no other knowledge."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._arguments import flag
from .._ops.modes import tree_leaves
from .._ops.signals import as_complex


class _Flat(nn.Module):
    """A step without its empty tensors, all of whose states start as zeros.

    Where the model's own do not, one more state says whether the stream has begun.
    """

    def __init__(self, step: Any, initial: Sequence[Tensor]) -> None:
        super().__init__()
        self.step, self.initial = step, list(initial)
        self.held = [s for s, tensor in enumerate(initial) if tensor.numel()]
        self.given = [s for s in self.held if initial[s].any()]

    def forward(self, audio: Tensor, *held: Tensor) -> tuple[Tensor, ...]:
        state, begun = list(self.initial), held[len(self.held) :]
        for s, tensor in zip(self.held, held, strict=False):
            state[s] = torch.where(begun[0] > 0, tensor, state[s]) if s in self.given else tensor
        y, state = self.step(audio, state)
        results = [tensor for tensor in tree_leaves(y) if tensor.numel()]
        # ONNX would rename an input that is passed on as it is.
        return *results, *[state[s].clone() for s in self.held], *[b.clamp(min=1) for b in begun]


def write_onnx(step: Any, path: Any, batch: Sequence[int], rate: float, overwrite: bool) -> None:
    """What `StreamingStep.export` does, with a copy of the step."""
    if not flag("overwrite", overwrite) and Path(path).exists():
        raise FileExistsError(f"path = '{path}' exists; name a new file, or pass overwrite=True")
    initial = step.eval().initial_state(*batch)
    flat, x = _Flat(step, initial).eval(), initial[-1].new_zeros(*batch, step.chunk)
    state = [torch.zeros_like(initial[s]) for s in flat.held] + [x.new_zeros(1)] * bool(flat.given)
    example = x if step._real else as_complex(x), *state
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder, torch.no_grad():
        results = [f"output_{k}" for k in range(len(flat(*example)) - len(state))]
        inputs = ["audio", *[f"state_{s}" for s in range(len(state))]]
        outputs = (["audio_out"] if step.synthesis else results) + [f"{n}_out" for n in inputs[1:]]
        program: Any = torch.onnx.export(
            flat, example, input_names=inputs, output_names=outputs, dynamo=True, verbose=False
        )
        sizes = {"sample_rate": rate, "chunk": step.chunk, "latency": step.latency}
        program.model.metadata_props.update({name: f"{n:.15g}" for name, n in sizes.items()})
        program.save(draft := Path(folder, "step.onnx"), external_data=False)
        draft.replace(path)
