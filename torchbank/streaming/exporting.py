"""A step as an ONNX file that a host can run with no other knowledge."""

import os
import tempfile
from collections.abc import Mapping, Sequence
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


def write_onnx(
    step: Any,
    path: str | os.PathLike[str],
    initial: Sequence[Tensor],
    metadata: Mapping[str, float],
    overwrite: bool,
) -> None:
    """What `StreamingStep.export` does, given the step's initial state."""
    path = Path(path)
    if not flag("overwrite", overwrite) and path.exists():
        raise FileExistsError(
            f"path = {str(path)!r} exists; name a new file, or pass overwrite=True"
        )
    flat, x = _Flat(step, initial), initial[-1].new_zeros(*initial[-1].shape[:-2], step.chunk)
    state = [torch.zeros_like(initial[s]) for s in flat.held] + [x.new_zeros(1)] * bool(flat.given)
    example, names = (
        (x if step._real else as_complex(x), *state),
        [f"state_{s}" for s in range(len(state))],
    )
    modes = {module: module.training for module in step.modules()}
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder, torch.no_grad():
            count = len(flat.eval()(*example)) - len(state)
            results = ["audio_out"] if step.synthesis else [f"output_{k}" for k in range(count)]
            program: Any = torch.onnx.export(
                flat,
                example,
                input_names=["audio", *names],
                output_names=[*results, *[f"{name}_out" for name in names]],
                dynamo=True,
                verbose=False,
            )
            program.model.metadata_props.update({k: f"{v:.15g}" for k, v in metadata.items()})
            program.save(draft := Path(folder, "step.onnx"), external_data=False)
            draft.replace(path)
    finally:
        for module, training in modes.items():
            module.training = training
