"""The evidence of a group of sources, by adaptive importance sampling (Cappé et al. 2008, Stat. Comput. 18, 447).

The proposal is a mixture of Student's t around the group's modes. Each round moves its components to the weighted
moments of their draws. The last round, which has learnt nothing from itself, gives the evidence and its error, and
the mixture then serves the sampler as a proposal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from bilby.core.prior import PriorDict
from scipy.linalg import block_diag
from scipy.special import gammaln, logsumexp, softmax

from gwplugins.lisa.likelihood.likelihoods import MarginalizedLikelihood
from gwplugins.lisa.likelihood.proposals import FREEDOM
from gwplugins.lisa.parameters import INTRINSIC, NAMES, all_keys
from gwplugins.lisa.search.modes import Guide
from gwplugins.posterior.weights import weights_effective_samples
from gwplugins.samplers.mixture import Mixture, moments

_DRAWS = 250
_ROUNDS = range(3, 7)  # At least and at most.
_ENOUGH = 0.3  # The share of effective draws, which gives ln Z to 0.1.
_MEMORY = 3.0  # The draws, for each dimension, that a component's old moments count as.
_LEAST_WEIGHT = 0.02  # Keeps every mode in the proposal.
_NEW_COMPONENTS = 8
_SPLIT = 0.7  # In standard deviations.


@dataclass(frozen=True, eq=False)
class GroupEvidence:
    """ln of the evidence over that of no source, its error, the calls made, and the ``mixture`` that was learnt."""

    log_bayes_factor: float
    error: float
    calls: int
    mixture: Mixture


def group_evidence(
    likelihood: MarginalizedLikelihood, priors: PriorDict, guides: Sequence[Guide], rng: np.random.Generator
) -> GroupEvidence:
    """Integrate a ``likelihood`` over the ``priors`` of its intrinsic parameters, around the modes of its guides."""
    names, mixture = likelihood.best_fit_mixture(priors)
    keys = all_keys(INTRINSIC, len(guides))
    mixture = _with_other_modes(_split(mixture, names), guides, [keys.index(name) for name in names])
    fixed = {key: priors[key].peak for key in keys if key not in names}
    angles = _circles(names, priors)
    origins = np.array([priors[name].minimum for name in names])[angles]
    for turn in range(1, _ROUNDS.stop):
        points, offsets = _draw(mixture, rng)
        points[:, angles] = (points[:, angles] - origins) % (2 * np.pi) + origins
        logs = np.sum(
            [priors[name].ln_prob(column) for name, column in zip(names, points.T, strict=True)], axis=0
        )
        # The density counts only the nearest turn of a longitude, so a draw beyond that has no weight.
        logs[np.any(np.abs(offsets[:, angles]) >= np.pi, axis=1)] = -np.inf
        for row in np.flatnonzero(logs > -np.inf):
            logs[row] += likelihood.log_likelihood_ratio(
                fixed | dict(zip(names, points[row].tolist(), strict=True))
            )
        offsets = _offsets(mixture, points, angles)
        parts = _log_parts(mixture, offsets)
        density = logsumexp(parts, axis=0)
        if not np.isfinite(peak := np.max(logs - density)):
            continue
        weights = np.exp(logs - density - peak)
        effective = weights_effective_samples(weights)
        evidence, error = peak + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(_DRAWS)
        mixture = _updated(mixture, offsets, np.exp(parts - density) * weights * effective / weights.sum())
        if turn >= _ROUNDS.start and effective > _ENOUGH * _DRAWS:
            break
    if not np.isfinite(peak):
        evidence, error = np.nan, np.nan
    return GroupEvidence(float(evidence), float(error), turn * _DRAWS, mixture)


def relearnt(mixture: Mixture, priors: PriorDict, posterior: pd.DataFrame) -> Mixture:
    """The ``mixture`` fitted to the samples of a chain that it served badly, with new components where it was thin.

    A chain sticks where the posterior is far above its proposal, so those samples mark the modes that were missed.
    """
    names = [key for key in all_keys(INTRINSIC, len(priors) // len(NAMES)) if key in priors.non_fixed_keys]
    points, angles = posterior[names].to_numpy(float), _circles(names, priors)
    usual = mixture.roots[mixture.weights.argmax()]
    for _ in range(_NEW_COMPONENTS):
        density = logsumexp(_log_parts(mixture, _offsets(mixture, points, angles)), axis=0)
        centre = points[np.argmax(posterior["log_likelihood"].to_numpy() - density)]
        weights = np.append(mixture.weights * (1 - _LEAST_WEIGHT), _LEAST_WEIGHT)
        mixture = Mixture(weights, np.vstack([mixture.means, centre]), np.vstack([mixture.roots, [usual]]))
        offsets = _offsets(mixture, points, angles)
        mixture = _updated(
            mixture, offsets, softmax(_log_parts(mixture, offsets), axis=0) * _DRAWS / len(points)
        )
    return mixture


def _circles(names: Sequence[str], priors: PriorDict) -> np.ndarray:
    return np.array(["longitude" in name and priors[name].width > 2 * np.pi - 1e-3 for name in names])


def _offsets(mixture: Mixture, points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """From each centre to each point, the short way round for the ``angles``."""
    offsets = points - mixture.means[:, None]
    offsets[..., angles] = (offsets[..., angles] + np.pi) % (2 * np.pi) - np.pi
    return offsets


def _split(mixture: Mixture, names: Sequence[str]) -> Mixture:
    """A lone source's one component as three along its latitude, in which a posterior bends near the ecliptic."""
    if "ecliptic_latitude" not in names:
        return mixture
    covariance, column = mixture.roots[0] @ mixture.roots[0].T, names.index("ecliptic_latitude")
    step = _SPLIT * covariance[column] / np.sqrt(covariance[column, column])
    narrower = np.array([np.linalg.cholesky(covariance - np.outer(step, step) / 2)] * 3)
    return Mixture(np.array([0.4, 0.3, 0.3]), mixture.means + np.outer([0, 1, -1], step), narrower)


