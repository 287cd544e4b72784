"""Small signal-processing steps that know nothing of banks."""
