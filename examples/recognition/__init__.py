"""The parts of examples/digits.py: data, models and training."""
