"""A matrix applied block by block, as a critically sampled filter bank."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor, nn

from .._arguments import RANGES, argument, checked, finite_array, one_of
from .._ops.modes import matmul, precise
from .._ops.segments import cut_to, padded_to
from .._ops.signals import as_complex
from ..subbands import Subbands
from .base import GivenBank

# A singular matrix that was rounded to float32 has singular values about 1e7 apart.
_SINGULAR = 1e6


class BlockTransform(GivenBank):
    """Cuts a signal into blocks of `N` samples and multiplies each by a matrix.

    `y = x_block @ matrix`, and entry `k` of every block makes band `k`, with a hop of `N`. The
    signal is padded with zeros to whole blocks. Bands are complex if the matrix or signal is. The
    filters are one block long, and so separate frequencies poorly; `OrthogonalBank` has critical
    sampling with a real stopband.

    A checkpoint records the given matrix, and loads only into a bank built from the same one, to
    within rounding. So seed a random one.

    Args:
        matrix: `(N, N)`, real or complex. Rows are times and columns are bands. One whose
            singular values are more than 1e6 apart is refused as singular.
        learnable: `"matrix"` (or `True`): a learned, real, invertible matrix multiplies the given
            one from the left. `"orthogonal"`: that factor is a rotation, so a matrix that is
            orthogonal or unitary up to a scale, as it must then be, stays so.
        max_condition: With `"matrix"`, the most that the bank's power gain may ever vary from one
            signal to another: the square of the matrix's condition number.
        onesided: `True` takes only real signals, and `inverse` gives the real part; there are still
            `N` bands. `False` is for complex signals.
        sample_rate: In Hz, for `Subbands.times` alone, which gives the middle of each block.

    Attributes:
        onesided: Whether the bank is for real signals alone, and so `inverse` gives real ones.
        redundancy: Real numbers out for each real number in: 2 for a complex matrix on real
            signals, and otherwise 1.
        mixing: If learnable, the parameter `(N, N)`. Its antisymmetric part rotates, and with
            `"matrix"` its symmetric part stretches. Zero is the given matrix.

    Examples:
        >>> bank = BlockTransform([[1, 1], [1, -1]])
        >>> sub = bank(torch.tensor([3.0, 1.0, 5.0, 5.0]))
        >>> sub[0], sub[1]
        (tensor([ 4., 10.]), tensor([2., 0.]))
        >>> bank.inverse(sub)
        tensor([3., 1., 5., 5.])
    """

    _shown = ("matrix", "onesided", "learnable")
    _trained = ("mixing",)
    _array = "matrix"

    @checked("BlockTransform")
    def __init__(
        self,
        matrix: Sequence[Sequence[complex]] | np.ndarray | Tensor,
        *,
        learnable: bool | str | None = None,
        max_condition: float = 100.0,
        onesided: bool = True,
        sample_rate: float = 1.0,
    ) -> None:
        super().__init__()
        values = finite_array("matrix", matrix, int(RANGES["BlockTransform", "size"][1]) ** 2)
        if values.ndim != 2 or not 0 < len(values) == values.shape[1]:
            raise ValueError(f"matrix has shape {values.shape}; pass a square one, (N, N)")
        mode = "matrix" if learnable else None
        if not isinstance(learnable, bool | None):
            mode = one_of("learnable", learnable, ("matrix", "orthogonal"))
        self._radius = _room_to_stretch(values, mode, max_condition)
        self._hold(
            values,
            learnable=mode,
            max_condition=max_condition if mode == "matrix" else None,
            complex_input=not onesided,
            sample_rate=sample_rate,
        )
        if mode:
            self.mixing = nn.Parameter(torch.zeros(values.shape))
        self._build()

    @classmethod
    def dft(cls, size: int, **options: Any) -> Self:
        """The DFT without scaling, as `torch.fft.fft`.

        Args:
            size: The samples in a block, and so the number of bands.
            **options: `BlockTransform`'s.

        Examples:
            >>> BlockTransform.dft(4)(torch.ones(8))[0]
            tensor([4.+0.j, 4.+0.j])
        """
        return cls(np.fft.fft(np.eye(argument("BlockTransform", "size", size))), **options)

    @classmethod
    def dct(cls, size: int, **options: Any) -> Self:
        """The orthonormal DCT-II.

        Args:
            size: The samples in a block, and so the number of bands.
            **options: `BlockTransform`'s.

        Examples:
            >>> BlockTransform.dct(4)(torch.ones(8))[0]
            tensor([2., 2.])
        """
        return cls(dct(np.eye(argument("BlockTransform", "size", size)), norm="ortho"), **options)

    @classmethod
    def hadamard(cls, size: int, **options: Any) -> Self:
        """The orthonormal Hadamard transform, in Sylvester's order.

        Args:
            size: The samples in a block, and so the number of bands: a power of two.
            **options: `BlockTransform`'s.

        Examples:
            >>> BlockTransform.hadamard(4).matrix[1]
            tensor([ 0.5000, -0.5000,  0.5000, -0.5000])
        """
        from scipy.linalg import hadamard

        size = argument("BlockTransform", "size", size)
        if size & (size - 1):
            raise ValueError(f"size = {size} is not a power of two; use {1 << size.bit_length()}")
        return cls(hadamard(size) / math.sqrt(size), **options)

    def _derive(self) -> dict[str, np.ndarray]:
        size = len(matrix := self._given())
        self._set_layout(size, size, {}, phase=(size - 1) / (2 * size), separable=True)
        self._complex_bands = not self.onesided or np.iscomplexobj(matrix)
        self.redundancy = 2.0 if self._complex_bands and self.onesided else 1.0
        return {"matrix": matrix, "inverse": np.linalg.inv(matrix)}

    def _matrix(self, like: Tensor, *, inverse: bool = False) -> Tensor:
        """The present matrix or its inverse, in the precision of `like`."""
        matrix = self._constant("inverse" if inverse else "matrix", like.device)
        if mode := self._options["learnable"]:
            # Scaled so that random values of order 1 have a norm of order 1.
            mixing = self._value("mixing", like.device) / (4 * len(self) ** 0.5)
            identity = torch.eye(len(self), dtype=mixing.dtype, device=like.device)
            # One Cayley transform cannot make a half turn; its square reaches every rotation.
            half = 2 * _inverted(identity - (mixing - mixing.T)) - identity
            factor = half @ half
            if mode == "matrix":
                # This symmetric matrix has its eigenvalues within the radius of 1.
                even = mixing + mixing.T
                stretch = identity + 2 * self._radius * even @ _inverted(identity + even @ even)
                factor = stretch @ factor
            if inverse:
                factor = _inverted(factor) if mode == "matrix" else factor.T
            factor = as_complex(factor) if matrix.is_complex() else factor
            matrix = matrix @ factor if inverse else factor @ matrix
        least = torch.complex64 if matrix.is_complex() else torch.float32
        return matrix.to(torch.promote_types(like.real.dtype, least))

    def _baked(self, values: dict[str, Tensor]) -> dict[str, Any]:
        like = precise(self._like())
        return self._frozen_to(lambda: self._matrix(like), learnable=None, max_condition=None)

    @property
    def matrix(self) -> Tensor:
        """The present matrix, `(N, N)`; differentiable."""
        return self._matrix(self._like()).clone()

    @property
    def analysis_filters(self) -> Tensor:
        """`(bands, N)`: the matrix's columns, reversed. `y_k[m] = (h_k * x)[m N + N - 1]`."""
        return self.matrix.T.flip(-1)

    @property
    def synthesis_filters(self) -> Tensor:
        """`(bands, N)`: the inverse matrix's rows. `x[n] = sum_k sum_m y_k[m] g_k[n - m N]`."""
        return self._matrix(self._like(), inverse=True).clone()

    def _counts(self, length: int) -> list[int]:
        return [(length + len(self) - 1) // len(self)]

    def forward(self, x: Tensor) -> Subbands:
        """Transform a signal block by block.

        Args:
            x: `(..., time)`.

        Returns:
            One group of bands, `(..., N, blocks)`.
        """
        x, size = self._signal(x), len(self)
        length, (count,) = x.shape[-1], self._counts(x.shape[-1])
        blocks = padded_to(x, count * size).unflatten(-1, (count, size))
        bands = self._product(blocks, self._matrix(x)).mT.contiguous()
        return Subbands._make([bands], length, self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together by the inverse of the present matrix.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`.
        """
        (bands,) = self._invertible(sub, is_complex=self._complex_bands)
        blocks = self._product(bands.mT, self._matrix(bands, inverse=True))
        return cut_to((blocks.real if self.onesided else blocks).flatten(-2), sub.length)

    def _product(self, *factors: Tensor) -> Tensor:
        return matmul(*[as_complex(f) if self._complex_bands else f for f in factors])


def _room_to_stretch(matrix: np.ndarray, mode: str | None, max_condition: float) -> float:
    """Check that the matrix suits the mode; return how far from 1 a learned stretch may go."""
    high, low = np.linalg.svd(matrix, compute_uv=False)[[0, -1]].tolist()
    if not high < _SINGULAR * low:
        raise ValueError(
            f"matrix is singular, or nearly: its singular values run from {low:.3g} to {high:.3g}; "
            "pass one with independent columns of similar size"
        )
    if mode == "orthogonal" and high > (1 + 1e-5) * low:
        raise ValueError(
            f"learnable = 'orthogonal' needs an orthogonal matrix, but the singular values run "
            f"from {low:.6g} to {high:.6g}; pass torch.linalg.qr(matrix).Q, or use learnable=True"
        )
    if mode != "matrix":
        return 0.0
    spare = math.sqrt(max_condition) * low / high
    if spare <= 1:
        raise ValueError(
            f"matrix has a power gain that varies by {(high / low) ** 2:.3g}, which leaves no room "
            f"to learn under max_condition = {max_condition:g}; raise max_condition"
        )
    return (spare - 1) / (spare + 1)


def _inverted(matrix: Tensor) -> Tensor:
    """The inverse of a matrix that is known to have one; a check would synchronise a GPU."""
    return torch.linalg.inv_ex(matrix).inverse
