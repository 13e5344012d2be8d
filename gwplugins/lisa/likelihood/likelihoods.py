"""Three likelihoods for a known number of galactic binaries, in stationary Gaussian noise.

`FullLikelihood` takes every parameter (Cornish and Crowder 2005, eq. 8). `FStatisticLikelihood` maximizes over
each source's amplitude, inclination, polarization and phase (eq. 26), and `MarginalizedLikelihood` integrates over
them. With several sources, the parameters' names end in ``_0``, ``_1`` and so on.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.prior import Prior, PriorDict
from bilby.core.utils import random

from gwplugins.core.hints import Proposal
from gwplugins.core.numerics.linear import project_fisher
from gwplugins.core.storage.files import digest
from gwplugins.lisa.data.spectra import LisaData, Signal
from gwplugins.lisa.instrument.response import BOTH_POLARIZATIONS
from gwplugins.lisa.likelihood import kernels
from gwplugins.lisa.likelihood.amplitudes import (
    MOST_POINTS,
    AmplitudeIntegral,
    AmplitudePrior,
    amplitude_priors,
)
from gwplugins.lisa.likelihood.base import LisaLikelihood, mixture_moves
from gwplugins.lisa.likelihood.proposals import WithAmplitudes
from gwplugins.lisa.parameters import (
    EXTRINSIC,
    INTRINSIC,
    NAMES,
    all_keys,
    amplitude_jacobian,
    extrinsic_parameters,
    source_parameters,
    source_rows,
)
from gwplugins.lisa.priors import is_independent, prior_range
from gwplugins.samplers.mixture import Mixture

_MOST_DRAWN_AT_ONCE = 4
_JOINT_SHARE, _OTHER_SHARE = 0.45, 0.6
"""The joint draw's share of the steps, and the factor on the other moves'."""
_ALONE = np.zeros(1, dtype=np.int64)


class FullLikelihood(LisaLikelihood):
    """The likelihood of all eight parameters of each source. The arguments are those of `LisaLikelihood`."""

    source_names = NAMES

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """(d|h) - (h|h) / 2."""
        templates = self._templates
        templates.update(parameters)
        return kernels.log_likelihood_ratio(templates.bank, templates.spans, self._weighted, self._nuisance)

    def fisher_matrix(self, parameters: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
        """(h_i|h_j) for the parameters ``names`` (eq. 11)."""
        response, rows = self.data.response, source_rows(parameters, self.number_of_sources)
        matrix = self._tangent_fisher(rows, np.array([response.mix(row)[0] for row in rows]), names)
        for index, row in enumerate(rows):
            own = slice(8 * index + 4, 8 * index + 8)
            jacobian = amplitude_jacobian(row[4:], response.phase_sign)
            matrix[own] = jacobian.T @ matrix[own]
            matrix[:, own] = matrix[:, own] @ jacobian
        places = self._places(names)
        return matrix[np.ix_(places, places)]

    def _completed(self, intrinsic: dict[str, float], priors: PriorDict) -> dict[str, float]:
        count = self.number_of_sources
        if any(key in priors and key not in intrinsic for key in all_keys(INTRINSIC, count)):
            return intrinsic
        best = FStatisticLikelihood(self.data, count, self._nuisance).best_fit(intrinsic)
        for index in range(count):
            keys = self.keys(index, EXTRINSIC)
            own = [priors[key] for key in keys]
            if all(map(is_independent, own)):
                pair = self.data.response.mix(source_rows(best, count)[index])
                row = AmplitudePrior(own, self.data.response.phase_sign).parameters(pair)[0]
                best |= dict(zip(keys, row.tolist(), strict=True))
        return best

    def _extended(
        self, moves: list[tuple[Any, float]], index: int, priors: PriorDict
    ) -> list[tuple[Any, float]]:
        """A new place suits other amplitudes, so they are drawn with it, if all four are free to go anywhere."""
        keys = self.keys(index, EXTRINSIC)
        own = [priors[key] for key in keys]
        periods = zip(own[2:], (np.pi, 2 * np.pi), strict=True)
        if not all(map(is_independent, own)) or any(
            abs(prior.width - period) > 1e-3 for prior, period in periods
        ):
            return [(move, share / 4) for move, share in moves]
        origins, sign = (own[2].minimum, own[3].minimum), self.data.response.phase_sign
        equations = partial(self._conditional_equations, index)
        return [
            (WithAmplitudes(move, keys, equations, origins, sign), 0.6 * share)
            for move, share in [*moves, (None, 0.2)]
        ]

    def _conditional_equations(
        self, index: int, parameters: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """M and N of one source's amplitudes, with the other sources subtracted."""
        templates = self._templates
        source = np.array([parameters.get(key, 0.0) for key in self.keys(index, INTRINSIC)])
        band, (low, high) = templates.span(source)
        both = np.empty((2, len(self.data.spectrum), high - low), dtype=complex)
        self.data.fill(source, BOTH_POLARIZATIONS, band, low, high, both)
        filters = Signal(low, np.array([both[0], 1j * both[0], both[1], 1j * both[1]]))
        overlaps = filters.inner(Signal(0, self.data.whitened))
        for other in range(self.number_of_sources):
            if other != index:
                overlaps -= filters.inner(templates.signal(other, parameters))
        return filters.inner(filters), overlaps


