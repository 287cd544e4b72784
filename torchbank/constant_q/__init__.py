"""The constant-Q transform of librosa and nnAudio, and what is built on it."""
