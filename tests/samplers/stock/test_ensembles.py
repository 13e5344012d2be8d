"""What emcee and ptemcee gain from the cooled start, the extra moves and the respaced ladder."""

import os
import signal
from contextlib import suppress

import bilby
import emcee
import numpy as np
import pytest
from bilby.core.prior import MultivariateGaussian, MultivariateGaussianDist, PowerLaw, PriorDict, Uniform
from scipy import stats

from gwplugins import InputError
from gwplugins.cbc import StraightenedPrior
from gwplugins.posterior import effective_samples
from gwplugins.samplers.stock import sample
from gwplugins.samplers.target.cube import Target
from tests.samplers.stock.models import Gaussian, box

each_ensemble = pytest.mark.parametrize("sampler", ["emcee", "ptemcee"])


def run(folder, sampler, likelihood, priors, seed=1, **settings):
    return sample(likelihood, priors, sampler, outdir=folder, seed=seed, verbose=False, **settings)


def assert_mean(series, expected):
    """Within four Monte Carlo errors, for a series of the shape (walkers, steps)."""
    assert series.mean() == pytest.approx(expected, abs=4 * series.std() / np.sqrt(effective_samples(series)))


class TwoPeaks(bilby.Likelihood):
    """Normalized peaks of weights 0.8 and 0.2, the lighter one higher. The heavier lies across an angle's boundary."""

    priors = PriorDict({"angle": Uniform(0, 1, boundary="periodic"), "x": Uniform(0, 1), "y": Uniform(0, 1)})

    def log_likelihood(self, parameters):
        angle, x, y = parameters["angle"], parameters["x"], parameters["y"]
        radii = ((angle + 0.5) % 1 - 0.5) ** 2 + (x - 0.3) ** 2, (angle - 0.5) ** 2 + (x - 0.7) ** 2
        heavy, light = (
            np.log(weight / (2 * np.pi * width**2) ** 1.5) - (radius + (y - 0.5) ** 2) / (2 * width**2)
            for weight, width, radius in zip((0.8, 0.2), (0.02, 0.008), radii, strict=True)
        )
        return np.logaddexp(heavy, light)


@each_ensemble
def test_separate_modes_get_their_weights_and_an_angle_wraps(tmp_path, sampler):
    result = run(tmp_path, sampler, TwoPeaks(), TwoPeaks.priors)
    angle, x, _ = np.moveaxis(result.walkers, -1, 0)
    assert result.meta_data["warnings"] == []
    assert_mean(1.0 * (x > 0.5), 0.2)
    assert_mean(1.0 * (angle > 0.75), 0.4)
    assert_mean((x < 0.5) * (x - 0.3) ** 2, 0.8 * 0.02**2)
    if sampler == "ptemcee":
        assert result.meta_data["betas"][-1] == 0
        assert result.log_evidence == pytest.approx(0, abs=4 * result.log_evidence_err)


@pytest.mark.parametrize("seed", range(2, 6))
def test_cooling_keeps_a_small_mode(tmp_path, seed):
    """The narrow peak holds 6% of the swarm until it is nearly cold."""
    result = run(tmp_path, "emcee", TwoPeaks(), TwoPeaks.priors, seed, nsamples=500)
    assert (result.posterior["x"] > 0.5).mean() == pytest.approx(0.2, abs=4 * 0.4 / np.sqrt(500))


@pytest.mark.validate
def test_ptemcees_evidence_has_the_error_that_it_quotes(tmp_path):
    results = [run(tmp_path / str(seed), "ptemcee", TwoPeaks(), TwoPeaks.priors, seed) for seed in range(20)]
    values, errors = np.transpose([(result.log_evidence, result.log_evidence_err) for result in results])
    print(f"\nbias {values.mean():+.3f}, scatter {values.std(ddof=1):.3f}, quoted {errors.mean():.3f}")
    assert stats.chi2.sf(np.sum((values / errors) ** 2), len(values)) > 1e-3
    assert abs(values.mean()) < 3 * errors.mean() / np.sqrt(len(values))


def scaling(parameters, rng, beta):
    factor = np.exp(rng.normal())
    return {"a": parameters["a"] * factor}, np.log(factor)


class Hinted(bilby.Likelihood):
    """With the prior a^2, a gamma distribution of shape 3 in a, and a Gaussian about 1 in b."""

    used = 0

    def log_likelihood(self, parameters):
        return -parameters["a"] - (parameters["b"] - 1) ** 2 / 2

    def parameter_blocks(self):
        return [["a"]]

    def proposals(self, priors):
        def counted(*arguments):
            self.used += 1
            return scaling(*arguments)

        return [(counted, 1.0)]


@each_ensemble
def test_a_likelihoods_proposals_keep_a_shaped_prior(tmp_path, sampler):
    likelihood, priors = Hinted(), PriorDict({"a": PowerLaw(2, 0, 40), "b": Uniform(-8, 8)})
    a, b = np.moveaxis(run(tmp_path, sampler, likelihood, priors, nsamples=4000).walkers, -1, 0)
    assert likelihood.used > 1000
    assert_mean(a, 3)
    assert_mean(a**2, 12)
    assert_mean((b - 1) ** 2, 1)


