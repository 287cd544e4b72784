"""Responses on bins in, subbands out, and the adjoint."""
