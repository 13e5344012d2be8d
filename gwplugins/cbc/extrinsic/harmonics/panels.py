"""Where to evaluate each harmonic, so that a few hundred frequencies stand for all of them.

As for aligned spins, h_m(f) = c_m(f) r_m(f), and r_m is a Legendre series in each of its own panels. A precessing
harmonic has zeros and ripples, so it cannot be its own carrier c_m. That is instead a smooth chirp, fitted to the
time at which the reference's harmonic passes each frequency. Errors are measured against the whole signal, so a
weak harmonic gets few panels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from gwplugins.cbc.extrinsic.band import MAX_PANELS, Band, halve
from gwplugins.cbc.extrinsic.harmonics.waveform import HarmonicModel
from gwplugins.cbc.extrinsic.prior_split import NotSeparable
from gwplugins.cbc.filtering.legendre import ORDER, interpolation
from gwplugins.core import InputError

# The powers of frequency in the time to merger, to 1.5 post-Newtonian order, and a constant.
_CHIRP_POWERS = np.array([-8 / 3, -2, -5 / 3, 0])
# Between so many frequencies, that time changes by well under the length of the data.
_CHIRP_PROBES = 256
# Near equal masses, precession's angles ripple faster than is worth resolving for all. Those get finer panels.
_SERVED_SHARE = 0.7
_SPLIT_SHARE = 0.05  # Of the worst panel's error. Lower takes fewer rounds, and wastes nodes.


@dataclass(frozen=True)
class Expansion:
    """One waveform on a set of panels.

    Attributes
    ----------
    coefficients
        Of shape (panels, `ORDER`, polarizations).
    errors
        Each panel's SNR^2 in its last term, as a share of the signal's.
    tail
        The square root of their sum, which for a smooth waveform is several times its relative error.
    """

    coefficients: np.ndarray
    errors: np.ndarray
    tail: float


def chirps(band: Band, model: HarmonicModel, reference: Mapping[str, float]) -> dict[int, np.ndarray]:
    """The carrier of each harmonic on the band, of unit norm, for waveforms near ``reference``."""
    frequencies, weights = band.frequencies, band.weights.sum(axis=0)
    probes = np.geomspace(band.first, band.first + len(frequencies) - 2, _CHIRP_PROBES)
    bins = np.unique(probes.round().astype(int))
    values = model.at(dict.fromkeys(model.harmonics, np.append(bins, bins + 1)))(reference)
    if values is None:
        raise NotSeparable("the waveform fails in the middle of the prior")
    values, bins = values.reshape(2, -1, 2, len(bins)), bins - band.first
    terms = (frequencies[:, None] / frequencies[0]) ** _CHIRP_POWERS
    amplitude = frequencies ** (-7 / 6)
    amplitude /= np.sqrt(weights @ amplitude**2)
    carriers = {}
    # The phase of each product is the step in phase from a bin to the next. Both polarizations never vanish at once.
    products = (values[:, :, 1] * values[:, :, 0].conj()).sum(axis=0)
    for m, product in zip(model.harmonics, products, strict=True):
        steps = np.unwrap(np.angle(product)[::-1])[::-1]
        trust = (np.abs(product) * weights[bins] * frequencies[bins]) ** 0.25
        fit = np.linalg.lstsq(terms[bins] * trust[:, None], steps * trust, rcond=None)[0]
        carriers[m] = amplitude * np.exp(1j * np.append(0, np.cumsum(terms[:-1] @ fit)))
    return carriers


class Panels:
    """The band cut at ``edges[m]`` for each harmonic m. Panels are numbered through the harmonics in turn."""

    def __init__(
        self,
        band: Band,
        model: HarmonicModel,
        carriers: Mapping[int, np.ndarray],
        edges: Mapping[int, np.ndarray],
    ) -> None:
        self.band, self.model, self.carriers, self.edges = band, model, carriers, edges
        stops = np.cumsum([0, *(len(cuts) - 1 for cuts in edges.values())])
        self.slices = {m: slice(*ends) for m, ends in zip(edges, pairwise(stops), strict=True)}
        self.size = ORDER * int(stops[-1])
        nodes, transforms, powers = {}, [], []
        for m, cuts in edges.items():
            places, transform = interpolation(cuts)
            nodes[m] = places.ravel()
            transforms.append(transform)
            powers.append(np.add.reduceat(band.weights.sum(axis=0) * np.abs(carriers[m]) ** 2, cuts[:-1]))
        self._waveform = model.at({m: band.first + places for m, places in nodes.items()})
        self._inverse_carrier = np.concatenate([1 / carriers[m][places] for m, places in nodes.items()])
        self._transforms = np.concatenate(transforms)
        # The SNR^2 of each Legendre polynomial, if the noise is flat across its panel.
        self._powers = np.concatenate(powers)[:, None] / (2 * np.arange(ORDER) + 1)
        self._inexact = np.concatenate([np.diff(cuts) > ORDER for cuts in edges.values()])

    def expand(self, parameters: Mapping[str, float]) -> Expansion | None:
        """Evaluate a waveform. None stands for one that the model refuses, or that is nowhere in the band."""
        values = self._waveform(parameters)
        if values is None:
            return None
        ratio = np.ascontiguousarray((values * self._inverse_carrier).T).view(float).reshape(-1, ORDER, 4)
        coefficients = self._transforms @ ratio
        power = np.einsum("pij,pij,pi->pi", coefficients, coefficients, self._powers)
        total = power.sum()
        if not 0 < total < np.inf:
            return None
        errors = power[:, -1] * self._inexact / total
        return Expansion(coefficients.view(complex), errors, float(errors.sum()) ** 0.5)

    def expansions(self, points: Sequence[Mapping[str, float]]) -> list[Expansion]:
        """Those of ``points`` that have a waveform, expanded."""
        return [signal for signal in map(self.expand, points) if signal is not None]

    def halved(self, chosen: np.ndarray) -> Panels:
        """These panels, with the ``chosen`` ones cut in two."""
        chosen = chosen & self._inexact
        edges = {m: halve(self.band, cuts, chosen[self.slices[m]]) for m, cuts in self.edges.items()}
        return Panels(self.band, self.model, self.carriers, edges)

    @cached_property
    def finer(self) -> Panels:
        """These panels, all cut in two."""
        return self.halved(self._inexact)

    def spectra(self, signals: Sequence[Expansion]) -> tuple[np.ndarray, np.ndarray]:
        """Some frequencies, and each signal's SNR^2 near them."""
        stack = np.array([signal.coefficients for signal in signals])
        parts = [
            self.band.spectrum(self.carriers[m], cuts, stack[:, self.slices[m], :, polarization])
            for m, cuts in self.edges.items()
            for polarization in range(2)
        ]
        return np.concatenate([part[0] for part in parts]), np.hstack([part[1] for part in parts])


def design(
    band: Band,
    model: HarmonicModel,
    carriers: Mapping[int, np.ndarray],
    training: Sequence[Mapping[str, float]],
    tail: float,
) -> Panels:
    """Halve panels, for the harmonics that have ``carriers``, until most ``training`` waveforms are under ``tail``."""
    whole_band = np.array([0, len(band.frequencies)])
    panels = Panels(band, model, carriers, dict.fromkeys(carriers, whole_band)).finer
    while True:
        errors = np.array([signal.errors for signal in panels.expansions(training)])
        if len(errors) == 0:
            raise InputError("The waveform is zero or fails throughout the band. Check the masses' priors.")
        totals = errors.sum(axis=1)
        served = np.quantile(totals, _SERVED_SHARE)
        if served <= tail**2:
            return panels
        if errors.shape[1] > MAX_PANELS:
            raise NotSeparable(f"the waveforms of this prior need more than {ORDER * MAX_PANELS} frequencies")
        # Those that will not be served count for no more than the worst that will.
        profile = np.mean(errors * (served / np.maximum(totals, served))[:, None], axis=0)
        panels = panels.halved(profile > _SPLIT_SHARE * profile.max())
