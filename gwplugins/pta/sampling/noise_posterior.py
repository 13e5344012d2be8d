"""The posterior and evidence of sampled noise when there is no source.

A common power law in pulsars of fixed noise is integrated on a grid. Anything more is sampled by Markov chains, whose
random numbers follow from the data alone, so that a likelihood is the same function in every process. Hellings-Downs
correlations are put in by reweighting (Hourihane et al. 2023, Phys. Rev. D 107, 084045).
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from bilby.core.prior import Prior
from scipy.special import logsumexp

from gwplugins.core.storage.files import describe, digest
from gwplugins.posterior.chains import effective_samples
from gwplugins.posterior.weights import resample
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.sampling.densities import Cube
from gwplugins.pta.sampling.noise_evidence import common_log_bayes_factor, log_mean, own_evidence
from gwplugins.pta.sampling.walker import NoiseBlocks, Walker

logger = logging.getLogger("gwplugins")

_FIRST_CELLS = 24
_DEPTH = 12.0
_TOLERANCE = 0.005
_MOST_HALVINGS = 12

_CHAINS = 4
_WARM_UP = (60, 60, 120)
"""The sweeps between one fit of the histograms and the next. A fit uses the later two thirds of them."""
_SWEEPS, _MOST_ROUNDS = 300, 8
_WANTED_SAMPLES = 150
"""Effective samples of the slowest parameter: enough for the histograms, and to start other chains from."""
_CHROMATIC_EVERY = 2
_WANTED_ERROR = 0.07
_CORRELATED_BATCH, _MOST_CORRELATED = 200, 1200
"""The error in ln of the evidence that reweighting to Hellings-Downs aims at, and the calls that it may take."""


@dataclass(frozen=True)
class NoisePosterior:
    """Weighted values of the noise's parameters, or a single point if it has none.

    Attributes
    ----------
    log_evidence
        The log-likelihood of noise alone, averaged over the priors.
    names, points, weights
        The parameters, their values in each cell or sample, and the posterior probabilities of these.
    best
        The point of the highest likelihood.
    own_log_evidence
        The evidence without the common process, if that is sampled or the pulsars' noise is.
    error, own_error
        The sampling errors of ``log_evidence - own_log_evidence``, and of ``own_log_evidence``.
    """

    log_evidence: float
    names: tuple[str, ...]
    points: np.ndarray
    weights: np.ndarray
    best: dict[str, float]
    own_log_evidence: float = np.nan
    error: float = 0.0
    own_error: float = 0.0

    def draw(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        """Samples of the parameters."""
        return dict(zip(self.names, rng.choice(self.points, size, p=self.weights).T, strict=True))


def needs_chains(array: PulsarArray) -> bool:
    """Whether the noise has more parameters than a grid can take."""
    return bool(array.spectra.processes) or (array.common is not None and array.common.spectrum == "free")


def noise_posterior(array: PulsarArray, priors: Mapping[str, Prior]) -> NoisePosterior:
    """The posterior of the array's ``noise_parameters`` under ``priors``."""
    correlated = array.correlated and array.noise_parameters
    method = _with_correlations if correlated else _by_chains if needs_chains(array) else _on_grid
    key = ("noise posterior", *(describe(priors[name]) for name in array.noise_parameters))
    return array.kept(key, lambda: method(array, priors))


def typical_noise(array: PulsarArray, priors: Mapping[str, Prior]) -> dict[str, float]:
    """Values of an uncorrelated array's ``noise_parameters`` that fit its data."""
    if not needs_chains(array):
        return noise_posterior(array, priors).best
    cube = Cube(priors, array.noise_parameters)
    (walker,), _ = _warmed_up(array, cube, 1, True, _generator(array))
    return dict(zip(cube.names, cube.values(walker.unit).tolist(), strict=True))


def _generator(array: PulsarArray) -> np.random.Generator:
    return np.random.default_rng(int(digest([one.residuals for one in array.pulsars]), 16))


def _sweeps(walkers: list[Walker], blocks: NoiseBlocks, count: int, rng: np.random.Generator) -> np.ndarray:
    """Advance each walker, and return their points with ln L after them: (walkers, count, parameters + 1)."""
    rows = []
    for walker in walkers:
        for sweep in range(count):
            walker.move_noise(blocks, rng, sweep % _CHROMATIC_EVERY == 0)
            rows.append(np.append(walker.unit, walker.state.log_likelihood))
    return np.reshape(rows, (len(walkers), count, -1))


