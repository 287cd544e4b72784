"""Banks, features and losses on whole clips of noise, each beside its peers.

A peer is used as its own documentation says, and imported on use, so that it may be missing.
"""

import contextlib
import random
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from compare import Transform, compare, decibels, timed, training_step
from timing import print_table
from torch import Tensor, nn
from torch.nn.functional import conv1d

import torchbank as tb

Bank = tb.FilterBank
RATE, MUSIC_RATE = 16_000, 22_050


def invertible(bank: nn.Module) -> Transform:
    return Transform(bank, bank.inverse)


def mel(n_bands: int = 80, **options: object) -> Transform:
    return invertible(Bank.mel(RATE, n_bands, **options))


def stft(n_fft: int, length: int) -> Transform:
    """At 75% overlap."""
    options = {"n_fft": n_fft, "hop_length": n_fft // 4, "window": torch.hann_window(n_fft)}
    forward = partial(torch.stft, **options, return_complex=True)
    return Transform(forward, partial(torch.istft, **options, length=length))


def beside_the_stft(seconds: float) -> None:
    for title, shape, n_fft, bank in [
        ("16 x 4 s at 16 kHz, mel-80", (16, 64_000), 512, Bank.mel(RATE, 80)),
        ("8 x 6 s at 44.1 kHz, third octaves", (8, 264_600), 2048, Bank.octave(44_100, 3)),
        ("One clip of 1 s, mel-80", (1, RATE), 512, Bank.mel(RATE, 80)),
        ("Two minutes, mel-80", (1, 120 * RATE), 512, Bank.mel(RATE, 80)),
    ]:
        makers = {f"torch.stft, {n_fft}": partial(stft, n_fft, shape[1])}
        makers["FilterBank"] = partial(invertible, bank)
        compare(title, torch.randn(shape), makers, seconds, memory=True)


def learning(seconds: float) -> None:
    makers = {
        "mel-80": mel,
        "learned responses": partial(mel, learnable="response"),
        "learned edges": partial(mel, learnable="edges"),
        "learned edges, frozen": lambda: invertible(mel(learnable="edges").forward.frozen()),
        "mel-512": partial(mel, 512),
    }
    compare("16 x 4 s at 16 kHz", torch.randn(16, 4 * RATE), makers, 2 * seconds, memory=True)


def _asteroid_stft(length: int) -> Transform:
    """Its STFT by convolution, padded so that the ends come back too."""
    from asteroid_filterbanks import STFTFB, Decoder, Encoder
    from asteroid_filterbanks.stft_fb import perfect_synthesis_window

    analysis = STFTFB(512, 512, 128)
    window = perfect_synthesis_window(analysis.window, 128)
    encoder, decoder = Encoder(analysis, padding=512), Decoder(STFTFB(512, 512, 128, window=window))
    return Transform(lambda x: encoder(x[:, None]), lambda y: decoder(y)[:, 0, 512:][:, :length])


def _julius() -> Transform:
    """Its bands stay at the full rate, and their sum is the inverse."""
    import julius

    split = julius.SplitBands(RATE, cutoffs=Bank.mel(RATE, 80).edges[1:-1].tolist())
    return Transform(split, lambda y: y.sum(0))


def _nsgt(length: int) -> Transform:
    """Twelve bins in each of the eight octaves under Nyquist, in its invertible mode."""
    from cqt_nsgt_pytorch import CQT_nsgt

    def clip(values, low, high, out):
        out[...] = values.clip(low, high)

    # As published it fails on a cast that NumPy no longer makes unasked.
    with mock.patch("numpy.clip", clip), contextlib.redirect_stdout(None):
        cqt = CQT_nsgt(8, 12, mode="oct_complete", fs=MUSIC_RATE, audio_len=length, device="cpu")
    return Transform(lambda x: cqt.fwd(x[:, None]), lambda y: cqt.bwd(y)[:, 0])


def _pseudo_qmf(polyphase: bool) -> Transform:
    sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
    from pseudo_qmf import PseudoQMF

    return invertible(PseudoQMF(16, 16, polyphase=polyphase))


def invertible_peers(seconds: float) -> None:
    makers = {"FilterBank": mel, "asteroid-filterbanks' STFT": partial(_asteroid_stft, 2 * RATE)}
    makers["julius, same edges"] = _julius
    compare("2 x 2 s at 16 kHz, mel-80", torch.randn(2, 2 * RATE), makers, seconds)
    length = 1 << 17  # The peer fails to build for some other lengths.
    bank = Bank.cqt(MUSIC_RATE, f_min=MUSIC_RATE / 2**9, n_bands=96)
    makers = {"FilterBank": partial(invertible, bank), "cqt-nsgt-pytorch": partial(_nsgt, length)}
    compare("2 x 6 s at 22.05 kHz, 96 constant-Q bands", torch.randn(2, length), makers, seconds)
    makers = {
        "OrthogonalBank": lambda: invertible(tb.OrthogonalBank.linear(RATE, 16)),
        "Pseudo-QMF, 257 taps, strided": partial(_pseudo_qmf, False),
        "Pseudo-QMF, 257 taps, polyphase": partial(_pseudo_qmf, True),
    }
    # Faded, since the pseudo-QMF loses a signal's ends.
    x = torch.randn(8, 1 << 16) * torch.hann_window(1 << 16)
    compare("8 x 4 s, 16 bands without redundancy", x, makers, seconds / 2)


def _torchaudio_mel() -> Transform:
    from torchaudio.transforms import MelSpectrogram

    return Transform(MelSpectrogram(RATE, n_fft=400, hop_length=160, n_mels=80))


def _band_spectrogram() -> Transform:
    return Transform(tb.BandSpectrogram.mel(RATE, 80, hop_length=160))


def spectrogram(seconds: float) -> None:
    makers = {"torchaudio's MelSpectrogram": _torchaudio_mel, "BandSpectrogram": _band_spectrogram}
    for title, rows, length in [("16 x 4 s", 16, 4), ("5 minutes", 1, 300), ("1 s", 1, 1)]:
        x = torch.randn(rows, length * RATE)
        compare(f"{title} at 16 kHz, 80 bands", x, makers, seconds, steps=length < 60)
    layer, x, draw = _band_spectrogram().forward, torch.randn(6 * RATE), random.Random(0)

    def clips(spread: int) -> None:
        """Pairs of lengths that average 4 s, so that any spread is the same work."""
        for offset in [draw.randint(0, spread) for _ in range(4)]:
            layer(x[: 4 * RATE - offset]), layer(x[: 4 * RATE + offset])

    same, new = timed({n: partial(clips, n) for n in (0, 2 * RATE)}, seconds).values()
    print(f"A new length on every call, 2 to 6 s, takes {new / same:.2f} of the time of one.\n")


def _librosa_cqt() -> Transform:
    import librosa

    return Transform(lambda x: librosa.cqt(x.numpy(), sr=MUSIC_RATE), to_signal=False)


def _nnaudio(name: str) -> Transform:
    from nnAudio import features

    return Transform(getattr(features, name)(MUSIC_RATE, output_format="Complex", verbose=False))


def constant_q(seconds: float) -> None:
    makers = {
        "CQT": lambda: Transform(tb.CQT(MUSIC_RATE)),
        "learned CQT": lambda: Transform(tb.CQT(MUSIC_RATE, learnable=True)),
        "torch.stft, 2048": lambda: Transform(stft(2048, 0).forward),
        "librosa": _librosa_cqt,
        **{f"nnAudio {name}": partial(_nnaudio, name) for name in ("CQT1992v2", "CQT2010v2")},
    }
    for rows, length, steps in [(8, 6, False), (1, 6, True)]:
        title = f"{rows} x {length} s at 22.05 kHz, 84 bins, hop 512"
        compare(title, torch.randn(rows, length * MUSIC_RATE), makers, 2 * seconds, steps=steps)
    ours = dict(list(makers.items())[:3])
    compare("8 x 6 s, without the slow peers", torch.randn(8, 6 * MUSIC_RATE), ours, seconds)


def _gabor() -> nn.Module:
    return tb.filters.Gabor.mel(RATE, 40, n_taps=401)


def _conv1d() -> Transform:
    filters = _gabor()

    def run(x: Tensor) -> Tensor:
        weight = torch.view_as_real(filters()).transpose(1, 2).flatten(0, 1)[:, None]
        return conv1d(x[:, None], weight.flip(-1), padding=200)

    return Transform(run, to_signal=False, module=filters)


def learned_filters(seconds: float) -> None:
    makers = {
        "learned FIRBank": lambda: Transform(tb.FIRBank(_gabor(), RATE), to_signal=False),
        "fixed FIRBank, to the signal": lambda: Transform(tb.FIRBank(_gabor()().detach(), RATE)),
        "Leaf": lambda: Transform(tb.Leaf(RATE), to_signal=False),
        "conv1d": _conv1d,
    }
    title = "16 x 2 s at 16 kHz, 40 filters of 401 taps; a step goes to their parameters"
    compare(title, torch.randn(16, 2 * RATE), makers, 2 * seconds)


def inverses(seconds: float) -> None:
    makers = {
        "torch.stft, 512": partial(stft, 512, 2 * RATE),
        "FIRBank, 40 Gabor filters": lambda: invertible(tb.FIRBank(_gabor()().detach(), RATE)),
        "learned FIRBank": lambda: invertible(tb.FIRBank(_gabor(), RATE)),
        "cqt.bank, 84 bins": lambda: invertible(tb.CQT(RATE).bank),
    }
    compare("8 x 2 s at 16 kHz", torch.randn(8, 2 * RATE), makers, seconds)
    # The CQT inverts only what lies between its lowest and highest centre.
    hz = torch.fft.rfftfreq(2 * RATE, 1 / RATE)
    x = torch.fft.irfft(torch.fft.rfft(torch.randn(1, 2 * RATE)) * (hz > 150) * (hz < 1500))
    cqt = tb.CQT(RATE, 32, f_min=110, n_bands=48)
    makers = {"torch.stft, 512": makers["torch.stft, 512"]}
    makers["CQT, 48 bins, hop 32"] = lambda: Transform(cqt, lambda y: cqt.inverse(y, 2 * RATE))
    x *= torch.hann_window(2 * RATE)
    compare("One clip of 2 s, 150 to 1,500 Hz", x, makers, seconds, steps=False)


def _auraloss(target: Tensor) -> Transform:
    from auraloss.freq import MultiResolutionSTFTLoss

    loss = MultiResolutionSTFTLoss()
    return Transform(lambda x: loss(x[:, None], target[:, None]))


def _subband_loss(rate: int, target: Tensor) -> Transform:
    loss = tb.SubbandLoss.mel(rate)
    return Transform(lambda x: loss(x, target))


def effects_and_losses(seconds: float) -> None:
    for rate, rows, length in [(RATE, 8, 4 * RATE), (44_100, 16, 8192), (RATE, 1, RATE)]:
        x, target = 0.1 * torch.randn(2, rows, length)
        makers = {"auraloss's MultiResolutionSTFTLoss": partial(_auraloss, target)}
        makers["SubbandLoss"] = partial(_subband_loss, rate, target)
        compare(f"{rows} x {length:,} samples at {rate / 1000:g} kHz", x, makers, seconds)
    bank, gains = Bank.mel(RATE, 80), torch.rand(80) + 0.5
    makers = {
        "Gains on subbands": lambda: Transform(lambda x: bank.inverse(bank(x).scale(gains))),
        "Equalizer": lambda: Transform(tb.Equalizer(bank, 20 * gains.log10())),
        "RandomEQ": lambda: Transform(tb.RandomEQ(bank)),
    }
    compare("16 x 4 s at 16 kHz, mel-80", torch.randn(16, 4 * RATE), makers, seconds, steps=False)


def stock_banks(seconds: float) -> None:
    """Round trips are the worst of noise, a click at each end, DC, a ramp and Nyquist."""
    x = torch.zeros(6, 20_011, dtype=torch.float64)
    x[0].normal_()
    x[1, 0] = x[2, -1] = x[3] = 1
    x[4], x[5] = torch.linspace(0, 1, 20_011), (-1) ** torch.arange(20_011)
    rows = []
    for scale, *sizes in [
        *[("mel", RATE, 80), ("erb", RATE, 32), ("bark", 44_100, 24), ("linear", RATE, 24)],
        *[("octave", 44_100), ("octave", 44_100, 3), ("cqt", 44_100)],
    ]:
        bank = (make := partial(getattr(Bank, scale), *sizes))()
        longest = max(map(len, bank.impulse_responses()))
        row = [f"`{scale}({', '.join(f'{n:_}' for n in sizes)})`", len(bank), f"{longest:,}"]
        row += [f"{b.redundancy:.2f}" for b in (bank, bank.tightened())]
        row += [f"{decibels(y, bank.inverse(bank(y))):.0f}" for y in (x.float(), x)]
        rows.append([*row, f"{1e3 * timed({'': make}, seconds / 8)['']:.0f}"])
    header = ["Bank", "Bands", "Longest filter", "Redundancy", "Tightened"]
    print_table([*header, "Round trip: float32, dB", "float64, dB", "Building, ms"], rows)


def compiled(seconds: float) -> None:
    x, rows = torch.randn(16, 4 * RATE), []
    makers = {"FilterBank": mel, "learned responses": partial(mel, learnable=True)}
    for name, make in (makers | {"BandSpectrogram": _band_spectrogram}).items():
        eager = make()
        fast = [f and torch.compile(f, fullgraph=True) for f in (eager.forward, eager.inverse)]
        pair = {"eager": eager, "compiled": Transform(*fast, module=eager.forward)}
        forwards = {key: partial(torch.no_grad()(t.forward), x) for key, t in pair.items()}
        steps = {key: partial(training_step, t, x) for key, t in pair.items()}
        times = [timed(calls, seconds) for calls in (forwards, steps)]
        rows.append([name, *(f"{t['compiled'] / t['eager']:.2f}" for t in times)])
    print_table(["torch.compile over eager, 16 x 4 s, mel-80", "Forward", "Training step"], rows)
