"""Detectors with no calibration parameters, whose posterior is close to that of the real ones.

Dividing the data by the mean response curve m(f), and the PSD by |m|^2, is the same as multiplying the signal by m.

What is left of the errors acts as more noise. If C(f, f') is their covariance and v(f) the signal's SNR^2 in a bin,
the variance that they add to any matched filter is at most that of a PSD raised by the factor

    1 + sum over f' of |C(f, f')| v(f')

(the Schur test). For a loud signal the stand-in gets nearly that PSD, so that its posterior covers the true one, and
the weights stay bounded. The weights correct for both changes exactly, however good or poor they are.
"""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd
from bilby.core.prior import PriorDict
from bilby.gw.detector import Interferometer, InterferometerList, PowerSpectralDensity
from bilby.gw.detector.calibration import Recalibrate
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.filtering.window import Band
from gwplugins.cbc.reweighting.curves import Curves
from gwplugins.cbc.reweighting.splines import Splines
from gwplugins.cbc.sequence import numeric_rows
from gwplugins.core.priors import with_conversion

Errors = Splines | Curves

LOUD = 0.5
"""The added variance, relative to the noise's, above which the stand-in's PSD is raised."""

PILOT = 4
"""The number of signals from which that is estimated."""

_CELLS = 64  # Some seven for each interval of a spline with ten nodes.
_DRAWS = 1000
# Of the bound, which few filters reach. Weights have a finite variance down to one half, and waste less than at one.
_SHARE = 0.75


def uncalibrated(detectors: Sequence[Interferometer]) -> InterferometerList:
    """The same detectors and data, with perfect calibration."""
    copies = [copy.copy(ifo) for ifo in detectors]
    for ifo in copies:
        ifo.calibration_model = Recalibrate()
    return InterferometerList(copies)


def without_calibration(priors: PriorDict) -> PriorDict:
    """A copy of the priors, less those of calibration."""
    rest = type(priors)(dictionary={name: priors[name] for name in priors if not name.startswith("recalib_")})
    return with_conversion(rest, priors)


class StandIn:
    """Makes stand-ins for ``detectors``, which have these calibration ``errors``.

    The mean and the covariance are those of the errors' prior or, if they are given, of ``samples``.
    """

    def __init__(
        self, detectors: InterferometerList, errors: Errors, samples: pd.DataFrame | None = None
    ) -> None:
        self._detectors, self._band = uncalibrated(detectors), Band.of(detectors)
        frequencies = self._band.frequencies
        self._edges = np.geomspace(frequencies[0], frequencies[-1], _CELLS + 1)
        self._centres = np.sqrt(self._edges[1:] * self._edges[:-1])
        if samples is None:  # With a fixed seed, so that a resumed run has the same stand-in.
            self._curves = errors.draws(self._centres, _DRAWS, np.random.default_rng(0))
        else:
            self._curves = errors.of_samples(self._centres, samples)

    def added_noise(self, generator: WaveformGenerator, samples: pd.DataFrame) -> tuple[np.ndarray, float]:
        """The sum in the factor above, for each detector; and its largest mean over a detector's SNR^2."""
        power = np.zeros((len(self._detectors), _CELLS))
        signals = numeric_rows(samples.iloc[:: max(len(samples) // PILOT, 1)])
        for row in signals:
            modes = generator.frequency_domain_strain(dict(row))
            for k, ifo in enumerate(self._detectors if modes is not None else ()):
                strain = ifo.get_detector_response(modes, dict(row))[self._band.bins]
                terms = self._band.weights[k] * np.abs(strain) ** 2 / len(signals)
                power[k] += np.histogram(self._band.frequencies, self._edges, weights=terms)[0]
        logs = np.log(self._curves / self._curves.mean(axis=0))
        added = np.array(
            [
                np.max([np.abs(np.cov(part.T)) @ cells for part in (errors.real, errors.imag)], axis=0)
                for errors, cells in zip(logs.transpose(1, 0, 2), power, strict=True)
            ]
        )
        return added, float(np.max(np.sum(added * power, axis=1) / np.maximum(power.sum(axis=1), 1e-300)))

    def detectors(self, added: np.ndarray | None = None) -> InterferometerList:
        """The stand-ins, with the PSD raised by `added_noise` if that is given."""
        copies = []
        for k, ifo in enumerate(self._detectors):
            frequencies = ifo.frequency_array
            mean = np.interp(frequencies, self._centres, self._curves[:, k].mean(axis=0))
            factor = 1 if added is None else 1 + _SHARE * np.interp(frequencies, self._centres, added[k])
            # A spline is wild far outside its own detector's band.
            mean, factor = np.where(ifo.frequency_mask, mean, 1), np.where(ifo.frequency_mask, factor, 1)
            psd = ifo.power_spectral_density_array * factor / np.abs(mean) ** 2
            copies.append(other := copy.copy(ifo))
            other.strain_data = copy.copy(ifo.strain_data)
            other.strain_data.frequency_domain_strain = ifo.frequency_domain_strain / mean
            other.strain_data.window_factor = 1  # Any that applies is in the PSD already.
            other.power_spectral_density = PowerSpectralDensity(frequency_array=frequencies, psd_array=psd)
        return InterferometerList(copies)
