"""Run a step from stream_denoiser.py over a mono file, chunk by chunk. It needs no torch.

python examples/run_step.py STEP.onnx IN.wav OUT.wav
"""

import argparse
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile


def stream(session: onnxruntime.InferenceSession, samples: np.ndarray) -> np.ndarray:
    """The step's result, moved back by its latency."""
    latency = int(session.get_modelmeta().custom_metadata_map["latency"])
    names = [given.name for given in session.get_inputs()]
    x, *state = [np.zeros(given.shape, np.float32) for given in session.get_inputs()]
    chunk, results = x.shape[-1], []
    padded = np.pad(samples, (0, latency + -(len(samples) + latency) % chunk))
    for x in padded.reshape(-1, 1, chunk):
        y, *state = session.run(None, dict(zip(names, [x, *state], strict=True)))
        results.append(y[0])
    return np.concatenate(results)[latency : latency + len(samples)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("step", "source", "target"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    if args.target.exists():
        parser.error(f"{args.target} exists; name a new file")
    try:
        session = onnxruntime.InferenceSession(args.step)
        samples, sample_rate = soundfile.read(args.source, dtype="float32")
    except Exception as error:  # onnxruntime's errors share no narrower class
        parser.error(str(error))
    needed = session.get_modelmeta().custom_metadata_map.get("sample_rate")
    if needed is None:
        parser.error(f"{args.step} names no sample rate; export it as stream_denoiser.py does")
    if samples.ndim > 1 or sample_rate != int(needed):
        parser.error(f"{args.source} is not mono at {needed} Hz; convert it first")
    soundfile.write(args.target, stream(session, samples), sample_rate, subtype="FLOAT")


if __name__ == "__main__":
    main()
