"""The banks."""
