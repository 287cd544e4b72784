"""Ctrl-C, SIGTERM and SIGHUP as an exception, so that unfinished files are removed."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_holding = 0
_pending: list[int] = []


class Stopped(BaseException):
    """A signal asked the command to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def _handle(number: int, _: object) -> None:
    if not _holding:
        raise Stopped(number)
    _pending.append(number)


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """Raise `Stopped` on a signal, unless it is being ignored, as under `nohup`."""
    earlier = {}
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                earlier[number] = signal.signal(number, _handle)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def undisturbed() -> Iterator[None]:
    """Put off `Stopped` until the block has ended.

    For steps that must not be left half done, and for C code that calls back into Python, where
    an exception would be printed and lost.
    """
    global _holding
    _holding += 1
    try:
        yield
    finally:
        _holding -= 1
        if _pending and not _holding:
            number = _pending[0]
            _pending.clear()
            raise Stopped(number)
