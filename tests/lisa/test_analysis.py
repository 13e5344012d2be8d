import h5py
import numpy as np
import pytest

from gwplugins.core.text.tables import read_table
from gwplugins.lisa import FullLikelihood
from gwplugins.lisa.instrument.constants import YEAR
from gwplugins.lisa.parameters import NAMES
from gwplugins.pipeline.cli import main
from tests.lisa import paper
from tests.lisa.runs import load, run, score

SNIPPET = {
    "response": "low-frequency",
    "minimum_frequency": paper.BAND[0],
    "maximum_frequency": paper.BAND[1],
}
QUICK = {"nsamples": 200, "cool_steps": 100}


def test_the_ini_of_init_runs_and_writes_everything(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "lisa"])
    result, summary = run("lisa.ini", tmp_path, label="a", report=True, posterior_samples=200)
    assert score(summary, 10) == (3, 3, 0)
    assert summary["warnings"] == []
    assert len(result.posterior) == 200
    for index, source in enumerate(summary["sources"]):
        samples = result.posterior[f"frequency_{index}"]
        assert abs(samples.median() - source["frequency"]) < 2 * source["frequency_error"]
        assert 0 < source["log_bayes_factor"] < source["snr"] ** 2 / 2
    assert list(read_table(tmp_path / "a_correlations.csv")) == ["first", "second", "correlation"]
    assert all(
        title in (tmp_path / "a_report.html").read_text() for title in ("Spectra", "Sky", "Correlations")
    )

    # The catalogue can be simulated again, and gives the fit.
    settings = {"injection_file": tmp_path / "a_catalogue.csv", "random_sources": 0, "zero_noise": True}
    again = load("lisa.ini", tmp_path, **settings).analysis.data
    with h5py.File(tmp_path / "a_spectra.hdf5") as file:
        assert np.linalg.norm((file["fit"][()] - again.spectrum) * again.weights) < 0.1
        np.testing.assert_allclose(file["residual"][()], file["data"][()] - file["fit"][()])


def test_noise_alone_runs_to_an_empty_catalogue(tmp_path):
    result, summary = run(None, tmp_path, report=True, **SNIPPET)
    assert summary["sources"] == summary["warnings"] == []
    assert summary["log_bayes_factor"] == 0
    assert summary["next_log_bayes_factor"] < 0
    assert not result.posterior["number_of_sources"].any()


def test_one_source_example(examples, tmp_path):
    result, summary = run(examples / "lisa_one_source.ini", tmp_path, sampler_kwargs=QUICK)
    for name in ("amplitude", "frequency", "ecliptic_latitude", "ecliptic_longitude", "inclination"):
        samples = result.posterior[name]
        assert abs(samples.mean() - paper.TABLE_I[name]) < 3.5 * samples.std()
    assert result.posterior["amplitude"].std() == pytest.approx(0.14e-22, rel=0.25, abs=0)
    searched = run(
        examples / "lisa_one_source.ini", tmp_path, number_of_sources="auto", measurement="fisher"
    )[1]
    assert searched["log_bayes_factor"] == pytest.approx(summary["log_bayes_factor"], abs=0.5)
    assert searched["sources"][0]["log_bayes_factor"] == pytest.approx(summary["log_bayes_factor"], abs=0.5)
    assert 0 < searched["log_bayes_factor_error"] < 0.15


def test_a_prefixed_sampler_keeps_the_orders_of_the_labels_in_its_evidence(tmp_path):
    sources = paper.together([one | {"amplitude": 3e-22} for one in paper.TABLE_III[:4:3]])
    settings = {**SNIPPET, "injection_dict": sources, "number_of_sources": 2, "sampler_kwargs": QUICK}
    plain, prefixed = (
        run(None, tmp_path, sampler=name, **settings)[1] for name in ("annealed_mcmc", "bilby.annealed_mcmc")
    )
    assert prefixed["log_bayes_factor"] == plain["log_bayes_factor"]


