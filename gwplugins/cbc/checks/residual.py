"""Whether the data, less the best signal, are the noise that the likelihood assumes."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import special

from gwplugins.cbc.checks.fit import BestFit
from gwplugins.cbc.strain import bursts
from gwplugins.posterior.weights import weights_effective_samples

_CHANCE = 1e-4  # Of each test's firing on Gaussian noise. A detector has about six.
_POWER_RATIO = 1.3  # Nearer to 1, the intervals are right to 14%, however sure the excess.
# The same for an octave with a third of the signal. Below 40 Hz real noise varies nearly so.
_OCTAVE_RATIO = 2.0
_OCTAVE_SHARE = 0.02  # Of the squared SNR: an octave with less cannot move the posterior.
_GLITCH_SNR = 6.5  # At least: real noise has a longer tail than Gaussian noise.
_GLITCH_MARGIN = 0.25  # s, before the signal's onset and after its merger.
_ONSET_SHARE = 0.02  # Of the squared SNR.
_PASS_BAND = 0.8  # Of the Nyquist frequency. GWOSC's filter cuts the strain above it.
_FILTERED_SHARE = 0.02  # Of the squared SNR there. The distance is off by about as much.
# Such a filter takes the power below this share. Unfiltered noise is level or rises there.
_FILTERED_POWER = 0.2


def check_residual(fit: BestFit, index: int, warn: Callable[[str], None]) -> dict[str, float]:
    """Test one detector's residual for its power, its whiteness and a glitch. Returns what was measured."""
    ifo, residual = fit.model.interferometers[index], fit.residual[index]
    frequencies, weights = ifo.frequency_array, np.abs(fit.signal[index]) ** 2
    if not weights.any() or not residual.any():
        return {}
    power, empty = np.abs(residual) ** 2 / ifo.strain_data.window_factor, fit.model.options.zero_noise
    remedy = (
        "The intervals and the Bayes factor rest on a wrong noise level. Check the PSD, and that tukey-roll-off is "
        "the one that it was made with and long enough that lines do not leak; psd-method = fit mends all of these. "
        "Look for a glitch or a second signal in the report."
    )
    mean, wrong = _mean_power(power, weights, _POWER_RATIO, empty)
    if wrong:
        warn(
            f"In the signal's band, the residual of {ifo.name} has {mean:.2f} times the power of its PSD. {remedy}"
        )
    count = np.log2(ifo.maximum_frequency / ifo.minimum_frequency)
    octaves = ifo.minimum_frequency * 2.0 ** np.arange(count + 1)
    for low, high in pairwise(octaves):
        part = weights * ((frequencies >= low) & (frequencies < high))
        if not wrong and part.sum() > _OCTAVE_SHARE * weights.sum():
            level, wrong = _mean_power(power, part, _OCTAVE_RATIO, empty)
            if wrong:
                warn(
                    f"The residual of {ifo.name} is not white: from {low:g} to {high:g} Hz it has {level:.2f} times "
                    f"the power of its PSD. {remedy}"
                )
    (snr, time, frequency), trials = _loudest_burst(fit, residual * (frequencies < fit.highest))
    if snr > max(_GLITCH_SNR, np.sqrt(2 * np.log(max(trials, 1) / _CHANCE))):
        warn(
            f"The residual of {ifo.name} holds a burst of SNR {snr:.0f} at {frequency:.0f} Hz, at GPS "
            f"{ifo.start_time + time:.3f}, during the signal. It is a glitch, or a part of the signal that the model "
            "or the prior misses, and the posterior may be biased. See the report's time-frequency picture."
        )
    return {"power": mean, "burst_snr": snr}


def _mean_power(power: np.ndarray, weights: np.ndarray, allowed: float, empty: bool) -> tuple[float, bool]:
    """The weighted mean, which is the variance of a matched filter; and whether it is both far and surely from 1."""
    mean, count = float(np.average(power, weights=weights)), weights_effective_samples(weights)
    high = mean > allowed and special.gammaincc(count, count * mean) < _CHANCE
    low = mean < 1 / allowed and special.gammainc(count, count * mean) < _CHANCE and not empty
    return mean, bool(high or low)


def _loudest_burst(fit: BestFit, residual: np.ndarray) -> tuple[tuple[float, float, float], int]:
    """The SNR, time and frequency of the loudest sine-Gaussian while the signal lasts; and the number tried."""
    first, last = fit.onset(_ONSET_SHARE) - _GLITCH_MARGIN, fit.merger + _GLITCH_MARGIN
    loudest, trials = (0.0, 0.0, 0.0), 0
    for quality in bursts.QUALITIES:
        for row in bursts.rows(residual, fit.duration, quality):
            during = (row.times > first) & (row.times < last)
            power, trials = row.power * during, trials + int(during.sum())
            burst = float(power.max()) ** 0.5, float(row.times[power.argmax()]), row.frequency
            loudest = max(loudest, burst)
    return loudest, trials


def check_band(fit: BestFit, index: int, warn: Callable[[str], None]) -> None:
    """An anti-aliasing filter cuts the true signal, but not the model. It shows as a fall in the data's power."""
    ifo, weights = fit.model.interferometers[index], np.abs(fit.signal[index]) ** 2
    frequencies, nyquist = ifo.frequency_array, ifo.sampling_frequency / 2
    edge, used = _PASS_BAND * nyquist, fit.data[index] != 0
    share = weights[frequencies > edge].sum() / max(weights.sum(), np.finfo(float).tiny)
    top, below = used & (frequencies > (edge + nyquist) / 2), used & (np.abs(frequencies - edge) < edge / 10)
    if share > _FILTERED_SHARE and top.any() and below.any():
        power = np.abs(ifo.frequency_domain_strain) ** 2
        if np.median(power[top]) < _FILTERED_POWER * np.median(power[below]):
            warn(
                f"{share:.0%} of the squared SNR in {ifo.name} is above {edge:g} Hz, where an anti-aliasing filter has "
                "cut the strain but not the model. Set maximum-frequency below that, or use strain of a higher rate."
            )
