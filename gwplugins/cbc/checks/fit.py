"""The data and the posterior's signals, whitened: noise has a mean power of 1 in each bin, and unused bins are 0."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from bilby.gw.detector import Interferometer
from scipy import fft

from gwplugins.cbc.model import PLACE, Model


def whitened(ifo: Interferometer, strain: np.ndarray) -> np.ndarray:
    """A Fourier transform over the noise's standard deviation. Then (a|b) = 2 Re sum(a b*)."""
    scale = np.sqrt(ifo.power_spectral_density_array * ifo.duration / 2)
    used = ifo.frequency_mask & np.isfinite(scale)
    return strain / np.where(used, scale, np.inf)


def signals(model: Model, samples: pd.DataFrame) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Each sample's source, and its whitened signal, of shape (detectors, frequencies).

    Only the prior's own parameters are passed on. Bilby would prefer derived ones, such as lambda_tilde, from which
    the others do not come back exactly.
    """
    priors = model.priors
    fixed = {name: priors[name].peak for name in priors.fixed_keys}
    names = [name for name in dict.fromkeys([*priors.non_fixed_keys, *PLACE]) if name in samples]
    for row in samples[names].to_dict("records"):
        source = dict.fromkeys(model.calibration, 0) | fixed | row
        modes = model.generator.frequency_domain_strain(dict(source))
        responses = [whitened(ifo, ifo.get_detector_response(modes, source)) for ifo in model.interferometers]
        yield source, np.array(responses)


@dataclass(frozen=True)
class BestFit:
    """The sample that fits best, its signal and the data, each of shape (detectors, frequencies)."""

    model: Model
    source: Mapping[str, Any]
    signal: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, model: Model, posterior: pd.DataFrame) -> "BestFit":
        """``log_likelihood`` may be marginalized, so the samples are ranked by their own SNRs where those are given."""
        ifos, fits = model.interferometers, posterior["log_likelihood"].to_numpy()
        if all(f"{ifo.name}_matched_filter_snr" in posterior for ifo in ifos):
            optimal = posterior[[f"{ifo.name}_optimal_snr" for ifo in ifos]].to_numpy()
            matched = posterior[[f"{ifo.name}_matched_filter_snr" for ifo in ifos]].to_numpy().real
            fits = np.nansum(optimal * (matched - optimal / 2), axis=1)
        source, signal = next(signals(model, posterior.iloc[[int(np.argmax(fits))]]))
        data = np.array([whitened(ifo, ifo.frequency_domain_strain) for ifo in ifos])
        return cls(model, source, signal, data)

    @property
    def duration(self) -> float:
        """Of the segment, in s."""
        return float(self.model.interferometers.duration)

    @property
    def merger(self) -> float:
        """The signal's time at the geocentre, in s from the segment's start."""
        return float(self.source["geocent_time"] - self.model.interferometers.start_time)

    @property
    def residual(self) -> np.ndarray:
        """The data less the signal."""
        return self.data - self.signal

    @property
    def snrs(self) -> np.ndarray:
        """The optimal SNR in each detector."""
        return np.sqrt(2) * np.linalg.norm(self.signal, axis=1)

    @property
    def highest(self) -> float:
        """A fifth above the frequency that bounds 99% of the squared SNR, in Hz."""
        energy = np.cumsum(np.sum(np.abs(self.signal) ** 2, axis=0))
        return 1.2 * float(np.searchsorted(energy, 0.99 * energy[-1])) / self.duration

    def onset(self, share: float) -> float:
        """The time by which this share of the squared SNR has come, in s from the segment's start."""
        energy = np.cumsum(np.sum(fft.irfft(self.signal) ** 2, axis=0))
        time = float(np.searchsorted(energy, share * energy[-1])) / len(energy) * self.duration
        return min(time, self.merger)


def squared_snr(data: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The matched filter's, with amplitude and phase free, for even shifts of the template around the whole segment."""
    norm = np.sum(np.abs(template) ** 2, axis=-1, keepdims=True)
    series = fft.ifft(data * template.conj(), 2 * (data.shape[-1] - 1), norm="forward")
    return 2 * np.abs(series) ** 2 / np.where(norm > 0, norm, np.inf)
