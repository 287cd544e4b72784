import io

import numpy as np
import onnxruntime
import pytest
import torch
from torch.export import Dim

import torchbank as tb
from tests.realtime.support import chunks_of, model_step, small_bank, streamed
from tests.support import snr

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def looped(call, step, x):
    state, results = step.initial_state(len(x)), []
    for chunk in x.split(step.chunk, -1):
        y, state = call(chunk, state)
        results.append(y)
    return results


@pytest.mark.sweep
@torch.no_grad()
def test_export_with_a_model_inside_is_saved_and_loaded():
    step, x, file = model_step(), torch.randn(2, 960), io.BytesIO()
    torch.export.save(torch.export.export(step, (x[:, :64], step.initial_state(2))), file)
    file.seek(0)
    assert snr(chunks_of(step, x)[0], looped(torch.export.load(file).module(), step, x)) > 110


def masking_step():
    bank = small_bank()
    norm, pcen = tb.BandNorm(bank, causal=True), tb.PCEN(3)
    conv = tb.BandConv(bank, 1, 1, 3, causal=True)

    class Masker(torch.nn.ModuleList):
        def forward(self, sub, state):
            power = conv(norm(sub).unsqueeze(-1)).squeeze(-1).power(32, causal=True)
            return sub.apply_mask(pcen(power).tanh(), 32, causal=True), state

    return tb.StreamingStep(bank, 64, Masker([norm, pcen, conv])).eval()


@pytest.mark.sweep
@torch.no_grad()
def test_export_with_a_dynamic_batch():
    step, x = masking_step(), torch.randn(5, 640)
    state = step.initial_state(2)
    dynamic = {0: Dim.DYNAMIC}, tuple({0: Dim.DYNAMIC} for _ in state)
    program = torch.export.export(step, (torch.zeros(2, 64), state), dynamic_shapes=dynamic)
    assert snr(chunks_of(step, x)[0], looped(program.module(), step, x)) > 110


@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.sweep)]
)
@torch.no_grad()
def test_compile(backend):
    torch.compiler.reset()
    step, x = masking_step(), torch.randn(2, 960)
    compiled = torch.compile(step, fullgraph=True, backend=backend)
    compiled(x[:, :64].clone(), step.initial_state(2))
    with torch.compiler.set_stance("fail_on_recompile"):
        found = looped(lambda chunk, state: compiled(chunk.clone(), state), step, x)
    assert snr(chunks_of(step, x)[0], found) > 110


def in_onnxruntime(step, x):
    """Each call's outputs before the state."""
    state = step.initial_state(len(x))
    example = torch.zeros(len(x), step.chunk), state
    program = torch.onnx.export(step.eval(), example, dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    names, results = [given.name for given in session.get_inputs()], []
    state = [tensor.numpy() for tensor in state]
    for chunk in x.split(step.chunk, -1):
        outputs = session.run(None, dict(zip(names, [chunk.numpy(), *state], strict=True)))
        results.append(outputs[: -len(state)])
        state = outputs[-len(state) :]
    return results


@torch.no_grad()
@pytest.mark.sweep
def test_onnx_with_a_model_inside():
    step, x = model_step(), torch.randn(2, 1920)
    y = np.concatenate([y for (y,) in in_onnxruntime(step, x)], -1)
    assert snr(streamed(step, x), torch.from_numpy(y)) > 90


@pytest.mark.sweep
def test_onnx_gives_bands_and_frames_as_pairs():
    cqt, x = tb.CQT(8000, 128, f_min=440, n_bands=24), torch.randn(1, 2560)
    for step in tb.StreamingStep(cqt, 256), tb.StreamingStep(cqt.bank, 256):
        found, expected = in_onnxruntime(step, x)[-1], chunks_of(step, x)[0][-1]
        groups = [torch.view_as_real(y) for y in getattr(expected, "groups", [expected])]
        assert snr(groups, [torch.from_numpy(y) for y in found[: len(groups)]]) > 90


@pytest.mark.sweep
def test_onnx_with_complex_masks_and_leading_dimensions():
    def process(sub, state):
        power = sub.power(8, causal=True)
        sources = tb.Subbands.stack(
            [sub, sub.apply_mask(torch.complex(power, -power), 8, causal=True)], 1
        )
        return sources.at[:, 1:].sum(1).scale([0.5]), state

    step, x = tb.StreamingStep(tb.FilterBank([0, 4000], 8000), 16, process), torch.randn(1, 160)
    y = np.concatenate([y for (y,) in in_onnxruntime(step, x)], -1)
    assert snr(streamed(step, x), torch.from_numpy(y)) > 90
