"""Pure functions of tensors."""

from .aliasing import alias, unalias
from .weighting import frequency_weighting

__all__ = ["alias", "frequency_weighting", "unalias"]
