"""Filter design, in float64 and without audio."""
