import json
import re
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
import pytest

import gwplugins
from gwplugins import InputError
from gwplugins.pipeline.cli import main
from gwplugins.pipeline.reporting.summary import summarize, wrapping_notes
from tests.pipeline.line import NAME, Line, exact

RESULT = Path("outdir/a_result.hdf5")


def test_a_run_writes_the_right_answer_in_every_output(ini):
    label = "<b>x$&'y"
    run = gwplugins.load(ini, label=label, report=True, sampler_kwargs={"nlive": 400})
    result = run.run()
    mean, sd, log_factor = exact(run.likelihood)
    summary = json.loads(Path(f"outdir/{label}_summary.json").read_text())
    slope = summary["parameters"]["slope"]
    expected = {"mean": mean[0], "median": mean[0], "sd": sd[0]}
    expected |= {"lower": mean[0] - 1.645 * sd[0], "upper": mean[0] + 1.645 * sd[0]}
    assert slope == pytest.approx(expected, abs=0.25 * sd[0])
    assert summary["log_bayes_factor"] == pytest.approx(log_factor, abs=4 * summary["log_bayes_factor_error"])
    assert (summary["format_version"], summary["analysis"], summary["warnings"], summary["points"]) == (
        1,
        NAME,
        [],
        9,
    )
    assert summary["likelihood_calls"] > summary["effective_samples"] > 500
    assert summary["wall_seconds"] > 0
    stock = bilby.read_in_result(f"outdir/{label}_result.hdf5")
    np.testing.assert_array_equal(stock.posterior.end, result.posterior.end)
    assert stock.meta_data["likelihood"]["data_digest"] == run.analysis.data_digest
    page = Path(f"outdir/{label}_report.html").read_text()
    assert "&lt;b&gt;x$&amp;" in page and "<b>" not in page and "<i>" not in page
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert all(
        words in page for words in ("highest-density", "Convergence", "sampling-seed", bilby.__version__)
    )


@pytest.mark.parametrize(("centre", "is_cut"), [(0.1, True), (3.0, False)])
def test_a_peak_across_a_periodic_edge_is_also_summarized_around_the_circle(centre, is_cut):
    angles = np.random.default_rng(0).normal(centre, 0.2, 4000)
    posterior = pd.DataFrame({"ra": angles % (2 * np.pi), "plain": angles % (2 * np.pi)})
    priors = {
        "ra": bilby.prior.Uniform(0, 2 * np.pi, boundary="periodic"),
        "plain": bilby.prior.Uniform(0, 7),
    }
    result = bilby.result.Result(
        posterior=posterior, priors=priors, search_parameter_keys=["ra"], meta_data={}
    )
    summary = summarize(result, NAME, 4000, [])
    assert list(summary["wrapped_parameters"]) == ["ra"] * is_cut
    assert len(wrapping_notes(summary)) == is_cut
    entry = summary["wrapped_parameters" if is_cut else "parameters"]["ra"]
    assert [entry["lower"], entry["median"], entry["upper"]] == pytest.approx(
        np.quantile(angles, [0.05, 0.5, 0.95])
    )


def test_a_catalogue_of_such_peaks_gets_one_note():
    (note,) = wrapping_notes({"wrapped_parameters": {f"phase_{index}": {} for index in range(40)}})
    assert "40 parameters" in note


def test_the_complete_ini_repeats_an_unseeded_run(ini):
    first = gwplugins.load(
        analysis=NAME, label="a", report=False, prior_dict={"slope": bilby.prior.Uniform(0, 3)}
    ).run()
    again = gwplugins.load("outdir/a_config_complete.ini", outdir="elsewhere").run()
    assert first.posterior.drop(columns="log_prior").equals(again.posterior.drop(columns="log_prior"))
    assert again.priors["slope"].maximum == 3


def test_a_finished_result_is_neither_repeated_nor_overwritten_unasked(ini, monkeypatch):
    Path("y.txt").write_text("1\n" * 9)
    gwplugins.load(ini, data_file="y.txt").run()
    stored = RESULT.read_bytes()
    Path("outdir/a_summary.json").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(Line, "infer", None)
        gwplugins.load(ini, data_file="y.txt", request_cpus=2).run()
    assert Path("outdir/a_summary.json").exists()
    for change, message in [
        ({"noise": 0.6}, "noise was 0.5, not 0.6"),
        ({"prior_dict": "{slope: Uniform(0, 1)}"}, "the prior of slope changed"),
        ({"sampler_kwargs": "{nlive: 50}"}, "sampler-kwargs was"),
    ]:
        with pytest.raises(InputError, match=message):
            gwplugins.load(ini, data_file="y.txt", **change).run()
    Path("y.txt").write_text("2\n" * 9)
    with pytest.raises(InputError, match="the data changed"):
        gwplugins.load(ini, data_file="y.txt").run()
    assert RESULT.read_bytes() == stored
    assert gwplugins.load(ini, data_file="y.txt", overwrite=True).run().posterior.offset.mean() > 1.7


def test_a_further_digest_is_compared_only_with_a_run_that_recorded_it(ini, monkeypatch):
    gwplugins.load(ini, label="earlier").run()
    monkeypatch.setattr(Line, "further_digests", {"the ruler": "1"})
    gwplugins.load(ini).run()
    monkeypatch.setattr(Line, "further_digests", {"the ruler": "2"})
    gwplugins.load(ini, label="earlier").run()
    with pytest.raises(InputError, match="the ruler changed"):
        gwplugins.load(ini).run()