class FStatisticLikelihood(LisaLikelihood):
    """The generalized F-statistic: the likelihood of the intrinsic parameters, at the best amplitudes.

    It is a maximum, not a marginal. It understates the errors of the amplitudes, and its integral is not an
    evidence. The arguments are those of `LisaLikelihood`.
    """

    maximizes = True

    def __init__(
        self, data: LisaData, number_of_sources: int = 1, nuisance: np.ndarray | None = None
    ) -> None:
        super().__init__(data, number_of_sources, nuisance)
        self.marginalized_parameters.extend(all_keys(EXTRINSIC, self.number_of_sources))

    def _equations(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """M and N with the sources in order of frequency, which makes M a band matrix; and that order."""
        templates = self._templates
        templates.update(parameters)
        order = _ALONE if self.number_of_sources == 1 else templates.spans[:, 0].argsort(kind="stable")
        arguments = (templates.bank, templates.spans, order, self._weighted, self._nuisance)
        matrix, vector = kernels.normal_equations(*arguments)
        return matrix, vector, order

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """F = N.M^-1.N / 2."""
        return kernels.factorize(*self._equations(parameters)[:2])

    def _best_amplitudes(self, parameters: Mapping[str, float]) -> np.ndarray:
        matrix, vector, order = self._equations(parameters)
        kernels.factorize(matrix, vector)
        return kernels.back_substitute(matrix, vector).view(complex).reshape(-1, 2)[order.argsort()]

    def best_fit(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """All eight parameters of each source, with the extrinsic ones that maximize the likelihood."""
        extrinsic = extrinsic_parameters(self._best_amplitudes(parameters), self.data.response.phase_sign)
        return source_parameters(
            np.hstack([source_rows(parameters, self.number_of_sources, INTRINSIC), extrinsic])
        )

    def fisher_matrix(self, parameters: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
        """The projected Fisher matrix of the intrinsic parameters ``names`` (eq. 29), at the best amplitudes."""
        sources = source_rows(parameters, self.number_of_sources, INTRINSIC)
        matrix = self._tangent_fisher(sources, self._best_amplitudes(parameters), names)
        return project_fisher(matrix, self._places(names))

    def proposals(self, priors: PriorDict) -> list[tuple[Proposal, float]]:
        """Also, for a few sources, a draw of all of them at once from around the best fit."""
        moves, guides = super().proposals(priors), self._guides(priors)
        if len(guides) > _MOST_DRAWN_AT_ONCE or not all(guide and guide.modes for guide in guides):
            return moves
        names, mixture = self.best_fit_mixture(priors)
        joint = mixture_moves(names, self.joint or mixture, priors, _JOINT_SHARE)
        return [(move, _OTHER_SHARE * share) for move, share in moves] + joint

    def best_fit_mixture(self, priors: PriorDict) -> tuple[list[str], Mixture]:
        """The names that vary, and one Gaussian for them around the guides' best fit, no wider than their priors."""
        best = source_parameters(
            np.array([guide.start for guide in self._guides(priors) if guide]), INTRINSIC
        )
        names = [key for key in best if key in priors.non_fixed_keys]
        low, high = np.array([prior_range(priors[key]) for key in names]).T
        scale = np.outer(high - low, high - low)
        covariance = scale * np.linalg.inv(scale * self.fisher_matrix(best, names) + 12 * np.eye(len(names)))
        centre = np.array([best[key] for key in names])
        # A drift is often limited by its prior more than by the data, and then its posterior is not at the best fit.
        pull = 12 * ((low + high) / 2 - centre) / (high - low) ** 2 * ["derivative" in key for key in names]
        return names, Mixture(
            np.ones(1), (centre + covariance @ pull)[None], np.linalg.cholesky(covariance)[None]
        )

    def reconstruct(self, samples: pd.DataFrame, rng: np.random.Generator | None = None) -> pd.DataFrame:
        """A copy of a posterior, with the best extrinsic parameters of each sample."""
        amplitudes = np.array([self._best_amplitudes(row) for row in samples.to_dict("records")])
        return self._joined(samples, extrinsic_parameters(amplitudes, self.data.response.phase_sign))

    def _joined(self, samples: pd.DataFrame, extrinsic: np.ndarray) -> pd.DataFrame:
        names = self.marginalized_parameters
        added = pd.DataFrame(extrinsic.reshape(len(samples), -1), samples.index, names)
        return pd.concat([samples.drop(columns=names, errors="ignore"), added], axis=1)


class MarginalizedLikelihood(FStatisticLikelihood):
    """The likelihood of the intrinsic parameters, integrated over the others under their ``priors``.

    Sample `sampled_priors`, then call `reconstruct`. The posterior and the evidence are those of
    `FullLikelihood`. ``points`` is the number of particles in the integral; the other arguments are those of
    `LisaLikelihood`.
    """

    maximizes = False

    def __init__(
        self,
        data: LisaData,
        priors: Mapping[str, Prior],
        number_of_sources: int = 1,
        points: int | None = None,
        nuisance: np.ndarray | None = None,
    ) -> None:
        super().__init__(data, number_of_sources, nuisance)
        names = [self.keys(index, EXTRINSIC) for index in range(self.number_of_sources)]
        tables = amplitude_priors(PriorDict(dict(priors)), names, data.response.phase_sign)
        self._integral = AmplitudeIntegral(tables, points)
        self.meta_data |= {
            "points": self._integral.points,
            "amplitude_priors": digest([table.table for table in tables]),
        }

    @property
    def points(self) -> int:
        """The number of particles in the integral."""
        return self._integral.points

    @points.setter
    def points(self, points: int) -> None:
        self._integral = AmplitudeIntegral(self._integral.priors, points)
        self.meta_data["points"] = points

    def with_points(self, points: int) -> "MarginalizedLikelihood":
        """A copy with another number of particles, up to the most that there can be."""
        other = copy.copy(self)
        other.meta_data, other.points = dict(self.meta_data), min(points, MOST_POINTS)
        return other

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """ln of the prior's mean of exp((d|h) - (h|h) / 2)."""
        return self._integral(*self._equations(parameters))

    def reconstruct(self, samples: pd.DataFrame, rng: np.random.Generator | None = None) -> pd.DataFrame:
        """A copy of a posterior, with extrinsic parameters drawn for each sample by ``rng``, or Bilby's own."""
        rng = rng or random.rng
        drawn = np.array(
            [self._integral.draw(*self._equations(row), rng) for row in samples.to_dict("records")]
        )
        rows = [prior.parameters(drawn[:, index], rng) for index, prior in enumerate(self._integral.priors)]
        return self._joined(samples, np.stack(rows, axis=1))

    def integration_error(self, samples: pd.DataFrame) -> float:
        """The rms change of ln L over the samples when the integral is given 16 times the points."""
        fine, rows = self.with_points(16 * self.points), samples.to_dict("records")
        changes = [fine.log_likelihood_ratio(row) - self.log_likelihood_ratio(row) for row in rows]
        return float(np.sqrt(np.mean(np.square(changes))))
