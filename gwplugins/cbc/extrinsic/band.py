"""The data in the analysed band, and its division into panels, in each of which a waveform is a short series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import InterferometerList

from gwplugins.cbc.extrinsic.template import Template
from gwplugins.cbc.filtering.legendre import ORDER, basis, held_phase
from gwplugins.core import InputError

MAX_PANELS = 2000


@dataclass(frozen=True)
class Band:
    """The frequency bins that hold both data and signal.

    Attributes
    ----------
    first
        The index of the first of them in the interferometers' frequency array.
    weights
        4 df / S(f) in each detector, so that (a|b) is the real part of the sum of weights a b*.
    """

    first: int
    frequencies: np.ndarray
    weights: np.ndarray
    strain: np.ndarray

    @classmethod
    def of(cls, interferometers: InterferometerList, template: Template) -> Band:
        frequencies = interferometers.frequency_array
        weights = np.zeros((len(interferometers), len(frequencies)))
        for row, detector in zip(weights, interferometers, strict=True):
            used = detector.frequency_mask & template.covers(frequencies)
            row[used] = 4 / detector.duration / detector.power_spectral_density_array[used]
        strain = np.array([detector.frequency_domain_strain for detector in interferometers])
        strain[weights == 0] = 0
        if not (np.isfinite(weights).all() and np.isfinite(strain).all()):
            raise InputError("The strain is not finite, or the PSD is zero or NaN, inside the analysed band.")
        used = np.flatnonzero(weights.any(axis=0))
        if len(used) < 2:
            raise InputError("The detectors' frequency band and the waveform's do not overlap.")
        bins = slice(used[0], used[-1] + 1)
        return cls(int(used[0]), frequencies[bins], weights[:, bins], strain[:, bins])

    def carrier(self, reference: np.ndarray) -> np.ndarray:
        """c(f), from a waveform on the whole frequency array."""
        values = reference[self.first : self.first + len(self.frequencies)]
        shape = self.frequencies ** (-7 / 6) * np.exp(1j * held_phase(values))
        return shape / np.sqrt(self.weights.sum(axis=0) @ np.abs(shape) ** 2)

    def spectrum(
        self, carrier: np.ndarray, edges: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of `ORDER` equal parts of every panel, and the SNR^2 in each.

        ``coefficients`` has the shape (signals, panels, `ORDER`).
        """
        cuts = np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(ORDER) / ORDER, edges[-1])
        running = np.append(0, np.cumsum(self.weights.sum(axis=0) * np.abs(carrier) ** 2))
        power = np.diff(np.interp(cuts, np.arange(len(running)), running))
        middles = np.interp((cuts[:-1] + cuts[1:] - 1) / 2, np.arange(len(carrier)), self.frequencies)
        return middles, np.abs(coefficients @ basis(ORDER)).reshape(len(coefficients), -1) ** 2 * power


def halve(band: Band, edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Cut the chosen panels near their middle in log frequency, at a multiple of `ORDER` bins."""
    starts, stops = edges[:-1][chosen], edges[1:][chosen]
    middles = np.searchsorted(
        band.frequencies, np.sqrt(band.frequencies[starts] * band.frequencies[stops - 1])
    )
    steps = np.clip(np.round((middles - starts) / ORDER), 1, (stops - starts - 1) // ORDER).astype(int)
    return np.union1d(edges, starts + ORDER * steps)
