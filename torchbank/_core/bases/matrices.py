"""Matrices that stay well conditioned whatever their parameters."""

import torch
from torch import Tensor


def inverted(matrix: Tensor) -> Tensor:
    """The inverse of a matrix that is known to have one; a check would synchronise a GPU."""
    return torch.linalg.inv_ex(matrix).inverse


def _scaled(values: Tensor) -> tuple[Tensor, Tensor]:
    """The values, such that random ones of order 1 have a norm of order 1, and the identity."""
    size = values.shape[-1]
    return values / (4 * size**0.5), torch.eye(size, dtype=values.dtype, device=values.device)


def rotation(values: Tensor) -> Tensor:
    """An orthogonal matrix from the antisymmetric part of `values`; the identity at zero."""
    values, identity = _scaled(values)
    # One Cayley transform cannot make a half turn; its square reaches every rotation.
    half = 2 * inverted(identity - (values - values.T)) - identity
    return half @ half


def stretch(values: Tensor, radius: float) -> Tensor:
    """A symmetric matrix with eigenvalues within `radius` of 1, from the symmetric part."""
    values, identity = _scaled(values)
    even = values + values.T
    return identity + 2 * radius * even @ inverted(identity + even @ even)
