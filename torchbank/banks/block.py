"""A matrix applied block by block, as a critically sampled filter bank."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._arguments import flag, number, one_of, whole
from .._ops.modes import matmul, precise
from .._ops.segments import cut_to, padded_to
from .._ops.signals import as_complex
from ..design.scales import nyquist
from ..layout import Layout
from ..subbands import Subbands
from .base import GivenBank, finite_array

_MOST_SIZE = 2048
# A singular matrix that was rounded to float32 has singular values about 1e7 apart.
_SINGULAR = 1e6


class BlockTransform(GivenBank):
    """Cuts a signal into blocks of `N` samples and multiplies each by a matrix.

    `y = x_block @ matrix`, and entry `k` of every block makes band `k`, with a hop of `N`. The
    signal is padded with zeros to whole blocks. Bands are complex if the matrix or signal is.

    Args:
        matrix: `(N, N)`, real or complex, invertible. Rows are times and columns are bands.
        learnable: `"matrix"` (or `True`): a learned, real, invertible matrix multiplies the given
            one from the left. `"orthogonal"`: that factor is a rotation, so a matrix that is
            orthogonal or unitary up to a scale, as it must then be, stays so.
        max_condition: With `"matrix"`, the most that the bank's power gain may ever vary from one
            signal to another: the square of the matrix's condition number.
        complex_input: Whether signals are complex. If not, `inverse` gives the real part.
        sample_rate: In Hz, for `Subbands.times` alone, which gives the middle of each block.

    Attributes:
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

    _trained = ("mixing",)

    def __init__(
        self,
        matrix: Sequence[Sequence[complex]] | np.ndarray | Tensor,
        *,
        learnable: bool | str | None = None,
        max_condition: float = 100.0,
        complex_input: bool = False,
        sample_rate: float = 1.0,
    ) -> None:
        super().__init__()
        values = finite_array("matrix", matrix, _MOST_SIZE**2)
        if values.ndim != 2 or not 0 < len(values) == values.shape[1] <= _MOST_SIZE:
            raise ValueError(
                f"matrix has shape {values.shape}; pass a square one, of size 1 to {_MOST_SIZE}"
            )
        if learnable is None or isinstance(learnable, bool):
            mode = "matrix" if learnable else None
        else:
            mode = one_of("learnable", learnable, ("matrix", "orthogonal"))
        max_condition = number("max_condition", max_condition, above=1, most=_SINGULAR**2)
        self._radius = _room_to_stretch(values, mode, max_condition)
        self._hold(
            values,
            learnable=mode,
            max_condition=max_condition if mode == "matrix" else None,
            complex_input=flag("complex_input", complex_input),
            sample_rate=2 * nyquist(sample_rate),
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
        return cls(np.fft.fft(np.eye(whole("size", size, most=_MOST_SIZE))), **options)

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
        from scipy.fft import dct

        return cls(dct(np.eye(whole("size", size, most=_MOST_SIZE)), norm="ortho"), **options)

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

        size = whole("size", size, most=_MOST_SIZE)
        if size & (size - 1):
            raise ValueError(f"size = {size} is not a power of two; use {1 << size.bit_length()}")
        return cls(hadamard(size) / math.sqrt(size), **options)

    def _derive(self) -> dict[str, np.ndarray]:
        size = len(self._given())
        rate, middle = self._options["sample_rate"], (size - 1) / (2 * size)
        self._layout = Layout(
            self._key(), (size,), ((size, 1),), rate, phase=middle, separable=True
        )
        return {"matrix": self._given(), "inverse": np.linalg.inv(self._given())}

    def _matrix(self, like: Tensor, *, inverse: bool = False) -> Tensor:
        """The present matrix or its inverse, in the precision of `like`."""
        matrix = self._constant("inverse" if inverse else "matrix", like.device)
        if mode := self._options["learnable"]:
            mixing = self._value("mixing", like.device)
            factor = rotation(mixing)
            if mode == "matrix":
                factor = stretch(mixing, self._radius) @ factor
            if inverse:
                factor = inverted(factor) if mode == "matrix" else factor.T
            factor = as_complex(factor) if matrix.is_complex() else factor
            matrix = matrix @ factor if inverse else factor @ matrix
        precision = like.real.dtype
        if matrix.is_complex():
            precision = torch.promote_types(precision, torch.complex64)
        return matrix.to(precision)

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

    @property
    def redundancy(self) -> float:
        """Real numbers out for each real number in: 2 for a complex matrix on real signals."""
        return 2.0 if self._complex_bands and not self.complex_input else 1.0

    @property
    def _complex_bands(self) -> bool:
        return self.complex_input or self._placed["matrix"].is_complex()

    def _steps(self, length: int) -> int:
        return (length + len(self) - 1) // len(self)

    def forward(self, x: Tensor) -> Subbands:
        """Transform a signal block by block.

        Args:
            x: `(..., time)`.

        Returns:
            One group of bands, `(..., N, blocks)`.
        """
        x = self._signal(x)
        size, length = len(self), x.shape[-1]
        count = self._steps(length)
        blocks = padded_to(x, count * size).unflatten(-1, (count, size))
        bands = _product(blocks, self._matrix(x)).transpose(-1, -2).contiguous()
        return Subbands._make([bands], length, self._layout)

    def inverse(self, sub: Subbands) -> Tensor:
        """Put bands back together by the inverse of the present matrix.

        Args:
            sub: Bands of this bank, changed or not.

        Returns:
            `(..., time)`.
        """
        bands = self._only_group(sub, self._steps, is_complex=self._complex_bands)
        blocks = _product(bands.transpose(-1, -2), self._matrix(bands, inverse=True))
        blocks = blocks if self.complex_input else blocks.real
        return cut_to(blocks.flatten(-2), sub.length)

    def extra_repr(self) -> str:
        kind = "complex" if self._placed["matrix"].is_complex() else "real"
        words = [f"{kind} matrix of size {len(self)}"] + ["complex input"] * self.complex_input
        if mode := self._options["learnable"]:
            words.append(f"learnable={mode!r}")
        return ", ".join(words)


def _product(blocks: Tensor, matrix: Tensor) -> Tensor:
    if blocks.is_complex() or matrix.is_complex():
        blocks, matrix = as_complex(blocks), as_complex(matrix)
    return matmul(blocks, matrix)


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
