"""Power spectral densities: from a file, or estimated as bilby_pipe does."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import bilby
import numpy as np
from bilby.gw.detector import Interferometer, PowerSpectralDensity
from scipy.signal.windows import tukey

from gwplugins.cbc.strain.data import covers, load_strain
from gwplugins.cbc.strain.options import PSD_LENGTH, StrainOptions
from gwplugins.core.errors import InputError, suggestion
from gwplugins.core.text.tables import read_numbers

_SMALLEST_ASD = 1e-30  # Detectors have ASDs of 1e-25 to 1e-20, and so PSDs below 1e-40.
_FEWEST_AVERAGES = 10  # Fewer make the intervals too narrow by over a tenth.
# The data's power over the PSD's, or its inverse, beyond which they are not the same thing;
_UNUSABLE_POWER = 1e3
_DOUBTFUL_POWER = 1.6  # and beyond which the intervals are off by a quarter.

Options = TypeVar("Options", bound=StrainOptions)


def with_psd_defaults(options: Options, start: float, note: Callable[[str], None]) -> Options:
    """Fill in psd-length and psd-method, for the segment from the GPS time ``start``."""
    keys = ("method", "length", "start_time", "maximum_duration", "fractional_overlap")
    defaults = StrainOptions(detectors=options.detectors, zero_noise=True)
    method, span = options.psd_method or "median", options.psd_duration
    if all(getattr(options, f"psd_{key}") == getattr(defaults, f"psd_{key}") for key in keys):
        estimated = [name for name in options.data_dict if options.psd_dict.get(name) is None]
        if not all(
            covers(options, name, start - span, span) for name in estimated if name in options.detectors
        ):
            method = "fit"
            note(
                f"The files do not hold the {span:g} s before the segment for bilby_pipe's PSD, so psd-method = fit."
            )
    return replace(options, psd_method=method, psd_length=options.psd_length or PSD_LENGTH)


def read_psd(name: Path | str) -> PowerSpectralDensity:
    """A one-sided PSD, in 1/Hz, from two columns. A name that is no file is looked up among Bilby's curves."""
    curves = Path(bilby.gw.detector.__file__).parent / "noise_curves"
    path = Path(name) if Path(name).is_file() else curves / Path(name).name
    if not path.is_file() or (path.parent == curves and Path(name).parent not in (Path(), curves)):
        known = [curve.name for curve in curves.glob("*psd*")]
        raise InputError(f"psd-dict: there is no file '{name}'.{suggestion(str(name), known)}")
    frequencies, values = read_numbers(path, columns=2).T
    if len(values) < 2 or not np.all(np.diff(frequencies) > 0):
        raise InputError(
            f"psd-dict: the first column of {path} must hold increasing frequencies, and the second the PSD."
        )
    if not np.any(values > 0) or np.any(values < 0) or np.isnan(values).any():
        raise InputError(f"psd-dict: {path} holds negative values or NaN, or only zeros. A PSD is positive.")
    if (lowest := values[values > 0].min()) > _SMALLEST_ASD:
        raise InputError(
            f"psd-dict: the smallest value in {path} is {lowest:.1e}, so it is an amplitude spectral density (ASD), "
            "not a PSD. Square its second column."
        )
    return PowerSpectralDensity(frequency_array=frequencies, psd_array=values)


def estimate_psd(options: StrainOptions, detector: str, segment_start: float) -> PowerSpectralDensity:
    """Average periodograms that have the length and the window of the analysed segment."""
    duration = options.psd_duration
    if duration < 2 * options.duration:
        raise InputError(
            "A PSD needs at least two segments' worth of data. Raise psd-length or psd-maximum-duration, "
            "or set psd-method = fit."
        )
    start = segment_start + (-duration if options.psd_start_time is None else options.psd_start_time)
    remedy = "They are for the PSD: set psd-method = fit in place of psd-length and psd-start-time, or give a psd-dict."
    strain = load_strain(options, detector, start, duration, options.psd_auto_gating_configuration, remedy)
    window = ("tukey", 2 * options.tukey_roll_off / options.duration)
    overlap = options.psd_fractional_overlap * options.duration
    try:
        psd = strain.psd(
            fftlength=options.duration, overlap=overlap, window=window, method=options.psd_method or "median"
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"psd-method: GWpy cannot use '{options.psd_method}' ({error}). Try fit, median or welch."
        ) from error
    return PowerSpectralDensity(frequency_array=psd.frequencies.value, psd_array=psd.value)


