"""Gaps in the data, as a window w(t) that multiplies the data and every template.

In Fourier bins that is a convolution. With G the Fourier coefficients of 1 - w, a signal H becomes

    H_k - sum_m G_(k - m) H_m,

so each coefficient makes a copy of every source, a sideband, that many bins away. For a window of zeros and ones
and noise that is white across the sidebands, the usual likelihood of windowed data and templates is exact. The
edges of the gaps are tapered, so that the far louder noise at other frequencies does not leak into the band.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from gwplugins.core.errors import InputError

TAIL_BINS = 2048
"""How far beyond its band a source's tails are followed, at the least, when it is simulated or subtracted."""
_MOST_COEFFICIENTS = 2**17
_FAINTEST_SIDEBAND = 3e-3
"""Followed out to this amplitude: a source of SNR 1,000 then leaves none above SNR 3."""
_LONGEST_TAPER = 0.02  # Of the mean stretch between gaps, which bounds the data lost to tapers.
_LEAST_DUTY = 0.3
_SIMULATED_SAMPLES = 2**20


def tapered_window(good: np.ndarray, taper: float) -> np.ndarray:
    """Zero where the samples are not ``good``, and rising as sin^2 to one over at most ``taper`` samples."""
    index = np.arange(good.size, dtype=float)
    after = index - np.maximum.accumulate(np.where(good, -np.inf, index))
    before = np.minimum.accumulate(np.where(good, np.inf, index)[::-1])[::-1] - index
    stretches = max(np.count_nonzero(np.diff(good.astype(np.int8), prepend=0) > 0), 1)
    taper = max(min(taper, _LONGEST_TAPER * good.sum() / stretches), 1.0)
    return np.sin(np.pi / 2 * np.minimum(np.minimum(before, after) / taper, 1.0)) ** 2


