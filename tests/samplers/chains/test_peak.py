import numpy as np
import pytest

from gwplugins.samplers.chains.peak import LARGEST_SCORE, rise_of_peak
from tests.samplers.models import Funnel, sampler_for


def score(seed, folder, short_of=-np.inf):
    """For 2,000 exact draws from the funnel, which thin out below v = ``short_of``."""
    rng, likelihood = np.random.default_rng(seed), Funnel()
    v = rng.normal(0, 3, 4000)
    points = np.column_stack([v, np.exp(v / 2)[:, None] * rng.standard_normal((v.size, 3))])
    points = points[
        (np.abs(points).max(axis=1) < 200) & (np.abs(v) < 15) & (v > rng.normal(short_of, 1, v.size))
    ]
    chains = points[:2000].reshape(4, -1, 4)
    sampler = sampler_for("adaptive_ptmcmc", likelihood, likelihood.priors(), folder)
    sampler._prepare()
    log_l = likelihood.log_likelihoods(
        dict(zip(likelihood.priors(), np.moveaxis(chains, -1, 0), strict=True))
    )
    return rise_of_peak(sampler.stepper, chains, log_l, 10**6, rng)


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_that_lacks_the_neck_is_told_from_a_fair_one(seed, tmp_path):
    assert score(seed, tmp_path) < LARGEST_SCORE < score(seed, tmp_path, short_of=-4.5)
