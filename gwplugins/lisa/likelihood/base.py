"""What the likelihoods share: the data, the templates, and the hints for a sampler."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from bilby import Likelihood
from bilby.core.prior import Prior, PriorDict

from gwplugins.core.errors import InputError
from gwplugins.core.hints import Proposal
from gwplugins.core.storage.files import digest
from gwplugins.lisa.data.spectra import LisaData, Signal
from gwplugins.lisa.instrument.constants import YEAR
from gwplugins.lisa.likelihood.proposals import BinJump, MirrorJump, MixtureDraw
from gwplugins.lisa.likelihood.templates import Templates
from gwplugins.lisa.parameters import INTRINSIC, labelled
from gwplugins.lisa.priors import is_independent
from gwplugins.lisa.search.modes import Guide, find_guides, marginal
from gwplugins.samplers.mixture import Mixture

# Shares of a sampler's steps. Draws from the modes are independent and mostly accepted, so they get the most;
# the map stands in for them where the search found no source.
_JUMP_SHARE, _MODE_SHARE, _MAP_SHARE = 0.02, 0.6, {True: 0.06, False: 0.3}


class LisaLikelihood(Likelihood):
    """What the three likelihoods share: the data, and the hints that gwplugins' samplers look for.

    Parameters
    ----------
    data
        The bins to fit. Any source that is not modelled should have been subtracted.
    number_of_sources
        One or more.
    nuisance
        Whitened signals Q, as (n, channels, bins), along which the data are not to be trusted: the inverse
        covariance of the noise is 1 - Q^T Q. A search uses them to integrate over neighbouring sources.

    Attributes
    ----------
    guides
        Each source's modes and map, for `proposals`. They are searched for when first needed, unless set.
    joint
        The mixture of `with_guides`, or None.
    """

    source_names: ClassVar[tuple[str, ...]] = INTRINSIC
    maximizes: ClassVar[bool] = False
    """Whether some parameters are maximized over, so that its integral is no evidence."""

    def __init__(
        self, data: LisaData, number_of_sources: int = 1, nuisance: np.ndarray | None = None
    ) -> None:
        super().__init__()
        if not isinstance(number_of_sources, int | np.integer) or number_of_sources < 1:
            raise InputError(
                f"number_of_sources is {number_of_sources!r}, but must be a whole number, 1 or more."
            )
        self.data, self.number_of_sources = data, int(number_of_sources)
        self.guides: Sequence[Guide | None] | None = None
        self.joint: Mixture | None = None
        self._templates = Templates(data, self.number_of_sources, self.source_names)
        shape = data.spectrum.shape
        self._nuisance = np.zeros((0, *shape), complex) if nuisance is None else np.array(nuisance, complex)
        along = np.tensordot(self._nuisance.conj(), data.whitened, 2).real
        self._weighted = data.whitened - np.tensordot(along, self._nuisance, 1)
        self._noise = -0.5 * float(np.vdot(data.whitened, self._weighted).real)
        self.meta_data = {
            "number_of_sources": self.number_of_sources,
            "data": digest(data.content, self._nuisance),
        }

    def noise_log_likelihood(self) -> float:
        """-(d|d) / 2."""
        return self._noise

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """ln L, less the normalization of the Gaussian."""
        return self.log_likelihood_ratio(parameters) + self._noise

    def keys(self, index: int, names: Sequence[str] | None = None) -> tuple[str, ...]:
        """The keys of one source's ``names``; by default, of the parameters that the likelihood takes."""
        return labelled(names or self.source_names, index, self.number_of_sources)

    def parameter_blocks(self) -> list[tuple[str, ...]]:
        """The parameters of each source."""
        return [self.keys(index) for index in range(self.number_of_sources)]

    def sampled_priors(self, priors: PriorDict) -> PriorDict:
        """The priors without those of the parameters that the likelihood does not take."""
        kept = type(priors)(
            {key: prior for key, prior in priors.items() if key not in self.marginalized_parameters}
        )
        if priors.conversion_function != priors.default_conversion_function:
            kept.conversion_function = priors.conversion_function
        return kept

    def _tangent_fisher(
        self, sources: np.ndarray, amplitudes: np.ndarray, names: Sequence[str]
    ) -> np.ndarray:
        """The Fisher matrix of each source's intrinsic parameters and four real amplitudes."""
        tangents = []
        for index, (source, pair) in enumerate(zip(sources, amplitudes, strict=True)):
            low, high = self._templates.span(source)[1]
            free = np.array([key in names for key in self.keys(index, INTRINSIC)])
            tangents.append(Signal(low, self.data.tangents(source[:4], pair, free, low, high)))
        matrix = np.zeros((len(tangents), 8, len(tangents), 8))
        for i, one in enumerate(tangents):
            for j, other in enumerate(tangents[: i + 1]):
                if one.low < other.high and other.low < one.high:
                    matrix[i, :, j] = one.inner(other)
                    matrix[j, :, i] = matrix[i, :, j].T
        along = np.vstack([one.inner(Signal(0, self._nuisance)) for one in tangents])
        return matrix.reshape(8 * len(tangents), -1) - along @ along.T

    def _places(self, names: Sequence[str]) -> list[int]:
        """Where each name lies in a matrix with eight rows for each source."""
        places = {
            key: 8 * i + j for i, keys in enumerate(self.parameter_blocks()) for j, key in enumerate(keys)
        }
        if unknown := [name for name in names if name not in places]:
            raise InputError(
                f"{type(self).__name__} has no parameter '{unknown[0]}'. Remove its prior, or fix it."
            )
        return [places[name] for name in names]

    def with_guides(self, guides: Sequence[Guide | None], joint: Mixture | None = None) -> Self:
        """A copy that takes its starting point and its moves from ``guides``.

        ``joint`` is a mixture that fits the posterior of all the intrinsic parameters that vary, if one is known.
        """
        guided = copy.copy(self)
        guided.guides, guided.joint = guides, joint
        return guided

    def _guides(self, priors: Mapping[str, Prior]) -> Sequence[Guide | None]:
        if self.guides is None:
            self.guides = find_guides(self.data, priors, self.number_of_sources)
        return self.guides

    def starting_point(self, priors: PriorDict) -> dict[str, float]:
        """The best fit that a search finds, moved inside the priors. Sources that it cannot place are left out."""
        guides = self._guides(priors)
        start: dict[str, float] = {}
        for index, guide in enumerate(guides):
            if guide:
                start |= dict(zip(self.keys(index, INTRINSIC), guide.start.tolist(), strict=True))
        start = self._completed({key: priors[key].peak for key in priors.fixed_keys} | start, priors)
        return {
            key: float(np.clip(value, *np.sort(priors[key].rescale(np.array([1e-5, 1 - 1e-5])))))
            for key, value in start.items()
            if key in priors and is_independent(priors[key])
        }

    def _completed(self, intrinsic: dict[str, float], priors: PriorDict) -> dict[str, float]:
        return intrinsic

    def proposals(self, priors: PriorDict) -> list[tuple[Proposal, float]]:
        """For each source: draws from its modes and its F-statistic map, and jumps of a bin and to the mirrored sky."""
        sampled = set(priors.non_fixed_keys)
        moves = []
        for index, guide in enumerate(self._guides(priors)):
            keys = self.keys(index, INTRINSIC)
            own: list[tuple[Any, float]] = []
            if keys[0] in sampled:
                own.append((BinJump(keys[0], (1 / self.data.response.duration, 1 / YEAR)), _JUMP_SHARE))
            if keys[2] in sampled:
                own.append((MirrorJump(keys[2]), _JUMP_SHARE))
            if guide:
                columns = [column for column, key in enumerate(keys) if key in sampled]
                names = [keys[column] for column in columns]
                own += mixture_moves(
                    names, marginal(guide.cells, columns), priors, _MAP_SHARE[bool(guide.modes)]
                )
                if guide.modes:
                    joint = self.joint if self.number_of_sources == 1 else None
                    own += mixture_moves(names, joint or marginal(guide.modes, columns), priors, _MODE_SHARE)
            moves += self._extended(own, index, priors)
        return [(move, share / self.number_of_sources) for move, share in moves]

    def _extended(
        self, moves: list[tuple[Any, float]], index: int, priors: PriorDict
    ) -> list[tuple[Any, float]]:
        return moves

    def best_fit(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """All eight parameters of each source, at the best values of those that the likelihood does not take."""
        return dict(parameters)

    def reconstruct(self, samples: pd.DataFrame, rng: np.random.Generator | None = None) -> pd.DataFrame:
        """A copy of a posterior, with the parameters that the sampler did not see."""
        return samples.copy()


def mixture_moves(
    names: Sequence[str], mixture: Mixture, priors: PriorDict, share: float
) -> list[tuple[Any, float]]:
    """A `MixtureDraw` with its share; or none, if the sampler wraps a parameter that is not a whole circle."""
    angles = [name for name in names if priors[name].boundary == "periodic"]
    if any(abs(priors[name].width - 2 * np.pi) > 1e-3 for name in angles):
        return []
    return [(MixtureDraw(names, mixture, angles), share)]
