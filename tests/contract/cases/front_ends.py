import torch

import torchbank as tb
from tests.contract.cases import Case

KALDI = {"num_mel_bins": 5, "sample_frequency": 2400, "learnable": True}
SIZES = {"feature_size": 5, "n_fft": 64, "hop_length": 24}


class Features(torch.nn.Module):
    """The first entry of an extractor's dict."""

    def __init__(self, kind, learnable=True, **options):
        super().__init__()
        config = {"feature_extractor_type": f"{kind}FeatureExtractor", **options}
        self.extractor = tb.FeatureExtractor(config, learnable=learnable)

    def forward(self, x):
        return next(iter(self.extractor(x).values())).to(
            torch.promote_types(x.dtype, torch.float32)
        )


def vocoder():
    return tb.MelSpectrogram(8000, 64, 50, 24, n_mels=5, power=1, padding="same", learnable=True)


def kaldi():
    return tb.Fbank(**KALDI, snip_edges=False, use_energy=True, subtract_mean=True)


LAYERS = [
    Case("mel-vocoder", vocoder, deviation=0.1, onnx=True),
    Case("kaldi", kaldi, float32_db=100, deviation=0.1, onnx=True),
    Case(
        "extractor-whisper",
        lambda: Features("Whisper", **SIZES, chunk_length=1),
        deviation=0.1,
        onnx=True,
    ),
]
