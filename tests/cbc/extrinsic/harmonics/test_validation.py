"""Whole precessing runs, against cogwheel, against the likelihood that samples every parameter, and in P-P tests."""

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.gw.conversion import generate_all_bbh_parameters
from scipy.stats import combine_pvalues, kstest

from gwplugins.cbc import MarginalizedLikelihood
from gwplugins.samplers.stock import sample
from tests.cbc.extrinsic.harmonics.problems import INCLINED, ORDINARY, simulate
from tests.cbc.extrinsic.problems import ORIENTATION
from tests.cbc.extrinsic.test_validation import divergence, finished
from tests.cbc.strain.files import reference_psds
from tests.test_calibration import campaign

pytestmark = pytest.mark.validate

COMPARED = ("chirp_mass", "mass_ratio", "chi_eff", "chi_p", "luminosity_distance", "ra", "dec")


def test_gw150914_matches_cogwheel_and_the_evidence_of_the_slow_path(examples, shared, tmp_path):
    _, result = finished(examples, tmp_path, "gw150914_precessing", psd_dict=reference_psds(shared))
    reference = pd.read_csv(shared / "reference" / "gw150914_precessing_cogwheel.csv")
    found = {name: float(divergence(reference[name], result.posterior[name])) for name in COMPARED}
    print({name: round(value, 4) for name, value in found.items()})
    assert max(found.values()) < 0.01
    assert result.log_bayes_factor == pytest.approx(236.83, abs=0.7)  # cbc-marginalized, +/- 0.25.


def inclined_problem():
    """The priors on the masses span 20 standard deviations or more, and spare the slow path an empty search."""
    problem = simulate(2, 30, seed=1, source=INCLINED)
    problem.priors["chirp_mass"] = bilby.gw.prior.UniformInComponentsChirpMass(16, 20)
    problem.priors["mass_ratio"] = bilby.gw.prior.UniformInComponentsMassRatio(0.08, 0.3)
    return problem


def fast_posterior(problem, folder):
    likelihood, priors = problem.likelihood(straighten=True)
    sampler = likelihood.default_sampler
    result = sample(
        likelihood, priors, sampler, outdir=folder, seed=1, **likelihood.sampler_defaults(sampler)
    )
    columns = likelihood.reconstruct(result.posterior, np.random.default_rng(1))
    return result.log_bayes_factor, result.posterior.assign(**columns)


def slow_posterior(problem, folder):
    """Time and distance are integrated out, and the other 13 parameters are sampled.

    Markov chains from the true values map their mode, and importance sampling around the chains gives the result.
    """
    priors, truth = problem.priors.copy(), problem.truth
    del priors["phase"]
    priors["delta_phase"] = bilby.prior.Uniform(0, 2 * np.pi, boundary="periodic")
    likelihood = MarginalizedLikelihood(problem.interferometers, problem.generator, True, True, priors=priors)
    start = truth | {"delta_phase": truth["phase"] + np.sign(np.cos(truth["theta_jn"])) * truth["psi"]}
    common = {"outdir": folder, "seed": 1}
    chains = sample(likelihood, priors, "adaptive_ptmcmc", start=start, ntemps=1, max_calls=30_000, **common)
    result = sample(likelihood, priors, "adaptive_importance", start=chains.posterior, **common)
    assert result.meta_data["adaptive_importance"]["converged"]
    return result.log_bayes_factor, likelihood.reconstruct(result.posterior, np.random.default_rng(1))


def test_the_inclined_source_matches_the_slow_path(tmp_path):
    ours, theirs = (
        path(inclined_problem(), tmp_path / path.__name__) for path in (fast_posterior, slow_posterior)
    )
    spins = {"reference_frequency": 20.0}
    tables = [generate_all_bbh_parameters(table.assign(**spins)) for _, table in (ours, theirs)]
    found = {name: float(divergence(*(table[name] for table in tables))) for name in (*COMPARED, "theta_jn")}
    print(ours[0], theirs[0], {name: round(value, 4) for name, value in found.items()})
    assert ours[0] == pytest.approx(theirs[0], abs=0.7)
    assert max(found.values()) < 0.01


def test_the_six_reconstructed_parameters_are_calibrated():
    """Sources from the prior, in fresh noise, with their masses, spins and inclinations known."""
    names = [*(name for name in ORIENTATION if name != "theta_jn"), "luminosity_distance"]
    rng, ranks = np.random.default_rng(0), []
    bilby.core.utils.random.seed(0)
    for index in range(100):
        problem = simulate(1 + index % 3, 0, seed=index, source=INCLINED)
        priors = problem.priors
        priors["luminosity_distance"] = bilby.prior.PowerLaw(2, 200, 1200)
        truth = priors.sample() | {"mass_ratio": rng.uniform(0.15, 0.6)}
        problem.interferometers.inject_signal(truth, waveform_generator=problem.generator, raise_error=False)
        problem.intrinsic = {name: truth[name] for name in ORDINARY}
        draws = problem.fix_intrinsic().likelihood()[0].reconstruct(pd.DataFrame(index=range(40)), rng)
        ranks.append([((draws[name] < truth[name]).sum() + rng.random()) / 41 for name in names])
    chances = {
        name: kstest(column, "uniform").pvalue
        for name, column in zip(names, np.transpose(ranks), strict=True)
    }
    print(chances)
    assert combine_pvalues(list(chances.values())).pvalue > 0.01


def test_a_campaign_is_calibrated(examples, tmp_path):
    summary = campaign(examples / "calibration" / "cbc_precessing.ini", tmp_path, 50)
    assert len(summary["runs"]) == 50
    assert summary["combined_p_value"] > 0.01
