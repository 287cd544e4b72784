"""The constructors that put a class's bands on a frequency scale."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._arguments import argument, checked, number, within
from .scales import LEAST_HZ, MOST_BANDS, frequency_range, nyquist, scale_edges

# IEC 61260-1: an octave is the ratio 10^0.3, and bands are named after the R10 numbers.
_OCTAVE = 10**0.3
_R10 = np.array([1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8])


class OnScales:
    """`.mel`, `.erb` and `.bark`.

    Each makes `n_bands` bands from `f_min` to `f_max` Hz, by default Nyquist, and hands its other
    options to the class.
    """

    _on_scale: Callable[..., Self]
    """A class method of `scale`, `sample_rate`, `n_bands`, `f_min`, `f_max` and the options."""

    @classmethod
    @checked()
    def mel(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float = 0.0,
        f_max: float | None = None,
        mel_scale: str = "htk",
        **options: Any,
    ) -> Self:
        """Bands equally wide in mel.

        Args:
            sample_rate: In Hz.
            n_bands: The bands from `f_min` to `f_max`. In a bank, what those leave out at either
                end is one more.
            f_min: The lowest edge in Hz.
            f_max: The highest edge in Hz; by default Nyquist.
            mel_scale: `"htk"` or `"slaney"`.
            **options: Those of the class.

        Examples:
            >>> from torchbank import FilterBank
            >>> FilterBank.mel(16_000, 3).edges.round().tolist()
            [0.0, 921.0, 3056.0, 8000.0]
        """
        return cls._on_scale(mel_scale, sample_rate, n_bands, f_min, f_max, **options)

    @classmethod
    def erb(cls, sample_rate: float, n_bands: int, **options: Any) -> Self:
        """As `mel`, `f_min` and `f_max` included, in ERB numbers: `21.4 log10(1 + 0.00437 f)`.

        Examples:
            >>> from torchbank import FilterBank
            >>> bank = FilterBank.erb(16_000, 32, f_min=50)
            >>> len(bank), bank.inner
            (33, slice(1, 33, None))
        """
        ends = options.pop("f_min", 0.0), options.pop("f_max", None)
        return cls._on_scale("erb", sample_rate, n_bands, *ends, **options)

    @classmethod
    def bark(cls, sample_rate: float, n_bands: int, **options: Any) -> Self:
        """As `erb`, in Bark: 24 bands up to 15,500 Hz are Zwicker's critical bands.

        Examples:
            >>> from torchbank import FilterBank
            >>> FilterBank.bark(32_000, 24, f_max=15_500).edges[4:8].round().tolist()
            [400.0, 510.0, 630.0, 770.0]
        """
        ends = options.pop("f_min", 0.0), options.pop("f_max", None)
        return cls._on_scale("bark", sample_rate, n_bands, *ends, **options)


class OnEdges(OnScales):
    """For a class that is built from edges: also `.linear`, `.octave` and `.cqt`."""

    _from_edges: Callable[..., Self]
    """A class method of `scale`, `edges`, `sample_rate` and the options."""

    @classmethod
    def _on_scale(cls, scale: str, sample_rate: float, *span: Any, **options: Any) -> Self:
        edges = scale_edges(scale, sample_rate, *span)
        return cls._from_edges(scale, edges, sample_rate, **options)

    @classmethod
    @checked()
    def linear(
        cls,
        sample_rate: float,
        n_bands: int,
        *,
        f_min: float | None = None,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """As `mel`, in Hz. `f_min` is by default 0, or minus Nyquist with `onesided=False`.

        Examples:
            >>> from torchbank import FilterBank
            >>> FilterBank.linear(8000, 4).centers.tolist()
            [500.0, 1500.0, 2500.0, 3500.0]
        """
        lowest = 0.0 if options.get("onesided", True) else -sample_rate / 2
        f_min = lowest if f_min is None else f_min
        edges = scale_edges("linear", sample_rate, n_bands, f_min, f_max, lowest)
        return cls._from_edges("linear", edges, sample_rate, **options)

    @classmethod
    def octave(
        cls,
        sample_rate: float,
        fraction: int = 1,
        *,
        f_min: float = 20.0,
        f_max: float | None = None,
        **options: Any,
    ) -> Self:
        """The octave or 1/`fraction`-octave bands of IEC 61260 (base ten).

        A `FilterBank` has `crossover="power"` here by default, as that standard's levels need.

        Args:
            sample_rate: In Hz.
            fraction: The bands in an octave.
            f_min: The lowest nominal centre in Hz.
            f_max: The highest. By default the last band is the last whole one; a band that `f_max`
                selects is cut at Nyquist.
            **options: Those of the class.

        Examples:
            >>> from torchbank import FilterBank
            >>> bank = FilterBank.octave(48_000, f_min=125, f_max=1000)
            >>> bank.centers[bank.inner].round().tolist()
            [126.0, 251.0, 501.0, 1000.0]
        """
        top = nyquist(sample_rate)
        if isinstance(fraction, float) and 1 / MOST_BANDS <= fraction < 1:
            raise TypeError(
                f"fraction = {fraction:g} should count bands per octave; pass {round(1 / fraction)}"
            )
        fraction = argument("FilterBank", "fraction", fraction)
        low = number("f_min", f_min, above=0, least=LEAST_HZ)
        high = top if f_max is None else number("f_max", f_max)
        if high != low:
            frequency_range(sample_rate, low, high)
        first, last = (fraction * math.log(f / 1e3, _OCTAVE) for f in (low, high))
        what = f"fraction = {fraction} from f_min = {low:g} Hz makes {{}} bands"
        within(what, last - first, MOST_BANDS, "lower fraction or narrow the range")
        steps = np.arange(math.floor(first) - 1, math.ceil(last) + 2)
        places = steps + (0.5 if fraction % 2 == 0 else 0)
        exact = 1e3 * _OCTAVE ** (places / fraction)
        if fraction in (1, 3):
            tenths = steps * (3 // fraction)
            nominal = np.round(_R10[tenths % 10] * 10.0 ** (3 + tenths // 10), 9)
        else:
            nominal = np.array([float(f"{f:.3g}") for f in exact])
        lower, upper = (1e3 * _OCTAVE ** ((places + side) / fraction) for side in (-0.5, 0.5))
        chosen = (np.maximum(exact, nominal) >= low) & (np.minimum(exact, nominal) <= high)
        chosen &= upper <= top if f_max is None else lower < top
        if not chosen.any():
            raise ValueError(
                f"no 1/{fraction}-octave band fits between f_min = {low:g} Hz and "
                f"f_max = {high:g} Hz; widen the range"
            )
        edges = np.minimum(np.append(lower[chosen], upper[chosen][-1]), top)
        return cls._from_edges("octave", edges, sample_rate, **options)

    @classmethod
    @checked("FilterBank")
    def cqt(
        cls,
        sample_rate: float,
        *,
        f_min: float = 440 * 2 ** (-45 / 12),
        n_bands: int = 84,
        bins_per_octave: int = 12,
        **options: Any,
    ) -> Self:
        """Constant-Q bands, with edges midway between their centres in log frequency.

        Args:
            sample_rate: In Hz.
            f_min: The lowest centre in Hz, by default the note C1 (32.70 Hz).
            n_bands: The number of centres. The rest of the spectrum makes one more band at each
                end.
            bins_per_octave: The bands in an octave.
            **options: Those of the class.

        Examples:
            >>> from torchbank import FilterBank
            >>> bank = FilterBank.cqt(16_000, f_min=220, n_bands=36, hops="octave")
            >>> [bands.stop - bands.start for bands in bank.group_slices]
            [1, 12, 12, 12, 1]
        """
        top, f_min = nyquist(sample_rate), number("f_min", f_min, above=0, least=LEAST_HZ)
        room = math.floor(bins_per_octave * math.log2(top / f_min) + 0.5 + 1e-9)
        way = f"from f_min = {f_min:g} Hz they pass the Nyquist frequency ({top:g} Hz)"
        within("n_bands = {}", n_bands, max(room, 0), f"{way}, so use fewer or lower f_min")
        edges = f_min * 2 ** ((np.arange(n_bands + 1) - 0.5) / bins_per_octave)
        return cls._from_edges("log", edges, sample_rate, **options)
