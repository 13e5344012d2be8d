"""Each move alone, started from exact draws of a known density, must leave that density as it was."""

import numpy as np
import pytest
from bilby.core.prior import TruncatedGaussian, Uniform
from scipy.stats import kstest

from gwplugins.lisa import FullLikelihood
from gwplugins.lisa.likelihood.proposals import BinJump, MirrorJump, MixtureDraw, WithAmplitudes
from gwplugins.lisa.parameters import EXTRINSIC
from gwplugins.lisa.search.modes import marginal
from gwplugins.samplers.mixture import Mixture
from tests.lisa import paper


def check_prior_is_kept(move, priors, steps=4, chains=1500):
    rng, moved = np.random.default_rng(0), 0
    points = [{name: prior.rescale(rng.random()) for name, prior in priors.items()} for _ in range(chains)]
    for point in points * steps:
        changes, log_ratio = move(point, rng, 1.0)
        for name in changes:
            if priors[name].boundary == "periodic":
                changes[name] %= priors[name].maximum
        densities = [
            (priors[name].prob(value), priors[name].prob(point[name])) for name, value in changes.items()
        ]
        if changes and rng.random() < np.exp(min(log_ratio, 50)) * np.prod(
            [new / old for new, old in densities]
        ):
            point.update(changes)
            moved += 1
    assert moved > chains
    for name, prior in priors.items():
        assert kstest(prior.cdf(np.array([point[name] for point in points])), "uniform").pvalue > 1e-3, name


def test_jumps():
    priors = paper.priors()
    check_prior_is_kept(BinJump("frequency", (3e-7, 5e-7)), {"frequency": priors["frequency"]})
    assert MirrorJump("x")({"x": 0.3}, np.random.default_rng(0), 1.0) == ({"x": -0.3}, 0.0)


def test_mixture_draws_across_the_edge_of_the_longitude():
    names, priors = ["frequency", "ecliptic_latitude", "ecliptic_longitude"], paper.priors()
    roots = np.array([np.diag([1e-6, 0, 0.5, 2.5]), np.diag([4e-7, 0, 0.9, 0.8])])
    roots[0, 2, 0] = 0.4
    centres = np.array([[1.001e-3, 0, 0.4, 0.1], [1.0025e-3, 0, -0.5, 4.0]])
    mixture = Mixture(np.array([0.7, 0.3]), centres, roots)
    check_prior_is_kept(
        MixtureDraw(names, marginal(mixture, [0, 2, 3]), names[2:]), {name: priors[name] for name in names}
    )


def test_amplitude_draws_with_a_gaussian_that_depends_on_the_place():
    def equations(parameters):
        size = 4e-22 if parameters["ecliptic_latitude"] > 0 else 3e-22
        return (np.eye(4) + 0.2) / size**2, np.array([0.5, 0, 0, -0.3]) / size

    priors = paper.priors()
    priors |= {"amplitude": Uniform(1e-21, 3e-21), "inclination": TruncatedGaussian(1.5, 0.3, 0, np.pi)}
    move = WithAmplitudes(MirrorJump("ecliptic_latitude"), EXTRINSIC, equations, (0.0, 0.0), -1)
    check_prior_is_kept(
        move, {name: priors[name] for name in ("ecliptic_latitude", *EXTRINSIC)}, steps=8, chains=600
    )


def test_the_full_likelihood_starts_at_the_best_fit_and_offers_good_moves():
    sources = [one | {"amplitude": 2e-22} for one in paper.TABLE_III[8:]]
    likelihood, priors = FullLikelihood(paper.snippet(sources, seed=0), 2), paper.priors(2)
    start = likelihood.starting_point(priors)
    best = likelihood.log_likelihood(start)
    assert 0 < best - likelihood.log_likelihood(paper.together(sources)) < 20
    moves = likelihood.proposals(priors)
    assert sum(share for _, share in moves) < 1
    move, rng = max(moves, key=lambda pair: pair[1])[0], np.random.default_rng(0)
    drops = [best - likelihood.log_likelihood(start | move(start, rng, 1.0)[0]) for _ in range(100)]
    assert np.median(drops) == pytest.approx(3.5, abs=2)