def test_the_f_statistic_understates_the_amplitude_error_and_says_so(examples, tmp_path):
    ini = examples / "lisa_one_source.ini"
    result, summary = run(ini, tmp_path, likelihood_type="lisa-fstatistic", sampler_kwargs=QUICK)
    assert result.posterior["amplitude"].std() < 0.07e-22
    assert summary["log_bayes_factor"] is None
    assert "understates" in summary["warnings"][0]


def test_ten_source_example(examples, tmp_path):
    summary = run(examples / "lisa_ten_sources.ini", tmp_path, measurement="fisher", zero_noise=True)[1]
    np.testing.assert_allclose(
        [one["snr"] for one in summary["true_sources"]], paper.TABLE_III_SNRS, rtol=0.02
    )
    assert score(summary, 8) == (7, 7, 0)


def test_verification_binary_example(examples, shared, tmp_path):
    summary = run(examples / "lisa_verification_binaries.ini", tmp_path, posterior_samples=150)[1]
    assert score(summary, 8) == (1, 1, 0)


def test_calibration_example_draws_all_eight_parameters(examples, tmp_path):
    ini = examples / "calibration/lisa.ini"
    injection = load(ini, tmp_path).analysis.draw_injection()
    result, summary = run(ini, tmp_path, injection_dict=injection, sampler_kwargs=QUICK)
    assert list(injection) == list(NAMES)
    assert result.injection_parameters == pytest.approx(injection, abs=0)
    assert summary["true_sources"][0]["overlap"] > 0.8


def test_crowded_example_gives_one_catalogue_whole_or_in_pieces(examples, tmp_path):
    settings = {"minimum_frequency": 1e-3, "maximum_frequency": 1e-3 + 512 / YEAR, "random_sources": 8}
    settings |= {"random_snr": "[12, 100]", "measurement": "fisher", "posterior_samples": 100}
    ini = examples / "lisa_crowded_band.ini"
    whole = run(ini, tmp_path, label="whole", **settings)[1]
    assert score(whole, 10) == (8, 8, 0)
    analysis = load(ini, tmp_path, label="joined", **settings).analysis
    results = {
        name: run(ini, tmp_path, label=name, **settings, **own)[0] for name, own in analysis.pieces().items()
    }
    assert len(results) == 2
    joined = analysis.combine(results).summary["sources"]
    for one, other in zip(whole["sources"], joined, strict=True):
        assert abs(one["frequency"] - other["frequency"]) < 0.5 * one["frequency_error"]
    assert len(read_table(tmp_path / "joined_catalogue.csv")) == 8
    assert analysis.warnings == []
    analysis.combine({"piece_000": results["piece_000"]})
    assert "piece_001" in analysis.warnings[0]


def test_a_search_measures_overlapping_sources_as_a_joint_fit_does(tmp_path):
    """Sampled apart, with each other as nuisance; sampled together; and by the joint Fisher matrix."""
    sources = [
        paper.TABLE_I | {"amplitude": 6e-22},
        paper.TABLE_III[1] | {"amplitude": 4e-22, "inclination": 1.3},
    ]
    sources[1] |= {"frequency": sources[0]["frequency"] + 1.5 / YEAR}
    settings = {**SNIPPET, "injection_dict": paper.together(sources[::-1]), "zero_noise": True}
    apart, summary = run(None, tmp_path, label="apart", **settings)
    together, joint = run(None, tmp_path, number_of_sources=2, sampler_kwargs={"nsamples": 500}, **settings)
    assert summary["log_bayes_factor"] == pytest.approx(joint["log_bayes_factor"], abs=1)
    truth = paper.together(sources)
    assert together.injection_parameters == apart.injection_parameters == pytest.approx(truth, abs=0)

    names = [name for name in truth if "derivative" not in name]
    fisher = FullLikelihood(paper.snippet(sources), 2).fisher_matrix(truth, names)
    scale = np.sqrt(np.diag(fisher))
    errors = np.sqrt(np.diag(np.linalg.inv(fisher / np.outer(scale, scale)))) / scale
    for found in (summary, joint):
        measured = [found["sources"][int(name[-1])][f"{name[:-2]}_error"] for name in names]
        np.testing.assert_allclose(measured, errors, rtol=0.2)


