"""Precession and higher modes in the likelihood as a Bilby object: waveforms, reconstruction and refusals."""

import pickle

import bilby
import numpy as np
import pandas as pd
import pytest
from bilby.core.prior import DeltaFunction, Uniform
from bilby.gw import conversion, source

from gwplugins.cbc import ExtrinsicLikelihood
from gwplugins.cbc.extrinsic.harmonics.waveform import HarmonicModel
from gwplugins.cbc.extrinsic.template import TRIAL_VIEWS, Template
from gwplugins.cbc.sequence import without_multibanding
from gwplugins.core import InputError
from tests.cbc.extrinsic.harmonics.brute_force import brute_force
from tests.cbc.extrinsic.harmonics.problems import INCLINED, ORDINARY, simulate
from tests.cbc.extrinsic.problems import BLACK_HOLES
from tests.cbc.extrinsic.test_likelihood import Below, errors_on_draws

INTEGRATED = {"ra", "dec", "psi", "phase", "geocent_time", "luminosity_distance"}
TIDAL = ORDINARY | {"chirp_mass": 1.2, "mass_ratio": 0.85, "a_1": 0.3, "lambda_1": 300.0, "lambda_2": 600.0}
SHORT = {"source": TIDAL, "duration": 8, "minimum_frequency": 75}


def split(likelihood):
    """The harmonics, and the whole waveforms that a call costs."""
    model = likelihood._coverage.panels.model
    return model.harmonics, len(model.harmonics) if model.method == "phases" else 1


@pytest.fixture(scope="module")
def problem():
    return simulate(snr=20)


@pytest.fixture(scope="module")
def likelihood(problem):
    return problem.likelihood()[0]


def test_it_leaves_the_sampler_nine_parameters(problem):
    likelihood, left = problem.likelihood()
    assert set(left.fixed_keys) == set(likelihood.marginalized_parameters) == INTEGRATED
    assert set(left.non_fixed_keys) == set(ORDINARY)
    assert not likelihood.dominant_mode and split(likelihood) == ((1, 2, 3, 4), 1)


def test_it_is_a_repeatable_function(problem, likelihood):
    bilby.core.utils.random.seed(1)
    points = [problem.intrinsic, *(problem.priors.sample() for _ in range(20))]
    likelihood.log_likelihood(problem.intrinsic)
    copied = pickle.loads(pickle.dumps(likelihood))
    values = [likelihood.log_likelihood(point) for point in points]
    assert [copied.log_likelihood(point | {"phase": 0.3}) for point in points[::-1]] == values[::-1]


def test_the_integrand_is_bilbys_near_the_posterior_across_the_prior_and_outside_it(problem, likelihood):
    bilby.core.utils.random.seed(2)
    near = errors_on_draws(problem, likelihood, likelihood._tuning.survey.core[-40:])
    assert np.sqrt(np.mean(near**2)) < 0.04
    anywhere = [problem.priors.sample() for _ in range(20)] + [problem.intrinsic | {"chirp_mass": 12.0}]
    assert np.abs(errors_on_draws(problem, likelihood, anywhere)).max() < 0.15


@pytest.mark.parametrize(
    ("approximant", "settings", "harmonics", "calls"),
    [
        ("IMRPhenomXP", {}, (2,), 1),
        ("IMRPhenomPv2", {}, (2,), 1),
        ("IMRPhenomXHM", {"source": BLACK_HOLES | {"mass_ratio": 0.3, "theta_jn": 1.1}}, (1, 2, 3, 4), 1),
        ("IMRPhenomXP_NRTidalv2", SHORT, (2,), 1),
        ("IMRPhenomPv2_NRTidalv2", SHORT, (2,), 1),
        pytest.param("IMRPhenomXO4a", {}, (1, 2, 3, 4), 4, marks=pytest.mark.validate),
    ],
)
def test_each_approximant_is_split_by_the_quickest_method(approximant, settings, harmonics, calls):
    problem = simulate(approximant=approximant, **settings).fix_intrinsic()
    likelihood, _ = problem.likelihood()
    assert split(likelihood) == (harmonics, calls)
    assert likelihood._template.sparse
    bilby.core.utils.random.seed(0)
    assert np.abs(errors_on_draws(problem, likelihood, [problem.intrinsic] * 4)).max() < 0.1


def test_a_users_choice_of_modes_is_kept():
    problem = simulate(source=INCLINED).fix_intrinsic()
    problem.generator.waveform_arguments["mode_array"] = [[2, 2], [2, -2], [3, 3], [3, -3]]
    likelihood, _ = problem.likelihood()
    assert split(likelihood) == ((2, 3), 1)
    bilby.core.utils.random.seed(0)
    assert np.abs(errors_on_draws(problem, likelihood, [problem.intrinsic] * 4)).max() < 0.1


def toy(harmonic):
    def model(frequency_array, mass_1, mass_2, luminosity_distance, theta_jn, phase, **kwargs):
        views = ((theta_jn, phase), (1.0, harmonic * phase / 2))
        first, second = (
            source.lal_binary_black_hole(
                frequency_array, mass_1, mass_2, luminosity_distance, *[0.0] * 6, *view, **kwargs
            )
            for view in views
        )
        turn = 0.3 * np.exp(0.02j * frequency_array)
        return {name: first[name] + turn * second[name] for name in first}

    return model


