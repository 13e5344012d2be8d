"""One source's priors, in the form that a search needs them."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import numpy as np
from bilby.core.prior import Prior, Uniform

from gwplugins.core.errors import InputError
from gwplugins.lisa.instrument.response import Response
from gwplugins.lisa.likelihood.amplitudes import AmplitudeIntegral, AmplitudePrior
from gwplugins.lisa.parameters import EXTRINSIC, INTRINSIC
from gwplugins.lisa.priors import drift_prior, is_independent, prior_range

FAST_SHARE = 1e-3  # The chance of a drift beyond the prior. With its wider range, it costs about 12 in ln L.
_FAST_BINS = 30
"""Such a drift reaches twice the prior's and this many bins more: as far as a window's margins."""
_EDGE_SHARE, _EDGE_BINS = 0.05, 0.02
"""A drift this near the prior is within it, since windows' priors differ a little."""
_POLE = np.pi / 2 - 1e-4
_QUANTILES = np.linspace(0, 1, 513)
_FIRST = np.zeros(1, dtype=np.int64)
_LOWER = np.tril_indices(4)


def fastest_followed(response: Response, drift: float) -> float:
    """The size of the fastest drift, in Hz/s, that is tried beside a prior that reaches the size ``drift``."""
    return 2 * drift + _FAST_BINS * response.duration**-2


