import json
import subprocess
import sys
from pathlib import Path

import bilby
import pytest
from matplotlib.figure import Figure

import gwplugins
from gwplugins.core import Findings, Plot, Section, Table
from gwplugins.pipeline.cli import main
from tests.pipeline.line import Line


def summary():
    return json.loads(Path("outdir/a_summary.json").read_text())


def test_a_prior_that_leaves_out_the_truth_is_warned_of(ini):
    gwplugins.load(ini, noise=0.1, prior_dict="{slope: Uniform(-1, 0.7), offset: Uniform(-3, 3)}").run()
    (warning,) = summary()["warnings"]
    assert "slope presses on the upper edge of its prior, 0.7." in warning


def test_a_failing_plot_costs_only_itself(ini, monkeypatch, survived_failures):
    plots = [Plot(lambda: 1 / 0, "broken"), Plot(Figure, "whole")]
    monkeypatch.setattr(Line, "findings", lambda *_: Findings([Section("Fit", plots)], {"points": 9}))
    gwplugins.load(ini, report=True).run()
    page = Path("outdir/a_report.html").read_text()
    assert "could not be drawn (ZeroDivisionError" in page and 'alt="whole"' in page
    assert "Speagle 2020" in page and "Foreman-Mackey" not in page
    assert summary()["points"] == 9 and "ZeroDivisionError" in survived_failures.pop()


def test_failing_findings_leave_a_summary_that_says_so(ini, monkeypatch, survived_failures):
    monkeypatch.setattr(Line, "findings", lambda *_: 1 / 0)
    gwplugins.load(ini).run()
    assert "ZeroDivisionError" in summary()["warnings"][0] and "slope" in summary()["parameters"]
    assert "ZeroDivisionError" in survived_failures.pop()


def test_the_terminal_leads_with_the_headline_also_for_a_finished_run(ini, monkeypatch, capsys):
    lead = [Section("Catalogue", [Table(["row"], [[index] for index in range(40)])])]
    findings = Findings(headline={"end": "m", "slope": "m/s"}, hidden=["offset"], lead_sections=lead)
    monkeypatch.setattr(Line, "findings", lambda *_: findings)
    for _ in range(2):
        assert main(["run", str(ini)]) == 0
        text = capsys.readouterr().out
        assert (
            text.index("first 15 of 40") < text.index("\nend ") < text.index("\nslope ") < text.index("m/s")
        )
        assert "offset" not in text and "offset" in summary()["parameters"]


def test_all_the_problems_of_an_ini_are_listed_at_once(ini):
    with pytest.raises(gwplugins.InputError, match=r"(?s)3 problems.*'nois'.*curvature.*delay"):
        gwplugins.load(ini, nois=1, curvature=2, delay="soon")


def test_an_empty_dictionary_is_one_in_stock_bilby(ini, monkeypatch):
    monkeypatch.setattr(Line, "postprocess", lambda _, result: result.meta_data.update(nested={"empty": {}}))
    assert gwplugins.load(ini).run().meta_data["nested"] == {"empty": {}}
    assert bilby.read_in_result("outdir/a_result.hdf5").meta_data["nested"] == {"empty": {}}


def test_a_closed_pipe_ends_the_command_quietly():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "gwplugins", "list"], **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0
