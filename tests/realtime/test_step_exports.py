import io

import numpy as np
import onnx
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


@pytest.fixture
def in_onnxruntime(tmp_path):
    def run(step, x):
        """Each call's outputs before the state, from nothing but the file."""
        step.export(path := tmp_path / "step.onnx", len(x), overwrite=True)
        session = onnxruntime.InferenceSession(path)
        names, results = [given.name for given in session.get_inputs()], []
        state = [np.zeros(given.shape, np.float32) for given in session.get_inputs()[1:]]
        assert [made.name for made in session.get_outputs()[-len(state) :]] == [
            f"state_{s}_out" for s in range(len(state))
        ]
        for chunk in x.split(step.chunk, -1):
            chunk = torch.view_as_real(chunk) if chunk.is_complex() else chunk
            outputs = session.run(None, dict(zip(names, [chunk.numpy(), *state], strict=True)))
            results.append(outputs[: -len(state)])
            state = outputs[-len(state) :]
        return results

    return run


def test_an_exported_file_explains_itself(tmp_path):
    class Passing(torch.nn.Dropout):
        def initial_state(self, batch):
            return torch.zeros(batch, 2)

        def forward(self, sub, state):
            return sub.scale(super().forward(torch.ones(3))), state

    step, path = tb.StreamingStep(small_bank(), 80, Passing()), tmp_path / "step.onnx"
    step.export(path)
    assert step.process.training
    assert list(tmp_path.iterdir()) == [path]
    session = onnxruntime.InferenceSession(path)
    inputs, outputs = session.get_inputs(), session.get_outputs()
    assert [given.name for given in inputs] == [
        "audio",
        *[f"state_{s}" for s in range(len(inputs) - 1)],
    ]
    assert [(f"{i.name}_out", i.shape) for i in inputs] == [(o.name, o.shape) for o in outputs]
    assert all(np.prod(given.shape) > 0 for given in inputs)
    described = {"sample_rate": "8000", "chunk": "80", "latency": str(step.latency)}
    assert session.get_modelmeta().custom_metadata_map == described
    assert "Dropout" not in {node.op_type for node in onnx.load(path).graph.node}
    with pytest.raises(FileExistsError, match="overwrite=True"):
        step.export(path)


@torch.no_grad()
@pytest.mark.sweep
def test_onnx_with_a_model_inside(in_onnxruntime):
    step, x = model_step(), torch.randn(2, 1920)
    y = np.concatenate([y for (y,) in in_onnxruntime(step, x)], -1)
    assert snr(streamed(step, x), torch.from_numpy(y)) > 90


@pytest.mark.sweep
def test_onnx_gives_bands_and_frames_as_pairs(in_onnxruntime):
    cqt, x = tb.CQT(8000, 128, f_min=440, n_bands=24), torch.randn(1, 2560)
    for step in tb.StreamingStep(cqt, 256), tb.StreamingStep(cqt.bank, 256):
        found, expected = in_onnxruntime(step, x)[-1], chunks_of(step, x)[0][-1]
        groups = [torch.view_as_real(y) for y in getattr(expected, "groups", [expected])]
        assert snr(groups, [torch.from_numpy(y) for y in found[: len(groups)]]) > 90


@pytest.mark.sweep
def test_onnx_with_complex_masks_and_leading_dimensions(in_onnxruntime):
    def process(sub, state):
        power = sub.power(8, causal=True)
        sources = tb.Subbands.stack(
            [sub, sub.apply_mask(torch.complex(power, -power), 8, causal=True)], 1
        )
        return sources.at[:, 1:].sum(1).scale([0.5]), state

    step, x = tb.StreamingStep(tb.FilterBank([0, 4000], 8000), 16, process), torch.randn(1, 160)
    y = np.concatenate([y for (y,) in in_onnxruntime(step, x)], -1)
    assert snr(streamed(step, x), torch.from_numpy(y)) > 90


@pytest.mark.sweep
@pytest.mark.parametrize(
    "make",
    [
        lambda: tb.MelSpectrogram(hop_length=160, n_mels=20),
        lambda: tb.Fbank(snip_edges=False),
        lambda: tb.BandSpectrogram.from_stft(
            np.eye(33)[:, 3:9], np.hanning(64), 16, 8000, compression="pcen"
        ),
    ],
)
def test_onnx_gives_a_front_ends_frames(in_onnxruntime, make):
    step, x = tb.StreamingStep(make(), 160), torch.randn(1, 1600)
    found = [torch.from_numpy(y) for (y,) in in_onnxruntime(step, x)]
    assert snr(chunks_of(step, x)[0], found) > 90


@pytest.mark.sweep
def test_onnx_takes_a_complex_signal_as_pairs(in_onnxruntime):
    step = tb.StreamingStep(tb.FilterBank([-900, 0, 1000], 8000, onesided=False), 64)
    x = torch.randn(1, 1280, dtype=torch.complex64)
    y = np.concatenate([y for (y,) in in_onnxruntime(step, x)], -2)
    assert snr(torch.view_as_real(streamed(step, x)), torch.from_numpy(y)) > 90
