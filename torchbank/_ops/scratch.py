"""One allocation that the temporaries of a call take in turn."""

from torch import Tensor


class Scratch:
    """Memory for ordinary tensors without gradients, all of one precision and device.

    glibc seldom gives a freed block to the next tensor of its size, and page faults on fresh memory
    can cost more than the pass that fills it.
    """

    def __init__(self) -> None:
        self._numbers: Tensor | None = None

    def take(self, like: Tensor, count: int) -> Tensor:
        """The whole memory, flat, as at least `count` numbers of `like`'s kind.

        Whatever was taken before must be out of use by now. As a rule it has gone into an FFT,
        whose result is always new memory.
        """
        count *= 2 if like.is_complex() else 1
        if self._numbers is None or self._numbers.shape[0] < count:
            self._numbers = None  # Freed first, so that both are never held.
            self._numbers = like.new_empty(count + count % 2, dtype=like.dtype.to_real())
        return self._numbers.view(like.dtype) if like.is_complex() else self._numbers