def with_model(model):
    problem = simulate(source=BLACK_HOLES | {"theta_jn": 0.7}, approximant="IMRPhenomXAS").fix_intrinsic()
    arguments = problem.generator.waveform_arguments
    problem.generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=model, waveform_arguments=arguments
    )
    return problem


def test_a_users_model_is_split_by_trying_it():
    problem = with_model(toy(3))
    likelihood, _ = problem.likelihood()
    assert split(likelihood)[1] == 4
    bilby.core.utils.random.seed(0)
    assert np.abs(errors_on_draws(problem, likelihood, [problem.intrinsic] * 4)).max() < 0.1
    with pytest.raises(InputError, match="not a sum of the harmonics 1 to 4"):
        with_model(toy(5)).likelihood()


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"phase": Uniform(0, np.pi)}, "phase is not uniform over a multiple of 2 pi"),
        ({"psi": Uniform(0, np.pi / 2)}, "psi is not uniform over a multiple of pi"),
        ({"psi": DeltaFunction(1.0)}, "psi is not uniform"),
    ],
)
def test_what_it_cannot_integrate_is_refused_with_the_reason_and_the_priors_untouched(priors, words):
    problem = simulate()
    problem.priors.update(priors)
    before = dict(problem.priors)
    with pytest.raises(InputError, match=words):
        ExtrinsicLikelihood(problem.interferometers, problem.generator, priors=problem.priors)
    assert all(problem.priors[name] is prior for name, prior in before.items())


def test_priors_on_delta_phase_and_on_the_cosine_of_the_inclination():
    problem = simulate(source=INCLINED | {"theta_jn": 1.9}).fix_intrinsic()
    expected = problem.likelihood()[0].integrate(problem.intrinsic, 0.01).value
    del problem.priors["theta_jn"]
    problem.priors.update(delta_phase=problem.priors.pop("phase"), cos_theta_jn=DeltaFunction(np.cos(1.9)))
    likelihood, left = problem.likelihood()
    assert likelihood.integrate(left.sample(), 0.01).value == pytest.approx(expected, abs=0.05)
    bilby.core.utils.random.seed(0)
    posterior = conversion.generate_all_bbh_parameters(pd.DataFrame(left.sample(3)), likelihood, left)
    assert posterior["phase"].nunique() == 3
    exact = bilby.gw.GravitationalWaveTransient(
        problem.interferometers, without_multibanding(problem.generator)
    )
    for sample in posterior[list(problem.priors)].to_dict("records"):
        assert exact.log_likelihood_ratio(sample) > expected + 5


def test_the_reconstructed_parameters_follow_their_posterior():
    problem = simulate(snr=14, source=INCLINED).fix_intrinsic()
    likelihood, _ = problem.likelihood()
    draws = likelihood.reconstruct(pd.DataFrame(index=range(1200)), np.random.default_rng(0))
    assert (draws[list(INTEGRATED)].nunique() > 1100).all()
    whole, _ = brute_force(problem, problem.intrinsic, precision=0.01)
    for name in ("ra", "dec", "geocent_time", "luminosity_distance"):
        original = problem.priors[name]
        part = problem.priors[name] = Below(original, draws[name].quantile(0.3))
        share = part.mass * np.exp(brute_force(problem, problem.intrinsic, precision=0.025)[0] - whole)
        assert share == pytest.approx(0.3, abs=0.05), name
        problem.priors[name] = original

    # For an angle with a uniform prior, the posterior has the mean of (d ln L)^2 + d^2 ln L equal to 0.
    samples = [problem.intrinsic | row for row in draws.head(400).to_dict("records")]
    for name in ("phase", "psi"):
        before, here, after = np.array(
            [
                [likelihood.unmarginalized_log_likelihood_ratio(x | {name: x[name] + step}) for x in samples]
                for step in (-0.003, 0, 0.003)
            ]
        )
        slopes = (after - before) / 2 / np.sqrt(np.mean(2 * here - before - after))
        assert (slopes.mean(), slopes.std()) == pytest.approx((0, 1), abs=0.15), name

    sample, generator = samples[0], without_multibanding(problem.generator)
    snrs = problem.stock().calculate_snrs(
        generator.frequency_domain_strain(sample), problem.interferometers[1], parameters=sample
    )
    assert sample["L1_optimal_snr"] == pytest.approx(np.sqrt(snrs.optimal_snr_squared), abs=0.02)
    assert sample["L1_matched_filter_snr"] == pytest.approx(snrs.complex_matched_filter_snr, abs=0.02)


def test_rounding_in_the_precession_angles_is_not_taken_for_another_harmonic():
    """It exceeds 2e-4 in about three of these 1,200 trials."""
    problem = simulate()
    bilby.core.utils.random.seed(1)
    draws = problem.priors.sample(600)
    points = [{name: draws[name][index] for name in ORDINARY} for index in range(600)]
    template = Template(problem.generator, points[:1])
    model = HarmonicModel(template)
    probe = template.at(template.probed_bins)
    assert model._reproduces([(x, view, probe.modes(x, view)) for x in points for view in TRIAL_VIEWS])