def _with_other_modes(main: Mixture, guides: Sequence[Guide], columns: list[int]) -> Mixture:
    """Add a component for each other mode of each source, with the rest of the group at its best fit."""
    modes = [guide.modes for guide in guides if guide.modes]
    weights, means, roots = list(main.weights), list(main.means), list(main.roots)
    for index, own in enumerate(modes):
        for row in range(1, len(own.weights)):
            picks = [(one, row if other == index else 0) for other, one in enumerate(modes)]
            weights.append(own.weights[row] / own.weights[0])
            means.append(np.concatenate([one.means[pick] for one, pick in picks])[columns])
            rows = block_diag(*(one.roots[pick] for one, pick in picks))[columns]
            roots.append(np.linalg.cholesky(rows @ rows.T))
    return Mixture(np.array(weights) / sum(weights), np.array(means), np.array(roots))


def _draw(mixture: Mixture, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points, and their offsets from their components' centres."""
    components = rng.choice(len(mixture.weights), _DRAWS, p=mixture.weights)
    normals = rng.standard_normal((_DRAWS, mixture.means.shape[1]))
    normals *= np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (_DRAWS, 1)))
    offsets = np.einsum("nij,nj->ni", mixture.roots[components], normals)
    return mixture.means[components] + offsets, offsets


def _log_parts(mixture: Mixture, offsets: np.ndarray) -> np.ndarray:
    """ln of each component's term of the density, from the points' offsets as (components, points, dimensions)."""
    size = offsets.shape[-1]
    squares = np.sum((offsets @ mixture.whitening) ** 2, axis=-1)
    constant = gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2) - size / 2 * np.log(FREEDOM * np.pi)
    return constant + mixture.log_heights - (FREEDOM + size) / 2 * np.log1p(squares / FREEDOM)


def _updated(mixture: Mixture, offsets: np.ndarray, shares: np.ndarray) -> Mixture:
    """The components moved towards their draws, whose ``shares`` (components, points) sum to the effective draws."""
    counts, memory = shares.sum(axis=1), _MEMORY * offsets.shape[-1]
    # Each component is a group of its own, and its memory is so many more draws with its old moments.
    shifts, scatter = (part[:, 0] for part in moments(offsets, shares[:, None], counts[:, None] + memory))
    scatter += memory * (mixture.roots @ mixture.roots.mT + shifts[:, :, None] * shifts[:, None])
    weights = np.maximum((counts + memory * mixture.weights) / (counts.sum() + memory), _LEAST_WEIGHT)
    roots = np.linalg.cholesky(scatter / (counts + memory)[:, None, None])
    return Mixture(weights / weights.sum(), mixture.means + shifts, roots)
