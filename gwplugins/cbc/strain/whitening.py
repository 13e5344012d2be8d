"""The analysed segment for ``psd-method = fit``: whitened first, and only then cut out.

A window on raw strain spreads the lines and the wall at low frequencies over the band, and ties neighbouring
frequencies together. Whitened noise needs no window. So the data around the segment are whitened as a whole, the
segment is cut from them, and its transform is multiplied by the ASD. A likelihood, which divides by that ASD, then
sees independent bins of the right variance.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import fft, special

from gwplugins.cbc.strain.data import checked_rate, gated, load_around
from gwplugins.cbc.strain.options import StrainOptions
from gwplugins.cbc.strain.spectrum import Spectrum, fit_spectrum
from gwplugins.core import InputError

SHORTEST_DATA = 8.0
"""The least strain from which a spectrum is fitted, in s."""

_LONGEST_DATA = 256.0  # s besides the segment. They fix the spectrum to 2%, and noise drifts by more.
_TAPER = 1.0  # s, at each end of all the data.
_LEAST_SHARE = 1 / 3  # The segment is left out of the fit if this much of the data remains;
_MERGER = 1.0  # or else only so many seconds on each side of the trigger.


@dataclass(frozen=True)
class Surroundings:
    """Tapered strain at the analysis's rate. ``span`` is the part that was asked for, from the GPS time ``start``."""

    values: np.ndarray
    taper: np.ndarray
    span: slice
    start: float
    rate: float

    @classmethod
    def load(
        cls, options: StrainOptions, detector: str, start: float, duration: float, margin: float, gating: Any
    ) -> "Surroundings":
        """A span, with whatever data there are within ``margin`` seconds of it."""
        remedy = "Check trigger-time, duration, post-trigger-duration and psd-start-time."
        strain, first = load_around(options, detector, start, duration, margin, remedy)
        own, rate = checked_rate(strain, options, detector), options.sampling_frequency
        # A whole number of samples at both rates, on each side.
        theirs, ours = Fraction(own / rate).limit_denominator(10**5).as_integer_ratio()
        before, blocks = first // theirs, first // theirs + (len(strain) - first) // theirs
        values = gated(strain, gating, detector).value[first - before * theirs :][: blocks * theirs]
        # The taper reaches no further into the span than the user's window would.
        spare = before * theirs / own, (len(values) - before * theirs) / own - duration
        ends = [min(_TAPER, seconds + options.tukey_roll_off) for seconds in spare]
        # Dropping the high frequencies resamples without touching the others, as a filter would.
        transform = fft.rfft(values * _taper(len(values), own, *ends), norm="forward")
        values = fft.irfft(transform, blocks * ours, norm="forward")
        span = slice(before * ours, before * ours + round(duration * rate))
        return cls(values, _taper(len(values), rate, *ends), span, float(strain.t0.value) + first / own, rate)

    def with_signal(self, transform: np.ndarray) -> "Surroundings":
        """These data with a signal added, from its transform over the span, in 1/Hz."""
        values = self.values.copy()
        values[self.span] += fft.irfft(transform) * self.rate * self.taper[self.span]
        return replace(self, values=values)

    def transform(self, spectrum: Spectrum) -> np.ndarray:
        """The span's Fourier transform, in 1/Hz, free of leakage."""
        white = fft.irfft(spectrum.whiten(self.values, self.rate), len(self.values))
        # Where the data end, their lines ring as they are tapered.
        white = (white * self.taper)[self.span]
        psd = spectrum(fft.rfftfreq(len(white), 1 / self.rate))
        return fft.rfft(white) * np.sqrt(psd * len(self.values) / self.rate / 2)


def _taper(count: int, rate: float, rise: float, fall: float) -> np.ndarray:
    """Planck's taper (McKechan et al. 2010, CQG 27, 084020), which is smooth to all orders."""
    taper = np.ones(count)
    for end, seconds in ((taper, rise), (taper[::-1], fall)):
        x = np.linspace(0, 1, min(round(seconds * rate), count // 2) + 2)[1:-1]
        end[: len(x)] *= special.expit(1 / (1 - x) - 1 / x)
    return taper


class FittedNoise:
    """One detector's data around the segment that begins at the GPS time ``start``, and those for its spectrum."""

    def __init__(
        self, options: StrainOptions, detector: str, start: float, band: tuple[float, float]
    ) -> None:
        self.band, self.duration = band, options.duration
        span, margin = options.psd_duration, np.clip(options.psd_duration, SHORTEST_DATA, _LONGEST_DATA) / 2
        gating, psd_gating = options.segment_auto_gating_configuration, options.psd_auto_gating_configuration
        noise = self.data = Surroundings.load(options, detector, start, self.duration, margin, gating)
        if options.psd_start_time is not None:
            noise = Surroundings.load(options, detector, start + options.psd_start_time, span, 0, psd_gating)
        elif psd_gating != gating:
            noise = Surroundings.load(options, detector, start, self.duration, margin, psd_gating)
        if len(noise.values) < SHORTEST_DATA * noise.rate:
            raise InputError(
                f"{detector} has only {len(noise.values) / noise.rate:.1f} s of unbroken data for its PSD, and a fit "
                f"needs {SHORTEST_DATA:g} s. Give longer files, or a psd-dict."
            )
        times = noise.start - self.data.start + (np.arange(len(noise.values)) - noise.span.start) / noise.rate
        wanted = (times < 0) | (times > self.duration)
        if wanted.sum() < max(_LEAST_SHARE * len(times), SHORTEST_DATA * noise.rate):
            wanted = np.abs(times - self.duration + options.post_trigger_duration) > _MERGER
        self.noise, self.wanted = noise, wanted & (noise.taper == 1)

    def add(self, transform: np.ndarray) -> None:
        """Add a signal, from its transform over the segment."""
        data = self.data.with_signal(transform)
        self.data, self.noise = data, data if self.noise is self.data else self.noise

    def fit(self) -> tuple[Spectrum, np.ndarray]:
        """The spectrum, and the segment's Fourier transform."""
        spectrum = fit_spectrum(self.noise.values, self.noise.rate, self.band, self.duration, self.wanted)
        return spectrum, self.data.transform(spectrum)
