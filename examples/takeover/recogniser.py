"""A frozen Whisper: its transcripts, and its encoder on short crops."""

import copy
import re

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torchbank as tb

from .front_ends import whisper_features

LONGEST = 30 * 16_000


class Recogniser:
    def __init__(self, name: str) -> None:
        from transformers import WhisperForConditionalGeneration, WhisperProcessor

        self.processor = WhisperProcessor.from_pretrained(name)
        self.model = WhisperForConditionalGeneration.from_pretrained(name).requires_grad_(False)

    @torch.no_grad()
    def words(self, clips: list[Tensor], front_end: nn.Module | None = None) -> list[list[str]]:
        """Each clip's words, through an extractor or a mel spectrogram; by default Whisper's."""
        texts = []
        for first in range(0, len(clips), 12):
            x = torch.stack([pad(x, (0, LONGEST - len(x))) for x in clips[first : first + 12]])
            if front_end is None:
                own = self.processor(x.numpy(), sampling_rate=16_000, return_tensors="pt")
                features = own.input_features
            elif isinstance(front_end, tb.FeatureExtractor):
                features = front_end(clips[first : first + 12])["input_features"]
            else:
                features = whisper_features(front_end(x))
            # The limit on tokens cuts short a transcript that has begun to repeat itself.
            most = 6 * max(map(len, clips)) // 16_000
            tokens = self.model.generate(features, language="en", max_new_tokens=most)
            texts += self.processor.batch_decode(tokens, skip_special_tokens=True)
        return [re.findall(r"[\w']+", text.lower()) for text in texts]

    def short_encoder(self, n_frames: int) -> nn.Module:
        """The encoder for so many frames, where Whisper's own takes only 3,000."""
        encoder = copy.deepcopy(self.model.get_encoder())
        encoder.config.max_source_positions = n_frames // 2
        positions = encoder.embed_positions.weight[: n_frames // 2]
        encoder.embed_positions = nn.Embedding.from_pretrained(positions)
        return encoder


def word_errors(reference: list[str], words: list[str]) -> int:
    """The fewest substitutions, insertions and deletions that turn one into the other."""
    row = list(range(len(words) + 1))
    for i, wanted in enumerate(reference, 1):
        above, row = row, [i]
        for j, word in enumerate(words):
            row.append(min(above[j] + (word != wanted), above[j + 1] + 1, row[j] + 1))
    return row[-1]
