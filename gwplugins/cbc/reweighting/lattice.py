"""The weight of a sample under another waveform, summed over time, polarization and distance.

Two waveform models put the same binary at slightly different times and phases. That ruins a weight at fixed
parameters: for GW150914 and SpinTaylor angles, ln w scatters by about 3. So lay a lattice in those three through
the sample x, draw a point y of it in proportion to prior * new likelihood, and give y the weight

    sum around x of prior * new likelihood  /  sum around y of prior * old likelihood.

As in multiple-try Metropolis (Liu, Liang and Wong 2000), this is exact for any spacing and any window of time;
they set only the efficiency. No point needs a new waveform.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bilby.core.prior import Prior
from scipy.special import logsumexp

from gwplugins.cbc.reweighting.quadrature import Row, Sums
from gwplugins.cbc.reweighting.splines import choose

_SPACING = 1.5  # In standard deviations. The sum over a Gaussian is then within 3e-4 of its integral.
_LEAST_SNR = 8.0  # Weaker signals get the spacing of this one.
_MODEL_OFFSET = 2e-3  # s. The merger times of models differ by less.
_TIME_DEVIATIONS = 6.0
_DISTANCE_MARGIN = 3.0  # The lattice reaches this factor beyond the nearest and the farthest sample.
_NEGLIGIBLE = 18.0  # Times and polarizations whose best ln L is this far down are left out.


class Step(NamedTuple):
    """ln of the weight, and the move: time (s) and psi are added, and the distance is multiplied."""

    log_weight: float
    time: float = 0.0
    psi: float = 0.0
    distance: float = 1.0


def turned(responses: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    """F+ and Fx, along the last axis, after psi grows by ``angle``."""
    return responses * np.cos(2 * angle) + responses[..., ::-1] * [1, -1] * np.sin(2 * angle)


@dataclass(frozen=True)
class Lattice:
    """The spacings for one posterior. The window of time is ``reach`` steps to each side."""

    priors: Mapping[str, Prior]
    time_key: str
    time_step: float
    reach: int
    snr: float
    distances: tuple[float, float]

    @classmethod
    def of(
        cls,
        priors: Mapping[str, Prior],
        time_key: str,
        frequencies: np.ndarray,
        power: np.ndarray,
        distances: np.ndarray,
    ) -> "Lattice":
        """For signals with SNR^2 ``power`` at ``frequencies``, and a posterior with these ``distances``."""
        snr, shares = max(math.sqrt(power.sum()), _LEAST_SNR), power / power.sum()
        mean, square = shares @ frequencies, shares @ frequencies**2
        # The deviation of the time at a fixed phase, and with the phase free.
        held, free = (1 / (2 * math.pi * snr * math.sqrt(moment)) for moment in (square, square - mean**2))
        reach = math.ceil((_MODEL_OFFSET + _TIME_DEVIATIONS * free) / (_SPACING * held))
        prior = priors["luminosity_distance"]
        low = max(prior.minimum, distances.min() / _DISTANCE_MARGIN)
        high = min(prior.maximum, distances.max() * _DISTANCE_MARGIN)
        own = {name: priors[name] for name in (time_key, "psi", "luminosity_distance")}
        reach = 0 if priors[time_key].is_fixed else reach
        return cls(own, time_key, _SPACING * held, reach, snr, (low, high))

    @property
    def shifts(self) -> np.ndarray:
        """The times of the windows around x and around every y, in s from x."""
        return self.time_step * np.arange(-2 * self.reach, 2 * self.reach + 1)

    def step(
        self,
        row: Row,
        old: np.ndarray,
        new: np.ndarray,
        responses: np.ndarray,
        sums: Sums,
        delays: np.ndarray,
        rng: np.random.Generator,
    ) -> Step:
        """Move one sample.

        Parameters
        ----------
        row
            Its parameters.
        old, new
            Its two waveforms as they arrive at each detector, of shape (detectors, 2, nodes).
        responses
            F+ and Fx of each detector.
        sums, delays
            The quadrature, and exp(-2 pi i f t) for its nodes and for `shifts`.
        rng
            Draws y.
        """
        psi_prior, distance = self.priors["psi"], row["luminosity_distance"]
        psi_range = (max(psi_prior.minimum, -2 * math.pi), min(psi_prior.maximum, 2 * math.pi))
        turns = _through(row["psi"], psi_range, _SPACING / (2 * self.snr))
        factors = np.exp(_through(math.log(distance), np.log(self.distances), _SPACING / self.snr))
        time_terms = self._log_prior(self.time_key, row[self.time_key] + self.shifts)
        angle_terms = self._log_prior("psi", row["psi"] + turns)
        distance_terms = self._log_prior("luminosity_distance", distance * factors) + np.log(factors)
        mixing = np.array([np.cos(2 * turns), np.sin(2 * turns)])
        pair = np.stack([responses, turned(responses, math.pi / 4)], axis=1)

        def around(polarizations: np.ndarray, centre: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """ln(prior * L) of shape (cells, distances), and each cell's index in time and in psi."""
            window = slice(centre - self.reach, centre + self.reach + 1)
            strains = pair @ polarizations
            overlaps = (np.sum(strains * sums.data[:, None], axis=0) @ delays[:, window]).real.T @ mixing
            gram = np.einsum("dik,djk,dk->ij", strains, strains.conj(), sums.weights).real
            norms = np.maximum(np.sum(mixing * (gram @ mixing), axis=0), 1e-300)
            best = np.clip(overlaps / norms, 1 / factors[-1], 1 / factors[0])
            priors = time_terms[window, None] + angle_terms
            profile = priors + best * overlaps - best**2 * norms / 2
            t, k = np.nonzero(profile >= profile.max() - _NEGLIGIBLE)
            terms = np.outer(overlaps[t, k], 1 / factors) - np.outer(norms[k], 0.5 / factors**2)
            return terms + priors[t, k, None] + distance_terms, t + window.start, k

        terms, times, angles = around(new, 2 * self.reach)
        cell, far = np.unravel_index(choose(terms.ravel(), rng), terms.shape)
        log_weight = logsumexp(terms) - logsumexp(around(old, int(times[cell]))[0])
        return Step(float(log_weight), self.shifts[times[cell]], turns[angles[cell]], factors[far])

    def _log_prior(self, name: str, values: np.ndarray) -> np.ndarray:
        if self.priors[name].is_fixed:
            return np.zeros(len(values))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.nan_to_num(self.priors[name].prob(values)))


def _through(value: float, limits: tuple[float, float] | np.ndarray, step: float) -> np.ndarray:
    """The multiples of ``step`` that keep ``value`` within its limits."""
    first, last = math.ceil((limits[0] - value) / step), math.floor((limits[1] - value) / step)
    return step * np.arange(min(first, 0), max(last, 0) + 1)