@each_ensemble
def test_the_librarys_moves_alone(tmp_path, sampler):
    likelihood, priors = Hinted(), PriorDict({"a": PowerLaw(2, 0, 40), "b": Uniform(-8, 8)})
    result = run(tmp_path, sampler, likelihood, priors, extra_moves=False, nsamples=500)
    assert likelihood.used == 0
    assert_mean(result.walkers[..., 0], 3)


@pytest.mark.parametrize(
    ("iterations", "nburn", "burnt"),
    [(20, None, 10), (102, None, 51), (110, 30, 30), (121, 101, 101), (421, 401, 401)],
)
@pytest.mark.parametrize("extra_moves", [True, False])
def test_burn_in_has_the_length_asked_for(tmp_path, iterations, nburn, burnt, extra_moves):
    settings = {"iterations": iterations, "nburn": nburn, "extra_moves": extra_moves, "nwalkers": 8}
    result = run(tmp_path, "emcee", Gaussian(), box(), **settings)
    assert result.meta_data["burn_in_steps"] in (burnt, burnt + 1)  # Steps can be stored in pairs.


@each_ensemble
def test_one_starting_point_spreads_into_the_posterior(tmp_path, sampler):
    x = run(tmp_path, sampler, Gaussian(), box(), pos0={"x": 1.2, "y": 0.0}).walkers[..., 0]
    assert_mean((x - 1) ** 2, 0.25)


@pytest.mark.parametrize(
    ("start", "message"),
    [({"x": 1.0}, "lacks y"), ({"x": 7.0, "y": 0.0}, "outside the prior"), (np.zeros((3, 2)), "the shape")],
)
def test_a_bad_starting_point_is_refused(tmp_path, start, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, "emcee", Gaussian(), box(), pos0=start)


def test_straightened_coordinates_can_be_undone():
    ridge = StraightenedPrior(Uniform(-5, 5), ["x"], [-5], [5], 1, [0.5, 3.0])
    target = Target(Gaussian(), bilby.prior.ConditionalPriorDict({"x": Uniform(-5, 5), "y": ridge}), False)
    points = np.random.default_rng(0).uniform(-5, 5, (20, 2))
    np.testing.assert_allclose(target.transform(target.unscale(points)), points, atol=1e-9)


def mixture():
    joint = MultivariateGaussianDist(
        ["x", "y"], nmodes=2, mus=[[0, 0], [2, 0]], covs=[np.eye(2), 4 * np.eye(2)], weights=[0.9, 0.1]
    )
    return PriorDict({name: MultivariateGaussian(joint, name) for name in "xy"})


@each_ensemble
def test_a_prior_that_picks_its_mode_at_random_is_refused(tmp_path, sampler):
    with pytest.raises(InputError, match="draws random numbers of its own"):
        run(tmp_path, sampler, Gaussian(), mixture())


def test_dynesty_records_the_density_of_such_a_prior(tmp_path):
    posterior = run(tmp_path, "dynesty", Gaussian(), mixture(), nlive=40, naccept=3).posterior
    first, second = (
        stats.multivariate_normal([x, 0], v).pdf(posterior[["x", "y"]]) for x, v in ((0, 1), (2, 4))
    )
    np.testing.assert_allclose(posterior["log_prior"], np.log(0.9 * first + 0.1 * second))


class Interrupting(Gaussian):
    def __init__(self, when):
        super().__init__()
        self.when = when

    def log_likelihood(self, parameters):
        if self.calls == self.when:
            os.kill(os.getpid(), signal.SIGTERM)
        return super().log_likelihood(parameters)


@each_ensemble
def test_a_run_resumes_from_every_stage(tmp_path, sampler):
    settings = {"iterations": 420, "nburn": 400, "nwalkers": 8}
    whole = run(tmp_path / "whole", sampler, Gaussian(), box(), **settings)
    resumed, starts = None, 0
    while resumed is None:
        starts += 1
        with suppress(SystemExit):
            likelihood = Interrupting(whole.num_likelihood_evaluations // 12)
            resumed = run(tmp_path, sampler, likelihood, box(), **settings)
    assert starts > 6
    assert resumed.posterior.equals(whole.posterior)


class Trap(bilby.Likelihood):
    """A peak at x = 1, and one of the same width at x = -3 that is lower by e^40."""

    def log_likelihood(self, parameters):
        x, y = parameters["x"], parameters["y"]
        return np.logaddexp(-((x - 1) ** 2) / 2e-4, -((x + 3) ** 2) / 2e-4 - 40) - y**2 / 2e-4


def test_walkers_in_a_mode_of_no_weight_are_moved(tmp_path):
    """Stretch moves alone cannot cross between the peaks."""
    start = np.random.default_rng(0).normal([1, 0], 0.01, (16, 2))
    start[:4, 0] -= 4
    settings = {"nwalkers": 16, "iterations": 600, "nburn": 200, "moves": [emcee.moves.StretchMove()]}
    x = run(tmp_path, "emcee", Trap(), box(), pos0=start, **settings).walkers[..., 0]
    assert x.min() > 0
    assert_mean((x - 1) ** 2, 1e-4)