def _warmed_up(
    array: PulsarArray, cube: Cube, chains: int, common: bool, rng: np.random.Generator
) -> tuple[list[Walker], np.ndarray]:
    """Walkers that started from the prior and have reached the posterior, and their latest points."""
    samples = rng.random((20000, len(cube.names)))
    walkers = [Walker(array, cube, unit, common=common) for unit in samples[:chains]]
    for count in _WARM_UP:
        rows = _sweeps(walkers, NoiseBlocks(array, samples), count, rng)
        samples = rows[:, count // 3 :, :-1].reshape(-1, len(cube.names))
    return walkers, samples


def _chains(array: PulsarArray, cube: Cube, common: bool, rng: np.random.Generator) -> np.ndarray:
    """Samples of the cube, in a random order, with ln L after them."""
    walkers, samples = _warmed_up(array, cube, _CHAINS, common, rng)
    moving = np.flatnonzero(cube.free)
    moving = moving if common else moving[moving >= len(array.spectra.common_names)]
    rows = np.empty((_CHAINS, 0, len(cube.names) + 1))
    for _ in range(_MOST_ROUNDS):
        rows = np.concatenate([rows, _sweeps(walkers, NoiseBlocks(array, samples), _SWEEPS, rng)], axis=1)
        samples = rows[..., :-1].reshape(-1, len(cube.names))
        # Without the common process, each pulsar is on its own and a round is enough.
        coupled = common and array.common and moving.size
        if not coupled or effective_samples(rows[..., moving]).min() > _WANTED_SAMPLES:
            break
    return rng.permutation(rows.reshape(len(samples), -1))


def _by_chains(array: PulsarArray, priors: Mapping[str, Prior]) -> NoisePosterior:
    cube, rng = Cube(priors, array.noise_parameters), _generator(array)
    logger.info(
        f"Finding the posterior and evidence of the {cube.free.sum()} noise parameters; this can take minutes."
    )
    rows = _chains(array, cube, True, rng)
    alone = together = rows[:, :-1]
    log_bayes_factor = error = 0.0
    if array.common:
        alone = _chains(array, cube, False, rng)[:, :-1] if array.spectra.processes else together
        log_bayes_factor, error = common_log_bayes_factor(array, cube, alone, together, rng)
    own, own_error = own_evidence(array, cube, alone, rng)
    points = cube.values(together)
    best = dict(zip(cube.names, points[np.argmax(rows[:, -1])].tolist(), strict=True))
    weights = np.full(len(points), 1 / len(points))
    return NoisePosterior(own + log_bayes_factor, cube.names, points, weights, best, own, error, own_error)


def _with_correlations(array: PulsarArray, priors: Mapping[str, Prior]) -> NoisePosterior:
    apart, rng = noise_posterior(array.uncorrelated(), priors), _generator(array)
    points, logs = apart.points[rng.permutation(resample(apart.weights, _MOST_CORRELATED, rng))], []
    for point in points.tolist():
        values = dict(zip(apart.names, point, strict=True))
        logs.append(
            array.coupling(values).log_likelihood - array.uncorrelated().coupling(values).log_likelihood
        )
        if len(logs) % _CORRELATED_BATCH == 0 and log_mean(np.array(logs))[1] < _WANTED_ERROR**2:
            break
    shift, variance = log_mean(np.array(logs))
    return replace(
        apart,
        log_evidence=apart.log_evidence + float(shift),
        points=points[: len(logs)],
        weights=np.exp(logs - logsumexp(logs)),
        error=float(np.sqrt(apart.error**2 + variance)),
    )


def _on_grid(array: PulsarArray, priors: Mapping[str, Prior]) -> NoisePosterior:
    """Apply the midpoint rule in the priors' quantiles, halving the cells that matter until it settles."""
    names = array.noise_parameters
    free = [name for name in names if not priors[name].is_fixed]

    def evaluate(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.empty((len(centres), len(names)))
        for column, name in enumerate(names):
            points[:, column] = priors[name].rescale(centres[:, free.index(name)] if name in free else 0.5)
        states = (array.coupling(dict(zip(names, point, strict=True))) for point in points.tolist())
        return points, np.array([array.noise_log_likelihood(state) for state in states])

    cells = np.array(list(product(range(_FIRST_CELLS), repeat=len(free))), dtype=np.int64)
    count = _FIRST_CELLS
    points, logs = evaluate((cells + 0.5) / count)
    evidence = logsumexp(logs) - len(free) * np.log(count)
    around = np.array(list(product(range(-2, 4), repeat=len(free))), dtype=np.int64)
    for _ in range(_MOST_HALVINGS if free else 0):
        # The halves of each cell that matters, and of its neighbours, in case a ridge runs between centres.
        cells = (2 * cells[logs > logs.max() - _DEPTH, None] + around).reshape(-1, len(free))
        count *= 2
        cells = np.unique(cells[np.all((cells >= 0) & (cells < count), axis=1)], axis=0)
        points, logs = evaluate((cells + 0.5) / count)
        previous, evidence = evidence, logsumexp(logs) - len(free) * np.log(count)
        if abs(evidence - previous) < _TOLERANCE and logsumexp(logs) - logs.max() > len(free):
            break
    weights = np.exp(logs - logs.max())
    best = dict(zip(names, points[np.argmax(logs)].tolist(), strict=True))
    own = array.coupling(best).reduction.log_likelihood if names else np.nan
    return NoisePosterior(float(evidence), names, points, weights / weights.sum(), best, own)
