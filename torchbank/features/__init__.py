"""Front ends: from a signal to frames of features."""