class SourcePrior:
    """Where a source can be, and how likely each place is.

    Parameters
    ----------
    priors
        A prior for each of the eight plain names.
    local_drift
        Give each part of the band the default prior of the frequency derivative for its own frequencies.
    follows_drift
        Give a small chance to drifts beyond their prior, so that a source which has one is not fitted as several.

    Attributes
    ----------
    lower, upper, free
        The box of the four intrinsic parameters, and which of them vary.
    """

    def __init__(
        self,
        priors: Mapping[str, Prior],
        response: Response,
        local_drift: bool = False,
        follows_drift: bool = False,
    ) -> None:
        self.response, self.local_drift = response, local_drift
        self.follows_drift = follows_drift and not priors["frequency_derivative"].is_fixed
        self.amplitudes = AmplitudeIntegral(
            [AmplitudePrior([priors[n] for n in EXTRINSIC], response.phase_sign)]
        )
        self._set(priors)
        self.band_width = float(self.upper[0] - self.lower[0])

    def _set(self, priors: Mapping[str, Prior]) -> None:
        self.priors = dict(priors)
        own = [priors[name] for name in INTRINSIC]
        for name, prior in zip(INTRINSIC, own, strict=True):
            if not (prior.is_fixed or is_independent(prior)):
                raise InputError(f"A search needs a prior of {name} that depends on no other parameter.")
        self.free = np.array([not prior.is_fixed for prior in own])
        self.lower, self.upper = np.array([prior_range(prior) for prior in own]).T.copy()
        self.lower[2], self.upper[2] = np.clip([self.lower[2], self.upper[2]], -_POLE, _POLE)
        self.wraps = bool(self.upper[3] - self.lower[3] > 2 * np.pi - 1e-3)
        self._bin = self.response.duration**-2
        self._fastest = fastest_followed(self.response, max(-self.lower[1], self.upper[1]))
        self._slack = max(_EDGE_SHARE * (self.upper[1] - self.lower[1]), _EDGE_BINS * self._bin)
        self._quantiles = [
            np.clip(prior.rescale(_QUANTILES), low, high) if free else None
            for prior, low, high, free in zip(own, self.lower, self.upper, self.free, strict=True)
        ]

    def part(self, low: float, high: float) -> SourcePrior:
        """The space for the frequencies from ``low`` to ``high``, over which the prior is taken as uniform."""
        changes = {"frequency": Uniform(low, high)}
        if self.local_drift:
            changes["frequency_derivative"] = drift_prior(self.response, high)
        part = copy.copy(self)
        part._set(self.priors | changes)
        return part

    def widened(self) -> SourcePrior:
        """The space of the sources that are `fast`: uniform in drift, over all that is followed."""
        wide = copy.copy(self)
        wide.local_drift = wide.follows_drift = False
        wide._set(self.priors | {"frequency_derivative": Uniform(-self._fastest, self._fastest)})
        return wide

    def followed_drift(self, frequency: float) -> float:
        """The size of the fastest drift, in Hz/s, that a window at ``frequency`` tries."""
        return fastest_followed(self.response, self._greatest_drift(frequency))

    def _greatest_drift(self, frequency: float) -> float:
        if self.local_drift:
            return float(drift_prior(self.response, frequency).maximum)
        return max(-self.lower[1], self.upper[1], 0.0)

    def fast(self, sources: np.ndarray) -> np.ndarray:
        """Which rows of intrinsic parameters have been followed beyond the prior of the drift."""
        drifts = sources[..., 1]
        return self.follows_drift & (
            (drifts < self.lower[1] - self._slack) | (drifts > self.upper[1] + self._slack)
        )

    def beyond(self, source: np.ndarray) -> np.ndarray:
        """As rows, a source that has just become `fast` if this one is at an edge of the drift's prior; else none."""
        side = int(source[1] >= self.upper[1]) - int(source[1] <= self.lower[1])
        step = 2 * side * self._slack
        return np.array([np.add(source, (-step * self.response.middle_time, step, 0, 0))])[: abs(side)]

    def bounds(self, sources: np.ndarray) -> np.ndarray:
        """The lower and the upper corner of each row's box. A source leaves the prior of the drift only by a jump."""
        box = np.empty((2, *sources.shape))
        box[0], box[1] = self.lower, self.upper
        if self.follows_drift and (fast := self.fast(sources)).any():
            box[:, fast, 1] = [[-self._fastest], [self._fastest]]
        return box

    def half_width(self, frequency: float) -> float:
        """`Response.extent` for the fastest drift that the prior allows at ``frequency``."""
        return float(self.response.extent(frequency, self._greatest_drift(frequency)))

    def confine(self, sources: np.ndarray) -> np.ndarray:
        """The nearest rows of intrinsic parameters inside their `bounds`."""
        sources = np.array(sources)
        middle = 0.5 * (self.lower[3] + self.upper[3])
        sources[:, 3] = (sources[:, 3] - middle + np.pi) % (2 * np.pi) + middle - np.pi
        lower, upper = self.bounds(sources)
        return np.minimum(np.maximum(sources, lower), upper)

    def move(self, sources: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Add steps to rows of intrinsic parameters. On the whole sky they follow great circles, past the poles."""
        moved = sources + steps
        if self.wraps and self.free[2]:
            sine, cosine = np.sin(sources[:, 2]), np.cos(sources[:, 2])
            outward, east = cosine - sine * steps[:, 2], cosine * steps[:, 3]
            moved[:, 2] = np.arctan2(sine + cosine * steps[:, 2], np.hypot(outward, east))
            moved[:, 3] = sources[:, 3] + np.arctan2(east, outward)
        lower, upper = self.bounds(sources)[:, :, 1]
        moved[:, 1] = np.minimum(np.maximum(moved[:, 1], lower), upper)
        return self.confine(moved)

    def log_density(self, source: np.ndarray, errors: np.ndarray) -> float:
        """ln of the prior density of the free intrinsic parameters, averaged over a peak with these errors.

        The average keeps Laplace's approximation right for a parameter that the data do not constrain.
        """
        total = 0.0
        for index, quantiles in enumerate(self._quantiles):
            if quantiles is None:
                continue
            half = np.sqrt(np.pi / 2) * errors[index]
            if index == 1 and self.fast(source):
                total += np.log(FAST_SHARE / (2 * max(half, self._fastest)))
                continue
            low, high = np.interp([source[index] - half, source[index] + half], quantiles, _QUANTILES)
            mass = (
                min(half / np.pi, 1.0) if index == 3 and self.wraps and not 0 < low < high < 1 else high - low
            )
            total += np.log(max(mass, 1e-300) / (2 * half))
        if self.free[0]:
            # A part with its margins can be wider than the whole band, whose prior is the one that counts.
            total += np.log(max((self.upper[0] - self.lower[0]) / self.band_width, 1.0))
        return float(total)

    def log_amplitude_density(self, amplitudes: np.ndarray, gram: np.ndarray) -> float:
        """ln of the prior density of two circular amplitudes, averaged over a Gaussian of precision ``gram``."""
        best = amplitudes.view(float)
        vector = gram @ best
        band = np.zeros((4, 4))
        rows, columns = _LOWER
        band[rows, rows - columns] = gram[rows, columns]
        peak = 0.5 * vector @ best + 2 * np.log(2 * np.pi) - 0.5 * np.linalg.slogdet(gram)[1]
        return float(self.amplitudes(band, vector, _FIRST) - peak)
