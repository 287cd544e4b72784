"""Run a file from StreamingStep.export over a mono recording, chunk by chunk. It needs no torch.

python examples/run_step.py STEP.onnx IN.wav OUT.wav
"""

import argparse
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile


def open_step(path: Path) -> onnxruntime.InferenceSession:
    """On one thread: a chunk is too little work to share."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


def zeros_for(given: onnxruntime.NodeArg) -> np.ndarray:
    name = given.type.removeprefix("tensor(").removesuffix(")")
    return np.zeros(given.shape, "float32" if name == "float" else name)


def stream(session: onnxruntime.InferenceSession, samples: np.ndarray) -> np.ndarray:
    """The step's result, moved back by its latency."""
    latency = int(session.get_modelmeta().custom_metadata_map["latency"])
    names = [given.name for given in session.get_inputs()]
    like, *state = map(zeros_for, session.get_inputs())
    padded, results = np.pad(samples, (0, latency + -(len(samples) + latency) % like.size)), []
    for x in padded.astype(like.dtype).reshape(-1, *like.shape):
        y, *state = session.run(None, dict(zip(names, [x, *state], strict=True)))
        results.append(y.ravel())
    return np.concatenate(results)[latency : latency + len(samples)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("step", "source", "target"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    if args.target.exists() or args.target.suffix.lower() != ".wav":
        parser.error(f"{args.target} exists or is no WAV file; name a new .wav")
    try:
        session = open_step(args.step)
        samples, sample_rate = soundfile.read(args.source, dtype="float32")
    except Exception as error:  # onnxruntime's errors share no narrower class
        parser.error(str(error))
    metadata = session.get_modelmeta().custom_metadata_map
    if not {"sample_rate", "chunk", "latency"} <= set(metadata):
        parser.error(f"{args.step} lacks a step's metadata; write it with step.export(path)")
    needed, ends = metadata["sample_rate"], (session.get_inputs()[0], session.get_outputs()[0])
    if ends[1].name != "audio_out" or any(np.prod(e.shape) != int(metadata["chunk"]) for e in ends):
        parser.error(f"{args.step} is not from one mono signal to another; export such a step")
    if samples.ndim > 1 or sample_rate != float(needed):
        parser.error(f"{args.source} is not mono at {needed} Hz; convert it first")
    soundfile.write(args.target, stream(session, samples), sample_rate, subtype="FLOAT")


if __name__ == "__main__":
    main()