def effective_averages(options: StrainOptions) -> float:
    """The number of independent periodograms whose mean would scatter as `estimate_psd` does."""
    step = 1 - options.psd_fractional_overlap
    count = int((options.psd_duration / options.duration - 1) / step + 1e-9) + 1
    window, lags = tukey(1000, 2 * options.tukey_roll_off / options.duration), np.arange(1, count)
    overlaps = np.correlate(window, window, "full")[len(window) - 1 :] / (window @ window)
    # The correlation of two periodograms (Welch 1967, IEEE Trans. Audio Electroacoust. 15, 70).
    correlations = np.interp(lags * step * len(window), np.arange(len(window)), overlaps, right=0) ** 2
    worth = float(count)
    if "median" in (options.psd_method or "median"):
        # A median of exponential values has the efficiency (ln 2)^2, and feels a small correlation less by as much.
        efficiency = np.log(2) ** 2
        worth = efficiency * (count + 1)
        correlations = correlations * (efficiency + (1 - efficiency) * correlations**2)
    return float(worth / (1 + 2 * (1 - lags / count) @ correlations))


def check_average(options: StrainOptions, warn: Callable[[str], None]) -> None:
    """Warn of an average of periodograms that is too noisy, or that holds the signal."""
    span, averages = options.psd_duration, effective_averages(options)
    if averages < _FEWEST_AVERAGES:
        # Weights of 1 / PSD with n averages raise the variance of a matched filter by n / (n - 2).
        size = f"about {np.sqrt(averages / (averages - 2)):.1f}" if averages > 2.5 else "2 or more"
        warn(
            f"The PSD is from too few segments: {span:g} s give about {averages:.1f} independent ones. Noise then "
            f"looks louder, and the intervals narrower, by a factor of {size}, so that a false signal can win. "
            "Set psd-method = fit and remove the other PSD keys, or use more data."
        )
    trigger = options.duration - options.post_trigger_duration
    injected = options.injection or options.injection_dict or options.injection_file
    if options.psd_start_time is not None and 0 < trigger - options.psd_start_time < span and not injected:
        # Where signal and noise add up, the PSD is high and the weight low. The amplitude loses the segment's share.
        warn(
            "The data for the PSD contain the signal, which makes the distance too large, by roughly "
            f"{options.duration / (span - options.duration):.0%}. Set psd-method = fit and remove the other PSD keys, "
            "or move psd-start-time."
        )


def check_coverage(ifo: Interferometer, warn: Callable[[str], None]) -> None:
    """Check that the PSD is usable across the detector's band."""
    frequencies = ifo.frequency_array[ifo.frequency_mask]
    psd = ifo.power_spectral_density_array[ifo.frequency_mask]
    band, covered = f"{frequencies[0]:g} to {frequencies[-1]:g} Hz", frequencies[np.isfinite(psd)]
    if len(covered) == 0 or not np.all(psd > 0):
        raise InputError(
            f"The PSD of {ifo.name} is absent or zero within {band}. Change psd-dict or the frequency range."
        )
    if covered[0] > frequencies[0] + 1 or covered[-1] < frequencies[-1] - 1:
        warn(
            f"The PSD of {ifo.name} covers only {covered[0]:g} to {covered[-1]:g} Hz of {band}; the rest is left out."
        )


def check_whiteness(ifo: Interferometer, warn: Callable[[str], None]) -> None:
    """Check that real data have about the power that the PSD says. The median is blind to a signal."""
    psd = ifo.power_spectral_density_array
    used = ifo.frequency_mask & np.isfinite(psd)
    power = 2 * np.abs(ifo.frequency_domain_strain[used]) ** 2 / (ifo.duration * psd[used])
    ratio = float(np.median(power)) / np.log(2) / ifo.strain_data.window_factor
    message = f"The data of {ifo.name} have {ratio:.2g} times the power that its PSD gives."
    if not 1 / _UNUSABLE_POWER < ratio < _UNUSABLE_POWER:
        raise InputError(
            f"{message} Check that they are strain, that psd-dict is theirs, and that tukey-roll-off is not 0."
        )
    if not 1 / _DOUBTFUL_POWER < ratio < _DOUBTFUL_POWER:
        warn(f"{message} The posterior's width and the Bayes factor depend on the two agreeing.")
