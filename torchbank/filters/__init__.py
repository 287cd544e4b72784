"""Parameterised filters for `FIRBank`. Each is a module whose `forward()` gives `(bands, taps)`."""

from .bandpass import Bandpass
from .free import Free
from .pinned import Pinned
from .shapes import Gabor, Gammatone, Morlet, Sinc

__all__ = ["Bandpass", "Free", "Gabor", "Gammatone", "Morlet", "Pinned", "Sinc"]
