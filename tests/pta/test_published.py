"""Sampled noise on the arrays' own data, beside published results. These runs take about an hour of one core."""

import json

import numpy as np
import pytest

import gwplugins
from gwplugins.pipeline.cli import main

pytestmark = pytest.mark.validate


@pytest.fixture
def run(examples, shared, tmp_path):
    def run(ini, **changes):
        loaded = gwplugins.load(
            ini and examples / ini, outdir=tmp_path, request_cpus=1, overwrite=True, **changes
        )
        result = loaded.run()
        summary = json.loads(loaded.analysis.output_path("summary.json").read_text())
        print(
            ini,
            changes,
            {key: value for key, value in summary.items() if "param" not in key and "shares" not in key},
        )
        return result, summary

    return run


def test_nanogravs_background(run):
    """The amplitude is that of a grid over each pulsar's red noise: 3.2e-15, from 2.4 to 4.0 at 90%."""
    amplitude = run("pta_nanograv_background.ini", common_process="uncorrelated")[1]["parameters"][
        "gw_log10_A"
    ]
    found = [10 ** (amplitude[key] + 15) for key in ("lower", "median", "upper")]
    assert found == pytest.approx([2.4, 3.2, 4.0], abs=0.15)


def test_nanogravs_correlations(run):
    """The seven missing pulsars include the two best, so the evidence is weaker than the published 200."""
    summary = run("pta_nanograv_background.ini")[1]
    assert 0 < summary["hellings_downs_log_bayes_factor"] < np.log(1000)
    assert (
        summary["hellings_downs_log_bayes_factor_error"] < 0.2 and 2 < summary["optimal_statistic"]["snr"] < 6
    )


def test_nanogravs_limits(run, shared):
    result, summary = run("pta_nanograv_search.ini")
    published = np.load(shared / "data" / "nanograv_15yr_array" / "15yr_cw_3d_limits_v4.npz")
    edges, limits = published["F_edges"], summary["upper_limits"]
    print(
        np.interp(
            limits["frequency"], np.sqrt(edges[1:] * edges[:-1]), np.median(published["UL_skies"], axis=1)
        )
    )
    # NANOGrav found no source, and with all 67 pulsars set 8e-15 at 6 nHz.
    assert result.log_bayes_factor < np.log(100)
    assert 8e-15 - 3 * limits["error"][3] < limits["strain"][3] < 4e-14


def test_a_background_does_not_pass_for_a_source_beside_a_common_process(run, shared):
    """Without the process, these six pulsars give ln B 7.8, and a warning of red noise."""
    folder = shared / "data" / "nanograv_15yr_array"
    names = ("J0645+5158", "J1455-3330", "J1738+0333", "J1741+1351", "J1910+1256", "J2043+1711")
    data = {"pulsars": [folder / "pulsars" / f"{name}.hdf5" for name in names]}
    data["noise_file"] = folder / "15yr_wn_dict.json"
    search = {"analysis": "pta", "maximum_frequency": 3e-8, "upper_limit_frequencies": 0, "sampling_seed": 1}
    result, _ = run(None, **data, **search, common_process="uncorrelated", common_components=14)
    assert result.log_bayes_factor == pytest.approx(-0.5, abs=2 * np.hypot(0.3, result.log_evidence_err))


@pytest.mark.parametrize("noise", ["fixed", "sample"])
def test_the_chirp_mass_of_3c_66b(run, noise):
    target = {
        "target_ra": "02:23:11.4112",
        "target_dec": "+42:59:31.384",
        "target_distance": 85,
        "frequency": 6.04e-8,
    }
    changes = {"amplitude_prior": "uniform", "upper_limit_frequencies": 0, "maximum_frequency": 1e-7}
    summary = run("pta_nanograv_search.ini", pulsar_noise=noise, **target, **changes)[1]
    # Importance sampling with fixed noise gives (2.05 +/- 0.09)e9, and red noise matters little at 60 nHz.
    error = np.hypot(0.09e9, summary["chirp_mass_upper_limit_error"])
    assert summary["chirp_mass_upper_limit"] == pytest.approx(2.05e9, abs=3 * error)


def test_eptas_amplitude_and_candidate(run):
    background = {"number_of_sources": 0, "common_process": "hellings-downs"}
    summary = run("pta_epta_sampled.ini", **background, sampler_kwargs={"watch": ["gw_log10_A"]})[1]
    amplitude = summary["parameters"]["gw_log10_A"]
    assert amplitude["lower"] < np.log10(2.5e-15) < amplitude["upper"]
    watched = {"nsamples": 300, "watch": ["log10_fgw", "log10_h"]}
    frequencies = 10 ** run("pta_epta_sampled.ini", sampler_kwargs=watched)[0].posterior["log10_fgw"]
    share = np.mean((frequencies > 4e-9) & (frequencies < 5e-9))
    assert share > 2 * np.log(5 / 4) / np.log(30)


def test_the_mock_challenges_source_is_recovered(run, shared):
    result, _ = run("pta_mock_challenge.ini", sampler_kwargs={"nsamples": 200})
    true = json.loads((shared / "data" / "ipta_mdc2" / "group1_gw_parameters.json").read_text())["dataset3"]
    values = {"log10_fgw": np.log10(true["f_gw"]), "log10_h": true["log_10_h"]}
    values |= {"cos_gwtheta": np.cos(true["gw_theta"]), "gwphi": true["gw_phi"]}
    values["log10_mc"] = np.log10(true["chirp_mass"])
    assert result.log_bayes_factor > 20
    for name, value in values.items():
        assert result.posterior[name].median() == pytest.approx(value, abs=4 * result.posterior[name].std())


def test_red_noise_alone_is_no_source(run):
    settings = {"analysis": "pta", "pulsars": "ipta", "maximum_frequency": 3e-8, "upper_limit_frequencies": 0}
    settings |= {
        "sampler_kwargs": {"nsamples": 100, "watch": ["log10_h"]},
        "report": False,
        "sampling_seed": 1,
    }
    noise = {"J0437-4715": (-13.8, 3), "J1909-3744": (-14.3, 4.5), "J1713+0747": (-14.0, 3.5)}
    injection = {
        f"{name}_red_noise_{key}": x
        for name, law in noise.items()
        for key, x in zip(("log10_A", "gamma"), law, strict=True)
    }
    for seed in range(1, 6):
        result, _ = run(
            None, **settings, pulsar_noise="sample", injection_dict=injection, generation_seed=seed
        )
        assert result.log_bayes_factor < np.log(100)


def test_sampled_noise_is_calibrated(examples, tmp_path):
    ini = examples / "calibration" / "pta_noise.ini"
    main(["campaign", str(ini), "--campaign-size", "50", "--outdir", str(tmp_path)])
    summary = json.loads((tmp_path / "pta_noise_calibration_campaign_summary.json").read_text())
    assert len(summary["runs"]) == 50 and summary["combined_p_value"] > 0.01