def outside(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which of the rising ``times`` lie in none of the ``intervals``, which are rows of a start and an end."""
    good = np.ones(times.size, dtype=bool)
    for first, last in np.searchsorted(times, intervals).tolist():
        good[first:last] = False
    return good


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps of one observation. Make it with `from_window` or `from_intervals`.

    Attributes
    ----------
    coefficients, ramp
        The Fourier coefficients of 1 - w, and of that times a ramp from -1/2 to 1/2, from zero frequency up.
    duty
        The mean of w^2: the share of the noise's power that is left.
    count
        The number of gaps.
    margin
        The bins beyond a source's band that tell its signal within the gap nearest to an end of the data.
    """

    coefficients: np.ndarray
    ramp: np.ndarray
    duty: float
    count: int
    margin: int

    @classmethod
    def from_window(cls, window: ArrayLike) -> Self:
        """The gaps of data that were multiplied by ``window``: a value from 0 to 1 for each even sample."""
        values = np.asarray(window, dtype=float)
        if values.ndim != 1 or not np.all((values >= 0) & (values <= 1)) or np.all(values == 1):
            raise InputError("A window is a list of values from 0 to 1, of which some are below 1.")
        if (duty := float(np.mean(values**2))) < _LEAST_DUTY:
            raise InputError(
                f"Gaps leave {duty:.0%} of the data, and at least {_LEAST_DUTY:.0%} is needed. Check that the "
                "mask marks good samples with 1, or analyse a shorter duration."
            )
        dimmed = np.flatnonzero(values < 1)
        clearance = min(dimmed[0], values.size - 1 - dimmed[-1]) / values.size
        # The ringing from the ends of the data dies away within a few times duration / margin.
        margin = int(np.clip(3 / max(clearance, 1e-9), 32, 128))
        factors = (1.0, np.arange(values.size) / values.size - 0.5)
        plain, ramp = (
            fft.rfft((1 - values) * factor)[:_MOST_COEFFICIENTS] / values.size for factor in factors
        )
        return cls(plain, ramp, duty, int(np.count_nonzero(np.diff(dimmed) > 1)) + 1, margin)

    @classmethod
    def from_intervals(cls, intervals: ArrayLike, duration: float, taper: float = 2000.0) -> Self:
        """Gaps from rows of a start and an end, with a ``taper``; all in seconds from the first sample."""
        step = duration / _SIMULATED_SAMPLES
        good = outside(np.reshape(intervals, (-1, 2)), step * np.arange(_SIMULATED_SAMPLES))
        return cls.from_window(tapered_window(good, taper / step))

    @cached_property
    def _sidebands(self) -> np.ndarray:
        amplitudes = np.abs(self.coefficients) / (1 - self.coefficients[0].real)
        return np.maximum.accumulate(amplitudes[::-1])[::-1]

    def sideband(self, bins: float) -> float:
        """The amplitude of the strongest copy of a source that lies ``bins`` or more away, relative to its own."""
        return float(self._sidebands[int(np.clip(bins, 1, self._sidebands.size - 1))])

    @cached_property
    def reach(self) -> int:
        """How many bins to either side of a source its sidebands matter."""
        return int(np.clip(np.sum(self._sidebands > _FAINTEST_SIDEBAND), TAIL_BINS, _MOST_COEFFICIENTS // 2))

    def noise_factor(self, bins: int) -> float:
        """The factor on the noise's spectrum that makes the errors right in a band of so many ``bins``.

        Such a band holds a signal times the smoothed window v. The variance of its matched filter, over the
        Fisher information, is then mean(w v^2) / mean(v^2): 1 if it holds the sidebands, and the duty if not.
        """
        half = min(max(bins // 2, 1), self.reach)
        smooth, sharp = (
            1 - fft.irfft(self.coefficients[:n], 8 * half, norm="forward") for n in (half, 2 * half)
        )
        return float(np.mean(sharp * smooth**2) / np.mean(smooth**2))

    def lost(self, values: np.ndarray, first: int, low: int, high: int) -> np.ndarray:
        """The bins ``low:high`` of what lies in the gaps, from all the bins, ``values``, which start at ``first``."""
        count = values.shape[-1]
        kernel = _two_sided(self.coefficients, low - first - count + 1, high - first)
        size = fft.next_fast_len(kernel.size, real=True)
        product = fft.fft(values, size)
        product *= fft.fft(kernel, size)
        return fft.ifft(product, overwrite_x=True)[..., count - 1 : kernel.size]

    def lost_signal(self, values: np.ndarray, centre: int, low: int, high: int) -> np.ndarray:
        """As `lost`, for a signal whose ``values`` cover only its band and the `margin`, around the bin ``centre``.

        Its tails, a / k, come from the jump between the ends of the data. They are those of a ramp, whose loss is
        known, and what remains without them can be faded out over the margin.
        """
        tail, fade = _tail_and_fade(values.shape[-1] // 2, self.margin)
        size = (values[..., -1:] - values[..., :1]) / (2 * tail[-1])
        rest = self.lost((values - size * tail) * fade, centre - tail.size // 2, low, high)
        return rest - 2j * np.pi * size * _two_sided(self.ramp, low - centre, high - centre)


def _two_sided(coefficients: np.ndarray, low: int, high: int) -> np.ndarray:
    """The Fourier coefficients ``low:high`` of a real function, from those of the positive frequencies."""
    offsets = np.arange(low, high)
    values = coefficients.take(np.abs(offsets), mode="clip")
    values.imag *= np.sign(offsets)
    return values * (np.abs(offsets) < coefficients.size) if max(-low, high) >= coefficients.size else values


@lru_cache(maxsize=32)
def _tail_and_fade(half: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """For k from -half to half: 1 / k, and ones that fall smoothly to zero over the margins."""
    k = np.arange(-half, half + 1.0)
    fade = np.sin(np.pi / 2 * np.minimum((half - np.abs(k)) / margin, 1)) ** 2
    return np.divide(1, k, out=np.zeros_like(k), where=k != 0), fade
