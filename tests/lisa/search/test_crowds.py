import numpy as np

from gwplugins.lisa import Response, default_priors
from gwplugins.lisa.data.simulate import empty_data, inject, random_sources
from gwplugins.lisa.instrument.constants import YEAR
from gwplugins.lisa.measurement.probability import probabilities
from gwplugins.lisa.search.crowds import annealing_kernels as kernels
from gwplugins.lisa.search.crowds.annealing import Schedule, annealed
from gwplugins.lisa.search.crowds.patches import crowded
from gwplugins.lisa.search.crowds.relaxation import Relaxation, pruned, significances
from gwplugins.lisa.search.fit import refine
from gwplugins.lisa.search.maps import CoherentMap
from gwplugins.lisa.search.source_prior import SourcePrior
from tests.lisa.search.test_search import matched

BAND = (2e-3, 2e-3 + 24 / YEAR)


def crowd(count=7, snrs=(25, 100)):
    response = Response()
    truth = random_sources(response, BAND, count, snrs, "scird", np.random.default_rng(0))
    data = inject(empty_data(response, (BAND[0] - 20 / YEAR, BAND[1] + 20 / YEAR), "scird"), truth, 0)
    space = SourcePrior(
        default_priors(response, (BAND[0] - 4 / YEAR, BAND[1] + 4 / YEAR), (1e-24, 1e-19)), response
    )
    return data, space, truth, refine(data, space, data.whitened.ravel(), truth[:, :4])


def test_a_relaxation_finds_a_crowd_blind():
    data, space, truth, best = crowd()
    assert crowded(best).all()
    sources = Relaxation(CoherentMap(data, space), best.target, 8.0).run(np.empty((0, 4)), 80.0)
    fit = pruned(refine(data, space, best.target, sources, 2))
    assert len(fit.sources) == len(truth)
    assert np.all(matched(data, truth, fit.sources, fit.amplitudes) >= 0)


def test_a_significance_is_the_chi_square_that_a_source_saves():
    """For a faint source beside loud ones, which it moves too little to leave their linear range."""
    data, space, truth, _ = crowd(4, (300, 400))
    faint = random_sources(data.response, BAND, 1, (15, 15), "scird", np.random.default_rng(1))
    data = inject(data, faint, None)
    fit = refine(data, space, data.whitened.ravel(), np.vstack([truth, faint])[:, :4])
    without = refine(data, space, fit.target, fit.sources[:-1])
    np.testing.assert_allclose(
        significances(fit)[-1], 2 * (fit.log_likelihood - without.log_likelihood), rtol=0.15
    )


def test_a_faint_source_is_likelier_to_be_real_alone_than_in_a_crowd():
    data, space, truth, _ = crowd()
    faint = random_sources(
        data.response, np.interp([0.4, 0.6], [0, 1], BAND), 1, (12, 12), "scird", np.random.default_rng(1)
    )
    chances = []
    for rows in (faint, np.vstack([truth, faint])):
        own = inject(empty_data(data.response, data.frequencies[[0, -1]], "scird"), rows, 0)
        chances.append(probabilities(refine(own, space, own.whitened.ravel(), rows[:, :4]))[-1])
    assert chances[0] > 0.95 > chances[1]


def test_the_chains_gain_is_that_of_dense_gaussians():
    """After three sources have been put in and the first taken out."""
    rng, size, temperature = np.random.default_rng(0), kernels.PADDING, 2.0
    vectors = rng.standard_normal((9, size, 2)).view(complex)[..., 0] + 1.0
    vectors = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.complex64)
    vectors[8] = 5 * vectors[[0, 2, 5, 7, 8]].sum(axis=0)
    rows, variances = np.stack([vectors.real, vectors.imag], axis=1), rng.uniform(5, 50, (4, 2))
    state = (np.zeros((size, 2, size), np.float32), np.zeros((size, 2, size)), np.zeros(size, complex))
    scratch, ridges = np.zeros((3, 2, 2, size)), temperature / variances
    for index in range(3):
        kernels.insert(state, 2 * index, rows[8:], rows[2 * index : 2 * index + 2], ridges[index], scratch)
    kernels.remove(state, 6, 0, scratch)
    equations = kernels.conditional(state, 4, rows[8:], rows[6:8], scratch)

    def log_density(last):
        filters = vectors[2:last].astype(complex)
        covariance = temperature * np.eye(size) + filters.T * variances.ravel()[2:last] @ filters.conj()
        return (
            -np.vdot(vectors[8], np.linalg.solve(covariance, vectors[8])).real / 2
            - np.linalg.slogdet(covariance)[1]
        )

    gain = kernels.log_gain(equations, ridges[3:], temperature, np.empty(1))
    np.testing.assert_allclose(gain, log_density(8) - log_density(6), atol=1e-4)


def test_annealing_finds_the_sources_that_a_fit_lacks():
    data, space, truth, best = crowd()
    sources = annealed(
        CoherentMap(data, space), best.target, best.sources[:4], Schedule(1000), np.random.default_rng(0)
    )
    fit = pruned(refine(data, space, best.target, sources, 2))
    assert len(fit.sources) == len(truth)
    assert np.all(matched(data, truth, fit.sources, fit.amplitudes) >= 0)
