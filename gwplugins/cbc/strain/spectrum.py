"""A noise spectrum fitted to a short stretch of strain: a smooth curve, and narrow lines above it.

The model is that of BayesLine (Littenberg and Cornish 2015, PRD 91, 084034), with its best fit in place of a
posterior, and with each line's measured profile in place of a Lorentzian. ln S is a cubic spline, fitted by
Whittle's likelihood. Each coefficient rests on many frequencies, so S follows neither the noise nor a signal from bin
to bin, as an average of a few periodograms does.

There are two passes. The median of Hann periodograms gives a first spectrum, and the strong lines. The data are
whitened by it, after which nothing leaks, and any time can be cut out at no harm: the ends, the signal and glitches
are. The mean periodogram of the rest corrects the first spectrum.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal, sparse, special
from scipy.interpolate import BSpline
from scipy.sparse.linalg import factorized

from gwplugins.cbc.strain import bursts

_FEWEST_STRETCHES = 6  # End to end. With fewer, a glitch or a signal would reach the median.
_LONGEST_STRETCH = 8.0  # s. Finer lines would free under 1% of the band, and ring for longer than a segment.
_KNOT_RATIO = 0.08  # Of the frequency: close enough to follow the wall at low frequencies,
_WIDEST_KNOTS = 40.0  # and in Hz, the anti-aliasing filter at high ones.
_BINS_PER_KNOT = 40  # At least so many independent values, which fix a coefficient to 15%.
_STIFFNESS = 0.05  # In bins. It matters only where lines leave a coefficient without data.
_FALSE_LINES = 1e-3  # The share of bins that noise alone lifts over the threshold for a line.
_ROUNDS = 6  # Of flagging lines and refitting; real data settle in about four.
_HANN_AVERAGES = 1.9  # Independent periodograms for each stretch's length of data, at 75% overlap.
_MEDIAN_EFFICIENCY = 0.6  # The same for their median, as a share.
_GLITCH_SNR = 6.5  # Gaussian noise passes it once in hours, and a weaker glitch moves S by under 1%.
_MOST_GATED = 0.3  # Of the time. If more is that loud, it is the noise.
_GATE = 0.25  # s: the resolution of the times that are cut out, and the roll-off around them.


@dataclass(frozen=True)
class Spectrum:
    """A one-sided PSD in 1/Hz, its smooth part, and the seconds of data that they rest on."""

    frequencies: np.ndarray
    total: np.ndarray
    smooth: np.ndarray
    seconds: float

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(frequencies, self.frequencies, np.log(self.total)))

    @property
    def lines(self) -> int:
        """The number of lines, with those that touch counted as one."""
        return int(ndimage.label(self.total > self.smooth)[1])

    def whiten(self, values: np.ndarray, rate: float) -> np.ndarray:
        """The Fourier transform of tapered strain, with a mean power of 1 for noise, and 0 outside the band."""
        frequencies, half = fft.rfftfreq(len(values), 1 / rate), np.diff(self.frequencies[:2])[0] / 2
        inside = (frequencies > self.frequencies[0] - half) & (frequencies < self.frequencies[-1] + half)
        return fft.rfft(values) * inside / np.sqrt(self(frequencies) * rate * len(values) / 2)


def fit_spectrum(
    values: np.ndarray, rate: float, band: tuple[float, float], segment: float, wanted: np.ndarray
) -> Spectrum:
    """Fit the spectrum of some strain.

    Parameters
    ----------
    values, rate
        The strain, tapered to zero at its ends, and its sampling frequency in Hz.
    band
        The lowest and highest frequency to cover, in Hz.
    segment
        The duration of the analysis, in s. No line is made narrower than that resolves.
    wanted
        For each sample, False if it is tapered or may hold the signal.
    """
    duration = len(values) / rate
    longest = min(duration / _FEWEST_STRETCHES, _LONGEST_STRETCH)
    stretch = segment / 2 ** max(np.ceil(np.log2(segment / longest)), 0)
    size = 4 * round(stretch * rate / 4)
    welch = {"fs": rate, "window": "hann", "nperseg": size, "noverlap": 3 * size // 4, "detrend": False}
    frequencies, median = signal.welch(values, average="median", **welch)
    keep = slice(max(int(band[0] * size / rate), 1), int(np.ceil(band[1] * size / rate)) + 1)
    frequencies, median = frequencies[keep], median[keep]
    # SciPy halves the last bin, in which the transform is real.
    median[-1] *= 2 if frequencies[-1] == rate / 2 else 1
    spline = _Spline(frequencies, wanted.sum() / rate)
    averages = _HANN_AVERAGES * _MEDIAN_EFFICIENCY * duration / stretch
    smooth, strong = spline.fit(median, averages, np.zeros(len(median), bool))
    first = Spectrum(frequencies, np.where(strong, np.maximum(median, smooth), smooth), smooth, duration)

    whitened = first.whiten(values, rate)
    gate = _gate(wanted & ~_glitches(whitened, duration, wanted), rate)
    # Zeros on both sides let every sample count equally.
    kept = np.pad(fft.irfft(whitened, len(values)) * gate, size)
    seconds, power = float(gate @ gate / rate), signal.welch(kept, **welch)[1][keep]
    steps = (len(kept) - size) // (size // 4) + 1
    # The squares of the windows add up to a constant, so Welch's mean is low by the share of its steps that is gated.
    measured = first.total * power * (steps * (size // 4) / rate / seconds) * rate * len(values) / 2
    # The whitened data end at the band's edges, so the periodogram is low there.
    unusable = strong.copy()
    unusable[[0, -1]] = True
    smooth, lines = spline.fit(measured, _HANN_AVERAGES * seconds / stretch, unusable)
    peaks = np.maximum(np.where(lines, measured, 0), np.where(strong, median, 0))
    return Spectrum(frequencies, np.maximum(smooth, peaks), smooth, seconds)


class _Spline:
    """Fits of ln S, with knots as close as ``seconds`` of data can bear."""

    def __init__(self, frequencies: np.ndarray, seconds: float) -> None:
        spacing = np.maximum(np.minimum(_KNOT_RATIO * frequencies, _WIDEST_KNOTS), _BINS_PER_KNOT / seconds)
        # The knots are even in this coordinate.
        position = np.cumsum(np.gradient(frequencies) / spacing)
        count = max(int(position[-1] - position[0]), 1)
        position = (position - position[0]) / (position[-1] - position[0]) * count
        self.basis = BSpline.design_matrix(position, np.arange(-3.0, count + 4), 3)
        bends = sparse.csr_array(np.diff(np.eye(count + 3), 2, axis=0))
        self.penalty = _STIFFNESS * bends.T @ bends

    def fit(self, power: np.ndarray, averages: float, unusable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smooth part of a mean of so many periodograms, and the bins of the lines above it."""
        threshold = special.gammainccinv(averages, _FALSE_LINES) / averages
        logs, lines = np.log(power), np.zeros(len(power), bool)
        for _ in range(_ROUNDS):
            used = ~(lines | unusable)
            design = self.basis[used]
            solve = factorized(sparse.csc_array(design.T @ design + self.penalty))
            # Least squares on the logarithms, less their bias, is not thrown by a line that is still to be found.
            curve = self.basis @ solve(design.T @ logs[used]) + np.log(averages) - special.digamma(averages)
            lines = ndimage.binary_dilation(logs > curve + np.log(threshold))
        for _ in range(_ROUNDS):
            # Fisher scoring of Whittle's likelihood, which makes the mean of power / S equal to 1.
            ratio = np.minimum(np.exp(logs - curve), threshold)
            curve = self.basis @ solve(design.T @ (curve + ratio - 1)[used])
        return np.exp(curve), lines


def _glitches(whitened: np.ndarray, duration: float, wanted: np.ndarray) -> np.ndarray:
    """For each sample, whether a sine-Gaussian near it is too loud for noise."""
    loudest = np.zeros(int(np.ceil(duration / _GATE)))
    for quality in bursts.QUALITIES:
        for row in bursts.rows(whitened, duration, quality, step=1.5):
            loud = row.power > _GLITCH_SNR**2
            np.maximum.at(loudest, (row.times[loud] / duration * len(loudest)).astype(int), row.power[loud])
    loudest = loudest[np.arange(len(wanted)) * len(loudest) // len(wanted)]
    return loudest > np.quantile(loudest[wanted], 1 - _MOST_GATED)


def _gate(wanted: np.ndarray, rate: float) -> np.ndarray:
    """1 where the data are wanted, falling smoothly to 0 before they are not."""
    size = round(_GATE * rate / 2) * 2 + 1
    window = signal.windows.hann(size + 2)
    core = ndimage.minimum_filter1d(wanted.astype(float), size, mode="constant")
    return signal.oaconvolve(core, window / window.sum(), mode="same")
