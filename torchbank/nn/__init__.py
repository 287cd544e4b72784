"""Layers on subbands, effects and losses."""