@pytest.mark.parametrize("sampler", ["annealed_mcmc", "dynesty"])
def test_a_known_binary_with_fixed_parameters(sampler, tmp_path):
    fixed = ", ".join(f"{name}: {paper.TABLE_I[name]}" for name in paper.ORDER[1:])
    settings = {
        "response": "low-frequency",
        "number_of_sources": 1,
        "prior_dict": f"{{{fixed}}}",
        "zero_noise": True,
    }
    kwargs = QUICK if sampler == "annealed_mcmc" else {"nlive": 100, "sample": "unif"}
    result = run(
        None, tmp_path, injection_dict=paper.TABLE_I, sampler=sampler, sampler_kwargs=kwargs, **settings
    )[0]
    assert result.search_parameter_keys == ["amplitude"]
    assert result.posterior["amplitude"].mean() == pytest.approx(1.73e-22, rel=0.03, abs=0)
    assert result.posterior["amplitude"].std() == pytest.approx(1.73e-22 / 12.9, rel=0.2, abs=0)


def test_known_binaries_far_apart_with_free_drifts(tmp_path):
    sources = [
        dict(zip(NAMES, row, strict=True))
        for row in [
            (9e-3, 1.5e-14, 0.2, 1.0, 4e-23, 1.0, 0.3, 2.0),
            (6e-3, -1e-17, -0.1, 2.1, 5e-23, 1.2, 1.0, 4.0),
        ]
    ]
    truth = paper.together(sources)
    known = {name: value for name, value in truth.items() if name[:-2] in ("frequency", *NAMES[2:4])}
    settings = {"injection_dict": truth, "prior_dict": known, "number_of_sources": 2, "sampler_kwargs": QUICK}
    result, summary = run(None, tmp_path, zero_noise=True, **settings)
    assert summary["warnings"] == []
    assert result.injection_parameters == pytest.approx(truth, abs=0)
    for name in ("frequency_derivative_0", "frequency_derivative_1", "amplitude_0", "amplitude_1"):
        assert abs(result.posterior[name].mean() - truth[name]) < result.posterior[name].std()


def test_a_sampler_that_misses_the_source_is_reported(examples, tmp_path):
    unguided = {"nwalkers": 8, "iterations": 21, "nburn": 1, "pos0": "prior", "extra_moves": False}
    settings = {"sampler": "emcee", "sampler_kwargs": unguided}
    summary = run(examples / "lisa_one_source.ini", tmp_path, **settings)[1]
    assert any("a direct search finds" in warning for warning in summary["warnings"])


def test_a_rough_integral_is_refined_by_a_search_and_reported_otherwise(examples, tmp_path):
    settings = {
        "extra_likelihood_kwargs": {"points": 16},
        "injection_dict": paper.TABLE_III[1] | {"amplitude": 6e-23},
    }
    settings["prior_dict"] = "{amplitude: Uniform(5e-23, 1e-22), polarization: Uniform(0.1, 0.15)}"
    settings["likelihood_type"] = "lisa-marginalized"
    ini = examples / "lisa_one_source.ini"
    fixed = run(ini, tmp_path, sampler_kwargs=QUICK, **settings)[1]
    assert any("integral over the amplitudes" in warning for warning in fixed["warnings"])
    searched = run(
        ini, tmp_path, number_of_sources="auto", measurement="fisher", posterior_samples=100, **settings
    )[1]
    settings["extra_likelihood_kwargs"] = {}
    plain = run(
        ini, tmp_path, number_of_sources="auto", measurement="fisher", posterior_samples=100, **settings
    )[1]
    assert (searched["likelihood_calls"] % 250, plain["likelihood_calls"] % 250) == (200, 100)


def test_a_source_beyond_its_prior_is_reported(examples, tmp_path):
    loud = paper.TABLE_I | {"amplitude": 1.3e-21}
    settings = {"injection_dict": loud, "number_of_sources": "auto", "measurement": "fisher"}
    summary = run(examples / "lisa_one_source.ini", tmp_path, **settings)[1]
    assert any("reaches the edge of its prior" in warning for warning in summary["warnings"])
