"""Evidences of sampled noise, by importance sampling from the histograms of its chains.

The evidence of the pulsars' own noise is a product of one small integral for each pulsar. That of a common process c,
against it, is

    B = int dc p(c) prod_a < Z_a(c, x) / Z_a(no c, x) >,

where Z_a is integrated over the pulsar's red noise, and the mean is over its chromatic noise x in the posterior without
c. Each factor is estimated without bias from draws of its own, and so their product is too.
"""

import numpy as np
from scipy.special import logsumexp

from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.likelihood.compression import Reduction
from gwplugins.pta.sampling.densities import Cube, Histograms
from gwplugins.pta.sampling.walker import NoiseBlocks

_OWN_DRAWS = 1500
_COMMON_DRAWS, _INNER_DRAWS = 160, 40
"""Values of the common process, and draws of each pulsar's noise for each. With 60 pulsars, ln B is good to 0.1."""
_FREE_SPECTRUM_DRAWS = 640


def _weighted(
    array: PulsarArray,
    cube: Cube,
    unit: np.ndarray,
    layers: list[tuple[np.ndarray, Histograms]],
    near: Reduction | None,
    common: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Reduction]:
    """Draw ``layers`` into ``unit``. Return each pulsar's ln of L over the density of its draw, and the reduction."""
    logs = np.zeros(len(array.names))
    for pulsars, fitted in layers:
        unit[fitted.columns] = fitted.draw(rng)
        logs[pulsars] -= fitted.log_densities(unit)
    state = array.uncorrelated_coupling(cube.values(unit), near, common)
    return logs + state.log_likelihoods, state.reduction


def log_mean(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ln of the mean of exp(logs) along the first axis, and its variance."""
    mean = logsumexp(logs, axis=0) - np.log(len(logs))
    return mean, np.var(np.exp(logs - mean), axis=0) / len(logs)


def own_evidence(
    array: PulsarArray, cube: Cube, alone: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """ln of the evidence without a common process, and its error, from samples of the cube in that posterior."""
    blocks, unit = NoiseBlocks(array, alone), alone[0].copy()
    logs = [
        _weighted(array, cube, unit, blocks.red + blocks.chromatic, None, False, rng)[0]
        for _ in range(_OWN_DRAWS)
    ]
    means, variances = log_mean(np.array(logs))
    return float(means.sum()), float(np.sqrt(variances.sum()))


def common_log_bayes_factor(
    array: PulsarArray, cube: Cube, alone: np.ndarray, together: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """ln B and its error, from samples of the cube without the common process and with it."""
    without, blocks = NoiseBlocks(array, alone), NoiseBlocks(array, together)
    count = _FREE_SPECTRUM_DRAWS if blocks.common and len(blocks.common.columns) > 1 else _COMMON_DRAWS
    commons, log_densities, first = together[:count].copy(), np.zeros(count), len(array.spectra.common_names)
    for index, point in enumerate(commons if blocks.common else ()):
        assert blocks.common
        point[blocks.common.columns] = blocks.common.draw(rng)
        log_densities[index] = blocks.common.log_densities(point).sum()

    inner = _INNER_DRAWS if array.spectra.processes else 1
    above = np.empty((inner, count, len(array.names)))
    below = np.empty((inner, _COMMON_DRAWS, len(array.names)))
    for m, unit in enumerate(alone[rng.integers(len(alone), size=inner)]):
        near = None
        for j in range(_COMMON_DRAWS):
            below[m, j], near = _weighted(array, cube, unit, without.red, near, False, rng)
        for j in range(count):
            unit[:first] = commons[j, :first]
            above[m, j], near = _weighted(array, cube, unit, blocks.red, near, True, rng)

    # A pulsar without chromatic noise has one denominator, to which all its draws contribute.
    plain = np.array([not laws for laws in array.spectra.chromatic])
    pooled, apart = log_mean(below.reshape(-1, len(plain))), log_mean(below.transpose(1, 0, 2))
    means, variances = (np.where(plain, one, many) for one, many in zip(pooled, apart, strict=True))
    # The mean of the reciprocal of an estimate is too large by its relative variance.
    terms = above - (means + np.log1p(variances))[:, None]
    factors = log_mean(terms)[0]
    logs = factors.sum(axis=1) - log_densities
    log_bayes_factor, variance = log_mean(logs)
    # The chromatic draws, and the denominators, are the same for every value of the common process.
    shared = np.einsum("mja,j->ma", np.exp(terms - factors), np.exp(logs - logsumexp(logs)))
    variance += np.sum(np.where(plain, pooled[1], shared.var(axis=0) / inner))
    return float(log_bayes_factor), float(np.sqrt(variance))