def test_overwriting_removes_the_files_that_only_the_old_run_wrote(ini, monkeypatch):
    def run(*suffixes, **settings):
        def write(self, result):
            for suffix in suffixes:
                self.output_path(suffix).write_text("2\n" * 9)

        monkeypatch.setattr(Line, "postprocess", write)
        gwplugins.load(ini, overwrite=True, **settings).run()
        return {path.name for path in Path("outdir").glob("*.txt")}

    run("old.txt", "both.txt", "input.txt")
    Path("outdir/a_notes.txt").write_text("The user's own.")
    assert run("both.txt", data_file="outdir/a_input.txt") == {"a_both.txt", "a_input.txt", "a_notes.txt"}
    Path("outdir/a_summary.json").unlink()
    gwplugins.load(ini, data_file="outdir/a_input.txt").run()
    assert json.loads(Path("outdir/a_summary.json").read_text())["files"] == ["both.txt"]


def test_an_old_result_outlives_a_failed_replacement(ini, monkeypatch):
    RESULT.parent.mkdir()
    gwplugins.load(ini, outdir="other").run()
    RESULT.write_bytes(stored := Path("other/a_result.hdf5").read_bytes())
    with pytest.raises(InputError, match="--overwrite"):
        gwplugins.load(ini).run()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Line, "postprocess", lambda *_: 1 / 0)
        gwplugins.load(ini, overwrite=True, noise=0.1).run()
    assert RESULT.read_bytes() == stored
    assert gwplugins.load(ini, noise=0.1).run().posterior.offset.std() < 0.05


def test_two_runs_cannot_write_one_label(ini):
    with gwplugins.load(ini).outputs.locked(), pytest.raises(InputError, match="Another run is writing"):
        gwplugins.load(ini).run()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("nois = 1", r"line.ini, line 6: .* has no key 'nois'. Did you mean 'noise'"),
        ("noise = loud", "line 6: noise: 'loud' is not a number"),
        ("noise = 1\nNOISE = 2", "line 7: noise was already given"),
        ("curvature = 2", "curvature = 2 would change the answer.*Only lines"),
        ("analysis-executable = mine", "analysis-executable = mine would change"),
        ("data-file = missing.txt", "data-file: there is no file 'missing.txt'"),
        ("prior-file = missing.prior", "prior-file: there is no file"),
        ("sampler = emcee\nsampler-kwargs = FastTest", "FastTest is for dynesty"),
        ("sampler-kwargs = {nlives: -3}", "nlive must be a whole number"),
        ("sampler = adaptive_ptmcmc\nsampler-kwargs = {nsample: 3}", "Did you mean 'nsamples'"),
        ("prior-dict = {end: Constraint(0, 1)}", "constraint on 'end'"),
        ("request-cpus = 0", "request-cpus must be"),
        ("outdir = line.ini", "is not a folder"),
    ],
)
def test_bad_input_exits_with_2_and_one_message_before_any_work(ini, capsys, lines, message):
    ini.write_text(ini.read_text() + lines)
    assert main(["run", "line.ini"]) == 2
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert re.search(message, line)
    assert not Path("outdir").exists()


@pytest.mark.parametrize("label", ["../up", "a/b", ".hidden", "x" * 300, "bell\a"])
def test_a_label_cannot_leave_the_output_folder(ini, label):
    with pytest.raises(InputError, match="cannot start a file's name"):
        gwplugins.load(ini, label=label)


def test_an_ini_as_people_save_it(ini):
    text = f"[Job]\r\nANALYSIS: {NAME}\r\nSampling_Seed=7 # why\r\nnoise 2.5D-1\r\nzero_noise\r\ncurvature = 0.0\r\n"
    ini.write_bytes(
        (text + "accounting = ligo.dev\r\ncolour = red\r\nsampler-kwargs = FastTest").encode("utf-16")
    )
    analysis = gwplugins.load(ini).analysis
    assert (analysis.options.sampling_seed, analysis.options.noise, analysis.options.zero_noise) == (
        7,
        0.25,
        True,
    )
    (note,) = analysis.notes
    assert "accounting, colour" in note


def test_init_check_run_and_compare(ini, capsys):
    assert main(["init", NAME]) == 0
    assert main(["init", NAME]) == 2
    starter = f"{NAME}.ini"
    assert "# The noise that is simulated. [m]\nnoise = 0.4" in Path(starter).read_text()
    assert main(["check", starter]) == 0
    assert "one call" in capsys.readouterr().out and not Path("outdir").exists()
    common = ["--report=False", "--generation_seed", "2", "--sampling-seed", "1"]
    assert main(["run", "--overwrite", starter, "--label", "free", *common]) == 0
    assert main(["run", starter, "--label", "flat", "--prior-dict", "{slope:", "0}", *common[1:]]) == 0
    assert main(["run", starter, "--label", "mcmc", "--sampler", "emcee", *common]) == 0
    assert json.loads(Path("outdir/mcmc_summary.json").read_text())["log_bayes_factor_error"] is None
    capsys.readouterr()
    paths = [f"outdir/{label}_result.hdf5" for label in ("free", "flat", "mcmc")]
    assert main(["compare", *paths, "--prior-odds", "1", "10", "1"]) == 0
    printed = capsys.readouterr().out
    free, flat = (gwplugins.read_result(path).log_evidence for path in paths[:2])
    assert re.search(rf"flat .* {flat - free:.2f} ± \S+ +{flat - free + np.log(10):.2f}", printed)
    assert "mcmc has no evidence" in printed and "image/png" in Path("comparison.html").read_text()
    assert main(["compare", *paths, "--output", starter]) == 2
    assert main(["run", starter, "--help"]) == 0
    assert "--noise <number>" in capsys.readouterr().out
