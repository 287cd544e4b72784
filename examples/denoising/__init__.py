"""The data, models and training loop of `denoise.py`."""
