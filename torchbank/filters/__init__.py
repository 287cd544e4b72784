"""Parameterised filters for `FIRBank`. Each is a module whose `forward()` gives `(bands, taps)`."""

from .bandpass import Bandpass, Gabor, Gammatone, Morlet, Sinc
from .free import Free
from .pinned import Pinned

__all__ = ["Bandpass", "Free", "Gabor", "Gammatone", "Morlet", "Pinned", "Sinc"]
