"""Pure functions of tensors."""

from .aliasing import alias, unalias

__all__ = ["alias", "unalias"]
