"""The parts of `whisper_front_end.py`."""
