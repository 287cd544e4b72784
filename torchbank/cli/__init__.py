"""The `torchbank` command. Its options are public; the modules of this package are not."""

from .program import main

__all__ = ["main"]
