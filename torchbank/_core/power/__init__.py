"""From subbands, or straight from a signal, to frames of power."""
