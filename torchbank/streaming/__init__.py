"""Signals that arrive in chunks."""
